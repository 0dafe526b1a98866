"""The strong Wolfe line search of Hosseini and Sra: bracketing, then zooming."""

import copy
import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rgmm.optimizers import geometry
from rgmm.optimizers.lines import Line, TangentLine
from rgmm.optimizers.types import Cost, Gradient, Manifold, Point, TangentVector, Vector
from rgmm.support.options import check_choice, check_count, check_number

_EPSILON = float(np.finfo(float).eps)
_BRACKET_MARGIN = 0.1
_MIN_GROWTH = 1.1
_MAX_GROWTH = 10.0
_UNBOUNDED_GROWTH = 1e20
_COLLAPSE = 1e-8  # a slope or a step this far below its usual size may be mere round-off


class LineSearchStatus(enum.Enum):
    WOLFE = "the strong Wolfe conditions hold"
    NOT_DESCENT = "the direction is not one of descent"
    ROUND_OFF = "round-off hides any further decrease"
    UNBOUNDED = "the cost appears unbounded below"
    MAX_TRIALS = "the line search ran out of trials"


class Trial(NamedTuple):
    """A step α with φ(α) and φ′(α). The slope is NaN where it was not needed."""

    step: float
    cost: float
    slope: float


@dataclass(frozen=True)
class LineSearchResult:
    """The outcome of one search.

    Unless `status` is `WOLFE`, this is the best trial with sufficient decrease, or the start
    with `step` 0. `gradient` is `None` at the start and under finite differences.
    `evaluations` counts calls of the cost. `trials` begins with step 0.
    """

    step: float
    point: Point
    cost: float
    gradient: TangentVector | None
    slope: float
    evaluations: int
    status: LineSearchStatus
    trials: tuple[Trial, ...]
    c1: float
    c2: float


# First trial steps, from the last search's start and end and the present slope.
_INITIAL_STEP_RULES: dict[str, Callable[[Trial, Trial, float], float]] = {
    "paper": lambda start, end, slope: 2 * (end.cost - start.cost) / slope,
    "quadratic": lambda start, end, slope: 2 * (end.cost - start.cost) / start.slope,
    "first-order": lambda start, end, slope: end.step * start.slope / slope,
    "unit": lambda start, end, slope: 1.0,
}


class WolfeLineSearcher:
    """A line searcher for pymanopt whose steps satisfy the strong Wolfe conditions.

    Args:
        gradient: The problem's `riemannian_gradient`. Without it, slopes come from central
            differences of the cost. Copies of the searcher share it, and pickles leave it out.
        c1: Constant of the sufficient-decrease condition.
        c2: Constant of the curvature condition. The default suits conjugate gradients.
        initial_step: How each search picks its first trial from the search before it:
            "paper" is 2(f_k − f_{k−1})/slope, "quadratic" and "first-order" are Nocedal and
            Wright's two rules, and "unit" is 1.
        max_trials: The most steps tried in one search.
    """

    def __init__(
        self,
        *,
        gradient: Gradient | None = None,
        c1: float = 1e-4,
        c2: float = 0.4,
        initial_step: str = "paper",
        max_trials: int = 50,
    ) -> None:
        if not 0 < c1 <= c2 < 1:
            raise ValueError(f"The Wolfe constants need 0 < c1 <= c2 < 1; got {c1=} and {c2=}.")
        self._gradient = gradient
        self.c1 = c1
        self.c2 = c2
        self.initial_step = check_choice("initial_step", initial_step, _INITIAL_STEP_RULES)
        self.max_trials = check_count("max_trials", max_trials)
        self._last: tuple[Trial, Trial] | None = None

    def __copy__(self) -> "WolfeLineSearcher":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> "WolfeLineSearcher":
        # pymanopt deep-copies its searcher on each run; the user's data hangs off the gradient.
        return copy.copy(self)

    def __getstate__(self) -> dict[str, object]:
        # pymanopt puts the searcher in `result.log`, and gradients are mostly closures.
        return {**vars(self), "_gradient": None}

    def search(
        self, objective: Cost, manifold: Manifold, x: Point, d: TangentVector, f0: float, df0: float
    ) -> tuple[float, Point]:
        """pymanopt's protocol: return the length of the step and the new point."""
        f0 = float(f0)
        df0 = float(df0.real)  # pymanopt passes on a complex inner product
        line = self._line(manifold, x, d)
        if self._last is not None and 0 < -df0 < _COLLAPSE * -self._last[0].slope:
            # A conjugate direction can cancel to round-off, which is not tangent, and the long
            # step that it needs would leave the manifold. Transport in place projects it.
            line = self._line(manifold, x, geometry.transport(manifold, x, x, line.direction))
        norm = line.speed()
        guess = 1 / norm if norm else 1.0
        series = SearchSeries(self, objective, self._last)
        result = series.search(line, f0, df0, guess)
        longest = max(trial.step for trial in result.trials)
        gained = result.status is LineSearchStatus.WOLFE and result.cost < f0
        if not gained and 0 < longest < _COLLAPSE * guess:
            # After a search that gained next to nothing, the first trial is too short to show
            # a decrease. That says nothing of this direction, so start afresh.
            series = SearchSeries(self, objective)
            afresh = series.search(line, f0, df0, guess)
            result = afresh if afresh.cost < result.cost else result
        self._last = series.last
        if result.step and abs(result.slope) < 1e-9 * abs(df0):
            # ConjugateGradient divides by zero at an exact stationary point: stop just short.
            shorter = _Search(self, objective, line).run(f0, df0, 0.9999 * result.step)
            result = shorter if shorter.status is LineSearchStatus.WOLFE else result
        return (result.step * norm if result.step else 0.0), result.point

    def find_step(
        self,
        objective: Cost,
        manifold: Manifold,
        point: Point,
        direction: TangentVector,
        *,
        cost: float | None = None,
        slope: float | None = None,
        first_trial: float = 1.0,
    ) -> LineSearchResult:
        """Run one search on its own. `cost` and `slope` at `point` are computed if not given."""
        check_number("first_trial", first_trial, positive=True)
        line = self._line(manifold, point, direction)
        return _Search(self, objective, line).run(cost, slope, first_trial)

    def _line(self, manifold: Manifold, point: Point, direction: TangentVector) -> TangentLine:
        point = geometry.unmasked("point", point)
        direction = geometry.as_tangent(manifold, point, direction, "direction")
        gradient = self._gradient
        if gradient is not None:
            gradient = geometry.checked_gradient(manifold, gradient)
        return TangentLine(manifold, point, direction, gradient)


