"""The evidence of a candidate: its likelihood with the means and covariances integrated out.

A covariance has an inverse-Wishart prior around its shrinkage target, at the strength that suits
its rows best. A mean has a heavy-tailed prior as wide as the data.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.special import gammaln

from rgmm.core.densities import GAUSSIAN, Density, StudentT
from rgmm.core.penalizer import WEAK_ROWS
from rgmm.core.statistics import Statistics
from rgmm.search.sample_em import Candidate, SampleEM
from rgmm.search.shrinkage import Pooled, factorize

_NEARLY_EMPTY = 0.1  # of an equal share of the rows
_STRENGTHS = WEAK_ROWS * 2.0 ** np.arange(20)
_REJECTED = 3.0  # in nats below the best: odds of 20 to 1
_MIN_GROUP = 4.5  # rows; fewer are a group only if they lie so far out that they gain the next
_FEW_ROWS_CHARGE = 20.0  # in nats
_HEAVY_TAILS = 0.005  # the gain from Student's tails, in nats per row
_TAILS = tuple(map(StudentT, (3.0, 5.0, 10.0)))


class Evidence:
    """Scores the candidates of one `SampleEM`.

    With `choosing_k`, the scores of different numbers of components can be compared.
    """

    def __init__(self, em: SampleEM, *, choosing_k: bool = False) -> None:
        self.em = em
        self._choosing_k = choosing_k
        self._centre, variances = em.starts.mean_and_variances()
        self._variances = em.covariance_type.restrict(variances) + em.shrinkage.least_ridge
        self._log_range = np.log(self._variances).sum() / 2
        allowed = em.template.density == GAUSSIAN and not choosing_k
        self._tails: Density | None = None if allowed else GAUSSIAN

    def of(self, stats: Statistics, entropy: float) -> float:
        """The log-evidence per row."""
        n = self.em.n
        pooled = self.em.shrinkage.pool(stats)
        total = self.terms(stats, pooled).sum() + entropy
        if self._choosing_k:
            # The priors were fitted to these rows, which favours many components in a handful of
            # wide rows. This is the AICc penalty for the columns' variances.
            total -= _aicc_penalty(pooled.rank, len(stats.counts), n)
        return total / n if math.isfinite(total) else -math.inf

    def rank(self, candidates: Sequence[Candidate]) -> np.ndarray:
        """The same for several, allowing for heavy tails, and rounded so that copies tie."""
        scores = np.array([self._once(self._score, each) for each in candidates])
        if self._tails is None:  # the first leader decides for the whole search
            leader = candidates[int(scores.argmax())]
            gains = {tails: self._tail_gain(leader, tails) for tails in _TAILS}
            self._tails = max(_TAILS, key=gains.__getitem__)
            leader.scores[self._tail_gain] = gains[self._tails]
            self._tails = self._tails if gains[self._tails] > _HEAVY_TAILS else GAUSSIAN
        if self._tails != GAUSSIAN:
            scores += [self._once(self._tail_gain, each) for each in candidates]
        return scores.round(6)

    def _score(self, candidate: Candidate) -> float:
        return self.of(candidate.statistics, candidate.entropy)

    def _once(self, method: Callable[[Candidate], float], candidate: Candidate) -> float:
        if method not in candidate.scores:
            candidate.scores[method] = method(candidate)
        return candidate.scores[method]

    def terms(self, stats: Statistics, pooled: Pooled) -> np.ndarray:
        """Each component's share of the log-evidence, less the entropy of the responsibilities."""
        covariance_type = self.em.covariance_type
        d = stats.means.shape[1]
        spare = np.maximum(stats.counts - 1, 0)  # the mean takes one row
        fits, log_det_whiteners = self._covariance_fits(stats, pooled)
        terms = fits.max(axis=1) + (stats.counts - 1) * log_det_whiteners
        terms -= stats.counts * (d / 2 * math.log(2 * math.pi))
        # Integrating out the mean, and then the volume.
        distances = (stats.means - self._centre) ** 2 @ (1 / self._variances)
        terms -= self._log_range + d / 2 + (d + 1) * np.log((d + 2 + distances) / (2 * d + 2))
        terms -= pooled.rank / 2 * np.log1p(spare)
        if not covariance_type.shared:
            terms -= np.log1p(spare * pooled.rank) / 2
        log_weights = np.log(np.maximum(stats.counts, 1e-3) / self.em.n)
        if self._choosing_k:  # a weight costs what BIC charges
            charge = _FEW_ROWS_CHARGE + pooled.rank / 2 * math.log(self.em.n)  # and its mean's
            terms -= charge * np.clip(_MIN_GROUP - stats.counts, 0, 1)
            return terms + stats.counts * log_weights - math.log(self.em.n) / 2
        # With this Dirichlet prior, an emptied component still pays for its parameters.
        return terms + (stats.counts + (covariance_type.block_size(d) + d) / 2) * log_weights

    def strongest_allowed(self, stats: Statistics, pooled: Pooled) -> np.ndarray:
        """For each component, the most rows of the pooled shape that its own do not reject."""
        fits = self._covariance_fits(stats, pooled)[0]
        return (_STRENGTHS * (fits >= fits.max(axis=1, keepdims=True) - _REJECTED)).max(axis=1)

    def _covariance_fits(self, stats: Statistics, pooled: Pooled) -> tuple[np.ndarray, np.ndarray]:
        """Each whitened scatter's log-evidence at each strength, and log det of its whitener."""
        covariance_type = self.em.covariance_type
        shrinkage = self.em.shrinkage
        spare = np.maximum(stats.counts - 1, 0)
        volumes = shrinkage.volumes(stats, pooled, choosing_k=self._choosing_k)
        ridge = shrinkage.ridge(stats)
        whiteners = factorize(covariance_type, shrinkage.targets(volumes, pooled, ridge))[1]
        scatters = stats.scatters.copy()
        covariance_type.diagonal(scatters)[...] += spare[:, None] * ridge
        scatters = covariance_type.congruence(whiteners, scatters)
        if covariance_type.shares_shape:
            fits = -covariance_type.trace(scatters)[:, None] / 2
        else:
            eigenvalues = np.maximum(covariance_type.eigenvalues(scatters), 0)
            fits = _shape_evidence(
                eigenvalues, spare, covariance_type.block_size(stats.means.shape[1])
            )
        return fits, covariance_type.log_determinant(whiteners)

    def _tail_gain(self, candidate: Candidate, tails: Density | None = None) -> float:
        """What the candidate would gain per row if its components had Student's tails.

        Real clusters are skewed or heavy-tailed. Without this allowance, a core and its tails
        would outrank two such clusters.
        """
        parameters = candidate.parameters
        counts = candidate.statistics.counts
        tails = tails or self._tails or GAUSSIAN
        size = math.sqrt(1 - 2 / tails.degrees_of_freedom)  # which keeps the variance
        heavier = self.em.log_likelihood(parameters.with_density(tails, size))
        gain = max(heavier - candidate.log_likelihood, 0)
        # Tails must not excuse a candidate that lumps clusters together and empties components.
        filled = np.minimum(counts / (_NEARLY_EMPTY * counts.mean()), 1).mean()
        return float(gain * filled / self.em.n)


def _aicc_penalty(rank: float, n_components: int, n: float) -> float:
    return 2 * rank * (n_components / n + 1 / max(n - n_components - 2, 0.5))


def _shape_evidence(eigenvalues: np.ndarray, rows: np.ndarray, block_size: int) -> np.ndarray:
    """For each of `_STRENGTHS` on a last axis: the evidence of whitened scatters, less 2π's term.

    A diagonal covariance is d blocks of size 1. SciPy's `multigammaln` loops over the size.
    """
    d = eigenvalues.shape[-1]
    rows = rows[..., None]
    halves, prior_gammas = _half_degrees(block_size)
    gammas = gammaln(halves + rows[..., None] / 2).sum(axis=-1) - prior_gammas
    growths = np.log1p(eigenvalues[..., None, :] / _STRENGTHS[:, None]).sum(axis=-1)
    penalties = (_STRENGTHS + block_size + 1 + rows) * growths + rows * d * np.log(_STRENGTHS / 2)
    return d // block_size * gammas - penalties / 2


@cache
def _half_degrees(block_size: int) -> tuple[np.ndarray, np.ndarray]:
    halves = (_STRENGTHS[:, None] + np.arange(2, block_size + 2)) / 2
    return halves, gammaln(halves).sum(axis=-1)
