"""The product manifold of a mixture, with the optional operations that our optimizers use.

A point is the list `[*means, matrices, logits]`, where `means` is empty if the matrices hold them.
A *whitened* tangent vector is the same list with the matrices' part whitened.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, islice, pairwise
from typing import TypeAlias

import numpy as np
from pymanopt.manifolds import Euclidean, Product

from rgmm.core.positive_definite import AffineInvariant
from rgmm.optimizers.types import Coordinates, Manifold, TangentVector
from rgmm.support.options import check_unmasked

Point: TypeAlias = Sequence[np.ndarray]  # or a vector with the same parts

_MAX_FIRST_STEP = 3.0  # in log-variance or logits: a starved component's cost is nearly flat
_ROUGH = 1e-6  # L-BFGS needs only a retraction, so its exponential may stop here
_REMEDY = "Make a point with problem.initial_point() or problem.to_point(mixture)."
# pymanopt does not export the list that has the arithmetic of a product's tangent vectors.
_Tangent = type(Product([Euclidean(1)]).zero_vector([np.zeros(1)]))


class CheckedProduct(Product):
    """A `Product` that knows the `shapes` of its arrays, and names the fault in a wrong point."""

    def __init__(self, factors: list[Manifold], shapes: list[tuple[int, ...]]) -> None:
        super().__init__(factors)
        self.shapes = shapes
        ends = accumulate(map(math.prod, shapes), initial=0)
        self._spans = [slice(*span) for span in pairwise(ends)]

    def flatten(self, parts: Point) -> Coordinates:
        return np.concatenate(parts, axis=None)

    def unflatten(self, array: Coordinates) -> Point:
        return [array[at].reshape(to) for at, to in zip(self._spans, self.shapes, strict=True)]

    def embedding(self, point: Point, tangent_vector: Point) -> Point:
        """Product's leaves the parts as they are, which is wrong for a group of rotations."""
        parts = zip(self.manifolds, point, tangent_vector, strict=True)
        return self.tangent([factor.embedding(at, part) for factor, at, part in parts])

    def tangent(self, parts: Point) -> TangentVector:
        """These parts with the arithmetic of pymanopt's tangent vectors."""
        return _Tangent(parts)

    def random_tangent_vector(self, point: Point) -> TangentVector:
        """Product's is too short if a factor has no dimensions, as the logits of one component."""
        vector = super().random_tangent_vector(point)
        return vector / self.norm(point, vector)

    def check_shapes(self, parts: Point, name: str = "point") -> None:
        listed = parts if isinstance(parts, (list, tuple)) else ()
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


class MixtureManifold(CheckedProduct):
    """A `Product` of Euclidean factors and, second from the end, one of positive matrices."""

    def __init__(self, factors: list[Manifold]) -> None:
        self.matrices: AffineInvariant = factors[-2]
        shapes = [f.shape if f is self.matrices else f.zero_vector(None).shape for f in factors]
        super().__init__(factors, shapes)

    def check_point(self, point: Point) -> None:
        self.check_shapes(point)
        if not all(np.isfinite(part).all() for part in point):
            raise ValueError(f"The point contains NaN or infinity. {_REMEDY}")
        if not (self.matrices.ops.is_symmetric(point[-2]) and self.contains(point)):
            raise ValueError(f"The point's matrices are not symmetric positive definite. {_REMEDY}")

    def contains(self, point: Point) -> bool:
        """Whether the point is finite and its matrices are positive definite."""
        try:
            self.matrices.factorize(point[-2])
        except np.linalg.LinAlgError:
            return False
        return all(math.isfinite(np.vdot(part, part)) for part in (*point[:-2], point[-1]))

    def whiten(self, point: Point, vector: Point) -> Point:
        *means, matrices, logits = vector
        return [*means, self.matrices.whiten(point[-2], matrices), logits]

    def unwhiten(self, point: Point, whitened: Point) -> TangentVector:
        *means, matrices, logits = whitened
        return self.tangent([*means, self.matrices.unwhiten(point[-2], matrices), logits])

    def to_coordinates(self, point: Point, tangent_vector: Point) -> Coordinates:
        return self.flatten(self.whiten(point, tangent_vector))

    def from_coordinates(self, point: Point, coordinates: Coordinates) -> TangentVector:
        return self.unwhiten(point, self.unflatten(coordinates))

    def inner_product(
        self, point: Point, tangent_vector_a: Point, tangent_vector_b: Point
    ) -> float:
        # Product's general dispatch would cost more than the arithmetic.
        a = self.to_coordinates(point, tangent_vector_a)
        b = tangent_vector_b
        return float(a.dot(a if b is tangent_vector_a else self.to_coordinates(point, b)))

    def euclidean_retraction(self, point: Point, tangent_vector: Point) -> Point:
        return _retract(self.matrices.euclidean_retraction, point, tangent_vector)

    def second_order_retraction(self, point: Point, tangent_vector: Point) -> Point:
        return _retract(self.matrices.second_order_retraction, point, tangent_vector)

    def curve(self, point: Point, direction: Point) -> "_Geodesic":
        return _Geodesic(self, point, self.whiten(point, direction), 1e-16)

    def curve_from_coordinates(self, point: Point, direction: Coordinates) -> "_Geodesic":
        return _Geodesic(self, point, self.unflatten(direction), _ROUGH)


