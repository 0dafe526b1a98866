"""What every source of rows shares: weights, labels, sampling, and the count of rows read."""

import abc
import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rgmm import kernels
from rgmm.data import local
from rgmm.data.columns import Columns
from rgmm.kernels import Block, Parameters, Sums
from rgmm.support.options import as_unmasked

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass
class Context:
    """What a data set shares with its samples and batches."""

    n_threads: int
    columns: Columns
    rows_read: int = 0


class Data(abc.ABC):
    """Validated rows with optional weights and labels.

    Sums are multiplied by `scale`, so that a sample or batch estimates the whole data's sums.

    Counts of rows:
        n_rows: All of them.
        n_counted: Those that have any weight.
        total: Their weight, times `scale`. This is the n of the cost.
        size: The sample size of statistics such as BIC.
        effective_size: How many independent rows the search takes them for.
    """

    min_batch_size = 1
    single = False  # whether the kernel may compute moments in single precision

    def __init__(
        self,
        shape: tuple[int, ...],
        weights: np.ndarray | None,
        labels: np.ndarray | None,
        scale: float,
        context: Context,
    ) -> None:
        self.n_rows, self.n_features = shape
        self.weights = weights
        self.labels = labels
        self.scale = scale
        self.context = context
        self.total = scale * (self.n_rows if weights is None else float(weights.sum()))

    @abc.abstractmethod
    def fold(self, function: Callable[..., tuple], *arguments: object, work: int) -> tuple:
        """Add up `function(block, *arguments)` over float64 blocks. A row costs `work`."""

    @abc.abstractmethod
    def check_values(self) -> None:
        """Raise a `ValueError` that locates the first unusable value."""

    @abc.abstractmethod
    def gather(self, indices: np.ndarray) -> np.ndarray:
        """The rows with these ascending indices, as float64 in this process."""

    @cached_property
    def n_counted(self) -> int:
        """The rows that have any weight."""
        return self.n_rows if self.weights is None else int(np.count_nonzero(self.weights))

    @cached_property
    def size(self) -> float:
        """The sample size. Weights are counts, unless they average less than 1."""
        return self.n_rows if self.weights is None else max(self.weights.sum(), self.n_counted)

    @cached_property
    def effective_size(self) -> float:
        """The rows that the search trusts: whole counts over the lightest, or else Kish's size."""
        if self.weights is None:
            return self.n_rows
        lightest = self.weights.min(where=self.weights > 0, initial=np.inf)
        counts = self.weights / lightest
        for each in counts, self.weights:
            if lightest > 1e-9 * self.weights.max() and np.abs(each - np.rint(each)).max() < 1e-6:
                return float(counts.sum())
        shares = self.weights / self.weights.sum()
        return 1 / float(shares @ shares)

    def relative_weights(self) -> np.ndarray:
        """Weights with a mean of 1."""
        return np.ones(self.n_rows) if self.weights is None else self.weights / self.weights.mean()

    def class_counts(self, n_classes: int) -> np.ndarray:
        """The weight of the rows that are labelled with each class."""
        if self.labels is None:
            return np.zeros(n_classes)
        return self.scale * np.bincount(self.labels + 1, self.weights, n_classes + 1)[1:]

    def moments(self, parameters: Parameters) -> Sums:
        """One pass: the sums of `kernels.moments` over all rows."""
        options = parameters, self.single, self.labels is not None
        return self.scaled(self.fold(_moments, *options, work=self.row_work(parameters)))

    def row_work(self, parameters: Parameters) -> int:
        n_matrices = len(parameters.whiteners) if parameters.whiteners.ndim == 3 else 0
        n_components, d = parameters.means.shape
        return kernels.row_work(n_components, d, n_matrices) // (1 + self.single)

    def scaled(self, sums: tuple) -> Sums:
        """The sums of a pass times `scale`. This also counts the pass."""
        self.context.rows_read += self.n_rows
        return Sums._make(sums if self.scale == 1 else (self.scale * each for each in sums))

    def standing_for(self, total: float) -> "Self":
        """The same rows, scaled to this total weight."""
        twin = copy.copy(self)
        twin.scale = self.scale * total / self.total
        twin.total = total
        return twin

    def unlabelled(self) -> "Data":
        twin = copy.copy(self)
        twin.labels = None
        return twin

    def batch(self, indices: np.ndarray) -> "Data":
        """These rows, standing for all rows as if they were drawn uniformly."""
        rows = as_unmasked("indices", indices)
        n = self.n_rows
        integers = rows.ndim == 1 and rows.size and rows.dtype.kind in "iu"
        if not (integers and -n <= rows.min() <= rows.max() < n):
            raise ValueError(f"indices must list one or more row numbers below {n}; got {rows}.")
        indices = np.sort(rows.astype(np.intp) % n)
        weights = None if self.weights is None else self.weights[indices]
        return self.take(indices, weights, self.scale * self.n_rows / len(indices))

    def take(self, indices: np.ndarray, weights: np.ndarray | None, scale: float) -> "Data":
        """The rows with these ascending indices, under new weights, where they are now."""
        return self.fetch(indices, weights, scale)

    def fetch(self, indices: np.ndarray, weights: np.ndarray | None, scale: float) -> "LocalData":
        """As `take`, but in this process."""
        labels = None if self.labels is None else self.labels[indices]
        return LocalData(Block(self.gather(indices), weights, labels), scale, self.context)

    def sample(self, size: int, rng: np.random.Generator) -> "LocalData":
        """At most `size` rows in memory, standing for all rows."""
        sample = self.fetch(*self.draw(size, rng))
        if self.weights is not None:  # drawing a heavy row many times adds no information
            limit = np.inf if self.n_counted <= size else size
            sample.effective_size = min(limit, self.effective_size)
        return sample

    def draw(
        self, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None, float]:
        """Indices, weights and scale of one row from each of `size` stretches of equal weight.

        That covers rows sorted by cluster evenly. With few rows, it is all that have weight.
        """
        if self.weights is None:
            if size >= self.n_rows:
                return np.arange(self.n_rows), None, self.scale
            edges = np.arange(size + 1) * self.n_rows // size
            return rng.integers(edges[:-1], edges[1:]), None, self.total / size
        if self.n_counted <= size:
            indices = np.flatnonzero(self.weights)
            return indices, self.weights[indices], self.scale
        ends = np.cumsum(self.weights)
        positions = (np.arange(size) + rng.random(size)) * (ends[-1] / size)
        drawn = np.searchsorted(ends, positions.clip(np.finfo(float).tiny, ends[-1]))
        indices, counts = np.unique(drawn, return_counts=True)
        return indices, counts.astype(float), self.total / size


