"""A stopping rule on the cost for pymanopt's conjugate gradients, which has none."""

from collections.abc import Callable

from pymanopt import Problem

from rgmm.optimizers import WolfeLineSearcher
from rgmm.optimizers.types import Cost, Manifold, Point, TangentVector


class SettlingSearcher:
    """A Wolfe search whose next step is zero once the cost has settled. `record` gets each cost."""

    def __init__(self, problem: Problem, tol: float, record: Callable[[float], None]) -> None:
        self._searcher = WolfeLineSearcher(gradient=problem.riemannian_gradient)
        self._tol, self._record, self.converged = tol, record, False

    def __deepcopy__(self, memo: dict) -> "SettlingSearcher":
        return self

    def search(
        self, cost: Cost, manifold: Manifold, x: Point, d: TangentVector, f0: float, df0: float
    ) -> tuple[float, Point]:
        if self.converged:
            return 0.0, x
        step_size, point = self._searcher.search(cost, manifold, x, d, f0, df0)
        reached = cost(point)
        self._record(reached)
        self.converged = (f0 - reached if step_size else abs(df0)) < self._tol
        return step_size, point
