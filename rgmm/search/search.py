"""The steps of the search, from rows to a start and its prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rgmm import kernels
from rgmm.core.covariance_types import DIAG, FULL
from rgmm.core.parameters import Parameters
from rgmm.core.penalizer import Penalizer
from rgmm.core.statistics import Statistics
from rgmm.data import Data, LocalData
from rgmm.data.scales import Scales
from rgmm.model.noise import initial_noise
from rgmm.search import labels, narrow, wide
from rgmm.search.choose_k import choose_k
from rgmm.search.default_prior import default_prior
from rgmm.search.duplicates import without_duplicates
from rgmm.search.evidence import Evidence
from rgmm.search.fixed_k import FixedK
from rgmm.search.matching import match
from rgmm.search.merge import Merger
from rgmm.search.sample_em import Candidate, SampleEM
from rgmm.search.starts import DEFAULT_METHODS, StartMethod, sample_size

_DECISIVE = 20.0  # in nats
_STEPS = 10  # of EM, for a candidate to settle
_MIN_RARE_ROWS = 500  # among fewer, a rare cluster has too few rows to be estimated


class Start(NamedTuple):
    """A start for the final fit. One that a search found has a prior, chosen by its evidence."""

    parameters: Parameters
    penalizer: Penalizer | None = None
    evidence: float = 0.0


@dataclass
class Search:
    """Finds starts for mixtures like the `template`.

    With `choose_k`, its number of components is only a bound. `method` is the estimator's
    `init_params`, and `tick` is called at each step.
    """

    data: Data
    template: Parameters
    scales: Scales
    choose_k: bool
    method: str
    effort: float
    reg_covar: float
    rng: np.random.Generator
    tick: Callable[[], None]
    repeated: bool = False  # whether its starts will be compared, by their evidence
    projected: bool = False  # whether the columns are principal components

    def run(self, previous: Parameters | None = None) -> Start:
        """The best start. Components are numbered as the known classes, or the `previous` ones."""
        size = len(self.template.means)
        examples = labels.labelled_examples(self.data, self._sample.n_rows // size)
        if self.effort and wide.is_wide(self.data.n_counted, *self.template.means.shape):
            return self._in_few_dimensions(examples, previous)
        if examples is not None:
            return self._with_labels(examples)
        em, best = self._clusters()
        if previous is not None:
            best = _renumbered(best, self.em.sample, *_earlier_labels(self.em.sample, previous))
        return self._start(em, best.statistics, best.entropy)

    def single(self) -> Start:
        """One start of the first kind, without any step of EM."""
        start = self.em.starts.make(self._methods[0], len(self.template.means), self.rng)
        return self._start(self.em, self.em.partition(start))

    def around(self, means: np.ndarray) -> Parameters:
        """The estimates from the rows nearest to each of these means."""
        return self.em.estimate(self.em.partition(self.em.starts.around(means)))

    def adopt(self, parameters: Parameters) -> Start:
        """These parameters, with the prior that the evidence chooses once they have settled."""
        settled = self.em.run(
            self.em.e_step(parameters.as_type(parameters.covariance_type.unshared)), _STEPS
        )
        start = self._start(self.em, settled.statistics, settled.entropy)
        return start._replace(parameters=parameters)

    @cached_property
    def em(self) -> SampleEM:
        """EM on the search's sample."""
        return self._em_on(self._sample)

    @cached_property
    def _sample(self) -> LocalData:
        size = sample_size(self.template.covariance_type, *self.template.means.shape)
        return self.data.unlabelled().sample(size, self.rng)

    @property
    def _methods(self) -> tuple[StartMethod, ...]:
        return DEFAULT_METHODS if self.method == "auto" else (StartMethod(self.method),)

    def _em_on(self, sample: LocalData) -> SampleEM:
        complete = sample.n_rows >= self.data.n_counted
        sample = without_duplicates(sample, self.scales) if self.choose_k else sample
        whole = sample if complete else self.data
        return SampleEM(
            sample, whole, self.template, self.scales, self.reg_covar, self.tick, self.choose_k
        )

    def _in_few_dimensions(self, examples: LocalData | None, previous: Parameters | None) -> Start:
        """The partition that a search with full covariances finds on principal components."""
        size = len(self.template.means)
        if examples is None:
            one = Parameters.standard(DIAG, 1, self.scales.centre, self.scales.widths)
            em = self._em_on(
                narrow.large_sample(self.data.unlabelled(), self._sample, one, self.rng)
            )
        else:
            em = self._em_on(labels.with_unlabelled_rows(examples, self.data, self._sample.n_rows))
        sample = em.sample
        rows = em.starts.standardized(sample.rows)
        points = wide.principal_components(rows, 1 if self.choose_k else size, self.rng)
        data = sample.with_rows(points)
        scales = Scales(data, size)
        template = Parameters.standard(FULL, size, scales.centre, scales.widths)
        template = template._replace(density=self.template.density.with_flat(()))
        template = template.with_noise(self.template.noise and initial_noise(data, scales, FULL))
        search = replace(
            self, data=data, template=template, scales=scales, reg_covar=0, projected=True
        )
        winner = search.run()
        fit = winner.parameters
        size = len(fit.means)
        found = kernels.score(points, fit, "predict")
        if sample.labels is not None:
            found = np.where(sample.labels < 0, found, sample.labels)
        filled = sample.with_rows(np.where(np.isnan(sample.rows), self.scales.centre, sample.rows))
        stats = wide.statistics(filled, found, size, em.template.covariance_type, em.n)
        if previous is not None and examples is None:
            old, trust = _earlier_labels(sample, previous)
            weights = trust * sample.relative_weights() * (found >= 0)
            order = match(old, found.clip(0), weights, size)
            stats = stats.take(order)
            found = np.argsort(order)[found]
        penalizer = default_prior(em, stats, found)
        start = em.final_m_step(stats, penalizer)
        return Start(start, penalizer.times(self._unit(em)), winner.evidence)

    def _clusters(self) -> tuple[SampleEM, Candidate]:
        """The best candidate without regard to labels, and the sample that it stands on."""
        size = len(self.template.means)
        evidence = Evidence(self.em)
        fixed_k = FixedK(self.em, evidence, self._methods, self.effort, self.rng)
        if self.choose_k:
            evidence, best = self._choose_k(fixed_k)
        if self.projected and (size := best.n_components if self.choose_k else size) > 1:
            plain = wide.from_kmeans(evidence, size, self.rng)
            if not self.choose_k:  # k-means has taken the place of most starts
                fewer = replace(fixed_k, methods=self._methods[::-2], effort=self.effort / 3)
                best = fewer.run(size, plain)
            best = wide.unless_overfitted(evidence, best, plain)
        elif not self.choose_k:
            best = fixed_k.run(size)
        if self.effort and len(self.template.means) > 1 and self._sample.n_rows >= _MIN_RARE_ROWS:
            return self._add_narrow(evidence, best) or (evidence.em, best)
        return evidence.em, best

    def _choose_k(self, fixed_k: FixedK) -> tuple[Evidence, Candidate]:
        """The best candidate of any size, and the evidence that chose it."""
        evidence = Evidence(self.em, choosing_k=True)
        rivals = choose_k(fixed_k, evidence, len(self.template.means))
        if len(rivals) == 1 or self._sample.n_rows == self.data.n_counted:
            return evidence, rivals[0]
        em = self._em_on(self.data.unlabelled().sample(4 * self._sample.n_rows, self.rng))
        evidence = Evidence(em, choosing_k=True)
        rivals = [em.run(em.e_step(each.parameters), _STEPS) for each in rivals]
        return evidence, rivals[evidence.rank(rivals).argmax()]

    def _add_narrow(self, evidence: Evidence, best: Candidate) -> tuple[SampleEM, Candidate] | None:
        """The best candidate on a larger sample, if that hints at rare or tight clusters."""
        fit = best.parameters
        size = len(self.template.means)
        sample = narrow.large_sample(self.data.unlabelled(), self._sample, fit, self.rng)
        distinct = without_duplicates(sample, self.scales) if self.choose_k else sample
        rounding = evidence.em.shrinkage.rounding(best.statistics)
        proposed, excess = narrow.narrow_components(fit, distinct, rounding, self.rng)
        if not excess:
            return None
        full = best.n_components == size  # then a merge must make room
        base, loss = _least_merge_loss(evidence, best) if full else (best, 0.0)
        if excess * max(distinct.effective_size, evidence.em.n) < loss - _DECISIVE / 2:
            return None
        em = self._em_on(sample)
        evidence = Evidence(em, choosing_k=self.choose_k)
        more = base.parameters.followed_by(proposed)
        challenger, loss = _merged_down(evidence, more, min(size, best.n_components + 1))
        # As many steps as the challenger had, or it could win by EM's progress alone.
        current = em.run(em.e_step(fit), 2 * _STEPS)
        before, after = evidence.rank([current, challenger])
        if (after - before) * em.n <= _DECISIVE:
            return em, current
        # A mere peak in a real cluster must not win a component by merging two other clusters.
        # Each estimate of that loss may include what a rare cluster gains, so the lesser counts.
        loss = np.clip(_least_merge_loss(evidence, current)[1], 0, loss) if full else 0
        return em, challenger if (after - before) * em.n > _DECISIVE + 2 * loss else current

    def _with_labels(self, examples: LocalData) -> Start:
        """The best of starts at the classes' means, and of clusters found without the labels."""
        assert examples.labels is not None
        em = self._em_on(labels.with_unlabelled_rows(examples, self.data, self._sample.n_rows))
        partitions: list[Statistics] = []
        if em.sample is not examples:
            clusters = self._clusters()[1]
            partitions.append(_renumbered(clusters, examples, examples.labels).statistics)
        defaults = partitions[0].means if partitions else self.template.means
        by_class = em.partition(em.starts.around(labels.class_means(examples, defaults)))
        candidates = [em.run(rows, _STEPS) for rows in (*partitions, by_class)]
        if partitions:
            candidates.append(em.run(em.run(by_class, _STEPS // 2, tied=True), _STEPS))
        best = candidates[Evidence(em).rank(candidates).argmax()]
        return self._start(em, best.statistics, best.entropy)

    def _start(self, em: SampleEM, stats: Statistics, entropy: float = 0.0) -> Start:
        estimate = em.estimate(stats)
        penalizer = default_prior(em, stats, em.sample.top_two(estimate)[0]).times(self._unit(em))
        return Start(estimate, penalizer, self._score(em, stats, entropy))

    def _score(self, em: SampleEM, stats: Statistics, entropy: float) -> float:
        """The evidence by which the starts of repeated searches are compared."""
        return Evidence(em, choosing_k=self.choose_k).of(stats, entropy) if self.repeated else 0.0

    def _unit(self, em: SampleEM) -> float:
        """The weight of one row in the final fit."""
        return self.data.total / max(self.data.effective_size, em.n)


def _merged_down(evidence: Evidence, start: Parameters, size: int) -> tuple[Candidate, float]:
    """The candidate of this size that the start settles into, and its costliest merge's loss."""
    em = evidence.em
    candidate = em.run(em.e_step(start), _STEPS // 2)
    loss = 0.0
    while candidate.n_components > size:
        # One costly merge at a time, since each changes which components share rows.
        merger = Merger(evidence, candidate)
        loss = max(loss, merger.merge(candidate.n_components - size, max_loss=0.0))
        candidate = em.run(merger.statistics, 2)
    return em.run(candidate, _STEPS // 2), loss


def _least_merge_loss(evidence: Evidence, candidate: Candidate) -> tuple[Candidate, float]:
    """The candidate to go on from, and the evidence that its best merge loses.

    A merger holds missing values at their old expectations, which overstates the loss. With any,
    it is measured after steps of EM, and a merge that gains is kept.
    """
    em = evidence.em
    merger = Merger(evidence, candidate)
    loss = merger.merge(1)
    if not np.isnan(em.sample.rows.min()):
        return candidate, loss
    merged = em.run(merger.statistics, _STEPS // 2)
    before, after = evidence.rank([candidate, merged])
    return merged if after > before else candidate, (before - after) * em.n


def _earlier_labels(sample: LocalData, previous: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Each row's earlier component, and the trust in that. A row far from all says little."""
    old, _, terms, _ = sample.top_two(previous)
    return old, 1 / np.maximum(previous.log_peaks[old] - terms, 2 * sample.n_features)


def _renumbered(
    candidate: Candidate, sample: LocalData, indices: np.ndarray, trust: np.ndarray | float = 1.0
) -> Candidate:
    """The candidate with its statistics in the order that best matches the rows' `indices`."""
    found = sample.top_two(candidate.parameters)[0]
    order = match(indices, found, trust * sample.relative_weights(), candidate.n_components)
    return candidate._replace(statistics=candidate.statistics.take(order))
