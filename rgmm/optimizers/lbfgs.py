"""Riemannian L-BFGS with a strong Wolfe line search."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from rgmm.optimizers import geometry
from rgmm.optimizers.base import IterativeOptimizer, Run, Step, Stop, check_start
from rgmm.optimizers.line_search import LineSearchStatus, WolfeLineSearcher
from rgmm.support.options import check_count

# A promised decrease below this share of the cost is taken to be lost in its round-off.
_RESOLUTION = 1e-12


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

    def _steps(self, run: Run, point: Any) -> Iterator[Step]:
        manifold = run.problem.manifold
        flat = self._use_coordinates and hasattr(manifold, "to_coordinates")
        space = (_Coordinates if flat else _Tangents)(manifold, point)
        precondition = run.precondition if self._precondition else lambda point, vector: vector
        inverse_hessian = _InverseHessian(self._memory, precondition)
        searcher = self._line_searcher._for_run(run.gradient)

        cost, gradient = run.cost(point), space.encode(run.gradient(point))
        check_start(cost, space.norm(gradient))
        yield Step(point, cost, space.norm(gradient))
        first_cost = cost
        while True:
            direction = -inverse_hessian.apply(space, gradient)
            slope = space.inner(gradient, direction)
            # With neither memory nor preconditioner the direction has no natural length.
            guess = 1.0 if inverse_hessian.has_scale else 1 / space.norm(direction)
            found = searcher._continue(
                run.cost, manifold, space.point, space.decode(direction), cost, slope, guess
            )
            if not found.step:
                negligible = max(_round_off(cost, first_cost), self._min_cost_decrease)
                converged = 0 <= -slope <= negligible
                if inverse_hessian.pairs and not converged:
                    inverse_hessian.pairs.clear()
                    continue
                stop = Stop(found.status.value, converged)
                yield Step(space.point, cost, space.norm(gradient), 0.0, stop)
                return
            step_size = found.step * space.norm(direction)
            old, space = space, type(space)(manifold, found.point)
            cost, old_gradient, gradient = found.cost, gradient, space.encode(found.gradient)
            inverse_hessian.move(old, space)
            inverse_hessian.learn(
                space,
                space.carry(old, found.step * direction),
                gradient - space.carry(old, old_gradient),
            )
            halt = None
            if found.status is LineSearchStatus.UNBOUNDED:
                halt = Stop(found.status.value, False)
            elif step_size < self._min_step_size:
                halt = Stop("min step size reached", -slope <= _round_off(cost, first_cost))
            yield Step(space.point, cost, space.norm(gradient), step_size, halt)


def _round_off(cost: float, first_cost: float) -> float:
    """A cost near 0 may be a difference of large terms; the first cost hints at their size."""
    return _RESOLUTION * max(abs(cost), min(abs(first_cost), 1e4))


class _Tangents:
    """The tangent space at a point, in the manifold's own representation."""

    isometric = False

    def __init__(self, manifold: Any, point: Any) -> None:
        self.manifold, self.point = manifold, point

    def encode(self, tangent_vector: Any) -> Any:
        return tangent_vector

    def decode(self, vector: Any) -> Any:
        return vector

    def inner(self, a: Any, b: Any) -> float:
        return float(self.manifold.inner_product(self.point, a, b))

    def norm(self, vector: Any) -> float:
        return math.sqrt(abs(self.inner(vector, vector)))

    def carry(self, source: "_Tangents", vector: Any) -> Any:
        return geometry.transport(self.manifold, source.point, self.point, vector)


class _Coordinates(_Tangents):
    """The tangent space as flat arrays, where the metric is a dot product."""

    isometric = True

    def encode(self, tangent_vector: Any) -> Any:
        return self.manifold.to_coordinates(self.point, tangent_vector)

    def decode(self, vector: Any) -> Any:
        return self.manifold.from_coordinates(self.point, vector)

    def inner(self, a: Any, b: Any) -> float:
        return float(a.dot(b))

    def carry(self, source: _Tangents, vector: Any) -> Any:
        return vector


class _InverseHessian:
    """The latest steps s, gradient changes y and curvatures ⟨s, y⟩, and the two-loop recursion."""

    def __init__(self, memory: int, precondition: Callable[[Any, Any], Any]) -> None:
        self.pairs: deque[tuple[Any, Any, float]] = deque(maxlen=memory)
        self.has_scale = False
        self._precondition = precondition

    def learn(self, space: _Tangents, s: Any, y: Any) -> None:
        curvature = space.inner(s, y)
        if curvature > 1e-12 * space.norm(s) * space.norm(y):
            self.pairs.append((s, y, curvature))

    def move(self, source: _Tangents, target: _Tangents) -> None:
        if target.isometric:
            return
        # This transport may change a curvature, even its sign, so each pair is judged anew.
        old = list(self.pairs)
        self.pairs.clear()
        for s, y, _ in old:
            self.learn(target, target.carry(source, s), target.carry(source, y))

    def apply(self, space: _Tangents, vector: Any) -> Any:
        weights = []
        for s, y, curvature in reversed(self.pairs):
            weights.append(space.inner(s, vector) / curvature)
            vector = vector - weights[-1] * y
        vector = self._initial(space, vector)
        if self.pairs:
            _, y, curvature = self.pairs[-1]
            vector = (curvature / space.inner(y, self._initial(space, y))) * vector
        for (s, y, curvature), weight in zip(self.pairs, reversed(weights), strict=True):
            vector = vector + (weight - space.inner(y, vector) / curvature) * s
        return vector

    def _initial(self, space: _Tangents, vector: Any) -> Any:
        tangent_vector = space.decode(vector)
        preconditioned = self._precondition(space.point, tangent_vector)
        self.has_scale = bool(self.pairs) or preconditioned is not tangent_vector
        return space.encode(preconditioned)
