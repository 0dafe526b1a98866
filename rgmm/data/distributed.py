"""Rows in a Dask array. The blocks stay on the workers; parameters and sums travel."""

import math
import uuid
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from rgmm.data import local
from rgmm.data.columns import Columns
from rgmm.data.local import is_dask
from rgmm.data.source import Context, Data
from rgmm.data.threads import add
from rgmm.kernels import Block

Collection: TypeAlias = Any  # a Dask array or DataFrame; Dask is not typed

_FAN_IN = 16
_UNORDERED = (
    "Dask may give the rows of X and their weights or labels in different orders, as after a sort, "
    "a merge or a random step. Pass them all as uncomputed columns of one DataFrame. Or call "
    "persist() on it first, and take them from the result."
)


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
    array = X
    if hasattr(X, "dtypes") and X.ndim == 2:
        meta = [(name, float) for name in X.columns]
        array = X.map_partitions(_in_order, list(X.columns), meta=meta, enforce_metadata=False)
        array = array.to_dask_array()
    if array.ndim != 2 or not array.shape[-1] >= 1:
        raise ValueError(
            f"X must be 2-D with a known number of columns; got {array.ndim} dimensions. Make one "
            "column 2-D with X[:, None] or X.to_frame(), or call X.compute_chunk_sizes()."
        )
    if array.dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers; got {array.dtype}. Use X.astype(float).")
    if array is not X:
        array.source_frame = X  # for `read`
    return array.rechunk({1: -1}) if array.numblocks[1] > 1 else array


class Source(NamedTuple):
    """The non-empty blocks of an array, held in the cluster's memory if there is one."""

    blocks: list[Delayed]
    lengths: list[int]
    n_features: int

    def with_values(
        self, weights: np.ndarray | None, labels: np.ndarray | None, context: Context
    ) -> DaskData:
        """The rows, with each block's weights and labels beside it."""
        lengths = self.lengths
        parts = zip(
            self.blocks, lengths, _cut(weights, lengths), _cut(labels, lengths), strict=True
        )
        blocks = _persist([_task(_attach, self.n_features, *each) for each in parts])
        return DaskData(blocks, lengths, self.n_features, weights, labels, 1.0, context)


def read(array: Collection, per_row: list[Any]) -> tuple[Source, list[Any]]:
    """The array's blocks, and the values `per_row`, with those that are lazy computed.

    Dask may order rows anew whenever it computes them. So lazy values join their rows in each
    block, and a block that is computed again returns to its first order. Other values go by
    position, which is refused if that may not be the rows' own.
    """
    d = array.shape[1]
    given = [values for values in per_row if values is not None]
    lazy = [values for values in given if is_dask(values) and values.ndim == 1]
    tables = _side_by_side(array, lazy)
    joined = lazy if tables else []
    by_position = sum(not np.isscalar(values) for values in given) > len(joined)
    if by_position and any(map(_mixing_sources, [array, *lazy])):
        raise ValueError(_UNORDERED)
    tables = _persist(tables or list(array.to_delayed().ravel()))
    lengths = array.chunks[0]
    if given:  # a single weight for all rows asks only for a fixed order
        orders = _compute([_task(_Order.of, table, len(joined)) for table in tables])
        pairs = zip(tables, orders, strict=True)
        tables = [_task(_Order.restore, order, table, by_position) for table, order in pairs]
        lengths = [len(order.ranks) for order in orders]
        columns = np.concatenate([order.values for order in orders]).T
        computed = dict(zip(map(id, joined), columns, strict=True))
        per_row = [computed.get(id(values), values) for values in per_row]
    elif np.isnan(lengths).any():
        lengths = _compute([_task(len, table) for table in tables])
    else:  # no pass will visit the blocks that are declared empty
        empty = (table for table, length in zip(tables, lengths, strict=True) if not length)
        _compute([_task(_check_shape, table, 0, d) for table in empty])
    kept = np.flatnonzero(lengths)
    return Source([tables[i] for i in kept], [int(lengths[i]) for i in kept], d), per_row


