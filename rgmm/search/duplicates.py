"""Telling copies of a row, as in a bootstrap or under a weight, from rows that round alike.

A component on one copied row has no spread, so the evidence would give each such row its own.
"""

import numpy as np
from scipy.spatial.distance import cdist

from rgmm.data import LocalData
from rgmm.data.scales import Scales
from rgmm.kernels import Block

_MAX_PROBES = 32
_MAX_BIN_ROWS = 1000
_N_HEAVIEST = 10  # rows that may be spikes, and so must not set the typical weight
_SPIKE = 8  # times the heaviest of the other rows: the data really has a mass there


def trusted_size(sample: LocalData, scales: Scales) -> float:
    """The effective number of rows. For binned data, the weights count as frequencies."""
    weights = sample.weights
    size = sample.effective_size
    if weights is None or not scales.on_lattice:
        return size
    if not _fills_grid(*_merged(sample), sample.relative_weights().min(), scales):
        return size
    return max(size, min(weights.sum() / weights.min(), _MAX_BIN_ROWS * sample.n_rows))


def _fills_grid(rows: np.ndarray, weights: np.ndarray, lightest: float, scales: Scales) -> bool:
    """Whether rounding explains the heavy rows: most have another in the next cell of the grid."""
    heavy = rows[weights > 1.5 * lightest]
    if not len(heavy):
        return False
    steps = np.sqrt(12 * scales.rounding_variances) / scales.widths
    probes = heavy[:: len(heavy) // _MAX_PROBES + 1]
    distances = cdist(*(scales.standardize(x) / steps for x in (probes, rows)), "cityblock")
    return bool((np.abs(distances - 1) < 0.5).any(axis=1).mean() > 0.5)


def without_duplicates(sample: LocalData, scales: Scales) -> LocalData:
    """The distinct rows, in units of the typical weight. Only a spike counts as more than one."""
    rows, weights = _merged(sample)
    plain = sample.weights is None and len(rows) == sample.n_rows
    lightest = sample.relative_weights().min()
    if plain or len(rows) < 2 * _N_HEAVIEST or _fills_grid(rows, weights, lightest, scales):
        return sample
    ascending = np.sort(weights)[:-_N_HEAVIEST]
    ends = np.cumsum(ascending)
    typical = ascending[ends.searchsorted(ends[-1] / 2)]
    spikes = weights > _SPIKE * ascending[-1]
    weights = np.where(spikes, weights, np.minimum(weights, typical)) / typical
    block = Block(rows, None if (weights == 1).all() else weights)
    distinct = LocalData(block, sample.total / weights.sum(), sample.context)
    distinct.effective_size = float(weights.sum())
    return distinct


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first occurs, and where each row's first copy is."""
    bits = np.ascontiguousarray(rows).view(np.uint64)
    hashes = np.sort(
        (bits ^ bits >> 32) @ np.arange(3, 2 * rows.shape[1] + 3, 2, dtype=np.uint64) ** 9
    )
    if (hashes[1:] != hashes[:-1]).all():  # which is far quicker to find
        return np.arange(len(rows)), np.arange(len(rows))
    keys = bits.view(np.dtype((np.void, rows[0].nbytes)))[:, 0]
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(firsts), firsts[which]


def _merged(sample: LocalData) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct row, and its total relative weight."""
    firsts, owners = distinct_rows(sample.rows)
    return sample.rows[firsts], np.bincount(owners, sample.relative_weights())[firsts]
