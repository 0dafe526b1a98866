"""The cost in plain autograd, as the paper writes it: the definition, and the kernel's oracle."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.scipy.special import logsumexp

from rgmm.data import Data
from rgmm.model.components import Frame
from rgmm.prior import Penalizer


def make_cost(data: Data, penalizer: Penalizer, frame: Frame) -> Callable[[Any, Any], Any]:
    """Minus the penalized log-likelihood of the reformulated mixture, summed over the rows."""
    rows = data.gather(np.arange(data.n_rows))
    row_weights = data.scale * (np.ones(len(rows)) if data.weights is None else data.weights)
    d = data.n_features
    rho, kappa, zeta = penalizer.rho, penalizer.kappa, penalizer.zeta

    def cost(matrices: Any, logits: Any) -> Any:
        data.context.rows_read += data.n_rows
        log_alpha = _log_weights(logits)
        log_terms, penalty = [], anp.sum(zeta * log_alpha)
        for j, S in enumerate(anp.reshape(matrices, (-1, d + 1, d + 1))):
            to_frame = np.eye(d + 1, d) @ frame.inverse_axes[j]
            corner = np.eye(d + 1)[d]
            y = (rows - frame.centres[j]) @ to_frame.T + corner
            prior_y = to_frame @ (penalizer.mean - frame.centres[j]) + corner
            root = to_frame @ penalizer.root
            Psi = root @ root.T + kappa * np.outer(prior_y, prior_y)
            R = to_frame * penalizer.ridge @ to_frame.T

            inverse = anp.linalg.inv(S)
            log_det = anp.linalg.slogdet(S)[1] + 2 * np.log(np.diag(frame.axes[j])).sum()
            distances = anp.sum(anp.dot(y, inverse) * y, axis=1) + anp.sum(R * inverse)
            log_q = (1 - d * np.log(2 * np.pi) - log_det - distances) / 2
            log_terms.append(log_alpha[j] + log_q)
            penalty -= (
                rho * log_det + anp.sum(Psi * inverse) - (rho - kappa) * anp.log(S[d, d])
            ) / 2
        return -(anp.dot(row_weights, logsumexp(anp.stack(log_terms), axis=0)) + penalty)

    return cost


def mixture_parameters(frame: Frame, matrices: Any, logits: Any) -> tuple[Any, Any, Any]:
    """Differentiable weights, means and covariances, in the user's units."""
    d = frame.centres.shape[1]
    S = anp.reshape(matrices, (-1, d + 1, d + 1))
    t = S[:, :d, d:] / S[:, d:, d:]
    covariances = S[:, :d, :d] - S[:, d:, d:] * t * anp.swapaxes(t, 1, 2)
    return (
        anp.exp(_log_weights(logits)),
        frame.centres + anp.matmul(frame.axes, t)[:, :, 0],
        anp.matmul(anp.matmul(frame.axes, covariances), frame.axes.swapaxes(1, 2)),
    )


def _log_weights(logits: Any) -> Any:
    padded = anp.concatenate([logits, np.zeros(1)])
    return padded - logsumexp(padded)
