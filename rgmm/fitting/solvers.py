"""Running each solver, under one tolerance and one count of iterations."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from rgmm.core.manifold import Point
from rgmm.core.parameters import Parameters
from rgmm.core.problem import Evaluation
from rgmm.model.compiled_em import compiled_steps
from rgmm.model.objective import Objective, checked
from rgmm.optimizers import LBFGS, SGD, Iterate, Result, WolfeLineSearcher
from rgmm.optimizers.types import Cost, Manifold, TangentVector
from rgmm.problem import FitProblem, GMMProblem
from rgmm.search.initial_point import WARM_UP_GAIN

_FAST_RATE = 0.6  # EM goes on while each gain is at most this fraction of the one before
_STATIONARY = 1e-14
_NO_LIMITS = {"max_time": math.inf, "max_cost_evaluations": math.inf, "verbosity": 0}
_EPOCHS = 20


@dataclass(frozen=True)
class SolverOptions:
    """`tick` is called at every iteration, and `report` with the costs so far."""

    solver: str | Optimizer
    tol: float
    max_iter: int
    rng: np.random.Generator
    tick: Callable[[], None]
    report: Callable[[list[float]], None] | None = None

    @property
    def gradient_tolerance(self) -> float:
        """pymanopt has no rule for the cost. A gradient of norm g leaves about g² / curvature."""
        return math.sqrt(self.tol) / 30


@dataclass
class Trace:
    """The costs and iterations of the solvers that run one after another."""

    options: SolverOptions
    costs: list[float]
    n_iter: int = 0

    @property
    def remaining(self) -> int:
        return max(self.options.max_iter - self.n_iter, 0)

    def record(self, cost: float, n_iterations: int = 1) -> None:
        self.costs.append(cost)
        self.n_iter += n_iterations
        self.options.tick()
        if self.options.report:
            self.options.report(self.costs)

    def callback(self, iterate: Iterate) -> None:
        if iterate.iteration:
            self.record(iterate.cost)


def run_em(
    objective: Objective, evaluation: Evaluation, trace: Trace, n_forced: float, n_cheap: float
) -> tuple[Evaluation, bool]:
    """EM for at least `n_forced` or `n_cheap` steps, and while it is fast; and if it converged.

    Slow EM gains little even far from the optimum. So a small gain ends only a fast or forced step.
    """
    previous = math.inf
    for n_steps in range(1, trace.remaining + 1):
        evaluation = checked(objective.e_step(objective.m_step(evaluation)))
        gain = abs(trace.costs[-1] - evaluation.cost)  # with `reg_covar`, the cost may rise
        rate = gain / previous
        previous = gain
        trace.record(evaluation.cost)
        share = 1e-3  # of `tol`
        if n_steps <= n_forced or not trace.remaining or (rate <= _FAST_RATE and n_steps > 1):
            share = 1
        elif 1 < n_steps <= n_cheap:  # all further gains add up to gain / (1 − rate)
            share = max((1 - rate) / (1 - _FAST_RATE), share)
        if gain <= trace.options.tol * share:
            return evaluation, True
        if n_steps >= max(n_forced, n_cheap) and rate > _FAST_RATE and gain < WARM_UP_GAIN:
            break
    return evaluation, False


def run_compiled_em(
    objective: Objective, start: Parameters, trace: Trace, n_steps: float
) -> tuple[Parameters, bool]:
    """`run_em` for so many cheap steps, with a last M-step if it converges; or else no step."""
    n_steps = int(min(n_steps, trace.remaining - 1))
    if n_steps < 2 or objective.frozen or not objective.labels_set_weights:
        return start, False
    tolerance = trace.options.tol * objective.n
    steps = compiled_steps(objective.data, objective.penalizer, start, None, n_steps + 1, tolerance)
    if not steps:
        return start, False
    first, *costs = (steps.values / -objective.n).tolist()
    trace.costs.append(first)
    for cost in costs:
        trace.record(cost)
    return steps.parameters, steps.converged


def run_solver(
    solver: str | Optimizer, objective: Objective, evaluation: Evaluation, trace: Trace
) -> tuple[Evaluation, bool]:
    """Where a solver ends on the problem posed at this evaluation, and whether it converged."""
    problem = FitProblem(objective, evaluation)
    if isinstance(solver, str):
        point, converged = _NAMED[solver](problem, trace)
    else:
        point, converged = _instance(solver, problem, trace)
    evaluation = problem.evaluation_at(point)
    if objective.penalizer.reg_covar:  # the problem held the correction at its start
        evaluation = checked(objective.e_step(evaluation.parameters))
    return evaluation, converged


def _lbfgs(problem: FitProblem, trace: Trace) -> tuple[Point, bool]:
    result = LBFGS(
        min_cost_decrease=trace.options.tol,
        min_gradient_norm=0.0,
        max_iterations=trace.remaining,
        callback=trace.callback,
    ).run(problem, initial_point=problem.start)
    return result.point, result.converged


def _sgd(problem: FitProblem, trace: Trace) -> tuple[Point, bool]:
    epochs = min(_EPOCHS, trace.remaining)
    optimizer = SGD(max_epochs=epochs, random_state=trace.options.rng, callback=trace.callback)
    return optimizer.run(problem, initial_point=problem.start).point, False


def _cg(problem: FitProblem, trace: Trace) -> tuple[Point, bool]:
    searcher = StoppingSearcher(problem, trace.options.tol, trace.record)
    limits = {"max_iterations": trace.remaining + 1, "min_gradient_norm": _STATIONARY}
    optimizer = ConjugateGradient(line_searcher=searcher, **limits, **_NO_LIMITS)
    result = optimizer.run(problem, initial_point=problem.start)
    return result.point, searcher.converged or result.gradient_norm < _STATIONARY


def _trust_regions(problem: FitProblem, trace: Trace) -> tuple[Point, bool]:
    least = max(trace.options.gradient_tolerance, 1e-9)
    optimizer = TrustRegions(max_iterations=trace.remaining, min_gradient_norm=least, **_NO_LIMITS)
    result = optimizer.run(problem, initial_point=problem.start)
    trace.record(result.cost, result.iterations)
    return result.point, result.gradient_norm < least


def _instance(optimizer: Optimizer, problem: FitProblem, trace: Trace) -> tuple[Point, bool]:
    """A copy of the user's optimizer runs, and stops by its own rules."""
    result = copy.copy(optimizer).run(problem, initial_point=problem.start)
    if isinstance(result, Result):
        for cost in result.history.cost[1:]:
            trace.record(cost)
        return result.point, result.converged
    trace.record(result.cost, result.iterations)
    # pymanopt has no public way to its tolerance. Its line search often stalls just short.
    least = max(vars(optimizer).get("_min_gradient_norm", 0.0), trace.options.gradient_tolerance)
    norm = problem.manifold.norm(result.point, problem.riemannian_gradient(result.point))
    return result.point, bool(norm < least)


_NAMED = {"auto": _lbfgs, "lbfgs": _lbfgs, "cg": _cg, "sgd": _sgd, "trust-regions": _trust_regions}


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
