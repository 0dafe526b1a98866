"""Reasons to doubt a fit, each as a warning that names the cause and a remedy."""

from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from rgmm import kernels
from rgmm.core.parameters import Parameters
from rgmm.data import Data
from rgmm.data.scales import Scales
from rgmm.fitting.fit import Fit
from rgmm.fitting.settings import Settings
from rgmm.model.noise import initial_noise
from rgmm.structures.low_rank import FLOOR, FactorAnalyzers

_MAX_STRAYS = 0.2  # of the rows
_FLAT = 1.5  # a variance below this many times the rounding variance is that of one value
_TESTED_ROWS = 2048
_TESTED_OTHERS = 400  # rows of the other components
_MIN_TESTED_MEMBERS = 5
_MAX_OTHERS = 0.02  # of the rows of a component that sits on one value
_MAX_CHANGED = 0.1  # of its rows, once that column is dropped
_MAX_NAMED = 5


def diagnose(settings: Settings, fit: Fit, data: Data, scales: Scales) -> Iterator[Warning]:
    parameters = fit.parameters
    if not settings.max_iter:
        return
    if not fit.solution.converged:
        yield ConvergenceWarning(
            f"The fit stopped after {fit.solution.n_iter} iterations without converging. Raise "
            "max_iter or tol, or the limits of the optimizer given as solver."
        )
    yield from _about_bound(settings, parameters)
    yield from map(UserWarning, _about_groups(parameters, data, scales, settings))
    yield from _about_repeated_values(parameters, data, scales)
    yield from _about_unique_variances(parameters, data)


def diagnose_start(settings: Settings, parameters: Parameters, data: Data) -> Iterator[Warning]:
    """The same for the start of a stream, whose small components may yet grow."""
    yield from _about_bound(settings, parameters)
    scales = Scales(data, len(parameters.means), allow_empty=True)
    yield from _about_repeated_values(parameters, data, scales)


def _about_bound(settings: Settings, parameters: Parameters) -> Iterator[Warning]:
    if settings.choose_k and len(parameters.means) == settings.n_components:
        yield UserWarning(
            f"n_components='auto' reached max_components={settings.n_components}, so there may be "
            "more groups. Raise max_components."
        )


def _about_unique_variances(parameters: Parameters, data: Data) -> Iterator[Warning]:
    structure = parameters.covariance_type
    if isinstance(structure, FactorAnalyzers) and (floored := structure.at_floor(parameters)).any():
        named = np.argwhere(floored)[:_MAX_NAMED]
        places = (f"{data.context.columns.describe(i)} in component {j}" for j, i in named)
        yield UserWarning(
            f"{floored.sum()} unique variance(s) fell to zero, and are held at {FLOOR:g} "
            f"of the column's variance: {', '.join(places)}. The factors explain such a column "
            "wholly (a Heywood case). Lower the rank, or drop a column that others determine."
        )


def _about_groups(
    parameters: Parameters, data: Data, scales: Scales, settings: Settings
) -> Iterator[str]:
    n_components, d = parameters.means.shape
    counts = parameters.weights * data.size
    if frozen := settings.frozen:  # a frozen weight says nothing about the rows
        counts[frozen.weights] = np.inf
    # With few rows in all, every component is small, and only one far below its share stands out.
    least = max(
        min(parameters.covariance_type.rows_needed(d) + 1, data.size / (10 * n_components)), 1.5
    )
    least = least if data.size >= 3 * n_components else 0.5
    if n_components > 1 and counts.min() < least:
        starved = np.flatnonzero(counts < least)
        remedy = "" if parameters.noise else ", which noise=True would set aside"
        others = f", and {len(starved) - 1} more are as small" if len(starved) > 1 else ""
        yield (
            f"Component {starved[0]} ended with almost no rows ({counts[starved[0]]:.2g}){others}. "
            f"It may hold stray rows{remedy}. Inspect its rows"
            f"{'' if settings.choose_k else ', or lower n_components if there are fewer groups'}."
        )
    elif not parameters.noise and (j := _stray_component(parameters, data, scales)) is not None:
        yield (
            f"Component {j} is spread thinly over the whole range of the data, so it probably "
            "holds stray rows and not a group. Pass noise=True to give them a uniform component."
        )


def _stray_component(parameters: Parameters, data: Data, scales: Scales) -> int | None:
    """A light component that is far wider than the rest and spans the rows' bounding box."""
    covariance_type = parameters.covariance_type
    weights = parameters.weights
    if covariance_type.shared or len(weights) < 2 or data.labels is not None:
        return None
    log_deviations = np.log(parameters.variances) / 2
    j = int(log_deviations.mean(axis=1).argmax())
    widening = log_deviations[j].mean() - np.delete(log_deviations.mean(axis=1), j).max()
    if weights[j] > _MAX_STRAYS or widening < np.log(1.5):
        return None
    _, low, high = initial_noise(data, scales, parameters.covariance_type)
    # A uniform component's deviation is 1 / √12 of its range, and a Gaussian cluster's under 1 / 5.
    return j if np.mean(log_deviations[j] - np.log(high - low)) > np.log(1 / 4.5) else None


def _about_repeated_values(parameters: Parameters, data: Data, scales: Scales) -> Iterator[Warning]:
    """A component that sits on one value of some columns, if those decide which rows it has."""
    weights = parameters.weights
    variances = parameters.variances
    spread = weights @ (variances + (parameters.means - weights @ parameters.means) ** 2)
    rounding = scales.rounding_variances_at(parameters.means)
    narrow = (variances < _FLAT * rounding + 1e-2 * spread) & (spread > 1.1 * variances)
    narrow = np.broadcast_to(narrow & (scales.tied > 0), parameters.means.shape)
    if data.labels is not None or not narrow.any():
        return
    sample = data.sample(_TESTED_ROWS, np.random.default_rng(0))
    best = sample.top_two(parameters)[0]
    row_weights = sample.relative_weights()
    for j in np.flatnonzero(narrow.any(axis=1)):
        own = best == j
        if not _MIN_TESTED_MEMBERS <= row_weights @ own <= len(own) - _MIN_TESTED_MEMBERS:
            continue
        rows = np.sort(sample.rows[own], axis=0)
        medians = rows[(rows == rows).sum(axis=0) // 2, np.arange(len(spread))]
        others = np.average(np.abs(sample.rows[own] - medians) > 0, 0, row_weights[own])
        repeated = narrow[j] & (others < _MAX_OTHERS) & (medians == medians)
        stride = len(own) // _TESTED_OTHERS + 1  # a pass with missing values is slow
        shares = row_weights * np.where(own, 1, stride * (np.arange(len(own)) % stride == 0))
        claimed = np.zeros(len(own), bool)
        rows = np.where(repeated, np.nan, sample.rows[shares > 0])
        claimed[shares > 0] = kernels.top_two(rows, parameters)[0] == j
        if shares @ (own != claimed) > _MAX_CHANGED * shares @ (own | claimed) or repeated.all():
            columns = np.flatnonzero(repeated)[:_MAX_NAMED]
            names = ", ".join(map(data.context.columns.describe, columns))
            yield UserWarning(
                f"The groups are decided by {names}"
                f"{' and more' * int(repeated.sum() > _MAX_NAMED)}: component {j} sits on the "
                f"repeated value {', '.join(map('{:g}'.format, medians[columns]))} there, and no "
                "other column sets it apart. Unless that split is wanted, drop such a column or "
                "those rows, or replace a code by NaN."
            )
            return
