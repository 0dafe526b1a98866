"""pymanopt's positive definite matrices and positive numbers, with the paper's geometry.

With S = F Fᵀ, a tangent vector ξ has the *whitened* form V = F⁻¹ ξ F⁻ᵀ. There the metric is a
dot product and the exponential map is F exp(V) Fᵀ.
"""

import numpy as np
from pymanopt.manifolds import Positive, SymmetricPositiveDefinite

from rgmm.core.matrices import DiagonalMatrices, Matrices


class AffineInvariant:
    """The geometry that both share. The retraction is the exponential map."""

    ops: Matrices
    shape: tuple[int, ...]
    _recent: tuple[tuple[bytes, np.ndarray, np.ndarray], ...] = ()

    def factorize(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and F⁻¹. The latest are remembered by value, since users edit arrays in place."""
        key = point.tobytes()
        for known, factor, inverse in self._recent:
            if known == key:
                return factor, inverse
        factor, inverse = self.ops.factorize(np.asarray(point, np.result_type(point, float)))
        self._recent = ((key, factor, inverse), *self._recent[:2])
        return factor, inverse

    def whiten(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        return self.ops.congruence(self.factorize(point)[1], tangent_vector)

    def unwhiten(self, point: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        return self.ops.symmetrize(self.ops.congruence(self.factorize(point)[0], whitened))

    def inner_product(self, point: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
        return float(np.vdot(self.whiten(point, a), self.whiten(point, b)))

    def euclidean_to_riemannian_hessian(
        self, point: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, vector: np.ndarray
    ) -> np.ndarray:
        ops = self.ops
        connection = ops.product(ops.product(vector, ops.symmetrize(gradient)), point)
        return ops.symmetrize(ops.congruence(point, hessian) + connection)

    def exp(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # an overflow gives a point of infinite cost
            half = self.ops.exp(self.whiten(point, tangent_vector) / 2)
            return self.ops.gram(self.ops.product(self.factorize(point)[0], half))

    retraction = exp

    def second_order_retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """S + ξ + ξ S⁻¹ ξ / 2, pymanopt's own retraction."""
        half = self.ops.transpose(self.ops.product(self.factorize(point)[1], tangent_vector))
        return self.ops.symmetrize(point + tangent_vector + self.ops.gram(half) / 2)

    def euclidean_retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """S + ξ. Raises `LinAlgError` if that is not positive definite."""
        moved = point + tangent_vector
        self.factorize(moved)
        return moved


class PositiveDefinite(AffineInvariant, SymmetricPositiveDefinite):
    """k positive definite matrices of order n, with parallel transport."""

    ops = Matrices()

    def __init__(self, n: int, *, k: int = 1) -> None:
        super().__init__(n, k=k)
        self.shape = (n, n) if k == 1 else (k, n, n)  # as in pymanopt

    def transport(self, point_a: np.ndarray, point_b: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """E ξ Eᵀ with E = (B A⁻¹)^½."""
        ops = self.ops
        factor, inverse = self.factorize(point_a)
        left, singular_values, _ = np.linalg.svd(inverse @ self.factorize(point_b)[0])
        root = ops.scale_columns(left, singular_values) @ ops.transpose(left)
        return ops.symmetrize(ops.congruence(factor @ root, ops.congruence(inverse, vector)))


class PositiveNumbers(AffineInvariant, Positive):
    """An m × n array of variances, with parallel transport."""

    ops = DiagonalMatrices()

    def __init__(self, m: int, n: int) -> None:
        super().__init__(m, n, use_parallel_transport=True)
        self.shape = m, n
