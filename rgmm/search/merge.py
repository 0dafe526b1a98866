"""Merge the pairs of components that the evidence misses least."""

import numpy as np
from scipy.spatial.distance import cdist

from rgmm.search.arena import Arena
from rgmm.search.shrinkage import Groups

_PARTNERS = 2  # by shared rows, beside the nearest mean
_MEANS_AT_ONCE = 128


class Merger:
    """Groups of one mixture, to be merged in rounds. The rows are read only once."""

    def __init__(self, arena: Arena, groups: Groups, balance: float) -> None:
        self._arena, self._balance = arena, balance
        self.groups, self._pooled = Groups(*map(np.copy, groups)), arena.shrinkage.pool(groups)
        self._terms = arena.evidence(groups, self._pooled, balance)[0]
        members = arena.rows.members(arena.gaussians(arena.shrinkage.components(groups)))
        self._claims = np.stack([members.best, members.second])
        rows = arena.sample.relative_weights() * (arena.n_rows / arena.sample.n_rows)
        self._doubts = rows * (members.doubt + 1e-9)

    def down_to(self, n_components: int) -> Groups:
        while (excess := len(self.groups.counts) - n_components) > 0:
            self.merge(excess)
        return self.groups

    def merge(self, n_merges: int, max_loss: float = np.inf) -> None:
        """The best merge, and those of the best `n_merges` that lose at most `max_loss`."""
        (first, second), entropies = self._pairs()
        merged = self._merged(self.groups.take(first), self.groups.take(second))
        terms = self._arena.evidence(merged, self._pooled, self._balance)[0]
        losses = self._terms[first] + self._terms[second] + entropies - terms
        homes, touched = np.arange(len(self._terms)), set[int]()
        # A pair that shares a component with a better one waits to be scored again.
        for pair in np.argsort(losses.round(4), kind="stable")[:n_merges]:
            i, j = first[pair], second[pair]
            if not ({i, j} & touched or (touched and losses[pair] > max_loss)):
                homes[j], self._terms[i] = i, terms[pair]
                touched |= {i, j}
                for whole, part in zip(self.groups, merged, strict=True):
                    whole[i] = part[pair]
        kept = homes == np.arange(len(homes))
        self.groups, self._terms = self.groups.take(kept), self._terms[kept]
        self._claims = (np.cumsum(kept) - 1)[homes][self._claims]

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Neighbours (2, m), and the entropy that each pair's overlap contributes."""
        size, (best, second) = len(self._terms), self._claims
        ends = np.append(best, np.arange(size)), np.append(second, self._nearest())
        keys, which = np.unique(np.minimum(*ends) * size + np.maximum(*ends), return_inverse=True)
        entropies, pairs = (
            np.bincount(which[: len(best)], self._doubts, len(keys)),
            np.array(np.divmod(keys, size)),
        )
        strengths = np.tile(np.where(pairs[0] < pairs[1], entropies, -1), 2).astype(np.float32)
        order = np.lexsort([-strengths, pairs.ravel()])
        owners = pairs.ravel()[order]
        leading = order[np.arange(len(order)) - np.searchsorted(owners, owners) < _PARTNERS]
        kept = np.zeros(len(keys), bool)
        kept[leading % len(keys)] = kept[which[len(best) :]] = True
        kept &= pairs[0] < pairs[1]
        return pairs[:, kept], entropies[kept]

    def _nearest(self) -> np.ndarray:
        means = self.groups.means - self.groups.means[self.groups.counts.argmax()]
        means = (means * np.sqrt(self._pooled.precisions)).clip(-1e100, 1e100)
        nearest = np.empty(len(means), np.intp)
        for first in range(0, len(means), _MEANS_AT_ONCE):
            distances = cdist(means[first : first + _MEANS_AT_ONCE], means, "sqeuclidean")
            np.fill_diagonal(distances[:, first:], np.inf)
            nearest[first : first + _MEANS_AT_ONCE] = distances.argmin(axis=1)
        return nearest

    def _merged(self, a: Groups, b: Groups) -> Groups:
        family, counts, gaps = self._arena.family, a.counts + b.counts, b.means - a.means
        shares = b.counts / np.maximum(counts, 1e-300)
        between = family.form.each(a.counts * shares) * family.restrict(
            family.form.outer(gaps, gaps)
        )
        # From the heavier one, since a dead component may lie far away.
        means = np.where(
            shares[:, None] < 0.5,
            a.means + shares[:, None] * gaps,
            b.means - (1 - shares[:, None]) * gaps,
        )
        return Groups(counts, means, a.scatters + b.scatters + between)
