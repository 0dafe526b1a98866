"""The loop that all our optimizers share: stopping, history, callback and progress bar."""

import abc
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from rgmm.support.options import check_number


class Iterate(NamedTuple):
    """What a callback receives after each iteration. Iteration 0 is the start."""

    iteration: int
    point: Any
    cost: float
    gradient_norm: float
    evaluations: float
    time: float


@dataclass
class History:
    """One entry for the start and one for each iteration.

    `evaluations` is cumulative and counts a mini-batch as its share of the full cost.
    """

    cost: list[float] = field(default_factory=list)
    gradient_norm: list[float] = field(default_factory=list)
    evaluations: list[float] = field(default_factory=list)
    time: list[float] = field(default_factory=list)

    def record(self, iterate: Iterate) -> None:
        for name, values in vars(self).items():
            values.append(getattr(iterate, name))


@dataclass
class Result(OptimizerResult):
    """pymanopt's result, with true counts, a history, and whether a tolerance was met."""

    converged: bool = False
    gradient_evaluations: int = 0
    batch_evaluations: int = 0
    history: History = field(default_factory=History, repr=False)


class Stop(NamedTuple):
    reason: str
    converged: bool


class Step(NamedTuple):
    """What a method yields to the loop. `stop` is set when the method cannot go on."""

    point: Any
    cost: float
    gradient_norm: float
    step_size: float = math.inf
    stop: Stop | None = None


class Run:
    """The state of one run: the problem, and counts of the calls made to it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.cost_calls = 0
        self.gradient_calls = 0
        self.batch_calls = 0
        self.batch_share = 0.0

    @property
    def evaluations(self) -> float:
        return self.cost_calls + self.batch_share

    def cost(self, point: Any) -> float:
        self.cost_calls += 1
        return float(self.problem.cost(point))

    def gradient(self, point: Any) -> Any:
        self.gradient_calls += 1
        return as_tangent(self.problem.manifold, point, self.problem.riemannian_gradient(point))

    def precondition(self, point: Any, vector: Any) -> Any:
        return as_tangent(self.problem.manifold, point, self.problem.preconditioner(point, vector))


def as_tangent(manifold: Any, point: Any, vector: Any) -> Any:
    """Give a plain list or tuple the arithmetic of the manifold's tangent vectors."""
    return manifold.zero_vector(point) + vector if type(vector) in (list, tuple) else vector


def check_start(cost: float, gradient_norm: float) -> None:
    if not (math.isfinite(cost) and math.isfinite(gradient_norm)):
        raise ValueError(
            f"The cost is {cost} and the gradient norm {gradient_norm} at the initial point. "
            "Start from a point of the manifold where both are finite."
        )


