"""Several runs of k-means in one array operation, each on its own view of the rows.

One call of scikit-learn's takes as long as a whole small fit of ours should.
"""

import math

import numpy as np

_MAX_DISTANCES = 2**17  # held at once


def seed(
    points: np.ndarray,
    weights: np.ndarray,
    n_centres: int,
    spread: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Centres (C, K, d) among the points (C, n, d).

    The runs marked `spread` use greedy k-means++. The others take distinct rows at random.
    """
    n_runs, n_points, d = points.shape
    runs, n_trials = np.arange(n_runs), 2 + int(math.log(n_centres))
    squares, draws = (
        np.einsum("cni,cni->cn", points, points),
        rng.random((n_centres, n_runs, n_trials)),
    )
    lifted = np.empty((n_runs, d + 1, n_points))  # so that one product gives the distances
    lifted[:, :d], lifted[:, d] = -2 * points.swapaxes(1, 2), squares
    centres, tried = np.empty((n_runs, n_centres, d)), np.ones((n_runs, n_trials, d + 1))
    gaps, odds = np.full((n_runs, 1, n_points), np.inf), np.ones((n_runs, n_points))
    for j in range(n_centres):
        ends = np.cumsum(weights * odds, axis=1)
        picked = np.array([e.searchsorted(u * e[-1]) for e, u in zip(ends, draws[j], strict=True)])
        tried[..., :d] = points[runs[:, None], picked]
        distances = tried @ lifted
        distances += squares[runs[:, None], picked, None]
        np.minimum(distances, gaps, out=distances)
        best = (distances @ weights).astype(np.float32).argmin(axis=1) * (spread & (j > 0))
        centres[:, j], gaps = tried[runs, best, :d], distances[runs, best][:, None]
        odds = np.where(
            gaps[:, 0] > 1e-12 * squares,
            gaps[:, 0] if spread.all() else np.where(spread[:, None], gaps[:, 0], 1),
            1e-300,
        )
    return centres


def lloyd(points: np.ndarray, weights: np.ndarray, centres: np.ndarray, n_steps: int) -> np.ndarray:
    n_runs, n_centres, d = centres.shape
    weighted = np.concatenate(
        [points * weights[:, None], np.broadcast_to(weights[:, None], (*points.shape[:2], 1))],
        axis=2,
    )
    labels, rows = None, np.arange(n_runs)[:, None] * n_centres
    for _ in range(n_steps):
        before, labels = labels, nearest(points, centres)
        if before is not None and np.count_nonzero(before != labels) <= labels.size // 200:
            break
        sums = _sums(labels + rows, weighted, n_runs * n_centres).reshape(n_runs, n_centres, d + 1)
        centres = np.divide(
            sums[..., :d], sums[..., d:], out=centres.copy(), where=sums[..., d:] > 0
        )
    return centres


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The labels (C, n)."""
    n_runs, n_centres = centres.shape[:2]
    # The offsets settle exact ties, as on a lattice, the same way in any units.
    squares = np.einsum("cki,cki->ck", centres, centres) + 1e-9 * np.arange(n_centres)
    doubled, length = -2 * centres.swapaxes(1, 2), max(_MAX_DISTANCES // (n_runs * n_centres), 1)
    labels = np.empty(points.shape[:2], np.intp)
    for first in range(0, points.shape[1], length):
        distances = points[:, first : first + length] @ doubled
        distances += squares[:, None]
        labels[:, first : first + length] = distances.argmin(axis=2)
    return labels


def _sums(labels: np.ndarray, values: np.ndarray, n_groups: int) -> np.ndarray:
    width = values.shape[-1]
    if n_groups * labels.shape[1] <= _MAX_DISTANCES:
        groups = np.arange(n_groups).reshape(len(labels), -1, 1)
        return (labels[:, None] == groups).astype(float) @ values
    cells = labels[..., None] * width + np.arange(width)
    return np.bincount(cells.ravel(), values.ravel(), n_groups * width)
