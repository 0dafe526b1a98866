"""How a point of the manifold stands for a mixture, and the chain rule that goes with it.

A parametrization has an *origin*: a point describes component j in the coordinates in which the
origin's component j has mean 0 and covariance I. The geometry is affine-invariant, so that changes
no iterate, and it keeps the numbers well conditioned whatever the data's offsets and units.
"""

import abc
from typing import NamedTuple

import numpy as np

from rgmm.model.frozen import Frozen
from rgmm.model.manifold import MixtureManifold, Point
from rgmm.model.parameters import Parameters, log_proportions, log_softmax


class Gradient(NamedTuple):
    """A cost's derivatives for whitened means and covariances, and for log-weights."""

    means: np.ndarray  # (K, d)
    covariances: np.ndarray  # the covariance type's stack
    log_weights: np.ndarray  # (K,), and one more for a noise component
    corner_terms: np.ndarray  # (K,), for the constant that the corner s adds to log q


class Parametrization(abc.ABC):
    def __init__(
        self, manifold: MixtureManifold, origin: Parameters, frozen: Frozen | None
    ) -> None:
        self.manifold, self.origin, self.frozen, self.kind = manifold, origin, frozen, origin.kind

    @abc.abstractmethod
    def parameters(self, point: Point) -> tuple[Parameters, np.ndarray | None]:
        """The mixture at a point, and the corners s of its matrices if they have any."""

    @abc.abstractmethod
    def point(self, parameters: Parameters, corners: np.ndarray | None) -> list[np.ndarray]:
        """The inverse of `parameters`."""

    @abc.abstractmethod
    def pull_back(self, point: Point, gradient: Gradient) -> Point:
        """The Riemannian gradient at a point, whitened."""

    @abc.abstractmethod
    def precondition(self, point: Point, vector: Point, weights: np.ndarray) -> Point:
        """The inverse Fisher information of components with these weights, times `vector`.

        It scales each matrix by a number, so `vector` may be whitened or not.
        """

    def _log_weights(self, logits: np.ndarray) -> np.ndarray:
        if not self.frozen:
            return log_softmax(logits)
        return log_proportions(self.frozen.hold_weights(np.exp(log_softmax(logits)), self.origin))

    def _for_logits(self, logits: np.ndarray, for_log_weights: np.ndarray) -> np.ndarray:
        """The chain rule for the softmax, among the weights that are not frozen."""
        weights = np.exp(log_softmax(logits))
        if self.frozen:
            free = self.frozen.free_weights(self.origin)
            for_log_weights, weights = for_log_weights * free, weights * free
            weights /= weights.sum() or 1
        return (for_log_weights - for_log_weights.sum() * weights)[:-1]


