"""The conjugate penalizer, and the priors that set it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rgmm.data import Data
from rgmm.data.scales import Scales
from rgmm.model import linalg
from rgmm.model.components import Components
from rgmm.support.options import check_number

_AUTO_ROWS = 0.01  # the automatic prior counts as this many rows in each component


@dataclass(frozen=True, kw_only=True, eq=False)
class Prior:
    """A normal-inverse-Wishart prior on each component and a Dirichlet prior on the weights.

    Σ_j ~ InverseWishart(scale, degrees_of_freedom) and μ_j ~ Normal(mean, Σ_j / mean_precision),
    in the data's units. The fit is the exact MAP estimate.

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
            value = np.asarray(getattr(self, name))
            if value.dtype.kind not in "iuf" or not np.isfinite(value).all():
                raise ValueError(f"The prior's {name} must be finite numbers; got {value!r}.")
        if np.min(self.weight_concentration) < 1:
            raise ValueError(
                "The prior's weight_concentration must be at least 1: below that, the posterior "
                "density has no maximum."
            )


class Penalizer(NamedTuple):
    """The paper's penalizer with α = β = 1, and a ridge.

    Each component adds −½ρ log det S − ½ tr(Ψ S⁻¹) + ½(ρ − κ) log s + ζ log α to the
    log-likelihood, with Ψ = [[Λ + κλλᵀ, κλ], [κλᵀ, κ]]. The term in the corner s keeps s = 1
    at a maximum when ρ ≠ κ. The ridge takes ½ tr(R S⁻¹) from every row's log q, which adds R
    to every covariance whatever its number of rows.
    """

    rho: float
    kappa: float
    zeta: np.ndarray  # (K,)
    mean: np.ndarray  # λ, (d,)
    root: np.ndarray  # (d, d), with Λ = root rootᵀ
    ridge: np.ndarray  # the diagonal of R, (d,)

    @property
    def bounds_covariances(self) -> bool:
        return bool(self.root.any() or self.ridge.any())

    def collapsed(self, components: Components, scales: Scales) -> bool:
        """Whether a component has become flat, with nothing here to stop it."""
        if self.bounds_covariances:
            return False
        return bool((linalg.diagonal(components.factors) ** 2 < 1e-4 * scales.floor).any())

    def whitened_ridge(self, components: Components) -> np.ndarray:
        return linalg.gram(components.whiteners * np.sqrt(self.ridge))

    def pseudo_moments(self, components: Components) -> np.ndarray:
        """Ψ in each component's whitened coordinates [z; 1], of shape (K, d+1, d+1)."""
        n_components, d = components.means.shape
        roots = np.zeros((n_components, d + 1, d + 1))
        roots[:, :d, :d] = components.whiteners @ self.root
        if self.kappa:
            roots[:, :d, d:] = components.whiteners @ (self.mean - components.means)[:, :, None]
            roots[:, d, d] = 1
            roots[:, :, d] *= np.sqrt(self.kappa)
        return linalg.gram(roots)

    def value(self, components: Components, pseudo_moments: np.ndarray) -> float:
        value = self.rho * components.log_determinants.sum() + self.zeta @ components.log_weights
        value -= pseudo_moments.trace(0, 1, 2).sum() / 2
        if self.kappa:
            corners = components.corners
            value -= self.kappa * (np.log(corners) + 1 / corners - 1).sum() / 2
        return float(value)


def make_penalizer(
    prior: Any, reg_covar: float | None, data: Data, n_components: int, scales: Scales
) -> Penalizer:
    d, ones = data.n_features, np.ones(n_components)
    ridge = np.full(d, 0.0 if reg_covar is None else check_number("reg_covar", reg_covar))
    if isinstance(prior, Prior):
        return _conjugate(prior, n_components, ridge)
    if prior is None:
        return Penalizer(0.0, 0.0, 0 * ones, np.zeros(d), np.zeros((d, d)), ridge)
    if isinstance(prior, str) and prior == "paper":
        mean, factor = _mean_and_factor(data, scales)
        return Penalizer(0.01, 0.01, ones, mean, 0.1 * factor, ridge)
    if isinstance(prior, str) and prior == "auto":
        rows = _AUTO_ROWS
        if data.weights is not None:  # weights that sum to 1 must not make the prior heavy
            rows *= min(data.total / np.count_nonzero(data.weights), 1)
        # With the ridge inside Λ too, a flat direction has one variance in all components.
        # Otherwise it would be narrower in large ones, and they would swallow the small ones.
        ridge = np.maximum(ridge, scales.floor)
        root = linalg.upper_factor(linalg.inflate(scales.covariance + np.diag(ridge)))
        return Penalizer(rows, 0.0, rows * ones, np.zeros(d), np.sqrt(rows) * root, ridge)
    raise ValueError(f"prior must be 'auto', 'paper', None or an rgmm.Prior; got {prior!r}.")


def _conjugate(prior: Prior, n_components: int, ridge: np.ndarray) -> Penalizer:
    d = len(ridge)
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
    rho = float(prior.degrees_of_freedom) + d + 2
    if rho < 0:
        raise ValueError(f"The prior's degrees_of_freedom must be at least -(d + 2) = {-d - 2}.")
    scale = np.asarray(prior.scale, dtype=float)
    scale = scale if scale.ndim == 2 else scale * np.eye(d)
    try:
        if not linalg.is_symmetric(scale):
            raise np.linalg.LinAlgError
        root = linalg.semidefinite_root(scale)
    except np.linalg.LinAlgError:
        raise ValueError("The prior's scale must be symmetric positive semidefinite.") from None
    zeta = np.full(n_components, prior.weight_concentration, dtype=float) - 1
    mean = np.full(d, prior.mean, dtype=float)
    return Penalizer(rho, float(prior.mean_precision), zeta, mean, root, ridge)


def _mean_and_factor(data: Data, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """The data's mean and a factor of its covariance: one Gaussian, fitted in one pass."""
    guess = Components.from_factors(np.ones(1), scales.centre[None], np.diag(scales.widths)[None])
    moments = data.moments(guess.gaussians())[1]
    linalg.diagonal(moments)[:, :-1] += 1e-16 * data.total  # a constant column has no spread
    fitted = guess.refit(moments, np.array([data.total]), np.ones(1))
    return fitted.means[0], fitted.factors[0]
