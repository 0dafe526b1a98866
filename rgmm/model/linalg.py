"""Operations on one matrix or a stack of them. Factors are upper triangular: S = F Fᵀ."""

import math

import numpy as np
from scipy.linalg.lapack import dtrtri


def transpose(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def diagonal(matrices: np.ndarray) -> np.ndarray:
    """A writable view of the diagonals."""
    return np.einsum("...ii->...i", matrices)


def symmetrize(matrices: np.ndarray) -> np.ndarray:
    return (matrices + transpose(matrices)) * 0.5


def gram(matrices: np.ndarray) -> np.ndarray:
    return matrices @ transpose(matrices)


def congruence(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    return outer @ inner @ transpose(outer)


def upper_factor(matrices: np.ndarray) -> np.ndarray:
    """Raises `LinAlgError` unless every matrix is finite and positive definite."""
    factors = np.ascontiguousarray(np.linalg.cholesky(matrices[..., ::-1, ::-1])[..., ::-1, ::-1])
    if not math.isfinite(factors.sum()):
        raise np.linalg.LinAlgError("Matrix is not finite")
    return factors


def invert_upper(factors: np.ndarray) -> np.ndarray:
    inverses = np.array(factors, order="C")
    for inverse in inverses.reshape(-1, *factors.shape[-2:]):
        if dtrtri(inverse.T, lower=1, overwrite_c=1)[1]:
            raise np.linalg.LinAlgError("Singular matrix")
    return inverses


def inflate(matrices: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
    """Raise the diagonal, in place, by the round-off in sums as large as `reference`'s.

    That makes a computed scatter matrix positive definite, in any units.
    """
    size = diagonal(matrices if reference is None else reference)
    diagonal(matrices)[...] += 4e-15 * matrices.shape[-1] * size
    return matrices


def semidefinite_root(matrix: np.ndarray) -> np.ndarray:
    """Any H with H Hᵀ = `matrix`. Raises `LinAlgError` if there is none."""
    scales = np.sqrt(np.abs(diagonal(matrix)))
    scales[scales == 0] = 1
    values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
    if values[0] < -1e-10 * len(matrix):
        raise np.linalg.LinAlgError("Matrix is not positive semidefinite")
    return scales[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def is_symmetric(matrices: np.ndarray) -> bool:
    """Whether the asymmetry is no more than inverting in single precision would leave."""
    scales = np.sqrt(np.abs(diagonal(matrices)))
    tolerance = 1e-4 * scales[..., None] * scales[..., None, :]
    return bool((np.abs(matrices - transpose(matrices)) <= tolerance).all())


def largest_frobenius_norm(matrices: np.ndarray) -> float:
    return math.sqrt(np.einsum("...ij,...ij->...", matrices, matrices).max())


def expm(matrices: np.ndarray) -> np.ndarray:
    """The exponential by series and squaring: on short steps, far cheaper than `eigh`."""
    norm = largest_frobenius_norm(matrices)
    if not norm < 1e6:
        return np.full_like(matrices, np.nan)
    squarings = max(math.frexp(4 * norm)[1], 0)
    matrices, norm = matrices / 2**squarings, norm / 2**squarings
    term, total = matrices, matrices + np.eye(matrices.shape[-1])
    power, remainder = 1, norm * norm / 2
    while remainder > 1e-16:
        power += 1
        term = term @ matrices
        term /= power
        total += term
        remainder *= norm / (power + 1)
    for _ in range(squarings):
        total = total @ total
    return total
