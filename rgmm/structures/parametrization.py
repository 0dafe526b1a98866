"""A structure as a parametrization: a point is [means, *the structure's point, logits].

autograd differentiates only the map from there to the core's [means, covariances, logits].
"""

from collections.abc import Callable
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
from autograd.differential_operators import make_jvp_reversemode

from rgmm.core.covariance_types import FULL
from rgmm.core.densities import Numbers
from rgmm.core.frozen import Frozen
from rgmm.core.manifold import CheckedProduct, MixtureManifold, Point, arrays_of, grouped
from rgmm.core.parameters import Parameters
from rgmm.core.parametrizations import Gradient, Parametrization, Separate

_MAX_WORK = 3e10  # multiply-adds, for the Fisher information
_MOVED = 0.3  # a change in whitened covariances or weights, after which it is computed again
_REDUNDANT = 1e-11  # a relative eigenvalue of the information; such a direction changes nothing


class Mapped(Parametrization):
    """The `origin` sets the coordinates of the means, and its point gives the parts' shapes."""

    def __init__(self, origin: Parameters, frozen: Frozen | None) -> None:
        self._origin = origin
        structure: Any = origin.covariance_type  # a `Structured`, which imports this file
        self._type = structure
        self._plain = Separate(origin, frozen)
        factors = structure.manifolds(*origin.means.shape)
        self._own = CheckedProduct(factors, list(map(np.shape, origin.structure_point or ())))
        self.manifold = _Manifold(self._own, self._plain.manifold, self._plain_point)
        self._roots = 0 * origin.factors  # of the information's weights, when it was last computed

    def point(self, parameters: Parameters) -> list[Any]:
        parameters = self._type.allowed(parameters)
        means, _, logits = self._plain.point(parameters)
        return grouped([means, *parameters.structure_point, logits], self.manifold)

    def parameters(self, point: Point) -> tuple[Parameters, Numbers]:
        parameters = self._plain.parameters(self._plain_point(point))[0]
        return parameters._replace(structure_point=arrays_of(point)[1:-1]), 0.0

    def pull_back(self, point: Point, gradient: Gradient) -> Point:
        means, G, logits = self._plain.pull_back(self._plain_point(point), gradient)
        x = _numbers(point)

        def pulled(at: np.ndarray) -> Any:
            return autograd.make_vjp(self._matrices)(at)[0](G.real)

        def change(at: np.ndarray) -> Any:  # its gradient is the imaginary part of a complex step
            return anp.dot(pulled(at), x.imag) + anp.sum(self._matrices(at) * G.imag)

        own = pulled(x.real) + (1j * autograd.grad(change)(x.real) if np.iscomplexobj(x) else 0)
        return [means, *self._own.unflatten(own), logits]

    def riemannian_gradient(self, point: Point, gradient: Gradient) -> Point:
        euclidean = grouped(self.pull_back(point, gradient), self.manifold)
        return self.manifold.euclidean_to_riemannian_gradient(point, euclidean)

    def precondition(self, point: Point, vector: Point, weights: np.ndarray) -> Point:
        """The inverse Fisher information times `vector`, which makes the units immaterial."""
        plain = self._plain_point(point)
        means, _, logits = self._plain.precondition(
            plain, [vector[0], plain[1], vector[-1]], weights
        )
        at = point[1:-1]
        own = vector[1:-1]
        size = _numbers(point).size
        if size**2 * (plain[1].size + 10 * size) < _MAX_WORK and len(at) == len(self._own.shapes):
            shares = FULL.each(np.sqrt(weights[: len(means)] / 2))
            whitened = FULL.congruence(self._roots, plain[1]) / shares
            if np.abs(whitened - np.eye(means.shape[1])).max() > _MOVED:
                self._roots = np.sqrt(shares) * FULL.factorize(plain[1])[1]
                self._inverse = FULL.gram(self.basis(point, self._roots))
            own = self._tangent(at, self._inverse @ self._embedded(at, own))
        return self.manifold.tangent([means, *own, logits])

    def basis(self, point: Point, roots: np.ndarray) -> np.ndarray:
        """Columns of Euclidean gradients for the structure's entries, one for each parameter.

        Their Riemannian gradients change R Σ Rᵀ, for the `roots` R, in orthonormal ways.
        """
        at = point[1:-1]
        x = _numbers(point)
        derivative = make_jvp_reversemode(self._matrices)(x)
        changes = (derivative(self._embedded(at, self._tangent(at, e))) for e in np.eye(len(x)))
        information = FULL.gram(np.array([FULL.congruence(roots, c).ravel() for c in changes]))
        sizes = np.sqrt(information.diagonal()[:, None]) + 1e-150
        values, vectors = np.linalg.eigh(information / sizes / sizes.T)
        kept = values > _REDUNDANT
        return vectors[:, kept] / sizes / np.sqrt(values[kept])

    def _tangent(self, at: Point, gradient: np.ndarray) -> Point:
        return self._own.euclidean_to_riemannian_gradient(at, self._own.unflatten(gradient))

    def _embedded(self, at: Point, vector: Point) -> np.ndarray:
        return self._own.flatten(self._own.embedding(at, vector))

    def _matrices(self, x: np.ndarray) -> Any:
        """The covariances in the origin's coordinates, from the entries of a structure's point."""
        whiteners = self._origin.whiteners
        covariances = self._type.covariances(self._own.unflatten(x), *self._origin.means.shape)
        matrices = anp.matmul(anp.matmul(whiteners, covariances), FULL.transpose(whiteners))
        return anp.reshape(matrices, self._plain.manifold.matrices.shape)

    def _plain_point(self, point: Point) -> Point:
        x = _numbers(point)
        matrices = self._matrices(x.real)
        if np.iscomplexobj(x):  # a user's function need not extend to a complex step
            matrices = matrices + 1j * make_jvp_reversemode(self._matrices)(x.real)(x.imag)
        return [point[0], FULL.symmetrize(matrices), point[-1]]


class _Manifold(CheckedProduct):
    """The structure's `own` factors, between the `plain` manifold's means and logits."""

    def __init__(self, own: CheckedProduct, plain: MixtureManifold, plain_point: Callable) -> None:
        means, _, logits = plain.manifolds
        shapes = [plain.shapes[0], *own.shapes, plain.shapes[2]]
        super().__init__([means, *own.manifolds, logits], shapes)
        self._plain = plain
        self._plain_point = plain_point

    def check_shapes(self, parts: Point, name: str = "point") -> None:
        if name == "point":  # the parts of a tangent vector may have other shapes
            super().check_shapes(arrays_of(parts))

    def check_point(self, point: Point) -> None:
        self.check_shapes(point)
        self._plain.check_point(self._plain_point(point))

    @np.errstate(all="ignore")
    def bounded_retraction(self, point: Point, vector: Point) -> Point:
        """For SGD, which has no line search, and halves a step that this refuses."""
        moved = self.retraction(point, vector)
        whitened = self._plain.matrices.whiten(
            self._plain_point(point)[1], self._plain_point(moved)[1]
        )
        if not np.abs(whitened - np.eye(whitened.shape[-1])).max() < _MOVED:
            raise np.linalg.LinAlgError("The step changes the covariances too much")
        return moved

    @np.errstate(all="ignore")
    def contains(self, point: Point) -> bool:
        return self._plain.contains(self._plain_point(point))


def _numbers(point: Point) -> np.ndarray:
    return np.concatenate(arrays_of(point)[1:-1], axis=None)
