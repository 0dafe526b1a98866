"""pymanopt's positive definite matrices and positive numbers, with the paper's geometry.

With S = F Fᵀ, a tangent vector ξ has the whitened form V = F⁻¹ ξ F⁻ᵀ. There the metric is a
dot product and the exponential map is F exp(V) Fᵀ.
"""

import numpy as np
from pymanopt.manifolds import Positive, SymmetricPositiveDefinite

from rgmm.model.forms import DENSE, DIAGONAL, Form


class Cone:
    """The retraction is the exponential map, and the transport is parallel."""

    form: Form
    shape: tuple[int, ...]
    _recent: tuple[tuple[bytes, np.ndarray, np.ndarray], ...] = ()

    def factorize(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and F⁻¹. The latest are remembered by value, since users edit arrays in place."""
        key = point.tobytes()
        for known, factor, inverse in self._recent:
            if known == key:
                return factor, inverse
        factor = self.form.factor(np.asarray(point, dtype=float).reshape(self.shape))
        inverse = self.form.invert(factor)
        self._recent = ((key, factor, inverse), *self._recent[:2])
        return factor, inverse

    def whiten(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        return self.form.congruence(self.factorize(point)[1], tangent_vector)

    def unwhiten(self, point: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        return self.form.symmetrize(self.form.congruence(self.factorize(point)[0], whitened))

    def inner_product(self, point: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
        whitened = self.whiten(point, a)
        return float(np.vdot(whitened, whitened if b is a else self.whiten(point, b)))

    def exp(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # an overflow gives a point of infinite cost
            half = self.form.exp(self.whiten(point, tangent_vector) / 2)
            return self.form.gram(self.form.product(self.factorize(point)[0], half))

    retraction = exp

    def second_order_retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """S + ξ + ξ S⁻¹ ξ / 2, pymanopt's own retraction."""
        half = self.form.product(self.factorize(point)[1], tangent_vector)
        return self.form.symmetrize(
            point + tangent_vector + self.form.gram(self.form.transpose(half)) / 2
        )

    def euclidean_retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """S + ξ. Raises `LinAlgError` if that is not positive definite."""
        moved = point + tangent_vector
        self.factorize(moved)
        return moved


class PositiveDefinite(Cone, SymmetricPositiveDefinite):
    form = DENSE

    def __init__(self, n: int, *, k: int = 1) -> None:
        super().__init__(n, k=k)
        self.shape = (n, n) if k == 1 else (k, n, n)  # as in pymanopt

    def transport(self, point_a: np.ndarray, point_b: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """E ξ Eᵀ with E = (B A⁻¹)^½."""
        factor, inverse = self.factorize(point_a)
        left, singular_values, _ = np.linalg.svd(inverse @ self.factorize(point_b)[0])
        root = (left * singular_values[..., None, :]) @ DENSE.transpose(left)
        return DENSE.symmetrize(DENSE.congruence(factor @ root, DENSE.congruence(inverse, vector)))


class PositiveNumbers(Cone, Positive):
    form = DIAGONAL

    def __init__(self, m: int, n: int) -> None:
        super().__init__(m, n, use_parallel_transport=True)
        self.shape = m, n
