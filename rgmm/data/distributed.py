"""Rows in a Dask array. The blocks stay on the workers; parameters and sums travel."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from rgmm.data import local
from rgmm.data.columns import Columns
from rgmm.data.local import is_dask
from rgmm.data.source import Context, Data
from rgmm.data.threads import add
from rgmm.kernels import Block

Collection: TypeAlias = Any  # a Dask array or DataFrame; Dask is not typed

_FAN_IN = 16
_DISK_WRITE = "shuffle-partition-"  # Dask's name for a task that adds a block to a disk shuffle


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
        self._blocks = blocks
        self._starts = np.cumsum([0, *lengths])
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
    array = X if _is_array(X) else X.astype(float).to_dask_array()
    if array.ndim != 2 or not array.shape[1] >= 1:
        raise ValueError(
            f"X must be 2-D with a known number of columns; got shape {array.shape}. Reshape one "
            "column with X[:, None], or call X.compute_chunk_sizes()."
        )
    if array.dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers; got {array.dtype}. Use X.astype(float).")
    if array is not X:
        array.source_frame = X  # for `read`
    return array.rechunk({1: -1}) if array.numblocks[1] > 1 else array


class Source(NamedTuple):
    """The non-empty blocks of an array, held in the cluster's memory if there is one.

    Dask may order a block's rows anew whenever it computes them, as after a shuffle. If weights or
    labels go with the rows, `hashes` has one number for each row, in the order that these refer to.
    """

    blocks: list[Delayed]
    lengths: list[int]
    n_features: int
    hashes: list[np.ndarray | None]
    by_position: bool  # whether weights or labels came from outside the rows' graph

    def with_values(
        self, weights: np.ndarray | None, labels: np.ndarray | None, context: Context
    ) -> DaskData:
        """The rows, with each block's weights and labels beside it."""
        lengths = self.lengths
        attach = partial(_attach, self.n_features, self.by_position)
        beside = self.hashes, _cut(weights, lengths), _cut(labels, lengths)
        parts = zip(self.blocks, lengths, *beside, strict=True)
        blocks = _persist([_task(attach, *each) for each in parts])
        return DaskData(blocks, lengths, self.n_features, weights, labels, 1.0, context)


def read(array: Collection, per_row: list[Any]) -> tuple[Source, list[Any]]:
    """The array's blocks, and the values `per_row`, computed in one graph with them if lazy."""
    lazy = [values for values in per_row if is_dask(values) and values.ndim == 1]
    d = array.shape[1]
    groups = _delayed_blocks(array, lazy)
    related = [_share_a_step(groups[0][0], group[0]) for group in groups[1:]]
    blocks, *lazy_blocks = _in_one_graph(groups) if lazy else [_persist(groups[0])]
    given = [values for values in per_row if values is not None]
    lengths = array.chunks[0]
    hashes = [None] * len(blocks)
    if given:  # a single weight for all rows asks only for a fixed order
        tasks = [_task(_hashes, *each, d) for each in zip(blocks, lengths, strict=True)]
        hashes, *parts = dask.compute(tasks, *lazy_blocks, optimize_graph=False)
        lengths = list(map(np.size, hashes))
        computed = {id(values): _joined(each) for values, each in zip(lazy, parts, strict=True)}
        per_row = [computed.get(id(values), values) for values in per_row]
    elif np.isnan(lengths).any():
        lengths = _compute([_task(len, block) for block in blocks])
    else:  # no pass will visit the blocks that are declared empty
        empty = (block for block, length in zip(blocks, lengths, strict=True) if not length)
        _compute([_task(_check_shape, block, 0, d) for block in empty])
    kept = [i for i, length in enumerate(lengths) if length]
    source = Source(
        [blocks[i] for i in kept],
        [int(lengths[i]) for i in kept],
        d,
        [hashes[i] for i in kept],
        by_position=sum(related) < sum(not np.isscalar(values) for values in given),
    )
    return source, per_row