def _side_by_side(array: Collection, lazy: list[Collection]) -> list[Delayed]:
    """Blocks of the rows followed by the `lazy` columns, or none if they share no partitions."""
    frame = getattr(array, "source_frame", None)
    parts = [array if frame is None else frame, *lazy]
    if not lazy or len({(hasattr(part, "dtypes"), part.npartitions) for part in parts}) > 1:
        return []
    if frame is not None:
        meta = dict.fromkeys(range(array.shape[1] + len(lazy)), float)
        frames = frame.map_partitions(_beside, *lazy, names=list(frame.columns), meta=meta)
        return [_task(np.asarray, each) for each in frames.to_delayed()]
    # Two arrays made from one frame have each shuffled it anew.
    if any(_mixing_sources(part) != _mixing_sources(array) for part in lazy):
        return []
    if any((np.abs(np.subtract(part.chunks[0], array.chunks[0])) > 0).any() for part in lazy):
        return []
    blocks = (part.to_delayed(optimize_graph=False).flat for part in parts)
    return [_task(_stacked, *each) for each in zip(*blocks, strict=True)]


def _mixing_sources(collection: Collection) -> set[str]:
    """The layers of a graph that start it and may mix partitions, as a frame's shuffle does.

    The layers that follow are operations on arrays, which never order rows by chance.
    """
    graph = (collection.to_dask_array() if hasattr(collection, "dtypes") else collection).dask
    sources = {name: layer for name, layer in graph.layers.items() if not graph.dependencies[name]}
    needs = graph.get_all_dependencies()
    return {name for name, layer in sources.items() if any(len(needs[key]) > 1 for key in layer)}


def _in_order(partition: Collection, names: list[object]) -> Collection:
    """Dask never compares a partition's columns with those that its frame declares."""
    if list(partition.columns) == names:
        return partition.astype(float)
    if set(partition.columns) != set(names):
        raise ValueError(
            f"A partition of X has the columns {list(partition.columns)}, but X declares {names}. "
            "Give all its files the same columns."
        )
    return partition[names].astype(float)


def _beside(partition: Collection, *columns: Collection, names: list[object]) -> Collection:
    if not all(column.index.equals(partition.index) for column in columns):
        raise ValueError(_UNORDERED)
    return type(partition)(_stacked(_in_order(partition, names), *columns))


def _stacked(rows: ArrayLike, *columns: ArrayLike) -> np.ndarray:
    """A masked value becomes NaN, which the checks refuse."""
    parts = [local.as_floats(np.asanyarray(part)) for part in (rows, *columns)]
    if len(set(map(len, parts))) > 1:
        raise ValueError(_UNORDERED)
    return np.column_stack(parts)


class _Order(NamedTuple):
    """The order of a block's rows when it was first computed, and its lazy values then."""

    ranks: np.ndarray  # of the rows, by their bytes
    checksum: int
    values: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, n_values: int) -> "_Order":
        table = local.as_floats(table)
        values = table[:, table.shape[1] - n_values :].copy()
        return cls(np.argsort(_by_bytes(table)), zlib.crc32(table.data), values)

    def restore(self, table: np.ndarray, by_position: bool) -> np.ndarray:
        """The rows in this order, without the values."""
        table = local.as_floats(table)
        if zlib.crc32(table.data) != self.checksum:
            if not by_position and len(table) == len(self.ranks):
                table = table[_by_bytes(table)[self.ranks]]
            if zlib.crc32(table.data) != self.checksum:
                raise ValueError(_UNORDERED)
        return table[:, : table.shape[1] - self.values.shape[1]]


def _by_bytes(table: np.ndarray) -> np.ndarray:
    return table.view(np.dtype((np.void, 8 * table.shape[1])))[:, 0].argsort()


def _attach(n_features: int, rows: np.ndarray, n_rows: int, *beside: np.ndarray | None) -> Block:
    _check_shape(rows, n_rows, n_features)
    return Block(rows, *beside)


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
