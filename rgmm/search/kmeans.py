"""Weighted k-means. One call of scikit-learn's takes as long as a whole small fit should."""

import math

import numpy as np

from rgmm import kernels

_STEPS = 20
_MAX_COMPILED_COLUMNS = 200  # BLAS is faster on more
_MAX_DISTANCES = 2**17  # held at once


def run(
    points: np.ndarray,
    weights: np.ndarray,
    n_centres: int,
    rng: np.random.Generator,
    n_steps: int,
    *,
    spread: bool = True,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centres after seeding and `n_steps`, each point's squared distance, and its label."""
    draws = rng.random((n_centres, 2 + int(math.log(n_centres))))
    if kernels.active_kernel() != "numpy" and points.shape[1] <= _MAX_COMPILED_COLUMNS:
        return kernels.kmeans(points, weights, draws, spread, n_steps)
    centres = _lloyd(points, weights, _seed(points, weights, draws, spread), n_steps)
    labels = nearest(points, centres)
    return centres, np.square(points - centres[labels]).sum(axis=1), labels


def _seed(points: np.ndarray, weights: np.ndarray, uniform: np.ndarray, spread: bool) -> np.ndarray:
    """Centres among the points: by greedy k-means++ if `spread`, or else at random."""
    squares = np.einsum("ni,ni->n", points, points)
    chosen = list[int]()
    doubled = -2 * points.T
    gaps = np.full(len(points), np.inf)
    odds = weights
    for draws in uniform:
        ends = odds.cumsum()
        tried: np.ndarray = np.searchsorted(
            ends, draws[: None if spread and chosen else 1] * ends[-1]
        )
        distances = points[tried] @ doubled
        distances += squares
        distances += squares[tried, None]
        np.minimum(distances, gaps, out=distances)
        best = (distances @ weights).astype(np.float32).argmin()  # round-off must not break a tie
        chosen.append(tried[best])
        gaps = distances[best]
        odds = weights * np.where(gaps > 1e-12 * squares, gaps if spread else 1, 1e-300)
    return points[chosen]


def _lloyd(
    points: np.ndarray, weights: np.ndarray, centres: np.ndarray, n_steps: int
) -> np.ndarray:
    """The centres after up to `n_steps` of Lloyd's algorithm."""
    n_centres, d = centres.shape
    labels = None
    weighted = np.column_stack([points * weights[:, None], weights])
    for _ in range(n_steps):
        before = labels
        labels = nearest(points, centres)
        if before is not None and np.count_nonzero(before != labels) <= len(labels) // 200:
            break
        if n_centres * len(labels) <= _MAX_DISTANCES:
            sums = (labels == np.arange(n_centres)[:, None]).astype(float) @ weighted
        else:
            sums = np.column_stack([np.bincount(labels, each, n_centres) for each in weighted.T])
        centres = np.divide(sums[:, :d], sums[:, d:], out=centres.copy(), where=sums[:, d:] > 0)
    return centres


def best_labels(
    points: np.ndarray, weights: np.ndarray, n_centres: int, n_starts: int, rng: np.random.Generator
) -> np.ndarray:
    """The clusters of the best of several runs."""
    runs = (run(points, weights, n_centres, rng, _STEPS) for _ in range(n_starts))
    return min(runs, key=lambda each: weights @ each[1])[2]


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The index of each point's nearest centre."""
    # The offsets settle exact ties, as on a lattice, the same way in any units.
    squares = np.einsum("ki,ki->k", centres, centres) + 1e-9 * np.arange(len(centres))
    doubled = -2 * centres.T
    length = max(_MAX_DISTANCES // len(centres), 1)
    labels = np.empty(len(points), np.intp)
    for first in range(0, len(points), length):
        distances = points[first : first + length] @ doubled
        distances += squares
        distances.argmin(axis=1, out=labels[first : first + length])
    return labels
