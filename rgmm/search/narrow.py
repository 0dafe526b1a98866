"""Proposing narrow components where the rows are far denser than a mixture expects.

k-means never lands on a tight cluster inside a broad one, and a small sample misses a rare cluster
or a sentinel. All three show on a larger sample, as a cell of a grid that holds too many rows.
"""

import math

import numpy as np

from rgmm import kernels
from rgmm.data import Data, LocalData
from rgmm.data.base import joined
from rgmm.kernels import Block
from rgmm.model.parameters import Parameters

_MAX_ROWS, _MAX_VALUES = 2**16, 2**20
_CELL_WIDTHS = (2.0, 1 / 2, 1 / 8)  # in deviations of the component that a row belongs to
_MAX_PROPOSALS = 4


def large_sample(
    data: Data, small: LocalData, fit: Parameters, rng: np.random.Generator
) -> LocalData:
    """Many rows of `data`, and any others that `fit` explains far worse than all of those."""
    size = min(_MAX_ROWS, _MAX_VALUES // data.n_features)
    sample = data.sample(size, rng) if small.n_rows < min(size, data.n_counted) else small
    if sample.n_rows == data.n_counted:
        return sample
    bound = kernels.score(sample.rows, fit, "log_density").min() - (10 + data.n_features)
    (worst,) = data.fold(_worst_rows, fit, bound, work=fit.row_work)
    if not worst:
        return sample
    rows = np.array([row for _, row in sorted(worst, key=lambda pair: pair[0])[:_MAX_PROPOSALS]])
    usual = sample.weighted_block()._replace(weights=sample.relative_weights())
    return joined(data.context, usual, Block(rows, np.ones(len(rows)), np.full(len(rows), -1)))


def _worst_rows(block: Block, fit: Parameters, bound: float) -> tuple[list]:
    """The lowest log-densities under `bound` with their rows, in a list that folding joins."""
    scores = kernels.score(block.rows, fit, "log_density")
    low = np.flatnonzero((scores < bound) & (block.weights is None or block.weights > 0))
    low = low[np.argsort(scores[low], kind="stable")[:_MAX_PROPOSALS]]
    return (list(zip(scores[low], block.rows[low], strict=True)),)


def with_narrow_components(
    fit: Parameters, sample: LocalData, rounding: np.ndarray, rng: np.random.Generator
) -> tuple[Parameters, float]:
    """The mixture with a component on each of the fullest cells, and the best one's excess.

    The excess estimates the evidence that the component would add, in nats per row. It is 0, and
    no component is added, if chance explains every cell.
    """
    kind, n = fit.kind, sample.effective_size
    owners, weights = sample.top_two(fit)[0], sample.relative_weights() * (n / sample.n_rows)
    log_densities = kernels.score(sample.rows, fit, "log_density")
    offsets, missing = sample.rows - fit.means[owners], np.isnan(sample.rows)
    offsets[missing] = np.inf
    deviations = np.sqrt(kind.column_squares(kind.transpose(fit.factors)))
    hashes, proposals = rng.integers(2**62, size=sample.n_features), []
    for width in _CELL_WIDTHS:
        widths = np.maximum(width * deviations, np.sqrt(12 * rounding))[owners]
        keys = np.floor((offsets / widths).clip(-1e15, 1e15)).astype(np.int64) @ hashes + owners
        cells = np.unique(keys, return_inverse=True)[1]
        log_chances = log_densities + np.log(
            widths, out=np.zeros(widths.shape), where=~missing
        ).sum(1)
        counts, excess = _excess(cells, weights, log_chances, n)
        for cell in np.argsort(-excess)[:_MAX_PROPOSALS]:
            if excess[cell] > 2 * math.log(n + 1):
                row = int(np.argmax(cells == cell))
                proposals.append((excess[cell] / n, row, min(width, 1.0), counts[cell] / n))
    if not proposals:
        return fit, 0.0
    best = sorted(proposals, reverse=True)[:_MAX_PROPOSALS]
    gains, rows, sizes, shares = map(np.array, zip(*best, strict=True))
    means = np.where(missing[rows], fit.means[owners[rows]], sample.rows[rows])
    factors = np.concatenate([fit.factors, kind.each(sizes) * fit.factors[owners[rows]]])
    log_weights = np.append(fit.log_weights, np.log(shares))
    more = fit._replace(log_weights=log_weights, means=np.vstack([fit.means, means]))
    return more.with_factors(factors), float(gains[0])


def _excess(
    cells: np.ndarray, weights: np.ndarray, log_chances: np.ndarray, n: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's count, and the log-likelihood ratio of that count to the expected one.

    `log_chances` is the log-probability of each row's cell. Pointing out one cell costs as much
    as a typical one of these.
    """
    counts = np.bincount(cells, weights)
    log_ratios = np.log(counts / n) - np.bincount(cells, weights * log_chances) / counts
    log_ratios = np.maximum(log_ratios, 0)
    return counts, counts * (log_ratios + np.expm1(-log_ratios)) + np.median(log_chances)
