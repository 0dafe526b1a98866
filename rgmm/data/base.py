"""What every source of rows shares: weights, sampling, and the count of rows read."""

import abc
import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rgmm import kernels
from rgmm.data import local
from rgmm.kernels import Gaussians


@dataclass
class Context:
    """What a data set shares with its samples and batches."""

    kernel: str
    n_threads: int
    rows_read: int = 0


class Data(abc.ABC):
    """Validated rows with optional weights.

    Sums are multiplied by `scale`, so that a sample or batch estimates the whole data's sums.
    """

    min_batch_size = 1

    def __init__(
        self, shape: tuple[int, int], weights: np.ndarray | None, scale: float, context: Context
    ) -> None:
        self.n_rows, self.n_features = shape
        self.weights, self.scale, self.context = weights, scale, context
        self.total = scale * (self.n_rows if weights is None else float(weights.sum()))

    @abc.abstractmethod
    def fold(self, function: Callable[..., tuple], *arguments: Any, n_components: int = 1) -> tuple:
        """Add up the tuples `function(rows, weights, *arguments)` over float64 blocks."""

    @abc.abstractmethod
    def check_values(self) -> None:
        """Raise a `ValueError` that locates the first unusable value."""

    @abc.abstractmethod
    def gather(self, indices: np.ndarray) -> np.ndarray:
        """The rows with these ascending indices, as float64 in this process."""

    @cached_property
    def size(self) -> float:
        """The number of equally weighted rows that would be as informative."""
        if self.weights is None:
            return self.n_rows
        shares = self.weights / self.weights.sum()
        return 1 / float(shares @ shares)

    def relative_weights(self) -> np.ndarray:
        """Weights with a mean of 1."""
        return np.ones(self.n_rows) if self.weights is None else self.weights / self.weights.mean()

    def moments(self, gaussians: Gaussians) -> tuple[float, np.ndarray]:
        return self._sweep(_moments, gaussians, self.context.kernel)

    def moment_derivatives(self, gaussians: Gaussians, forms: np.ndarray) -> np.ndarray:
        return self._sweep(_moment_derivatives, gaussians, forms)[0]

    def _sweep(self, function: Callable[..., tuple], gaussians: Gaussians, extra: Any) -> Any:
        self.context.rows_read += self.n_rows
        sums = self.fold(function, gaussians, extra, n_components=len(gaussians.means))
        return sums if self.scale == 1 else tuple(self.scale * each for each in sums)

    def standing_for(self, total: float) -> "Data":
        """The same rows, scaled to this total weight."""
        twin = copy.copy(self)
        twin.scale, twin.total = self.scale * total / self.total, total
        return twin

    def batch(self, indices: np.ndarray) -> "Data":
        """These rows, standing for all rows as if they were drawn uniformly."""
        indices = np.sort(indices)
        weights = None if self.weights is None else self.weights[indices]
        return self._take(indices, weights, self.scale * self.n_rows / len(indices))

    def sample(self, size: int, rng: np.random.Generator) -> "LocalData":
        """At most `size` rows in memory, standing for all rows."""
        indices, weights = self._draw(size, rng)
        scale = self.total / (len(indices) if weights is None else float(weights.sum()))
        return self._local(indices, weights, scale)

    def _draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray | None]:
        """Indices and weights of one row from each of `size` stretches of equal weight.

        That covers rows sorted by cluster evenly. With few rows, it is all that have weight.
        """
        if self.weights is None:
            edges = np.arange(min(size, self.n_rows) + 1) * self.n_rows // min(size, self.n_rows)
            return rng.integers(edges[:-1], edges[1:]), None
        if np.count_nonzero(self.weights) <= size:
            indices = np.flatnonzero(self.weights)
            return indices, self.weights[indices]
        ends = np.cumsum(self.weights)
        positions = (np.arange(size) + rng.random(size)) * (ends[-1] / size)
        drawn = np.searchsorted(ends, positions.clip(np.finfo(float).tiny, ends[-1]))
        indices, counts = np.unique(drawn, return_counts=True)
        return indices, counts.astype(float)

    def _take(self, indices: np.ndarray, weights: np.ndarray | None, scale: float) -> "Data":
        return self._local(indices, weights, scale)

    def _local(self, indices: np.ndarray, weights: np.ndarray | None, scale: float) -> "LocalData":
        return LocalData(self.gather(indices), weights, scale, self.context)


class LocalData(Data):
    def __init__(
        self, rows: np.ndarray, weights: np.ndarray | None, scale: float, context: Context
    ) -> None:
        super().__init__((rows.shape[0], rows.shape[1]), weights, scale, context)
        self.rows = rows

    def fold(self, function: Callable[..., tuple], *arguments: Any, n_components: int = 1) -> tuple:
        work = kernels.row_work(n_components, self.n_features)
        return local.fold(
            self.rows, self.weights, function, arguments, work, self.context.n_threads
        )

    def check_values(self) -> None:
        local.check_values(self.rows, 0, self.context.n_threads)

    def gather(self, indices: np.ndarray) -> np.ndarray:
        return local.as_block(self.rows[indices])

    def map_rows(self, function: Callable, work: int, row_shape: tuple) -> np.ndarray:
        """Stack `function(block)`. `work` is what one row costs."""
        return local.map_rows(self.rows, function, row_shape, float, work, self.context.n_threads)


def _moments(rows: np.ndarray, weights: Any, gaussians: Gaussians, kernel: str) -> tuple:
    return kernels.load(kernel).moments(rows, weights, gaussians)


def _moment_derivatives(rows: np.ndarray, weights: Any, gaussians: Gaussians, forms: Any) -> tuple:
    return (kernels.blas.moment_derivatives(rows, weights, gaussians, forms),)
