"""Reasons to doubt a fit, each as a warning that names the cause and a remedy."""

from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from rgmm import kernels
from rgmm.core.frozen import Frozen
from rgmm.core.parameters import Parameters
from rgmm.data import Data
from rgmm.data.scales import Scales
from rgmm.fitting.fit import Fit
from rgmm.fitting.settings import Settings
from rgmm.kernels import Block
from rgmm.model.noise import initial_noise
from rgmm.model.regression import marginal

_MAX_STRAYS = 0.2  # of the rows
_MIN_TIED = 0.2  # of a column's values, for it to count as discrete
_FLAT = 1.5  # a variance below this many times the rounding variance is that of one value
_TESTED_ROWS = 512
_MIN_TESTED_MEMBERS = 5
_MIN_AGREEMENT = 0.3  # above chance, on a component's rows once the column is dropped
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
    yield from about_bound(settings, parameters)
    yield from map(UserWarning, _about_groups(parameters, data, scales, settings.frozen))


def about_bound(settings: Settings, parameters: Parameters) -> Iterator[Warning]:
    if settings.choose_k and len(parameters.means) == settings.n_components:
        yield UserWarning(
            f"n_components='auto' reached max_components={settings.n_components}, so there may be "
            "more groups. Raise max_components."
        )


def _about_groups(
    parameters: Parameters, data: Data, scales: Scales, frozen: Frozen | None
) -> Iterator[str]:
    n_components, d = parameters.means.shape
    counts = parameters.weights * data.size
    if frozen:  # a frozen weight says nothing about the rows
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
            f"It may hold stray rows{remedy}, or there may be fewer groups than components. "
            "Inspect its rows, or lower n_components."
        )
    elif not parameters.noise and (j := _stray_component(parameters, data, scales)) is not None:
        yield (
            f"Component {j} is spread thinly over the whole range of the data, so it probably "
            "holds stray rows and not a group. Pass noise=True to give them a uniform component."
        )
    if data.labels is None and n_components > 1 and d > 1:
        names = list(
            map(data.context.columns.describe, _deciding_columns(parameters, data, scales))
        )
        if names:
            yield (
                f"The groups are decided by {', '.join(names[:_MAX_NAMED])}"
                f"{' and more' * (len(names) > _MAX_NAMED)}: a component sits on one repeated "
                "value there, and the other columns do not set it apart. Drop such a column, or "
                "fit each of its values separately, unless that split is wanted."
            )


def _stray_component(parameters: Parameters, data: Data, scales: Scales) -> int | None:
    """A light component that is far wider than the rest and spans the rows' bounding box."""
    covariance_type = parameters.covariance_type
    weights = parameters.weights
    if covariance_type.shared or len(weights) < 2 or data.labels is not None:
        return None
    log_deviations = (
        np.log(covariance_type.column_squares(covariance_type.transpose(parameters.factors))) / 2
    )
    j = int(log_deviations.mean(axis=1).argmax())
    widening = log_deviations[j].mean() - np.delete(log_deviations.mean(axis=1), j).max()
    if weights[j] > _MAX_STRAYS or widening < np.log(1.5):
        return None
    _, low, high = initial_noise(data, scales, parameters.covariance_type)
    # A uniform component's deviation is 1 / √12 of its range, and a Gaussian cluster's under 1 / 5.
    return j if np.mean(log_deviations[j] - np.log(high - low)) > np.log(1 / 4.5) else None


def _deciding_columns(parameters: Parameters, data: Data, scales: Scales) -> list[int]:
    """One discrete column without which a component is lost, or else several, as when one-hot."""
    covariance_type = parameters.covariance_type
    weights = parameters.weights
    variances = covariance_type.column_squares(covariance_type.transpose(parameters.factors))
    spread = weights @ (variances + (parameters.means - weights @ parameters.means) ** 2)
    flat = (variances < _FLAT * scales.rounding_variances + 1e-3 * spread) & (
        scales.tied > _MIN_TIED
    )
    flat = np.broadcast_to(flat & (spread > 1.1 * variances), parameters.means.shape)
    if not len(columns := np.flatnonzero(flat.any(axis=0))):
        return []
    sample = data.sample(_TESTED_ROWS, np.random.default_rng(0))
    rows = sample.rows
    row_weights = sample.relative_weights()
    if np.isnan(rows).any():
        rows = kernels.score(rows, parameters, "impute")
    parts = [_labels(parameters, p.rows, columns) for p in Block(rows).parts(parameters.means.size)]
    best, without = map(np.concatenate, zip(*parts, strict=True))
    agreement = _agreement(best, without, row_weights, flat[:, columns])
    if agreement.min() < _MIN_AGREEMENT:
        return [int(columns[agreement.argmin()])]
    if not 1 < len(columns) < len(spread):
        return []
    rest = np.flatnonzero(~flat.any(axis=0))
    factors = covariance_type.factorize(covariance_type.select(parameters.covariances, rest))[0]
    others = marginal(parameters, rest, factors)
    without = kernels.top_two(rows[:, rest].copy(), others)[0]
    lost = (
        _agreement(best, without[:, None], row_weights, np.any(flat, axis=1).reshape(-1, 1))[0]
        < _MIN_AGREEMENT
    )
    # Many discrete columns that together make the groups are the data, not a nuisance.
    return columns.tolist() if lost and (scales.tied[rest] < 0.9).any() else []


def _agreement(
    best: np.ndarray, without: np.ndarray, weights: np.ndarray, tested: np.ndarray
) -> np.ndarray:
    """For each column of other labels, Cohen's kappa of the worst `tested` component."""
    sizes = np.bincount(best, weights, len(tested))[:, None]
    kept, claimed = np.zeros((2, *tested.shape))
    np.add.at(kept, best, (without == best[:, None]) * weights[:, None])
    np.add.at(claimed, (without, np.arange(without.shape[1])), weights[:, None])
    chance = sizes * claimed / len(best)
    kappas = (kept - chance) / np.maximum((sizes + claimed) / 2 - chance, 1e-9)
    tested = tested & (np.minimum(sizes, len(best) - sizes) >= _MIN_TESTED_MEMBERS)
    return np.where(tested, kappas, 1).min(axis=0)


def _labels(
    parameters: Parameters, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's component (n,), and the same with each of the `columns` dropped (n, m).

    Dropping a column divides the density by that of the column given the others.
    """
    covariance_type = parameters.covariance_type
    whiteners = parameters.whiteners
    z = covariance_type.apply_to_rows(whiteners, rows - parameters.means[:, None])
    peaks = parameters.log_peaks
    terms = peaks[:, None] - np.einsum("kni,kni->kn", z, z) / 2
    precisions = covariance_type.column_squares(whiteners)[:, None, columns]
    pulls = covariance_type.apply_to_rows(covariance_type.transpose(whiteners), z)[..., columns]
    conditionals = (np.log(precisions) - pulls**2 / precisions) / 2
    return terms.argmax(axis=0), (terms[..., None] - conditionals).argmax(axis=0)
