"""How a point stands for a mixture, with its chain rule: the second of the problem's two seams."""

import abc
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds import Euclidean

from rgmm.core.densities import Numbers
from rgmm.core.frozen import Frozen
from rgmm.core.manifold import MixtureManifold, Point
from rgmm.core.parameters import Parameters, log_proportions, log_softmax
from rgmm.core.positive_definite import PositiveDefinite, PositiveNumbers
from rgmm.optimizers.types import Manifold


class Gradient(NamedTuple):
    """A cost's derivatives at a mixture whose covariances are C Cᵀ."""

    covariances: np.ndarray  # G, for each covariance; the derivative for Σ is ½ C⁻ᵀ G C⁻¹
    means: np.ndarray  # g, (K, d); the derivative for μ is C⁻ᵀ g
    offsets: np.ndarray  # (K,), for the number that is added to log q
    logits: np.ndarray  # (K,), and one more for a noise component; the last logit is held at 0


class Parametrization(abc.ABC):
    """What the problem needs to know of its points."""

    manifold: Manifold

    @abc.abstractmethod
    def parameters(self, point: Point) -> tuple[Parameters, Numbers]:
        """The mixture at a point, and the offsets of log q from its log-densities."""

    @abc.abstractmethod
    def pull_back(self, point: Point, gradient: Gradient) -> Point:
        """The Euclidean gradient at a point."""


class Whitened(Parametrization):
    """A parametrization by positive matrices, in the coordinates of a mixture, the *origin*.

    A point describes component j in the coordinates in which the origin's component j has mean 0
    and covariance I. The geometry is affine-invariant, so that changes no iterate, and it keeps the
    numbers well conditioned whatever the data's offsets and units.
    """

    manifold: MixtureManifold

    def __init__(self, factors: list[Manifold], origin: Parameters) -> None:
        self.manifold = MixtureManifold([*factors, Euclidean(len(origin.all_log_weights) - 1)])
        self.origin = origin
        self.covariance_type = origin.covariance_type

    @abc.abstractmethod
    def point(self, parameters: Parameters) -> list[np.ndarray]:
        """The point of a mixture. Any corners are 1."""

    @abc.abstractmethod
    def whitened_gradient(self, point: Point, gradient: Gradient) -> Point:
        """The Riemannian gradient, with V = F⁻¹ ξ F⁻ᵀ in place of each matrix ξ."""

    @abc.abstractmethod
    def precondition(self, point: Point, vector: Point, weights: np.ndarray) -> Point:
        """The inverse Fisher information of components with these weights, times `vector`.

        It scales each matrix by a number, so `vector` may be whitened or not.
        """

    def pull_back(self, point: Point, gradient: Gradient) -> Point:
        """F⁻ᵀ V F⁻¹ for each matrix F Fᵀ. The other parts are Euclidean already."""
        *means, V, logits = self.whitened_gradient(point, gradient)
        ops = self.manifold.matrices.ops
        inverse = self.manifold.matrices.factorize(point[-2])[1]
        return [*means, ops.congruence(ops.transpose(inverse), V), logits]

    def riemannian_gradient(self, point: Point, gradient: Gradient) -> Point:
        """S ∇ S, which is F V Fᵀ: the Euclidean gradient's two inverses need not be formed."""
        return self.manifold.unwhiten(point, self.whitened_gradient(point, gradient))


