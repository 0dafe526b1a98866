"""Running each solver on a problem, under one tolerance and one count of iterations."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from rgmm.core.manifold import Point
from rgmm.optimizers import LBFGS, SGD, Iterate, Result, WolfeLineSearcher
from rgmm.optimizers.types import Cost, Manifold, TangentVector
from rgmm.problem import GMMProblem

_STATIONARY = 1e-14
_NO_LIMITS = {"max_time": math.inf, "max_cost_evaluations": math.inf, "verbosity": 0}
_EPOCHS = 20
_MEMORY = 10


@dataclass(frozen=True)
class SolverRun:
    """One run from `start`. Each method returns its last point and whether it converged.

    `record` takes a cost, and the number of iterations since the previous one.
    """

    problem: GMMProblem
    start: Point
    tol: float
    max_iter: int
    rng: np.random.Generator
    record: Callable[[float, int], None]

    def of(self, solver: str | Optimizer) -> tuple[Point, bool]:
        if not isinstance(solver, str):
            return self._instance(solver)
        methods = {"cg": self._cg, "trust-regions": self._trust_regions, "sgd": self._sgd}
        return methods.get(solver, self._lbfgs)()

    @property
    def _gradient_tolerance(self) -> float:
        """pymanopt has no rule for the cost. A gradient of norm g leaves about g² / curvature."""
        return math.sqrt(self.tol) / 30

    def _callback(self, iterate: Iterate) -> None:
        if iterate.iteration:
            self.record(iterate.cost, 1)

    def _lbfgs(self) -> tuple[Point, bool]:
        result = LBFGS(
            memory=_MEMORY,
            min_cost_decrease=self.tol,
            min_gradient_norm=0.0,
            max_iterations=self.max_iter,
            callback=self._callback,
        ).run(self.problem, initial_point=self.start)
        return result.point, result.converged

    def _sgd(self) -> tuple[Point, bool]:
        epochs = min(_EPOCHS, self.max_iter)
        optimizer = SGD(max_epochs=epochs, random_state=self.rng, callback=self._callback)
        return optimizer.run(self.problem, initial_point=self.start).point, False

    def _cg(self) -> tuple[Point, bool]:
        searcher = StoppingSearcher(self.problem, self.tol, lambda cost: self.record(cost, 1))
        limits = {"max_iterations": self.max_iter + 1, "min_gradient_norm": _STATIONARY}
        optimizer = ConjugateGradient(line_searcher=searcher, **limits, **_NO_LIMITS)
        result = optimizer.run(self.problem, initial_point=self.start)
        return result.point, searcher.converged or result.gradient_norm < _STATIONARY

    def _trust_regions(self) -> tuple[Point, bool]:
        least = max(self._gradient_tolerance, 1e-9)
        optimizer = TrustRegions(
            max_iterations=self.max_iter, min_gradient_norm=least, **_NO_LIMITS
        )
        result = optimizer.run(self.problem, initial_point=self.start)
        self.record(result.cost, result.iterations)
        return result.point, result.gradient_norm < least

    def _instance(self, optimizer: Optimizer) -> tuple[Point, bool]:
        """A copy of the user's optimizer runs, and stops by its own rules."""
        result = copy.copy(optimizer).run(self.problem, initial_point=self.start)
        if isinstance(result, Result):
            for cost in result.history.cost[1:]:
                self.record(cost, 1)
            return result.point, result.converged
        self.record(result.cost, result.iterations)
        # pymanopt has no public way to its tolerance. Its line search often stalls just short.
        least = max(vars(optimizer).get("_min_gradient_norm", 0.0), self._gradient_tolerance)
        norm = np.linalg.norm(self.problem.gradient_coordinates(result.point))
        return result.point, bool(norm < least)


class StoppingSearcher:
    """A Wolfe search that stops pymanopt's conjugate gradients once the cost falls by under `tol`.

    pymanopt has no such rule, but it ends at a step of zero. `record` gets each cost.
    """

    def __init__(self, problem: GMMProblem, tol: float, record: Callable[[float], None]) -> None:
        self._searcher = WolfeLineSearcher(gradient=problem.riemannian_gradient)
        self._tol = tol
        self._record = record
        self.converged = False

    def __deepcopy__(self, memo: dict) -> "StoppingSearcher":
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
