"""The search for a given K: successive halving among starts, then splits and merges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rgmm.core.statistics import Statistics
from rgmm.search.evidence import Evidence
from rgmm.search.merge import Merger
from rgmm.search.sample_em import Candidate, SampleEM
from rgmm.search.split import split
from rgmm.search.starts import DEFAULT_METHODS, StartMethod

_STEPS = 4  # of EM, between any two decisions
_MAX_ROUNDS = 4  # of splitting and merging, at an effort of 1
_MIN_SPLITS = 8  # in a round; beyond twice this many components, half are split
_MIN_AGREEING = 3  # starts
_SAME = 0.02  # of the rows, by which their counts may differ
_SEPARATED = 0.1  # the responsibilities' entropy per row
_SMALL = 0.25  # of an equal share of the rows


@dataclass(frozen=True)
class FixedK:
    """Finds the best candidate with a given number of components.

    `effort` multiplies the number of starts and of rounds; 0 is a single start.
    """

    em: SampleEM
    evidence: Evidence
    methods: Sequence[StartMethod]
    effort: float
    rng: np.random.Generator

    def run(self, n_components: int, rival: Candidate | None = None) -> Candidate:
        """The best of new starts and the `rival`, a candidate from elsewhere."""
        if n_components == 1:
            return self.em.run(self.em.partition(self.em.starts.single()), 2 * _STEPS)
        if not self.effort:
            return self.start(self.methods[0], n_components)
        n_starts = math.ceil(len(DEFAULT_METHODS) * self.effort)
        best = rival
        agreed = False
        for first in range(0, n_starts, len(DEFAULT_METHODS)):  # in batches, which bounds memory
            indices = range(first, min(first + len(DEFAULT_METHODS), n_starts))
            methods = [self.methods[i % len(self.methods)] for i in indices]
            best, agreed = self._successive_halving(methods, n_components, best)
        assert best is not None
        # Starts make the same mistake if they are of one kind, or if some clusters are small.
        balanced = best.statistics.counts.min() * n_components >= _SMALL * self.em.n
        settled = agreed and balanced and len(self.methods) > 1 and self.effort <= 1
        return best if settled else self._split_and_merge(best)

    def start(self, method: StartMethod, n_components: int) -> Candidate:
        """One start, after a few steps of EM."""
        return self._settle(self._partition(method, n_components), method, 0)

    def _partition(self, method: StartMethod, n_components: int) -> Statistics:
        return self.em.partition(self.em.starts.make(method, n_components, self.rng))

    def _settle(
        self, start: Candidate | Statistics, method: StartMethod, done: int = 1
    ) -> Candidate:
        if method.tied:
            return self.em.run(self.em.run(start, _STEPS - 1 - done, tied=True), _STEPS - 1)
        return self.em.run(start, _STEPS + 2 - done)

    def _successive_halving(
        self, methods: Sequence[StartMethod], n_components: int, rival: Candidate | None
    ) -> tuple[Candidate, bool]:
        """The winner, and whether several starts agree on it."""
        first = methods[:_MIN_AGREEING]
        others = methods[_MIN_AGREEING:]
        candidates = [self.em.run(self._partition(m, n_components), 1, tied=m.tied) for m in first]
        if rival is None and self._same_separated_clusters(candidates):
            return _likeliest(candidates), True
        candidates = list(map(self._settle, candidates, first))
        candidates += [self.start(method, n_components) for method in others[:1]]
        candidates = candidates if rival is None else [rival, *candidates]
        waiting = others[1:]  # they repeat the scalings of the first, and matter only in a dispute
        while True:
            ranks = self.evidence.rank(candidates)
            order = np.argsort(-ranks, kind="stable")
            tied_with_best = ranks > ranks.max() - _tie(n_components) - 1 / self.em.n
            if np.count_nonzero(tied_with_best) >= _MIN_AGREEING:
                return candidates[order[0]], True
            if waiting:
                candidates += [self.start(method, n_components) for method in waiting]
                waiting = ()
                continue
            kept = order[: math.ceil(len(order) / 2)]
            if len(kept) == 1:
                return candidates[kept[0]], False
            candidates = [self.em.run(candidates[i], _STEPS) for i in kept]

    def _same_separated_clusters(self, candidates: Sequence[Candidate]) -> bool:
        """Whether enough starts have about the same counts, and few rows in doubt."""
        n = self.em.n
        counts = np.sort([each.statistics.counts for each in candidates], axis=1)
        same = len(counts) >= _MIN_AGREEING and np.ptp(counts, axis=0).sum() < _SAME * n
        return same and counts.min() > 1.5 and all(c.entropy < _SEPARATED * n for c in candidates)

    def _split_and_merge(self, best: Candidate) -> Candidate:
        """Split components, let the halves settle, and merge back, while the evidence grows."""
        em = self.em
        n_components = best.n_components
        rank = self.evidence.rank([best])[0]
        failures = 0
        n_splits = min(n_components, max(_MIN_SPLITS, n_components // 2))
        for _ in range(math.ceil(_MAX_ROUNDS * self.effort)):
            halves = em.run(split(em, best, n_splits, self.rng), _STEPS + 1)
            merged = Merger(self.evidence, halves).down_to(n_components)
            challenger = em.run(merged, 2 * _STEPS + 1)
            gain = self.evidence.rank([challenger])[0] - rank
            if gain > 0:
                best = challenger
                rank = rank + gain
            if not gain >= _tie(n_components):
                failures = failures + 1
                n_splits = max(2 * n_splits // 3, 1)
            if failures >= self.effort:
                break
        return best


def _likeliest(candidates: Sequence[Candidate]) -> Candidate:
    """Rounding keeps round-off from choosing between two copies."""
    scores = np.array([each.log_likelihood for each in candidates])
    return candidates[int((scores - scores[0]).round(3).argmax())]


def _tie(n_components: int) -> float:
    """The gap in nats per row that is no real difference. One move concerns few of many rows."""
    return 0.03 / max(n_components, 6)
