"""Rows in a Dask array. The blocks stay on the workers; parameters and sums travel."""

import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed

from rgmm.data import local
from rgmm.data.base import Context, Data
from rgmm.data.columns import Columns
from rgmm.data.threads import add
from rgmm.kernels import Block

Collection: TypeAlias = Any  # a Dask array or DataFrame; Dask is not typed

_FAN_IN = 16


class DaskData(Data):
    """Each block is a delayed `Block`."""

    def __init__(
        self,
        blocks: list[Delayed],
        lengths: list[int],
        n_features: int,
        weights: np.ndarray | None,
        labels: np.ndarray | None,
        scale: float,
        context: Context,
    ) -> None:
        super().__init__((sum(lengths), n_features), weights, labels, scale, context)
        self._blocks, self._starts = blocks, np.cumsum([0, *lengths])
        self.min_batch_size = min(self.n_rows // 4, 2**17)  # each batch is a round trip

    def fold(self, function: Callable[..., tuple], *arguments: object, work: int) -> tuple:
        shared = dask.delayed(_Job(function, arguments, work), name=_key("job"), traverse=False)
        sums = [_task(_Job.run, shared, block) for block in self._blocks]
        while len(sums) > _FAN_IN:  # a fixed tree, so that the result is repeatable
            sums = [_task(add, *sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)]
        return add(*_compute(sums))

    def check_values(self) -> None:
        check = partial(_fault, self.context.columns)
        pairs = zip(self._blocks, map(int, self._starts), strict=False)
        if faults := list(filter(None, _compute([_task(check, *each) for each in pairs]))):
            raise ValueError(faults[0])

    def gather(self, indices: np.ndarray) -> np.ndarray:
        parts = _compute(self._select(indices, None)[0])
        return np.concatenate([local.as_floats(part.rows) for part in parts])

    def take(self, indices: np.ndarray, weights: np.ndarray | None, scale: float) -> Data:
        labels = None if self.labels is None else self.labels[indices]
        selected = self._select(indices, weights)
        return DaskData(*selected, self.n_features, weights, labels, scale, self.context)

    def _select(
        self, indices: np.ndarray, weights: np.ndarray | None
    ) -> tuple[list[Delayed], list[int]]:
        groups = np.split(indices, np.searchsorted(indices, self._starts[1:-1]))
        shares = _cut(weights, list(map(len, groups)))
        parts = [
            _task(_pick, block, group - start, share)
            for block, group, share, start in zip(
                self._blocks, groups, shares, self._starts, strict=False
            )
            if len(group)
        ]
        return parts, [len(group) for group in groups if len(group)]


def as_array(X: Collection) -> Collection:
    """A Dask array of numbers whose blocks hold whole rows. Nothing is computed."""
    array = X if isinstance(X, dask.array.Array) else X.astype(float).to_dask_array()
    if array.ndim != 2 or not array.shape[1] >= 1:
        raise ValueError(
            f"X must be 2-D with a known number of columns; got shape {array.shape}. Reshape one "
            "column with X[:, None], or call X.compute_chunk_sizes()."
        )
    if array.dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers; got {array.dtype}. Use X.astype(float).")
    return array.rechunk({1: -1}) if array.numblocks[1] > 1 else array


def split(array: Collection) -> tuple[list[Delayed], list[int]]:
    """The array's non-empty blocks, held in the cluster's memory if there is one, and lengths."""
    blocks = _persist(list(array.to_delayed().ravel()))
    lengths = array.chunks[0]
    if np.isnan(lengths).any():
        lengths = _compute([_task(len, block) for block in blocks])
    else:  # no pass will visit the blocks that are declared empty
        empty = (block for block, length in zip(blocks, lengths, strict=True) if not length)
        _compute([_task(_check_shape, block, 0, array.shape[1]) for block in empty])
    kept = [i for i, length in enumerate(lengths) if length]
    return [blocks[i] for i in kept], [int(lengths[i]) for i in kept]


def attach(
    blocks: list[Delayed],
    lengths: list[int],
    n_features: int,
    weights: np.ndarray | None,
    labels: np.ndarray | None,
) -> list[Delayed]:
    """Put each block's weights and labels beside it."""
    parts = zip(blocks, lengths, _cut(weights, lengths), _cut(labels, lengths), strict=True)
    return _persist([_task(_attach, n_features, *each) for each in parts])


def map_rows(
    array: Collection, columns: Columns, function: Callable, like: np.ndarray, work: int
) -> Collection:
    """A lazy array of `function(block)`."""
    n_features, lengths, width = array.shape[1], array.chunks[0], math.prod(like.shape[1:])

    def visit(rows: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
        _check_shape(rows, lengths[block_id[0]], n_features)
        values = local.map_rows(rows, columns, function, like, work, 1, first_row=None)
        return values.reshape(len(rows), width)

    # With `drop_axis`, Dask would trip over a malformed block before it is checked.
    meta = like.reshape(0, width)
    result = array.map_blocks(visit, name=_key("rows"), chunks=(lengths, (width,)), meta=meta)
    return result if like.ndim == 2 else result[:, 0]


class _Job:
    """One pass's function and parameters, opaque to Dask, which would walk through a tuple."""

    def __init__(self, function: Callable[..., tuple], arguments: tuple, work: int) -> None:
        self.parts = function, arguments, work

    def run(self, block: Block) -> tuple:
        return local.fold(block, *self.parts, n_threads=1)  # Dask owns the threads


def _check_shape(rows: np.ndarray, n_rows: float, n_features: int) -> None:
    """Dask never compares a block with what its array declares."""
    shape = np.shape(rows)
    if len(shape) != 2 or shape[1] != n_features or not (np.isnan(n_rows) or shape[0] == n_rows):
        raise ValueError(
            f"A block of the Dask array has shape {shape}, but the array declares {n_rows} rows "
            f"and {n_features} columns for it. Correct the declared shape."
        )
    if not isinstance(rows, np.ndarray) or rows.dtype.kind not in "biuf":
        raise ValueError(
            "A block of the Dask array is not a NumPy array of real numbers. Convert the blocks "
            "with X.map_blocks."
        )


def _cut(values: np.ndarray | None, lengths: list[int]) -> Sequence[np.ndarray | None]:
    return [None] * len(lengths) if values is None else np.split(values, np.cumsum(lengths)[:-1])


def _attach(n_features: int, rows: np.ndarray, n_rows: int, *beside: np.ndarray | None) -> Block:
    _check_shape(rows, n_rows, n_features)
    return Block(rows, *beside)


def _pick(block: Block, indices: np.ndarray, weights: np.ndarray | None) -> Block:
    return block.take(indices)._replace(weights=weights)


def _fault(columns: Columns, block: Block, first_row: int) -> str | None:
    """Returned, not raised, so that the first bad row is reported whichever worker is faster."""
    try:
        local.check_values(block.rows, columns, first_row, 1)
    except ValueError as error:
        return str(error)
    return None


def _key(name: str) -> str:
    return f"rgmm-{name}-{uuid.uuid4().hex}"


def _task(function: Callable, *arguments: object) -> Delayed:
    return dask.delayed(function, pure=False)(*arguments)


def _compute(tasks: list[Delayed]) -> tuple:
    return dask.compute(*tasks, optimize_graph=False)


def _persist(tasks: list[Delayed]) -> list[Delayed]:
    """Without a cluster, persisting would load a larger-than-memory array whole."""
    try:
        from distributed import get_client

        get_client()
    except (ImportError, ValueError):
        return tasks
    return list(dask.persist(*tasks, optimize_graph=False))