class Augmented(Parametrization):
    """The paper's reformulation: a point is [S, logits], with S = [[Σ + s μ μᵀ, s μ], [s μᵀ, s]].

    The upper Cholesky factor of S is [[C, √s μ], [0, √s]], where C Cᵀ = Σ. Away from s = 1, the
    paper's q is a constant times the density with the covariance Σ / u, where u is the density's
    row weight at the distance 1/s − 1. For a Gaussian, u is 1.
    """

    def parameters(self, point: Point) -> tuple[Parameters, np.ndarray | None]:
        origin, (F, inverse) = self.origin, self._factorize(point)
        root_s, columns = F[:, -1, -1], origin.factors @ F[:, :-1]
        means = origin.means + columns[:, :, -1] / root_s[:, None]
        factors, whiteners = columns[:, :, :-1], inverse[:, :-1, :-1] @ origin.whiteners
        if origin.density.degrees_of_freedom < np.inf:
            root_u = self.kind.each(np.sqrt(self._row_weight(root_s**2)))
            factors, whiteners = factors / root_u, whiteners * root_u
        moved = origin._replace(means=means, factors=factors, whiteners=whiteners)
        return moved.with_log_weights(log_softmax(point[-1])), root_s**2

    def point(self, parameters: Parameters, corners: np.ndarray | None) -> list[np.ndarray]:
        n_components, d = parameters.means.shape
        F = np.zeros((n_components, d + 1, d + 1))
        F[:, :-1, :-1], F[:, :-1, -1] = parameters.factors, parameters.means - self.origin.means
        F[:, :-1], F[:, -1, -1] = self.origin.whiteners @ F[:, :-1], 1
        if corners is not None:
            F[:, :, :-1] *= self.kind.each(np.sqrt(self._row_weight(corners)))
            F[:, :, -1] *= np.sqrt(corners)[:, None]
        return [self.kind.gram(F).reshape(self.manifold.matrices.shape), _logits(parameters)]

    def pull_back(self, point: Point, gradient: Gradient) -> Point:
        F = self._factorize(point)[0]
        s, G = F[:, -1, -1] ** 2, np.empty_like(F)
        u_over_s = self._row_weight(s) / s
        G[:, :-1, :-1] = gradient.covariances
        G[:, -1, :-1] = G[:, :-1, -1] = gradient.means * (np.sqrt(u_over_s) / 2)[:, None]
        G[:, -1, -1] = gradient.corner_terms * (u_over_s - 1) / 2
        if (nu := self.origin.density.degrees_of_freedom) < np.inf:
            G[:, -1, -1] -= self.kind.trace(gradient.covariances) * u_over_s / nu
        return [G.reshape(point[0].shape), self._for_logits(point[-1], gradient.log_weights)]

    def precondition(self, point: Point, vector: Point, weights: np.ndarray) -> Point:
        matrices, logits = vector
        lengths = self.kind.each(2 / weights[: len(self.origin.means)])
        return [(lengths * matrices).reshape(matrices.shape), _precondition_logits(logits, weights)]

    def _factorize(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        F, inverse = self.manifold.matrices.factorize(point[0])
        return (F, inverse) if F.ndim == 3 else (F[None], inverse[None])

    def _row_weight(self, corners: np.ndarray) -> np.ndarray | float:
        return self.origin.density.row_weight(1 / corners - 1, 0)


class Separate(Parametrization):
    """A point is [means, covariances, logits]. Frozen parameters stay as the origin has them."""

    def parameters(self, point: Point) -> tuple[Parameters, np.ndarray | None]:
        kind, origin, (F, inverse) = self.kind, self.origin, self._factorize(point)
        moved = origin._replace(
            means=origin.means + kind.apply(origin.factors, point[0]),
            factors=kind.product(origin.factors, F),
            whiteners=kind.product(inverse, origin.whiteners),
        )
        return moved.with_log_weights(self._log_weights(point[-1])), None

    def point(self, parameters: Parameters, corners: np.ndarray | None) -> list[np.ndarray]:
        kind, whiteners = self.kind, self.origin.whiteners
        means = kind.apply(whiteners, parameters.means - self.origin.means)
        matrices = kind.free_entries(kind.gram(kind.product(whiteners, parameters.factors)))
        return [means, matrices.reshape(self.manifold.matrices.shape).copy(), _logits(parameters)]

    def pull_back(self, point: Point, gradient: Gradient) -> Point:
        kind = self.kind
        means = kind.apply(kind.transpose(self._factorize(point)[1]), gradient.means)
        matrices = self._repeats * kind.free_entries(kind.restrict(gradient.covariances))
        if self.frozen:
            means = means * ~self.frozen.means[:, None]
            matrices = matrices * kind.each(~self.frozen.covariances)
        logits = self._for_logits(point[-1], gradient.log_weights)
        return [means, matrices.reshape(self.manifold.matrices.shape), logits]

    def precondition(self, point: Point, vector: Point, weights: np.ndarray) -> Point:
        (means, matrices, logits), own = vector, weights[: len(self.origin.means)]
        lengths = self.kind.each(2 / self._repeats / self.kind.pool(own))
        return [
            self.kind.apply(point[-2], means) / own[:, None],
            (lengths * matrices).reshape(matrices.shape),
            _precondition_logits(logits, weights),
        ]

    def _factorize(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        return self.manifold.matrices.factorize(point[-2])

    @property
    def _repeats(self) -> int:
        """How many entries of a covariance each entry of a point sets: d if it is spherical."""
        return self.origin.means.shape[1] // self.manifold.matrices.shape[-1]


def _logits(parameters: Parameters) -> np.ndarray:
    log_weights = parameters.all_log_weights
    return log_weights[:-1] - log_weights[-1]


def _precondition_logits(logits: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return logits / weights[:-1] + logits.sum() / weights[-1]
