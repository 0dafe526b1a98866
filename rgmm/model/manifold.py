"""The mixture's manifold: pymanopt's SPD matrices with the paper's geometry, times the logits.

With S = F Fᵀ, a tangent vector ξ has the whitened form V = F⁻¹ ξ F⁻ᵀ. There the metric is a
dot product and the exponential map is F exp(V) Fᵀ.
"""

import math
from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean, Product, SymmetricPositiveDefinite

from rgmm.model import linalg
from rgmm.model.linalg import congruence, gram, symmetrize

_MAX_FIRST_STEP = 3.0  # in log-variance or logits: a starved component's cost is nearly flat


class PositiveDefinite(SymmetricPositiveDefinite):
    """SPD matrices whose retraction is the exponential map, with parallel transport."""

    def __init__(self, n: int, *, k: int = 1) -> None:
        super().__init__(n, k=k)
        self._recent: tuple[tuple[bytes, np.ndarray, np.ndarray], ...] = ()

    def factorize(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and F⁻¹. The latest are remembered by value, since users edit arrays in place."""
        key = point.tobytes()
        for known, factor, inverse in self._recent:
            if known == key:
                return factor, inverse
        factor = linalg.upper_factor(np.asarray(point, dtype=float))
        inverse = linalg.invert_upper(factor)
        self._recent = ((key, factor, inverse), *self._recent[:2])
        return factor, inverse

    def whiten(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        return congruence(self.factorize(point)[1], tangent_vector)

    def unwhiten(self, point: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        return symmetrize(congruence(self.factorize(point)[0], whitened))

    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> float:
        a = self.whiten(point, tangent_vector_a)
        b = a if tangent_vector_b is tangent_vector_a else self.whiten(point, tangent_vector_b)
        return np.vdot(a, b)

    def exp(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # an overflow gives a point of infinite cost
            half = linalg.expm(self.whiten(point, tangent_vector) / 2)
            return gram(self.factorize(point)[0] @ half)

    retraction = exp

    def second_order_retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """S + ξ + ξ S⁻¹ ξ / 2, pymanopt's own retraction."""
        return super().retraction(point, tangent_vector)

    def euclidean_retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """S + ξ. Raises `LinAlgError` if that is not positive definite."""
        moved = point + tangent_vector
        self.factorize(moved)
        return moved

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> np.ndarray:
        """E ξ Eᵀ with E = (B A⁻¹)^½."""
        factor, inverse = self.factorize(point_a)
        left, singular_values, _ = np.linalg.svd(inverse @ self.factorize(point_b)[0])
        root = (left * singular_values[..., None, :]) @ linalg.transpose(left)
        return symmetrize(congruence(factor @ root, congruence(inverse, tangent_vector_a)))


class MixtureManifold(Product):
    """SPD(d+1)^K × Euclidean(K−1), with the optional operations that our optimizers use."""

    def __init__(self, n_components: int, n_features: int) -> None:
        size = n_features + 1
        self.matrices = PositiveDefinite(size, k=n_components)
        super().__init__([self.matrices, Euclidean(n_components - 1)])
        # pymanopt drops the first axis when there is one matrix.
        self.shape = (size, size) if n_components == 1 else (n_components, size, size)
        self._n_logits = n_components - 1
        self._tangent_type = type(self.zero_vector([np.empty(0), np.empty(0)]))

    def tangent(self, matrices: np.ndarray, logits: np.ndarray) -> Any:
        return self._tangent_type([matrices.reshape(self.shape), logits])

    def check_point(self, point: Any) -> None:
        remedy = "Make a point with problem.initial_point() or problem.to_point(mixture)."
        parts = point if isinstance(point, list | tuple) else ()
        if [getattr(part, "shape", None) for part in parts] != [self.shape, (self._n_logits,)]:
            raise ValueError(
                f"A point is a list of two arrays, of shapes {self.shape} and "
                f"({self._n_logits},). {remedy}"
            )
        if not all(np.isfinite(part).all() for part in point):
            raise ValueError(f"The point contains NaN or infinity. {remedy}")
        if not (linalg.is_symmetric(point[0]) and self.contains(point)):
            raise ValueError(f"The point's matrices are not symmetric positive definite. {remedy}")

    def contains(self, point: Any) -> bool:
        try:
            self.matrices.factorize(point[0])
        except np.linalg.LinAlgError:
            return False
        return True

    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> float:
        # Product's general dispatch would cost more than the arithmetic.
        a, b = tangent_vector_a, tangent_vector_b
        return self.matrices.inner_product(point[0], a[0], b[0]) + a[1].dot(b[1])

    def euclidean_retraction(self, point: Any, tangent_vector: Any) -> list:
        moved = self.matrices.euclidean_retraction(point[0], tangent_vector[0])
        return [moved, point[1] + tangent_vector[1]]

    def second_order_retraction(self, point: Any, tangent_vector: Any) -> list:
        moved = self.matrices.second_order_retraction(point[0], tangent_vector[0])
        return [moved, point[1] + tangent_vector[1]]

    def to_coordinates(self, point: Any, tangent_vector: Any) -> np.ndarray:
        whitened = self.matrices.whiten(point[0], tangent_vector[0])
        return np.concatenate([whitened.ravel(), tangent_vector[1]])

    def from_coordinates(self, point: Any, coordinates: np.ndarray) -> Any:
        split = len(coordinates) - self._n_logits
        matrices = self.matrices.unwhiten(point[0], coordinates[:split].reshape(self.shape))
        return self.tangent(matrices, coordinates[split:])

    def curve(self, point: Any, direction: Any) -> "_Geodesic":
        return _Geodesic(self, point, direction)


class _Geodesic:
    """The curve of a line search; see `rgmm.optimizers.geometry.RetractionCurve`."""

    def __init__(self, manifold: MixtureManifold, point: Any, direction: Any) -> None:
        self._manifold, self._logits, self._logit_direction = manifold, point[1], direction[1]
        self._factor = manifold.matrices.factorize(point[0])[0]
        self._whitened = manifold.matrices.whiten(point[0], direction[0])
        self._latest = (0.0, self._factor)

    def limit(self, step: float) -> float:
        speed = linalg.largest_frobenius_norm(self._whitened)
        if _MAX_FIRST_STEP < step * speed < math.inf:  # the cheap bound does not settle it
            speed = np.abs(np.linalg.eigvalsh(self._whitened)).max()
        speed = max(speed, np.abs(self._logit_direction).max(initial=0.0))
        return step if step * speed <= _MAX_FIRST_STEP else float(_MAX_FIRST_STEP / speed)

    def point(self, step: float) -> list:
        return [gram(self._root(step)), self._logits + step * self._logit_direction]

    def velocity(self, step: float, point: Any) -> list:
        return [congruence(self._root(step), self._whitened), self._logit_direction]

    def _root(self, step: float) -> np.ndarray:
        if self._latest[0] != step:
            self._latest = (step, self._factor @ linalg.expm(self._whitened * (step / 2)))
        return self._latest[1]
