"""The search for a good basin: varied starts raced on a sample, then moves on the winner."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from rgmm import kernels, moves, scoring, starts
from rgmm.components import Components
from rgmm.data import LocalData
from rgmm.objective import Evaluation, Objective
from rgmm.scales import Scales

P = dict(starts=8, moves=6, rounds=4, patience=2, first=3, grow=1.5, last=8, agree=2e-3, opt=1.0, acc=1.8, mult=1)


class Search:
    """`effort` multiplies the number of starts and of rounds of moves; 0 is a single start."""

    def __init__(
        self,
        objective: Objective,
        scales: Scales,
        kinds: tuple[str, ...],
        effort: float,
        max_steps: int,
        rng: np.random.Generator,
    ) -> None:
        self._objective, self._scales, self._kinds = objective, scales, kinds
        self._effort, self._max_steps, self._rng = effort, max_steps, rng
        self._n_components = len(objective.penalizer.zeta)

    def run(self) -> Components:
        data = self._objective.data
        size = int(P['mult']*starts.sample_size(self._n_components, data.n_features))
        indices, weights = data.draw(size, self._rng)
        self._use(data.subset(indices, weights))
        if self._n_components == 1 or not self._effort or not self._max_steps:
            return self._starter.start(self._kinds[0])
        best, agreed = self._race_starts()
        if not agreed:
            best = self._improve(best)
        if len(indices) < data.n_rows and (widened := self._with_rare_rows(best, indices, weights)):
            self._use(widened)
            best = self._improve(self._race([best.components, self._race_starts()[0].components])[0])
        return best.components

    def _use(self, sample: LocalData) -> None:
        self._sample, self._on_sample = sample, self._objective.on(sample)
        self._starter = starts.Starter(sample, self._n_components, self._scales, self._rng)

    def _race_starts(self) -> tuple[Evaluation, bool]:
        """The best start, and whether the finalists reached the same cost."""
        kinds = itertools.islice(itertools.cycle(self._kinds), math.ceil(P['starts'] * self._effort))
        ranked = self._race([self._starter.start(kind) for kind in kinds])
        return ranked[0], False

    def _improve(self, best: Evaluation) -> Evaluation:
        failures = 0
        for _ in range(math.ceil(P['rounds'] * self._effort)):
            proposals = moves.propose(best, self._sample, self._scales, P['moves'], self._rng)
            challenger = self._race(proposals)[0]
            gain = self._rank(best) - self._rank(challenger)
            best = challenger if gain > 0 else best
            failures = 0 if gain > P['agree'] else failures + 1
            if failures >= P['patience'] * self._effort:
                break
        return best

    def _race(self, candidates: list[Components]) -> list[Evaluation]:
        """Successive halving: advance all by a few steps, and keep the better half."""
        field, n_steps = [self._on_sample.evaluate(each) for each in candidates], P['first']
        while len(field) > 1:
            field = sorted((self._advance(each, int(n_steps)) for each in field), key=self._rank)
            field, n_steps = field[: len(field) // 2], P['grow'] * n_steps
        return [self._advance(field[0], P['last'])]

    def _advance(self, at: Evaluation, n_steps: int) -> Evaluation:
        for _ in range(min(n_steps, self._max_steps)):
            if at.cost == math.inf:
                break
            before, at = at, self._on_sample.evaluate(self._on_sample.em_step(at))
            if before.cost - at.cost < 1e-5:
                break
        return at

    def _rank(self, at: Evaluation) -> float:
        """The cost, plus what small components gain by fitting their own noise (as in AICc)."""
        d = self._sample.n_features
        n_rows = self._sample.size
        counts = at.counts * (n_rows / self._objective.total)
        excess = d * (d + 3) / 2 * (d + 2) / np.maximum(counts - d - 2, 1e-9)
        return at.cost + P['opt'] * np.minimum(excess, 10 * d * counts).sum() / n_rows

    def _with_rare_rows(
        self, best: Evaluation, indices: np.ndarray, weights: np.ndarray | None
    ) -> LocalData | None:
        """The sample plus the far rows that it missed, at their true weights, if they matter."""
        data, gaussians = self._objective.data, best.components.gaussians()
        score = partial(scoring.log_density, gaussians, data.context.kernel)
        scores = data.score_rows(score, kernels.row_work(*gaussians.means.shape))
        margin = 10 + data.n_features
        shortfalls = (scores[indices].min() - margin) - scores
        rare = np.flatnonzero(shortfalls > 0)
        rare_weights = np.ones(len(rare)) if data.weights is None else data.weights[rare]
        losses = rare_weights * shortfalls[rare] / data.total
        if losses.sum() < 0.05:
            return None
        worst = np.argsort(-losses)[: min(len(indices) // 8 + 1, np.count_nonzero(losses))]
        weights = np.ones(len(indices)) if weights is None else weights
        weights = weights * (max(data.total - rare_weights[worst].sum(), 0) / weights.sum())
        indices, weights = np.append(indices, rare[worst]), np.append(weights, rare_weights[worst])
        order = np.argsort(indices)
        return data.subset(indices[order], weights[order])
