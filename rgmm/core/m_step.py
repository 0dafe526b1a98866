"""The M-step: the parameters that maximize L while the responsibilities stay as they are."""

import numpy as np

from rgmm.core.frozen import Frozen
from rgmm.core.parameters import Parameters, log_proportions
from rgmm.core.penalizer import Penalizer
from rgmm.core.statistics import Statistics
from rgmm.core.terms import Moments
from rgmm.kernels import Sums


def maximize(total: Moments, old: Parameters, frozen: Frozen | None, least: float) -> Parameters:
    """The M-step from the moments of all terms at the `old` parameters.

    Each component counts as `least` rows of its own, so that one without rows stays in place.
    """
    sums = Sums(total.value, total.counts, total.mean_counts, total.first, total.second, 0.0)
    stats = Statistics.of(old, sums, least)
    matrix_counts = total.matrix_counts + least * len(old.means) / len(old.factors)
    return _estimate(stats, total.weight_counts + least, matrix_counts, old, frozen)


def m_step(
    stats: Statistics, penalizer: Penalizer, old: Parameters, frozen: Frozen | None = None
) -> Parameters:
    """The M-step from the rows' statistics, which the search and streams keep and combine.

    `old` gives the covariance type, the density, the noise's box, and any frozen values.
    """
    covariance_type = old.covariance_type
    counts = covariance_type.pool(stats.counts)
    weight_counts = old.and_noise(stats.counts, stats.noise_count) + penalizer.all_zetas(old)
    scatters = stats.scatters + penalizer.scale
    covariance_type.diagonal(scatters)[...] += counts[:, None] * penalizer.added_variances
    stats = stats._replace(scatters=scatters)
    if penalizer.kappa:
        kappa = np.full(len(stats.counts), penalizer.kappa)
        imagined = Statistics(kappa, kappa, penalizer.mean + 0 * stats.means, 0 * scatters)
        stats = stats.merged(imagined, covariance_type)
    return _estimate(stats, weight_counts, counts + penalizer.rho, old, frozen)


def _estimate(
    stats: Statistics,
    weight_counts: np.ndarray,
    matrix_counts: np.ndarray,
    old: Parameters,
    frozen: Frozen | None,
) -> Parameters:
    """The estimates from statistics and counts that include the prior's."""
    covariance_type = old.covariance_type
    means = stats.means
    scatters = stats.scatters
    if frozen:
        means = np.where(frozen.means[:, None], old.means, means)
        gaps = stats.means - means
        scatters = scatters + covariance_type.pooled_outer(
            stats.scaled_counts[:, None] * gaps, gaps
        )
    covariances = covariance_type.restrict(scatters) / covariance_type.each(matrix_counts)
    covariances, point = covariance_type.constrain(covariances, matrix_counts, old.structure_point)
    factors, whiteners = covariance_type.factorize(covariance_type.add_round_off(covariances))
    if frozen:
        held = covariance_type.each(frozen.covariances)
        factors = np.where(held, old.factors, factors)
        whiteners = np.where(held, old.whiteners, whiteners)
        weight_counts = frozen.hold_weights(weight_counts, old)
    return old.moved_to(log_proportions(weight_counts), means, factors, whiteners, point)
