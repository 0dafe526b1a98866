"""mclust's models: Σ_j = λ_j D_j A_j D_jᵀ, for a volume λ, a diagonal shape A and axes D.

A name's letters say in turn whether these are Equal in all components, Variable, or the Identity.
A point is [log λ, log A, D], less the parts that are the identity.
"""

from typing import Any

import autograd.numpy as anp
import numpy as np
from pymanopt.manifolds import Euclidean, SpecialOrthogonalGroup

from rgmm.core.covariance_types import DIAG, FULL, SPHERICAL
from rgmm.core.manifold import Point
from rgmm.core.parameters import Parameters
from rgmm.optimizers.types import Manifold
from rgmm.structures.base import Structured


class Eigen(Structured):
    def __init__(self, label: str) -> None:
        self.label = self.letters = label  # by its letters, the kernel knows its M-step
        self.searched_type = self.flat_type = (FULL, DIAG, SPHERICAL)[label.count("I")]

    def _copies(self, n_components: int) -> list[int]:
        """How many volumes, shapes and sets of axes there are."""
        return [{"I": 0, "E": 1, "V": n_components}[letter] for letter in self.label]

    def n_parameters(self, n_components: int, d: int) -> int:
        return int(np.dot(self._copies(n_components), [1, d - 1, d * (d - 1) // 2]))

    def rows_needed(self, d: int) -> int:
        return self.searched_type.rows_needed(d) if self.label[1] == "V" else 2

    def manifolds(self, n_components: int, d: int) -> list[Manifold]:
        volumes, shapes, axes = self._copies(n_components)
        factors = [
            Euclidean(volumes, 1),
            Euclidean(shapes, d),
            SpecialOrthogonalGroup(d, k=axes or 1),
        ]
        return factors[: 3 - self.label.count("I")]

    def covariances(self, point: Point, n_components: int, d: int) -> Any:
        log_volumes = point[0]
        log_shapes = point[1] if len(point) > 1 else np.zeros((1, d))
        axes = point[2] if len(point) > 2 else np.eye(d)
        logs = log_volumes + log_shapes - anp.mean(log_shapes, axis=1, keepdims=True)
        variances = anp.exp(logs) * np.ones((n_components, 1))
        return anp.matmul(axes * variances[:, None], anp.swapaxes(axes, -1, -2))

    def initial_point(self, parameters: Parameters) -> Point:
        axes = _eigenvectors(np.average(parameters.covariances, 0, parameters.weights))
        point = [np.zeros((1, 1)), np.arange(len(axes))[None] * 1e-9, axes]
        return self.improve(point, parameters.covariances, parameters.weights)

    def improve(self, point: Point, targets: np.ndarray, counts: np.ndarray) -> Point:
        """The best axes, then shapes, then volumes, each while the others stay."""
        volume, shape, orientation = list(self.label)
        scatters = self.each(counts) * targets
        relative = scatters / np.exp(point[0][..., None])
        axes = np.eye(targets.shape[-1])
        if orientation == "V":
            axes = _eigenvectors(targets)
        elif orientation == shape == "E":
            axes = _eigenvectors(relative.sum(axis=0))
        elif orientation == "E":
            axes = _rotated(point[2], relative, np.exp(-point[1]))
        squares = (axes * (self.add_round_off(scatters) @ axes)).sum(axis=1)  # along each axis
        log_shapes = np.log(_pooled(squares / np.exp(point[0]), shape)) * (shape != "I")
        log_shapes -= log_shapes.mean(axis=1, keepdims=True)
        sizes = (squares / np.exp(log_shapes)).mean(axis=1, keepdims=True)
        log_volumes = np.log(_pooled(sizes, volume) / _pooled(counts[:, None], volume))
        axes = axes[0] if axes.shape[:-2] == (1,) else axes  # pymanopt's shape for one rotation
        return [log_volumes, log_shapes, axes][: 3 - self.label.count("I")]


def _pooled(values: np.ndarray, letter: str) -> np.ndarray:
    return values if letter == "V" else values.sum(axis=0, keepdims=True)


def _eigenvectors(matrices: np.ndarray) -> np.ndarray:
    """As the columns of rotations."""
    vectors = np.linalg.eigh(matrices)[1]
    vectors[..., 0] *= np.sign(np.linalg.det(vectors))[..., None]
    return vectors


def _rotated(axes: np.ndarray, scatters: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Shared axes, after each pair of them has turned in its plane by the best angle."""
    index = np.arange(len(axes))
    images = scatters @ axes
    for total in index:  # the pairs whose indices add up to this are disjoint, so turn together
        partner = (total - index) % len(axes)
        gaps = precisions[:, partner] - precisions
        squares = (axes * images).sum(axis=1)
        sines = (gaps * (axes[:, partner] * images).sum(axis=1)).sum(axis=0)
        cosines = (gaps * (squares - squares[:, partner])).sum(axis=0) / 2
        angles = np.arctan2(sines, cosines) / 2 * (index < partner)
        angles -= angles[partner]
        axes = axes * np.cos(angles) + axes[:, partner] * np.sin(angles)
        images = images * np.cos(angles) + images[..., partner] * np.sin(angles)
    return axes
