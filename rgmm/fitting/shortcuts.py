"""The "auto" solver's early work, on growing samples and in single precision."""

from dataclasses import replace

import numpy as np

from rgmm.data import LocalData
from rgmm.data.sketch import MAX_SKETCH_ROWS, MAX_SKETCH_VALUES, sketch
from rgmm.fitting.solvers import Descent, Fit, SolverOptions
from rgmm.model.components import Components
from rgmm.model.objective import Objective
from rgmm.search.initial import WARM_UP_GAIN
from rgmm.search.starts import sample_size

_GROWTH = 4
_MIN_ROWS_PER_DIMENSION = 4
_SAMPLE_TOLERANCE = 3e-3  # as a share of the sampling error
_SKETCH_TOLERANCE = 3e-7  # what single precision resolves
_MIN_SAMPLED_WORK = 3e7  # in a shorter pass, overhead takes most of the time
_MIN_ITERATIONS = 10  # a smaller `max_iter` is meant to count steps


def local_fit(objective: Objective, start: Components, options: SolverOptions) -> Fit:
    """The last iterations, and all that is reported, come from exact passes over all rows."""
    if options.solver != "auto" or options.max_iter < _MIN_ITERATIONS:
        return Descent(objective, start, options).run()
    data, family, (n_components, d) = objective.data, start.family, start.means.shape
    most, work = min(MAX_SKETCH_VALUES // d, MAX_SKETCH_ROWS), family.row_work(n_components, d)
    sizes = _sizes(min(data.n_counted // _GROWTH, most), sample_size(family, n_components, d))
    sizes = sizes if data.n_counted * work >= _MIN_SAMPLED_WORK else []
    inexact = None
    if data.n_counted <= most:
        at_hand = isinstance(data, LocalData) and data.n_counted == data.n_rows
        whole = data if at_hand and isinstance(data, LocalData) else data.sample(most, options.rng)
        rows = sketch(whole, options.scales, work, shortlists=True)
        inexact = None if rows is whole else objective.on(rows)
    if inexact is None:
        descent = Descent(objective, start, options)
        _use_samples(descent, objective, sizes)
        return descent.run()
    rough = replace(options, tol=max(options.tol, _SKETCH_TOLERANCE), report=None)
    descent = Descent(inexact, start, rough)
    _use_samples(descent, objective, sizes)
    fit = descent.run()
    arrived = fit.converged and rough.tol == options.tol
    return Descent(objective, fit.components, options).run(arrived=arrived)


def _use_samples(descent: Descent, objective: Objective, sizes: list[int]) -> None:
    """Fit each sample to well within its sampling error. Together they count as one iteration."""
    options, data, family = descent.options, objective.data, descent.at.components.family
    n_components, d = descent.at.components.means.shape
    needed = _MIN_ROWS_PER_DIMENSION * family.rows_needed(d)
    # A component with few rows would starve on a sample, so let it grow on all rows first.
    while (
        sizes
        and descent.remaining > 1
        and descent.at.counts.min() * sizes[-1] < needed * data.total
    ):
        if descent.em_step() < WARM_UP_GAIN:
            return
    if not sizes:
        return
    n_parameters = n_components * d + family.n_covariances(n_components) * family.covariance_size(d)
    best = start = descent.objective.em_step(descent.at)
    promise = _promise(descent)
    for size in sizes:
        error = n_parameters / 2 / size
        # Noise would spoil a start this good.
        if promise < max(error / 10, options.tol) or best.weights.min() * size < needed:
            continue
        rows = sketch(
            data.sample(size, options.rng),
            options.scales,
            family.row_work(n_components, d),
            shortlists=True,
        )
        tol = max(options.tol, _SAMPLE_TOLERANCE * min(error, 0.3), _SKETCH_TOLERANCE)
        fitted = (
            Descent(objective.on(rows), best, replace(options, tol=tol, report=None))
            .run()
            .components
        )
        best = fitted if fitted.weights.min() * size > needed / 2 else best
    if best is not start and (at := descent.objective.evaluate(best)).cost < descent.at.cost:
        descent.at = at
        descent.record(at.cost)


def _promise(descent: Descent) -> float:
    """About what a step of EM would gain, from the gradient alone."""
    at, objective, family = descent.at, descent.objective, descent.at.components.family
    rows = at.counts + objective.total / objective.data.n_rows
    spreads = np.square(family.restrict(objective.spread_gradient(at))).sum(axis=family.form.axes)
    gain = np.square(at.firsts).sum(axis=1) @ (2 / rows) + spreads @ (1 / family.pool(rows))
    return float(gain) / (4 * objective.total)


def _sizes(most: int, least: int) -> list[int]:
    return [*_sizes(most // _GROWTH, least), most] if most >= least else []
