"""What a line search runs along: a curve on the manifold, and the cost's slope on it."""

import functools
import math
from collections.abc import Callable
from typing import Protocol

from rgmm.optimizers import geometry
from rgmm.optimizers.types import (
    CoordinateCurve,
    Coordinates,
    Curve,
    Gradient,
    Manifold,
    Path,
    Point,
    TangentVector,
    Vector,
)


class Line(Protocol):
    """A curve to search, and the means to find the cost's slope along it."""

    start: Point

    @property
    def curve(self) -> Path: ...

    def speed(self) -> float:
        """The norm of the direction."""

    def initial_slope(self) -> float | None:
        """φ′(0), if there is a gradient function."""

    def differentiate(self, step: float, point: Point) -> tuple[Vector | None, float | None]:
        """The gradient at `point` and φ′(step), or `None` for what cannot be had."""


class TangentLine:
    """A `Line` in the manifold's own tangent vectors."""

    def __init__(
        self, manifold: Manifold, start: Point, direction: TangentVector, gradient: Gradient | None
    ) -> None:
        self.manifold = manifold
        self.start = start
        self.direction = direction
        self.gradient = gradient

    @functools.cached_property
    def curve(self) -> Curve:
        return geometry.curve(self.manifold, self.start, self.direction)

    def speed(self) -> float:
        return geometry.norm(self.manifold, self.start, self.direction)

    def initial_slope(self) -> float | None:
        if self.gradient is None:
            return None
        return geometry.inner(self.manifold, self.start, self.gradient(self.start), self.direction)

    def differentiate(self, step: float, point: Point) -> tuple[TangentVector | None, float | None]:
        if self.gradient is None:
            return None, None
        gradient = self.gradient(point)
        velocity = self.curve.velocity(step, point)
        if velocity is None:
            return gradient, None
        return gradient, geometry.inner(self.manifold, point, gradient, velocity)


class CoordinateLine:
    """A `Line` in orthonormal coordinates, which builds no tangent vector."""

    def __init__(
        self,
        manifold: Manifold,
        start: Point,
        direction: Coordinates,
        gradient: Callable[[Point], Coordinates],
    ) -> None:
        self.start = start
        self.direction = direction
        self.gradient = gradient
        self.curve: CoordinateCurve = manifold.curve_from_coordinates(start, direction)

    def speed(self) -> float:
        return math.sqrt(self.direction.dot(self.direction))

    def initial_slope(self) -> float:
        return float(self.gradient(self.start).dot(self.direction))

    def differentiate(self, step: float, point: Point) -> tuple[Coordinates, float]:
        gradient = self.gradient(point)
        return gradient, float(gradient.dot(self.curve.velocity_coordinates(step, point)))
