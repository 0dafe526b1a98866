"""One local fit from a given start, by any of the estimator's solvers."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pymanopt.optimizers import ConjugateGradient, TrustRegions

from rgmm.em import EM
from rgmm.fitting.settling import SettlingSearcher
from rgmm.model.components import Components
from rgmm.model.objective import Evaluation, Objective
from rgmm.optimizers import LBFGS, SGD, Iterate, Result
from rgmm.problem import GMMProblem
from rgmm.search import starts

SOLVERS = ("auto", "lbfgs", "cg", "sgd", "trust-regions", "em")

_WARM_UP_GAIN = 0.01  # while a step of EM gains more than this, no curvature model holds
_GROWTH = 4
_MAX_SAMPLE_ROWS = 2**20  # with few columns, drawing the indices takes more memory than the rows
_MIN_ROWS_PER_DIMENSION = 4
_SAMPLE_TOLERANCE = 3e-3  # as a share of the sampling error
_NO_LIMITS = {
    "max_time": math.inf,
    "max_cost_evaluations": math.inf,
    "min_gradient_norm": 1e-14,
    "verbosity": 0,
}


class Fit(NamedTuple):
    components: Components
    costs: list[float]  # the start's, then one for each iteration
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class LocalSolver:
    """`solver` is one of `SOLVERS` or a pymanopt optimizer. `report` gets each new cost."""

    solver: Any
    tol: float
    max_iter: int
    rng: np.random.Generator
    report: Callable[[list[float]], None] | None = None

    def fit(self, objective: Objective, start: Components) -> Fit:
        return _Descent(objective, start, self).run()


class _Descent:
    """The state of one local fit on one objective."""

    def __init__(self, objective: Objective, start: Components, options: LocalSolver) -> None:
        self.objective, self.options = objective, options
        self.at = objective.evaluate(start)
        if self.at.cost == math.inf:
            raise np.linalg.LinAlgError("The cost overflows at the start")
        self.costs, self.n_iter = [self.at.cost], 0

    @property
    def remaining(self) -> int:
        return self.options.max_iter - self.n_iter

    def run(self) -> Fit:
        solver, converged = self.options.solver, False
        if not isinstance(solver, str):
            converged = self.run_instance(solver) if self.remaining else False
            return Fit(self.at.components, self.costs, self.n_iter, converged)
        if solver == "auto":
            self.fit_samples()
        if solver == "sgd" and self.remaining and not self.warm_up():
            self.optimize(self.sgd)
        method = {"cg": self.cg, "trust-regions": self.trust_regions, "em": self.em}
        while self.remaining and not converged:
            before, converged = self.at.cost, self.warm_up()
            if self.remaining and not converged:
                # A run that stalls has outgrown its frame. The next one gets a new frame,
                # unless nothing was gained, as when the data's own resolution is the limit.
                met = self.optimize(method.get(solver, self.lbfgs))
                converged = bool(met or before - self.at.cost <= self.options.tol)
        # The last pass has already paid for one more step, which makes the moments exact.
        components = self.objective.em_step(self.at) if converged else self.at.components
        return Fit(components, self.costs, self.n_iter, converged)

    def record(self, cost: float) -> None:
        self.costs.append(cost)
        self.n_iter += 1
        if self.options.report:
            self.options.report(self.costs)

    def em_step(self) -> float:
        """Take one step, and return its gain."""
        before, self.at = self.at.cost, self.objective.evaluate(self.objective.em_step(self.at))
        if self.at.cost == math.inf:
            raise np.linalg.LinAlgError("The cost overflows")
        self.record(self.at.cost)
        return before - self.at.cost

    def warm_up(self) -> bool:
        """Take steps of EM while they gain much. Return whether they left nothing to gain."""
        while self.remaining:
            if self.promise() < max(_WARM_UP_GAIN, self.options.tol):
                return False
            if self.em_step() <= self.options.tol * 1e-3:
                return True
        return False

    def promise(self) -> float:
        """About what a step of EM would gain, from the gradient alone."""
        matrices = self.objective.gradient(self.at)[0]
        shares = self.at.counts / self.objective.total + 1 / self.objective.data.n_rows
        return float(np.einsum("kij,kij->k", matrices, matrices) @ (1 / shares))

    def fit_samples(self) -> None:
        """Do the early work on growing samples, each to well within its sampling error."""
        n_components, d = self.at.components.means.shape
        sizes = _sample_sizes(self.objective.data.n_rows, n_components, d)
        # A component with few rows would starve on a sample, so let it grow on all rows first.
        needed = _MIN_ROWS_PER_DIMENSION * (d + 1) * self.objective.total
        while sizes and self.remaining and self.at.counts.min() * sizes[-1] < needed:
            if self.promise() < _WARM_UP_GAIN:
                return
            self.em_step()
        best = start = self.objective.em_step(self.at)
        for size in sizes if self.remaining else ():
            error = n_components * (d + 1) * (d + 2) / 4 / size
            too_noisy = error > 10 * self.promise()  # it would spoil a start this good
            if too_noisy or best.weights.min() * size < _MIN_ROWS_PER_DIMENSION * (d + 1):
                continue
            tol = max(self.options.tol, _SAMPLE_TOLERANCE * min(error, 0.3))
            options = LocalSolver("lbfgs", tol, self.remaining, self.options.rng)
            sample = self.objective.on(self.objective.data.sample(size, self.options.rng))
            fitted = options.fit(sample, best).components
            best = fitted if fitted.weights.min() * size > 2 * (d + 1) else best
        if best is not start and (at := self.objective.evaluate(best)).cost < self.at.cost:
            self.at = at
            self.record(at.cost)

    def optimize(self, method: Callable[[GMMProblem, Any], tuple[Any, bool]]) -> bool:
        problem, point = GMMProblem._at(self.objective, self.at)
        point, converged = method(problem, point)
        evaluation = problem._evaluate(point)
        assert isinstance(evaluation, Evaluation)
        self.at = evaluation
        return converged

    def callback(self, iterate: Iterate) -> None:
        if iterate.iteration:
            self.record(iterate.cost)

    def run_ours(self, kind: type, problem: GMMProblem, point: Any) -> tuple[Any, bool]:
        tol = self.options.tol
        result = kind(
            min_cost_decrease=tol,
            min_gradient_norm=0.0,
            max_iterations=self.remaining,
            callback=self.callback,
        ).run(problem, initial_point=point)
        return result.point, result.converged

    def lbfgs(self, problem: GMMProblem, point: Any) -> tuple[Any, bool]:
        return self.run_ours(LBFGS, problem, point)

    def em(self, problem: GMMProblem, point: Any) -> tuple[Any, bool]:
        return self.run_ours(EM, problem, point)

    def sgd(self, problem: GMMProblem, point: Any) -> tuple[Any, bool]:
        epochs = min(20, self.remaining)
        optimizer = SGD(max_epochs=epochs, random_state=self.options.rng, callback=self.callback)
        return optimizer.run(problem, initial_point=point).point, False

    def cg(self, problem: GMMProblem, point: Any) -> tuple[Any, bool]:
        searcher = SettlingSearcher(problem, self.options.tol, self.record)
        optimizer = ConjugateGradient(
            line_searcher=searcher, max_iterations=self.remaining + 1, **_NO_LIMITS
        )
        with np.errstate(all="ignore"):  # pymanopt divides by zero after a step of zero
            result = optimizer.run(problem, initial_point=point)
        stationary = result.gradient_norm < _NO_LIMITS["min_gradient_norm"]  # it never searched
        return result.point, searcher.converged or stationary

    def trust_regions(self, problem: GMMProblem, point: Any) -> tuple[Any, bool]:
        # pymanopt has no rule for the cost. A gradient of norm g leaves about g²/curvature.
        limits = {**_NO_LIMITS, "min_gradient_norm": max(math.sqrt(self.options.tol) / 30, 1e-9)}
        optimizer = TrustRegions(max_iterations=self.remaining, **limits)
        with np.errstate(all="ignore"):
            result = optimizer.run(problem, initial_point=point)
        self.record(result.cost)
        self.n_iter += result.iterations - 1
        return result.point, result.gradient_norm < limits["min_gradient_norm"]

    def run_instance(self, optimizer: Any) -> bool:
        """The user's optimizer runs once, by its own rules, and is left as it was."""

        def method(problem: GMMProblem, point: Any) -> tuple[Any, bool]:
            result = copy.copy(optimizer).run(problem, initial_point=point)
            ours = isinstance(result, Result)
            for cost in result.history.cost[1:] if ours else [result.cost]:
                self.record(cost)
            self.n_iter = result.iterations
            met = any(rule in result.stopping_criterion for rule in ("min grad norm", "min step"))
            return result.point, result.converged if ours else met

        return self.optimize(method)


def _sample_sizes(n_rows: int, n_components: int, n_features: int) -> list[int]:
    sizes = []
    size = min(n_rows // _GROWTH, starts.MAX_SAMPLE_VALUES // n_features, _MAX_SAMPLE_ROWS)
    while size >= starts.sample_size(n_components, n_features):
        sizes.append(size)
        size //= _GROWTH
    return sizes[::-1]