def _retract(retraction: Callable, point: Point, vector: Point) -> Point:
    *means, _, logits = map(np.add, point, vector)
    return [*means, retraction(point[-2], vector[-2]), logits]


def arrays_of(point: Point) -> list[np.ndarray]:
    """A point's arrays. On some manifolds, a part is a tuple of several."""
    arrays: list[np.ndarray] = []
    for part in point:
        arrays += part if isinstance(part, (tuple, list)) else (part,)
    return arrays


def grouped(arrays: Point, manifold: Manifold) -> list:
    """The inverse of `arrays_of`: a part for each of the manifold's factors."""
    rest = iter(arrays)
    sizes = np.atleast_1d(manifold.point_layout)
    return [next(rest) if size == 1 else tuple(islice(rest, size)) for size in sizes]


class _Geodesic:
    """The curve of a line search; see `rgmm.optimizers.types.Curve`."""

    def __init__(
        self, manifold: MixtureManifold, point: Point, whitened: Point, tolerance: float
    ) -> None:
        self._manifold = manifold
        self._ops = manifold.matrices.ops
        self._origin = point
        *self._means, matrices, self._logits = whitened
        self._matrices = self._ops.symmetrize(matrices)
        self._factor = manifold.matrices.factorize(point[-2])[0]
        self._tolerance = tolerance
        self._latest = (0.0, self._factor)

    def limit(self, step: float) -> float:
        speed = math.sqrt(self._ops.inner(self._matrices, self._matrices).max())
        if _MAX_FIRST_STEP < step * speed < math.inf:  # the cheap bound does not settle it
            speed = np.abs(self._ops.eigenvalues(self._matrices)).max()
        speed = max(speed, np.abs(self._logits).max(initial=0.0))
        return step if step * speed <= _MAX_FIRST_STEP else float(_MAX_FIRST_STEP / speed)

    def point(self, step: float) -> Point:
        *means, _, logits = self._origin
        means = [start + step * pace for start, pace in zip(means, self._means, strict=True)]
        return [*means, self._ops.gram(self._root(step)), logits + step * self._logits]

    def velocity(self, step: float, point: Point) -> Point:
        return [*self._means, self._ops.congruence(self._root(step), self._matrices), self._logits]

    def velocity_coordinates(self, step: float, point: Point) -> Coordinates:
        ops = self._ops
        inverse = self._manifold.matrices.factorize(point[-2])[1]
        rotation = ops.product(inverse, self._root(step))  # between two square roots of one matrix
        matrices = ops.congruence(rotation, self._matrices)
        return self._manifold.flatten([*self._means, matrices, self._logits])

    def _root(self, step: float) -> np.ndarray:
        """F exp(step V / 2), a square root of the matrices at that step."""
        if self._latest[0] != step:
            half = self._ops.exp(self._matrices * (step / 2), self._tolerance)
            self._latest = (step, self._ops.product(self._factor, half))
        return self._latest[1]
