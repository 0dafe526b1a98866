"""Penalized EM on the same objective and kernel: the fair baseline."""

from collections.abc import Iterator

from rgmm.core.manifold import Point
from rgmm.optimizers.base import IterativeOptimizer, Run, Step, check_start
from rgmm.optimizers.spaces import choose_space


class EM(IterativeOptimizer):
    """Expectation-maximization for a `GMMProblem`, one pass over the data an iteration.

    It takes the stopping rules, `callback` and `progress` of the other optimizers.
    """

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        problem = run.problem
        if not hasattr(problem, "em_step"):
            raise ValueError("EM needs a GMMProblem, or its `em_step`. Use LBFGS instead.")
        space = choose_space(run, 1, precondition=False, use_coordinates=True)
        while True:
            cost = run.cost(point)
            gradient_norm = space.norm(point, space.gradient(point))
            if run.cost_calls == 1:
                check_start(cost, gradient_norm)
            yield Step(point, cost, gradient_norm)
            point = problem.em_step(point)
