"""The penalized log-likelihood, its derivatives and EM's step, from one pass over the rows.

Everything is in each component's whitened coordinates z = C⁻¹ (x − μ).
"""

import math
from typing import NamedTuple

import numpy as np

from rgmm.data import Data
from rgmm.kernels import Gaussians, Moments, Quadratics
from rgmm.model.components import Components
from rgmm.model.frozen import Frozen
from rgmm.model.penalizer import Penalizer, corner_losses


class Evaluation(NamedTuple):
    components: Components
    cost: float
    counts: np.ndarray  # N, (K,)
    firsts: np.ndarray  # Σ z of the rows and the prior, (K, d)
    seconds: np.ndarray  # Σ z zᵀ of the rows and the prior, plus N R; one for each covariance
    gaussians: Gaussians

    def checked(self) -> "Evaluation":
        if self.cost == math.inf:
            raise np.linalg.LinAlgError("The cost overflows")
        return self


class Objective(NamedTuple):
    """Minus the penalized log-likelihood of `data`, divided by the weight `total` of all rows.

    With padding, EM's fixed point is the optimum of no objective. Holding the `rebates` at their
    values near it gives one, for the solvers that follow a gradient.
    """

    data: Data
    penalizer: Penalizer
    total: float
    frozen: Frozen | None = None
    rebates: np.ndarray | float | None = None

    def on(self, data: Data) -> "Objective":
        """The same objective, estimated from a sample or batch."""
        return self._replace(data=data)

    def evaluate(self, components: Components) -> Evaluation:
        family, form, penalizer = components.family, components.family.form, self.penalizer
        with np.errstate(all="ignore"):
            ridge = penalizer.whitened_ridge(components)
            rebates = penalizer.rebates(components) if self.rebates is None else self.rebates
            losses = form.trace(ridge) / 2 + corner_losses(components)
            gaussians = components.gaussians(rebates - losses)
            log_likelihood, counts, firsts, seconds = self.data.moments(gaussians)
            value, prior_firsts, prior_seconds = penalizer.pseudo_rows(components)
            cost = -(float(log_likelihood) + value) / self.total
            firsts = firsts + prior_firsts
            seconds = seconds + prior_seconds + form.each(family.pool(counts)) * ridge
            usable = math.isfinite(cost + seconds.sum())
        return Evaluation(
            components, cost if usable else math.inf, counts, firsts, seconds, gaussians
        )

    def spread_gradient(self, at: Evaluation) -> np.ndarray:
        """Twice the log-likelihood's gradient for the covariances. For the means it is `firsts`."""
        family, excess = at.components.family, at.seconds.copy()
        rows = family.pool(at.counts) + self.penalizer.rho
        family.form.diagonal(excess)[...] -= rows[:, None]
        return excess

    def logit_gradient(self, components: Components, votes: np.ndarray) -> np.ndarray:
        """The gradient of Σ votes · log α."""
        weights = self._free_weights(components)
        votes = votes if self.frozen is None else votes * ~self.frozen.weights
        return (votes - votes.sum() * weights)[:-1]

    def respond(
        self, at: Evaluation, change: Quadratics, logits: np.ndarray
    ) -> tuple[Moments, np.ndarray]:
        """How the moments and the logits' gradient move with the densities and the logits."""
        components = at.components
        family, form = components.family, components.family.form
        free = np.ones(len(at.counts)) if self.frozen is None else ~self.frozen.weights
        weights = self._free_weights(components)
        log_weights = free * (np.append(logits, 0.0) - weights[:-1] @ logits)
        ridge = self.penalizer.whitened_ridge(components)
        constant = change.constant + log_weights + (change.quadratic * ridge).sum(axis=form.axes)
        moved = self.data.moment_derivatives(at.gaussians, change._replace(constant=constant))
        seconds = moved.seconds + form.each(family.pool(moved.counts)) * ridge
        votes = free @ (at.counts + self.penalizer.zeta)
        bend = self.logit_gradient(components, moved.counts) - (votes * weights * log_weights)[:-1]
        return moved._replace(seconds=seconds), bend

    def _free_weights(self, components: Components) -> np.ndarray:
        """Each weight's share of those that may move."""
        if self.frozen is None:
            return components.weights
        weights = components.weights * ~self.frozen.weights
        return weights / (weights.sum() or 1)

    def em_step(self, at: Evaluation, inertia: np.ndarray | None = None) -> Components:
        """EM's update, in which the present components count as `inertia` more rows each.

        The default is just enough to hold a component without rows in its place.
        """
        old, penalizer, frozen = at.components, self.penalizer, self.frozen
        family, form = old.family, old.family.form
        if inertia is None:
            inertia = np.full(len(at.counts), 1e-12 * self.total / self.data.n_rows)
        counts, seconds = at.counts + inertia, at.seconds.copy()
        form.diagonal(seconds)[...] += family.pool(inertia)[:, None]
        shifts, weights = at.firsts / (counts + penalizer.kappa)[:, None], counts + penalizer.zeta
        if frozen:
            shifts[frozen.means] = 0
            weights = hold_weights(weights, old.weights, frozen.weights)
        scatters = form.inflate(seconds - family.pool(form.outer(at.firsts, shifts)), seconds)
        scatters = family.restrict(scatters) / form.each(family.pool(counts) + penalizer.rho)
        if frozen:
            scatters[frozen.covariances] = form.from_diagonal(np.ones(old.means.shape[1]))
        means = old.means + form.apply(old.factors, shifts)
        factors = form.product(old.factors, form.factor(scatters))
        return Components.from_factors(family, weights, means, factors)


def hold_weights(votes: np.ndarray, weights: np.ndarray, held: np.ndarray) -> np.ndarray:
    """`weights` where they are `held`. The others share the rest by their `votes`."""
    return np.where(held, weights, votes * (weights[~held].sum() / (votes[~held].sum() or 1)))
