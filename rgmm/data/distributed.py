"""Rows in a Dask array. The blocks stay on the workers; parameters and sums travel."""

import uuid
from collections.abc import Callable
from typing import Any

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed

from rgmm import kernels
from rgmm.data import local
from rgmm.data.base import Context, Data
from rgmm.data.threads import add

_FAN_IN = 16


class DaskData(Data):
    """Each block is a delayed pair of rows and their weights."""

    def __init__(
        self,
        blocks: list[Delayed],
        lengths: list[int],
        n_features: int,
        weights: np.ndarray | None,
        scale: float,
        context: Context,
    ) -> None:
        super().__init__((sum(lengths), n_features), weights, scale, context)
        self._blocks, self._starts = blocks, np.cumsum([0, *lengths])
        self.min_batch_size = min(self.n_rows // 4, 2**17)  # each batch is a round trip

    def fold(self, function: Callable[..., tuple], *arguments: Any, n_components: int = 1) -> tuple:
        job = _Job(function, arguments, kernels.row_work(n_components, self.n_features))
        shared = dask.delayed(job, name=_key("job"), traverse=False)
        sums = [_task(_Job.run, shared, block) for block in self._blocks]
        while len(sums) > _FAN_IN:  # a fixed tree, so that the result is repeatable
            sums = [_task(add, *sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)]
        return add(*_compute(sums))

    def check_values(self) -> None:
        starts = map(int, self._starts)
        faults = _compute(
            [_task(_fault, *each) for each in zip(self._blocks, starts, strict=False)]
        )
        for fault in filter(None, faults):
            raise ValueError(fault)

    def gather(self, indices: np.ndarray) -> np.ndarray:
        pairs = _compute(self._select(indices)[0])
        return np.concatenate([rows for rows, _ in pairs], dtype=float)

    def _take(self, indices: np.ndarray, weights: np.ndarray | None, scale: float) -> Data:
        return DaskData(*self._select(indices), self.n_features, weights, scale, self.context)

    def _select(self, indices: np.ndarray) -> tuple[list[Delayed], list[int]]:
        groups = np.split(indices, np.searchsorted(indices, self._starts[1:-1]))
        parts = [
            _task(_pick, block, group - start)
            for block, group, start in zip(self._blocks, groups, self._starts, strict=False)
            if len(group)
        ]
        return parts, [len(group) for group in groups if len(group)]


def as_array(X: Any) -> Any:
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


def split(array: Any) -> tuple[list[Delayed], list[int]]:
    """The array's non-empty blocks, held in the cluster's memory if there is one, and lengths."""
    blocks = _persist(list(array.to_delayed().ravel()))
    lengths = array.chunks[0]
    if np.isnan(lengths).any():
        lengths = _compute([_task(len, block) for block in blocks])
    kept = [i for i, length in enumerate(lengths) if length]
    return [blocks[i] for i in kept], [int(lengths[i]) for i in kept]


def pair(blocks: list[Delayed], lengths: list[int], weights: np.ndarray | None) -> list[Delayed]:
    """Put each block's weights beside it."""
    parts = [None] * len(blocks) if weights is None else np.split(weights, np.cumsum(lengths)[:-1])
    return _persist([_task(_pair, *each) for each in zip(blocks, parts, strict=True)])


def map_rows(
    array: Any, function: Callable, row_shape: tuple[int, ...], dtype: type, work: int
) -> Any:
    """A lazy array of `function(block)`."""

    def visit(rows: np.ndarray) -> np.ndarray:
        return local.map_rows(rows, function, row_shape, dtype, work, 1, first_row=None)

    return array.map_blocks(
        visit,
        name=_key("rows"),
        chunks=(array.chunks[0], *((size,) for size in row_shape)),
        drop_axis=[] if row_shape else [1],
        meta=np.empty((0, *row_shape), dtype),
    )


class _Job:
    """One pass's function and parameters, opaque to Dask, which would walk through a tuple."""

    def __init__(self, function: Callable[..., tuple], arguments: tuple, work: int) -> None:
        self.parts = function, arguments, work

    def run(self, block: tuple) -> tuple:
        return local.fold(block[0], block[1], *self.parts, n_threads=1)  # Dask owns the threads


def _pair(rows: np.ndarray, weights: np.ndarray | None) -> tuple:
    return rows, weights


def _pick(block: tuple, indices: np.ndarray) -> tuple:
    return tuple(None if part is None else part[indices] for part in block)


def _fault(block: tuple, first_row: int) -> str | None:
    """Returned, not raised, so that the first bad row is reported whichever worker is faster."""
    try:
        local.check_values(block[0], first_row, 1)
    except ValueError as error:
        return str(error)
    return None


def _key(name: str) -> str:
    return f"rgmm-{name}-{uuid.uuid4().hex}"


def _task(function: Callable, *arguments: Any) -> Delayed:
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