def _delayed_blocks(array: Collection, columns: list[Collection]) -> list[list[Delayed]]:
    """The blocks of the array and of each column, with the tasks that they share left shared."""
    if not columns:
        return [list(array.to_delayed().ravel())]
    # Optimizing would push each selection of columns into a shuffle of its own. A frame that has
    # become an array is optimized already, so a Series beside such an array must be too.
    frame = getattr(array, "source_frame", None)
    if frame is not None and not any(map(_is_array, columns)):
        partitions, *rest = (each.to_delayed(optimize_graph=False) for each in (frame, *columns))
        return [[_task(_frame_values, partition) for partition in partitions], *rest]
    return [
        list(each.to_delayed(optimize_graph=False).flat) if _is_array(each) else each.to_delayed()
        for each in (array, *columns)
    ]


def _share_a_step(first: Delayed, second: Delayed) -> bool:
    """Whether two graphs have a task in common, beyond reading the same source."""
    dependencies = second.dask.get_all_dependencies()
    return any(dependencies.get(key) for key in first.dask)


def _in_one_graph(groups: list[list[Delayed]]) -> list[list[Delayed]]:
    blocks = [block for group in groups for block in group]
    graph = _with_ordered_shuffles(dict(HighLevelGraph.merge(*(block.dask for block in blocks))))
    persisted = iter(_persist([Delayed(block.key, graph) for block in blocks]))
    return [[next(persisted) for _ in group] for group in groups]


def _with_ordered_shuffles(graph: dict) -> dict:
    """The graph in which a disk shuffle takes its blocks in turn, and so orders its rows one way.

    Two arrays made from one frame have a shuffle each, which then agree.
    """
    writes = sorted(k for k in graph if isinstance(k, tuple) and k[0].startswith(_DISK_WRITE))
    pairs = itertools.pairwise(writes)
    return graph | {key: (_after, last, graph[key]) for last, key in pairs if last[0] == key[0]}


def _after(_: object, result: object) -> object:
    return result


def _is_array(collection: Collection) -> bool:
    return isinstance(collection, dask.array.Array)


def _frame_values(frame: Any) -> np.ndarray:
    return frame.astype(float).to_numpy()


def _joined(parts: list[Any]) -> np.ndarray:
    """One column from its blocks. A mask is kept, for the checks to refuse."""
    return np.ma.concatenate([np.asanyarray(part) for part in parts])


def _hashes(rows: np.ndarray, n_rows: float, n_features: int) -> np.ndarray:
    """A 64-bit number for each row, which depends on its values alone."""
    _check_shape(rows, n_rows, n_features)
    hashes = np.zeros(len(rows), np.uint64)
    for column in local.as_floats(rows).view(np.uint64).T:
        hashes = (hashes ^ column) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return hashes


def map_rows(
    array: Collection, columns: Columns, function: Callable, like: np.ndarray, work: int
) -> Collection:
    """A lazy array of `function(block)`."""
    n_features = array.shape[1]
    lengths = array.chunks[0]
    width = math.prod(like.shape[1:])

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


def _attach(
    n_features: int,
    by_position: bool,
    rows: np.ndarray,
    n_rows: int,
    hashes: np.ndarray | None,
    *beside: np.ndarray | None,
) -> Block:
    """The block, with its rows back in the order of the `hashes`."""
    _check_shape(rows, n_rows, n_features)
    if hashes is None or np.array_equal(hashes, found := _hashes(rows, n_rows, n_features)):
        return Block(rows, *beside)
    order = np.argsort(found)[np.argsort(np.argsort(hashes))]
    if by_position or not np.array_equal(found[order], hashes):
        raise ValueError(
            "Dask gave the rows of X in another order, or other rows, when it computed them again, "
            "so weights and labels cannot be matched to them. Call persist() on the frame or "
            "array first, and take X, the weights and the labels from its result."
        )
    return Block(rows[order], *beside)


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