class SearchSeries:
    """Successive searches, each taking its first trial from the start and end of the `last`."""

    def __init__(
        self, options: WolfeLineSearcher, objective: Cost, last: tuple[Trial, Trial] | None = None
    ) -> None:
        self.options = options
        self.objective = objective
        self.last = last

    def search(
        self, line: Line, cost: float, slope: float, guess: float, negligible: float = 0.0
    ) -> LineSearchResult:
        """`guess` is the first trial of a series. No `negligible` gain is sought amid noise."""
        step = guess if 0 < guess < math.inf else 1.0
        if self.last is not None and slope < 0:
            ruled = _INITIAL_STEP_RULES[self.options.initial_step](*self.last, slope)
            step = ruled if 0 < ruled < math.inf else step
        search = _Search(self.options, self.objective, line, negligible)
        result = search.run(cost, slope, step)
        self.last = (search.origin, search.best[0]) if result.step else None
        return result


class _Search:
    """One search along φ(α) = cost(retraction(point, α · direction))."""

    def __init__(
        self, options: WolfeLineSearcher, objective: Cost, line: Line, negligible: float = 0.0
    ) -> None:
        self.options = options
        self.objective = objective
        self.line = line
        self.negligible = negligible
        self.evaluations = 0

    def run(self, cost: float | None, slope: float | None, step: float) -> LineSearchResult:
        with np.errstate(all="ignore"):  # trials may leave the cost's domain
            self.start = self.line.start
            self.curve = self.line.curve
            return self.find(cost, slope, step)

    def find(self, cost: float | None, slope: float | None, step: float) -> LineSearchResult:
        cost = self.evaluate(self.start) if cost is None else float(cost)
        self.noise = 4 * _EPSILON * abs(cost)
        self.origin = Trial(0.0, cost, self.initial_slope() if slope is None else float(slope.real))
        self.trials = [self.origin]
        self.best: tuple[Trial, Point, Vector | None] = self.origin, self.start, None
        if math.isfinite(cost) and -math.inf < self.origin.slope < 0:
            status = self.bracket(self.curve.limit(step))
        else:
            status = LineSearchStatus.NOT_DESCENT
        trial, point, gradient = self.best
        return LineSearchResult(
            step=trial.step,
            point=point,
            cost=trial.cost,
            gradient=gradient,
            slope=trial.slope,
            evaluations=self.evaluations,
            status=status,
            trials=tuple(self.trials),
            c1=self.options.c1,
            c2=self.options.c2,
        )

    def bracket(self, step: float) -> LineSearchStatus:
        """Bracketing phase: lengthen the step until an interval must hold a Wolfe point."""
        previous = self.origin
        longest = _UNBOUNDED_GROWTH * max(step, 1.0)
        while len(self.trials) <= self.options.max_trials:
            trial = self.probe(step)
            if self.satisfies_wolfe(trial):
                return LineSearchStatus.WOLFE
            if trial.cost == -math.inf or step > longest:
                return LineSearchStatus.UNBOUNDED
            if self.overshoots(trial, previous):
                return self.zoom(low=previous, high=trial)
            if trial.slope >= 0:
                return self.zoom(low=trial, high=previous)
            previous = trial
            step = _extrapolate(self.origin, trial)
        return LineSearchStatus.MAX_TRIALS

    def zoom(self, low: Trial, high: Trial) -> LineSearchStatus:
        """Zooming phase: shrink the interval, keeping the lower cost at `low`."""
        while len(self.trials) <= self.options.max_trials:
            width = abs(high.step - low.step)
            # A cost that rose although it still slopes down is noisy, as in single precision.
            noisy = high.slope * (high.step - low.step) < 0
            least_gain = max(self.noise, self.negligible if noisy else 0.0) / 100
            if width * -self.origin.slope <= least_gain or width <= 4 * _EPSILON * low.step:
                return LineSearchStatus.ROUND_OFF
            trial = self.probe(_interpolate(low, high))
            if self.satisfies_wolfe(trial):
                return LineSearchStatus.WOLFE
            if self.overshoots(trial, low):
                high = trial
                continue
            if trial.slope * (high.step - low.step) >= 0:
                high = low
            low = trial
        return LineSearchStatus.MAX_TRIALS

    def ceiling(self, step: float) -> float:
        """The highest cost that counts as a sufficient decrease."""
        return self.origin.cost + self.options.c1 * step * self.origin.slope

    def satisfies_wolfe(self, trial: Trial) -> bool:
        flat_enough = abs(trial.slope) <= -self.options.c2 * self.origin.slope
        return flat_enough and trial.cost <= self.ceiling(trial.step)

    def overshoots(self, trial: Trial, low: Trial) -> bool:
        # Within the noise the costs say nothing, and the slopes are left to steer.
        rose = trial.cost > min(self.ceiling(trial.step), low.cost) + self.noise
        return rose or not math.isfinite(trial.slope)

    def probe(self, step: float) -> Trial:
        point = None
        gradient = None
        slope = math.nan
        try:
            point = self.curve.point(step)
            cost = self.evaluate(point)
            if math.isfinite(cost):
                gradient, slope = self.differentiate(step, point, cost)
        except (np.linalg.LinAlgError, ArithmeticError):
            cost = math.inf
        trial = Trial(step, math.inf if math.isnan(cost) else cost, slope)
        self.trials.append(trial)
        improves = cost <= self.ceiling(step) and cost < self.best[0].cost and math.isfinite(slope)
        if improves or self.satisfies_wolfe(trial):
            self.best = trial, point, gradient
        return trial

    def evaluate(self, point: Point) -> float:
        self.evaluations += 1
        return float(self.objective(point))

    def differentiate(self, step: float, point: Point, cost: float) -> tuple[Vector | None, float]:
        """The gradient at `point`, if there is a gradient function, and φ′(step)."""
        gradient, slope = self.line.differentiate(step, point)
        if slope is not None:
            return gradient, slope
        if cost > self.ceiling(step) + self.noise:
            return gradient, math.nan  # a rejected trial is not worth two more evaluations
        norm = self.line.speed()
        above_noise = max(1e3 * self.noise / -self.origin.slope, 1e-9 / norm)
        return gradient, self.central_difference(step, max(6e-6 * step, min(above_noise, step / 4)))

    def initial_slope(self) -> float:
        if (slope := self.line.initial_slope()) is not None:
            return slope
        norm = self.line.speed()
        return self.central_difference(0.0, 6e-6 / norm) if 0 < norm < math.inf else 0.0

    def central_difference(self, step: float, half_width: float) -> float:
        ahead = self.evaluate(self.curve.point(step + half_width))
        behind = self.evaluate(self.curve.point(step - half_width))
        return (ahead - behind) / (2 * half_width)


