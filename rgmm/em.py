"""Penalized EM on the same objective and kernel: the fair baseline."""

from collections.abc import Iterator

import numpy as np

from rgmm.core.manifold import Point
from rgmm.optimizers.base import IterativeOptimizer, Run, Step, check_start


class EM(IterativeOptimizer):
    """Expectation-maximization for a `GMMProblem`, one pass over the data an iteration.

    It takes the stopping rules, `callback` and `progress` of the other optimizers.
    """

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        problem = run.problem
        if not hasattr(problem, "em_step"):
            raise ValueError("EM needs a GMMProblem, or its `em_step`. Use LBFGS instead.")
        while True:
            cost = run.cost(point)
            gradient_norm = float(np.linalg.norm(run.gradient_coordinates(point)))
            if run.cost_calls == 1:
                check_start(cost, gradient_norm)
            yield Step(point, cost, gradient_norm)
            point = problem.em_step(point)
