"""The terms of L, which is the first of the problem's two seams.

Every term has the form of a weighted sum of log q over some rows, real or imagined. So each reports
the same `Moments`, and these add up. The prior and the ridge are in penalizer.py.
"""

import operator
from typing import NamedTuple, Protocol

import numpy as np

from rgmm.core.densities import Numbers
from rgmm.core.parameters import Parameters
from rgmm.kernels import Sums


class Moments(NamedTuple):
    """A term's value, and what it says about each component: for the rows, or for the prior.

    r is a row's responsibility, and u its density's row weight, which is 1 for a Gaussian. A tilde
    means whitened: with Σ = C Cᵀ, x̃ = C⁻¹ (x − μ) and Λ̃ = C⁻¹ Λ C⁻ᵀ.
    """

    value: float
    counts: np.ndarray  # Σ r, or κ: the derivative for the offset of log q
    mean_counts: np.ndarray  # Σ r u, or κ
    weight_counts: np.ndarray  # Σ r, or ζ; any noise component comes last
    matrix_counts: np.ndarray  # Σ r, or ρ; one for each covariance
    first: np.ndarray  # Σ r u x̃, or κ λ̃
    second: np.ndarray  # Σ r u x̃ x̃ᵀ, or Λ̃ + κ λ̃ λ̃ᵀ; one for each covariance

    def plus(self, other: "Moments") -> "Moments":
        return Moments._make(map(operator.add, self, other))


class Term(Protocol):
    def moments(self, parameters: Parameters, offsets: Numbers) -> Moments:
        """The term at this mixture, where log q is each log-density plus its offset."""


class Rows(Protocol):
    def moments(self, parameters: Parameters) -> Sums:
        """One pass of the kernel over all rows, wherever they are."""


class Likelihood(NamedTuple):
    """Σ_i log Σ_j α_j q(y_i; S_j)."""

    rows: Rows

    def moments(self, parameters: Parameters, offsets: Numbers) -> Moments:
        sums = self.rows.moments(parameters._replace(log_weights=parameters.log_weights + offsets))
        return Moments(
            value=sums.log_likelihood,
            counts=sums.counts,
            mean_counts=sums.scaled_counts,
            weight_counts=parameters.and_noise(sums.counts, sums.noise_count),
            matrix_counts=parameters.covariance_type.pool(sums.counts),
            first=sums.first,
            second=sums.second,
        )


class ChosenByClass(NamedTuple):
    """−Σ_j n_j log α_j: it takes α_j out of the likelihood of n_j rows that are labelled j."""

    labelled: np.ndarray  # n, (K,)

    def moments(self, parameters: Parameters, offsets: Numbers) -> Moments:
        value = -self.labelled.dot(parameters.log_weights)
        zero = np.zeros(1)
        return Moments(value, zero, zero, -parameters.and_noise(self.labelled, 0), zero, zero, zero)
