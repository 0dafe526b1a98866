"""The NumPy kernel. Rows go through in tiles, stored with the row index innermost."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# Responsibilities below exp(cutoff) times the row's largest count as zero. That keeps denormal
# numbers out of the sums, and a sentinel's huge distance out of other components' moments.
MOMENT_CUTOFF = -46.0
SCORE_CUTOFF = -700.0
MAX_DISTANCE = 1e300  # a squared distance that overflowed would turn into NaN

_TILE_VALUES = 2**17


class Gaussians(NamedTuple):
    """Component j has the log-density offsets[j] − ½‖z‖², with z = whiteners[j] (x − means[j]).

    Subtracting each mean first, and summing moments of z, cancels nothing in any units.
    """

    offsets: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    whiteners: np.ndarray  # (K, d, d), upper triangular


def moments(
    rows: np.ndarray, weights: np.ndarray | None, gaussians: Gaussians
) -> tuple[float, np.ndarray]:
    """The weighted log-likelihood, and Σ_i w_i r_ij [z; 1][z; 1]ᵀ of shape (K, d+1, d+1)."""
    log_likelihood, sums = 0.0, _zero_moments(gaussians)
    with np.errstate(all="ignore"):
        for span, z, log_density, shares in _tiles(rows, gaussians, MOMENT_CUTOFF):
            if weights is not None:
                log_density *= weights[span]
                shares *= weights[span]
            log_likelihood += float(log_density.sum())
            roots = np.sqrt(shares, out=z[:, -1])
            z[:, :-1] *= roots[:, None]
            sums += z @ z.transpose(0, 2, 1)
    return log_likelihood, sums


def score(
    rows: np.ndarray,
    gaussians: Gaussians,
    log_density: np.ndarray,
    responsibilities: np.ndarray | None,
) -> None:
    """Fill `log_density` (n,) and, if given, `responsibilities` (n, K)."""
    with np.errstate(all="ignore"):
        for span, _, tile_density, shares in _tiles(rows, gaussians, SCORE_CUTOFF):
            log_density[span] = tile_density
            if responsibilities is not None:
                responsibilities[span] = shares.T


def moment_derivatives(
    rows: np.ndarray, weights: np.ndarray | None, gaussians: Gaussians, forms: np.ndarray
) -> np.ndarray:
    """How the responsibilities move the moments if log-density j moves by yᵀ forms[j] y.

    Here y = [z; 1].
    """
    sums = _zero_moments(gaussians)
    with np.errstate(all="ignore"):
        for span, z, _, shares in _tiles(rows, gaussians, MOMENT_CUTOFF):
            z[:, -1] = 1
            changes = shares * np.einsum("kin,kin->kn", forms @ z, z)
            changes -= shares * changes.sum(axis=0)
            if weights is not None:
                changes *= weights[span]
            sums += (z * changes[:, None]) @ z.transpose(0, 2, 1)
    return sums


def _zero_moments(gaussians: Gaussians) -> np.ndarray:
    n_components, d = gaussians.means.shape
    return np.zeros((n_components, d + 1, d + 1))


def _tiles(
    rows: np.ndarray, gaussians: Gaussians, cutoff: float
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each tile's rows, z (K, d+1, m) with a spare last row, log-density and shares."""
    offsets, means, whiteners = gaussians
    n_components, d = means.shape
    n_tiles = -(-len(rows) // max(_TILE_VALUES // (n_components * (d + 1)), 512))
    width = -(-len(rows) // max(n_tiles, 1))
    buffer = np.empty((n_components, d + 1, width))
    # As many components at once as keep their centred rows in the cache.
    group = min(max(_TILE_VALUES // (2 * d * max(width, 1)), 1), n_components)
    centred = np.empty((group, d, width))
    for tile in range(n_tiles):
        span = slice(tile * width, (tile + 1) * width)
        columns = np.ascontiguousarray(rows[span].T)
        z = buffer[:, :, : columns.shape[1]]
        for first in range(0, n_components, group):
            some = slice(first, first + group)
            scratch = centred[: len(means[some]), :, : columns.shape[1]]
            np.subtract(columns, means[some, :, None], out=scratch)
            np.matmul(whiteners[some], scratch, out=z[some, :d])
        terms = np.einsum("kin,kin->kn", z[:, :d], z[:, :d])
        np.fmin(terms, MAX_DISTANCE, out=terms)
        terms *= -0.5
        terms += offsets[:, None]
        peak = terms.max(axis=0)
        terms -= peak
        counted = terms > cutoff
        np.exp(np.maximum(terms, cutoff, out=terms), out=terms)
        terms *= counted
        total = terms.sum(axis=0)
        terms /= total
        yield span, z, peak + np.log(total), terms
