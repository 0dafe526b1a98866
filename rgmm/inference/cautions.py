"""Reasons why a fit's standard errors would mislead."""

from collections.abc import Iterator

import numpy as np

from rgmm.core.frozen import count_parameters
from rgmm.core.parameters import Parameters
from rgmm.model.objective import Objective
from rgmm.structures.low_rank import FactorAnalyzers

_HELD = 0.5  # of a variance, in any direction
_RIDGE = 0.1  # the same for `reg_covar`, which is part of no likelihood
_MAX_REMAINING = 0.5  # standard errors


def about_fit(objective: Objective, fit: Parameters, converged: bool) -> Iterator[str]:
    covariance_type = fit.covariance_type
    penalizer = objective.penalizer
    size = objective.data.size
    if not converged:
        yield "The fit has not converged, and errors hold only at an optimum. Fit to convergence."
    n_parameters = count_parameters(fit, objective.frozen)
    each = fit.means.shape[1] if covariance_type.shared else n_parameters / len(fit.means)
    scarce = fit.weights * size < each
    if scarce.any() or size < n_parameters:
        yield (
            f"There are too many parameters ({n_parameters}) for the rows: the smallest component "
            f"has {fit.weights.min() * size:.3g}. The errors rest on the prior, and on an "
            "approximation for many rows. Use a simpler covariance_type or fewer components."
        )
    counts = covariance_type.pool(fit.weights * objective.n)
    ridge = covariance_type.from_diagonal(counts[:, None] * penalizer.added_variances)
    prior = covariance_type.congruence(fit.whiteners, penalizer.scale + ridge)
    held = covariance_type.eigenvalues(prior).max(axis=1) > _HELD * (counts + penalizer.rho)
    held |= penalizer.reg_covar * covariance_type.column_squares(fit.whiteners).max(axis=1) > _RIDGE
    if isinstance(covariance_type, FactorAnalyzers):
        held |= covariance_type.at_floor(fit).any(axis=1)
    if objective.frozen:
        held &= ~objective.frozen.covariances
    if (held := held & ~scarce).any():
        yield (
            f"In some direction, the variance of component {held.argmax()} is set by a guard or "
            "the prior, and not by its rows, so its errors there say little. Look for a column "
            "that is constant, coarsely rounded or derived from others, or lower reg_covar."
        )


def about_optimum(remaining: np.ndarray, standard_errors: np.ndarray) -> Iterator[str]:
    free = standard_errors > 0
    gap = np.max(np.abs(remaining[free]) / standard_errors[free], initial=0)
    if gap > _MAX_REMAINING:
        yield (
            f"The model has not converged on these rows: an estimate is {gap:.2g} standard errors "
            "from their optimum. Pass the X, weights and labels of the fit, or lower tol and refit."
        )
