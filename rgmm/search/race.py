"""The search for a given K: race varied starts, then split and merge while the evidence grows."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rgmm.search.arena import Arena, Field
from rgmm.search.merge import Merger
from rgmm.search.shrinkage import KNOB
from rgmm.search.split import split
from rgmm.search.starts import VARIED_KINDS, Kind

# At an effort of 1:
_MAX_ROUNDS = KNOB.rounds
_PATIENCE = (
    KNOB.patience
)  # rounds that return to the same evidence; one that ends lower counts half

_FIRST_STEPS, _LATER_STEPS, _SPLIT_STEPS, _MERGED_STEPS = (
    KNOB.first,
    KNOB.more,
    KNOB.split,
    KNOB.merged,
)
_SAME = 2e-3  # in nats per row
_SEPARATED = 0.03  # the responsibilities' entropy per row
_MAX_VALUES = 2**22  # in any one array of the starts that advance together


@dataclass(frozen=True)
class Race:
    """`effort` multiplies the number of starts and of rounds of moves; 0 is a single start."""

    arena: Arena
    kinds: Sequence[Kind]
    effort: float
    rng: np.random.Generator

    def run(self, n_components: int, rival: Field | None = None) -> Field:
        if n_components == 1 or not self.effort:
            return self.arena.advance(self.start(n_components), _FIRST_STEPS * (n_components > 1))
        arena, n_starts = self.arena, math.ceil(len(VARIED_KINDS) * self.effort)
        kinds, d = (
            list(itertools.islice(itertools.cycle(self.kinds), n_starts)),
            arena.sample.n_features,
        )
        size = d * max(n_components * arena.family.form.order(d), min(arena.sample.n_rows, 1024))
        n_together, best, agreed = max(_MAX_VALUES // size, 1), rival, False
        for first in range(0, n_starts, n_together):
            best, agreed = self._heat(kinds[first : first + n_together], n_components, best)
        assert best is not None
        if agreed and best.entropy[0] < _SEPARATED * arena.n_rows:
            return best
        return self.improve(best, failures=float(agreed))

    def start(self, n_components: int) -> Field:
        starts = self.arena.starter.starts(self.kinds[:1], n_components, self.rng)
        return self.arena.enter(starts, hard=True)

    def _heat(
        self, kinds: Sequence[Kind], n_components: int, rival: Field | None
    ) -> tuple[Field, bool]:
        """Successive halving. Return the winner, and whether others reached the same evidence."""
        arena, tied = self.arena, np.array([kind.tied for kind in kinds])
        field = arena.enter(arena.starter.starts(kinds, n_components, self.rng), hard=True)
        field = arena.advance(field, 1, tied)
        if rival is None and (winner := self._plain_winner(field)):
            return winner, True
        field = arena.advance(arena.advance(field, _FIRST_STEPS - 1, tied), 2)
        field, agreed = field if rival is None else rival + field, False
        while (size := len(field.entropy)) > 1:
            ranks = arena.rank(field)
            order = np.argsort(-ranks, kind="stable")
            agreed = ranks[order[0]] - ranks[order[1]] < _SAME
            field = arena.advance(field.take(order[: size // 2]), _LATER_STEPS)
        return field, agreed

    def _plain_winner(self, field: Field) -> Field | None:
        """The best start, if half of them at once agree on separated clusters."""
        scores, n_rows = field.log_likelihood, self.arena.n_rows
        if 2 * np.count_nonzero(field.entropy < _SEPARATED * n_rows) < max(len(scores), 3):
            return None
        best = self.arena.rank(field, tails=False).argmax(keepdims=True)
        shares = np.sort(field.groups.counts, axis=1) / n_rows
        same = (np.abs(shares - shares[best]).sum(axis=1) < 0.01) & (
            abs(scores - scores[best]) < 0.5 * n_rows
        )
        plain = 2 * same.sum() >= len(scores) and field.entropy[best] < _SEPARATED * n_rows
        return field.take(best) if plain and field.groups.counts[best].min() > 1.5 else None

    def improve(self, best: Field, failures: float = 0.0) -> Field:
        """Split components, let the halves settle, and merge back to K: as many moves at once."""
        arena, n_components = self.arena, best.groups.counts.shape[1]
        rank, n_new = arena.rank(best)[0], n_components
        for _ in range(math.ceil(_MAX_ROUNDS * self.effort)):
            more = arena.advance(
                arena.revive(split(arena, best.groups.take(0), n_new, self.rng)), _SPLIT_STEPS
            )
            merger = Merger(arena, more.groups.take(0), arena.balance, arena.overlap)
            challenger = arena.advance(arena.revive(merger.down_to(n_components)), _MERGED_STEPS)
            gain = arena.rank(challenger)[0] - rank
            if gain > 0:
                best, rank = challenger, rank + gain
            if gain < -_SAME:
                failures, n_new = failures + 0.5, max(2 * n_new // 3, 1)
            else:
                failures = 0 if gain > _SAME else failures + 1
            if failures >= _PATIENCE * self.effort:
                break
        return best
