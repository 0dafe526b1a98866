"""Upper triangular factors of covariances, and their inverses, which are the whiteners."""

import numpy as np
from scipy.linalg import lapack

from rgmm.kernels.dispatch import active_kernel, extension

_MAX_COMPILED_SIZE = 120  # LAPACK is faster on larger matrices


def factorize(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The upper triangular F with F Fᵀ = S, and F⁻¹, for each S in `matrices` (..., d, d).

    Only the upper triangle is read. Raises LinAlgError unless all are finite and positive definite.
    """
    matrices = _as_square(matrices)
    factors = np.empty(matrices.shape)
    inverses = np.empty(matrices.shape)
    if _is_compiled(matrices):
        succeeded = extension.factorize(matrices, factors, inverses)
    else:
        succeeded = _lapack_factorize(matrices, factors, inverses)
    if not succeeded:
        raise np.linalg.LinAlgError("A matrix is not finite and positive definite.")
    return factors, inverses


def invert(factors: np.ndarray) -> np.ndarray:
    """The inverses of upper triangular matrices (..., d, d). Raises LinAlgError if singular."""
    factors = _as_square(factors)
    inverses = np.empty(factors.shape)
    if not (extension.invert if _is_compiled(factors) else _lapack_invert)(factors, inverses):
        raise np.linalg.LinAlgError("A triangular matrix is singular.")
    return inverses


def _as_square(matrices: np.ndarray) -> np.ndarray:
    matrices = np.ascontiguousarray(matrices, float)
    if matrices.ndim < 2 or not matrices.shape[-2] == matrices.shape[-1] > 0:
        raise ValueError(f"The matrices must have shape (..., d, d); got {matrices.shape}.")
    return matrices


def _is_compiled(matrices: np.ndarray) -> bool:
    return matrices.shape[-1] <= _MAX_COMPILED_SIZE and active_kernel() != "numpy"


def _lapack_factorize(matrices: np.ndarray, factors: np.ndarray, inverses: np.ndarray) -> bool:
    for index in np.ndindex(matrices.shape[:-2]):
        # Reversing the rows and columns turns Cholesky's lower factor into this upper one.
        # LAPACK works on the transpose, which is in its own order in memory.
        transposed, failed = lapack.dpotrf(matrices[index][::-1, ::-1].copy().T, overwrite_a=1)
        if failed or not np.isfinite(transposed.diagonal()).all():
            return False
        factors[index] = transposed.T[::-1, ::-1]
        inverses[index] = lapack.dtrtri(transposed, overwrite_c=1)[0].T[::-1, ::-1]
    return True


def _lapack_invert(factors: np.ndarray, inverses: np.ndarray) -> bool:
    for index in np.ndindex(factors.shape[:-2]):
        transposed, failed = lapack.dtrtri(np.triu(factors[index]).T, lower=1, overwrite_c=1)
        if failed:
            return False
        inverses[index] = transposed.T
    return True
