"""A fit from its start to its end: steps of EM while they are fast, and then the chosen solver."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rgmm.core.frozen import count_parameters
from rgmm.core.parameters import Parameters
from rgmm.core.problem import Evaluation, gradient_of
from rgmm.data import Data, LocalData
from rgmm.data.approximate import approximate
from rgmm.fitting.solvers import SolverOptions, Trace, run_compiled_em, run_em, run_solver
from rgmm.model.objective import Objective, checked
from rgmm.model.training import has_few_rows
from rgmm.problem import FitProblem
from rgmm.search.initial_point import WARM_UP_GAIN
from rgmm.search.starts import sample_size

_GROWTH = 4  # from one sample to the next
_MAX_VALUES = 2**23
_MAX_ROWS = 2**19  # of a sample
_MIN_ROWS_PER_DIMENSION = 4
_SAMPLE_TOLERANCE = 3e-3  # as a fraction of the sampling error
_SINGLE_TOLERANCE = 3e-7  # what single precision resolves
_MIN_INEXACT_WORK = 5e6  # a shorter pass saves less than a second stage costs
_MIN_SAMPLED_WORK = 3e7  # in a shorter pass, overhead takes most of the time
_MIN_TRUNCATED = 6  # components; among fewer, a pass can skip too few to pay for sorting the rows
_STEP_WORK = 1e5  # the overhead of a compiled step of EM, as multiply-adds
_SOLVER_WORK = 3e7  # that of a run of L-BFGS
_STRUCTURE_WORK = 6e8  # the same on a structure
_MAX_PRECONDITIONED = 600  # parameters of a structure; the information of more takes seconds
_MIN_ITERATIONS = 10  # a smaller `max_iter` is meant to count steps
_MAX_CORRECTION_CHANGE = 0.1  # in nats; beyond it, the solver's cost was not the fixed point's


class Solution(NamedTuple):
    parameters: Parameters
    costs: list[float]  # the start's, then one for each iteration that reported it
    n_iter: int
    converged: bool


class Stage(NamedTuple):
    """Rows, whose passes may be inexact, and the limits of a run on them."""

    data: Data
    options: SolverOptions
    sample_sizes: tuple[int, ...] = ()  # to fit first


def solve(objective: Objective, parameters: Parameters, options: SolverOptions) -> Solution:
    """A local fit. Its last stage, and all that it reports, are exact passes over all rows."""
    confirming = False
    parameters = parameters.covariance_type.allowed(parameters)
    for stage in _stages(objective.data, parameters, options):
        staged = objective._replace(data=stage.data)
        trace = Trace(stage.options, [])
        n_cheap = _cheap_steps(stage.data, parameters) if options.solver == "auto" else 0
        converged = False
        if n_cheap and not (stage.sample_sizes or confirming):
            parameters, converged = run_compiled_em(staged, parameters, trace, n_cheap)
        if not converged:
            evaluation = checked(staged.e_step(parameters))
            trace.costs[-1:] = [evaluation.cost]
            if stage.sample_sizes:
                evaluation = _fit_samples(
                    staged, evaluation, trace, objective.data, stage.sample_sizes
                )
            parameters, converged = _descend(staged, evaluation, trace, confirming, n_cheap)
        confirming = converged and stage.options.tol == options.tol
    return Solution(parameters, trace.costs, trace.n_iter, bool(converged))


def _stages(data: Data, start: Parameters, options: SolverOptions) -> list[Stage]:
    """`solver="auto"` begins on growing samples, and in single precision, where those pay."""
    exact = Stage(data, options)
    if options.solver != "auto" or options.max_iter < _MIN_ITERATIONS or _is_wide(data, start):
        return [exact]
    most = min(_MAX_VALUES // start.means.shape[1], _MAX_ROWS)
    small = data.n_counted <= most
    if small and not (isinstance(data, LocalData) and data.n_counted == data.n_rows):
        data = data.sample(most, options.rng)  # all rows with weight, in this process
    truncate = small and len(start.means) >= _MIN_TRUNCATED
    work = data.n_counted * start.row_work
    inexact = data
    if work >= _MIN_INEXACT_WORK:
        inexact = approximate(data, start.row_work, truncate=truncate)
    sizes: tuple[int, ...] = ()
    if work >= _MIN_SAMPLED_WORK and not start.covariance_type.structured:
        least = sample_size(start.covariance_type, *start.means.shape)
        sizes = _sizes(min(data.n_counted // _GROWTH, most), least)
    if inexact is data:
        return [Stage(data, options, sizes)]
    rough = replace(options, tol=max(options.tol, _SINGLE_TOLERANCE), report=None)
    return [Stage(inexact, rough, sizes), exact]


def _descend(
    objective: Objective, evaluation: Evaluation, trace: Trace, confirming: bool, n_cheap: float
) -> tuple[Parameters, bool]:
    """Where EM and the solver end, and whether they converged.

    When `confirming` a solution from inexact passes, one step of EM may be enough.
    """
    solver = trace.options.solver
    correction = objective.penalizer.reg_covar_correction
    reg_covar = objective.penalizer.reg_covar
    closed_form = evaluation.parameters.covariance_type.closed_form
    converged = False
    if not (isinstance(solver, str) or reg_covar):  # the user's optimizer does all the work
        if trace.remaining:
            evaluation, converged = run_solver(solver, objective, evaluation, trace)
        return evaluation.parameters, converged
    if solver in ("auto", "lbfgs") and trace.remaining and not (reg_covar or closed_form):
        evaluation, converged = run_solver(solver, objective, evaluation, trace)
        if converged:  # an M-step would be a run of L-BFGS too
            return evaluation.parameters, True
    wide = solver == "auto" and _is_wide(objective.data, evaluation.parameters)
    if wide and trace.remaining and _is_stationary(objective, evaluation, trace):
        trace.record(evaluation.cost)
        return evaluation.parameters, True
    n_forced = math.inf if wide or solver == "em" else int(confirming)  # steps of EM
    n_cheap = n_cheap - trace.n_iter if evaluation.parameters.covariance_type.structured else 0
    while trace.remaining and not converged:  # a solver that stalls starts again
        evaluation, converged = run_em(objective, evaluation, trace, n_forced, n_cheap)
        if converged or not trace.remaining:
            break
        before = evaluation
        n_costs = len(trace.costs)
        n_iter = trace.n_iter
        evaluation, converged = run_solver(solver, objective, evaluation, trace)
        solver = "lbfgs" if solver == "sgd" else solver
        if not (converged or isinstance(solver, str)):
            break  # the user's optimizer has reached its own limit
        if objective.data.single and not (converged or reg_covar):
            break  # it stalled on round-off, and the exact stage goes on
        if reg_covar:  # the solver held a correction, which must not have moved
            change = np.ptp(correction(evaluation.parameters) - correction(before.parameters))
            converged = converged and change**2 <= trace.options.tol
            if change > _MAX_CORRECTION_CHANGE:
                evaluation = before
                trace.n_iter = n_iter
                del trace.costs[n_costs:]
                n_forced = 2 * n_forced + 8  # doubling bounds the runs that are thrown away
    # A final M-step needs no further pass, and makes the mixture's moments match the rows'.
    return objective.m_step(evaluation) if converged else evaluation.parameters, converged


def _cheap_steps(data: Data, parameters: Parameters) -> float:
    """How many steps of EM take less time than a run of L-BFGS spends in Python."""
    covariance_type = parameters.covariance_type
    work = data.n_counted * parameters.row_work
    if not covariance_type.structured:
        return _SOLVER_WORK // (_STEP_WORK + work)
    if covariance_type.n_parameters(*parameters.means.shape) > _MAX_PRECONDITIONED:
        return math.inf if covariance_type.closed_form else 0
    return _STRUCTURE_WORK // (10 * _STEP_WORK + work) * covariance_type.closed_form


def _is_wide(data: Data, parameters: Parameters) -> bool:
    """Whether the matrices cost more than the rows. EM then ends a fit sooner than L-BFGS."""
    return parameters.covariance_type.dense and has_few_rows(data.size, *parameters.means.shape)


def _is_stationary(objective: Objective, evaluation: Evaluation, trace: Trace) -> bool:
    """Whether a step would gain under `tol`. Among wide rows, this is far cheaper than the step."""
    gradient = gradient_of(evaluation, objective.n)
    squares = sum(
        np.vdot(part, part) for part in (gradient.covariances, gradient.means, gradient.logits)
    )
    return squares < trace.options.tol * evaluation.parameters.weights.min()


def _fit_samples(
    objective: Objective, evaluation: Evaluation, trace: Trace, data: Data, sizes: tuple[int, ...]
) -> Evaluation:
    """Fit each sample to well within its sampling error. Together they count as one iteration."""
    options = trace.options
    start = evaluation.parameters
    needed = _MIN_ROWS_PER_DIMENSION * start.covariance_type.rows_needed(start.means.shape[1])
    # A component that was seeded on outliers would empty on a sample, so let it grow on all rows.
    while evaluation.moments.counts.min() * sizes[-1] < needed * objective.n:
        evaluation = checked(objective.e_step(objective.m_step(evaluation)))
        trace.record(evaluation.cost)
        if trace.remaining <= 1 or trace.costs[-2] - trace.costs[-1] < WARM_UP_GAIN:
            return evaluation
    problem = FitProblem(objective, evaluation)
    gradient = problem.gradient_coordinates(problem.start)
    expected_gain = gradient @ problem.precondition_coordinates(problem.start, gradient) / 2
    best = start = objective.m_step(evaluation)
    for size in sizes:
        error = count_parameters(start, None) / 2 / size
        # Sampling error would spoil a start this good.
        if expected_gain < max(error / 10, options.tol) or best.weights.min() * size < needed:
            continue
        truncate = len(start.means) >= _MIN_TRUNCATED
        rows = approximate(data.sample(size, options.rng), start.row_work, truncate=truncate)
        tol = max(options.tol, _SAMPLE_TOLERANCE * min(error, 0.3), _SINGLE_TOLERANCE)
        rough = replace(options, solver="lbfgs", tol=tol, report=None)
        fitted = solve(objective._replace(data=rows), best, rough).parameters
        best = fitted if fitted.weights.min() * size > needed / 2 else best
    if best is start or (better := objective.e_step(best)).cost >= evaluation.cost:
        return evaluation
    trace.record(better.cost)
    return better


def _sizes(most: int, least: int) -> tuple[int, ...]:
    return (*_sizes(most // _GROWTH, least), most) if most >= least else ()
