"""Reasons to doubt a fit, each as a warning that names the cause and a remedy."""

from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from rgmm.data import Data
from rgmm.data.scales import Scales
from rgmm.fitting.fitter import Outcome
from rgmm.fitting.settings import Settings
from rgmm.kernels import LOG_TWO_PI, Block
from rgmm.model.components import Components
from rgmm.model.frozen import Frozen

_MIN_TIED = 0.2  # of a column's values, for it to count as discrete
_FLAT = 1.5  # a variance below this many times the blur is that of one value
_TESTED_ROWS, _MIN_TESTED_MEMBERS = 512, 5
_MIN_AGREEMENT = 0.3  # above chance, on a component's rows once the column is dropped
_MAX_NAMED = 5


def doubts(settings: Settings, outcome: Outcome, data: Data, scales: Scales) -> Iterator[Warning]:
    components = outcome.parameters.components
    if not settings.max_iter:
        return
    if not outcome.fit.converged:
        yield ConvergenceWarning(
            f"The fit stopped after {outcome.fit.n_iter} iterations without converging. Raise "
            "max_iter or tol, or the limits of the optimizer given as solver."
        )
    yield from about_bound(settings, components)
    yield from map(UserWarning, _about_groups(components, data, scales, settings.frozen))


def about_bound(settings: Settings, components: Components) -> Iterator[Warning]:
    if settings.choose and len(components.means) == settings.n_components:
        yield UserWarning(
            f"n_components='auto' reached max_components={settings.n_components}, so there may be "
            "more groups. Raise max_components."
        )


def _about_groups(
    components: Components, data: Data, scales: Scales, frozen: Frozen | None
) -> Iterator[str]:
    (n_components, d), counts = components.means.shape, components.weights * data.size
    if frozen:  # a frozen weight says nothing about the rows
        counts[frozen.weights] = np.inf
    # With few rows in all, every component is small, and only one far below its share stands out.
    least = max(min(components.family.rows_needed(d) + 1, data.size / (10 * n_components)), 1.5)
    least = least if data.size >= 3 * n_components else 0.5
    if n_components > 1 and counts.min() < least:
        starved = np.flatnonzero(counts < least)
        others = f", and {len(starved) - 1} more are as small" if len(starved) > 1 else ""
        yield (
            f"Component {starved[0]} ended with almost no rows ({counts[starved[0]]:.2g}){others}. "
            "It may hold outliers, or there may be fewer groups than components. Inspect its rows, "
            "or lower n_components."
        )
    if data.labels is None and n_components > 1 and d > 1:
        names = list(
            map(data.context.columns.describe, _deciding_columns(components, data, scales))
        )
        if names:
            yield (
                f"The groups are decided by {', '.join(names[:_MAX_NAMED])}"
                f"{' and more' * (len(names) > _MAX_NAMED)}: a component sits on one repeated "
                "value there, and the other columns do not set it apart. Drop such a column, or "
                "fit each of its values separately, unless that split is wanted."
            )


def _deciding_columns(components: Components, data: Data, scales: Scales) -> list[int]:
    """One discrete column without which a component is lost, or else several, as when one-hot."""
    form, weights = components.family.form, components.weights
    variances = form.column_squares(form.transpose(components.factors))
    spread = weights @ (variances + (components.means - weights @ components.means) ** 2)
    flat = (variances < _FLAT * scales.blur + 1e-3 * spread) & (scales.tied > _MIN_TIED)
    flat = np.broadcast_to(flat & (spread > 1.1 * variances), components.means.shape)
    if not len(columns := np.flatnonzero(flat.any(axis=0))):
        return []
    sample, gaussians = data.sample(_TESTED_ROWS, np.random.default_rng(0)), components.gaussians()
    rows, row_weights = sample.rows, sample.relative_weights()
    if np.isnan(rows).any():
        rows = data.context.kernel.score(rows, gaussians, "filled").filled
    parts = [_labels(components, p.rows, columns) for p in Block(rows).parts(components.means.size)]
    best, without = map(np.concatenate, zip(*parts, strict=True))
    agreement = _agreement(best, without, row_weights, flat[:, columns])
    if agreement.min() < _MIN_AGREEMENT:
        return [int(columns[agreement.argmin()])]
    if not 1 < len(columns) < len(spread):
        return []
    rest = np.flatnonzero(~flat.any(axis=0))
    factors = form.factor(form.select(components.covariances, rest))
    marginal = Components.from_factors(
        components.family, weights, components.means[:, rest], factors
    )
    without = data.context.kernel.score(rows[:, rest].copy(), marginal.gaussians(), "best").best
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
    components: Components, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's component (n,), and the same with each of the `columns` dropped (n, m).

    Dropping a column divides the density by that of the column given the others.
    """
    form, whiteners = components.family.form, components.whiteners
    z = form.apply_to_rows(whiteners, rows - components.means[:, None])
    terms = components.gaussians().offsets[:, None] - np.einsum("kni,kni->kn", z, z) / 2
    precisions = form.column_squares(whiteners)[:, None, columns]
    pulls = form.apply_to_rows(form.transpose(whiteners), z)[..., columns]
    conditionals = (np.log(precisions) - LOG_TWO_PI - pulls**2 / precisions) / 2
    return terms.argmax(axis=0), (terms[..., None] - conditionals).argmax(axis=0)
