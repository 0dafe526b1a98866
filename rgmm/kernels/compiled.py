"""The Numba kernel: the sums of `blas`, fused, on triangles only, and without the GIL.

A tile holds `_TILE` rows of the data with the row index innermost, one line for each
coordinate, so that every vector instruction works on `LANES` rows at once.
"""

import math
import threading

import numpy as np
from numba import njit, types

from rgmm.kernels.blas import MAX_DISTANCE, MOMENT_CUTOFF, SCORE_CUTOFF, Gaussians
from rgmm.kernels.simd import (
    LANES,
    add_totals,
    fma,
    gather,
    if_greater,
    load,
    low_bits_to_exponent,
    splat,
    sqrt,
    store,
)

_TILE = 256
_LINE = _TILE + 8  # lines a power of two apart would fall on the same cache sets
_PAIR = 2 * LANES
_MIN_SPARSE_FEATURES = 16

_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_LOG2_E, _LN2_HIGH, _LN2_LOW = 1 / math.log(2), 0.693145751953125, 1.4286068203094173e-06
_ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves the nearest integer, biased, in the low bits

_helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_helper
def _whiten(
    tile: np.ndarray, width: int, mean: np.ndarray, whitener: np.ndarray, z: np.ndarray,
    distances: np.ndarray,
) -> None:  # fmt: skip
    """z = whitener (x − mean) and its squared norm, four lines by two vectors at a time."""
    d = len(mean)
    for t in range(0, width, _PAIR):
        for i in range(d):
            centre, at = splat(mean[i]), i * _LINE + t
            store(z, at, load(tile, at) - centre)
            store(z, at + LANES, load(tile, at + LANES) - centre)
        left = right = splat(0.0)
        for i in range(0, d - 3, 4):  # in place: line i depends only on lines i and beyond
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
            for k in range(i, d):
                a, b = load(z, k * _LINE + t), load(z, k * _LINE + t + LANES)
                w0, w1 = splat(whitener[i, k]), splat(whitener[i + 1, k])
                w2, w3 = splat(whitener[i + 2, k]), splat(whitener[i + 3, k])
                a0, a1, a2, a3 = fma(w0, a, a0), fma(w1, a, a1), fma(w2, a, a2), fma(w3, a, a3)
                b0, b1, b2, b3 = fma(w0, b, b0), fma(w1, b, b1), fma(w2, b, b2), fma(w3, b, b3)
            at = i * _LINE + t
            for a, b in ((a0, b0), (a1, b1), (a2, b2), (a3, b3)):
                store(z, at, a)
                store(z, at + LANES, b)
                left, right, at = fma(a, a, left), fma(b, b, right), at + _LINE
        for i in range(d - d % 4, d):
            a = b = splat(0.0)
            for k in range(i, d):
                w0, at = splat(whitener[i, k]), k * _LINE + t
                a, b = fma(w0, load(z, at), a), fma(w0, load(z, at + LANES), b)
            store(z, i * _LINE + t, a)
            store(z, i * _LINE + t + LANES, b)
            left, right = fma(a, a, left), fma(b, b, right)
        store(distances, t, left)
        store(distances, t + LANES, right)


@_helper
def _exponentiate(
    terms: np.ndarray, width: int, offsets: np.ndarray, cutoff: float, peaks: np.ndarray,
    totals: np.ndarray,
) -> None:  # fmt: skip
    """Turn squared distances into square roots of densities, relative to each row's peak."""
    zero, half, ceiling = splat(0.0), splat(0.5), splat(MAX_DISTANCE)
    for t in range(0, width, LANES):
        peak = splat(-np.inf)
        for j in range(len(offsets)):
            distance = load(terms, j * _LINE + t)
            term = splat(offsets[j]) - half * if_greater(ceiling, distance, distance, ceiling)
            store(terms, j * _LINE + t, term)
            peak = if_greater(term, peak, term, peak)
        store(peaks, t, peak)
        store(totals, t, zero)
    floor = splat(cutoff / 2)
    for j in range(len(offsets)):
        for t in range(0, width, LANES):
            exponent = half * (load(terms, j * _LINE + t) - load(peaks, t))
            x = if_greater(exponent, floor, exponent, floor)
            # exp(x) = 2ⁿ exp(x − n log 2), with the second factor from its series.
            rounded = fma(x, splat(_LOG2_E), splat(_ROUNDER))
            n = rounded - splat(_ROUNDER)
            x = fma(n, splat(-_LN2_LOW), fma(n, splat(-_LN2_HIGH), x))
            series = zero
            for coefficient in _EXP_SERIES:
                series = fma(series, x, splat(coefficient))
            root = if_greater(exponent, floor, series * low_bits_to_exponent(rounded), zero)
            store(terms, j * _LINE + t, root)
            store(totals, t, fma(root, root, load(totals, t)))


