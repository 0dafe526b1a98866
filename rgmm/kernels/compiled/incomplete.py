"""The sweep for triangular whiteners and missing values; `holes` has the formulas.

Each row has a pattern of its own, so its small system is solved with a component in each lane.
The filled rows then take the steps of the dense sweep.
"""

import math

import numpy as np

from rgmm.kernels.compiled import calling, dense
from rgmm.kernels.compiled.calling import given, written
from rgmm.kernels.compiled.simd import (
    VECTOR_BYTES,
    constant,
    fma,
    gather,
    lanes,
    load,
    repeat,
    store,
)
from rgmm.kernels.compiled.tiles import (
    LINE,
    TILE,
    add_moments,
    helper,
    mirror,
    normalize,
    transpose,
    whiten,
)
from rgmm.kernels.holes import unit_precisions
from rgmm.kernels.values import LOG_TWO_PI, Block, Gaussians, Moments, Scores

_LANES = VECTOR_BYTES // 8
_STORED_ENTRIES = 2**12  # of a tile's inverses; rows that miss many values make shorter tiles
_PIVOTS_PER_LOGARITHM = 16  # each lies between 1e-16 and 1, so their product cannot underflow


@helper
def _find_holes(
    rows: np.ndarray, start: int, room: int, ends: np.ndarray, holes: np.ndarray
) -> int:
    """List the missing columns of as many rows as fit. Row t has holes[ends[t] : ends[t + 1]]."""
    found = 0
    for t in range(min(TILE, len(rows) - start)):
        for i in range(rows.shape[1]):
            holes[found] = i
            found += math.isnan(rows[start + t, i])
        room -= (found - ends[t]) ** 2
        if room < 0:
            return t
        ends[t + 1] = found
    return min(TILE, len(rows) - start)


@helper
def _invert(matrix: np.ndarray, at: int, m: int, pivots: np.ndarray, logs: np.ndarray) -> None:
    """Gauss-Jordan in place on an m × m matrix of vectors. Add its log-determinant to `logs`."""
    step, zero, one = lanes(matrix), constant(matrix, 0), constant(matrix, 1)
    product = one
    for p in range(m):
        row = at + p * m * step
        pivot = load(matrix, row + p * step)
        product, inverse = product * pivot, one / pivot
        store(matrix, row + p * step, one)
        for b in range(0, m * step, step):
            store(matrix, row + b, load(matrix, row + b) * inverse)
        for a in range(m):
            if a != p:
                other = at + a * m * step
                factor = zero - load(matrix, other + p * step)
                store(matrix, other + p * step, zero)
                for b in range(0, m * step, step):
                    moved = fma(factor, load(matrix, row + b), load(matrix, other + b))
                    store(matrix, other + b, moved)
        if p == m - 1 or p % _PIVOTS_PER_LOGARITHM == _PIVOTS_PER_LOGARITHM - 1:
            store(pivots, 0, product)
            product = one
            for lane in range(step if m > 1 else 0):  # one pivot alone is 1
                logs[lane] += math.log(pivots[lane])


@helper
def _condition(
    rows: np.ndarray, start: int, count: int, ends: np.ndarray, holes: np.ndarray,
    columns: np.ndarray, precisions: np.ndarray, scaled: np.ndarray, inverses: np.ndarray,
    fills: np.ndarray, extras: np.ndarray,
) -> None:  # fmt: skip
    """For one vector of components: each row's inverse, filled values and extra distance.

    `columns` holds the means, the scales, and what a missing value adds to the distance.
    """
    d, step, zero = rows.shape[1], lanes(scaled), constant(scaled, 0)
    at, pulls = 0, d * step
    for t in range(count):
        first, m, extra = ends[t], ends[t + 1] - ends[t], zero
        for i in range(d if m else 0):
            offset = repeat(rows, (start + t) * d + i) - load(columns, i * step)
            store(scaled, i * step, offset * load(columns, (d + i) * step))
        for a in range(m):
            store(scaled, holes[first + a] * step, zero)
            extra = extra + load(columns, (2 * d + holes[first + a]) * step)
        for a in range(m):
            row, pull = holes[first + a] * d * step, zero
            for i in range(0, d * step, step):
                pull = fma(load(precisions, row + i), load(scaled, i), pull)
            store(scaled, pulls + a * step, pull)
            for b in range(m):
                entry = load(precisions, row + holes[first + b] * step)
                store(inverses, at + (a * m + b) * step, entry)
        store(extras, t * step, extra)
        _invert(inverses, at, m, scaled, extras[t * step :])
        for a in range(m):
            i, shift = holes[first + a], zero
            for b in range(m):
                shift = fma(load(inverses, at), load(scaled, pulls + b * step), shift)
                at += step
            mean = load(columns, i * step) - shift / load(columns, (d + i) * step)
            store(fills, (first + a) * step, mean)