class IterativeOptimizer(Optimizer):
    """Base of our optimizers. A subclass yields its steps; this class decides when to stop.

    Args:
        min_cost_decrease: Converged once an iteration changes the cost by less than this.
        callback: Called with each `Iterate`. A true return value stops the run.
        progress: Show a progress bar, in a terminal or in Jupyter.

    The other options are pymanopt's, except that by default nothing is printed and neither
    time nor evaluations are limited.
    """

    def __init__(
        self,
        *,
        min_cost_decrease: float = 0.0,
        callback: Callable[[Iterate], bool | None] | None = None,
        progress: bool = False,
        max_time: float = math.inf,
        max_iterations: int = 10_000,
        min_gradient_norm: float = 1e-6,
        min_step_size: float = 1e-10,
        max_cost_evaluations: float = math.inf,
        verbosity: int = 0,
        log_verbosity: int = 0,
    ) -> None:
        super().__init__(
            max_time=max_time,
            max_iterations=max_iterations,
            min_gradient_norm=min_gradient_norm,
            min_step_size=min_step_size,
            max_cost_evaluations=max_cost_evaluations,
            verbosity=verbosity,
            log_verbosity=log_verbosity,
        )
        self._min_cost_decrease = check_number("min_cost_decrease", min_cost_decrease)
        self._callback = callback
        self._progress = progress

    @abc.abstractmethod
    def _steps(self, run: Run, point: Any) -> Iterator[Step]:
        """Yield the start, then the outcome of each iteration."""

    def _conclude(self, run: Run, step: Step) -> Step:
        """Turn the last step into the answer."""
        return step

    def _planned_iterations(self) -> int | None:
        return None

    def run(self, problem: Problem, *, initial_point: Any = None) -> Result:
        """Minimize `problem` from `initial_point`.

        Without one, start from `problem.initial_point(random_state=0)` if the problem has that
        method, and otherwise from a random point, as pymanopt does.
        """
        start_time = time.time()
        run, history = Run(problem), History()
        self._initialize_log()
        with ExitStack() as stack:
            bar = stack.enter_context(self._progress_bar()) if self._progress else None
            for iteration, step in enumerate(self._steps(run, _start(problem, initial_point))):
                elapsed = time.time() - start_time
                iterate = Iterate(iteration, *step[:3], run.evaluations, elapsed)
                history.record(iterate)
                self._report(iterate, bar)
                stop = self._stop(step, iterate, history, start_time)
                if stop:
                    break
        assert stop is not None
        step = self._conclude(run, step)
        history.cost[-1], history.gradient_norm[-1] = step.cost, step.gradient_norm
        history.evaluations[-1] = run.evaluations
        if self._verbosity >= 1:
            print(stop.reason)
        return Result(
            point=step.point,
            cost=step.cost,
            iterations=iteration,
            stopping_criterion=stop.reason,
            time=time.time() - start_time,
            cost_evaluations=run.cost_calls,
            step_size=step.step_size if iteration else 0.0,
            gradient_norm=step.gradient_norm,
            log=self._log,
            converged=stop.converged or step.gradient_norm <= self._min_gradient_norm,
            gradient_evaluations=run.gradient_calls,
            batch_evaluations=run.batch_calls,
            history=history,
        )

    def _stop(
        self, step: Step, iterate: Iterate, history: History, start_time: float
    ) -> Stop | None:
        interrupted = self._callback is not None and self._callback(iterate)
        after = f"after {iterate.iteration} iterations"
        if step.gradient_norm <= self._min_gradient_norm:
            return Stop(f"Terminated - min grad norm reached {after}.", True)
        if step.stop:
            return Stop(f"Terminated - {step.stop.reason} {after}.", step.stop.converged)
        if iterate.iteration and abs(history.cost[-2] - step.cost) < self._min_cost_decrease:
            return Stop(f"Terminated - min cost decrease reached {after}.", True)
        if interrupted:
            return Stop(f"Terminated - stopped by the callback {after}.", False)
        limit = self._check_stopping_criterion(
            start_time=start_time,
            iteration=iterate.iteration,
            step_size=step.step_size,
            cost_evaluations=iterate.evaluations,
        )
        return Stop(limit, False) if limit else None

    def _progress_bar(self) -> Any:
        # A text bar needs no widgets, so it renders in every terminal and notebook front end.
        from tqdm import tqdm

        return tqdm(total=self._planned_iterations(), desc=str(self))

    def _report(self, iterate: Iterate, bar: Any) -> None:
        iteration, point, cost, gradient_norm = iterate[:4]
        self._add_log_entry(
            iteration=iteration, point=point, cost=cost, gradient_norm=gradient_norm
        )
        if self._verbosity >= 2:
            print(f"{iteration:6d}  cost {cost:+.16e}  gradient norm {gradient_norm:.8e}")
        if bar is not None:
            bar.set_postfix_str(f"cost={cost:.8g}", refresh=False)
            bar.update(iteration - bar.n)


def _start(problem: Problem, point: Any) -> Any:
    if point is None and hasattr(problem, "initial_point"):
        return problem.initial_point(random_state=0)
    if point is None:
        return problem.manifold.random_point()
    if hasattr(problem.manifold, "check_point"):
        problem.manifold.check_point(point)
    return point
