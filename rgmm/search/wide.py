"""A wide table, such as one of embeddings, is searched on its leading principal components.

In all columns, each step of EM would cost K d³, and would hardly move a row: a component with few
rows for its columns fits whichever rows it has. So only the winner's partition meets all columns.
"""

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.frozen import count_parameters
from rgmm.core.statistics import Statistics
from rgmm.data import LocalData
from rgmm.model.training import MIN_COLUMNS, has_few_rows
from rgmm.search import kmeans
from rgmm.search.evidence import Evidence
from rgmm.search.sample_em import Candidate

_DIMENSIONS = 24
_POWER_STEPS = 3
_KMEANS_STARTS = 4
_EM_STEPS = 10
_OVERFIT = 0.1  # in nats for each parameter


def is_wide(n_rows: float, n_components: int, d: int) -> bool:
    return d >= 2 * MIN_COLUMNS or has_few_rows(n_rows, n_components, d)


def principal_components(rows: np.ndarray, n_groups: int, rng: np.random.Generator) -> np.ndarray:
    """Centred rows in enough of their leading directions to part the groups, by power iteration.

    A last column has each row's distance from those directions, which tells groups by their spread.
    """
    rank = min(max(min(_DIMENSIONS, len(rows) // 10), n_groups + 4), MIN_COLUMNS - 2, len(rows))
    basis = rng.standard_normal((rows.shape[1], 2 * rank))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    projected = rows @ basis
    points = projected @ np.linalg.eigh(projected.T @ projected)[1][:, -rank:]
    left = np.einsum("ni,ni->n", rows, rows) - np.einsum("ni,ni->n", points, points)
    distances = np.sqrt(np.abs(left))
    return np.column_stack([points, distances - distances.mean()])


def from_kmeans(evidence: Evidence, size: int, rng: np.random.Generator) -> Candidate:
    """The best of k-means by distance, by angle and by spread, after some steps of EM.

    Principal components share one unit, which the search's other starts take away.
    """
    em = evidence.em
    typical = em.starts.typical_rows
    rows = typical.rows
    weights = typical.relative_weights()
    candidates = []
    for points in rows, rows / (np.linalg.norm(rows, axis=1)[:, None] + 1e-300), rows[:, -1:]:
        labels = kmeans.best_labels(points, weights, size, _KMEANS_STARTS, rng)
        stats = statistics(typical, labels, size, em.covariance_type, em.n)
        noise_count = em.n * (1 - em.template.weights.sum())
        candidates.append(em.run(stats._replace(noise_count=noise_count), _EM_STEPS))
    return candidates[evidence.rank(candidates).argmax()]


def unless_overfitted(evidence: Evidence, best: Candidate, plain: Candidate) -> Candidate:
    """Real groups overlap, and a search among many mixtures gains by fitting chance features."""
    ranks = evidence.rank([best, plain])
    margin = _OVERFIT * count_parameters(best.parameters, None) / evidence.em.n
    return best if ranks[0] > ranks[1] + margin else plain


def statistics(
    sample: LocalData, labels: np.ndarray, size: int, covariance_type: CovarianceType, n: float
) -> Statistics:
    """Those of a partition of rows that count as n. A label of −1 is noise."""
    weights = sample.relative_weights() * (n / sample.n_rows)
    counts = np.bincount(labels + 1, weights, size + 1) + 1e-12
    means = np.zeros((size, sample.n_features))
    scatters = []
    for j, count in enumerate(counts[1:]):
        rows = sample.rows[labels == j]
        means[j] = weights[labels == j] @ rows / count
        scatters.append(
            covariance_type.scatter((rows - means[j]) * np.sqrt(weights[labels == j, None]))
        )
    return Statistics(
        counts[1:], counts[1:], means, covariance_type.restrict(np.array(scatters)), counts[0]
    )
