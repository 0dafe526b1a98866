"""The observed information of full Gaussian components on complete rows, by Louis's formula.

It is the information that rows with known components would have, less the covariance of their score
over the responsibilities. That takes one pass, where differences take one for each parameter.

Component j has the coordinates [logit, m, e]. With Σ = C Cᵀ, its mean moves by C m, and its
covariance by C (Σ_a e_a U_a) Cᵀ, where each U_a is a pair of symmetric entries.
"""

import numpy as np
from scipy.linalg import block_diag

from rgmm import kernels
from rgmm.core.covariance_types import FULL
from rgmm.core.parameters import Parameters
from rgmm.core.problem import gradient_of
from rgmm.model.objective import Objective

_SURE = 1 - 1e-7  # a responsibility; such a row loses no information
_MAX_RIDGE = 1e-4  # of a variance; the scores leave the ridge out


def applies(objective: Objective, fit: Parameters) -> bool:
    ridge = objective.penalizer.added_variances * fit.covariance_type.column_squares(fit.whiteners)
    plain = fit.covariance_type is FULL and fit.is_plain and not objective.frozen
    return plain and not objective.data.context.columns.missing and ridge.max() < _MAX_RIDGE


def derivatives(objective: Objective, fit: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cost's gradient and Hessian, and the Jacobian of the `estimates`."""
    K, d = fit.means.shape
    units = np.eye(d * d).reshape(d, d, d, d)[np.triu_indices(d)]
    units += FULL.transpose(units)
    evaluation = objective.e_step(fit)
    total = evaluation.moments
    blocks = []
    for j in range(K):
        cross = units @ total.first[j]
        scatter = total.second[j] - total.matrix_counts[j] / 2 * np.eye(d)
        own = np.tensordot(units @ scatter, units, ([1, 2], [1, 2]))
        blocks += [0.0, np.block([[total.mean_counts[j] * np.eye(d), cross.T], [cross, own]])]
    hessian = block_diag(*blocks)
    logits = slice(None, None, len(hessian) // K)
    softmax = np.diag(fit.weights) - np.outer(fit.weights, fit.weights)
    hessian[logits, logits] = total.weight_counts.sum() * softmax
    data = objective.data
    hessian -= data.scale * data.fold(_score_covariance, fit, work=fit.row_work)[0]

    slopes = gradient_of(evaluation, objective.n)
    for_entries = np.tensordot(slopes.covariances, units, ([1, 2], [1, 2])) / 2
    gradient = np.column_stack([slopes.logits, slopes.means, for_entries]).ravel()
    means = (np.vstack([np.zeros(d), C.T, np.zeros((len(units), d))]) for C in fit.factors)
    entries = (FULL.congruence(C, units).reshape(-1, d * d) for C in fit.factors)
    covariances = (np.vstack([np.zeros((d + 1, d * d)), each]) for each in entries)
    jacobian = np.hstack(
        [np.zeros((len(hessian), K)), block_diag(*means), block_diag(*covariances)]
    )
    jacobian[logits, :K] = softmax
    return gradient[1:], hessian[1:, 1:] / objective.n, jacobian[1:]  # the first logit is held


def _score_covariance(block: kernels.Block, fit: Parameters) -> tuple[np.ndarray]:
    K, d = fit.means.shape
    first, second = np.triu_indices(d)
    total = np.zeros((K * (1 + d + len(first)),) * 2)
    for rows, weights, labels in block.parts(len(total)):
        shares = kernels.score(rows, fit, "responsibilities")
        doubtful = (shares.max(axis=1) < _SURE) & (labels is None or labels < 0)
        roots = np.sqrt(shares[doubtful].T)[:, None]
        z = fit.whiteners @ (rows[doubtful].T - fit.means[..., None])
        squares = z[:, first] * z[:, second] - (first == second)[:, None]
        scores = np.concatenate([np.ones_like(roots), z, squares], axis=1)
        scores *= roots if weights is None else roots * np.sqrt(weights[doubtful])
        total += block_diag(*(each @ each.T for each in scores))
        expected = (roots * scores).reshape(len(total), -1)
        total -= expected @ expected.T
    return (total,)
