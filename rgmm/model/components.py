"""A mixture in the factored form that computations use."""

from typing import NamedTuple

import numpy as np

from rgmm.data.scales import Scales
from rgmm.kernels import LOG_TWO_PI, Gaussians
from rgmm.model.families import Family


class Components(NamedTuple):
    """Weights, means, and covariances C Cᵀ, in the user's units.

    With `corners` s, component j stands for the paper's S_j = [[C Cᵀ + s μ μᵀ, s μ], [s μᵀ, s]]
    without forming it, since that sum cancels. A plain mixture has s = 1. In the search, one more
    leading axis holds several mixtures.
    """

    family: Family
    log_weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    factors: np.ndarray  # C, a stack in the family's form
    whiteners: np.ndarray  # C⁻¹
    corners: np.ndarray | None = None  # (K,)

    @classmethod
    def from_factors(
        cls, family: Family, weights: np.ndarray, means: np.ndarray, factors: np.ndarray
    ) -> "Components":
        """`weights` need not sum to 1."""
        log_weights = np.log(np.maximum(weights / weights.sum(axis=-1, keepdims=True), 1e-300))
        return cls(family, log_weights, means, factors, family.form.invert(factors))

    @property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_weights)

    @property
    def covariances(self) -> np.ndarray:
        form = self.family.form
        return form.inflate(form.gram(self.factors))

    def take(self, which: int | np.ndarray | None) -> "Components":
        """Index the first axis. Shared covariances have none for the components."""
        return Components(self.family, *(part[which] for part in self[1:5]))

    def unshared(self) -> "Components":
        """The same mixture, with a covariance for each component."""
        repeats = len(self.means) // len(self.factors)
        stacks = (part.repeat(repeats, axis=0) for part in (self.factors, self.whiteners))
        return Components(self.family.unshared, self.log_weights, self.means, *stacks)

    def gaussians(self, adjustments: np.ndarray | float = 0.0) -> Gaussians:
        """The kernel's parameters for weight times density, times exp(adjustments)."""
        offsets = self.log_weights + self.family.form.log_determinant(self.whiteners)
        offsets += adjustments - self.means.shape[-1] / 2 * LOG_TWO_PI
        return Gaussians(offsets, self.means, self.whiteners)


def standard_components(family: Family, n_components: int, scales: Scales) -> Components:
    """Equal components at the data's centre, with the columns' widths."""
    axes = family.form.from_diagonal(np.sqrt(family.restrict(scales.widths**2)))
    factors = np.repeat(axes[None], family.n_covariances(n_components), axis=0)
    means = np.tile(scales.centre, (n_components, 1))
    return Components.from_factors(family, np.ones(n_components), means, factors)


def log_softmax(logits: np.ndarray) -> np.ndarray:
    """All K log-weights from K−1 logits and a zero. SciPy's takes ten times as long for small K."""
    padded = np.zeros(len(logits) + 1)
    padded[:-1] = logits
    return padded - np.logaddexp.reduce(padded)
