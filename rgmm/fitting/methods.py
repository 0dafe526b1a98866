"""Running each solver on a posed problem, under one tolerance and one count of iterations."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from rgmm.fitting.settling import SettlingSearcher
from rgmm.model.manifold import Parts
from rgmm.model.posed import PosedProblem
from rgmm.optimizers import LBFGS, SGD, Iterate, Result

_STATIONARY = 1e-14
_NO_LIMITS = {"max_time": math.inf, "max_cost_evaluations": math.inf, "verbosity": 0}
_EPOCHS, _MEMORY = 20, 10


@dataclass(frozen=True)
class Methods:
    """Each returns its last point and whether it met the tolerance.

    `record` takes a cost, and the number of iterations since the previous one.
    """

    problem: PosedProblem
    start: Parts
    tol: float
    max_iter: int
    rng: np.random.Generator
    record: Callable[[float, int], None]

    def run(self, solver: str | Optimizer) -> tuple[Parts, bool]:
        if not isinstance(solver, str):
            return self._instance(solver)
        return {"cg": self._cg, "trust-regions": self._trust_regions, "sgd": self._sgd}.get(
            solver, self._lbfgs
        )()

    def _callback(self, iterate: Iterate) -> None:
        if iterate.iteration:
            self.record(iterate.cost, 1)

    def _lbfgs(self) -> tuple[Parts, bool]:
        result = LBFGS(
            memory=_MEMORY,
            min_cost_decrease=self.tol,
            min_gradient_norm=0.0,
            max_iterations=self.max_iter,
            callback=self._callback,
        ).run(self.problem, initial_point=self.start)
        return result.point, result.converged

    def _sgd(self) -> tuple[Parts, bool]:
        epochs = min(_EPOCHS, self.max_iter)
        optimizer = SGD(max_epochs=epochs, random_state=self.rng, callback=self._callback)
        return optimizer.run(self.problem, initial_point=self.start).point, False

    def _cg(self) -> tuple[Parts, bool]:
        searcher = SettlingSearcher(self.problem, self.tol, lambda cost: self.record(cost, 1))
        limits = {"max_iterations": self.max_iter + 1, "min_gradient_norm": _STATIONARY}
        optimizer = ConjugateGradient(line_searcher=searcher, **limits, **_NO_LIMITS)
        result = optimizer.run(self.problem, initial_point=self.start)
        return result.point, searcher.converged or result.gradient_norm < _STATIONARY

    def _trust_regions(self) -> tuple[Parts, bool]:
        # pymanopt has no rule for the cost. A gradient of norm g leaves about g²/curvature.
        least = max(math.sqrt(self.tol) / 30, 1e-9)
        optimizer = TrustRegions(
            max_iterations=self.max_iter, min_gradient_norm=least, **_NO_LIMITS
        )
        result = optimizer.run(self.problem, initial_point=self.start)
        self.record(result.cost, result.iterations)
        return result.point, result.gradient_norm < least

    def _instance(self, optimizer: Optimizer) -> tuple[Parts, bool]:
        """The user's optimizer runs once, by its own rules, and is left as it was."""
        result = copy.copy(optimizer).run(self.problem, initial_point=self.start)
        if isinstance(result, Result):
            for cost in result.history.cost[1:]:
                self.record(cost, 1)
            return result.point, result.converged
        self.record(result.cost, result.iterations)
        # pymanopt has no public way to its tolerance. Its line search often stalls just short.
        least = max(vars(optimizer).get("_min_gradient_norm", 0.0), math.sqrt(self.tol) / 30)
        return result.point, bool(
            np.linalg.norm(self.problem.gradient_coordinates(result.point)) < least
        )