@_helper
def _weigh(
    z: np.ndarray, d: int, width: int, roots: np.ndarray, scales: np.ndarray, kept: np.ndarray,
    out: np.ndarray,
) -> int:  # fmt: skip
    """Write √(w r) [z; 1] to `out`, without the rows of r = 0 if many; return its width."""
    last = d * _LINE
    for t in range(0, width, LANES):
        store(out, last + t, load(roots, t) * load(scales, t))
    count = width
    if d >= _MIN_SPARSE_FEATURES:
        count = 0
        for t in range(width):
            kept[count] = t
            count += out[last + t] > 0
    if count * (d + 24) >= width * d:
        for i in range(d):
            for t in range(0, width, LANES):
                store(out, i * _LINE + t, load(z, i * _LINE + t) * load(out, last + t))
        return width
    width = (count + LANES - 1) // LANES * LANES
    for t in range(width):
        out[last + t] = out[last + kept[t]] if t < count else 0.0
    for t in range(count, width):
        kept[t] = kept[0]
    for i in range(d):
        for t in range(0, width, LANES):
            store(out, i * _LINE + t, gather(z, i * _LINE, kept, t) * load(out, last + t))
    return width


@_helper
def _scatter(y: np.ndarray, n_lines: int, width: int, sums: np.ndarray) -> None:
    """Add the lower triangle of y yᵀ to `sums`, four lines by two at a time."""
    for i in range(0, len(sums), 4):
        for k in range(0, min(i + 4, n_lines), 2):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
            for t in range(0, width, LANES):
                a, b, at = load(y, k * _LINE + t), load(y, (k + 1) * _LINE + t), i * _LINE + t
                y0, y1 = load(y, at), load(y, at + _LINE)
                y2, y3 = load(y, at + 2 * _LINE), load(y, at + 3 * _LINE)
                a0, a1, a2, a3 = fma(y0, a, a0), fma(y1, a, a1), fma(y2, a, a2), fma(y3, a, a3)
                b0, b1, b2, b3 = fma(y0, b, b0), fma(y1, b, b1), fma(y2, b, b2), fma(y3, b, b3)
            at = i * len(sums) + k
            for a, b in ((a0, b0), (a1, b1), (a2, b2), (a3, b3)):
                add_totals(sums, at, a, b)
                at += len(sums)


