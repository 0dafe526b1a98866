"""Starting mixtures of several kinds, each made from a partition of a sample."""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from rgmm.data import LocalData
from rgmm.data.scales import Scales
from rgmm.model import linalg
from rgmm.model.components import Components

SKLEARN_KINDS = ("kmeans", "k-means++", "random", "random_from_data")
# Each suits other data: blobs, one centre at many scales, stripes, and outliers.
VARIED_KINDS = ("kmeans", "shells", "whitened", "random_from_data")

MAX_SAMPLE_VALUES = 2**24
_LLOYD_STEPS = 4


def sample_size(n_components: int, n_features: int) -> int:
    """Enough rows to tell good mixtures from poor ones."""
    wanted = max(20 * n_components * (n_features + 1), 2048)
    return min(wanted, max(MAX_SAMPLE_VALUES // n_features, 4 * n_components))


class Starter:
    def __init__(
        self, sample: LocalData, n_components: int, scales: Scales, rng: np.random.Generator
    ) -> None:
        self._rows, self._n_components = sample.rows, n_components
        self._scales, self._rng = scales, rng
        self._weights = sample.relative_weights()

    def start(self, kind: str) -> Components:
        if kind == "random":
            labels = self._rng.integers(self._n_components, size=len(self._rows))
        elif kind == "shells":
            labels = self._shells()
        else:
            points = self._whitened if kind == "whitened" else self._standardized
            centres = self._seeds(points, spread=kind != "random_from_data")
            for _ in range(_LLOYD_STEPS if kind in ("kmeans", "whitened") else 0):
                centres = self._centres(points, _nearest(points, centres), centres)
            labels = _nearest(points, centres)
        return self.from_labels(labels)

    def nearest(self, means: np.ndarray) -> np.ndarray:
        """The label of each row's closest mean."""
        return _nearest(self._standardized, self._scales.standardize(means) / self._spreads)

    def from_labels(self, labels: np.ndarray) -> Components:
        """One Gaussian for each group of rows, with one more row's worth of a typical group."""
        n_components, d = self._n_components, self._rows.shape[1]
        counts, means = np.zeros(n_components), np.empty((n_components, d))
        scatters = np.tile(self._scales.covariance, (n_components, 1, 1))
        for j in range(n_components):
            members = np.flatnonzero(labels == j)
            if not len(members):
                means[j] = self._rows[self._rng.integers(len(self._rows))]
                continue
            weights, first = self._weights[members], self._rows[members[0]]
            offsets = self._rows[members] - first
            counts[j] = weights.sum()
            shift = weights @ offsets / counts[j]
            means[j] = first + shift
            scatters[j] += linalg.gram((offsets - shift).T * np.sqrt(weights))
        covariances = scatters / (counts + 1)[:, None, None]
        # A group of fewer than d rows would be too flat ever to attract another row.
        order = np.argsort((linalg.diagonal(covariances) / self._scales.widths**2).sum(axis=1))
        median = order[np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2 - 1e-6)]
        covariances += covariances[median] / (counts + 1)[:, None, None]
        covariances += np.diag(self._scales.floor)
        factors = linalg.upper_factor(linalg.inflate(covariances))
        return Components.from_factors(counts + 0.01, means, factors)

    @cached_property
    def _bulk(self) -> np.ndarray:
        """The rows with the farthest pulled in, so that outliers set no spread."""
        rows = self._scales.standardize(self._rows[:: len(self._rows) // 2048 + 1])
        lengths = np.linalg.norm(rows, axis=1)
        limit = max(np.sort(lengths)[int(0.95 * (len(rows) - 1))], 1.0)
        rows *= (limit / np.maximum(lengths, limit))[:, None]
        return rows - rows.mean(axis=0)

    @cached_property
    def _spreads(self) -> np.ndarray:
        return np.maximum(self._bulk.std(axis=0), 0.1)

    @cached_property
    def _standardized(self) -> np.ndarray:
        return self._scales.standardize(self._rows) / self._spreads

    @cached_property
    def _whitened(self) -> np.ndarray:
        correlation = linalg.gram((self._bulk / self._spreads).T) / len(self._bulk)
        factor = linalg.upper_factor(correlation + 1e-6 * np.eye(len(correlation)))
        return self._standardized @ linalg.invert_upper(factor).T

    def _seeds(self, points: np.ndarray, *, spread: bool) -> np.ndarray:
        """Distinct random rows; with `spread`, k-means++ picks them by squared distance."""
        seeds, gaps = np.empty((self._n_components, points.shape[1])), np.ones(len(points))
        for j in range(self._n_components):
            odds = np.cumsum(self._weights * (gaps if spread else gaps > 0))
            seeds[j] = points[np.searchsorted(odds, self._rng.random() * odds[-1])]
            distances = cdist(seeds[j : j + 1], points, "sqeuclidean")[0]
            gaps = np.minimum(gaps, distances) if j else distances
        return seeds

    def _centres(self, points: np.ndarray, labels: np.ndarray, old: np.ndarray) -> np.ndarray:
        members = (labels == np.arange(self._n_components)[:, None]) * self._weights
        counts = members.sum(axis=1, keepdims=True)
        return np.divide(members @ points, counts, out=old.copy(), where=counts > 0)

    def _shells(self) -> np.ndarray:
        """Groups of random sizes by distance from the centre."""
        order = np.argsort(np.linalg.norm(self._whitened, axis=1).astype(np.float32), kind="stable")
        ends = np.cumsum(self._rng.dirichlet(np.full(self._n_components, 10.0)))[:-1]
        labels = np.empty(len(order), dtype=int)
        labels[order] = np.searchsorted(ends * len(order), np.cumsum(self._weights[order]))
        return labels


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    distances = points @ (-2 * centres.T)
    # The offsets settle exact ties, as on a lattice, the same way in any units.
    distances += (centres * centres).sum(axis=1) + 1e-6 * np.arange(len(centres))
    return distances.argmin(axis=1)
