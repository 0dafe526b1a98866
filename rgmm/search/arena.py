"""Where candidates compete: EM steps with shrinkage on one sample, for all of them at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rgmm.data import Data, LocalData
from rgmm.data.scales import Scales
from rgmm.data.sketch import sketch
from rgmm.kernels import Gaussians
from rgmm.model.components import Components
from rgmm.model.families import Family
from rgmm.model.penalizer import WEAK_ROWS, Penalizer
from rgmm.search.copies import is_histogram
from rgmm.search.evidence import Evidence
from rgmm.search.shrinkage import ROWS_PER_COLUMN, Groups, Pooled, Shrinkage
from rgmm.search.starts import Starter
from rgmm.search.tails import tail_gain

_SETTLED = 3e-4  # in nats per row and step
_MAX_BIN_ROWS = 1000
_HEAVY_TAILS = 0.02  # the gain from Student's tails, in nats per row


class Field(NamedTuple):
    """Candidates after an E-step, along the first axis."""

    groups: Groups
    entropy: np.ndarray  # of the responsibilities, summed over the rows
    log_likelihood: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Field":
        groups = Groups(*(part[which] for part in self.groups))
        return Field(groups, self.entropy[which], self.log_likelihood[which])

    def __add__(self, other: "Field") -> "Field":  # type: ignore[override]
        groups = Groups(*map(np.concatenate, zip(self.groups, other.groups, strict=True)))
        return Field(groups, *map(np.concatenate, zip(self[1:], other[1:], strict=True)))


class Found(NamedTuple):
    """A start for the final fit, and the prior that the evidence chose for it."""

    components: Components
    penalizer: Penalizer
    evidence: float


class Arena:
    """`tick` is called at each step."""

    def __init__(
        self,
        sample: LocalData,
        whole: Data,
        family: Family,
        scales: Scales,
        padding: float,
        work: int,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        """`sample` stands for the `whole` data. `work` is what one row costs one candidate."""
        self.n_rows, d = sample.worth, sample.n_features
        if sample.weights is not None and scales.gridded and is_histogram(sample, scales):
            counts = sample.weights.sum() / sample.weights.min()  # its heights have any unit
            self.n_rows = max(self.n_rows, min(counts, _MAX_BIN_ROWS * sample.n_rows))
        complete = not (sample.context.columns.missing and np.isnan(sample.rows.min()))
        # For a given K, emptying a component must not be a way to save its parameters' cost.
        self.balance = (family.form.order(d) + d) / 2
        self.sample, self.family, self.scales, self._tick = sample, family, scales, tick
        self.rows = sketch(sample, scales, 3 * work).standing_for(self.n_rows)
        self._padding = padding
        self.starter = Starter(sample, family, scales)
        unseen = max(1 - sample.worth / whole.worth, 0) * (sample.n_rows < whole.n_counted)
        self.shrinkage = Shrinkage(family, scales, self.starter.bulk, padding, unseen)
        self._evidence: Evidence | None = None
        # Distances over different sets of columns cannot be compared.
        self._heavy_tails: bool | None = None if complete else False

    def gaussians(self, components: Components) -> Gaussians:
        """Each value is spread over its rounding interval, so that ties earn nothing."""
        squares = self.family.form.column_squares(components.whiteners)
        return components.gaussians(squares @ self.shrinkage.blur / -2)

    def enter(self, components: Components, *, hard: bool = False) -> Field:
        """The E-step. `hard` components only mark out a partition, and take no blur."""
        form = self.family.form
        gaussians = components.gaussians() if hard else self.gaussians(components)
        log_likelihood, counts, firsts, seconds = self.rows.moments(gaussians)
        self._tick()
        expected = (counts * gaussians.offsets - form.trace(seconds) / 2).sum(axis=-1)
        shifts = firsts / (counts + 1e-12)[..., None]
        scatters = form.inflate(seconds - form.outer(firsts, shifts), seconds)
        scatters = form.congruence(components.factors, self.family.restrict(scatters))
        means = components.means + form.apply(components.factors, shifts)
        return Field(Groups(counts, means, scatters), log_likelihood - expected, log_likelihood)

    def revive(self, groups: Groups) -> Field:
        """One candidate from the statistics of one partition."""
        return self.enter(self.shrinkage.components(groups.take(None)))

    def advance(self, field: Field, n_steps: int, tied: np.ndarray | None = None) -> Field:
        for _ in range(n_steps):
            before, field = field, self.enter(self.shrinkage.components(field.groups, tied))
            if np.abs(field.log_likelihood - before.log_likelihood).max() < _SETTLED * self.n_rows:
                break
        return field

    def evidence(
        self, groups: Groups, pooled: Pooled, balance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each group's term of the ranking, and its best strength.

        The weights have a Dirichlet prior of `balance` rows in each component. It is 0 when
        different numbers of components are compared.
        """
        if self._evidence is None:
            first = groups.take(0) if groups.counts.ndim > 1 else groups
            self._evidence = Evidence(self.shrinkage, first)
        terms, strengths = self._evidence.of(groups, pooled, counting=not balance)
        log_shares = np.log(np.maximum(groups.counts, 1e-3) / self.n_rows)
        return terms + (groups.counts + balance) * log_shares, strengths

    def rank(self, field: Field, *, tails: bool = True) -> np.ndarray:
        """The evidence per row, rounded so that round-off does not choose between two copies."""
        terms = self.evidence(field.groups, self.shrinkage.pool(field.groups), self.balance)[0]
        scores = (terms.sum(axis=-1) + field.entropy) / self.n_rows
        scores[~np.isfinite(scores)] = -np.inf
        if tails and self._heavy_tails is not False:
            gaussians = self.gaussians(self.shrinkage.components(field.groups))
            order = self.family.form.order(self.sample.n_features)
            for i in np.argsort(-scores):
                one = Gaussians(*(part[i] for part in gaussians))
                gain = tail_gain(self.rows, one, field.groups.counts[i], order)
                if self._heavy_tails is None:  # the first leader decides for the whole search
                    self._heavy_tails = gain > _HEAVY_TAILS
                if not self._heavy_tails:
                    break
                scores[i] += gain
        return scores.round(6)

    def finish(self, winner: Field, unit: float) -> Found:
        """`unit` is the weight of one row in the final fit."""
        family, form, shrinkage = self.family, self.family.form, self.shrinkage
        groups = winner.groups.take(0)
        pooled, (n_components, d) = shrinkage.pool(groups), groups.means.shape
        terms, best = self.evidence(groups, pooled, self.balance)
        kept = slice(family.n_covariances(n_components))
        strengths = np.minimum(best, shrinkage.strength(groups, pooled))
        if family.shares_shape:  # the search's strength was only a way to tie the shapes
            strengths = np.full(n_components, ROWS_PER_COLUMN * form.order(d))
        unit = min(unit, self.sample.total / self.n_rows)
        strengths = unit * strengths[kept]
        ridge = np.maximum(shrinkage.blur - self._padding, 0)
        targets = form.each(shrinkage.final_volumes(groups, pooled)[kept]) * pooled.shape
        targets += form.from_diagonal(ridge + self._padding)
        root = form.each(np.sqrt(strengths)) * shrinkage.factor(targets)
        zeta = np.full(n_components, unit * WEAK_ROWS)
        penalizer = Penalizer(strengths, 0.0, zeta, np.zeros(d), root, ridge, self._padding)
        evidence = float(terms.sum() + winner.entropy[0]) / self.n_rows
        return Found(self.components(winner), penalizer, evidence)

    def components(self, winner: Field) -> Components:
        """The first candidate's M-step, in the family that is being fitted."""
        own = self.shrinkage.components(winner.groups.take(0))
        kept = slice(self.family.n_covariances(len(own.means)))
        return Components(
            self.family, own.log_weights, own.means, own.factors[kept], own.whiteners[kept]
        )
