"""Riemannian stochastic gradient descent on a finite sum."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rgmm.optimizers import geometry
from rgmm.optimizers.base import IterativeOptimizer, Run, Step, Stop, check_start
from rgmm.optimizers.schedules import ExponentialDecay
from rgmm.optimizers.types import Manifold, Point, Retraction, Schedule, TangentVector
from rgmm.support.options import (
    MAX_SIZE,
    RandomState,
    check_choice,
    check_count,
    check_number,
    make_generator,
)

_RETRACTIONS = {
    "euclidean": "euclidean_retraction",
    "exp": "exp",
    "second-order": "second_order_retraction",
}
_MAX_SHUFFLED_TERMS = 2**23  # beyond this, a permutation's memory would grow with the data
_MAX_HALVINGS = 30


class SGD(IterativeOptimizer):
    """Stochastic gradient descent on a `FiniteSum` or any problem with its interface.

    One iteration is one epoch. After each, the cost of its output is evaluated on all terms, for
    the stopping rules, the callback and the history. That is no work of the method, so the
    history's `evaluations` leave it out. Until the end, the gradient norm is the root mean square
    over the epoch's batches.

    Args:
        max_epochs: How many times to go through the terms.
        batch_size: Terms per update. The default is `problem.batch_size`, or else 32.
        step_size: A number, or a function of (update, number of updates). The default is
            `problem.step_size`, or else exponential decay from an estimate of 1/curvature.
        retraction: "euclidean", "exp", "second-order", or a function of (point, tangent
            vector). The default is the manifold's `euclidean_retraction`, or else its
            `retraction`.
        precondition: Apply `problem.preconditioner` to each batch gradient.
        output: The "average" of the epoch's iterates, which takes out most of their noise; the
            "last"; or "random" for the iterate of the convergence theorem, picked with probability
            proportional to 2η − Lη² for step size η. The default is "average", or with a
            `step_size` of your own "last".
        lipschitz: The L of that rule.
        random_state: Seeds the batches. Every run of one optimizer uses the same ones.
        **options: Stopping rules, `callback` and `progress`; see `IterativeOptimizer`.
    """

    def __init__(
        self,
        *,
        max_epochs: int = 20,
        batch_size: int | None = None,
        step_size: float | Schedule | None = None,
        retraction: str | Retraction | None = None,
        precondition: bool = True,
        output: str | None = None,
        lipschitz: float = 0.0,
        random_state: RandomState = None,
        **options: Any,
    ) -> None:
        self._max_epochs = check_count("max_epochs", max_epochs, maximum=MAX_SIZE)
        super().__init__(**{"max_iterations": max_epochs + 1, **options})
        if batch_size is not None:
            check_count("batch_size", batch_size)
        if step_size is not None and not callable(step_size):
            check_number("step_size", step_size, positive=True)
        if retraction is not None and not callable(retraction):
            check_choice("retraction", retraction, _RETRACTIONS)
        if output is None:
            output = "average" if step_size is None else "last"
        if lipschitz and output != "random":
            raise ValueError("lipschitz only weights the random output; add output='random'.")
        self._batch_size = batch_size
        self._step_size = step_size
        self._retraction = retraction
        self._precondition = precondition
        self._output = check_choice("output", output, ("average", "last", "random"))
        self._lipschitz = check_number("lipschitz", lipschitz)
        self._seed = int(make_generator(random_state).integers(2**63))

    @classmethod
    def paper(cls, *, batch_size: int, **options: Any) -> "SGD":
        """Hosseini and Sra's plain steps, decaying from 1 to 1e-3. Their batch size is d."""
        schedule = ExponentialDecay()
        return cls(batch_size=batch_size, step_size=schedule, precondition=False, **options)

    def _planned_iterations(self) -> int:
        return self._max_epochs

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        problem = run.problem
        manifold = run.problem.manifold
        if not (hasattr(problem, "n_terms") and hasattr(problem, "evaluate_batch")):
            raise ValueError(
                "SGD needs mini-batch gradients: build the problem with rgmm.FiniteSum, or give "
                "it `n_terms` and `evaluate_batch(point, indices)`."
            )
        rng, picker = np.random.default_rng(self._seed).spawn(2)
        retract = self._resolve_retraction(manifold)
        batch_size = min(self._batch_size or getattr(problem, "batch_size", 32), problem.n_terms)
        n_batches = math.ceil(problem.n_terms / batch_size)
        n_updates = self._max_epochs * n_batches

        first_batch = rng.choice(problem.n_terms, batch_size, replace=False)
        cost, gradient = _evaluate(run, point, first_batch)
        norm = geometry.norm(manifold, point, gradient)
        check_start(cost, norm)
        schedule = self._resolve_schedule(run, point, first_batch, gradient)
        yield Step(point, run.recorded_cost(point), norm)

        update = 0
        total_odds = 0.0
        output = point
        # Along a Euclidean retraction, vectors at different points add up as they are.
        flat = retract == getattr(manifold, "euclidean_retraction", None)
        for epoch in range(1, self._max_epochs + 1):
            mean_square = 0.0
            back = geometry.as_tangent(manifold, point, manifold.zero_vector(point), "zero vector")
            for done, indices in enumerate(_batches(problem.n_terms, n_batches, rng)):
                cost, gradient = _evaluate(run, point, indices)
                square = geometry.inner(manifold, point, gradient, gradient)
                if not math.isfinite(cost + square):
                    raise _divergence(update)
                mean_square += square / n_batches
                rate = check_number("step_size", schedule(update, n_updates), positive=True)
                if self._output == "random":  # a running draw stays valid if the run stops early
                    odds = self._odds(rate)
                    total_odds += odds
                    output = point if picker.random() * total_odds < odds else output
                source = point
                point, step = _move(
                    retract, source, -rate * self._direction(run, source, gradient), update
                )
                if self._output == "average":  # the way back to it undoes a share of each step
                    back = back - (done / n_batches) * step
                    back = back if flat else geometry.transport(manifold, source, point, back)
                update += 1
            if self._output != "random":
                output = (
                    _move(retract, point, back, update)[0] if self._output == "average" else point
                )
            norm = math.sqrt(mean_square)
            stop = Stop("max epochs reached", False) if epoch == self._max_epochs else None
            yield Step(output, run.recorded_cost(output), norm, rate * norm, stop)

    def _is_stationary(self, run: Run, step: Step) -> bool:
        # Flat batches, each at its own point, are no proof of a stationary point.
        if not super()._is_stationary(run, step):
            return False
        exact = geometry.norm(run.problem.manifold, step.point, run.gradient(step.point))
        return exact <= self._min_gradient_norm

    def _has_settled(self, run: Run, previous: Step, step: Step) -> bool:
        # A random output may stay where it was.
        return step.point is not previous.point and super()._has_settled(run, previous, step)

    def _conclude(self, run: Run, step: Step) -> Step:
        norm = geometry.norm(run.problem.manifold, step.point, run.gradient(step.point))
        run.recorded_calls -= 1  # the answer's cost and gradient count as an evaluation
        return step._replace(gradient_norm=norm)

    def _direction(self, run: Run, point: Point, gradient: TangentVector) -> TangentVector:
        return run.precondition(point, gradient) if self._precondition else gradient

    def _odds(self, rate: float) -> float:
        if rate * self._lipschitz >= 2:
            raise ValueError(f"output='random' needs steps below 2/lipschitz; got {rate:g}.")
        return rate * (2 - self._lipschitz * rate)

    def _resolve_retraction(self, manifold: Manifold) -> Retraction:
        if self._retraction is None:
            own = getattr(manifold, "bounded_retraction", manifold.retraction)
            return getattr(manifold, "euclidean_retraction", own)
        if callable(self._retraction):
            return self._retraction
        if self._retraction == "exp" and hasattr(manifold, "exp"):
            return functools.partial(geometry.exp, manifold)
        if not hasattr(manifold, _RETRACTIONS[self._retraction]):
            raise ValueError(
                f"{manifold} has no {self._retraction} retraction. Leave `retraction` out to use "
                "the manifold's own, or pass a function."
            )
        return getattr(manifold, _RETRACTIONS[self._retraction])

    def _resolve_schedule(
        self, run: Run, point: Point, batch: np.ndarray, gradient: TangentVector
    ) -> Schedule:
        step_size = self._step_size or getattr(run.problem, "step_size", None)
        if step_size is None:
            first = self._inverse_curvature(run, point, batch, gradient)
            return ExponentialDecay(first, first / 1000)
        return step_size if callable(step_size) else lambda update, n_updates: step_size

    def _inverse_curvature(
        self, run: Run, point: Point, batch: np.ndarray, gradient: TangentVector
    ) -> float:
        """A safe first step, from a short power iteration on one batch's gradient differences."""
        manifold = run.problem.manifold
        vector = self._direction(run, point, gradient)
        curvature = 0.0
        for _ in range(5):
            norm = geometry.norm(manifold, point, vector)
            if not 0 < norm < math.inf:
                break
            nearby = manifold.retraction(point, (1e-4 / norm) * vector)
            moved = geometry.transport(manifold, nearby, point, _evaluate(run, nearby, batch)[1])
            vector = self._direction(run, point, moved - gradient)
            curvature = max(curvature, geometry.norm(manifold, point, vector) / 1e-4)
        return 0.5 / curvature if 0 < curvature < math.inf else 1.0


