"""The loop that all our optimizers share: stopping, history, callback and progress bar."""

import abc
import functools
import math
import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from rgmm.optimizers import geometry
from rgmm.optimizers.types import Coordinates, Gradient, Point, TangentVector
from rgmm.support import html
from rgmm.support.options import check_number

if TYPE_CHECKING:
    from tqdm import tqdm


class Iterate(NamedTuple):
    """What a callback receives after each iteration. Iteration 0 is the start."""

    iteration: int
    point: Point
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
        self.cost.append(iterate.cost)
        self.gradient_norm.append(iterate.gradient_norm)
        self.evaluations.append(iterate.evaluations)
        self.time.append(iterate.time)


@dataclass(repr=False)
class Result(OptimizerResult):
    """pymanopt's result, with true counts, a history, and whether a tolerance was met."""

    converged: bool = False
    gradient_evaluations: int = 0
    batch_evaluations: int = 0
    history: History = field(default_factory=History, repr=False)

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}={value}" for name, value in self._facts().items())
        reason = textwrap.shorten(self.stopping_criterion, 120)
        return f"Result({facts}, stopping_criterion={reason!r})"

    def _repr_html_(self) -> str:
        facts = self._facts().items()
        rows = [(name.replace("_", " ").replace("time", "seconds"), text) for name, text in facts]
        return html.table(self.stopping_criterion, (), rows)

    def _facts(self) -> dict[str, str]:
        facts = {
            "converged": self.converged,
            "cost": f"{self.cost:.10g}",
            "gradient_norm": None if self.gradient_norm is None else f"{self.gradient_norm:.3g}",
            "iterations": self.iterations,
            "cost_evaluations": self.cost_evaluations,
            "gradient_evaluations": self.gradient_evaluations,
            "batch_evaluations": self.batch_evaluations or None,
            "time": f"{self.time:.3g}",
        }
        return {name: str(value) for name, value in facts.items() if value is not None}


class Stop(NamedTuple):
    """Why a run ends. `converged` needs a tolerance met, or nothing left above round-off."""

    reason: str
    converged: bool


SMALL_GRADIENT = Stop("min grad norm reached", True)
SMALL_DECREASE = Stop("min cost decrease reached", True)


class Step(NamedTuple):
    """What a method yields to the loop. `stop` is set when the method cannot go on."""

    point: Point
    cost: float
    gradient_norm: float
    step_size: float = math.inf
    stop: Stop | None = None


