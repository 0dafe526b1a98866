"""The sweep for triangular whiteners."""

import numpy as np

from rgmm.kernels.compiled import calling
from rgmm.kernels.compiled.calling import given, written
from rgmm.kernels.compiled.tiles import (
    LINE,
    TILE,
    add_moments,
    mirror,
    normalize,
    note_claims,
    shortlist,
    transpose,
    whiten,
)
from rgmm.kernels.values import Block, Gaussians, Moments, Scores


def _sweep(
    rows: np.ndarray, weights: np.ndarray, labels: np.ndarray, limits: tuple, out: tuple,
    indices: np.ndarray, offsets: np.ndarray, means: np.ndarray, whiteners: np.ndarray,
    terms: np.ndarray, tile: np.ndarray, y: np.ndarray, z: np.ndarray, sums: np.ndarray,
    log_likelihoods: np.ndarray, claims: np.ndarray, listed: np.ndarray, picked: np.ndarray,
) -> None:  # fmt: skip
    """Each line of `offsets` is one mixture; the other parameters list all their components."""
    n_components, d = offsets.shape[1], rows.shape[1]
    stride = d * LINE if len(sums) else 0  # scoring needs no z once it has the distance
    for start in range(0, len(rows), TILE):
        count = min(TILE, len(rows) - start)
        width = transpose(rows, start, count, indices, tile, np.intp(LINE))
        for mixture in range(len(offsets)):
            first = mixture * n_components
            n = shortlist(claims, start, offsets[mixture], listed, picked)
            for i in range(n):
                j = first + listed[i]
                whiten(tile, width, means, whiteners, j, z, i * stride, terms, i * LINE)
            log_likelihoods[mixture] += normalize(
                terms, start, count, width, picked[:n], weights, labels, limits, out
            )
            note_claims(claims, start, listed, n, terms, width)
            for i in range(n if len(sums) else 0):
                j = first + listed[i]
                add_moments(z, i * stride, d, width, terms, i * LINE, indices, y, sums, j)
    mirror(sums)


class Sweep:
    def __init__(self, dtype: np.dtype) -> None:
        parameters = given(dtype, 2), given(dtype, 2), given(dtype, 3)
        outputs = *[written(dtype, 1)] * 4, written(float, 3), written(float, 1)
        outputs += calling.shortlist_types(dtype)
        self._sweep = calling.build(_sweep, *calling.block_types(dtype), *parameters, *outputs)

    def moments(self, block: Block, gaussians: Gaussians, incomplete: bool) -> Moments:
        return self._run(block, gaussians, None)

    def score(self, rows: np.ndarray, gaussians: Gaussians, incomplete: bool, out: Scores) -> None:
        self._run(Block(rows), gaussians, out)

    def _run(self, block: Block, gaussians: Gaussians, out: Scores | None) -> Moments:
        offsets, means, whiteners = gaussians
        n_components, d = means.shape[-2:]
        *work, sums = buffers(gaussians, scoring=out is not None)
        log_likelihoods = np.zeros(offsets.size // n_components)
        self._sweep(
            *calling.block_arguments(block, out), offsets.reshape(-1, n_components),
            means.reshape(-1, d), whiteners.reshape(-1, d, d), *work, sums, log_likelihoods,
            *calling.shortlist_arguments(block.claims, offsets),
        )  # fmt: skip
        return unpack(log_likelihoods.reshape(offsets.shape[:-1]), sums, d)


def buffers(gaussians: Gaussians, *, scoring: bool) -> list[np.ndarray]:
    """Scratch for the terms, the tile, y and z, and zero sums padded to blocks of four."""
    n_components, d = gaussians.means.shape[-2:]
    padded = (d + 4) // 4 * 4
    lines = n_components + 3, d, padded, d if scoring else d * n_components
    work = calling.scratch(gaussians.means.dtype, *(count * LINE for count in lines))
    work[2][d * LINE :] = 0
    return [*work, np.zeros((0 if scoring else gaussians.offsets.size, padded, padded))]


def unpack(log_likelihood: np.ndarray, sums: np.ndarray, d: int) -> Moments:
    sums = sums.reshape(*log_likelihood.shape, -1, *sums.shape[1:])
    return Moments(log_likelihood, sums[..., d, d], sums[..., d, :d], sums[..., :d, :d])
