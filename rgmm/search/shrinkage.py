"""Shrinking each component's covariance towards a shape that all share, at its own volume.

Σ_j = (W_j + ν v_j P) / (N_j + ν) + R, for the scatter W_j of N_j rows, the pooled shape P, the
volume v_j and the ridge R. Sizes are in rows, and any leading axes hold several mixtures.
"""

from typing import NamedTuple

import numpy as np

from rgmm.data.scales import Scales
from rgmm.model.components import Components
from rgmm.model.families import Family

ROWS_PER_COLUMN = 1.5
_VOLUME_VALUES = 4  # a typical volume counts as this many values in each component
_KNOWN_VOLUME_VALUES = 200  # from fewer, a few outliers would pass for a wide group
_MAX_INFLATION = 4  # a target is the typical volume, or this many times a narrow component's own
_FLAT = 3e-5  # an eigenvalue of the correlations, as of a total that was stored rounded
_RIGID = 1e9  # as a strength, this leaves a component no shape of its own


class Groups(NamedTuple):
    """The sufficient statistics of a soft partition."""

    counts: np.ndarray  # N, (K,)
    means: np.ndarray  # (K, d)
    scatters: np.ndarray  # W, about the means, in the family's form

    def take(self, which: int | np.ndarray | None) -> "Groups":
        return Groups(*(part[which] for part in self))


class Pooled(NamedTuple):
    """What a mixture's components share. Each field has an axis of length 1 in place of K."""

    shape: np.ndarray  # P, at a typical volume
    precisions: np.ndarray  # 1 / diag(P + R)
    rank: np.ndarray  # the number of columns in which the rows vary by more than R