class LocalData(Data):
    def __init__(self, block: Block, scale: float, context: Context) -> None:
        super().__init__(block.rows.shape, block.weights, block.labels, scale, context)
        self.block = block
        self.rows = block.rows

    def fold(self, function: Callable[..., tuple], *arguments: object, work: int) -> tuple:
        return local.fold(self.block, function, arguments, work, self.context.n_threads)

    def check_values(self) -> None:
        local.check_values(self.rows, self.context.columns, 0, self.context.n_threads)

    def gather(self, indices: np.ndarray) -> np.ndarray:
        return local.as_floats(self.rows[indices])

    def top_two(self, parameters: Parameters) -> tuple[np.ndarray, ...]:
        """`kernels.top_two` of all rows."""
        (parts,) = self.fold(_top_two, parameters, work=self.row_work(parameters))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def with_rows(self, rows: np.ndarray) -> "LocalData":
        """Other values for the same rows, which keep their weights and labels."""
        twin = LocalData(self.block._replace(rows=rows), self.scale, self.context)
        twin.effective_size = self.effective_size
        return twin

    def weighted_block(self) -> Block:
        """The rows with the scale folded into their weights, and a label for each."""
        weights = np.ones(self.n_rows) if self.weights is None else self.weights
        labels = np.full(self.n_rows, -1, np.intp) if self.labels is None else self.labels
        return Block(self.rows, self.scale * weights, labels)


def joined(context: Context, *blocks: Block) -> LocalData:
    """Blocks that all have weights and labels, as one source."""
    rows, weights, labels = map(np.concatenate, zip(*blocks, strict=True))
    return LocalData(Block(rows, weights, labels if labels.max() >= 0 else None), 1.0, context)


def _moments(block: Block, parameters: Parameters, single: bool, labelled: bool) -> tuple:
    block = block if labelled or block.labels is None else block._replace(labels=None)
    return kernels.moments(block, parameters, single=single)


def _top_two(block: Block, parameters: Parameters) -> tuple[list]:
    """In a list, which folding concatenates."""
    return ([kernels.top_two(block.rows, parameters)],)