class Run:
    """The state of one run: the problem, and counts of the calls made to it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.cost_calls = 0
        self.recorded_calls = 0  # those among them that the method itself did not need
        self.gradient_calls = 0
        self.batch_calls = 0
        self.batch_share = 0.0

    @functools.cached_property
    def _gradient(self) -> Gradient:
        return geometry.checked_gradient(self.problem.manifold, self.problem.riemannian_gradient)

    @property
    def evaluations(self) -> float:
        return self.cost_calls - self.recorded_calls + self.batch_share

    def cost(self, point: Point) -> float:
        self.cost_calls += 1
        return float(self.problem.cost(point))

    def recorded_cost(self, point: Point) -> float:
        self.recorded_calls += 1
        return self.cost(point)

    def gradient(self, point: Point) -> TangentVector:
        self.gradient_calls += 1
        return self._gradient(point)

    def gradient_coordinates(self, point: Point) -> Coordinates:
        self.gradient_calls += 1
        return geometry.unmasked("gradient", self.problem.gradient_coordinates(point))

    def precondition(self, point: Point, vector: TangentVector) -> TangentVector:
        vector = self.problem.preconditioner(point, vector)
        return geometry.as_tangent(self.problem.manifold, point, vector, "preconditioned vector")

    def precondition_coordinates(self, point: Point, vector: Coordinates) -> Coordinates:
        vector = self.problem.precondition_coordinates(point, vector)
        return geometry.unmasked("preconditioned vector", vector)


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
    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        """Yield the start, then the outcome of each iteration."""

    def _conclude(self, run: Run, step: Step) -> Step:
        """Turn the last step into the answer."""
        return step

    def _planned_iterations(self) -> int | None:
        return None

    def run(self, problem: Problem, *, initial_point: Point | None = None) -> Result:
        """Minimize `problem` from `initial_point`.

        Without one, start from `problem.initial_point(random_state=0)` if the problem has that
        method, and otherwise from a random point, as pymanopt does.
        """
        start_time = time.time()
        run = Run(problem)
        history = History()
        self._initialize_log()
        previous = None
        with ExitStack() as stack:
            stack.enter_context(getattr(problem, "thread_limits", nullcontext)())
            bar = stack.enter_context(self._progress_bar()) if self._progress else None
            for iteration, step in enumerate(self._steps(run, _start(problem, initial_point))):
                elapsed = time.time() - start_time
                iterate = Iterate(iteration, *step[:3], run.evaluations, elapsed)
                history.record(iterate)
                self._report(iterate, bar)
                interrupted = self._callback is not None and self._callback(iterate)
                stop = self._outcome(run, previous, step)
                if stop is None and interrupted:
                    stop = Stop("stopped by the callback", False)
                if stop := stop or self._limit(step, iterate, start_time):
                    break
                previous = step
            else:
                stop = Stop("the method has no further step", False)
        step = self._conclude(run, step)
        history.cost[-1] = step.cost
        history.gradient_norm[-1] = step.gradient_norm
        history.evaluations[-1] = run.evaluations
        message = f"Terminated - {stop.reason} after {iteration} iterations."
        if self._verbosity >= 1:
            print(message)
        return Result(
            point=step.point,
            cost=step.cost,
            iterations=iteration,
            stopping_criterion=message,
            time=time.time() - start_time,
            cost_evaluations=run.cost_calls,
            step_size=step.step_size if iteration else 0.0,
            gradient_norm=step.gradient_norm,
            log=self._log,
            converged=self._converged(stop, step),
            gradient_evaluations=run.gradient_calls,
            batch_evaluations=run.batch_calls,
            history=history,
        )

    def _outcome(self, run: Run, previous: Step | None, step: Step) -> Stop | None:
        """A tolerance that is met, or the method's own reason to stop."""
        if not math.isfinite(step.cost):
            return Stop("the cost is not finite", False)
        if self._is_stationary(run, step):
            return SMALL_GRADIENT
        if step.stop:
            return step.stop
        if previous is not None and self._has_settled(run, previous, step):
            return SMALL_DECREASE
        return None

    def _is_stationary(self, run: Run, step: Step) -> bool:
        return step.gradient_norm <= self._min_gradient_norm

    def _has_settled(self, run: Run, previous: Step, step: Step) -> bool:
        return abs(previous.cost - step.cost) < self._min_cost_decrease

    def _limit(self, step: Step, iterate: Iterate, start_time: float) -> Stop | None:
        if time.time() - start_time >= self._max_time:
            return Stop("max time reached", False)
        if iterate.iteration >= self._max_iterations:
            return Stop("max iterations reached", False)
        if step.step_size < self._min_step_size:
            return Stop("min step_size reached", False)
        if iterate.evaluations >= self._max_cost_evaluations:
            return Stop("max cost evals reached", False)
        return None

    def _converged(self, stop: Stop, answer: Step) -> bool:
        """Judge the answer itself, which `_conclude` may have made exact."""
        if not math.isfinite(answer.cost) or not math.isfinite(answer.gradient_norm):
            return False
        stationary = answer.gradient_norm <= self._min_gradient_norm
        return bool(stationary or (stop.converged and stop is not SMALL_GRADIENT))

    def _progress_bar(self) -> "tqdm":
        # A text bar needs no widgets, so it renders in every terminal and notebook front end.
        from tqdm import tqdm

        return tqdm(total=self._planned_iterations(), desc=str(self))

    def _report(self, iterate: Iterate, bar: "tqdm | None") -> None:
        iteration, point, cost, gradient_norm = iterate[:4]
        if self._log_verbosity >= 1:
            self._add_log_entry(
                iteration=iteration, point=point, cost=cost, gradient_norm=gradient_norm
            )
        if self._verbosity >= 2:
            print(f"{iteration:6d}  cost {cost:+.16e}  gradient norm {gradient_norm:.8e}")
        if bar is not None:
            bar.set_postfix_str(f"cost={cost:.8g}", refresh=False)
            bar.update(iteration - bar.n)


def _start(problem: Problem, point: Point | None) -> Point:
    if point is None and hasattr(problem, "initial_point"):
        return geometry.unmasked("initial point", problem.initial_point(random_state=0))
    if point is None:
        return problem.manifold.random_point()
    point = geometry.unmasked("initial point", point)
    if hasattr(problem.manifold, "check_point"):
        problem.manifold.check_point(point)
    return point
