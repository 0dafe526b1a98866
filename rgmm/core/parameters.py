"""A mixture's parameters, in the factored form that all computations use."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.densities import GAUSSIAN, Density

_LEAST_WEIGHT = 1e-300  # so that every logarithm is finite
_ZERO = np.zeros(1)


class Noise(NamedTuple):
    """A component whose density is one over the volume of the box from `low` to `high`."""

    log_weight: float
    low: np.ndarray  # (d,)
    high: np.ndarray


class Parameters(NamedTuple):
    """Weights, means and covariances C Cᵀ, in the units of the data."""

    covariance_type: CovarianceType
    log_weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    factors: np.ndarray  # C, as the type's stack
    whiteners: np.ndarray  # C⁻¹
    density: Density = GAUSSIAN
    noise: Noise | None = None
    structure_point: Sequence[np.ndarray] | None = None  # which gives a structure's covariances

    @classmethod
    def of(
        cls,
        covariance_type: CovarianceType,
        weights: np.ndarray,
        means: np.ndarray,
        factors: np.ndarray,
        density: Density = GAUSSIAN,
        noise: Noise | None = None,
    ) -> "Parameters":
        log_weights = np.log(np.maximum(weights, _LEAST_WEIGHT))
        whiteners = covariance_type.invert(factors)
        return cls(covariance_type, log_weights, means, factors, whiteners, density, noise)

    @classmethod
    def standard(
        cls,
        covariance_type: CovarianceType,
        n_components: int,
        mean: np.ndarray,
        widths: np.ndarray,
    ) -> "Parameters":
        """Equal Gaussians at one mean, with the deviations `widths`. Their factors are views."""
        deviations = np.sqrt(covariance_type.restrict(widths**2))
        factors, whiteners = (
            np.broadcast_to(each, (covariance_type.n_covariances(n_components), *each.shape))
            for each in map(covariance_type.from_diagonal, (deviations, 1 / deviations))
        )
        log_weights = np.full(n_components, -math.log(n_components))
        return cls(
            covariance_type, log_weights, np.tile(mean, (n_components, 1)), factors, whiteners
        )

    @property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_weights)

    @property
    def covariances(self) -> np.ndarray:
        return self.covariance_type.add_round_off(self.covariance_type.gram(self.factors))

    @property
    def variances(self) -> np.ndarray:
        """The diagonal of each covariance."""
        return self.covariance_type.column_squares(self.covariance_type.transpose(self.factors))

    @property
    def is_plain(self) -> bool:
        """Whether the components are Gaussian, and there is no noise component."""
        return self.density == GAUSSIAN and not self.noise

    @property
    def log_peaks(self) -> np.ndarray:
        """log α − ½ log det Σ: each weighted log-density at its mean, less a constant."""
        return self.log_weights + self.covariance_type.log_determinant(self.whiteners)

    @property
    def row_work(self) -> int:
        return self.covariance_type.row_work(*self.means.shape)

    @property
    def all_log_weights(self) -> np.ndarray:
        """The components' log-weights, followed by that of the noise if there is any."""
        if self.noise is None:
            return self.log_weights
        return np.append(self.log_weights, self.noise.log_weight)

    def and_noise(self, values: np.ndarray, for_noise: float) -> np.ndarray:
        """A value for each component, followed by one for the noise if there is any."""
        return values if self.noise is None else np.append(values, for_noise)

    def moved_to(
        self,
        all_log_weights: np.ndarray,
        means: np.ndarray,
        factors: np.ndarray,
        whiteners: np.ndarray,
        point: Sequence[np.ndarray] | None = None,
    ) -> "Parameters":
        """Other values, with the same covariance type, density and box of noise."""
        log_weights = all_log_weights
        noise = self.noise
        if noise is not None:
            noise = Noise(log_weights[-1], noise.low, noise.high)
            log_weights = log_weights[:-1]
        return Parameters(
            self.covariance_type, log_weights, means, factors, whiteners, self.density, noise, point
        )

    def with_log_weights(self, all_log_weights: np.ndarray) -> "Parameters":
        point = self.structure_point
        return self.moved_to(all_log_weights, self.means, self.factors, self.whiteners, point)

    def with_weights(self, all_weights: np.ndarray) -> "Parameters":
        """The same with weights in these proportions, the last for the noise if there is any."""
        return self.with_log_weights(log_proportions(all_weights))

    def with_factors(self, factors: np.ndarray) -> "Parameters":
        return self._replace(factors=factors, whiteners=self.covariance_type.invert(factors))

    def with_density(self, density: Density, size: float = 1.0) -> "Parameters":
        """The same with another density, and with each factor multiplied by `size`."""
        factors = self.factors * size
        whiteners = self.whiteners / size
        return self._replace(density=density, factors=factors, whiteners=whiteners)

    def with_noise(self, noise: Noise | None) -> "Parameters":
        """The same components, sharing the weight that this noise leaves them."""
        rest = max(1 - math.exp(noise.log_weight), _LEAST_WEIGHT) if noise else 1.0
        log_weights = log_proportions(self.weights) + math.log(rest)
        return self._replace(log_weights=log_weights, noise=noise)

    def followed_by(self, other: "Parameters") -> "Parameters":
        """These components, and then the other's. Each must have a covariance of its own."""
        return self._replace(
            log_weights=np.concatenate((self.log_weights, other.log_weights)),
            means=np.concatenate((self.means, other.means)),
            factors=np.concatenate((self.factors, other.factors)),
            whiteners=np.concatenate((self.whiteners, other.whiteners)),
        )

    def take(self, which: np.ndarray) -> "Parameters":
        """These components, in this order."""
        own = which if len(self.factors) > 1 else slice(None)
        return self._replace(
            log_weights=self.log_weights[which],
            means=self.means[which],
            factors=self.factors[own],
            whiteners=self.whiteners[own],
            structure_point=None,
        )

    def as_type(self, covariance_type: CovarianceType) -> "Parameters":
        """The same mixture, with a shared covariance repeated or with equal ones shared."""
        kept = np.arange(covariance_type.n_covariances(len(self.means))) % len(self.factors)
        return self._replace(
            covariance_type=covariance_type,
            factors=self.factors[kept],
            whiteners=self.whiteners[kept],
            structure_point=None,
        )


def log_proportions(weights: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(weights / weights.sum(), _LEAST_WEIGHT))


def log_softmax(logits: np.ndarray) -> np.ndarray:
    """Log-weights from logits and a final zero. SciPy's takes ten times as long for small K."""
    padded = np.concatenate((logits, _ZERO))
    padded -= padded[padded.real.argmax()]
    return padded - np.log(np.exp(padded).sum())
