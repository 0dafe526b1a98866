"""What goes into a kernel and what comes out."""

import math
from typing import NamedTuple

import numpy as np

# Responsibilities below exp(cutoff) times the row's largest count as zero. That keeps denormal
# numbers out of the sums, and a sentinel's huge distance out of other components' moments.
MOMENT_CUTOFF = {np.dtype(np.float64): -46.0, np.dtype(np.float32): -20.0}
SCORE_CUTOFF = -700.0
# A squared distance that overflowed would turn into NaN.
MAX_DISTANCE = {np.dtype(np.float64): 1e300, np.dtype(np.float32): 1e36}
LOG_TWO_PI = math.log(2 * math.pi)
TILE = 256  # the rows that the compiled kernel takes at once
_MAX_PART_VALUES = 2**18


class Block(NamedTuple):
    """Consecutive rows. A label holds its row to one component, and −1 leaves it free.

    `claims` has a line for each `TILE` rows. A pass for moments may skip the components whose
    entry is 0, and then writes the others' summed responsibilities there.
    """

    rows: np.ndarray  # (n, d)
    weights: np.ndarray | None = None
    labels: np.ndarray | None = None
    claims: np.ndarray | None = None  # (tiles, K)

    def take(self, which: slice | np.ndarray) -> "Block":
        rows, weights, labels, _ = self
        return Block(
            rows[which],
            None if weights is None else weights[which],
            None if labels is None else labels[which],
        )

    def parts(self, values_per_row: int) -> list["Block"]:
        """Pieces short enough that an array with so many values for each row stays small."""
        length = max(_MAX_PART_VALUES // values_per_row, 1)
        return [self.take(slice(i, i + length)) for i in range(0, len(self.rows), length)]

    def total(self, values: np.ndarray) -> float:
        """The weighted sum of one value for each row."""
        return float(values.sum() if self.weights is None else self.weights @ values)


class Gaussians(NamedTuple):
    """Component j has the log-density offsets[j] − ½‖z‖², with z = whiteners[j] (x − means[j]).

    Subtracting each mean first, and summing moments of z, cancels nothing in any units. For
    moments, one more leading axis may hold several mixtures.
    """

    offsets: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    whiteners: np.ndarray  # upper triangular (K, d, d), one for all (1, d, d), or diagonal (K, d)

    @property
    def dense(self) -> bool:
        return self.whiteners.ndim > self.means.ndim

    @property
    def shared(self) -> bool:
        return self.dense and self.whiteners.shape[-3] < self.means.shape[-2]

    @property
    def row_work(self) -> int:
        """Roughly the multiply-adds that one row costs."""
        d = self.means.shape[-1]
        return row_work(self.offsets.size, d, self.whiteners.size // d**2 if self.dense else 0)

    def unshared(self) -> "Gaussians":
        if not self.shared:
            return self
        return self._replace(whiteners=self.whiteners.repeat(self.means.shape[-2], axis=-3))


def row_work(n_components: int, n_features: int, n_matrices: int) -> int:
    """The constant stands for the exponential."""
    return n_matrices * n_features**2 + n_components * (2 * n_features + 51)


class Moments(NamedTuple):
    """Sums over the rows, weighted by responsibility. Missing values enter by expectation."""

    log_likelihood: np.ndarray  # one number for each mixture
    counts: np.ndarray  # Σ 1, shaped like the offsets
    firsts: np.ndarray  # Σ z, shaped like the means
    seconds: np.ndarray  # Σ z zᵀ, shaped like the whiteners


class Quadratics(NamedTuple):
    """For each component, the function constant + linear · z + zᵀ quadratic z."""

    constant: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray


class Scores(NamedTuple):
    """Arrays for a kernel to fill. It skips those that are empty."""

    log_density: np.ndarray = np.empty(0)  # (n,)
    best: np.ndarray = np.empty(0, np.intp)  # (n,), the most probable component
    shares: np.ndarray = np.empty((0, 0))  # (n, K), the responsibilities
    terms: np.ndarray = np.empty((0, 0))  # (n, K), each component's log-density
    filled: np.ndarray = np.empty((0, 0))  # (n, d), a copy of the rows whose NaN become means
