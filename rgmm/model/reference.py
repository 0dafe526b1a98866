"""The cost in plain autograd, as the paper writes it: the definition, and the kernel's oracle.

The chart's frame must only shift and scale the columns, the same way for every component.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import autograd.numpy as anp
import numpy as np
from autograd.scipy.special import logsumexp

from rgmm.kernels import LOG_TWO_PI
from rgmm.model.charts import Chart
from rgmm.model.forms import DENSE
from rgmm.model.objective import Objective

Traced: TypeAlias = Any  # an array, or autograd's untyped stand-in for one


def make_cost(objective: Objective, chart: Chart) -> Callable[..., Traced]:
    """Minus the penalized log-likelihood, summed over the rows."""
    data, penalizer, family = objective.data, objective.penalizer, chart.family
    form, centre = family.form, chart.frame.means[0]
    widths = form.diagonal(chart.frame.factors)[0]
    row_weights = data.scale * (np.ones(data.n_rows) if data.weights is None else data.weights)
    rows = (data.gather(np.arange(data.n_rows)) - centre) / widths
    jacobian = row_weights @ (~np.isnan(rows) @ np.log(widths))
    prior_mean, ridge = ((penalizer.mean - centre) / widths)[None], penalizer.ridge / widths**2
    scale = form.gram(form.product(chart.frame.whiteners[0], penalizer.root))
    rho, kappa, d = penalizer.rho, penalizer.kappa, data.n_features
    if family.augmented:
        rows, prior_mean = (np.c_[each, np.ones(len(each))] for each in (rows, prior_mean))
        ridge, scale = np.append(ridge, 0), np.pad(scale, (0, 1))
    terms = _dense_terms if form is DENSE else _diagonal_terms

    def cost(*point: Traced) -> Traced:
        data.context.rows_read += data.n_rows
        log_alpha, matrices = _log_weights(point[-1]), _stack(chart, point[-2])
        log_terms, penalty = [], anp.sum(penalizer.zeta * log_alpha)
        for j in range(len(log_alpha)):
            S, mean = matrices[j % len(matrices)], 0 if family.augmented else point[0][j]
            log_density, inverse, log_det = terms(rows, mean, S)
            log_q = log_density + ((1 + LOG_TWO_PI) / 2 if family.augmented else 0)
            log_terms.append(
                log_alpha[j] + log_q - anp.sum(form.from_diagonal(ridge) * inverse) / 2
            )
            pull = terms(prior_mean, mean, S)[0][0] + (log_det + rows.shape[1] * LOG_TWO_PI) / 2
            penalty += kappa * pull
            if j < len(matrices):
                log_det = log_det + 2 * np.log(widths).sum()
                penalty -= (rho * log_det + anp.sum(scale * inverse)) / 2
            if family.augmented:
                penalty += ((rho - kappa) * anp.log(S[d, d]) + kappa) / 2
        return jacobian - anp.dot(row_weights, logsumexp(anp.stack(log_terms), axis=0)) - penalty

    return cost


def _dense_terms(rows: np.ndarray, mean: Traced, S: Traced) -> tuple[Traced, Traced, Traced]:
    """Each row's Gaussian log-density over the columns that it has, S⁻¹, and log det S."""
    offsets, log_density = np.nan_to_num(rows) - mean, np.zeros(len(rows))
    patterns, groups = np.unique(~np.isnan(rows), axis=0, return_inverse=True)
    for group, seen in enumerate(patterns):
        if seen.any():
            block, y = S[np.ix_(seen, seen)], offsets[:, seen]
            distances = anp.sum(anp.dot(y, anp.linalg.inv(block)) * y, axis=1)
            total = distances + anp.linalg.slogdet(block)[1] + seen.sum() * LOG_TWO_PI
            log_density = log_density - (groups.ravel() == group) * total / 2
    return log_density, anp.linalg.inv(S), anp.linalg.slogdet(S)[1]


def _diagonal_terms(rows: np.ndarray, mean: Traced, S: Traced) -> tuple[Traced, Traced, Traced]:
    cells = (np.nan_to_num(rows) - mean) ** 2 / S + anp.log(S) + LOG_TWO_PI
    return anp.sum(cells * ~np.isnan(rows), axis=1) / -2, 1 / S, anp.sum(anp.log(S))


def mixture_parameters(chart: Chart, point: Sequence[Traced]) -> tuple[Traced, Traced, Traced]:
    """Differentiable weights, means and covariances, in the user's units."""
    family, frame, covariances = chart.family, chart.frame, _stack(chart, point[-2])
    widths, means = family.form.diagonal(frame.factors)[0], point[0]
    if family.augmented:
        corners = covariances[:, -1:, -1:]
        t = covariances[:, :-1, -1:] / corners
        means = t[:, :, 0]
        covariances = covariances[:, :-1, :-1] - corners * t * anp.swapaxes(t, 1, 2)
    covariances = family.unstack(covariances * family.form.outer(widths, widths))
    return anp.exp(_log_weights(point[-1])), frame.means + widths * means, covariances


def _stack(chart: Chart, matrices: Traced) -> Traced:
    if chart.family.form is DENSE:
        return anp.reshape(matrices, (-1, *matrices.shape[-2:]))
    return matrices * np.ones(chart.frame.factors.shape)


def _log_weights(logits: Traced) -> Traced:
    padded = anp.concatenate([logits, np.zeros(1)])
    return padded - logsumexp(padded)
