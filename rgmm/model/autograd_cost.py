"""The cost in plain autograd, for `backend="autograd"` and as the oracle of the analytic one.

The origin must be `Parameters.standard`, so that a point describes centred and scaled rows.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import autograd.numpy as anp
import numpy as np
from autograd.scipy.special import gammaln, logsumexp

from rgmm.core.parameters import Parameters
from rgmm.core.penalizer import Penalizer
from rgmm.data import Data

Traced: TypeAlias = Any  # an array, or autograd's untyped stand-in for one


def negative_log_posterior(
    data: Data, penalizer: Penalizer, origin: Parameters
) -> Callable[..., Traced]:
    """Minus the penalized log-likelihood, summed over the rows, as a function of a point."""
    covariance_type = origin.covariance_type
    nu = origin.density.degrees_of_freedom
    noise = origin.noise
    centre = origin.means[0]
    widths = covariance_type.diagonal(origin.factors)[0]
    rows = (data.gather(np.arange(data.n_rows)) - centre) / widths
    row_weights = data.scale * (np.ones(data.n_rows) if data.weights is None else data.weights)
    observed = ~np.isnan(rows)
    prior_mean = ((penalizer.mean - centre) / widths)[None]
    ridge = covariance_type.from_diagonal(penalizer.ridge / widths**2)
    scale = covariance_type.congruence(origin.whiteners[0], penalizer.scale)
    distances = _dense_distances if covariance_type.dense else _diagonal_distances
    invert = anp.linalg.inv if covariance_type.dense else anp.reciprocal

    def cost(*point: Traced) -> Traced:
        data.context.rows_read += data.n_rows
        log_alpha, means, covariances, log_corners = _unpack(origin, point)
        zeta = penalizer.all_zetas(origin)
        log_terms = []
        log_prior = anp.sum(zeta * log_alpha)
        for j, mean in enumerate(means):
            covariance = covariances[j % len(covariances)]
            squares, log_dets = distances(rows, mean, covariance)
            log_q = _log_generator(squares, observed.sum(axis=1), nu) - log_dets / 2
            log_q = log_q + log_corners[j] - anp.sum(ridge * invert(covariance)) / 2
            log_terms.append(log_alpha[j] + log_q - observed @ np.log(widths))
            pull, log_det = distances(prior_mean, mean, covariance)
            log_prior += penalizer.kappa * (log_corners[j] - pull[0] / 2)
            if j < len(covariances):
                log_prior -= penalizer.rho * (log_det[0] / 2 + np.log(widths).sum())
                log_prior -= anp.sum(scale * invert(covariance)) / 2
        if noise:
            log_terms.append(log_alpha[-1] - observed @ np.log(noise.high - noise.low))
        return -anp.dot(row_weights, logsumexp(anp.stack(log_terms), axis=0)) - log_prior

    return cost


def penalty_cost(penalty: Callable[..., Traced], origin: Parameters) -> Callable[..., Traced]:
    """The user's penalty of (weights, means, covariances), as a function of a point."""
    covariance_type = origin.covariance_type
    widths = origin.covariance_type.diagonal(origin.factors)[0]

    def cost(*point: Traced) -> Traced:
        log_alpha, means, covariances, _ = _unpack(origin, point)
        covariances = covariance_type.unstack(covariances * covariance_type.outer(widths, widths))
        weights = anp.exp(log_alpha[: len(means)])
        value = penalty(weights, origin.means + widths * means, covariances)
        if getattr(value, "size", 1) != 1 or not hasattr(value, "__sub__"):
            raise ValueError(
                f"penalty must return one number; got {getattr(value, 'shape', value)!r}. "
                "Return the autograd.numpy.sum of its terms."
            )
        return anp.sum(value)

    return cost


def _unpack(origin: Parameters, point: Sequence[Traced]) -> tuple[Traced, Traced, Traced, Traced]:
    """Log-weights, standardized means and covariances, and what each corner adds to log q."""
    *means, matrices, logits = point
    padded = anp.concatenate([logits, np.zeros(1)])
    log_alpha = padded - logsumexp(padded)
    nu = origin.density.degrees_of_freedom
    if origin.covariance_type.dense:
        matrices = anp.reshape(matrices, (-1, *matrices.shape[-2:]))
    if means:
        covariances = matrices * np.ones(origin.factors.shape)
        return log_alpha, means[0], covariances, np.zeros(len(origin.means))
    s = matrices[:, -1:, -1:]
    mu = matrices[:, :-1, -1:] / s
    covariances = matrices[:, :-1, :-1] - s * mu * anp.swapaxes(mu, 1, 2)
    log_corners = _log_generator(1 / s - 1, 0, nu) - anp.log(s) / 2
    return log_alpha, mu[:, :, 0], covariances * (1 + (1 / s - 1) / nu), log_corners[:, 0, 0]


def _log_generator(squares: Traced, d: np.ndarray | int, nu: float) -> Traced:
    if nu == math.inf:
        return -(squares + d * math.log(2 * math.pi)) / 2
    constant = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * math.log(nu * math.pi)
    return constant - (nu + d) / 2 * anp.log1p(squares / nu)


def _dense_distances(rows: np.ndarray, mean: Traced, covariance: Traced) -> tuple[Traced, Traced]:
    """Each row's squared distance and log det Σ, over the columns that it has."""
    offsets, squares, log_dets = np.nan_to_num(rows) - mean, *np.zeros((2, len(rows)))
    patterns, groups = np.unique(~np.isnan(rows), axis=0, return_inverse=True)
    for group, seen in enumerate(patterns):
        if seen.any():
            block = covariance[np.ix_(seen, seen)]
            y = offsets[:, seen]
            own = groups.ravel() == group
            squares = squares + own * anp.sum(anp.dot(y, anp.linalg.inv(block)) * y, axis=1)
            log_dets = log_dets + own * anp.linalg.slogdet(block)[1]
    return squares, log_dets


def _diagonal_distances(rows: np.ndarray, mean: Traced, variances: Traced) -> tuple[Traced, Traced]:
    seen = ~np.isnan(rows)
    squares = anp.sum(seen * (np.nan_to_num(rows) - mean) ** 2 / variances, axis=1)
    return squares, anp.sum(seen * anp.log(variances), axis=1)
