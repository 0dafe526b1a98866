"""One local fit from a given start: steps of EM while they are fast, and then the solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from rgmm.data.scales import Scales
from rgmm.fitting.methods import Methods
from rgmm.model.components import Components
from rgmm.model.objective import Objective
from rgmm.model.posed import PosedProblem
from rgmm.search.initial import WARM_UP_GAIN

_FAST_RATE = 0.6  # EM goes on while each gain is at most this share of the one before
_MAX_REBATE_CHANGE = 0.1  # in nats; beyond it, the objective was not the fixed point's


class Fit(NamedTuple):
    components: Components
    costs: list[float]  # the start's, then one for each iteration that reported it
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class SolverOptions:
    """`report` gets the costs after each iteration on all rows, and `tick` every iteration."""

    solver: str | Optimizer
    tol: float
    max_iter: int
    scales: Scales
    rng: np.random.Generator
    tick: Callable[[], None]
    report: Callable[[list[float]], None] | None = None


class Descent:
    """The state of one local fit on one objective."""

    def __init__(self, objective: Objective, start: Components, options: SolverOptions) -> None:
        self.objective, self.options = objective, options
        self.at = objective.evaluate(start).checked()
        self.costs, self.n_iter = [self.at.cost], 0

    @property
    def remaining(self) -> int:
        return self.options.max_iter - self.n_iter

    def run(self, *, arrived: bool = False) -> Fit:
        """If the solver has `arrived` on inexact passes, one exact step of EM may confirm it."""
        solver, converged, n_forced = self.options.solver, False, int(arrived)
        if not (isinstance(solver, str) or self.objective.penalizer.padding):
            converged = self.optimize(solver) if self.remaining else False
            return Fit(self.at.components, self.costs, self.n_iter, converged)
        while self.remaining and not converged:
            converged = self.run_em(math.inf if solver == "em" else n_forced)
            if converged or not self.remaining:
                break
            # A run that stalls has outgrown its frame, and the next one gets a new frame.
            before, n_recorded, n_iter = self.at, len(self.costs), self.n_iter
            converged, solver = self.optimize(solver), "lbfgs" if solver == "sgd" else solver
            if not (converged or isinstance(solver, str)):
                break  # the user's optimizer has reached its own limit
            if self.objective.penalizer.padding:
                rebates = self.objective.penalizer.rebates
                change = rebates(self.at.components) - rebates(before.components)
                converged = converged and np.ptp(change) ** 2 <= self.options.tol
                if np.ptp(change) > _MAX_REBATE_CHANGE:
                    self.at, self.n_iter, n_forced = before, n_iter, 2 * n_forced + 8
                    del self.costs[n_recorded:]
        # The last pass has already paid for one more step, which makes the moments exact.
        components = self.objective.em_step(self.at) if converged else self.at.components
        return Fit(components, self.costs, self.n_iter, converged)

    def record(self, cost: float, n_iterations: int = 1) -> None:
        self.costs.append(cost)
        self.n_iter += n_iterations
        self.options.tick()
        if self.options.report:
            self.options.report(self.costs)

    def em_step(self) -> float:
        """Take one step, and return the size of its gain. With padding, the cost may rise."""
        before, self.at = (
            self.at,
            self.objective.evaluate(self.objective.em_step(self.at)).checked(),
        )
        self.record(self.at.cost)
        return abs(before.cost - self.at.cost)

    def run_em(self, n_forced: float) -> bool:
        """At least `n_forced` steps, and more while EM is fast. Return whether it converged."""
        tol, previous, n_steps = self.options.tol, math.inf, 0
        while self.remaining:
            gain, n_steps = self.em_step(), n_steps + 1
            fast = gain <= _FAST_RATE * previous
            # A slow EM gains little long before it arrives, so the solver has the last word.
            final = (fast and n_steps > 1) or n_steps <= n_forced or not self.remaining
            if gain <= tol * (1 if final else 1e-3):
                return True
            if n_steps >= n_forced and not fast and gain < WARM_UP_GAIN:
                break
            previous = gain
        return False

    def optimize(self, solver: str | Optimizer) -> bool:
        objective, options = self.objective, self.options
        held = objective._replace(rebates=objective.penalizer.rebates(self.at.components))
        problem, start = PosedProblem.around(held, self.at)
        methods = Methods(problem, start, options.tol, self.remaining, options.rng, self.record)
        point, converged = methods.run(solver)
        self.at = problem.evaluate(point)
        if objective.penalizer.padding:
            self.at = objective.evaluate(self.at.components).checked()
        return converged
