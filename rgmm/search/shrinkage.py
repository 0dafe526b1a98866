"""The search's prior, which shrinks each covariance towards a shape that all components share.

It gives Σ_j = (W_j + ν v_j P) / (N_j + ν) + R, for the scatter W_j of N_j rows, the pooled shape P,
a volume v_j, the rounding variances R, and a strength ν in rows. A *volume* is the factor by which
the shape is multiplied.
"""

from typing import NamedTuple

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.penalizer import WEAK_ROWS, Penalizer
from rgmm.core.statistics import Statistics
from rgmm.data.scales import Scales

ROWS_PER_COLUMN = 1.5  # ν, for each column that a covariance couples
_VOLUME_VALUES = 4  # the pooled volume counts as this many values in each component's own
_KNOWN_VOLUME = 200  # values; with fewer, a few stray rows would widen a component's prior
_MAX_INFLATION = 4  # of a component's volume; a tight cluster among wide ones needs this bound
_FLAT = 3e-5  # an eigenvalue of the correlations, as of a total that was stored rounded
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
        self.least_ridge = self._ridge(scales.rounding_variances)
        self._least_volume = self.least_ridge @ self._inverse_squares
        self._damping, self._block_size = _damping(covariance_type, scales, inliers, n_components)

    def ridge(self, stats: Statistics) -> np.ndarray:
        """The diagonal of R: for all components, or for each if a column's rounding is uneven."""
        variances = self._scales.rounding_variances_at(stats.means)
        if variances.ndim == 1:
            return self.least_ridge
        shared = self.covariance_type.shared
        return self._ridge(np.average(variances, 0, stats.counts) if shared else variances)

    def _ridge(self, variances: np.ndarray) -> np.ndarray:
        return self.covariance_type.restrict(
            np.maximum(variances * self._scales.observed, self._reg_covar)
        )

    def pool(self, stats: Statistics) -> Pooled:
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
        target = covariance_type.from_diagonal(variances)
        if self._damping is not None:
            target = covariance_type.congruence(self._damping, target)
        shape += d / (d + spare.sum()) * (target - shape)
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
            block_size = min(pooled.rank, self._block_size)
            scarcity = np.minimum(2 * block_size / (stats.counts + 1), 1)
            own_share = np.maximum(scarcity**2, own_share)
        values = np.maximum(stats.counts - 1, 0) * pooled.rank
        return volumes * (own / volumes) ** (own_share * values / (values + _KNOWN_VOLUME))

    def strength(self, stats: Statistics, pooled: Pooled) -> float:
        """ν, which grows further where the components have fewer rows than columns."""
        if self.covariance_type.shares_shape:
            return _RIGID
        block_size = min(max(pooled.rank, 1), self._block_size)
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


def _damping(
    covariance_type: CovarianceType, scales: Scales, inliers: np.ndarray, n_components: int
) -> tuple[np.ndarray | None, int]:
    """A map that narrows the directions in which the rows barely vary, and the rows' rank.

    Collinear columns and smooth curves have such directions. Shrinking the shape to its diagonal
    would widen them, and more in small components than in large ones, which then take every row.
    """
    n, d = inliers.shape
    if covariance_type.block_size(d) == 1 or n < 3:
        return None, covariance_type.block_size(d)
    roots = np.sqrt(np.square(inliers).mean(axis=0) + scales.floor / scales.widths**2)
    values, vectors = np.linalg.eigh(
        covariance_type.scatter(inliers / roots) / n
    )  # of the correlations
    n_unseen = max(d - n + 1, 0)  # directions beyond the rows' span count as the weakest in it
    values[:n_unseen] = values[n_unseen]
    # Uncorrelated columns have no eigenvalue below this bound of Marchenko and Pastur's.
    ratios = np.clip(values / max((1 - np.sqrt(d / n)) ** 2, _FLAT), 0, 1)
    # With many rows for each column, the prior is too light to do that harm.
    factors = ratios ** (min(2 * d * n_components / n, 1) ** 2 / 2)
    factors[flat := (values < _FLAT) & (n > d + 10)] = 0
    if factors.min() > 0.9:
        return None, d
    units = scales.widths * roots
    return units[:, None] * (vectors * factors @ vectors.T) / units, max(d - int(flat.sum()), 1)
