"""The mixture's manifold, with the optional operations that our optimizers use.

A point lists arrays: the means unless the matrices hold them, the matrices, and the logits. A
tangent vector's whitened parts are the same list with the matrices' part whitened.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np
from pymanopt.manifolds import Euclidean, Product

from rgmm.model import linalg
from rgmm.model.cones import Cone
from rgmm.model.forms import DENSE
from rgmm.optimizers.types import Coordinates, TangentVector
from rgmm.support.options import check_unmasked

Parts: TypeAlias = Sequence[np.ndarray]

_MAX_FIRST_STEP = 3.0  # in log-variance or logits: a starved component's cost is nearly flat
_ROUGH = 1e-6  # L-BFGS needs only a retraction, so its exponential may stop here
_REMEDY = "Make a point with problem.initial_point() or problem.to_point(mixture)."


class MixtureManifold(Product):
    """[Euclidean(K, d) ×] `matrices` × Euclidean(K−1)."""

    def __init__(self, matrices: Cone, n_components: int, n_means: int | None = None) -> None:
        """`n_means` is d if the means have a factor of their own."""
        means = [] if n_means is None else [(n_components, n_means)]
        self.matrices, self.shapes = matrices, [*means, matrices.shape, (n_components - 1,)]
        factors = [Euclidean(*shape) for shape in means]
        super().__init__([*factors, matrices, Euclidean(n_components - 1)])
        ends = accumulate(map(math.prod, self.shapes), initial=0)
        self._spans = [slice(*span) for span in pairwise(ends)]
        self._tangent_type = type(self.zero_vector([np.empty(0)] * len(self.shapes)))

    def tangent(self, *parts: np.ndarray) -> TangentVector:
        return self._tangent_type(list(map(np.reshape, parts, self.shapes)))

    def check_shapes(self, parts: Parts, name: str = "point") -> None:
        listed = parts if isinstance(parts, list | tuple) else ()
        if (shapes := [getattr(part, "shape", None) for part in listed]) != self.shapes:
            raise ValueError(
                f"A {name} is a list of arrays with the shapes {self.shapes}; got "
                f"{shapes or type(parts).__name__}. {_REMEDY}"
            )
        for part in parts:
            if type(part) is not np.ndarray:
                check_unmasked(f"The {name}", part)
            if part.dtype.kind not in "iuf":
                raise ValueError(f"A {name} holds real numbers; got {part.dtype}. {_REMEDY}")

    def check_point(self, point: Parts) -> None:
        self.check_shapes(point)
        if not all(np.isfinite(part).all() for part in point):
            raise ValueError(f"The point contains NaN or infinity. {_REMEDY}")
        symmetric = self.matrices.form is not DENSE or linalg.is_symmetric(point[-2])
        if not (symmetric and self.contains(point)):
            raise ValueError(f"The point's matrices are not symmetric positive definite. {_REMEDY}")

    def contains(self, point: Parts) -> bool:
        try:
            self.matrices.factorize(point[-2])
        except np.linalg.LinAlgError:
            return False
        return math.isfinite(point[0].sum() + point[-1].sum())

    def whiten(self, point: Parts, vector: Parts) -> Parts:
        return [*vector[:-2], self.matrices.whiten(point[-2], vector[-2]), vector[-1]]

    def unwhiten(self, point: Parts, parts: Parts) -> TangentVector:
        return self.tangent(*parts[:-2], self.matrices.unwhiten(point[-2], parts[-2]), parts[-1])

    def flatten(self, parts: Parts) -> Coordinates:
        return np.concatenate(parts, axis=None)

    def unflatten(self, array: Coordinates) -> Parts:
        return [
            array[at].reshape(shape) for at, shape in zip(self._spans, self.shapes, strict=True)
        ]

    def to_coordinates(self, point: Parts, tangent_vector: Parts) -> Coordinates:
        return self.flatten(self.whiten(point, tangent_vector))

    def from_coordinates(self, point: Parts, coordinates: Coordinates) -> TangentVector:
        return self.unwhiten(point, self.unflatten(coordinates))

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> float:
        # Product's general dispatch would cost more than the arithmetic.
        a, b = self.to_coordinates(point, tangent_vector_a), tangent_vector_b
        return float(a.dot(a if b is tangent_vector_a else self.to_coordinates(point, b)))

    def euclidean_retraction(self, point: Parts, tangent_vector: Parts) -> Parts:
        return _retract(self.matrices.euclidean_retraction, point, tangent_vector)

    def second_order_retraction(self, point: Parts, tangent_vector: Parts) -> Parts:
        return _retract(self.matrices.second_order_retraction, point, tangent_vector)

    def curve(self, point: Parts, direction: Parts) -> "_Geodesic":
        return _Geodesic(self, point, self.whiten(point, direction), 1e-16)

    def curve_from_coordinates(self, point: Parts, direction: Coordinates) -> "_Geodesic":
        return _Geodesic(self, point, self.unflatten(direction), _ROUGH)


def _retract(retraction: Callable, point: Parts, vector: Parts) -> Parts:
    means = map(np.add, point[:-2], vector[:-2])
    return [*means, retraction(point[-2], vector[-2]), point[-1] + vector[-1]]


class _Geodesic:
    """The curve of a line search; see `rgmm.optimizers.types.Curve`."""

    def __init__(
        self, manifold: MixtureManifold, point: Parts, whitened: Parts, tolerance: float
    ) -> None:
        self._manifold, self._form, self._origin = manifold, manifold.matrices.form, point
        *self._means, matrices, self._logits = whitened
        self._matrices = self._form.symmetrize(matrices)
        self._factor = manifold.matrices.factorize(point[-2])[0]
        self._tolerance = tolerance
        self._latest = (0.0, self._factor)

    def limit(self, step: float) -> float:
        speed = math.sqrt(np.square(self._matrices).sum(axis=self._form.axes).max())
        if _MAX_FIRST_STEP < step * speed < math.inf:  # the cheap bound does not settle it
            speed = np.abs(self._form.eigenvalues(self._matrices)).max()
        speed = max(speed, np.abs(self._logits).max(initial=0.0))
        return step if step * speed <= _MAX_FIRST_STEP else float(_MAX_FIRST_STEP / speed)

    def point(self, step: float) -> Parts:
        means = (
            start + step * pace for start, pace in zip(self._origin, self._means, strict=False)
        )
        return [*means, self._form.gram(self._root(step)), self._origin[-1] + step * self._logits]

    def velocity(self, step: float, point: Parts) -> Parts:
        return [*self._means, self._form.congruence(self._root(step), self._matrices), self._logits]

    def velocity_coordinates(self, step: float, point: Parts) -> Coordinates:
        return self._manifold.to_coordinates(point, self.velocity(step, point))

    def _root(self, step: float) -> np.ndarray:
        if self._latest[0] != step:
            half = self._form.exp(self._matrices * (step / 2), self._tolerance)
            self._latest = (step, self._form.product(self._factor, half))
        return self._latest[1]
