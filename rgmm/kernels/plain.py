"""The NumPy kernel. Rows go through in tiles, stored with the row index innermost."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rgmm.kernels.holes import Holes, find_holes
from rgmm.kernels.values import (
    MAX_DISTANCE,
    MOMENT_CUTOFF,
    SCORE_CUTOFF,
    Block,
    Gaussians,
    Moments,
    Quadratics,
    Scores,
)

_CACHED_VALUES, _MAX_VALUES = 2**16, 2**20
_EFFICIENT_WIDTH = 512


class _Tile(NamedTuple):
    span: slice
    y: np.ndarray  # (K, d+1, m): z, and a spare last line
    terms: np.ndarray  # (K, m)
    holes: Holes | None


def moments(block: Block, gaussians: Gaussians, incomplete: bool) -> Moments:
    total: list[np.ndarray] = []
    for span, y, terms, holes in _tiles(block, gaussians, incomplete):
        log_density, shares = _normalize(terms, MOMENT_CUTOFF[y.dtype])
        if block.weights is not None:
            log_density *= block.weights[span]
            shares *= block.weights[span]
        counts, firsts, seconds = _sums(y, shares, gaussians.dense)
        if holes is not None:
            seconds = seconds + holes.covariance(shares)
        sums = [log_density.sum(axis=-1, dtype=float), counts, firsts, seconds]
        total = [a + b for a, b in zip(total, sums, strict=True)] if total else sums
    return Moments(*total)


def score(rows: np.ndarray, gaussians: Gaussians, incomplete: bool, out: Scores) -> None:
    for span, _, terms, holes in _tiles(Block(rows), gaussians, incomplete):
        if len(out.terms):
            out.terms[span] = terms.T
        if len(out.best):
            out.best[span] = terms.argmax(axis=0)
        if len(out.log_density) or len(out.shares) or len(out.filled):
            log_density, shares = _normalize(terms, SCORE_CUTOFF)
            if len(out.log_density):
                out.log_density[span] = log_density
            if len(out.shares):
                out.shares[span] = shares.T
            if len(out.filled) and holes is not None:
                holes.fill(out.filled[span], shares)


def moment_derivatives(
    block: Block, gaussians: Gaussians, incomplete: bool, change: Quadratics
) -> Moments:
    """How the moments move if each log-density moves by `change`."""
    total: list[np.ndarray] = []
    constant, linear, quadratic = change
    for span, y, terms, holes in _tiles(block, gaussians, incomplete):
        shares, z = _normalize(terms, MOMENT_CUTOFF[y.dtype])[1], y[:, :-1]
        z *= (shares > 0)[:, None]  # a remote row's square may overflow
        bent = quadratic @ z if gaussians.dense else quadratic[..., None] * z
        moves = constant[:, None] + np.einsum("kin,kin->kn", linear[..., None] + bent, z)
        if holes is not None:
            moves += holes.expectation(quadratic)
        mean_move = (shares * moves).sum(axis=0)
        if block.weights is not None:
            shares *= block.weights[span]
        moved = shares * (moves - mean_move)
        firsts = np.einsum("kin,kn->ki", z, moved)
        if gaussians.dense:
            seconds = (z * moved[:, None]) @ z.swapaxes(1, 2)
        else:
            seconds = np.einsum("kin,kin,kn->ki", z, z, moved)
        if holes is not None:
            drift, spread = holes.response(z, linear[..., None] + 2 * bent, quadratic, shares)
            firsts, seconds = firsts + drift, seconds + spread + holes.covariance(moved)
        sums = [(shares * moves).sum(), moved.sum(axis=1), firsts, seconds]
        total = [a + b for a, b in zip(total, sums, strict=True)] if total else sums
    return Moments(*total)


def _sums(y: np.ndarray, shares: np.ndarray, dense: bool) -> tuple[np.ndarray, ...]:
    """Scale y in place to √share [z; 1], whose products are all the moments."""
    z, roots = y[..., :-1, :], np.sqrt(shares, out=y[..., -1, :])
    z *= roots[..., None, :]
    if dense:
        # BLAS's symmetric product, which NumPy picks for y yᵀ, is slower than its general one.
        sums = (y @ y.copy().swapaxes(-1, -2)).astype(float, copy=False)
        return sums[..., -1, -1], sums[..., -1, :-1], sums[..., :-1, :-1]
    sums = (y @ roots[..., None]).astype(float, copy=False)[..., 0]
    return sums[..., -1], sums[..., :-1], np.einsum("...n,...n", z, z).astype(float, copy=False)


def _normalize(terms: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """The log-density and, in place, the responsibilities: SciPy's two would take two exps."""
    peak = terms.max(axis=-2, keepdims=True)
    terms -= peak
    counted = terms > cutoff
    np.exp(np.maximum(terms, cutoff, out=terms), out=terms)
    terms *= counted
    total = terms.sum(axis=-2, keepdims=True)
    terms /= total
    return (peak + np.log(total))[..., 0, :], terms


def _tiles(block: Block, gaussians: Gaussians, incomplete: bool) -> Iterator[_Tile]:
    (n_rows, d), (offsets, means, whiteners) = block.rows.shape, gaussians
    per_row = whiteners.size if incomplete else means.size
    width = max(_CACHED_VALUES // per_row, min(_EFFICIENT_WIDTH, _MAX_VALUES // per_row), 1)
    width = -(-n_rows // -(-n_rows // width))
    buffer = np.empty((*offsets.shape, d + 1, width), means.dtype)
    # As many components at once as keep their centred rows in the cache.
    group = max(_CACHED_VALUES * offsets.shape[-1] // (means.size * width), 1)
    for first in range(0, n_rows, width):
        span = slice(first, first + width)
        columns = np.ascontiguousarray(block.rows[span].T)
        y = buffer[..., : columns.shape[1]]
        z, holes = y[..., :d, :], None
        if incomplete:
            holes = find_holes(columns, gaussians, z)
        elif gaussians.dense:
            for j in range(0, offsets.shape[-1], group):
                centred = columns - means[..., j : j + group, :, None]
                some = (..., slice(j, j + group), slice(None), slice(None))
                np.matmul(whiteners[some], centred, out=z[some])
        else:
            np.subtract(columns, means[..., None], out=z)
            z *= whiteners[..., None]
        terms = np.einsum("...in,...in->...n", z, z)
        if holes is not None:
            terms += holes.distances
        np.fmin(terms, MAX_DISTANCE[terms.dtype], out=terms)
        terms *= -0.5
        terms += offsets[..., None]
        if block.labels is not None:
            labels = block.labels[span]
            barred = (labels >= 0) & (labels != np.arange(offsets.shape[-1])[:, None])
            terms[..., barred] = -np.inf
        yield _Tile(span, y, terms, holes)