@helper
def _add_inverses(
    count: int, ends: np.ndarray, holes: np.ndarray, inverses: np.ndarray, roots: np.ndarray,
    lines: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Add each row's conditional covariance, times its share, for one vector of components."""
    at, step, d = 0, lanes(inverses), len(sums)
    for t in range(count):
        root = gather(roots, t, lines, 0)
        for a in range(ends[t], ends[t + 1]):
            for b in range(ends[t], ends[t + 1]):
                cell = (holes[a] * d + holes[b]) * step
                store(sums, cell, fma(root * root, load(inverses, at), load(sums, cell)))
                at += step


def _sweep(
    rows: np.ndarray, weights: np.ndarray, labels: np.ndarray, limits: tuple, out: tuple,
    indices: np.ndarray, offsets: np.ndarray, means: np.ndarray, whiteners: np.ndarray,
    columns: np.ndarray, precisions: np.ndarray, lines: np.ndarray, ends: np.ndarray,
    holes: np.ndarray, scaled: np.ndarray, inverses: np.ndarray, fills: np.ndarray,
    extras: np.ndarray, terms: np.ndarray, tile: np.ndarray, y: np.ndarray, z: np.ndarray,
    sums: np.ndarray, unseen: np.ndarray, filled: np.ndarray,
) -> float:  # fmt: skip
    (n_components, d), step = means.shape, lanes(scaled)
    stride = d * LINE if len(sums) else 0
    start, log_likelihood = np.intp(0), 0.0
    while start < len(rows):
        count = _find_holes(rows, start, inverses.shape[1] // step, ends, holes)
        width = transpose(rows, start, count, indices, tile, np.intp(LINE))
        for v in range(len(columns)):
            _condition(
                rows, start, count, ends, holes, columns[v], precisions[v], scaled, inverses[v],
                fills[v], extras[v],
            )  # fmt: skip
        for t in range(count):
            for h in range(ends[t], ends[t + 1]):
                holes[len(holes) // 2 + h] = holes[h] * LINE + t
        for t in range(count, width):  # the padding must not carry NaN into the sums
            for i in range(d):
                tile[i * LINE + t] = means[0, i]
        for j in range(n_components):
            v, lane = divmod(j, step)
            for h in range(ends[count]):
                tile[holes[len(holes) // 2 + h]] = fills[v, h * step + lane]
            whiten(tile, width, means, whiteners, j, z, j * stride, terms, j * LINE)
            for t in range(count):
                terms[j * LINE + t] += extras[v, t * step + lane]
        log_likelihood += normalize(
            terms, start, count, width, offsets, weights, labels, limits, out
        )
        for j in range(len(sums)):
            add_moments(z, j * stride, d, width, terms, j * LINE, indices, y, sums, j)
        for v in range(len(unseen)):
            _add_inverses(count, ends, holes, inverses[v], terms, lines[v], unseen[v])
        for t in range(count if len(filled) else 0):
            for h in range(ends[t], ends[t + 1]):
                mean = 0.0
                for j in range(n_components):
                    mean += terms[j * LINE + t] ** 2 * fills[j // step, h * step + j % step]
                filled[start + t, holes[h]] = mean
        start += count
    mirror(sums)
    return log_likelihood


class Sweep:
    def __init__(self, dtype: np.dtype) -> None:
        self._sweep = calling.build(
            _sweep, *calling.block_types(dtype), *(given(float, n) for n in (1, 2, 3, 3, 3)),
            given(np.intp, 2), *[written(np.intp, 1)] * 2, written(float, 1),
            *[written(float, 2)] * 3, *[written(float, 1)] * 4,
            *(written(float, n) for n in (3, 4, 2)),
        )  # fmt: skip

    def moments(self, block: Block, gaussians: Gaussians, incomplete: bool) -> Moments:
        return self._run(block, gaussians, None)

    def score(self, rows: np.ndarray, gaussians: Gaussians, incomplete: bool, out: Scores) -> None:
        self._run(Block(rows), gaussians, out)

    def _run(self, block: Block, gaussians: Gaussians, out: Scores | None) -> Moments:
        n_components, d = gaussians.means.shape
        precisions, scales = unit_precisions(gaussians.whiteners)
        columns = np.hstack([gaussians.means, scales, 2 * np.log(scales) - LOG_TWO_PI])
        # Spare lanes repeat the last component.
        order = np.arange(n_components + -n_components % _LANES).clip(max=n_components - 1)
        order = order.reshape(-1, _LANES)
        by_lane = (each.reshape(n_components, -1)[order] for each in (columns, precisions))
        room = max(min(_STORED_ENTRIES, TILE * d * d), 4 * d * d)
        n_holes = min(room, TILE * d) + d + 1
        kept = (np.empty((len(order), size * _LANES)) for size in (room, n_holes, TILE))
        *work, sums = dense.buffers(gaussians, scoring=out is not None)
        unseen = np.zeros((len(order) if out is None else 0, d, d, _LANES))
        log_likelihood = self._sweep(
            *calling.block_arguments(block, out), *gaussians,
            *(each.swapaxes(1, 2).copy() for each in by_lane), order * LINE,
            np.zeros(TILE + 1, np.intp), np.empty(2 * n_holes, np.intp), np.empty(2 * d * _LANES),
            *kept, *work, sums, unseen, (out or Scores()).filled,
        )  # fmt: skip
        if out is None:
            unit = gaussians.whiteners / scales[:, None]
            unseen = np.moveaxis(unseen, 3, 1).reshape(-1, d, d)[:n_components]
            sums[:, :d, :d] += unit @ unseen @ unit.swapaxes(1, 2)
        return dense.unpack(np.asarray(log_likelihood), sums, d)
