"""The search's prior, which shrinks each covariance towards a shape that all components share.

It gives Σ_j = (W_j + ν v_j P) / (N_j + ν) + R, for the scatter W_j of N_j rows, the pooled shape P,
a volume v_j, a ridge R for rounded columns, and a strength ν in rows. A *volume* is the factor by
which the shape is multiplied.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.penalizer import WEAK_ROWS, Penalizer
from rgmm.core.statistics import Statistics
from rgmm.data.scales import Scales
from rgmm.search.rounding import SMOOTH, rounding_variances
from rgmm.search.spectrum import Spectrum, held_out_spectrum

ROWS_PER_COLUMN = 1.5  # ν, for each column that a covariance couples
_VOLUME_VALUES = 4  # the pooled volume counts as this many values in each component's own
_KNOWN_VOLUME = 200  # values; with fewer, a few stray rows would widen a component's prior
_MAX_INFLATION = 4  # of a component's volume; a tight cluster among wide ones needs this bound
_RIGID = 1e9  # as a strength, this leaves a component no shape of its own


class Pooled(NamedTuple):
    """What a mixture's components share."""

    shape: np.ndarray  # P, at a typical volume
    precisions: np.ndarray  # 1 / diag(P + R)
    rank: float  # the number of columns in which the rows vary by more than R


