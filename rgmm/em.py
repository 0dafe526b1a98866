"""Penalized EM on the same objective and kernel: the fair baseline."""

from collections.abc import Iterator
from typing import Any

from rgmm.optimizers.base import IterativeOptimizer, Run, Step, check_start
from rgmm.problem import GMMProblem


class EM(IterativeOptimizer):
    """Expectation-maximization for a `GMMProblem`, one pass over the data an iteration.

    It takes the stopping rules, `callback` and `progress` of the other optimizers.
    """

    def _steps(self, run: Run, point: Any) -> Iterator[Step]:
        problem = run.problem
        if not isinstance(problem, GMMProblem) or not problem._analytic or problem._penalty:
            raise ValueError(
                "EM needs a GMMProblem with the analytic back end and no custom penalty, since "
                "its step is a closed form. Use LBFGS instead."
            )
        while True:
            cost, gradient = run.cost(point), run.gradient(point)
            gradient_norm = float(problem.manifold.norm(point, gradient))
            if run.cost_calls == 1:
                check_start(cost, gradient_norm)
            yield Step(point, cost, gradient_norm)
            evaluation = problem._evaluate(point)
            assert evaluation is not None
            point = problem._point(problem._objective.em_step(evaluation))
