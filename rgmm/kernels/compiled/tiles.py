"""The steps that the sweeps share, each on one tile."""

import math

import numpy as np
from numba import njit

from rgmm.kernels.compiled.simd import (
    add_totals,
    constant,
    exp,
    fma,
    gather,
    if_at_least,
    lanes,
    load,
    repeat,
    sqrt,
    store,
)
from rgmm.kernels.values import TILE

LINE = TILE + 16  # lines a power of two apart would fall on the same cache sets
_MIN_SPARSE_FEATURES = 8

helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@helper
def transpose(
    rows: np.ndarray, start: int, count: int, at: np.ndarray, tile: np.ndarray, line: int
) -> int:
    """Fill the tile, repeating the last row up to whole pairs of vectors. Return that width."""
    d, step = rows.shape[1], lanes(tile)
    width = (count + 2 * step - 1) // (2 * step) * (2 * step)
    for t in range(width):
        at[t] = (start + min(t, count - 1)) * d
    for t in range(0, width, step):
        for i in range(d):
            store(tile, i * line + t, gather(rows, i, at, t))
    return width


@helper
def shortlist(
    claims: np.ndarray, start: int, offsets: np.ndarray, listed: np.ndarray, picked: np.ndarray
) -> int:
    """List the components that claim this tile, or all if there are no `claims`. Count them."""
    count = 0
    for j in range(len(offsets)):
        listed[count], picked[count] = j, offsets[j]
        count += 1 if len(claims) == 0 or claims[start // TILE, j] > 0 else 0
    return max(count, 1)


@helper
def note_claims(
    claims: np.ndarray, start: int, listed: np.ndarray, count: int, roots: np.ndarray, width: int
) -> None:
    for slot in range(count if len(claims) else 0):
        total = constant(roots, 0)
        for t in range(slot * LINE, slot * LINE + width, lanes(roots)):
            total = fma(load(roots, t), load(roots, t), total)
        store(roots, count * LINE, total)
        claims[start // TILE, listed[slot]] = 0.0
        for lane in range(lanes(roots)):
            claims[start // TILE, listed[slot]] += roots[count * LINE + lane]


@helper
def whiten(
    tile: np.ndarray, width: int, means: np.ndarray, whiteners: np.ndarray, j: int, z: np.ndarray,
    z_at: int, distances: np.ndarray, distances_at: int,
) -> None:  # fmt: skip
    """z = whiteners[j] (x − means[j]) and its squared norm, four lines by two vectors at a time."""
    d, step, zero = means.shape[1], lanes(z), constant(z, 0)
    for t in range(0, width, 2 * step):
        first = z_at + t
        for i in range(d):
            centre = repeat(means, j * d + i)
            store(z, first + i * LINE, load(tile, i * LINE + t) - centre)
            store(z, first + i * LINE + step, load(tile, i * LINE + t + step) - centre)
        left = right = zero
        for i in range(0, d - 3, 4):  # in place: line i depends only on lines i and beyond
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
            row = (j * d + i) * d
            for k in range(i, d):
                a, b = load(z, first + k * LINE), load(z, first + k * LINE + step)
                w0, w1 = repeat(whiteners, row + k), repeat(whiteners, row + d + k)
                w2, w3 = repeat(whiteners, row + 2 * d + k), repeat(whiteners, row + 3 * d + k)
                a0, a1, a2, a3 = fma(w0, a, a0), fma(w1, a, a1), fma(w2, a, a2), fma(w3, a, a3)
                b0, b1, b2, b3 = fma(w0, b, b0), fma(w1, b, b1), fma(w2, b, b2), fma(w3, b, b3)
            at = first + i * LINE
            for a, b in ((a0, b0), (a1, b1), (a2, b2), (a3, b3)):
                store(z, at, a)
                store(z, at + step, b)
                left, right, at = fma(a, a, left), fma(b, b, right), at + LINE
        for i in range(d - d % 4, d):
            a = b = zero
            for k in range(i, d):
                w0, at = repeat(whiteners, (j * d + i) * d + k), first + k * LINE
                a, b = fma(w0, load(z, at), a), fma(w0, load(z, at + step), b)
            store(z, first + i * LINE, a)
            store(z, first + i * LINE + step, b)
            left, right = fma(a, a, left), fma(b, b, right)
        store(distances, distances_at + t, left)
        store(distances, distances_at + t + step, right)


@helper
def normalize(
    terms: np.ndarray, start: int, count: int, width: int, offsets: np.ndarray,
    weights: np.ndarray, labels: np.ndarray, limits: tuple, out: tuple,
) -> float:  # fmt: skip
    """Turn K lines of squared distances into √(weight · responsibility), and fill `out`.

    Three more lines are scratch. Return the tile's log-likelihood.
    """
    log_density, best, shares, log_terms = out
    n_components, step = len(offsets), lanes(terms)
    peaks, totals, scales = (
        n_components * LINE,
        (n_components + 1) * LINE,
        (n_components + 2) * LINE,
    )
    zero, half = constant(terms, 0), constant(terms, 0.5)
    floor, ceiling = constant(terms, limits[0] / 2), constant(terms, limits[1])
    for j in range(n_components):
        for t in range(j * LINE, j * LINE + width, step):
            distance = if_at_least(ceiling, load(terms, t), load(terms, t), ceiling)
            store(terms, t, repeat(offsets, j) - half * distance)
    for t in range(count if len(labels) else 0):
        for j in range(n_components if labels[start + t] >= 0 else 0):
            if j != labels[start + t]:
                terms[j * LINE + t] = -np.inf
    for t in range(0, width, step):
        peak, winner = constant(terms, -np.inf), zero
        for j in range(n_components):
            term = load(terms, j * LINE + t)
            winner = if_at_least(peak, term, winner, constant(terms, j))
            peak = if_at_least(peak, term, peak, term)
        store(terms, peaks + t, peak)
        store(terms, scales + t, winner)
        store(terms, totals + t, zero)
    for t in range(count if len(best) else 0):
        best[start + t] = terms[scales + t]
    for t in range(count if len(log_terms) else 0):
        for j in range(n_components):
            log_terms[start + t, j] = terms[j * LINE + t]
    if len(best) + len(log_terms) and not len(log_density) + len(shares):
        return 0.0
    for j in range(n_components):
        for t in range(0, width, step):
            x = half * (load(terms, j * LINE + t) - load(terms, peaks + t))
            root = if_at_least(x, floor, exp(if_at_least(x, floor, x, floor)), zero)
            store(terms, j * LINE + t, root)
            store(terms, totals + t, fma(root, root, load(terms, totals + t)))
    log_likelihood = 0.0
    if len(weights) or len(log_density):
        for t in range(count):
            score = terms[peaks + t] + math.log(terms[totals + t])
            terms[scales + t] = weights[start + t] if len(weights) else 1.0
            log_likelihood += terms[scales + t] * score
            if len(log_density):
                log_density[start + t] = score
    else:
        for first in range(0, count, 32):  # each total lies between 1 and K: one logarithm serves
            product = 1.0
            for t in range(first, min(first + 32, count)):
                product *= terms[totals + t]
                log_likelihood += terms[peaks + t]
                terms[scales + t] = 1.0
            log_likelihood += math.log(product)
    for t in range(count, width):
        terms[scales + t] = 0.0
    for t in range(0, width, step):
        scale = sqrt(load(terms, scales + t) / load(terms, totals + t))
        for j in range(n_components):
            store(terms, j * LINE + t, load(terms, j * LINE + t) * scale)
    for t in range(count if len(shares) else 0):
        for j in range(n_components):
            shares[start + t, j] = min(terms[j * LINE + t] ** 2, 1.0)
    return log_likelihood


@helper
def add_moments(
    z: np.ndarray, z_at: int, d: int, width: int, roots: np.ndarray, roots_at: int,
    kept: np.ndarray, y: np.ndarray, sums: np.ndarray, j: int,
) -> None:  # fmt: skip
    """Add the lower triangle of y yᵀ to sums[j], with y = root [z; 1]."""
    last, step, count = d * LINE, lanes(y), width
    if d >= _MIN_SPARSE_FEATURES:
        count = 0
        for t in range(width):
            kept[count] = t
            count += roots[roots_at + t] > 0
    if count * (d + 3 * step + 12) >= width * d:
        for t in range(0, width, step):
            store(y, last + t, load(roots, roots_at + t))
        for i in range(d):
            for t in range(0, width, step):
                store(y, i * LINE + t, load(z, z_at + i * LINE + t) * load(y, last + t))
    else:  # so many rows have no share that it pays to pack the others
        width = (count + step - 1) // step * step
        for t in range(width):
            kept[t] = kept[t if t < count else 0]
            y[last + t] = roots[roots_at + kept[t]] if t < count else 0.0
        for i in range(d):
            for t in range(0, width, step):
                store(y, i * LINE + t, gather(z, z_at + i * LINE, kept, t) * load(y, last + t))
    size = sums.shape[1]
    for i in range(0, size if width else 0, 4):  # four lines by two at a time
        for k in range(0, min(i + 4, d + 1), 2):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = constant(y, 0)
            for t in range(0, width, step):
                a, b, at = load(y, k * LINE + t), load(y, (k + 1) * LINE + t), i * LINE + t
                y0, y1 = load(y, at), load(y, at + LINE)
                y2, y3 = load(y, at + 2 * LINE), load(y, at + 3 * LINE)
                a0, a1, a2, a3 = fma(y0, a, a0), fma(y1, a, a1), fma(y2, a, a2), fma(y3, a, a3)
                b0, b1, b2, b3 = fma(y0, b, b0), fma(y1, b, b1), fma(y2, b, b2), fma(y3, b, b3)
            at = (j * size + i) * size + k
            for a, b in ((a0, b0), (a1, b1), (a2, b2), (a3, b3)):
                add_totals(sums, at, a, b)
                at += size


@helper
def mirror(sums: np.ndarray) -> None:
    for j in range(len(sums)):
        for i in range(sums.shape[1]):
            for k in range(i):
                sums[j, k, i] = sums[j, i, k]
