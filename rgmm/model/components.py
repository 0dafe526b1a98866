"""A mixture in the factored form that computations use, and its map to manifold points."""

import math
from typing import Any, NamedTuple

import numpy as np

from rgmm.kernels import Gaussians
from rgmm.model import linalg


class Components(NamedTuple):
    """Weights, means, and covariances C Cᵀ, in the user's units.

    Component j stands for the paper's S_j = [[C Cᵀ + s μ μᵀ, s μ], [s μᵀ, s]] without forming
    it, since that sum cancels. A plain mixture has corners s = 1.
    """

    log_weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    factors: np.ndarray  # (K, d, d): C, upper triangular
    whiteners: np.ndarray  # (K, d, d): C⁻¹
    corners: np.ndarray  # (K,)

    @classmethod
    def from_factors(cls, weights: Any, means: np.ndarray, factors: np.ndarray) -> "Components":
        """`weights` need not sum to 1."""
        log_weights = np.log(np.maximum(weights / weights.sum(), 1e-300))
        means = np.ascontiguousarray(means)
        return cls(log_weights, means, factors, linalg.invert_upper(factors), np.ones(len(means)))

    @property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_weights)

    @property
    def log_determinants(self) -> np.ndarray:
        """log det C⁻¹, from the same matrices as the distances."""
        return np.log(self.whiteners.diagonal(0, 1, 2)).sum(axis=1)

    def gaussians(self, adjustments: Any = 0.0) -> Gaussians:
        """The kernel's parameters for weight times density, times exp(adjustments)."""
        constant = self.means.shape[1] / 2 * math.log(2 * math.pi)
        offsets = self.log_weights + self.log_determinants + (adjustments - constant)
        return Gaussians(offsets, self.means, self.whiteners)

    def refit(self, moments: np.ndarray, divisors: np.ndarray, weights: np.ndarray) -> "Components":
        """The components with these whitened moments (K, d+1, d+1): the M-step."""
        totals, counts = moments[:, :-1, -1], moments[:, -1, -1:]
        shifts = totals / counts
        scatters = moments[:, :-1, :-1] - totals[:, :, None] * shifts[:, None]
        scatters = linalg.inflate(scatters, moments[:, :-1, :-1]) / divisors[:, None, None]
        means = self.means + (self.factors @ shifts[:, :, None])[:, :, 0]
        return self.from_factors(weights, means, self.factors @ linalg.upper_factor(scatters))


class Frame(NamedTuple):
    """Coordinates in which the point's matrix j describes axes[j]⁻¹ (x − centres[j]).

    The metric is affine-invariant, so a frame changes no iterate. It keeps the matrices well
    conditioned, whatever the data's offsets and units.
    """

    centres: np.ndarray  # (K, d)
    axes: np.ndarray  # (K, d, d), upper triangular
    inverse_axes: np.ndarray

    @classmethod
    def around(cls, components: Components) -> "Frame":
        """The frame in which these components are identity matrices."""
        return cls(components.means, components.factors, components.whiteners)

    def components(self, factors: np.ndarray, inverses: np.ndarray, logits: Any) -> Components:
        """Read the components off S = F Fᵀ, given F and F⁻¹."""
        n_components, d = self.centres.shape
        factors = factors.reshape(n_components, d + 1, d + 1)
        roots = factors[:, d, d]
        columns = self.axes @ factors[:, :d]
        return Components(
            log_softmax(logits),
            self.centres + columns[:, :, d] / roots[:, None],
            columns[:, :, :d],
            inverses.reshape(factors.shape)[:, :d, :d] @ self.inverse_axes,
            roots * roots,
        )

    def point(self, components: Components) -> list[np.ndarray]:
        n_components, d = self.centres.shape
        factors = np.zeros((n_components, d + 1, d + 1))
        factors[:, :d, :d] = components.factors
        factors[:, :d, d] = components.means - self.centres
        factors[:, :d] = self.inverse_axes @ factors[:, :d]
        factors[:, d, d] = 1
        factors[:, :, d] *= np.sqrt(components.corners)[:, None]
        matrices = linalg.gram(factors)
        logits = components.log_weights[:-1] - components.log_weights[-1]
        return [matrices[0] if n_components == 1 else matrices, logits]


def log_softmax(logits: np.ndarray) -> np.ndarray:
    """All K log-weights from K−1 logits; the last component's logit is 0."""
    padded = np.zeros(len(logits) + 1)
    padded[:-1] = logits
    return padded - np.logaddexp.reduce(padded)
