"""The guard against a component that closes in on one value of a rounded column.

Rounded values already carry the variance of rounding, R = step² / 12, so adding it would bias a
fit. But a Gaussian much narrower than a step earns a density far above the chance of its value.
So R is a floor. Columns are judged given all others, since two of them may also agree exactly.
"""

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.parameters import Parameters
from rgmm.core.penalizer import Penalizer
from rgmm.data.scales import Scales

# In units of R. At this variance, a Gaussian's densities on the grid add up to 1 ± 1e-4.
SMOOTH = 6
_DEPENDENT = 1e-3  # in units of R: the other columns fix such a column's value


def rounding_variances(
    covariance_type: CovarianceType, scales: Scales, means: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The diagonal of R: for all components, or for each if a column's rounding is uneven."""
    variances = scales.rounding_variances_at(means)
    if variances.ndim > 1 and covariance_type.shared:
        variances = np.average(variances, 0, counts)
    return covariance_type.restrict(variances * scales.observed)


def guarded(
    penalizer: Penalizer, fit: Parameters, n: float, scales: Scales, *, firm: bool
) -> Penalizer | None:
    """The prior with a ridge in each column where a component of the `fit` has collapsed, if any.

    The ridge brings the variances there up to R. If `firm`, it adds all of R to the narrow ones.
    """
    covariance_type = fit.covariance_type
    weights = fit.weights
    rounding = rounding_variances(covariance_type, scales, fit.means, weights)
    variances = 1 / covariance_type.column_squares(fit.whiteners)
    coarse = scales.rounding_variances_at(fit.means) > scales.floor
    if len(weights) == 1 or not (coarse & (variances < rounding / 2)).any():
        return None
    # A component has collapsed if the prior, and not its rows, gives it most of its variance.
    counts = n * covariance_type.pool(weights)[:, None]
    prior = penalizer.scale + covariance_type.from_diagonal(counts * penalizer.added_variances)
    precisions = covariance_type.gram(covariance_type.transpose(fit.whiteners))
    from_prior = covariance_type.diagonal(covariance_type.congruence(precisions, prior))
    from_prior = from_prior * variances**2
    # All components are flat in a direction in which all rows are, and none gains by that.
    dependent = _total_variances(fit) < _DEPENDENT * np.atleast_2d(rounding).max(axis=0)
    variances = np.where(dependent, fit.variances, variances)
    from_prior = np.where(dependent, covariance_type.diagonal(prior), from_prior)
    rows = counts * scales.observed + np.reshape(penalizer.rho, (-1, 1))
    collapsed = (variances < rounding / 2) & (from_prior > rows * variances / 2)
    columns = (coarse & collapsed).any(axis=0)
    if not columns.any():
        return None
    if firm:
        more = (rounding - penalizer.added_variances) * (variances < SMOOTH * rounding)
    else:
        more = rounding - variances
    if columns[dependent].any():  # their flat direction must keep one variance in all components
        columns |= dependent
        more = np.where(dependent, rounding - penalizer.added_variances, more)
    return _with_ridge(penalizer, covariance_type, more * columns)


def floored(penalizer: Penalizer, fit: Parameters, scales: Scales) -> Penalizer:
    """The prior with a ridge that brings each variance of the `fit` up to R, collapsed or not."""
    covariance_type = fit.covariance_type
    rounding = rounding_variances(covariance_type, scales, fit.means, fit.weights)
    more = rounding - fit.variances
    return _with_ridge(penalizer, covariance_type, more)


def _with_ridge(
    penalizer: Penalizer, covariance_type: CovarianceType, more: np.ndarray
) -> Penalizer:
    more = covariance_type.restrict(np.maximum(more, 0))
    scale = covariance_type.from_diagonal(np.reshape(penalizer.rho, (-1, 1)) * more)
    return penalizer._replace(ridge=penalizer.ridge + more, scale=penalizer.scale + scale)


def _total_variances(fit: Parameters) -> np.ndarray:
    """Each column's variance given the others, in the whole mixture."""
    covariance_type = fit.covariance_type
    gaps = fit.means - np.average(fit.means, 0, fit.weights)
    within = np.average(fit.covariances, 0, covariance_type.pool(fit.weights))
    total = within + covariance_type.scatter(gaps * np.sqrt(fit.weights)[:, None])
    whitener = covariance_type.factorize(covariance_type.add_round_off(total))[1]
    return 1 / covariance_type.column_squares(whitener)
