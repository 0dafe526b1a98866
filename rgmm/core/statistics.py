"""The sufficient statistics of a soft partition of the rows."""

from typing import NamedTuple

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.parameters import Parameters
from rgmm.kernels import Sums


class Statistics(NamedTuple):
    """What each component's rows add up to, weighted by responsibility, in the data's units.

    A row enters the mean and scatter with the density's row weight u, which is 1 for a Gaussian.
    """

    counts: np.ndarray  # N, (K,)
    scaled_counts: np.ndarray  # Σ u, (K,)
    means: np.ndarray  # (K, d)
    scatters: np.ndarray  # Σ u (x − mean)(x − mean)ᵀ, as the covariance type's stack
    noise_count: float = 0.0

    @classmethod
    def of(cls, parameters: Parameters, sums: Sums, least: float = 1e-12) -> "Statistics":
        """The statistics behind the whitened `sums` that a pass at these parameters gave.

        Each component counts as `least` rows of its own, so that one without rows stays in place.
        """
        _, counts, scaled_counts, first, second, noise_count = sums
        covariance_type = parameters.covariance_type
        scaled_counts = scaled_counts + least
        shifts = first / scaled_counts[:, None]
        scatters = second - covariance_type.pooled_outer(first, shifts)
        own_rows = least * len(counts) / len(scatters)
        covariance_type.diagonal(scatters)[...] += covariance_type.round_off(second) + own_rows
        means = parameters.means + covariance_type.apply(parameters.factors, shifts)
        scatters = covariance_type.congruence(
            parameters.factors, covariance_type.restrict(scatters)
        )
        return cls(counts + least, scaled_counts, means, scatters, noise_count)

    def take(self, which: np.ndarray) -> "Statistics":
        """Some of the components, each of which must have a scatter of its own."""
        return Statistics(
            self.counts[which],
            self.scaled_counts[which],
            self.means[which],
            self.scatters[which],
            self.noise_count,
        )

    def followed_by(self, other: "Statistics") -> "Statistics":
        """These components, and then the other's."""
        return Statistics(
            np.concatenate((self.counts, other.counts)),
            np.concatenate((self.scaled_counts, other.scaled_counts)),
            np.concatenate((self.means, other.means)),
            np.concatenate((self.scatters, other.scatters)),
            self.noise_count,
        )

    def merged(self, other: "Statistics", covariance_type: CovarianceType) -> "Statistics":
        """The statistics of both sets of rows together, component by component."""
        scaled_counts = self.scaled_counts + other.scaled_counts
        gaps = other.means - self.means
        fractions = (other.scaled_counts / np.maximum(scaled_counts, 1e-300))[:, None]
        between = covariance_type.pooled_outer(self.scaled_counts[:, None] * fractions * gaps, gaps)
        # From the heavier side, since an empty component may lie far away.
        means = np.where(
            fractions < 0.5, self.means + fractions * gaps, other.means - (1 - fractions) * gaps
        )
        return Statistics(
            self.counts + other.counts,
            scaled_counts,
            means,
            self.scatters + other.scatters + covariance_type.restrict(between),
            self.noise_count + other.noise_count,
        )