def _minimizer(a: Trial, b: Trial) -> float:
    """Minimize the cubic through two trials, or the parabola if `b` has no slope; else NaN."""
    width = np.float64(b.step - a.step)
    secant = (b.cost - a.cost) / width
    if not math.isfinite(b.slope):
        return float(a.step - width * a.slope / (2 * (secant - a.slope)))
    bend = a.slope + b.slope - 3 * secant
    root = np.copysign(np.sqrt(bend * bend - a.slope * b.slope), width)
    return float(b.step - width * (b.slope + root - bend) / (b.slope - a.slope + 2 * root))


def _interpolate(low: Trial, high: Trial) -> float:
    width = high.step - low.step
    if math.isfinite(high.cost):
        fraction = (_minimizer(low, high) - low.step) / width
    else:  # beyond the domain: retreat quickly until some step works, then bisect
        fraction = 0.5 if low.step else _BRACKET_MARGIN
    if math.isnan(fraction):
        fraction = 0.5
    return low.step + width * min(max(fraction, _BRACKET_MARGIN), 1 - _BRACKET_MARGIN)


def _extrapolate(origin: Trial, last: Trial) -> float:
    growth = _minimizer(origin, last) / last.step
    return last.step * (min(max(growth, _MIN_GROWTH), _MAX_GROWTH) if growth > 1 else _MAX_GROWTH)
