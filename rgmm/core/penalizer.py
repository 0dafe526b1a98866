"""The conjugate penalizer that every prior comes down to, and the ridge: two terms of L."""

from typing import NamedTuple

import numpy as np

from rgmm.core.densities import Numbers
from rgmm.core.parameters import Parameters
from rgmm.core.terms import Moments, Term

WEAK_ROWS = 0.01  # the weakest automatic prior counts as this many rows in each component


class Penalizer(NamedTuple):
    """The constants of the paper's penalizer (with its β = 1), and two ways to widen Σ.

    Each component adds ζ log α − ½ ρ log det Σ − ½ tr((Λ + κ (λ − μ)(λ − μ)ᵀ) Σ⁻¹) to the
    log-likelihood. A shared covariance takes ρ and Λ once.

    The ridge R takes ½ tr(R Σ⁻¹) from every row's log-density, which adds R to Σ at the optimum.
    `reg_covar` is scikit-learn's: the M-step adds it to Σ too, but the E-step knows nothing of it.
    """

    rho: float | np.ndarray  # one number, or one for each covariance
    kappa: float
    zeta: np.ndarray  # (K,)
    mean: np.ndarray | float  # λ, (d,)
    scale: np.ndarray  # Λ: one matrix, or one for each covariance
    ridge: np.ndarray  # the diagonal of R: (d,), or one for each covariance
    reg_covar: float = 0.0

    def moments(self, parameters: Parameters, offsets: Numbers) -> Moments:
        """The prior as a term. Ψ is the scatter Λ, and κ more rows at λ."""
        covariance_type = parameters.covariance_type
        whiteners = parameters.whiteners
        kappa = np.zeros(len(parameters.means)) + self.kappa
        rho = np.zeros(len(whiteners)) + self.rho
        zeta = self.all_zetas(parameters)
        first = np.zeros(parameters.means.shape)
        second = covariance_type.congruence(whiteners, self.scale)
        value = zeta.dot(parameters.all_log_weights)
        if self.kappa:
            whitened_mean = covariance_type.apply(whiteners, self.mean - parameters.means)
            first = self.kappa * whitened_mean
            second = second + covariance_type.pooled_outer(first, whitened_mean)
            value = value + (kappa * offsets).sum()
        value = value + rho.dot(covariance_type.log_determinant(whiteners))
        value = value - covariance_type.diagonal(second).sum() / 2
        return Moments(value, kappa, kappa, zeta, rho, first, second)

    @property
    def added_variances(self) -> np.ndarray:
        """What the M-step adds to the diagonal of each covariance."""
        return self.ridge + self.reg_covar if self.reg_covar else self.ridge

    def all_zetas(self, parameters: Parameters) -> np.ndarray:
        """The components' ζ, followed by the least of them if there is a noise component."""
        return self.zeta if parameters.noise is None else np.append(self.zeta, self.zeta.min())

    @property
    def bounds_covariances(self) -> bool:
        return bool(self.reg_covar or self.ridge.any() or self.scale.any())

    def times(self, weight: float) -> "Penalizer":
        """The same prior for rows that each have this weight."""
        scaled = {name: weight * getattr(self, name) for name in ("rho", "kappa", "zeta", "scale")}
        return self._replace(**scaled)

    def reg_covar_correction(self, parameters: Parameters) -> np.ndarray | float:
        """What a ridge of the size of `reg_covar` would take from each log-density.

        EM with `reg_covar` minimizes no cost. Holding this at its present value gives one with the
        same stationary point, for the solvers that follow a gradient.
        """
        if not self.reg_covar:
            return 0.0
        precisions = parameters.covariance_type.column_squares(parameters.whiteners)
        return self.reg_covar / 2 * precisions.sum(axis=-1)


class Ridge(NamedTuple):
    """The `rows`' term with each q multiplied by exp(−½ tr(R Σ⁻¹)), for a diagonal R."""

    rows: Term
    variances: np.ndarray  # the diagonal of R
    correction: Numbers = 0.0  # given back to log q; see `Penalizer.reg_covar_correction`

    def moments(self, parameters: Parameters, offsets: Numbers) -> Moments:
        covariance_type = parameters.covariance_type
        root = covariance_type.scale_columns(parameters.whiteners, np.sqrt(self.variances))
        ridge = covariance_type.gram(root)  # whitened
        offsets = offsets + self.correction - covariance_type.trace(ridge) / 2
        moments = self.rows.moments(parameters, offsets)
        counts = covariance_type.each(covariance_type.pool(moments.counts))
        return moments._replace(second=moments.second + counts * ridge)
