"""How a point of the manifold stands for a mixture, and the chain rule that goes with it.

A parametrization has an *origin*: a point describes component j in the coordinates in which the
origin's component j has mean 0 and covariance I. The geometry is affine-invariant, so that changes
no iterate, and it keeps the numbers well conditioned whatever the data's offsets and units.
"""

import abc
from typing import NamedTuple

import numpy as np

from rgmm.core.frozen import Frozen
from rgmm.core.manifold import MixtureManifold, Point
from rgmm.core.parameters import Parameters, log_proportions, log_softmax


class Gradient(NamedTuple):
    """A cost's derivatives for whitened means and covariances, and for logits."""

    means: np.ndarray  # (K, d)
    covariances: np.ndarray  # the covariance type's stack of G, which is twice the derivative
    logits: np.ndarray  # (K,), and one more for a noise component; the last logit is held at 0
    corner_terms: np.ndarray  # (K,), for the constant that the corner s adds to log q


class Parametrization(abc.ABC):
    def __init__(
        self, manifold: MixtureManifold, origin: Parameters, frozen: Frozen | None
    ) -> None:
        self.manifold = manifold
        self.origin = origin
        self.frozen = frozen
        self.covariance_type = origin.covariance_type

    @abc.abstractmethod
    def parameters(self, point: Point) -> tuple[Parameters, np.ndarray | None]:
        """The mixture at a point, and the corners s of its matrices if they have any."""

    @abc.abstractmethod
    def point(self, parameters: Parameters) -> list[np.ndarray]:
        """The point of a mixture. Any corners are 1."""

    @abc.abstractmethod
    def point_of_origin(self, corners: np.ndarray | None) -> list[np.ndarray]:
        """The point of the origin, whose matrices are diagonal, with these corners."""

    @abc.abstractmethod
    def pull_back(
        self, point: Point, corners: np.ndarray | None, gradient: Gradient, scale: float
    ) -> Point:
        """`scale` times the Riemannian gradient at a point, whitened."""

    @abc.abstractmethod
    def precondition(self, point: Point, vector: Point, weights: np.ndarray) -> Point:
        """The inverse Fisher information of components with these weights, times `vector`.

        It scales each matrix by a number, so `vector` may be whitened or not.
        """