def _evaluate(run: Run, point: Point, indices: np.ndarray) -> tuple[float, TangentVector]:
    run.batch_calls += 1
    run.batch_share += len(indices) / run.problem.n_terms
    cost, gradient = run.problem.evaluate_batch(point, indices)
    return cost, geometry.as_tangent(run.problem.manifold, point, gradient, "gradient")


def _batches(n_terms: int, n_batches: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """One epoch in batches of nearly equal size, since a small remainder would be noisy."""
    order = rng.permutation(n_terms) if n_terms <= _MAX_SHUFFLED_TERMS else None
    for batch in range(n_batches):
        start = batch * n_terms // n_batches
        stop = (batch + 1) * n_terms // n_batches
        yield rng.integers(n_terms, size=stop - start) if order is None else order[start:stop]


def _move(
    retract: Retraction, point: Point, step: TangentVector, update: int
) -> tuple[Point, TangentVector]:
    """The end of a step, and that step, halved as often as it would leave the manifold."""
    for _ in range(_MAX_HALVINGS):
        try:
            return retract(point, step), step
        except np.linalg.LinAlgError:
            step = 0.5 * step
    raise _divergence(update)


def _divergence(update: int) -> ValueError:
    return ValueError(
        f"SGD diverged at update {update}: the cost or the iterate is no longer finite. "
        "Use a smaller step_size or a larger batch_size."
    )
