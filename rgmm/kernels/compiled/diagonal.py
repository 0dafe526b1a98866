"""The sweep for diagonal whiteners, with or without missing values."""

import numpy as np
from numba import types

from rgmm.kernels.compiled import calling
from rgmm.kernels.compiled.calling import given, written
from rgmm.kernels.compiled.simd import (
    add_totals,
    constant,
    fma,
    if_at_least,
    lanes,
    load,
    repeat,
    store,
)
from rgmm.kernels.compiled.tiles import (
    LINE,
    TILE,
    helper,
    normalize,
    note_claims,
    shortlist,
    transpose,
)
from rgmm.kernels.values import LOG_TWO_PI, Block, Gaussians, Moments, Scores

_TILE_VALUES = 2**15  # very wide rows get shorter tiles


@helper
def _distances(
    tile: np.ndarray, line: int, width: int, means: np.ndarray, whiteners: np.ndarray,
    absent: np.ndarray, j: int, terms: np.ndarray, terms_at: int,
) -> None:  # fmt: skip
    """`absent` holds what a missing value adds, and is empty if there is none."""
    d, step = means.shape[1], lanes(tile)
    for t in range(0, width, 2 * step):
        left = right = constant(tile, 0)
        for i in range(d):
            mean, scale = repeat(means, j * d + i), repeat(whiteners, j * d + i)
            a = (load(tile, i * line + t) - mean) * scale
            b = (load(tile, i * line + t + step) - mean) * scale
            if len(absent):
                left = left + if_at_least(a, a, a * a, repeat(absent, j * d + i))
                right = right + if_at_least(b, b, b * b, repeat(absent, j * d + i))
            else:
                left, right = fma(a, a, left), fma(b, b, right)
        store(terms, terms_at + t, left)
        store(terms, terms_at + t + step, right)


@helper
def _add_moments(
    tile: np.ndarray, line: int, width: int, means: np.ndarray, whiteners: np.ndarray,
    incomplete: bool, j: int, shares: np.ndarray, shares_at: int, sums: np.ndarray,
) -> None:  # fmt: skip
    """sums[j] has a first and a second moment for each column, and then the count."""
    d, step, zero = means.shape[1], lanes(tile), constant(tile, 0)
    count = zero
    for t in range(shares_at, shares_at + width, step):
        share = load(shares, t) * load(shares, t)
        store(shares, t, share)
        count = count + share
    add_totals(sums, (j * (d + 1) + d) * 2, count, zero)
    for i in range(d):
        mean, scale = repeat(means, j * d + i), repeat(whiteners, j * d + i)
        first_a = first_b = second_a = second_b = zero
        for t in range(0, width, 2 * step):
            a = (load(tile, i * line + t) - mean) * scale
            b = (load(tile, i * line + t + step) - mean) * scale
            share_a, share_b = load(shares, shares_at + t), load(shares, shares_at + t + step)
            if incomplete:
                second_a = second_a + if_at_least(a, a, zero, share_a)
                second_b = second_b + if_at_least(b, b, zero, share_b)
                a, b = if_at_least(a, a, a, zero), if_at_least(b, b, b, zero)
            share_a, share_b = share_a * a, share_b * b
            first_a, first_b = first_a + share_a, first_b + share_b
            second_a, second_b = fma(share_a, a, second_a), fma(share_b, b, second_b)
        add_totals(sums, (j * (d + 1) + i) * 2, first_a + first_b, second_a + second_b)


def _sweep(
    rows: np.ndarray, weights: np.ndarray, labels: np.ndarray, limits: tuple, out: tuple,
    indices: np.ndarray, offsets: np.ndarray, means: np.ndarray, whiteners: np.ndarray,
    absent: np.ndarray, n_rows: int, terms: np.ndarray, tile: np.ndarray, sums: np.ndarray,
    log_likelihoods: np.ndarray, claims: np.ndarray, listed: np.ndarray, picked: np.ndarray,
) -> None:  # fmt: skip
    n_components, line = offsets.shape[1], n_rows + LINE - TILE
    for start in range(0, len(rows), n_rows):
        count = min(n_rows, len(rows) - start)
        width = transpose(rows, start, count, indices, tile, line)
        for mixture in range(len(offsets)):
            first = mixture * n_components
            n = shortlist(claims, start, offsets[mixture], listed, picked)
            for i in range(n):
                j = first + listed[i]
                _distances(tile, line, width, means, whiteners, absent, j, terms, i * LINE)
            log_likelihoods[mixture] += normalize(
                terms, start, count, width, picked[:n], weights, labels, limits, out
            )
            note_claims(claims, start, listed, n, terms, width)
            for i in range(n if len(sums) else 0):
                _add_moments(
                    tile, line, width, means, whiteners, len(absent) > 0, first + listed[i], terms,
                    i * LINE, sums,
                )  # fmt: skip


class Sweep:
    def __init__(self, dtype: np.dtype) -> None:
        parameters = *[given(dtype, 2)] * 4, types.intp
        outputs = *[written(dtype, 1)] * 2, written(float, 3), written(float, 1)
        outputs += calling.shortlist_types(dtype)
        self._sweep = calling.build(_sweep, *calling.block_types(dtype), *parameters, *outputs)

    def moments(self, block: Block, gaussians: Gaussians, incomplete: bool) -> Moments:
        shape, d = gaussians.offsets.shape, block.rows.shape[1]
        sums = np.zeros((gaussians.offsets.size, d + 1, 2))
        log_likelihood = self._run(block, gaussians, incomplete, None, sums).reshape(shape[:-1])
        sums = sums.reshape(*shape, d + 1, 2)
        return Moments(log_likelihood, sums[..., d, 0], sums[..., :d, 0], sums[..., :d, 1])

    def score(self, rows: np.ndarray, gaussians: Gaussians, incomplete: bool, out: Scores) -> None:
        filling = incomplete and len(out.filled)
        if filling and not len(out.shares):
            out = out._replace(shares=np.empty((len(rows), len(gaussians.means))))
        self._run(Block(rows), gaussians, incomplete, out, np.empty((0, 0, 0)))
        if filling:
            np.copyto(out.filled, out.shares @ gaussians.means, where=np.isnan(rows))

    def _run(
        self, block: Block, gaussians: Gaussians, incomplete: bool, out: Scores | None,
        sums: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        n_components, d = gaussians.means.shape[-2:]
        offsets = gaussians.offsets.reshape(-1, n_components)
        means, whiteners = gaussians.means.reshape(-1, d), gaussians.whiteners.reshape(-1, d)
        absent = 2 * np.log(whiteners) - LOG_TWO_PI if incomplete else whiteners[:0]
        n_rows = min(max(_TILE_VALUES // d // 32, 1) * 32, TILE)
        work = calling.scratch(means.dtype, (n_components + 3) * LINE, d * (n_rows + LINE - TILE))
        log_likelihoods = np.zeros(len(offsets))
        self._sweep(
            *calling.block_arguments(block, out), offsets, means, whiteners, absent, n_rows, *work,
            sums, log_likelihoods,
            *calling.shortlist_arguments(block.claims if n_rows == TILE else None, offsets),
        )  # fmt: skip
        return log_likelihoods