def _sweep(
    rows: np.ndarray, weights: np.ndarray, offsets: np.ndarray, means: np.ndarray,
    whiteners: np.ndarray, cutoff: float, work: np.ndarray, kept: np.ndarray, sums: np.ndarray,
    log_density: np.ndarray, responsibilities: np.ndarray,
) -> float:  # fmt: skip
    """Return the log-likelihood, and fill those of the last three arrays that are not empty."""
    n_components, d = means.shape
    block = (d + 4) // 4 * 4 * _LINE
    peaks, totals, scales = work, work[_LINE:], work[2 * _LINE :]
    terms = work[3 * _LINE :]
    tile = terms[n_components * _LINE :]
    weighted, z = tile[block:], tile[2 * block :]
    stride = d * _LINE if len(sums) else 0  # scoring alone needs no z once it has the distance
    for at in range(d * _LINE, block):
        weighted[at] = 0.0
    log_likelihood = 0.0
    for start in range(0, len(rows), _TILE):
        count = min(_TILE, len(rows) - start)
        width = (count + _PAIR - 1) // _PAIR * _PAIR
        for t in range(width):  # a short tile repeats its last row, with weight 0
            row = start + min(t, count - 1)
            for i in range(d):
                tile[i * _LINE + t] = rows[row, i]
            scales[t] = 0.0 if t >= count else weights[row] if len(weights) else 1.0
        for j in range(n_components):
            _whiten(tile, width, means[j], whiteners[j], z[j * stride :], terms[j * _LINE :])
        _exponentiate(terms, width, offsets, cutoff, peaks, totals)
        subtotal, product = 0.0, 1.0
        for t in range(count):
            if len(weights) or len(log_density):
                peaks[t] += math.log(totals[t])
            else:  # each total lies between 1 and K, so one logarithm serves 32 rows
                product *= totals[t]
                if t % 32 == 31 or t == count - 1:
                    subtotal, product = subtotal + math.log(product), 1.0
            subtotal += scales[t] * peaks[t]
        log_likelihood += subtotal
        for t in range(0, width, LANES):
            store(scales, t, sqrt(load(scales, t) / load(totals, t)))
        for j in range(len(sums)):
            packed = _weigh(z[j * stride :], d, width, terms[j * _LINE :], scales, kept, weighted)
            if packed:
                _scatter(weighted, d + 1, packed, sums[j])
        for t in range(count if len(log_density) else 0):
            log_density[start + t] = peaks[t]
        for t in range(count if len(responsibilities) else 0):
            for j in range(n_components):
                root = terms[j * _LINE + t]
                responsibilities[start + t, j] = root * root / totals[t]
    for j in range(len(sums)):
        for i in range(d + 1):
            for k in range(i):
                sums[j, k, i] = sums[j, i, k]
    return log_likelihood


_IN1, _IN2, _IN3 = (types.Array(types.float64, ndim, "C", readonly=True) for ndim in (1, 2, 3))
_OUT1, _OUT2, _OUT3 = (types.Array(types.float64, ndim, "C") for ndim in (1, 2, 3))
# Blocks that Dask sent over the network are not aligned, and a copy would cost half a pass.
_ROWS = types.Array(types.float64, 2, "C", readonly=True, aligned=False)
_SIGNATURE = types.float64(
    _ROWS, _IN1, _IN1, _IN2, _IN3, types.float64, _OUT1, types.intp[::1], _OUT3, _OUT1, _OUT2
)
try:
    _compiled_sweep = njit(_SIGNATURE, nogil=True, error_model="numpy", cache=True)(_sweep)
except (RuntimeError, OSError):  # neither the package nor the user's cache folder is writable
    _compiled_sweep = njit(_SIGNATURE, nogil=True, error_model="numpy")(_sweep)

_NONE1, _NONE2, _NONE3 = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))

# Dask's workers hand freed memory back at once, and would fault it in again for every block.
_thread, _MAX_KEPT_BYTES = threading.local(), 2**24


def _workspace(n_components: int, d: int, n_stored: int) -> tuple[np.ndarray, np.ndarray]:
    lines = 3 + n_components + 2 * (d + 4) + n_stored * d
    work = getattr(_thread, "work", _NONE1)
    if len(work) < lines * _LINE + 8:
        work = np.empty(lines * _LINE + 8)
        if work.nbytes <= _MAX_KEPT_BYTES:
            _thread.work = work
    aligned = work[-work.__array_interface__["data"][0] // 8 % 8 :]
    return aligned, np.empty(_LINE, dtype=np.intp)


def moments(
    rows: np.ndarray, weights: np.ndarray | None, gaussians: Gaussians
) -> tuple[float, np.ndarray]:
    """As `blas.moments`."""
    n_components, d = gaussians.means.shape
    padded = (d + 4) // 4 * 4
    sums = np.zeros((n_components, padded, padded))
    work = _workspace(n_components, d, n_components)
    weights = _NONE1 if weights is None else weights
    log_likelihood = _compiled_sweep(
        rows, weights, *gaussians, MOMENT_CUTOFF, *work, sums, _NONE1, _NONE2
    )
    return log_likelihood, sums[:, : d + 1, : d + 1]


def score(
    rows: np.ndarray,
    gaussians: Gaussians,
    log_density: np.ndarray,
    responsibilities: np.ndarray | None,
) -> None:
    """As `blas.score`."""
    work = _workspace(len(gaussians.means), rows.shape[1], 1)
    shares = _NONE2 if responsibilities is None else responsibilities
    _compiled_sweep(rows, _NONE1, *gaussians, SCORE_CUTOFF, *work, _NONE3, log_density, shares)