class Augmented(Whitened):
    """The paper's reformulation: a point is [S, logits], with S = [[Σ + s μ μᵀ, s μ], [s μᵀ, s]].

    The upper Cholesky factor of S is [[C, √s μ], [0, √s]], where C Cᵀ = Σ. Away from s = 1, the
    paper's q is a constant times the density with the covariance Σ / u, where u is the density's
    row weight at the distance 1/s − 1. For a Gaussian, u is 1.
    """

    def __init__(self, origin: Parameters) -> None:
        K, d = origin.means.shape
        super().__init__([PositiveDefinite(d + 1, k=K)], origin)

    def parameters(self, point: Point) -> tuple[Parameters, Numbers]:
        origin = self.origin
        F, inverse = self._factorize(point)
        columns = origin.factors @ F[:, :-1]  # [C, √s μ] in the data's units
        s = F[:, -1, -1] ** 2
        means = origin.means + columns[:, :, -1] * inverse[:, -1, -1:]
        factors = columns[:, :, :-1]
        whiteners = inverse[:, :-1, :-1] @ origin.whiteners
        if origin.density.degrees_of_freedom < np.inf:
            root_u = self.covariance_type.each(np.sqrt(origin.density.row_weight(1 / s - 1, 0)))
            factors = factors / root_u
            whiteners = whiteners * root_u
        parameters = origin.moved_to(log_softmax(point[-1]), means, factors, whiteners)
        return parameters, origin.density.corner_term(s)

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

    def whitened_gradient(self, point: Point, gradient: Gradient) -> Point:
        """½ G, from its blocks. For a Gaussian at s = 1, they need no factor."""
        K, d = gradient.means.shape
        nu = self.origin.density.degrees_of_freedom
        s = point[0][..., -1, -1]
        u_over_s = 1 / s if nu == np.inf else nu / (1 + (nu - 1) * s)
        G = np.empty((K, d + 1, d + 1), gradient.covariances.dtype)
        G[:, :-1, :-1] = gradient.covariances
        G[:, -1, :-1] = G[:, :-1, -1] = gradient.means * np.sqrt(u_over_s)[..., None]
        G[:, -1, -1] = (u_over_s - 1) * gradient.offsets
        if nu < np.inf:
            G[:, -1, -1] -= self.covariance_type.trace(gradient.covariances) * u_over_s / nu
        G /= 2
        return [G.reshape(point[0].shape), gradient.logits[:-1]]

    def precondition(self, point: Point, vector: Point, weights: np.ndarray) -> Point:
        matrices, logits = vector
        lengths = self.covariance_type.each(2 / weights[: len(self.origin.means)])
        return [(lengths * matrices).reshape(matrices.shape), _precondition_logits(logits, weights)]

    def _factorize(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        F, inverse = self.manifold.matrices.factorize(point[0])
        return (F, inverse) if F.ndim == 3 else (F[None], inverse[None])


class Separate(Whitened):
    """A point is [means, covariances, logits]. Frozen parameters stay as the origin has them."""

    def __init__(self, origin: Parameters, frozen: Frozen | None) -> None:
        K, d = origin.means.shape
        shape = origin.covariance_type.free_entries(origin.factors).shape
        dense = origin.covariance_type.dense
        covariances = PositiveDefinite(d, k=shape[0]) if dense else PositiveNumbers(*shape)
        super().__init__([Euclidean(K, d), covariances], origin)
        self.frozen = frozen
        self._repeats = d // shape[-1]  # the variances that one entry sets: d if it is spherical

    def parameters(self, point: Point) -> tuple[Parameters, Numbers]:
        covariance_type = self.covariance_type
        origin = self.origin
        F, inverse = self.manifold.matrices.factorize(point[-2])
        log_weights = log_softmax(point[-1])
        if self.frozen:
            log_weights = log_proportions(self.frozen.hold_weights(np.exp(log_weights), origin))
        means = origin.means + covariance_type.apply(origin.factors, point[0])
        factors = covariance_type.product(origin.factors, F)
        whiteners = covariance_type.product(inverse, origin.whiteners)
        return origin.moved_to(log_weights, means, factors, whiteners), 0.0

    def point(self, parameters: Parameters) -> list[np.ndarray]:
        covariance_type = self.covariance_type
        whiteners = self.origin.whiteners
        means = covariance_type.apply(whiteners, parameters.means - self.origin.means)
        matrices = covariance_type.free_entries(
            covariance_type.gram(covariance_type.product(whiteners, parameters.factors))
        )
        return [means, matrices.reshape(self.manifold.matrices.shape).copy(), _logits(parameters)]

    def whitened_gradient(self, point: Point, gradient: Gradient) -> Point:
        covariance_type = self.covariance_type
        inverse = self.manifold.matrices.factorize(point[-2])[1]
        means = covariance_type.apply(covariance_type.transpose(inverse), gradient.means)
        matrices = covariance_type.free_entries(covariance_type.restrict(gradient.covariances))
        matrices = matrices * (self._repeats / 2)
        logits = gradient.logits
        if self.frozen:
            means = means * ~self.frozen.means[:, None]
            matrices = matrices * covariance_type.each(~self.frozen.covariances)
            logits = self.frozen.among_free_weights(logits, point[-1], self.origin)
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


def _logits(parameters: Parameters) -> np.ndarray:
    log_weights = parameters.all_log_weights
    return log_weights[:-1] - log_weights[-1]


def _precondition_logits(logits: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return logits / weights[:-1] + logits.sum() / weights[-1]
