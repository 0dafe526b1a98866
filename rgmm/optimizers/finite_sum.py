"""The interface between SGD and a cost that is a mean of many terms."""

from collections.abc import Callable

import numpy as np
import pymanopt

from rgmm.optimizers import geometry
from rgmm.optimizers.types import (
    AmbientVector,
    Cost,
    Gradient,
    Manifold,
    Point,
    Preconditioner,
    TangentVector,
)
from rgmm.support.options import check_count


class FiniteSum(pymanopt.Problem):
    """A pymanopt problem whose cost is the mean of `n_terms` terms.

    `SGD` needs only `n_terms` and `evaluate_batch` beyond a plain `Problem`, so any problem
    with those two members serves as well as this class.

    Args:
        manifold: A pymanopt manifold.
        n_terms: The number of terms.
        terms: `terms(point, indices)` returns the mean cost and the mean gradient of the terms
            with those indices.
        riemannian: Whether that gradient is Riemannian. By default it is Euclidean.
        preconditioner: As for `pymanopt.Problem`.
    """

    def __init__(
        self,
        manifold: Manifold,
        n_terms: int,
        terms: Callable[[Point, np.ndarray], tuple[float, AmbientVector | TangentVector]],
        *,
        riemannian: bool = False,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self.n_terms = check_count("n_terms", n_terms)
        self._terms = terms
        self._riemannian = riemannian
        # pymanopt insists on a cost of unpacked factors. The properties below take whole points.
        unpacked = pymanopt.function.numpy(manifold)(lambda *factors: self.cost(factors))
        super().__init__(manifold, unpacked, preconditioner=preconditioner)

    def evaluate_batch(self, point: Point, indices: np.ndarray) -> tuple[float, TangentVector]:
        """Estimate the cost and the Riemannian gradient from the terms with these indices."""
        cost, gradient = self._terms(point, indices)
        if not self._riemannian:
            gradient = geometry.to_riemannian(self.manifold, point, gradient)
        return float(cost), geometry.as_tangent(self.manifold, point, gradient, "gradient")

    @property
    def cost(self) -> Cost:
        return lambda point: float(self._terms(point, np.arange(self.n_terms))[0])

    @property
    def riemannian_gradient(self) -> Gradient:
        return lambda point: self.evaluate_batch(point, np.arange(self.n_terms))[1]
