"""What a kernel takes: a block of rows, and the parameters of a mixture."""

from typing import Any, NamedTuple, Protocol

import numpy as np

TILE = 256  # the rows that share a line of `active`; cpp/kernel.h has the same number
_MAX_PART_VALUES = 2**18


class Block(NamedTuple):
    """Consecutive rows. A label holds its row to one component, and −1 leaves it free."""

    rows: np.ndarray  # (n, d) float64, C-contiguous; NaN is a missing value
    weights: np.ndarray | None = None  # (n,) float64
    labels: np.ndarray | None = None  # (n,) intp

    def take(self, which: slice | np.ndarray) -> "Block":
        return Block(
            self.rows[which],
            None if self.weights is None else self.weights[which],
            None if self.labels is None else self.labels[which],
        )

    def parts(self, values_per_row: int) -> list["Block"]:
        """Pieces short enough that an array with so many values for each row stays small."""
        length = max(_MAX_PART_VALUES // values_per_row, 1)
        return [self.take(slice(i, i + length)) for i in range(0, len(self.rows), length)]

    def total(self, values: np.ndarray) -> float:
        """The weighted sum of one value for each row."""
        return float(values.sum() if self.weights is None else self.weights @ values)


class Parameters(Protocol):
    """A mixture in which component k sees the row x as z = whiteners[k] (x − means[k])."""

    @property
    def log_weights(self) -> np.ndarray:
        """Shape (K,). They need not be normalized."""

    @property
    def means(self) -> np.ndarray:
        """Shape (K, d)."""

    @property
    def whiteners(self) -> np.ndarray:
        """Upper triangular (K, d, d), one for all (1, d, d), or diagonal (K, d)."""

    @property
    def density(self) -> Any:
        """Has `degrees_of_freedom`, `flat`, `log_generator` and `row_weight`: see densities.py."""

    @property
    def noise(self) -> Any:
        """None, or a uniform component with a `log_weight` and the corners `low` and `high`."""


class Sums(NamedTuple):
    """What a pass gives. The sums of several blocks add up, field by field.

    w is a row's weight, r its responsibility, and u the density's `row_weight`. In z, missing
    values stand at their conditional mean, and C is their whitened conditional covariance.
    """

    log_likelihood: float  # Σ w log p
    counts: np.ndarray  # Σ w r, (K,)
    scaled_counts: np.ndarray  # Σ w r u, (K,)
    first: np.ndarray  # Σ w r u z, (K, d)
    second: np.ndarray  # Σ w r (u z zᵀ + C), shaped like the whiteners
    noise_count: float  # Σ w r of the noise component


def row_work(n_components: int, n_features: int, n_matrices: int) -> int:
    """Roughly the multiply-adds that one row costs. The constant stands for the exponential."""
    return n_matrices * n_features**2 + n_components * (2 * n_features + 51)


def check_shapes(block: Block, parameters: Parameters, active: np.ndarray | None = None) -> None:
    """Raise ValueError unless the arrays fit each other."""
    rows = block.rows
    means = parameters.means
    noise = parameters.noise
    if means.ndim != 2 or not means.size:
        raise ValueError(f"The means must have shape (K, d); got {means.shape}.")
    K, d = means.shape
    if rows.shape[1:] != (d,):
        raise ValueError(
            f"A block of X has shape {rows.shape}, but the mixture has {d} columns. "
            "Give every block all the columns."
        )
    shapes = parameters.log_weights.shape, means.shape, parameters.whiteners.shape
    if shapes[0] != (K,) or shapes[2] not in ((K, d, d), (1, d, d), (K, d)):
        raise ValueError(f"The shapes of the weights, means and covariances differ: {shapes}.")
    if noise is not None and not np.shape(noise.low) == np.shape(noise.high) == (d,):
        raise ValueError(f"The corners of the noise component must have shape {(d,)}.")
    for name, array, dtype, shape in (
        ("rows", rows, np.dtype(float), rows.shape),
        ("weights", block.weights, np.dtype(float), rows.shape[:1]),
        ("labels", block.labels, np.dtype(np.intp), rows.shape[:1]),
        ("active", active, np.dtype(float), (-(-len(rows) // TILE), K)),
    ):
        if array is not None and not (
            array.shape == shape and array.dtype == dtype and array.flags.c_contiguous
        ):
            raise ValueError(
                f"A block's {name} must be C-contiguous {dtype} of shape {shape}; "
                f"got {array.dtype} of shape {array.shape}."
            )
