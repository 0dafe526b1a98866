"""The search for a given K: race varied starts, then split and merge while the evidence grows."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rgmm.search.arena import Arena, Field
from rgmm.search.merge import Merger
from rgmm.search.split import split
from rgmm.search.starts import VARIED_KINDS, Kind
from rgmm.search.tails import IDLE

_MAX_ROUNDS = 4  # at an effort of 1, as is one failure, or two if a component is idle
_TIED_STEPS, _FREED_STEPS, _LATER_STEPS, _SPLIT_STEPS, _MERGED_STEPS = 3, 3, 4, 4, 8
_MIN_SPLITS = 8  # in a round; beyond twice this many components, half are split
_SEPARATED = 0.1  # the responsibilities' entropy per row
_SMALL = 0.25  # of an equal share of the rows
_QUORUM = 3  # starts that must agree
_MAX_VALUES = 2**22  # in any one array of the starts that advance together


@dataclass(frozen=True)
class Race:
    """`effort` multiplies the number of starts and of rounds of moves; 0 is a single start."""

    arena: Arena
    kinds: Sequence[Kind]
    effort: float
    rng: np.random.Generator

    def run(self, n_components: int, rival: Field | None = None) -> Field:
        arena, d = self.arena, self.arena.sample.n_features
        if n_components == 1:
            return arena.enter(arena.starter.around(arena.scales.centre[None], sharp=False))
        if not self.effort:
            return arena.advance(self.start(n_components), _LATER_STEPS)
        n_starts = math.ceil(len(VARIED_KINDS) * self.effort)
        kinds = list(itertools.islice(itertools.cycle(self.kinds), n_starts))
        size = d * max(n_components * arena.family.form.order(d), min(arena.sample.n_rows, 1024))
        n_together, best, agreed = max(_MAX_VALUES // size, 1), rival, False
        for first in range(0, n_starts, n_together):
            best, agreed = self._heat(kinds[first : first + n_together], n_components, best)
        assert best is not None
        # Starts make the same mistake if they are of one kind, or if some clusters are small.
        balanced = best.groups.counts.min() * n_components >= _SMALL * arena.n_rows
        settled = agreed and balanced and len(self.kinds) > 1 and self.effort <= 1
        return best if settled else self.improve(best)

    def start(self, n_components: int) -> Field:
        starts = self.arena.starter.starts(self.kinds[:1], n_components, self.rng)
        return self.arena.enter(starts, hard=True)

    def _heat(
        self, kinds: Sequence[Kind], n_components: int, rival: Field | None
    ) -> tuple[Field, bool]:
        """Successive halving. Return the winner, and whether several starts agree on it."""
        arena, tied = self.arena, np.array([kind.tied for kind in kinds])
        field = arena.enter(arena.starter.starts(kinds, n_components, self.rng), hard=True)
        field = arena.advance(field, 1, tied)
        if rival is None and (winner := self._plain_winner(field)):
            return winner, True
        field = arena.advance(arena.advance(field, _TIED_STEPS - 1, tied), _FREED_STEPS)
        field = field if rival is None else rival + field
        while (size := len(field.entropy)) > 1:
            ranks = arena.rank(field)
            order = np.argsort(-ranks, kind="stable")
            if (
                np.count_nonzero(ranks > ranks[order[0]] - _tie(n_components) - 1 / arena.n_rows)
                >= _QUORUM
            ):
                return field.take(order[:1]), True
            field = arena.advance(field.take(order[: size // 2]), _LATER_STEPS)
        return field, False

    def _plain_winner(self, field: Field) -> Field | None:
        """The likeliest start, if several agree at once on separated clusters."""
        n_rows, best = self.arena.n_rows, field.log_likelihood.argmax(0, keepdims=True)
        counts = np.sort(field.groups.counts, axis=1)
        same = np.abs(counts - counts[best]).sum(axis=1) < 0.02 * n_rows
        same &= field.entropy < _SEPARATED * n_rows
        plain = same[best] and same.sum() >= _QUORUM and counts[best, 0] > 1.5
        return field.take(best) if plain else None

    def improve(self, best: Field, min_gain: float = 0.0) -> Field:
        """Split components, let the halves settle, and merge back to K: as many moves at once."""
        arena, n_components = self.arena, best.groups.counts.shape[1]
        rank, failures = arena.rank(best)[0], 0
        n_new = min(n_components, max(_MIN_SPLITS, n_components // 2))
        for _ in range(math.ceil(_MAX_ROUNDS * self.effort)):
            halves = arena.revive(split(arena, best.groups.take(0), n_new, self.rng))
            settled = arena.advance(halves, _SPLIT_STEPS).groups.take(0)
            merged = Merger(arena, settled, arena.balance).down_to(n_components)
            challenger = arena.advance(arena.revive(merged), _MERGED_STEPS)
            gain = arena.rank(challenger)[0] - rank
            if gain > 0:
                best, rank = challenger, rank + gain
            if gain < max(min_gain, _tie(n_components)):
                failures, n_new = failures + 1, max(2 * n_new // 3, 1)
            idle = best.groups.counts.min() * n_components < IDLE * arena.n_rows
            if failures >= self.effort * (1 + idle):
                break
        return best


def _tie(n_components: int) -> float:
    """The gap in nats per row that is no real difference. One move concerns few of many rows."""
    return 0.03 / max(n_components, 6)
