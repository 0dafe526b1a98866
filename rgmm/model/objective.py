"""The penalized, reformulated cost and its derivatives, from one pass over the rows.

Matrices here are whitened: with S = F Fᵀ, a tangent vector ξ is written V = F⁻¹ ξ F⁻ᵀ, and S
itself becomes I. The paper's Riemannian gradient ½ (M + Ψ − (N + ρ) S) is then a subtraction.
"""

import math
from typing import NamedTuple

import numpy as np

from rgmm.data import Data
from rgmm.kernels import Gaussians
from rgmm.model import linalg
from rgmm.model.components import Components
from rgmm.prior import Penalizer


class Evaluation(NamedTuple):
    components: Components
    cost: float
    counts: np.ndarray  # N, (K,)
    moments: np.ndarray  # M + Ψ + N R in the coordinates [z; 1], (K, d+1, d+1)
    gaussians: Gaussians


class Objective(NamedTuple):
    """Minus the penalized log-likelihood of `data`, divided by the weight `total` of all rows."""

    data: Data
    penalizer: Penalizer
    total: float

    def on(self, data: Data) -> "Objective":
        """The same objective, estimated from a sample or batch."""
        return Objective(data, self.penalizer, self.total)

    def evaluate(self, components: Components) -> Evaluation:
        with np.errstate(all="ignore"):
            ridge, corners = self.penalizer.whitened_ridge(components), components.corners
            # What separates the paper's log q from a Gaussian log-density.
            losses = np.log(corners) + 1 / corners - 1 + ridge.trace(0, 1, 2)
            gaussians = components.gaussians(losses / -2)
            log_likelihood, data_moments = self.data.moments(gaussians)
            counts = data_moments[:, -1, -1]
            moments = self.penalizer.pseudo_moments(components)
            cost = -(log_likelihood + self.penalizer.value(components, moments)) / self.total
            moments += data_moments
            moments[:, :-1, :-1] += counts[:, None, None] * ridge
            usable = math.isfinite(cost + moments.sum())
        return Evaluation(components, cost if usable else math.inf, counts, moments, gaussians)

    def gradient(self, at: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """The whitened gradient for the matrices, and the gradient for the logits."""
        penalizer = self.penalizer
        matrices = _with_corners(at.moments, at.components)
        linalg.diagonal(matrices)[...] -= (at.counts + penalizer.rho)[:, None]
        matrices[:, -1, -1] += penalizer.rho - penalizer.kappa
        votes = at.counts + penalizer.zeta
        logits = votes - votes.sum() * at.components.weights
        return matrices / (-2 * self.total), logits[:-1] / -self.total

    def hessian(
        self, at: Evaluation, V: np.ndarray, logits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Riemannian Hessian applied to a whitened tangent vector, in one more pass."""
        penalizer, components = self.penalizer, at.components
        ridge, weights = penalizer.whitened_ridge(components), components.weights
        log_weights = np.append(logits, 0.0) - weights[:-1] @ logits

        # Along the geodesic, each log(α q) moves by a quadratic form in [z; 1].
        forms = _with_corners(V, components) / 2
        ridge_change = np.einsum("kij,kij->k", V[:, :-1, :-1], ridge)
        forms[:, -1, -1] += log_weights + (ridge_change - V.trace(0, 1, 2)) / 2
        moments = self.data.moment_derivatives(at.gaussians, forms)
        counts = moments[:, -1, -1].copy()
        moments[:, :-1, :-1] += counts[:, None, None] * ridge

        matrices = _with_corners(moments, components)
        matrices -= linalg.symmetrize(V @ _with_corners(at.moments, components))
        linalg.diagonal(matrices)[...] -= counts[:, None]
        corner_term = (penalizer.rho - penalizer.kappa) / 2 * V[:, -1, :-1]
        matrices[:, -1, :-1] += corner_term
        matrices[:, :-1, -1] += corner_term
        votes = counts - (at.counts + penalizer.zeta).sum() * weights * log_weights
        return matrices / (-2 * self.total), votes[:-1] / -self.total

    def em_step(self, at: Evaluation, inertia: np.ndarray | None = None) -> Components:
        """EM's update, in which the present components count as `inertia` more rows each.

        The default is just enough to hold a component without rows in its place.
        """
        if inertia is None:
            inertia = np.full(len(at.counts), 1e-12 * self.total / self.data.n_rows)
        moments, counts = at.moments.copy(), at.counts + inertia
        linalg.diagonal(moments)[...] += inertia[:, None]
        penalizer = self.penalizer
        return at.components.refit(moments, counts + penalizer.rho, counts + penalizer.zeta)


def _with_corners(matrices: np.ndarray, components: Components) -> np.ndarray:
    """From the coordinates [z; 1] to the whitened ones, [z; 1/√s]."""
    scaled, roots = matrices.copy(), np.sqrt(components.corners)[:, None]
    scaled[:, -1] /= roots
    scaled[:, :, -1] /= roots
    return scaled
