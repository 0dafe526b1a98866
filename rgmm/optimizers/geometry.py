"""What the optimizers need from a manifold beyond pymanopt's interface, with fallbacks."""

from typing import Any

import numpy as np
from pymanopt.manifolds import Elliptope, Euclidean, FixedRankEmbedded, Product

_DIFFERENCE_LENGTH = 1e-5  # near the cube root of the machine epsilon


class RetractionCurve:
    """The curve step ↦ retraction(point, step · direction) that a line search follows.

    A manifold that knows the velocity in closed form can offer `curve(point, direction)`,
    returning an object with these three methods.
    """

    def __init__(self, manifold: Any, point: Any, direction: Any) -> None:
        self._manifold = manifold
        self._origin = point
        self._direction = direction
        self._speed = float(manifold.norm(point, direction))

    def limit(self, step: float) -> float:
        """Shorten a first trial step that is unsafe on this manifold."""
        return step

    def point(self, step: float) -> Any:
        return self._manifold.retraction(self._origin, step * self._direction)

    def velocity(self, step: float, point: Any) -> Any:
        """The curve's derivative at `point`, or `None` if it cannot be had.

        Transporting the direction gives this only on some manifolds. Differencing the
        retraction gives it on all, and evaluates no cost.
        """
        if isinstance(self._manifold, Euclidean):
            return self._direction
        half_width = _DIFFERENCE_LENGTH * max(step, 1 / self._speed)
        ahead, behind = self.point(step + half_width), self.point(step - half_width)
        chord = _chord(self._manifold, point, ahead, behind)
        if chord is None:
            return None
        velocity = chord / (2 * half_width)
        # A quotient manifold may jump between two representatives of one point.
        jumped = not self._manifold.norm(point, velocity) < 1e3 * self._speed
        return None if jumped else velocity


def _chord(manifold: Any, point: Any, ahead: Any, behind: Any) -> Any:
    """The difference of two nearby points, as a tangent vector at `point`."""
    if isinstance(manifold, Product):
        parts = [
            _chord(*each) for each in zip(manifold.manifolds, point, ahead, behind, strict=True)
        ]
        return None if any(part is None for part in parts) else manifold.zero_vector(point) + parts
    if isinstance(manifold, FixedRankEmbedded):
        (u1, s1, vt1), (u0, s0, vt0) = ahead, behind
        factored = np.hstack([u1, u0]), np.diag(np.r_[s1, -s0]), np.vstack([vt1, vt0]).T
        return manifold.projection(point, factored)
    if isinstance(point, np.ndarray):
        return manifold.projection(point, ahead - behind)
    return None


def curve(manifold: Any, point: Any, direction: Any) -> Any:
    if hasattr(manifold, "curve"):
        return manifold.curve(point, direction)
    return RetractionCurve(manifold, point, direction)


def transport(manifold: Any, source: Any, target: Any, vector: Any) -> Any:
    """The manifold's transport, or re-projection on each factor that has none."""
    if isinstance(manifold, Elliptope):  # its projection doubles the vertical part each time
        return manifold.euclidean_to_riemannian_gradient(target, vector)
    try:
        return manifold.transport(source, target, vector)
    except NotImplementedError:
        if not isinstance(manifold, Product):
            return manifold.to_tangent_space(target, vector)
    factors = zip(manifold.manifolds, source, target, vector, strict=True)
    return manifold.zero_vector(target) + [transport(*factor) for factor in factors]
