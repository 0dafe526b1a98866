"""The two ways to put a mixture on a manifold, with the log-likelihood's derivatives in each.

A chart has a frame: the point describes component j in the coordinates in which the frame's
component j is standard. The geometry is affine-invariant, so a frame keeps the numbers well
conditioned, whatever the data's offsets and units. Derivatives are whitened parts.
"""

import abc

import numpy as np

from rgmm.kernels import Quadratics
from rgmm.model.components import Components, log_softmax
from rgmm.model.cones import Cone, PositiveDefinite, PositiveNumbers
from rgmm.model.forms import DENSE
from rgmm.model.frozen import Frozen
from rgmm.model.manifold import MixtureManifold, Parts
from rgmm.model.objective import Evaluation, Objective, hold_weights


class Chart(abc.ABC):
    manifold: MixtureManifold

    def __init__(self, frame: Components, frozen: Frozen | None) -> None:
        self.frame, self.frozen, self.family = frame, frozen, frame.family

    @abc.abstractmethod
    def components(self, point: Parts) -> Components: ...

    @abc.abstractmethod
    def point(self, components: Components) -> list[np.ndarray]: ...

    @abc.abstractmethod
    def gradient(self, objective: Objective, point: Parts, at: Evaluation) -> Parts: ...

    @abc.abstractmethod
    def hessian(self, objective: Objective, point: Parts, at: Evaluation, vector: Parts) -> Parts:
        """The Riemannian Hessian times `vector`, in one more pass."""

    @abc.abstractmethod
    def precondition(self, point: Parts, vector: Parts, shares: np.ndarray) -> Parts:
        """The inverse Fisher information, for components with these shares of the rows.

        It scales each matrix by a number, so `vector` may be whitened or not.
        """


def make_chart(frame: Components, frozen: Frozen | None = None) -> Chart:
    """Frozen parameters need factors of their own, and stay as the frame has them."""
    return (Augmented if frame.family.augmented and not frozen else Split)(frame, frozen)


