"""Learning the degrees of freedom of Student's t."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from rgmm.core.densities import StudentT
from rgmm.core.parameters import Parameters
from rgmm.data import LocalData
from rgmm.fitting.solve import Solution, solve
from rgmm.fitting.solvers import SolverOptions
from rgmm.model.objective import Objective
from rgmm.model.scoring import mean_log_density

LEAST = 1.0
MOST = 1000.0
TAIL_ROWS = 2**15  # from which ν is learned
_ROUNDS = 8
_SAME = 2e-3  # a change in 1 / ν


def solve_with_degrees_of_freedom(
    objective: Objective, start: Parameters, options: SolverOptions, few: LocalData, many: LocalData
) -> Solution:
    """The solver and the choice of ν take turns, and share `max_iter`.

    The first ν is chosen on `few` rows, and the later ones on `many`.
    """
    wider = start.with_density(start.density, 1.1)  # which a declared structure may not allow
    allowed = np.allclose(start.covariance_type.allowed(wider).variances, wider.variances, 1e-3, 0)
    rescale = allowed and not objective.frozen
    solution = solve(objective, with_best_degrees_of_freedom(start, few, rescale=rescale), options)
    for _ in range(_ROUNDS):
        if not solution.converged:
            break
        start = with_best_degrees_of_freedom(solution.parameters, many, rescale=rescale)
        change = 1 / start.density.degrees_of_freedom
        change -= 1 / solution.parameters.density.degrees_of_freedom
        if abs(change) < _SAME:
            break
        costs = solution.costs
        n_iter = solution.n_iter
        more = solve(objective, start, replace(options, max_iter=max(options.max_iter - n_iter, 0)))
        solution = more._replace(costs=costs + more.costs[1:], n_iter=n_iter + more.n_iter)
    return solution


def with_best_degrees_of_freedom(
    start: Parameters, data: LocalData, *, rescale: bool
) -> Parameters:
    """The mixture with the ν of most likelihood.

    Heavier tails go with a narrower scale. With `rescale`, a common factor of the scale matrices is
    fitted too, or else ν would creep towards its optimum over many fits.
    """

    data = without_flat_columns(data, start)

    def changed(x: np.ndarray) -> Parameters:
        return start.with_density(StudentT(1 / x[0]), math.exp(x[1]))

    result = minimize(
        lambda x: -mean_log_density(changed(x), data) / data.n_features,
        [1 / start.density.degrees_of_freedom, 0.0],
        bounds=[(1 / MOST, 1 / LEAST), (-2.0 * rescale, 2.0 * rescale)],
        method="L-BFGS-B",
        options={"gtol": 1e-5, "eps": 1e-6},
    )
    best = changed(result.x)
    return best._replace(density=best.density.with_flat(start.density.flat))


def without_flat_columns(data: LocalData, parameters: Parameters) -> LocalData:
    """The rows with those values missing, since they say nothing about the tails."""
    rows = data.rows.copy()
    rows[:, parameters.density.flat] = np.nan
    return data.with_rows(rows)
