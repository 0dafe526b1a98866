"""Our one way to a manifold's geometry: it fills pymanopt's gaps and mends its faults."""

import functools
import inspect
import operator

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds import (
    ComplexCircle,
    Elliptope,
    Euclidean,
    FixedRankEmbedded,
    Product,
    UnitaryGroup,
)

from rgmm.optimizers.types import (
    AmbientVector,
    Curve,
    Gradient,
    Manifold,
    Point,
    TangentVector,
    Vector,
)
from rgmm.support.options import check_unmasked

_DIFFERENCE_LENGTH = 1e-5  # near the cube root of the machine epsilon


def unmasked(name: str, value: Point | Vector) -> Point | Vector:
    """Refuse masked values, and drop an empty mask, which arithmetic would fill to hide NaN."""
    if isinstance(value, np.ma.MaskedArray):
        check_unmasked(f"The {name}", value)
        return value.data
    if isinstance(value, (list, tuple)):
        parts = [unmasked(name, part) for part in value]
        if any(map(operator.is_not, parts, value)):
            return getattr(value, "_make", type(value))(parts)  # `_make` builds a named tuple
    return value


def as_tangent(manifold: Manifold, point: Point, vector: TangentVector, name: str) -> TangentVector:
    """Accept a user's vector, giving a plain list or tuple the arithmetic of tangent vectors."""
    vector = unmasked(name, vector)
    return manifold.zero_vector(point) + vector if type(vector) in (list, tuple) else vector


def inner(manifold: Manifold, point: Point, a: TangentVector, b: TangentVector) -> float:
    """The metric is the real part of what `UnitaryGroup`, or a product with it, returns."""
    return float(manifold.inner_product(point, a, b).real)


def norm(manifold: Manifold, point: Point, vector: TangentVector) -> float:
    return float(manifold.norm(point, vector).real)


def _inherits(manifold: Manifold, kind: type, method: str) -> bool:
    """Whether the manifold or a factor has `kind`'s own method. A subclass may have mended it."""
    factors = manifold.manifolds if isinstance(manifold, Product) else (manifold,)
    return any(
        isinstance(factor, kind) and getattr(type(factor), method) is getattr(kind, method)
        for factor in factors
    )


def _project(manifold: Manifold, point: Point, vector: AmbientVector) -> TangentVector:
    if _inherits(manifold, UnitaryGroup, "projection"):  # skew-symmetric, not skew-Hermitian
        return manifold.to_tangent_space(point, point.conj().swapaxes(-1, -2) @ vector)
    return manifold.projection(point, vector)


def to_riemannian(manifold: Manifold, point: Point, euclidean: AmbientVector) -> TangentVector:
    """Convert a Euclidean gradient."""
    euclidean = unmasked("gradient", euclidean)
    if not _inherits(manifold, UnitaryGroup, "projection"):
        return manifold.euclidean_to_riemannian_gradient(point, euclidean)
    if not isinstance(manifold, Product):
        return _project(manifold, point, euclidean)
    factors = zip(manifold.manifolds, point, euclidean, strict=True)
    return manifold.zero_vector(point) + [to_riemannian(*factor) for factor in factors]


def checked_gradient(manifold: Manifold, gradient: Gradient) -> Gradient:
    """Wrap a `riemannian_gradient`. If pymanopt derives it, convert the Euclidean one here."""
    problem = _deriving_problem(gradient)
    if problem is not None:
        gradient = functools.partial(_converted_gradient, problem)
    return lambda point: as_tangent(manifold, point, gradient(point), "gradient")


def _converted_gradient(problem: Problem, point: Point) -> TangentVector:
    return to_riemannian(problem.manifold, point, problem.euclidean_gradient(point))


def _deriving_problem(gradient: Gradient) -> Problem | None:
    # A faulty conversion cannot be undone, and only its closure leads back to the problem.
    if inspect.isfunction(gradient) and is_pymanopt_default(gradient, "riemannian_gradient"):
        for cell in gradient.__closure__ or ():
            if isinstance(cell.cell_contents, Problem):
                return cell.cell_contents
    return None


def is_pymanopt_default(function: object, name: str) -> bool:
    """Whether this is what `Problem` makes up when it is given no function called `name`."""
    return (
        inspect.isfunction(function)
        and function.__module__ == Problem.__module__
        and function.__name__ == name
        and not hasattr(function, "__wrapped__")
    )


def exp(manifold: Manifold, point: Point, vector: TangentVector) -> Point:
    if not _inherits(manifold, ComplexCircle, "exp"):  # which drops the imaginary part
        return manifold.exp(point, vector)
    if isinstance(manifold, Product):
        return [exp(*factor) for factor in zip(manifold.manifolds, point, vector, strict=True)]
    return point * np.exp(1j * (point.conj() * vector).imag)


class RetractionCurve:
    """The curve step ↦ retraction(point, step · direction) that a line search follows.

    A manifold that knows the velocity in closed form can offer `curve(point, direction)`,
    returning an object with these three methods.
    """

    def __init__(self, manifold: Manifold, point: Point, direction: TangentVector) -> None:
        self._manifold = manifold
        self._origin = point
        self._direction = direction
        self._speed = norm(manifold, point, direction)

    def limit(self, step: float) -> float:
        """Shorten a first trial step that is unsafe on this manifold."""
        return step

    def point(self, step: float) -> Point:
        return self._manifold.retraction(self._origin, step * self._direction)

    def velocity(self, step: float, point: Point) -> TangentVector | None:
        """The curve's derivative at `point`, or `None` if it cannot be had.

        Transporting the direction gives this only on some manifolds. Differencing the
        retraction gives it on all, and evaluates no cost.
        """
        if isinstance(self._manifold, Euclidean):
            return self._direction
        half_width = _DIFFERENCE_LENGTH * max(step, 1 / self._speed)
        ahead = self.point(step + half_width)
        behind = self.point(step - half_width)
        chord = _chord(self._manifold, point, ahead, behind)
        if chord is None:
            return None
        velocity = chord / (2 * half_width)
        # A quotient manifold may jump between two representatives of one point.
        jumped = not norm(self._manifold, point, velocity) < 1e3 * self._speed
        return None if jumped else velocity


def _chord(manifold: Manifold, point: Point, ahead: Point, behind: Point) -> TangentVector | None:
    """The difference of two nearby points, as a tangent vector at `point`."""
    if isinstance(manifold, Product):
        parts = [
            _chord(*each) for each in zip(manifold.manifolds, point, ahead, behind, strict=True)
        ]
        return None if any(part is None for part in parts) else manifold.zero_vector(point) + parts
    if isinstance(manifold, FixedRankEmbedded):
        u1, s1, vt1 = ahead
        u0, s0, vt0 = behind
        factored = np.hstack([u1, u0]), np.diag(np.r_[s1, -s0]), np.vstack([vt1, vt0]).T
        return manifold.projection(point, factored)
    if isinstance(point, np.ndarray):
        return _project(manifold, point, ahead - behind)
    return None


def curve(manifold: Manifold, point: Point, direction: TangentVector) -> Curve:
    if hasattr(manifold, "curve"):
        return manifold.curve(point, direction)
    return RetractionCurve(manifold, point, direction)


def transport(
    manifold: Manifold, source: Point, target: Point, vector: TangentVector
) -> TangentVector:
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
