"""The Hessian of the cost, as the derivative of its gradient."""

from collections.abc import Callable

from rgmm.core.manifold import Point

_STEP = 1e-30  # its square vanishes beside any real part


def hessian_product(gradient: Callable[..., Point], point_and_vector: Point) -> Point:
    """The derivative of `gradient(*point)` along a vector, whose parts follow the point's.

    It is the imaginary part of the gradient at point + i h vector, over h. That is exact and takes
    one pass, provided that nothing on the way conjugates, or casts to float.
    """
    n_parts = len(point_and_vector) // 2
    pairs = zip(point_and_vector[:n_parts], point_and_vector[n_parts:], strict=True)
    moved = [part + 1j * _STEP * direction for part, direction in pairs]
    return [part.imag / _STEP for part in gradient(*moved)]
