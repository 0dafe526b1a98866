"""The search's front door: from rows to a start and its prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rgmm.data import Data, LocalData
from rgmm.data.base import joined
from rgmm.data.scales import Scales
from rgmm.kernels import Block
from rgmm.model.components import Components
from rgmm.model.families import Family
from rgmm.search import count
from rgmm.search.arena import Arena, Field, Found
from rgmm.search.copies import without_copies
from rgmm.search.matching import match
from rgmm.search.race import Race
from rgmm.search.rare import NEGLIGIBLE, with_outlier, with_rare_rows
from rgmm.search.starts import VARIED_KINDS, Kind, sample_size

_SETTLING_STEPS = 10


@dataclass
class Finder:
    """With `choose`, `n_components` is only a bound. `method` is the estimator's `init_params`."""

    data: Data
    family: Family
    scales: Scales
    n_components: int
    choose: bool
    method: str
    effort: float
    padding: float
    rng: np.random.Generator
    tick: Callable[[], None]

    def search(self, previous: Components | None = None) -> Found:
        """Components take the indices of known classes, or else of the `previous` ones."""
        winner = self._winner(None)
        if self.effort and self.n_components > 1 and self._leaves_rows_out:
            gaussians = self.arena.components(winner).gaussians()
            if widened := with_rare_rows(self.arena.sample, self.data, gaussians):
                self.arena = self._arena_on(widened, self.data)
                winner = self._winner(with_outlier(self.arena, winner.groups.take(0), gaussians))
        if self.data.labels is not None:
            return self._labelled(winner)
        if previous is not None:
            sample, gaussians = self.arena.sample, previous.gaussians()
            old = sample.members(gaussians)
            # A row far from every earlier component says little about which one it was.
            remoteness = np.maximum(gaussians.offsets[old.best] - old.peaks, sample.n_features)
            winner = self._reordered(winner, sample, old.best, 1 / remoteness)
        return self._found(self.arena, winner)

    def single(self) -> Found:
        """One start, as it is."""
        return self._found(self.arena, self._race().start(self.n_components))

    def around(self, means: np.ndarray) -> Components:
        """The components of the rows nearest to these means."""
        arena = self.arena
        return arena.components(arena.enter(arena.starter.around(means), hard=True))

    def adopt(self, components: Components) -> Found:
        """These components, with the prior that the evidence chooses once they have settled."""
        field = self.arena.enter(components.unshared().take(None))
        found = self._found(self.arena, self.arena.advance(field, _SETTLING_STEPS))
        return found._replace(components=components)

    @cached_property
    def _sample(self) -> LocalData:
        size = sample_size(self.family, self.n_components, self.data.n_features)
        return self.data.unlabelled().sample(size, self.rng)

    @property
    def _leaves_rows_out(self) -> bool:
        return self._sample.n_rows < self.data.n_counted

    @cached_property
    def arena(self) -> Arena:
        sample = without_copies(self._sample, self.scales) if self.choose else self._sample
        return self._arena_on(sample, self.data if self._leaves_rows_out else sample)

    def _arena_on(self, sample: LocalData, whole: Data) -> Arena:
        work = self.family.unshared.row_work(self.n_components, sample.n_features)
        return Arena(sample, whole, self.family, self.scales, self.padding, work, self.tick)

    def _race(self) -> Race:
        kinds = VARIED_KINDS if self.method == "auto" else (Kind(self.method),)
        return Race(self.arena, kinds, self.effort, self.rng)

    def _winner(self, earlier: Field | None) -> Field:
        race = self._race()
        if self.choose:
            return count.choose(race, self.n_components)
        return race.improve(earlier, NEGLIGIBLE) if earlier else race.run(self.n_components)

    def _found(self, arena: Arena, winner: Field) -> Found:
        return arena.finish(winner, self.data.total / self.data.worth)

    def _reordered(
        self, winner: Field, sample: LocalData, indices: np.ndarray, votes: np.ndarray | float = 1.0
    ) -> Field:
        found = sample.members(self.arena.components(winner).gaussians()).best
        order = match(indices, found, votes * sample.relative_weights(), self.n_components)
        return winner._replace(groups=winner.groups.take(0).take(order).take(None))

    def _labelled(self, unlabelled: Field) -> Found:
        """Race the clusters found without the labels against starts at the classes' means."""
        data, labels = self.data, self.data.labels
        assert labels is not None
        weights = np.ones(data.n_rows) if data.weights is None else data.weights
        known = np.flatnonzero((labels >= 0) & (weights > 0))
        if not len(known):
            return self._found(self.arena, unlabelled)
        known = _some_of_each(known, labels[known], self._sample.n_rows // self.n_components)
        examples = data.fetch(known, weights[known] / weights[known].mean(), 1.0)
        unlabelled = self._reordered(unlabelled, examples, labels[known])
        means = unlabelled.groups.means[0].copy()
        for j in np.unique(labels[known]):
            rows = np.ma.masked_invalid(examples.rows[labels[known] == j])
            means[j] = np.where(rows.count(axis=0), rows.mean(axis=0).filled(0), means[j])

        free = (labels < 0) & (weights > 0)
        blocks = [examples.weighted_block()]
        if free.any():
            indices = np.flatnonzero(free)[:: int(free.sum()) // self._sample.n_rows + 1]
            blocks.append(
                Block(
                    data.gather(indices),
                    weights[indices] / weights[indices].mean(),
                    labels[indices],
                )
            )
        arena = self._arena_on(joined(data.context, *blocks), data)
        seeded = arena.enter(arena.starter.around(means), hard=True)
        field = arena.revive(unlabelled.groups.take(0)) + seeded + seeded
        field = arena.advance(field, _SETTLING_STEPS // 2, np.array([False, False, True]))
        field = arena.advance(field, _SETTLING_STEPS)
        return self._found(arena, field.take(arena.rank(field).argmax(0, keepdims=True)))


def _some_of_each(indices: np.ndarray, labels: np.ndarray, limit: int) -> np.ndarray:
    """About `limit` of each class at most, evenly spaced."""
    order = np.argsort(labels, kind="stable")
    ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    strides = np.bincount(labels)[labels[order]] // max(limit, 1) + 1
    return np.sort(indices[order[ranks % strides == 0]])