class Augmented(Parametrization):
    """The paper's reformulation: a point is [S, logits], with S = [[Σ + s μ μᵀ, s μ], [s μᵀ, s]].

    The upper Cholesky factor of S is [[C, √s μ], [0, √s]], where C Cᵀ = Σ. Away from s = 1, the
    paper's q is a constant times the density with the covariance Σ / u, where u is the density's
    row weight at the distance 1/s − 1. For a Gaussian, u is 1.
    """

    def parameters(self, point: Point) -> tuple[Parameters, np.ndarray | None]:
        origin = self.origin
        F, inverse = self._factorize(point)
        columns = origin.factors @ F[:, :-1]  # [C, √s μ] in the data's units
        s = F[:, -1, -1] ** 2
        means = origin.means + columns[:, :, -1] * inverse[:, -1, -1:]
        factors = columns[:, :, :-1]
        whiteners = inverse[:, :-1, :-1] @ origin.whiteners
        if origin.density.degrees_of_freedom < np.inf:
            root_u = self.covariance_type.each(np.sqrt(self._row_weight(s)))
            factors = factors / root_u
            whiteners = whiteners * root_u
        return origin.moved_to(log_softmax(point[-1]), means, factors, whiteners), s

    def point(self, parameters: Parameters) -> list[np.ndarray]:
        K, d = parameters.means.shape
        F = np.zeros((K, d + 1, d + 1))
        F[:, :-1, :-1] = parameters.factors
        F[:, :-1, -1] = parameters.means - self.origin.means
        F[:, :-1] = self.origin.whiteners @ F[:, :-1]
        F[:, -1, -1] = 1
        return [
            self.covariance_type.gram(F).reshape(self.manifold.matrices.shape),
            _logits(parameters),
        ]

    def point_of_origin(self, corners: np.ndarray | None) -> list[np.ndarray]:
        K, d = self.origin.means.shape
        diagonals = np.ones((d + 1, K))
        if corners is not None:
            diagonals[:-1] = self._row_weight(corners)
            diagonals[-1] = corners
        S = self.covariance_type.from_diagonal(diagonals.T)
        return [S.reshape(self.manifold.matrices.shape), _logits(self.origin)]

    def pull_back(
        self, point: Point, corners: np.ndarray | None, gradient: Gradient, scale: float
    ) -> Point:
        K, d = gradient.means.shape
        nu = self.origin.density.degrees_of_freedom
        s = 1.0 if corners is None else corners
        u_over_s = 1 / s if nu == np.inf else nu / (1 + (nu - 1) * s)
        G = np.empty((K, d + 1, d + 1), gradient.covariances.dtype)
        G[:, :-1, :-1] = gradient.covariances
        G[:, -1, :-1] = G[:, :-1, -1] = gradient.means * np.sqrt(u_over_s)[..., None]
        G[:, -1, -1] = (u_over_s - 1) * gradient.corner_terms
        if nu < np.inf:
            G[:, -1, -1] -= self.covariance_type.trace(gradient.covariances) * u_over_s / nu
        G *= scale / 2
        return [G.reshape(point[0].shape), scale * gradient.logits[:-1]]

    def precondition(self, point: Point, vector: Point, weights: np.ndarray) -> Point:
        matrices, logits = vector
        lengths = self.covariance_type.each(2 / weights[: len(self.origin.means)])
        return [(lengths * matrices).reshape(matrices.shape), _precondition_logits(logits, weights)]

    def _factorize(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        F, inverse = self.manifold.matrices.factorize(point[0])
        return (F, inverse) if F.ndim == 3 else (F[None], inverse[None])

    def _row_weight(self, corners: np.ndarray) -> np.ndarray | float:
        return self.origin.density.row_weight(1 / corners - 1, 0)


class Separate(Parametrization):
    """A point is [means, covariances, logits]. Frozen parameters stay as the origin has them."""

    def parameters(self, point: Point) -> tuple[Parameters, np.ndarray | None]:
        covariance_type = self.covariance_type
        origin = self.origin
        F, inverse = self._factorize(point)
        log_weights = log_softmax(point[-1])
        if self.frozen:
            log_weights = log_proportions(self.frozen.hold_weights(np.exp(log_weights), origin))
        means = origin.means + covariance_type.apply(origin.factors, point[0])
        factors = covariance_type.product(origin.factors, F)
        whiteners = covariance_type.product(inverse, origin.whiteners)
        return origin.moved_to(log_weights, means, factors, whiteners), None

    def point(self, parameters: Parameters) -> list[np.ndarray]:
        covariance_type = self.covariance_type
        whiteners = self.origin.whiteners
        means = covariance_type.apply(whiteners, parameters.means - self.origin.means)
        matrices = covariance_type.free_entries(
            covariance_type.gram(covariance_type.product(whiteners, parameters.factors))
        )
        return [means, matrices.reshape(self.manifold.matrices.shape).copy(), _logits(parameters)]

    def point_of_origin(self, corners: np.ndarray | None) -> list[np.ndarray]:
        covariance_type = self.covariance_type
        origin = self.origin
        identities = covariance_type.free_entries(
            covariance_type.from_diagonal(np.ones(origin.factors.shape[:2]))
        )
        matrices = identities.reshape(self.manifold.matrices.shape).copy()
        return [np.zeros(origin.means.shape), matrices, _logits(origin)]

    def pull_back(
        self, point: Point, corners: np.ndarray | None, gradient: Gradient, scale: float
    ) -> Point:
        covariance_type = self.covariance_type
        logits = scale * gradient.logits
        means = covariance_type.apply(
            covariance_type.transpose(self._factorize(point)[1]), scale * gradient.means
        )
        matrices = (
            scale
            / 2
            * self._repeats
            * covariance_type.free_entries(covariance_type.restrict(gradient.covariances))
        )
        if self.frozen:
            means = means * ~self.frozen.means[:, None]
            matrices = matrices * covariance_type.each(~self.frozen.covariances)
            # The softmax is then among the free weights alone.
            free = self.frozen.free_weights(self.origin)
            logits = free * logits
            weights = free * np.exp(log_softmax(point[-1]))
            logits = logits - logits.sum() * (weights / (weights.sum() or 1))
        return [means, matrices.reshape(self.manifold.matrices.shape), logits[:-1]]

    def precondition(self, point: Point, vector: Point, weights: np.ndarray) -> Point:
        means, matrices, logits = vector
        own = weights[: len(self.origin.means)]
        lengths = self.covariance_type.each(2 / self._repeats / self.covariance_type.pool(own))
        return [
            self.covariance_type.apply(point[-2], means) / own[:, None],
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
