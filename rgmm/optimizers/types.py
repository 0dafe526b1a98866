"""Names for what the optimizers pass around, and for the optional hooks that they look for."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
import pymanopt.manifolds.manifold

Manifold: TypeAlias = pymanopt.manifolds.manifold.Manifold

# pymanopt is untyped, and each manifold picks its own form: an array, or nested sequences of them.
Point: TypeAlias = Any
TangentVector: TypeAlias = Any
AmbientVector: TypeAlias = Any

Coordinates: TypeAlias = np.ndarray  # a tangent vector in an orthonormal basis: flat and real
Vector: TypeAlias = TangentVector | Coordinates

Cost: TypeAlias = Callable[[Point], float]
Gradient: TypeAlias = Callable[[Point], TangentVector]
Preconditioner: TypeAlias = Callable[[Point, TangentVector], TangentVector]
Retraction: TypeAlias = Callable[[Point, TangentVector], Point]
Schedule: TypeAlias = Callable[[int, int], float]


class Path(Protocol):
    """The points that a line search may try."""

    def limit(self, step: float) -> float:
        """Shorten a first trial step that is unsafe on this manifold."""

    def point(self, step: float) -> Point:
        """The retraction of `step` times the direction."""


class Curve(Path, Protocol):
    """What a manifold's `curve(point, direction)` returns."""

    def velocity(self, step: float, point: Point) -> TangentVector | None:
        """The derivative at `point`, which is `self.point(step)`; `None` if it cannot be had."""


class CoordinateCurve(Path, Protocol):
    """What a manifold's `curve_from_coordinates(point, array)` returns."""

    def velocity_coordinates(self, step: float, point: Point) -> Coordinates:
        """The derivative at `point`, which is `self.point(step)`, in that point's coordinates."""