class Augmented(Chart):
    """The paper's SPD(d+1)^K × Euclidean(K−1): each matrix holds a mean and a covariance."""

    def __init__(self, frame: Components, frozen: Frozen | None) -> None:
        super().__init__(frame, frozen)
        n_components, d = frame.means.shape
        self.manifold = MixtureManifold(PositiveDefinite(d + 1, k=n_components), n_components)
        self._shape = n_components, d + 1, d + 1

    def components(self, point: Parts) -> Components:
        factors, inverses = self.manifold.matrices.factorize(point[0])
        factors, frame = factors.reshape(self._shape), self.frame
        roots, columns = factors[:, -1, -1], frame.factors @ factors[:, :-1]
        means = frame.means + columns[:, :, -1] / roots[:, None]
        whiteners = inverses.reshape(self._shape)[:, :-1, :-1] @ frame.whiteners
        log_weights = log_softmax(point[1])
        return Components(self.family, log_weights, means, columns[:, :, :-1], whiteners, roots**2)

    def point(self, components: Components) -> list[np.ndarray]:
        factors = np.zeros(self._shape)
        factors[:, :-1, :-1] = components.factors
        factors[:, :-1, -1] = components.means - self.frame.means
        factors[:, :-1] = self.frame.whiteners @ factors[:, :-1]
        factors[:, -1, -1] = 1
        if components.corners is not None:
            factors[:, :, -1] *= np.sqrt(components.corners)[:, None]
        return [DENSE.gram(factors).reshape(self.manifold.shapes[0]), _logits(components)]

    def gradient(self, objective: Objective, point: Parts, at: Evaluation) -> Parts:
        mass = at.counts + objective.penalizer.kappa
        matrices = self._join(at, objective.spread_gradient(at), at.firsts, mass)
        matrices[:, -1, -1] -= mass
        logits = objective.logit_gradient(at.components, at.counts + objective.penalizer.zeta)
        return [matrices.reshape(self.manifold.shapes[0]) / 2, logits]

    def hessian(self, objective: Objective, point: Parts, at: Evaluation, vector: Parts) -> Parts:
        V, penalizer = vector[0].reshape(self._shape), objective.penalizer
        # Along the geodesic, each log q moves by a quadratic form in [z; 1].
        form = self._join(at, V[:, :-1, :-1], V[:, -1, :-1], V[:, -1, -1]) / 2
        constant = form[:, -1, -1] - DENSE.trace(V) / 2
        change = Quadratics(constant, 2 * form[:, -1, :-1], form[:, :-1, :-1])
        moved, logits = objective.respond(at, change, vector[1])
        matrices = self._join(at, moved.seconds, moved.firsts, moved.counts)
        DENSE.diagonal(matrices)[...] -= moved.counts[:, None]
        moments = self._join(at, at.seconds, at.firsts, at.counts + penalizer.kappa)
        matrices -= DENSE.symmetrize(V @ moments)
        corner_term = np.reshape(penalizer.rho - penalizer.kappa, (-1, 1)) / 2 * V[:, -1, :-1]
        matrices[:, -1, :-1] += corner_term
        matrices[:, :-1, -1] += corner_term
        return [matrices.reshape(vector[0].shape) / 2, logits]

    def precondition(self, point: Parts, vector: Parts, shares: np.ndarray) -> Parts:
        matrices = (DENSE.each(2 / shares) * vector[0]).reshape(vector[0].shape)
        return [matrices, _precondition_logits(vector[1], shares)]

    def _join(
        self, at: Evaluation, seconds: np.ndarray, firsts: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Moments of [z; 1] as those of the whitened [z; 1/√s]."""
        corners = np.ones(len(counts)) if at.components.corners is None else at.components.corners
        matrices = np.empty(self._shape)
        matrices[:, :-1, :-1], matrices[:, -1, -1] = seconds, counts / corners
        matrices[:, -1, :-1] = matrices[:, :-1, -1] = firsts / np.sqrt(corners)[:, None]
        return matrices


class Split(Chart):
    """Euclidean(K, d) × the family's covariances × Euclidean(K−1)."""

    def __init__(self, frame: Components, frozen: Frozen | None) -> None:
        super().__init__(frame, frozen)
        n_components, d = frame.means.shape
        self._form, self._shape = self.family.form, self.family.free_entries(frame.factors).shape
        self._repeats = frame.factors.shape[-1] // self._shape[-1]  # of each free entry
        cone: Cone = (
            PositiveDefinite(d, k=self._shape[0])
            if self._form is DENSE
            else PositiveNumbers(*self._shape)
        )
        self.manifold = MixtureManifold(cone, n_components, d)

    def _factors(self, point: Parts) -> tuple[np.ndarray, np.ndarray]:
        factors, inverses = self.manifold.matrices.factorize(point[1])
        return factors.reshape(self._shape), inverses.reshape(self._shape)

    def components(self, point: Parts) -> Components:
        form, frame, (factors, inverses) = self._form, self.frame, self._factors(point)
        log_weights = log_softmax(point[2])
        if self.frozen:
            weights = hold_weights(np.exp(log_weights), frame.weights, self.frozen.weights)
            log_weights = np.log(np.maximum(weights, 1e-300))
        means = frame.means + form.apply(frame.factors, point[0])
        whiteners = form.product(inverses, frame.whiteners)
        return Components(
            self.family, log_weights, means, form.product(frame.factors, factors), whiteners
        )

    def point(self, components: Components) -> list[np.ndarray]:
        form, whiteners = self._form, self.frame.whiteners
        matrices = self.family.free_entries(form.gram(form.product(whiteners, components.factors)))
        means = form.apply(whiteners, components.means - self.frame.means)
        return [means, matrices.reshape(self.manifold.shapes[1]).copy(), _logits(components)]

    def gradient(self, objective: Objective, point: Parts, at: Evaluation) -> Parts:
        logits = objective.logit_gradient(at.components, at.counts + objective.penalizer.zeta)
        return [*self._pull_back(point, at.firsts, objective.spread_gradient(at) / 2), logits]

    def hessian(self, objective: Objective, point: Parts, at: Evaluation, vector: Parts) -> Parts:
        family, form = self.family, self._form
        u, V = self._free(vector[0], vector[1].reshape(self._shape))
        u, V = form.apply(self._factors(point)[1], u), np.broadcast_to(V, at.seconds.shape)
        change = Quadratics(-form.trace(V) / 2, u, V / 2)
        moved, logits = objective.respond(at, change, vector[2])
        mass = at.counts + objective.penalizer.kappa
        means = moved.firsts - mass[:, None] * u - form.apply(V, at.firsts)
        crossed = 2 * family.pool(form.outer(u, at.firsts)) + form.product(V, at.seconds)
        matrices = moved.seconds - form.symmetrize(crossed)
        form.diagonal(matrices)[...] -= family.pool(moved.counts)[:, None]
        return [*self._pull_back(point, means, matrices / 2), logits]

    def precondition(self, point: Parts, vector: Parts, shares: np.ndarray) -> Parts:
        form = self._form
        means = form.apply(point[1].reshape(self._shape), vector[0]) / shares[:, None]
        lengths = form.each(2 / self._repeats / self.family.pool(shares))
        matrices = (lengths * vector[1]).reshape(vector[1].shape)
        return [means, matrices, _precondition_logits(vector[2], shares)]

    def _pull_back(self, point: Parts, means: np.ndarray, matrices: np.ndarray) -> Parts:
        """From derivatives for whitened means and whole covariances to those for the point."""
        means = self._form.apply(self._form.transpose(self._factors(point)[1]), means)
        matrices = self._repeats * self.family.free_entries(self.family.restrict(matrices))
        means, matrices = self._free(means, matrices)
        return [means, matrices.reshape(self.manifold.shapes[1])]

    def _free(self, means: np.ndarray, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.frozen:
            return means, matrices
        moving = self._form.each(~self.frozen.covariances)
        return means * ~self.frozen.means[:, None], matrices * moving


def _logits(components: Components) -> np.ndarray:
    return components.log_weights[:-1] - components.log_weights[-1]


def _precondition_logits(logits: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return logits / shares[:-1] + logits.sum() / shares[-1]
