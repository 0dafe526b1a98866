"""Which candidates to try, how long to follow each, and how to compare them.

Candidates advance by EM steps on one sample. For a few steps from a rough start, that gains as
much as L-BFGS and has a third of its overhead.
"""

import itertools
import math

import numpy as np

from rgmm import kernels
from rgmm.data import LocalData
from rgmm.data.scales import Scales
from rgmm.model.components import Components
from rgmm.model.objective import Evaluation, Objective
from rgmm.search import starts
from rgmm.search.merge import merge
from rgmm.search.rare import with_rare_rows
from rgmm.search.split import split

# At an effort of 1:
_N_STARTS = 4
_MAX_ROUNDS = 6
_PATIENCE = 2  # rounds that return to the same cost; one that ends elsewhere counts half

_FIRST_STEPS, _SPLIT_STEPS, _MERGED_STEPS = 4, 8, 14
_SAME_COST = 2e-3
_REACH = 10  # a challenger further behind than this many of its last gains is given up
_CALM_GAIN, _OVERSHOOT = 0.03, 0.45  # once gains are this small, steps are 1/(1 − 0.45) as long
_CHEAP_PASS = 3e6  # a sample this small costs about as much as a step's own overhead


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
        self._objective, self._scales, self._kinds = _blurred(objective, scales), scales, kinds
        self._effort, self._max_steps, self._rng = effort, max_steps, rng
        self._n_components = len(objective.penalizer.zeta)

    def run(self) -> Components:
        data = self._objective.data
        shape = self._n_components, data.n_features
        size = max(starts.sample_size(*shape), int(_CHEAP_PASS / kernels.row_work(*shape)))
        self._use(data.sample(size, self._rng))
        if self._n_components == 1 or not self._effort or not self._max_steps:
            return self._starter.start(self._kinds[0])
        best = self._improve(*self._race(self._starts()))
        if size < data.n_rows and (widened := with_rare_rows(self._sample, data, best)):
            self._use(widened)
            best = self._improve(*self._race([best, *self._starts()]))
        return best

    def _use(self, sample: LocalData) -> None:
        self._sample = sample
        self._starter = starts.Starter(sample, self._n_components, self._scales, self._rng)

    def _starts(self) -> list[Components]:
        kinds = itertools.islice(itertools.cycle(self._kinds), math.ceil(_N_STARTS * self._effort))
        return [self._starter.start(kind) for kind in kinds]

    def _race(self, candidates: list[Components]) -> tuple[Evaluation, bool]:
        """Successive halving. Return the winner, and whether the runner-up had the same cost."""
        field, n_steps = [self._evaluate(each) for each in candidates], _FIRST_STEPS
        agreed = False
        while len(field) > 1:
            field = sorted((self._advance(each, n_steps) for each in field), key=self._rank)
            agreed = self._rank(field[1]) - self._rank(field[0]) < _SAME_COST
            field, n_steps = field[: len(field) // 2], n_steps + 2
        return self._advance(field[0], n_steps), agreed

    def _improve(self, best: Evaluation, agreed: bool) -> Components:
        """Split components, let the halves settle, and merge back to K: as many moves at once."""
        failures, n_new = float(agreed), self._n_components
        for _ in range(math.ceil(_MAX_ROUNDS * self._effort)):
            try:
                more = split(best.components, n_new, self._sample, self._scales.widths, self._rng)
                more = self._advance(self._evaluate(more), _SPLIT_STEPS).components
                fewer = self._evaluate(merge(more, n_new, self._sample, self._optimism))
                challenger = self._advance(fewer, _MERGED_STEPS, rival=self._rank(best))
            except np.linalg.LinAlgError:  # without a prior, a half can collapse
                continue
            gain = self._rank(best) - self._rank(challenger)
            best = challenger if gain > 0 else best
            if gain < -_SAME_COST:
                failures, n_new = failures + 0.5, max(2 * n_new // 3, 1)
            else:
                failures = 0 if gain > _SAME_COST else failures + 1
            if failures >= _PATIENCE * self._effort:
                break
        return best.components

    def _on_sample(self, components: Components) -> Objective:
        """The objective on the sample, for any number of components."""
        penalizer, n_components = self._objective.penalizer, len(components.means)
        if n_components != self._n_components:
            penalizer = penalizer._replace(zeta=np.resize(penalizer.zeta, n_components))
        return Objective(self._sample, penalizer, self._objective.total)

    def _evaluate(self, components: Components) -> Evaluation:
        return self._on_sample(components).evaluate(components)

    def _advance(self, at: Evaluation, n_steps: int, rival: float = math.inf) -> Evaluation:
        objective, gain = self._on_sample(at.components), math.inf
        for _ in range(min(n_steps, self._max_steps)):
            hopeless = rival < math.inf and 0 < _REACH * gain < self._rank(at) - rival
            if at.cost == math.inf or abs(gain) < 1e-5 or hopeless:
                break
            overshoot = 0 < gain < _CALM_GAIN
            try:
                inertia = 1e-12 * objective.total - _OVERSHOOT * at.counts if overshoot else None
                after = objective.evaluate(objective.em_step(at, inertia))
                gain = at.cost - after.cost
            except np.linalg.LinAlgError:
                gain = -math.inf
            if gain > 0:
                at = after
            elif not overshoot:
                break
        return at

    def _rank(self, at: Evaluation) -> float:
        """Rounded, so that round-off does not choose between two copies of one optimum."""
        if self._objective.penalizer.collapsed(at.components, self._scales):
            return math.inf
        return round(at.cost + float(self._optimism(at.components.weights).sum()), 7)

    def _optimism(self, weights: np.ndarray) -> np.ndarray:
        """What small components gain per row by fitting their own noise, as in AICc.

        It is capped for each row, so that a lone outlier can still earn a component.
        """
        d, n_rows = self._sample.n_features, self._sample.size
        counts = weights * n_rows
        excess = d * (d + 3) / 2 * (d + 2) / np.maximum(counts - d - 2, 1e-9)
        return 1.5 * np.minimum(excess, 10 * d * counts) / n_rows


def _blurred(objective: Objective, scales: Scales) -> Objective:
    """The objective with each value spread over its rounding interval.

    Otherwise a component flattened onto one tied value would outrank any real cluster.
    """
    penalizer = objective.penalizer
    if not penalizer.bounds_covariances:  # a ridge would hide a collapse from the ranking
        return objective
    ridge = np.maximum(penalizer.ridge, scales.steps**2 / 12)
    return objective._replace(penalizer=penalizer._replace(ridge=ridge))
