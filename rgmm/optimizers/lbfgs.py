"""Riemannian L-BFGS with a strong Wolfe line search."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rgmm.optimizers.base import SMALL_DECREASE, IterativeOptimizer, Run, Step, Stop, check_start
from rgmm.optimizers.line_search import LineSearchStatus, SearchSeries, WolfeLineSearcher
from rgmm.optimizers.spaces import Space, choose_space
from rgmm.optimizers.types import Point, Vector
from rgmm.support.options import check_count

# A promised decrease below this share of the cost is taken to be lost in its round-off.
_RESOLUTION = 1e-12
_ROUND_OFF = Stop(LineSearchStatus.ROUND_OFF.value, True)
# A search also shrinks to round-off when the gradient is wrong, so that is no diagnosis.
_FAILURES = {LineSearchStatus.ROUND_OFF: "the line search found no decrease"}


class LBFGS(IterativeOptimizer):
    """Limited-memory BFGS on a manifold.

    Args:
        memory: How many pairs of steps and gradient changes to keep.
        line_searcher: A `WolfeLineSearcher`; the run supplies its gradient. The default has
            c2 = 0.9 and tries the unit step first.
        precondition: Use `problem.preconditioner` as the initial inverse Hessian.
        use_coordinates: If the manifold offers `to_coordinates` and `from_coordinates`, keep
            the memory in those orthonormal coordinates and transport nothing.
        **options: Stopping rules, `callback` and `progress`; see `IterativeOptimizer`.
    """

    def __init__(
        self,
        *,
        memory: int = 10,
        line_searcher: WolfeLineSearcher | None = None,
        precondition: bool = True,
        use_coordinates: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if not isinstance(line_searcher, WolfeLineSearcher | None):
            raise ValueError(
                "L-BFGS relies on the curvature condition: line_searcher must be a "
                f"WolfeLineSearcher, not {type(line_searcher).__name__}."
            )
        self._memory = check_count("memory", memory)
        self._line_searcher = line_searcher or WolfeLineSearcher(c2=0.9, initial_step="unit")
        self._precondition = precondition
        self._use_coordinates = use_coordinates

    @classmethod
    def paper(cls, **options: Any) -> "LBFGS":
        """Hosseini and Sra's method: their initial step, true transport, no preconditioner."""
        searcher = WolfeLineSearcher(c2=0.9, initial_step="paper")
        return cls(line_searcher=searcher, precondition=False, use_coordinates=False, **options)

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        space = choose_space(run, self._memory, self._precondition, self._use_coordinates)
        series = SearchSeries(self._line_searcher, run.cost)

        cost = run.cost(point)
        gradient = space.gradient(point)
        gradient_norm = space.norm(point, gradient)
        check_start(cost, gradient_norm)
        yield Step(point, cost, gradient_norm)
        first_cost = cost
        while True:
            direction = space.direction(point, gradient)
            slope = space.inner(point, gradient, direction)
            length = space.norm(point, direction)
            # With neither memory nor preconditioner the direction has no natural length.
            guess = 1.0 if space.has_scale or not length else 1 / length
            line = space.line(point, direction)
            found = series.search(line, cost, slope, guess, self._min_cost_decrease)
            if not found.step:
                round_off = _round_off(cost, first_cost)
                negligible = max(round_off, self._min_cost_decrease)
                if found.status is not LineSearchStatus.UNBOUNDED and _nothing_to_gain(
                    run, space, Step(point, cost, gradient_norm), gradient, slope, negligible
                ):
                    stop = _ROUND_OFF if -slope <= round_off else SMALL_DECREASE
                elif space.has_memory:
                    space.forget()
                    continue
                else:
                    stop = Stop(_FAILURES.get(found.status, found.status.value), False)
                yield Step(point, cost, gradient_norm, 0.0, stop)
                return
            old_point = point
            point = found.point
            cost = found.cost
            old_gradient = gradient
            gradient = space.accept(point, found.gradient)
            gradient_norm = space.norm(point, gradient)
            step_size = found.step * length
            space.learn(old_point, point, found.step * direction, step_size, old_gradient, gradient)
            step = Step(point, cost, gradient_norm, step_size)
            if found.status is LineSearchStatus.UNBOUNDED:
                step = step._replace(stop=Stop(found.status.value, False))
            elif step_size < self._min_step_size:
                round_off = _round_off(cost, first_cost)
                converged = _nothing_to_gain(run, space, step, gradient, slope, round_off)
                step = step._replace(stop=Stop("min step size reached", converged))
            yield step


def _nothing_to_gain(
    run: Run, space: Space, at: Step, gradient: Vector, slope: float, negligible: float
) -> bool:
    """Whether a stall is convergence: the direction promised little, and the gradient agrees."""
    if not 0 < -slope <= negligible:
        return False
    # A poor memory or preconditioner promises little too. So try the step down the gradient
    # that would gain a hundred times as much, unless it is too long to say anything local.
    if 100 * negligible >= at.gradient_norm:
        return True
    step = 100 * negligible / at.gradient_norm / at.gradient_norm
    try:
        with np.errstate(all="ignore"):
            cost = run.cost(space.line(at.point, -gradient).curve.point(step))
    except (np.linalg.LinAlgError, ArithmeticError):
        return False
    # Without a cost there, the stall is at the edge of the domain.
    return at.cost - 10 * negligible <= cost < math.inf


def _round_off(cost: float, first_cost: float) -> float:
    """A cost near 0 may be a difference of large terms; the first cost hints at their size."""
    return _RESOLUTION * max(abs(cost), min(abs(first_cost), 1e4))
