"""One local fit from a start: steps of EM while they are fast, and then the chosen solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from rgmm.core.parameters import Parameters
from rgmm.em import EM
from rgmm.fitting.solvers import SolverRun
from rgmm.optimizers import Iterate
from rgmm.problem import Evaluation, Objective, evaluate, evaluation_at, maximize, pose
from rgmm.search.initial_point import WARM_UP_GAIN

_FAST_RATE = 0.6  # EM goes on while each gain is at most this fraction of the one before
_MAX_CORRECTION_CHANGE = 0.1  # in nats; beyond it, the solver's cost was not the fixed point's


class Solution(NamedTuple):
    parameters: Parameters
    costs: list[float]  # the start's, then one for each iteration that reported it
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class SolverOptions:
    """`tick` is called at every iteration, and `report` with the costs so far."""

    solver: str | Optimizer
    tol: float
    max_iter: int
    rng: np.random.Generator
    tick: Callable[[], None]
    report: Callable[[list[float]], None] | None = None


def checked(at: Evaluation) -> Evaluation:
    if at.cost == math.inf:
        raise OverflowError("The cost overflows")
    return at


class LocalFit:
    """Runs solvers one after another on one objective, each from where the last one ended."""

    def __init__(self, objective: Objective, start: Parameters, options: SolverOptions) -> None:
        self.objective = objective
        self.options = options
        self.at = checked(evaluate(objective, start))
        self.costs = [self.at.cost]
        self.n_iter = 0

    @property
    def remaining(self) -> int:
        return max(self.options.max_iter - self.n_iter, 0)

    def run(self, *, confirming: bool = False) -> Solution:
        """Solve. When `confirming` a solution from inexact passes, one step of EM may be enough."""
        solver = self.options.solver
        penalizer = self.objective.penalizer
        if not (isinstance(solver, str) or penalizer.reg_covar):
            converged = self.run_solver(solver) if self.remaining else False
            return Solution(self.at.parameters, self.costs, self.n_iter, converged)
        converged = False
        n_forced = math.inf if solver == "em" else int(confirming)
        while self.remaining and not converged:  # if the solver stalls, pose anew and restart
            converged = self.run_em(n_forced)
            if converged or not self.remaining:
                break
            before = self.at
            n_recorded = len(self.costs)
            n_iter = self.n_iter
            converged = self.run_solver(solver)
            solver = "lbfgs" if solver == "sgd" else solver
            if not (converged or isinstance(solver, str)):
                break  # the user's optimizer has reached its own limit
            if penalizer.reg_covar:  # the solver held a correction, which must not have moved
                correction = penalizer.reg_covar_correction
                change = np.ptp(correction(self.at.parameters) - correction(before.parameters))
                converged = converged and change**2 <= self.options.tol
                if change > _MAX_CORRECTION_CHANGE:
                    self.at = before
                    self.n_iter = n_iter
                    n_forced = 2 * n_forced + 8
                    del self.costs[n_recorded:]
        # A final M-step needs no further pass, and makes the mixture's moments match the rows'.
        parameters = maximize(self.objective, self.at) if converged else self.at.parameters
        return Solution(parameters, self.costs, self.n_iter, bool(converged))

    def run_solver(self, solver: str | Optimizer) -> bool:
        """Pose the problem at the present mixture, run a solver, and say whether it converged."""
        objective = self.objective
        options = self.options
        penalizer = self.objective.penalizer
        correction = penalizer.reg_covar_correction(self.at.parameters)
        problem, start = pose(objective._replace(reg_covar_correction=correction), self.at)
        run = SolverRun(problem, start, options.tol, self.remaining, options.rng, self.record)
        point, converged = run.of(solver)
        self.at = evaluation_at(problem, point)
        if penalizer.reg_covar:
            self.at = checked(evaluate(objective, self.at.parameters))
        return converged

    def run_em(self, n_forced: float, max_steps: float = math.inf) -> bool:
        """EM for at least `n_forced` steps, and while it is fast. Say whether it converged."""
        previous = math.inf
        converged = True

        def should_stop(iterate: Iterate) -> bool:
            nonlocal previous, converged
            if not (n_steps := iterate.iteration):
                return False
            gain = abs(self.costs[-1] - iterate.cost)  # with `reg_covar`, the cost may rise
            fast = gain <= _FAST_RATE * previous
            previous = gain
            self.record(iterate.cost)
            # Slow EM gains little even far from the optimum, so the solver must then decide.
            decides = (fast and n_steps > 1) or n_steps <= n_forced or not self.remaining
            converged = gain <= self.options.tol * (1 if decides else 1e-3)
            return converged or (n_steps >= n_forced and not fast and gain < WARM_UP_GAIN)

        problem, start = pose(self.objective, self.at)
        limit = int(min(self.remaining, max_steps))
        em = EM(callback=should_stop, max_iterations=limit, min_gradient_norm=-1)
        self.at = checked(evaluation_at(problem, em.run(problem, initial_point=start).point))
        return converged

    def record(self, cost: float, n_iterations: int = 1) -> None:
        self.costs.append(cost)
        self.n_iter += n_iterations
        self.options.tick()
        if self.options.report:
            self.options.report(self.costs)