class Shrinkage:
    """The prior that goes with a candidate's statistics.

    Args:
        inliers: Centred rows without outliers, in units of the columns' widths.
        unseen: The fraction of the data that the search's sample leaves out.
    """

    def __init__(
        self,
        covariance_type: CovarianceType,
        scales: Scales,
        inliers: np.ndarray,
        reg_covar: float,
        unseen: float,
        n_components: int,
    ) -> None:
        self.covariance_type = covariance_type
        self._scales = scales
        self._unseen = unseen
        self._inverse_squares = 1 / covariance_type.restrict(scales.widths**2)
        # `reg_covar` acts as rounding here, but at most the coarsest that leaves clusters visible.
        self._reg_covar = np.minimum(reg_covar, scales.widths**2 / 12)
        self.floor = self._ridge(scales.floor)
        self.least_ridge = self._ridge(scales.rounding_variances)
        self._least_volume = self.least_ridge @ self._inverse_squares
        self._inliers = inliers
        self._n_components = n_components

    @cached_property
    def spectrum(self) -> Spectrum | None:
        n, d = self._inliers.shape
        if self.covariance_type.block_size(d) == 1:
            return None
        spectrum = held_out_spectrum(self._inliers, self._scales)
        # With many rows for each column, the prior is too light for a wide target to harm.
        return spectrum and spectrum._replace(power=min(2 * d * self._n_components / n, 1) ** 2)

    @cached_property
    def block_size(self) -> int:
        """The number of independent columns that a covariance couples."""
        if self.spectrum is None:
            return self.covariance_type.block_size(self._inliers.shape[1])
        return int((self.spectrum.variances > 0).sum()) or 1

    def rounding(self, stats: Statistics) -> np.ndarray:
        variances = rounding_variances(
            self.covariance_type, self._scales, stats.means, stats.counts
        )
        return np.maximum(variances, self.floor)

    def ridge(self, stats: Statistics) -> np.ndarray:
        """The diagonal of R: the variance of rounding, which fades as a component outgrows it."""
        if not self._scales.has_rounding:
            return self.floor
        covariance_type = self.covariance_type
        rounding = self.rounding(stats)
        counts = covariance_type.each(covariance_type.pool(stats.counts))
        covariances = covariance_type.pool(stats.scatters) / counts
        covariance_type.diagonal(covariances)[...] += self.floor
        precisions = covariance_type.column_squares(factorize(covariance_type, covariances)[1])
        return np.maximum(rounding - 1 / (SMOOTH * precisions), self.floor)

    def _ridge(self, variances: np.ndarray) -> np.ndarray:
        return self.covariance_type.restrict(
            np.maximum(variances * self._scales.observed, self._reg_covar)
        )

    def pool(self, stats: Statistics, spectrum: Spectrum | None = None) -> Pooled:
        """The shared shape, shrunk towards its diagonal but no wider than a `spectrum`."""
        covariance_type = self.covariance_type
        spare = np.maximum(stats.counts - 1, 1e-9)  # each mean takes one row
        if covariance_type.shared:
            weights = np.full(len(spare), 1 / spare.sum())
        else:  # each scatter is scaled to a typical volume, so that it counts by its rows alone
            sizes = covariance_type.diagonal(stats.scatters) @ self._inverse_squares
            volumes = sizes / np.maximum(spare, 1) + self._least_volume
            counts = sizes / volumes + 1e-300
            total = counts.sum()
            weights = np.exp(counts @ np.log(volumes) / total) / max(total, 1e-9) / volumes
        shape = (weights @ stats.scatters.reshape(len(spare), -1)).reshape(stats.scatters.shape[1:])
        variances = covariance_type.diagonal(shape).copy()
        d = stats.means.shape[1]
        share = d / (d + spare.sum())
        if spectrum := spectrum or self.spectrum:  # so that no direction more than doubles
            target = spectrum.narrowed(variances, 1 / share)
        else:
            target = covariance_type.from_diagonal(variances)
        shape += share * (target - shape)
        precisions = 1 / (variances + self.least_ridge)
        return Pooled(shape, precisions, float(precisions @ variances) + 1e-9)

    def own_volumes(self, stats: Statistics, pooled: Pooled) -> np.ndarray:
        """Each component's size as a multiple of the pooled shape."""
        if self.covariance_type.shared:
            return np.ones(len(stats.counts))
        values = np.maximum(stats.counts - 1, 1e-9) * pooled.rank
        sizes = self.covariance_type.diagonal(stats.scatters) @ pooled.precisions
        return (np.abs(sizes) / values + 1e-12) ** (values / (values + _VOLUME_VALUES))

    def volumes(self, stats: Statistics, pooled: Pooled, *, choosing_k: bool = False) -> np.ndarray:
        """The v_j: about 1, which keeps a wide component from fitting only others' outliers."""
        own = self.own_volumes(stats, pooled)
        if self.covariance_type.shares_shape:
            return own
        volumes = np.minimum(_MAX_INFLATION * own, 1)
        if not (choosing_k or self._unseen):
            return volumes
        # On a sample of heavy-tailed data, that would empty wide components which all rows support.
        own_share = self._unseen * (own > volumes)
        if choosing_k:  # a wide group with too few rows for its own shape would be split
            block_size = min(pooled.rank, self.block_size)
            scarcity = np.minimum(2 * block_size / (stats.counts + 1), 1)
            own_share = np.maximum(scarcity**2, own_share)
        values = np.maximum(stats.counts - 1, 0) * pooled.rank
        return volumes * (own / volumes) ** (own_share * values / (values + _KNOWN_VOLUME))

    def strength(self, stats: Statistics, pooled: Pooled) -> float:
        """ν, which grows further where the components have fewer rows than columns."""
        if self.covariance_type.shares_shape:
            return _RIGID
        block_size = min(max(pooled.rank, 1), self.block_size)
        mean_count = stats.counts.sum() / len(stats.counts)
        return ROWS_PER_COLUMN * block_size * max(1, block_size / mean_count)

    def targets(self, volumes: np.ndarray, pooled: Pooled, ridge: np.ndarray) -> np.ndarray:
        """v_j P + R, the prior's value of each covariance."""
        targets = self.covariance_type.each(volumes) * pooled.shape
        self.covariance_type.diagonal(targets)[...] += ridge
        return targets

    def penalizer(self, stats: Statistics, *, tied: bool = False) -> Penalizer:
        """The prior of the next M-step. If `tied`, it gives every component the pooled shape."""
        pooled = self.pool(stats)
        ridge = self.ridge(stats)
        ones = np.ones(len(stats.counts))
        strength = _RIGID if tied else self.strength(stats, pooled)
        targets = self.targets(ones if tied else self.volumes(stats, pooled), pooled, ridge)
        return Penalizer(strength, 0.0, WEAK_ROWS * ones, 0.0, strength * targets, ridge)


def factorize(
    covariance_type: CovarianceType, matrices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The factors and their inverses; of the diagonals, if round-off left a matrix indefinite."""
    try:
        return covariance_type.factorize(covariance_type.add_round_off(matrices))
    except np.linalg.LinAlgError:
        return covariance_type.factorize(diagonal_part(covariance_type, matrices))


def diagonal_part(covariance_type: CovarianceType, matrices: np.ndarray) -> np.ndarray:
    return covariance_type.from_diagonal(np.abs(covariance_type.diagonal(matrices)))
