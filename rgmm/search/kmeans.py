"""Weighted k-means. One call of scikit-learn's takes as long as a whole small fit should."""

import math

import numpy as np

_STEPS = 20
_MAX_DISTANCES = 2**17  # held at once


def seed(
    points: np.ndarray, weights: np.ndarray, n_centres: int, rng: np.random.Generator, spread: bool
) -> np.ndarray:
    """Centres among the points: by greedy k-means++ if `spread`, or else at random."""
    squares = np.einsum("ni,ni->n", points, points)
    chosen = list[int]()
    doubled = -2 * points.T
    gaps = np.full(len(points), np.inf)
    odds = weights
    for draws in rng.random((n_centres, 2 + int(math.log(n_centres)))):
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


def lloyd(points: np.ndarray, weights: np.ndarray, centres: np.ndarray, n_steps: int) -> np.ndarray:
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

    def loss(centres: np.ndarray) -> float:
        return weights @ np.square(points - centres[nearest(points, centres)]).sum(axis=1)

    seeds = (seed(points, weights, n_centres, rng, spread=True) for _ in range(n_starts))
    return nearest(points, min((lloyd(points, weights, each, _STEPS) for each in seeds), key=loss))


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
