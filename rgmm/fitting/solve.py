"""Solving from one start. `solver="auto"` begins on growing samples, in single precision."""

from dataclasses import replace

from rgmm.core.frozen import count_parameters
from rgmm.core.parameters import Parameters
from rgmm.data import LocalData
from rgmm.data.approximate import approximate
from rgmm.fitting.local_fit import LocalFit, Solution, SolverOptions
from rgmm.problem import Objective, evaluate, maximize, pose
from rgmm.search.initial_point import WARM_UP_GAIN
from rgmm.search.starts import sample_size

_GROWTH = 4  # from one sample to the next
_MAX_VALUES = 2**23
_MAX_ROWS = 2**19  # of a sample
_MIN_ROWS_PER_DIMENSION = 4
_SAMPLE_TOLERANCE = 3e-3  # as a fraction of the sampling error
_SINGLE_TOLERANCE = 3e-7  # what single precision resolves
_MIN_SAMPLED_WORK = 3e7  # in a shorter pass, overhead takes most of the time
_MIN_TRUNCATED = 6  # components; among fewer, a pass can skip too few to pay for sorting the rows
_MIN_ITERATIONS = 10  # a smaller `max_iter` is meant to count steps


def solve(objective: Objective, start: Parameters, options: SolverOptions) -> Solution:
    """A local fit. Its last iterations, and all that it reports, are exact passes over all rows."""
    if options.solver != "auto" or options.max_iter < _MIN_ITERATIONS:
        return LocalFit(objective, start, options).run()
    data = objective.data
    most = min(_MAX_VALUES // start.means.shape[1], _MAX_ROWS)
    small = data.n_counted <= most
    truncate = len(start.means) >= _MIN_TRUNCATED
    if small and not (isinstance(data, LocalData) and data.n_counted == data.n_rows):
        data = data.sample(most, options.rng)  # all rows with weight, in this process
    inexact = approximate(data, start.row_work, truncate=small and truncate)
    rough = replace(options, tol=max(options.tol, _SINGLE_TOLERANCE), report=None)
    exact = inexact is data
    fit = LocalFit(objective._replace(data=inexact), start, options if exact else rough)
    least = sample_size(start.covariance_type, *start.means.shape)
    sizes = _sizes(min(data.n_counted // _GROWTH, most), least)
    if sizes and data.n_counted * start.row_work >= _MIN_SAMPLED_WORK:
        _fit_samples(fit, objective, sizes, truncate)
    solution = fit.run()
    if exact:
        return solution
    confirming = solution.converged and rough.tol == options.tol
    return LocalFit(objective, solution.parameters, options).run(confirming=confirming)


def _fit_samples(fit: LocalFit, objective: Objective, sizes: list[int], truncate: bool) -> None:
    """Fit each sample to well within its sampling error. Together they count as one iteration."""
    options = fit.options
    start = fit.at.parameters
    needed = _MIN_ROWS_PER_DIMENSION * start.covariance_type.rows_needed(start.means.shape[1])
    # A component that was seeded on outliers would empty on a sample, so let it grow on all rows.
    while fit.at.counts.min() * sizes[-1] < needed * objective.n:
        fit.run_em(0, max_steps=1)
        if fit.remaining <= 1 or fit.costs[-2] - fit.costs[-1] < WARM_UP_GAIN:
            return
    problem, point = pose(fit.objective, fit.at)
    gradient = problem.gradient_coordinates(point)
    expected_gain = gradient @ problem.precondition_coordinates(point, gradient) / 2
    best = start = maximize(fit.objective, fit.at)
    for size in sizes:
        error = count_parameters(start, None) / 2 / size
        # Sampling error would spoil a start this good.
        if expected_gain < max(error / 10, options.tol) or best.weights.min() * size < needed:
            continue
        sample = objective.data.sample(size, options.rng)
        rows = approximate(sample, start.row_work, truncate=truncate)
        tol = max(options.tol, _SAMPLE_TOLERANCE * min(error, 0.3), _SINGLE_TOLERANCE)
        rough = replace(options, tol=tol, report=None)
        fitted = LocalFit(objective._replace(data=rows), best, rough).run().parameters
        best = fitted if fitted.weights.min() * size > needed / 2 else best
    if best is not start and (at := evaluate(fit.objective, best)).cost < fit.at.cost:
        fit.at = at
        fit.record(at.cost)


def _sizes(most: int, least: int) -> list[int]:
    return [*_sizes(most // _GROWTH, least), most] if most >= least else []