class Shrinkage:
    def __init__(
        self, family: Family, scales: Scales, bulk: np.ndarray, padding: float, unseen: float
    ) -> None:
        """`bulk` holds standardized, centred rows without outliers.

        `unseen` is the share of the data that the sample leaves out.
        """
        self.family, self.form, self._unseen = family, family.form, unseen
        self._inverse_squares = 1 / family.restrict(scales.widths**2)
        # `reg_covar` acts as rounding here, but at most the coarsest that leaves clusters visible.
        padded = np.maximum(
            scales.blur * scales.observed, np.minimum(padding, scales.widths**2 / 12)
        )
        self.blur = family.restrict(padded)
        self.ridge, self._least = (
            self.form.from_diagonal(self.blur),
            self.blur @ self._inverse_squares,
        )
        self._span = _span(family, scales, bulk)
        # How many columns one covariance really couples.
        self._order = (
            self.form.order(bulk.shape[1]) if self._span is None else max(self._span.trace(), 1)
        )

    def pool(self, groups: Groups) -> Pooled:
        form, spare = self.form, np.maximum(groups.counts - 1, 1e-9)
        if self.family.shares_volume:
            shares = np.ones_like(spare) / spare.sum(axis=-1, keepdims=True)
        else:  # each group counts by its rows, however wide it is
            sizes = form.diagonal(groups.scatters) @ self._inverse_squares
            volumes = sizes / np.maximum(spare, 1) + self._least
            votes = sizes / volumes + 1e-300
            total = votes.sum(axis=-1, keepdims=True)
            typical = np.exp((votes * np.log(volumes)).sum(axis=-1, keepdims=True) / total)
            shares = typical / volumes / np.maximum(total, 1e-9)
        flat = groups.scatters.reshape(*spare.shape, -1)
        shape = (shares[..., None, :] @ flat).reshape(*spare.shape[:-1], 1, *self.ridge.shape)
        variances, d = form.diagonal(shape).copy(), groups.means.shape[-1]
        doubt = form.each(d / (d + groups.counts.sum(axis=-1, keepdims=True)))
        diagonal = form.from_diagonal(variances)
        if self._span is not None:
            diagonal = form.congruence(self._span, diagonal)
        shape += doubt * (diagonal - shape)
        precisions = 1 / (variances + self.blur)
        return Pooled(shape, precisions, (precisions * variances).sum(axis=-1) + 1e-9)

    def own_volumes(self, groups: Groups, pooled: Pooled) -> np.ndarray:
        if self.family.shares_volume:
            return np.ones(groups.counts.shape)
        values = np.maximum(groups.counts - 1, 1e-9) * pooled.rank
        sizes = (self.form.diagonal(groups.scatters) * pooled.precisions).sum(axis=-1)
        return (np.abs(sizes) / values + 1e-12) ** (values / (values + _VOLUME_VALUES))

    def volumes(self, groups: Groups, pooled: Pooled, *, counting: bool = False) -> np.ndarray:
        """The typical volume, which keeps a component from living on the tails of others."""
        own = self.own_volumes(groups, pooled)
        if self.family.shares_shape:
            return own
        shared = np.minimum(_MAX_INFLATION * own, 1)
        if not (counting or self._unseen):
            return shared
        # The pull would starve, on a sample, wide groups that all the rows can well afford.
        freedom = self._unseen * (own > shared)
        if counting:  # a wide group with too few rows for its own shape would pay to be cut up
            order = np.minimum(pooled.rank, self._order)
            freedom = np.maximum(np.minimum(2 * order / (groups.counts + 1), 1) ** 2, freedom)
        values = np.maximum(groups.counts - 1, 0) * pooled.rank
        return shared * (own / shared) ** (freedom * values / (values + _KNOWN_VOLUME_VALUES))

    def final_volumes(self, groups: Groups, pooled: Pooled) -> np.ndarray:
        """Each group's own, or the median row's if that is less: none is inflated."""
        own = self.own_volumes(groups, pooled)
        order = np.argsort(own)
        ends = np.cumsum(groups.counts[order])
        median = own[order[ends.searchsorted(0.499 * ends[-1])]]
        return own if self.family.shares_shape else np.minimum(own, median)

    def factor(self, matrices: np.ndarray) -> np.ndarray:
        """A row at an extreme distance can leave a sum indefinite. Its diagonal will then do."""
        form = self.form
        try:
            return form.factor(form.inflate(matrices))
        except np.linalg.LinAlgError:
            return form.factor(form.from_diagonal(np.abs(form.diagonal(matrices))))

    def strength(self, groups: Groups, pooled: Pooled) -> np.ndarray:
        """The search's ν: rows for each coupled column, and more if groups have fewer rows."""
        if self.family.shares_shape:
            return np.full(pooled.rank.shape, _RIGID)
        order = np.minimum(np.maximum(pooled.rank, 1), self._order)
        rows = groups.counts.sum(axis=-1, keepdims=True) / groups.counts.shape[-1]
        return ROWS_PER_COLUMN * order * np.maximum(1, order / rows)

    def components(self, groups: Groups, tied: np.ndarray | None = None) -> Components:
        """The M-step. The mixtures marked as `tied` give all their components the pooled shape."""
        form, pooled = self.form, self.pool(groups)
        strength, volumes = self.strength(groups, pooled), self.volumes(groups, pooled)
        if tied is not None:
            strength[tied], volumes[tied] = _RIGID, 1
        rows = groups.counts + strength
        covariances = groups.scatters / form.each(rows)
        covariances += form.each(strength * volumes / rows) * pooled.shape
        covariances += self.ridge
        factors = self.factor(covariances)
        return Components.from_factors(
            self.family.unshared, groups.counts + 0.01, groups.means, factors
        )


def _span(family: Family, scales: Scales, bulk: np.ndarray) -> np.ndarray | None:
    """The projection onto the directions in which the rows vary, if columns are collinear.

    A flat direction must have one variance in all components, or large ones would swallow small.
    """
    form, (n_rows, d) = family.form, bulk.shape
    if form.order(d) == 1 or n_rows < d + 10:
        return None
    total = form.scatter(bulk) / n_rows
    roots = np.sqrt(form.diagonal(total) + scales.floor / scales.widths**2)
    values, vectors = np.linalg.eigh(total / np.outer(roots, roots))
    if values[0] > _FLAT:
        return None
    kept, units = vectors[:, values > _FLAT], scales.widths * roots
    return units[:, None] * (kept @ kept.T) / units
