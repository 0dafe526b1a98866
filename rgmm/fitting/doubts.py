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
_MIN_RECALL = 0.3  # above chance, of a component's rows once the column is dropped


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
    if n_components > 1 and data.size >= 3 * n_components and counts.min() < least:
        starved = np.flatnonzero(counts < least)
        others = f", and {len(starved) - 1} more are as small" if len(starved) > 1 else ""
        yield (
            f"Component {starved[0]} ended with almost no rows ({counts[starved[0]]:.2g}){others}. "
            "It may hold outliers, or there may be fewer groups than components. Inspect its rows, "
            "or lower n_components."
        )
    unlabelled = data.labels is None
    if (
        unlabelled
        and n_components > 1
        and d > 1
        and (column := _deciding_column(components, data, scales)) is not None
    ):
        yield (
            f"The groups are decided by {data.context.columns.describe(column)}: a component sits "
            "on one repeated value of it, and the other columns do not set that component apart. "
            "Drop the column, or fit each of its values separately, unless that split is wanted."
        )


def _deciding_column(components: Components, data: Data, scales: Scales) -> int | None:
    form, weights = components.family.form, components.weights
    variances = form.column_squares(form.transpose(components.factors))
    spread = weights @ (variances + (components.means - weights @ components.means) ** 2)
    flat = (variances < _FLAT * scales.blur + 1e-3 * spread) & (scales.tied > _MIN_TIED)
    flat = np.broadcast_to(flat & (spread > 1.1 * variances), components.means.shape)
    if not flat.any():
        return None
    columns = np.flatnonzero(flat.any(axis=0))
    sample = data.sample(_TESTED_ROWS, np.random.default_rng(0))
    rows = sample.rows
    if np.isnan(rows).any():
        rows = data.context.kernel.score(rows, components.gaussians(), "filled").filled
    parts = [
        _labels(components, part.rows, columns) for part in Block(rows).parts(components.means.size)
    ]
    best, without = map(np.concatenate, zip(*parts, strict=True))
    sizes, kept = np.zeros(len(weights)), np.zeros((len(weights), len(columns)))
    np.add.at(sizes, best, sample.relative_weights())
    np.add.at(kept, best, (without == best[:, None]) * sample.relative_weights()[:, None])
    # Compare each component's precision and recall with chance, since the largest wins by default.
    claimed = np.zeros_like(kept)
    np.add.at(claimed, (without, np.arange(len(columns))), sample.relative_weights()[:, None])
    chance = sizes[:, None] * claimed / sample.n_rows
    agreement = (kept - chance) / np.maximum((sizes[:, None] + claimed) / 2 - chance, 1e-9)
    tested = (
        flat[:, columns]
        & (np.minimum(sizes, sample.n_rows - sizes) >= _MIN_TESTED_MEMBERS)[:, None]
    )
    agreement = np.where(tested, agreement, 1).min(axis=0)
    return int(columns[agreement.argmin()]) if agreement.min() < _MIN_RECALL else None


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
