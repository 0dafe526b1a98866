"""Terms that autograd differentiates: a user's penalty, and the rows for `backend="autograd"`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import autograd
import autograd.numpy as anp
import numpy as np
from autograd.builtins import tuple as traced_tuple
from autograd.scipy.special import gammaln, logsumexp

from rgmm.core.densities import Numbers
from rgmm.core.parameters import Parameters
from rgmm.core.terms import Moments
from rgmm.data import Data

Traced: TypeAlias = Any  # an array, or autograd's untyped stand-in for one


class AutogradTerm(NamedTuple):
    """A term given as a function of (all log-weights, offsets, means, covariances).

    Its moments are whatever gives the right gradient. They support no M-step.
    """

    function: Callable[..., Traced]

    def moments(self, parameters: Parameters, offsets: Numbers) -> Moments:
        covariance_type = parameters.covariance_type
        zeros = np.zeros(len(parameters.means))
        covariances = covariance_type.gram(parameters.factors)
        inputs = parameters.all_log_weights, offsets + zeros, parameters.means, covariances
        value, derivatives = self._differentiate(inputs)
        for_log_weights, for_offsets, for_means, for_covariances = derivatives
        transposed = covariance_type.transpose(parameters.factors)
        first = covariance_type.apply(transposed, for_means)
        second = covariance_type.congruence(transposed, covariance_type.symmetrize(for_covariances))
        no_counts = covariance_type.pool(zeros)
        return Moments(value, for_offsets, zeros, for_log_weights, no_counts, first, 2 * second)

    def _differentiate(self, inputs: tuple[np.ndarray, ...]) -> tuple[float, Traced]:
        """The value and gradient. A user's function need not extend to a complex step."""

        def function(parts: Traced) -> Traced:
            return self.function(*parts)

        real = traced_tuple(part.real for part in inputs)
        if not any(map(np.iscomplexobj, inputs)):
            return autograd.value_and_grad(function)(real)
        hessian_times, gradient = autograd.make_hvp(function)(real)
        changes = hessian_times(tuple(part.imag for part in inputs))
        return 0.0, [part + 1j * change for part, change in zip(gradient, changes, strict=True)]


def penalty_term(penalty: Callable[..., Traced], like: Parameters) -> AutogradTerm:
    """Minus the user's penalty of (weights, means, covariances)."""

    def function(log_alpha: Traced, _: Traced, means: Traced, covariances: Traced) -> Traced:
        weights = anp.exp(log_alpha[: len(means)])
        value = penalty(weights, means, like.covariance_type.unstack(covariances))
        if getattr(value, "size", 1) != 1 or not hasattr(value, "__sub__"):
            raise ValueError(
                f"penalty must return one number; got {getattr(value, 'shape', value)!r}. "
                "Return the autograd.numpy.sum of its terms."
            )
        return -anp.sum(value)

    return AutogradTerm(function)


def likelihood_term(data: Data, like: Parameters) -> AutogradTerm:
    """The log-likelihood, written out plainly."""
    nu = like.density.degrees_of_freedom
    rows = data.gather(np.arange(data.n_rows))
    row_weights = data.scale * (np.ones(data.n_rows) if data.weights is None else data.weights)
    observed = ~np.isnan(rows)
    distances = _dense_distances if like.covariance_type.dense else _diagonal_distances

    def function(log_alpha: Traced, offsets: Traced, means: Traced, covariances: Traced) -> Traced:
        data.context.rows_read += data.n_rows
        log_terms = []
        for j, mean in enumerate(means):
            centred = observed * (np.nan_to_num(rows) - mean)
            squares, log_dets = distances(centred, observed, covariances[j % len(covariances)])
            log_density = _log_generator(squares, observed.sum(axis=1), nu) - log_dets / 2
            log_terms.append(log_alpha[j] + offsets[j] + log_density)
        if noise := like.noise:
            log_terms.append(log_alpha[-1] - observed @ np.log(noise.high - noise.low))
        return anp.dot(row_weights, logsumexp(anp.stack(log_terms), axis=0))

    return AutogradTerm(function)


def _log_generator(squares: Traced, d: np.ndarray, nu: float) -> Traced:
    if nu == math.inf:
        return -(squares + d * math.log(2 * math.pi)) / 2
    constant = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * math.log(nu * math.pi)
    return constant - (nu + d) / 2 * anp.log1p(squares / nu)


def _dense_distances(centred: Traced, observed: np.ndarray, covariance: Traced) -> Traced:
    """Each row's squared distance and log det Σ, over the columns that it has."""
    patterns, which = np.unique(observed, axis=0, return_inverse=True)
    # A missing column is given unit variance and no correlation, and so adds nothing to either.
    seen = patterns[:, None] & patterns[..., None]
    blocks = seen * covariance + ~seen * np.eye(len(covariance))
    squares = 0.0
    for pattern, inverse in enumerate(anp.linalg.inv(blocks)):
        own = which.ravel() == pattern
        squares = squares + own * anp.sum(anp.dot(centred, inverse) * centred, axis=1)
    return squares, anp.linalg.slogdet(blocks)[1][which.ravel()]


def _diagonal_distances(centred: Traced, observed: np.ndarray, variances: Traced) -> Traced:
    return anp.sum(centred**2 / variances, axis=1), anp.dot(observed, anp.log(variances))
