"""EM with shrinkage on the search's sample of rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.densities import GAUSSIAN, StudentT
from rgmm.core.m_step import m_step
from rgmm.core.parameters import Parameters
from rgmm.core.penalizer import Penalizer
from rgmm.core.statistics import Statistics
from rgmm.data import Data, LocalData
from rgmm.data.approximate import approximate
from rgmm.data.scales import Scales
from rgmm.model.compiled_em import compiled_steps
from rgmm.search.duplicates import trusted_size
from rgmm.search.shrinkage import Shrinkage, diagonal_part
from rgmm.search.starts import Starts

HEAVY_TAILED = StudentT(4.0)  # stray rows barely move such a component
_FEWEST_ROWS = 3  # that a Student component must be able to hold
_PRIOR_STEPS = 6
_SETTLED = 3e-4  # in nats per row and step


class Candidate(NamedTuple):
    """A mixture after an E-step. Each component has a covariance of its own, whatever the type."""

    parameters: Parameters
    statistics: Statistics
    log_likelihood: float
    second_moments: np.ndarray  # of the whitened rows
    scores: dict[Callable, float]  # those that `Evidence` has found, by its method

    @property
    def n_components(self) -> int:
        return len(self.statistics.counts)

    @property
    def entropy(self) -> float:
        """That of the responsibilities: the log-likelihood that the statistics leave out."""
        covariance_type = self.parameters.covariance_type
        d = self.parameters.means.shape[1]
        peaks = self.parameters.log_peaks - d / 2 * math.log(2 * math.pi)
        explained = self.statistics.counts @ peaks
        return (
            self.log_likelihood
            - explained
            + covariance_type.diagonal(self.second_moments).sum() / 2
        )


class SampleEM:
    """The E-step and M-step on a `sample` that stands for the `whole` data.

    Args:
        template: Any mixture with the wanted covariance type, density, noise and size.
        tick: Called at each E-step, for a progress bar.
        choosing_k: Whether the template's size is only a bound.

    Attributes:
        n: How many rows the sample counts as. All statistics add up to this.
    """

    def __init__(
        self,
        sample: LocalData,
        whole: Data,
        template: Parameters,
        scales: Scales,
        reg_covar: float = 0.0,
        tick: Callable[[], None] = lambda: None,
        choosing_k: bool = False,
    ) -> None:
        self.sample = sample
        self.scales = scales
        self.reg_covar = reg_covar
        self._tick = tick
        self.covariance_type = template.covariance_type
        self.n = trusted_size(sample, scales)
        self._density = template.density
        self.template = template._replace(covariance_type=self.covariance_type.unshared)
        if not template.is_plain:
            self.template = self.template._replace(
                density=_tails(template).with_flat(flat_columns(self.covariance_type, scales))
            )
        self._data = approximate(sample, self.template.row_work).standing_for(self.n)
        self.starts = Starts(sample, self.template, scales)
        left_out = sample.n_rows < whole.n_counted
        unseen = max(1 - sample.effective_size / whole.effective_size, 0) * left_out
        size = 2 if choosing_k else len(template.means)  # all sizes must meet one prior
        self.shrinkage = Shrinkage(
            self.covariance_type, scales, self.starts.inliers, reg_covar, unseen, size
        )

    def e_step(self, parameters: Parameters, ridge: np.ndarray | None = None) -> Candidate:
        """Each value is spread over its rounding interval, so that ties cannot raise the score."""
        ridge = self.shrinkage.least_ridge if ridge is None else ridge
        precisions = parameters.covariance_type.column_squares(parameters.whiteners)
        losses = (precisions @ ridge if ridge.ndim == 1 else (precisions * ridge).sum(axis=1)) / 2
        spread = parameters._replace(log_weights=parameters.log_weights - losses)
        sums = self._data.moments(spread)
        self._tick()
        return Candidate(
            spread, Statistics.of(parameters, sums), sums.log_likelihood, sums.second, {}
        )

    def log_likelihood(self, parameters: Parameters) -> float:
        return float(self._data.moments(parameters).log_likelihood)

    def partition(self, start: Parameters) -> Statistics:
        """The statistics of the rows that each component of one of the `starts` takes."""
        typical = self.starts.typical_rows
        noise = self.template.noise
        noise_count = self.n * math.exp(noise.log_weight) if noise else 0.0
        data = self._data if typical is self.sample else typical.standing_for(self.n - noise_count)
        return Statistics.of(start, data.moments(start))._replace(noise_count=noise_count)

    def _m_step(self, stats: Statistics, penalizer: Penalizer, like: Parameters) -> Parameters:
        try:
            return m_step(stats, penalizer, like)
        except np.linalg.LinAlgError:  # an extreme value has left a scatter indefinite by round-off
            stats = stats._replace(scatters=diagonal_part(self.covariance_type, stats.scatters))
            scale = diagonal_part(self.covariance_type, penalizer.scale)
            return m_step(stats, penalizer._replace(scale=scale), like)

    def run(self, start: Candidate | Statistics, n_steps: int, *, tied: bool = False) -> Candidate:
        """Up to `n_steps` of EM. If `tied`, all components share one covariance meanwhile."""
        if isinstance(start, Candidate):
            stats = start.statistics
            before = start.log_likelihood
        else:
            stats = start
            before = math.inf
        # The prior changes slowly, unless it is all that a covariance is made of.
        period = 1 if tied or self.covariance_type.shares_shape else _PRIOR_STEPS
        for done in range(0, n_steps, period):
            penalizer = self.shrinkage.penalizer(stats, tied=tied)
            candidate, settled = self._steps(stats, penalizer, min(period, n_steps - done), before)
            if settled:
                break
            stats = candidate.statistics
            before = candidate.log_likelihood
        return candidate

    def _steps(
        self, stats: Statistics, penalizer: Penalizer, n_steps: int, before: float
    ) -> tuple[Candidate, bool]:
        """Steps under one prior, and whether the log-likelihood has settled."""
        tolerance = _SETTLED * self.n
        like = self.template._replace(means=stats.means)
        if steps := compiled_steps(self._data, penalizer, like, stats, n_steps, tolerance, before):
            self._tick()
            spread = steps.parameters._replace(log_weights=steps.spread_log_weights)
            found = Candidate(spread, steps.statistics, steps.values[-1], steps.second_moments, {})
            return found, steps.converged
        for _ in range(n_steps):
            candidate = self.e_step(self._m_step(stats, penalizer, self.template), penalizer.ridge)
            if abs(candidate.log_likelihood - before) <= tolerance:
                return candidate, True
            stats = candidate.statistics
            before = candidate.log_likelihood
        return candidate, False

    def estimate(self, stats: Statistics) -> Parameters:
        """The M-step, in the covariance type that is being fitted."""
        estimate = self._m_step(stats, self.shrinkage.penalizer(stats), self.template)
        return estimate.as_type(self.covariance_type)._replace(density=self._density)

    def final_m_step(self, stats: Statistics, penalizer: Penalizer) -> Parameters:
        """The same under a prior for that type."""
        like = self.template._replace(covariance_type=self.covariance_type, density=self._density)
        pooled = stats._replace(scatters=self.covariance_type.pool(stats.scatters))
        return self._m_step(pooled, penalizer, like)


def _tails(template: Parameters) -> StudentT:
    """The density with which a mixture that has noise or Student's t is searched for."""
    if template.density == GAUSSIAN:
        # Shrinkage narrows a wide cluster. With Gaussian tails, its rows would become noise.
        return HEAVY_TAILED
    # A component of fewer than about d / ν rows would close in on one of them.
    return StudentT(
        max(template.density.degrees_of_freedom, template.means.shape[1] / _FEWEST_ROWS)
    )


def flat_columns(covariance_type: CovarianceType, scales: Scales) -> tuple[int, ...]:
    """Those in which a component of this type can be flat, and in which the rows are."""
    if covariance_type.shares_shape and not covariance_type.dense:
        return ()
    return scales.flat_columns(derived=covariance_type.dense)
