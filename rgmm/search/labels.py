"""The search when some rows have known classes, which then number the components."""

import numpy as np
from scipy.special import chdtrc, kl_div

from rgmm.core.parameters import Parameters
from rgmm.data import Data, LocalData
from rgmm.data.source import joined

_LEVEL = 0.01


def labelled_examples(data: Data, limit: int) -> LocalData | None:
    """About `limit` labelled rows of each class at most, or `None` if none has weight."""
    if data.labels is None:
        return None
    known = np.flatnonzero((data.labels >= 0) & (data.relative_weights() > 0))
    if not len(known):
        return None
    classes = data.labels[known]
    order = np.argsort(classes, kind="stable")
    ranks = np.arange(len(order)) - np.searchsorted(classes[order], classes[order])
    strides = np.bincount(classes)[classes[order]] // max(limit, 1) + 1
    return _fetch(data, np.sort(known[order[ranks % strides == 0]]))


def with_unlabelled_rows(examples: LocalData, data: Data, limit: int) -> LocalData:
    """The examples, followed by about `limit` of the rows without a label."""
    assert data.labels is not None
    free = np.flatnonzero((data.labels < 0) & (data.relative_weights() > 0))
    if not len(free):
        return examples
    others = _fetch(data, free[:: len(free) // limit + 1])
    return joined(data.context, examples.weighted_block(), others.weighted_block())


def class_means(examples: LocalData, defaults: np.ndarray) -> np.ndarray:
    """Each class's mean, with the `defaults` where it has no value."""
    assert examples.labels is not None
    means = defaults.copy()
    for j in np.unique(examples.labels):
        rows = np.ma.masked_invalid(examples.rows[examples.labels == j])
        means[j] = np.where(rows.count(axis=0), rows.mean(axis=0).filled(0), means[j])
    return means


def _fetch(data: Data, indices: np.ndarray) -> LocalData:
    weights = None if data.weights is None else data.weights[indices] / data.weights[indices].mean()
    return data.fetch(indices, weights, 1.0)


def shares_differ(data: Data, fit: Parameters) -> bool:
    """Whether the classes are more or less common among the labelled rows than among the others.

    This is the G-test, on the labelled rows' counts and those that the `fit` expects of the others.
    """
    if data.labels is None or data.labels.min() >= 0:
        return False
    labelled = data.class_counts(len(fit.means))
    table = (
        np.array([labelled, data.moments(fit).counts - labelled]).clip(0) * data.size / data.total
    )
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    return chdtrc(len(labelled) - 1, 2 * kl_div(table, expected).sum()) < _LEVEL
