"""The NumPy kernel: the definition of what a kernel computes, and the fallback.

Rows go through in tiles of m, with the row index innermost. `moments` is complex-analytic in the
parameters, so that a complex step differentiates it: comparisons look only at real parts.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rgmm.kernels.inputs import TILE, Block, Parameters, Sums
from rgmm.kernels.missing import DenseConditional, DiagonalConditional

# Responsibilities below exp(cutoff) times the row's largest count as zero. That keeps denormal
# numbers out of the sums, and a remote row's huge distance out of other components' moments.
_MOMENT_CUTOFF = -46.0
_SCORE_CUTOFF = -700.0
_MAX_SQUARED_DISTANCE = 1e300  # an infinite one would turn into NaN
# In standard deviations. Whitening once for all cancels the square of this in the second moment.
_MAX_SHARED_REACH = 1e3
_CACHED_VALUES = 2**16
_MAX_VALUES = 2**20
_EFFICIENT_ROWS = 256


class _Tile(NamedTuple):
    span: slice
    z: np.ndarray  # (K, d, m), with missing values at their conditional means
    log_joint: np.ndarray  # (K, m), and one more line if there is noise
    row_weights: np.ndarray | float  # u, (K, m)
    conditional: DenseConditional | DiagonalConditional | None  # of the missing values
    shared_means: np.ndarray | None  # (K, d), if z[k] = y − shared_means[k] for one y


def moments(block: Block, parameters: Parameters, active: np.ndarray | None) -> Sums:
    K = len(parameters.means)
    whiteners = parameters.whiteners
    sums: list[Any] = [0.0, np.zeros(K), np.zeros(K), np.zeros(parameters.means.shape)]
    sums += [np.zeros(whiteners.shape), 0.0]
    weights = np.ones(len(block.rows)) if block.weights is None else block.weights
    if active is not None:
        skipped = _skipped(active, block.labels)
        unit = weights.sum() / max(len(weights), 1) or 1
        active[...] = 0
    for tile in _tiles(block, parameters):
        if active is not None:
            lines = np.arange(*tile.span.indices(len(weights))) // TILE
            tile.log_joint[:K][skipped[lines].T] = -np.inf
        log_density, r = _normalize(tile.log_joint, _MOMENT_CUTOFF)
        r *= weights[tile.span]
        if active is not None:
            np.add.at(active, lines, r[:K].real.T / unit)
        scaled = r[:K] * tile.row_weights
        scaled_z = tile.z * scaled[:, None]
        first = scaled_z.sum(axis=2)
        second = _second_moment(tile, scaled_z, first, whiteners)
        if tile.conditional is not None:
            second = second + tile.conditional.covariance(r[:K])
        log_likelihood = log_density @ weights[tile.span]
        counts = r[:K].sum(axis=1)
        terms = log_likelihood, counts, scaled.sum(axis=1), first, second, r[K:].sum()
        sums = [total + term for total, term in zip(sums, terms, strict=True)]
    return Sums(*sums)


def score(rows: np.ndarray, parameters: Parameters, wanted: str, out: np.ndarray) -> None:
    K = len(parameters.means)
    noise = parameters.noise
    for tile in _tiles(Block(rows), parameters):
        if wanted == "log_joint":
            out[tile.span] = tile.log_joint.T
        elif wanted == "predict":
            best = tile.log_joint.argmax(axis=0)
            out[tile.span] = np.where(best == K, -1, best)
        elif wanted == "log_density":
            out[tile.span] = _normalize(tile.log_joint, _SCORE_CUTOFF)[0]
        elif wanted == "responsibilities":
            out[tile.span] = _normalize(tile.log_joint, _SCORE_CUTOFF)[1].T
        elif tile.conditional is None:
            out[tile.span] = rows[tile.span]
        else:
            r = _normalize(tile.log_joint, _SCORE_CUTOFF)[1]
            means = r[:K].T @ parameters.means + tile.conditional.shift(r[:K])
            if noise is not None:
                means += np.outer(r[K], (noise.low + noise.high) / 2)
            out[tile.span] = np.where(np.isnan(rows[tile.span]), means, rows[tile.span])


def top_two(rows: np.ndarray, parameters: Parameters, ranks: np.ndarray, logs: np.ndarray) -> None:
    for tile in _tiles(Block(rows), parameters):
        log_joint = tile.log_joint[: len(parameters.means)]
        for place in range(2):
            best = log_joint.argmax(axis=0)
            ranks[place, tile.span] = best
            logs[place, tile.span] = log_joint.max(axis=0)
            log_joint[best, np.arange(len(best))] = -np.inf


def _tiles(block: Block, parameters: Parameters) -> Iterator[_Tile]:
    means = parameters.means
    whiteners = parameters.whiteners
    density = parameters.density
    noise = parameters.noise
    K, d = means.shape
    dense = whiteners.ndim == 3
    diagonals = whiteners.diagonal(0, 1, 2) if dense else whiteners
    offsets = parameters.log_weights + np.log(diagonals).sum(axis=1)
    if not (np.isfinite(means).all() and np.isfinite(whiteners).all()):
        offsets = offsets * np.nan  # or the cap on distances would hide it
    centre = means[offsets.real.argmax()]
    shared_means = None
    if dense and len(whiteners) < K:
        whitened = (means - centre) @ whiteners[0].T
        shared_means = whitened if np.abs(whitened.real).max() < _MAX_SHARED_REACH else None
    incomplete = np.isnan(block.rows.min(initial=0))
    per_row = means.size + incomplete * whiteners.size
    m = max(_CACHED_VALUES // per_row, min(_EFFICIENT_ROWS, _MAX_VALUES // per_row), 1)

    for start in range(0, len(block.rows), m):
        span = slice(start, start + m)
        columns = np.ascontiguousarray(block.rows[span].T)
        missing = np.isnan(columns)
        conditional = None
        n_observed = d
        log_joint = offsets[:, None]
        if missing.any():
            kind = DenseConditional if dense else DiagonalConditional
            conditional = kind(columns - means[..., None], missing, whiteners)
            z = conditional.z
            n_observed = d - missing.sum(axis=0)
            log_joint = log_joint + conditional.half_log_determinants
        elif shared_means is not None:
            z = whiteners[0] @ (columns - centre[:, None]) - shared_means[..., None]
        elif dense:
            z = whiteners @ (columns - means[..., None])
        else:
            z = whiteners[..., None] * (columns - means[..., None])
        squared = np.einsum("kim,kim->km", z, z)
        squared[~(squared.real < _MAX_SQUARED_DISTANCE)] = _MAX_SQUARED_DISTANCE
        log_joint = log_joint + density.log_generator(squared, n_observed)
        if noise is not None:
            log_volumes = np.where(missing.T, 0, np.log(noise.high - noise.low)).sum(axis=1)
            log_joint = np.vstack([log_joint, noise.log_weight - log_volumes])
        if block.labels is not None:
            labels = block.labels[span]
            log_joint[(labels >= 0) & (labels != np.arange(len(log_joint))[:, None])] = -np.inf
        u = density.row_weight(squared, n_observed)
        yield _Tile(span, z, log_joint, u, conditional, None if conditional else shared_means)


def _normalize(log_joint: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """The log-density (m,) and the responsibilities (K, m)."""
    peak = log_joint.real.max(axis=0)
    relative = log_joint - peak
    counted = relative.real > cutoff
    r = np.exp(np.where(counted, relative, 0)) * counted
    total = r.sum(axis=0)
    return peak + np.log(total), r / total


def _second_moment(
    tile: _Tile, scaled_z: np.ndarray, first: np.ndarray, whiteners: np.ndarray
) -> np.ndarray:
    """Σ w r u z zᵀ, shaped like the whiteners."""
    if whiteners.ndim == 2:
        return np.einsum("kim,kim->ki", scaled_z, tile.z)
    if tile.shared_means is not None:
        y = tile.z[0] + tile.shared_means[0][:, None]
        second = (scaled_z.sum(axis=0) @ y.T - first.T @ tile.shared_means)[None]
    elif len(whiteners) == 1:
        second = np.tensordot(scaled_z, tile.z, axes=([0, 2], [0, 2]))[None]
    else:
        second = scaled_z @ tile.z.swapaxes(1, 2)
    return (second + second.swapaxes(1, 2)) / 2


def _skipped(active: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
    """Which components each tile skips: never all, and none that a label there names."""
    skipped = (active == 0) & active.any(axis=1, keepdims=True)
    if labels is not None:
        labelled = np.flatnonzero((labels >= 0) & (labels < active.shape[1]))
        skipped[labelled // TILE, labels[labelled]] = False
    return skipped
