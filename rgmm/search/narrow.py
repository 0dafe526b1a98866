"""Proposing narrow components where the rows are far denser than a mixture expects.

k-means never lands on a tight cluster inside a broad one, and a small sample misses a rare cluster
or a code such as −9999. All three show on a larger sample, as a grid cell with too many rows.
"""

import math

import numpy as np

from rgmm import kernels
from rgmm.core.parameters import Parameters
from rgmm.data import Data, LocalData
from rgmm.data.source import joined
from rgmm.kernels import Block

_MAX_ROWS = 2**16
_MAX_VALUES = 2**19
_N_GRIDS = 5
_WIDEST = 2.0
_FINEST = 1 / 40  # cells are measured in their component's deviations
_MAX_PROPOSALS = 4
_ALLOWED_DENSITY = 1.5  # times the expected one: the peak of a real cluster is no second cluster
_MIN_EXCESS = 3.0  # in nats


def large_sample(
    data: Data, small: LocalData, fit: Parameters, rng: np.random.Generator
) -> LocalData:
    """Many rows of `data`, and any `far_rows` beside them."""
    size = min(_MAX_ROWS, _MAX_VALUES // data.n_features)
    sample = data.sample(size, rng) if small.n_rows < min(size, data.n_counted) else small
    if not len(rows := far_rows(data, sample, fit)):
        return sample
    usual = sample.weighted_block()._replace(weights=sample.relative_weights())
    return joined(data.context, usual, Block(rows, np.ones(len(rows)), np.full(len(rows), -1)))


def far_rows(data: Data, sample: LocalData, fit: Parameters) -> np.ndarray:
    """The few rows that `fit` explains worst, if that is far worse than any row of the sample."""
    if sample.n_rows == data.n_counted:
        return np.empty(0)
    bound = kernels.score(sample.rows, fit, "log_density").min() - (10 + data.n_features)
    (worst,) = data.fold(_worst_rows, fit, bound, work=fit.row_work)
    return np.array([row for _, row in sorted(worst, key=lambda pair: pair[0])[:_MAX_PROPOSALS]])


def _worst_rows(block: Block, fit: Parameters, bound: float) -> tuple[list]:
    """The lowest log-densities under `bound` with their rows, in a list that folding joins."""
    scores = kernels.score(block.rows, fit, "log_density")
    low = np.flatnonzero((scores < bound) & (block.weights is None or block.weights > 0))
    low = low[np.argsort(scores[low], kind="stable")[:_MAX_PROPOSALS]]
    return (list(zip(scores[low], block.rows[low], strict=True)),)


def narrow_components(
    fit: Parameters, sample: LocalData, rounding: np.ndarray, rng: np.random.Generator
) -> tuple[Parameters, float]:
    """A component for each of the fullest cells, and the best one's excess.

    The excess estimates the evidence that the component would add, in nats per row. It is 0 if
    chance explains every cell.
    """
    n = sample.effective_size
    owners = sample.top_two(fit)[0]
    weights = sample.relative_weights() * (n / sample.n_rows)
    deviations = np.sqrt(fit.variances)
    offsets = sample.rows - fit.means[owners]
    missing = np.isnan(sample.rows)
    offsets[missing] = np.inf  # a cell of their own
    places = np.empty(offsets.shape)
    hashes = rng.integers(2**62, size=sample.n_features)
    proposals = []
    log_densities = kernels.score(sample.rows, fit, "log_density")
    # In many columns, cells a little finer than the widest are already empty.
    finest = max(n ** (-1 / sample.n_features), _FINEST)
    for width in _WIDEST * (finest / _WIDEST) ** (np.arange(_N_GRIDS) / (_N_GRIDS - 1)):
        widths = np.maximum(width * deviations, np.sqrt(12 * rounding))
        np.take(1 / widths, owners, axis=0, out=places, mode="clip")
        cells = _cells(np.multiply(places, offsets, out=places), owners, hashes)
        log_volumes = np.log(widths).sum(axis=1)[owners]
        if missing.any():
            log_volumes -= (np.log(widths)[owners] * missing).sum(axis=1)
        counts, excess = _excess(cells, weights, log_densities + log_volumes, n)
        full = np.flatnonzero(excess > _MIN_EXCESS)
        for cell in full[np.argsort(-excess[full])[:_MAX_PROPOSALS]]:
            members = np.flatnonzero(cells == cell)
            mean = sample.rows[members].mean(axis=0)
            owner = owners[members[0]]
            mean = np.where(np.isnan(mean), fit.means[owner], mean)
            factor = width / 3 * fit.factors[owner]  # about the deviation of a uniform cell
            proposals.append((excess[cell] / n, counts[cell] / n, mean, factor))
    if not proposals:
        return fit, 0.0
    best = sorted(proposals, key=lambda proposal: -proposal[0])[:_MAX_PROPOSALS]
    gains, fractions, means, factors = map(np.array, zip(*best, strict=True))
    narrow = fit._replace(log_weights=np.log(fractions), means=means)
    return narrow.with_factors(factors), float(gains[0])


def _cells(places: np.ndarray, owners: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """Numbers from 0 that rows share if they have one owner and their places round alike."""
    np.clip(places, -1e15, 1e15, out=places)
    places += 1.5 * 2**52  # so that the last bits hold the nearest whole number
    keys = np.einsum("ni,i->n", places.view(np.int64), hashes) + owners
    order = keys.argsort()
    cells = np.zeros(len(keys), np.intp)
    cells[order[1:]] = np.cumsum(np.diff(keys[order]) != 0)
    return cells


def _excess(
    cells: np.ndarray, weights: np.ndarray, log_chances: np.ndarray, n: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's count, and the log-likelihood ratio of that count to the allowed one.

    `log_chances` is the log-probability of each row's cell. Their median is added, as a
    penalty for testing so many cells.
    """
    counts = np.bincount(cells, weights)
    log_ratios = np.log(counts / n) - np.bincount(cells, weights * log_chances) / counts
    log_ratios = np.maximum(log_ratios - math.log(_ALLOWED_DENSITY), 0)
    typical = np.partition(log_chances, len(cells) // 2)[len(cells) // 2]
    return counts, counts * (log_ratios + np.expm1(-log_ratios)) + typical
