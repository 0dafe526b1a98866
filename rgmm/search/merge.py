"""Merging the pairs of components that lose the least evidence."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import entr, expit

from rgmm.core.statistics import Statistics
from rgmm.search.evidence import Evidence
from rgmm.search.sample_em import Candidate

_PARTNERS = 2  # tried for each component by shared rows, beside the one with the nearest mean
_MEANS_AT_ONCE = 128


class Merger:
    """The `statistics` of a candidate, to be merged in rounds. The rows are read only once."""

    def __init__(self, evidence: Evidence, candidate: Candidate) -> None:
        self._evidence = evidence
        em = evidence.em
        self.statistics = candidate.statistics.take(np.arange(candidate.n_components))
        self._pooled = em.shrinkage.pool(self.statistics)
        self._terms = evidence.terms(self.statistics, self._pooled)
        best, second, best_terms, second_terms = em.sample.top_two(candidate.parameters)
        self._top_two = np.stack([best, second])
        chances = expit(second_terms - best_terms)
        # Each row's entropy of the choice between its two components, which merging them removes.
        weights = em.sample.relative_weights() * (em.n / em.sample.n_rows)
        self._entropies = weights * (entr(chances) + entr(1 - chances) + 1e-9)

    def down_to(self, n_components: int) -> Statistics:
        while (excess := len(self._terms) - n_components) > 0:
            self.merge(excess)
        return self.statistics

    def merge(self, n_merges: int, max_loss: float = np.inf) -> float:
        """Make the best merge, and those of the best `n_merges` that lose at most `max_loss`.

        Returns the evidence that the best one loses.
        """
        (first, second), entropies = self._pairs()
        stats = self.statistics
        merged = stats.take(first).merged(
            stats.take(second), self._evidence.em.template.covariance_type
        )
        terms = self._evidence.terms(merged, self._pooled)
        losses = self._terms[first] + self._terms[second] + entropies - terms
        homes = np.arange(len(self._terms))
        touched = set[int]()
        sources = homes.copy()  # each component's place among the old ones and then the merged
        # A pair that shares a component with a better one waits to be scored again.
        for pair in np.argsort(losses.round(4), kind="stable")[:n_merges]:
            i = first[pair]
            j = second[pair]
            if not ({i, j} & touched or (touched and losses[pair] > max_loss)):
                sources[i] = len(homes) + pair
                homes[j] = i
                touched |= {i, j}
        kept = homes == np.arange(len(homes))
        self.statistics = stats.followed_by(merged).take(sources[kept])
        self._terms = np.append(self._terms, terms)[sources[kept]]
        self._top_two = (np.cumsum(kept) - 1)[homes][self._top_two]
        return float(losses.min())

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs worth scoring (2, m), and the entropy of the rows that each pair shares."""
        size = len(self._terms)
        best, second = self._top_two
        ends = np.append(best, np.arange(size)), np.append(second, self._nearest())
        keys, which = np.unique(np.minimum(*ends) * size + np.maximum(*ends), return_inverse=True)
        entropies = np.bincount(which[: len(best)], self._entropies, len(keys))
        pairs = np.array(np.divmod(keys, size))
        # List each pair under both of its components, with the most overlapping first.
        overlaps = np.tile(np.where(pairs[0] < pairs[1], entropies, -1), 2).astype(np.float32)
        order = np.lexsort([-overlaps, pairs.ravel()])
        owners = pairs.ravel()[order]
        leading = order[np.arange(len(order)) - np.searchsorted(owners, owners) < _PARTNERS]
        kept = np.zeros(len(keys), bool)
        kept[leading % len(keys)] = kept[which[len(best) :]] = True
        kept &= pairs[0] < pairs[1]
        return pairs[:, kept], entropies[kept]

    def _nearest(self) -> np.ndarray:
        """For each component, the other one with the nearest mean."""
        means = self.statistics.means - self.statistics.means[self.statistics.counts.argmax()]
        means = (means * np.sqrt(self._pooled.precisions)).clip(-1e100, 1e100)
        nearest = np.empty(len(means), np.intp)
        for first in range(0, len(means), _MEANS_AT_ONCE):
            distances = cdist(means[first : first + _MEANS_AT_ONCE], means, "sqeuclidean")
            np.fill_diagonal(distances[:, first:], np.inf)
            nearest[first : first + _MEANS_AT_ONCE] = distances.argmin(axis=1)
        return nearest
