"""A mixture and its prior under another covariance type, so that one search serves many types."""

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.manifold import Point
from rgmm.core.parameters import Parameters
from rgmm.core.penalizer import Penalizer
from rgmm.data.scales import Scales
from rgmm.structures.base import Structured


def converted(parameters: Parameters, covariance_type: CovarianceType) -> Parameters:
    """The nearest mixture of that type."""
    own = parameters.covariance_type
    result = parameters._replace(covariance_type=covariance_type)
    if own.name != covariance_type.name:
        weights = parameters.weights + 1e-12
        scatters = _pooled(own.each(weights) * parameters.covariances, own, covariance_type)
        covariances = scatters / covariance_type.each(covariance_type.pool(weights))
        result = result.with_factors(covariance_type.factorize(covariances)[0])
    return covariance_type.allowed(result)


def converted_prior(
    penalizer: Penalizer, parameters: Parameters, covariance_type: CovarianceType
) -> Penalizer:
    """The search's prior for these parameters, as strong for each parameter of the other type."""
    own = parameters.covariance_type
    if own is covariance_type:
        return penalizer
    sizes = parameters.means.shape
    share = min(max(covariance_type.n_parameters(*sizes), 1) / own.n_parameters(*sizes), 1)
    ridge = penalizer.ridge
    if ridge.ndim > 1 and covariance_type.shared:
        ridge = np.average(ridge, 0, parameters.weights)
    return penalizer._replace(
        rho=share * covariance_type.pool(np.asarray(penalizer.rho)),
        scale=share * _pooled(penalizer.scale, own, covariance_type),
        ridge=covariance_type.restrict(ridge),
    )


def _pooled(stack: np.ndarray, own: CovarianceType, other: CovarianceType) -> np.ndarray:
    return other.restrict(other.pool(other.from_dense(own.to_dense(stack))))


def trial_point(template: Parameters, scales: Scales) -> Point | None:
    """A structure's point for a rough mixture. One that does not suit the table is refused here."""
    structure = template.covariance_type
    if not isinstance(structure, Structured):
        return None
    covariance = structure.scatter(scales.differences) + np.diag(scales.widths**2 / 100)
    factor = structure.factorize(structure.add_round_off(covariance))[0]
    return structure.initial_point(template.with_factors(factor + 0 * template.factors))
