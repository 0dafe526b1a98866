"""The priors that users can ask for, and the penalizer of each."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rgmm.core.covariance_types import FULL, CovarianceType
from rgmm.core.parameters import Parameters
from rgmm.core.penalizer import WEAK_ROWS, Penalizer
from rgmm.core.statistics import Statistics
from rgmm.data import Data
from rgmm.data.scales import Scales
from rgmm.model.naming import Names, aligned
from rgmm.support.options import as_unmasked, check_number


@dataclass(frozen=True, kw_only=True, eq=False)
class Prior:
    """A normal-inverse-Wishart prior on each component and a Dirichlet prior on the weights.

    Σ_j ~ InverseWishart(scale, degrees_of_freedom) and μ_j ~ Normal(mean, Σ_j / mean_precision),
    in the data's units. The fit is the exact MAP estimate among the allowed covariances.

    Args:
        scale: A (d, d) positive semidefinite matrix, its diagonal, or a multiple of the identity.
        degrees_of_freedom: Above d − 1 for a proper prior; anything from −(d + 2) is accepted.
        mean: Of shape (d,), or one number for all columns.
        mean_precision: How many rows the prior mean is worth. At 0 the means are free.
        weight_concentration: The Dirichlet's parameter: one number or K, each at least 1.
    """

    scale: ArrayLike
    degrees_of_freedom: float
    mean: ArrayLike = 0.0
    mean_precision: float = 0.0
    weight_concentration: ArrayLike = 1.0

    def __post_init__(self) -> None:
        check_number("mean_precision", self.mean_precision)
        for name in ("scale", "degrees_of_freedom", "mean", "weight_concentration"):
            value = as_unmasked(f"The prior's {name}", getattr(self, name))
            if value.dtype.kind not in "iuf" or not value.size or not np.isfinite(value).all():
                raise ValueError(f"The prior's {name} must be finite numbers; got {value!r}.")
        if np.min(self.weight_concentration) < 1:
            raise ValueError(
                "The prior's weight_concentration must be at least 1: below that, the posterior "
                "density has no maximum."
            )


def check_prior(prior: str | Prior | None, names: Names) -> str | Prior | None:
    """The prior, with its values in the order of these columns if they carry names."""
    if isinstance(prior, Prior):
        mean = aligned("The prior's mean", prior.mean, names)
        return replace(prior, mean=mean, scale=aligned("The prior's scale", prior.scale, names))
    named = isinstance(prior, str) and prior in ("auto", "paper")
    if not (named or prior is None):
        raise ValueError(f"prior must be 'auto', 'paper', None or an rgmm.Prior; got {prior!r}.")
    return prior


def make_penalizer(
    prior: str | Prior | None,
    covariance_type: CovarianceType,
    n_components: int,
    data: Data,
    scales: Scales,
    *,
    ridge: float = 0.0,
    reg_covar: float = 0.0,
) -> Penalizer:
    """The penalizer for a fit without a search. `Penalizer` explains the last two arguments."""
    zeros = np.zeros(data.n_features)
    ones = np.ones(n_components)
    flat = Penalizer(
        0.0, 0.0, 0 * ones, zeros, covariance_type.from_diagonal(zeros), zeros + ridge, reg_covar
    )
    if prior is None:
        return flat
    if isinstance(prior, Prior):
        return _conjugate(prior, covariance_type, flat, data.n_features)
    if prior == "paper":
        mean, covariance = _mean_and_covariance(covariance_type, data, scales)
        return flat._replace(rho=0.01, kappa=0.01, zeta=ones, mean=mean, scale=0.01 * covariance)
    rows = WEAK_ROWS * data.total / data.size  # weights that sum to 1 must not make it heavy
    # With the ridge inside Λ too, a flat direction has one variance in all components.
    # Otherwise it would be narrower in large ones, and they would swallow the small ones.
    least = np.maximum(covariance_type.restrict(scales.floor * scales.observed), ridge + reg_covar)
    target = covariance_type.restrict(
        covariance_type.scatter(scales.differences)
    ) + covariance_type.from_diagonal(least)
    scale = rows * covariance_type.add_round_off(target)
    return flat._replace(rho=rows, zeta=rows * ones, scale=scale, ridge=least - reg_covar)


def _conjugate(prior: Prior, covariance_type: CovarianceType, flat: Penalizer, d: int) -> Penalizer:
    n_components = len(flat.zeta)
    shapes: dict[str, list[tuple[int, ...]]] = {
        "scale": [(), (d,), (d, d)],
        "degrees_of_freedom": [()],
        "mean": [(), (d,)],
        "weight_concentration": [(), (n_components,)],
    }
    for name, allowed in shapes.items():
        if np.shape(getattr(prior, name)) not in allowed:
            raise ValueError(
                f"The prior's {name} has shape {np.shape(getattr(prior, name))}. With {d} columns "
                f"and {n_components} components it must be {' or '.join(map(str, allowed))}."
            )
    if prior.degrees_of_freedom < -d - 2:
        raise ValueError(f"The prior's degrees_of_freedom must be at least -(d + 2) = {-d - 2}.")
    scale = np.asarray(prior.scale, dtype=float)
    if not _is_semidefinite(scale):
        raise ValueError("The prior's scale must be symmetric positive semidefinite.")
    scale = (
        covariance_type.from_dense(scale)
        if scale.ndim == 2
        else covariance_type.from_diagonal(np.full(d, scale))
    )
    n_means = n_components // covariance_type.n_covariances(n_components)  # each adds ½ log det Σ
    return flat._replace(
        rho=float(prior.degrees_of_freedom) + d + 1 + n_means,
        kappa=float(prior.mean_precision),
        zeta=np.full(n_components, prior.weight_concentration, dtype=float) - 1,
        mean=np.full(d, prior.mean, dtype=float),
        scale=covariance_type.symmetrize(scale),
    )


def _is_semidefinite(scale: np.ndarray) -> bool:
    if scale.ndim < 2:
        return bool(scale.min() >= 0)
    units = np.sqrt(np.abs(scale.diagonal()))
    units[units == 0] = 1
    least = np.linalg.eigvalsh(scale / units / units[:, None])[0]
    return FULL.is_symmetric(scale) and bool(least >= -1e-10 * len(scale))


def _mean_and_covariance(
    covariance_type: CovarianceType, data: Data, scales: Scales
) -> tuple[np.ndarray, np.ndarray]:
    """Those of all the rows: one Gaussian, fitted in one pass."""
    standard = Parameters.standard(covariance_type, 1, scales.centre, scales.widths)
    sums = data.unlabelled().moments(standard)
    stats = Statistics.of(standard, sums, 1e-16 * data.total)  # a constant column stays positive
    return stats.means[0], stats.scatters[0] / stats.counts[0]
