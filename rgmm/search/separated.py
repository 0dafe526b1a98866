"""A quick answer for wide rows, such as embeddings, whose clusters lie far apart.

There each step of EM costs K d³, and k-means on a few principal components finds the same clusters.
"""

import numpy as np
from scipy.spatial.distance import cdist

from rgmm.core.statistics import Statistics
from rgmm.search import kmeans
from rgmm.search.sample_em import SampleEM

_MIN_COLUMNS = 32  # and twice the number of components
_ATTEMPTS = 4
_LLOYD_STEPS = 10
_POWER_STEPS = 2
_MIN_MEMBERS = 5  # of a cluster; fewer rows lie apart by chance
_GAP = 0.25  # the least margin between a row's two nearest centres, over its cluster's mean
_IN_GAP = 0.04  # of a cluster may have less; one that was cut in two has over three times as many


def separated_clusters(
    em: SampleEM, n_components: int, rng: np.random.Generator
) -> Statistics | None:
    """The statistics of k-means' clusters, if empty space parts each from all the others."""
    sample = em.sample
    if sample.n_features < max(_MIN_COLUMNS, 2 * n_components) or np.isnan(sample.rows.min()):
        return None
    rows = em.starts.standardized(sample.rows)
    weights = sample.relative_weights()
    points = _principal_components(rows, n_components, rng)
    for _ in range(_ATTEMPTS):
        seeds = kmeans.seed(points, weights, n_components, rng, spread=True)
        centres = kmeans.lloyd(points, weights, seeds, _LLOYD_STEPS)
        distances = cdist(points, centres, "sqeuclidean")
        labels = distances.argmin(axis=1)
        smallest = np.bincount(labels, minlength=n_components).min()
        if smallest >= _MIN_MEMBERS and _has_gaps(distances, labels):
            real = _exceeds_chance(rows, labels, centres)
            return _statistics(em, labels, weights * (em.n / sample.n_rows)) if real else None
    return None


def _principal_components(rows: np.ndarray, rank: int, rng: np.random.Generator) -> np.ndarray:
    """The rows in about their `rank` leading directions, by subspace iteration."""
    basis = rng.standard_normal((rows.shape[1], 2 * rank))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    projected = rows @ basis
    return projected @ np.linalg.eigh(projected.T @ projected)[1][:, -rank:]


def _has_gaps(distances: np.ndarray, labels: np.ndarray) -> bool:
    """Whether nearly no row lies close to the boundary of its cluster."""
    nearest, second = np.partition(distances, 1, axis=1)[:, :2].T
    margins = second - nearest
    typical = np.bincount(labels, margins) / np.bincount(labels)
    return bool(np.mean(margins < _GAP * typical[labels]) < _IN_GAP / distances.shape[1])


def _exceeds_chance(rows: np.ndarray, labels: np.ndarray, centres: np.ndarray) -> bool:
    """Whether all centres are farther apart than those of two parts of one round cluster can be.

    A few wide rows always have gaps. The bound is the largest eigenvalue of a scatter of noise.
    """
    counts = np.bincount(labels)
    d = rows.shape[1]
    squares = np.bincount(labels, np.einsum("ni,ni->n", rows, rows)) / counts
    variances = (squares - np.square(centres).sum(axis=1)) / d
    sizes = np.add.outer(counts, counts)
    largest = np.maximum.outer(variances, variances) * (np.sqrt(sizes) + np.sqrt(d)) ** 2
    between = cdist(centres, centres, "sqeuclidean") * np.outer(counts, counts) / sizes
    return bool((between > largest)[np.triu_indices(len(counts), 1)].all())


def _statistics(em: SampleEM, labels: np.ndarray, weights: np.ndarray) -> Statistics:
    covariance_type = em.template.covariance_type
    counts = np.bincount(labels, weights)
    means = []
    scatters = []
    for j, count in enumerate(counts):
        rows = em.sample.rows[labels == j]
        own = weights[labels == j]
        means.append(own @ rows / count)
        scatters.append(covariance_type.scatter((rows - means[-1]) * np.sqrt(own)[:, None]))
    return Statistics(counts, counts, np.array(means), covariance_type.restrict(np.array(scatters)))
