"""The estimator's default prior, from the winner of a search."""

import numpy as np

from rgmm.core.penalizer import WEAK_ROWS, Penalizer
from rgmm.core.statistics import Statistics
from rgmm.model.training import MIN_COLUMNS
from rgmm.search.evidence import Evidence
from rgmm.search.rounding import guarded
from rgmm.search.sample_em import SampleEM
from rgmm.search.shrinkage import ROWS_PER_COLUMN, Pooled
from rgmm.search.spectrum import held_out_spectrum


def default_prior(em: SampleEM, stats: Statistics, owners: np.ndarray) -> Penalizer:
    """The prior for components with these statistics. Each of the sample's rows has an owner."""
    covariance_type = em.covariance_type
    shrinkage = em.shrinkage
    scales = em.scales
    n_components, d = stats.means.shape
    spectrum = None
    if covariance_type.block_size(d) > 1:  # a direction may be thin only within the components
        some = slice(None, None, len(owners) // 2048 + 1)
        residuals = em.sample.rows[some] - stats.means[owners[some]]
        spectrum = held_out_spectrum(scales.standardize(scales.centre + residuals), scales)
    pooled = shrinkage.pool(stats, spectrum)
    volumes = shrinkage.own_volumes(stats, pooled)
    strengths = np.full(n_components, ROWS_PER_COLUMN * covariance_type.block_size(d))
    # With fewer rows than many columns, a component cannot show that it has a shape of its own.
    cannot_tell = covariance_type.dense and d >= MIN_COLUMNS and em.n < n_components * d
    if not (covariance_type.shares_shape or cannot_tell):
        strengths = _strengths(em, stats, pooled)
        # The prior has each component's own volume, capped at the median over the rows.
        order = np.argsort(volumes)
        ends = np.cumsum(stats.counts[order])
        volumes = np.minimum(volumes, volumes[order[ends.searchsorted(0.499 * ends[-1])]])
    kept = slice(covariance_type.n_covariances(n_components))
    ridge = np.maximum(shrinkage.floor - em.reg_covar, 0)
    targets = shrinkage.targets(volumes[kept], pooled, ridge + em.reg_covar)
    scale = covariance_type.add_round_off(covariance_type.each(strengths[kept]) * targets)
    zeta = np.full(n_components, WEAK_ROWS)
    penalizer = Penalizer(strengths[kept], 0.0, zeta, np.zeros(d), scale, ridge, em.reg_covar)
    if not scales.has_rounding:
        return penalizer
    return (
        guarded(penalizer, em.final_m_step(stats, penalizer), em.n, scales, firm=False) or penalizer
    )


def _strengths(em: SampleEM, stats: Statistics, pooled: Pooled) -> np.ndarray:
    """The strongest shrinkage that the evidence does not reject."""
    shrinkage = em.shrinkage
    allowed = Evidence(em).strongest_allowed(stats, pooled)
    # Copied rows seem to reject it. They span nothing, so it takes their place.
    distinct = stats.counts * min(shrinkage.spectrum.n_rows / em.n if shrinkage.spectrum else 1, 1)
    copies = np.minimum(stats.counts, shrinkage.block_size) - distinct
    return np.maximum(np.minimum(allowed, shrinkage.strength(stats, pooled)), copies)
