"""Operations on one matrix or a stack of them. Factors are upper triangular: S = F Fᵀ."""

import math

import numpy as np
from scipy.linalg.lapack import dtrtri

_ROWS_PER_CALL = 4  # a step of back-substitution on a whole stack costs this many LAPACK calls


def upper_factor(matrices: np.ndarray) -> np.ndarray:
    """Raises `LinAlgError` unless every matrix is finite and positive definite."""
    if matrices.shape[-1] == 1 and 0 < matrices.min() <= matrices.max() < math.inf:
        return np.sqrt(matrices)
    factors = np.ascontiguousarray(np.linalg.cholesky(matrices[..., ::-1, ::-1])[..., ::-1, ::-1])
    if not math.isfinite(factors.sum()):
        raise np.linalg.LinAlgError("Matrix is not finite")
    return factors


def invert_upper(factors: np.ndarray) -> np.ndarray:
    """`numpy.linalg.inv` ignores the triangle, and takes several times as long."""
    if factors.shape[-1] == 1:
        return 1 / factors
    inverses, d = np.array(factors, order="C"), factors.shape[-1]
    stack = inverses.reshape(-1, d, d)
    if len(stack) < _ROWS_PER_CALL * d or d > 8:
        for inverse in stack:
            if dtrtri(inverse.T, lower=1, overwrite_c=1)[1]:
                raise np.linalg.LinAlgError("Singular matrix")
        return inverses
    for i in reversed(range(d)):
        stack[:, i, i] = 1 / stack[:, i, i]
        if i < d - 1:
            row = stack[:, i : i + 1, i + 1 :]
            row[...] = row @ stack[:, i + 1 :, i + 1 :] * -stack[:, i, i, None, None]
    return inverses


def semidefinite_root(matrix: np.ndarray) -> np.ndarray:
    """Any H with H Hᵀ = `matrix`. Raises `LinAlgError` if there is none."""
    scales = np.sqrt(np.abs(matrix.diagonal()))
    scales[scales == 0] = 1
    values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
    if not is_symmetric(matrix) or values[0] < -1e-10 * len(matrix):
        raise np.linalg.LinAlgError("Matrix is not symmetric positive semidefinite")
    return scales[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def is_symmetric(matrices: np.ndarray) -> bool:
    """Whether the asymmetry is no more than inverting in single precision would leave."""
    scales = np.sqrt(np.abs(matrices.diagonal(0, -2, -1)))
    tolerance = 1e-4 * scales[..., None] * scales[..., None, :]
    return bool((np.abs(matrices - matrices.swapaxes(-1, -2)) <= tolerance).all())


def expm(matrices: np.ndarray, tolerance: float) -> np.ndarray:
    """The exponential by series and squaring: on short steps, far cheaper than SciPy's."""
    if matrices.shape[-1] == 1:
        return np.exp(matrices)
    norm = math.sqrt(np.einsum("...ij,...ij->...", matrices, matrices).max())
    if not norm < 1e6:
        return np.full_like(matrices, np.nan)
    squarings = max(math.frexp(4 * norm)[1], 0)
    matrices, norm = matrices / 2**squarings, norm / 2**squarings
    term, total = matrices, matrices + np.eye(matrices.shape[-1])
    power, remainder = 1, norm * norm / 2
    while remainder > tolerance:
        power += 1
        term = term @ matrices
        term /= power
        total += term
        remainder *= norm / (power + 1)
    for _ in range(squarings):
        total = total @ total
    return total
