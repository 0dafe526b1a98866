"""Rows in an array or a memory map, read block by block on several threads."""

import functools
import math
from collections.abc import Callable

import numpy as np

from rgmm.data.columns import Columns
from rgmm.data.threads import single_threaded_blas, sum_in_order
from rgmm.kernels import TILE, Block
from rgmm.support.memory import check_memory

_MAX_BLOCK_VALUES = 2**19
_MAX_BLOCK_WORK = 4e9  # a block is what Ctrl-C has to wait for
_MIN_BLOCK_WORK = 2e6  # below this, handing a block to a thread costs what it saves
_MIN_BLOCK_ROWS = 16
_MAX_BLOCKS_FOR_THREADS = 128
_MIN_THREADED_BLAS_WORK = 2**16  # BLAS keeps smaller products on one thread by itself


def is_dask(X: object) -> bool:
    """xarray's objects have a graph too. Asking the type keeps a column named "dims" out of it."""
    return hasattr(X, "__dask_graph__") and not hasattr(type(X), "dims")


def fold(
    whole: Block, function: Callable[..., tuple], arguments: tuple, work: int, n_threads: int
) -> tuple:
    """Add up `function(block, *arguments)` over the blocks of `whole`. A row costs `work`."""
    rows, weights, labels = whole
    if len(rows) * work < _MIN_THREADED_BLAS_WORK:
        return function(Block(as_floats(rows), weights, labels), *arguments)

    def visit(span: slice) -> tuple:
        rows, weights, labels = whole.take(span)
        return function(Block(as_floats(rows), weights, labels), *arguments)

    return visit_blocks(visit, rows, work, n_threads)


def map_rows(
    rows: np.ndarray,
    columns: Columns,
    function: Callable[[np.ndarray], np.ndarray],
    like: np.ndarray,
    work: int,
    n_threads: int,
    first_row: int | None = 0,
) -> np.ndarray:
    """Stack `function(block)`, checking each block while it is in the cache."""
    check_memory(
        8 * len(rows) * math.prod(like.shape[1:]), "The result", "Pass fewer rows at once."
    )
    result = np.empty((len(rows), *like.shape[1:]), like.dtype)

    def visit(span: slice) -> tuple:
        block = as_floats(rows[span])
        columns.check(block, None if first_row is None else first_row + span.start)
        result[span] = function(block)
        return ()

    if len(rows):
        visit_blocks(visit, rows, work, n_threads)
    return result


def check_values(rows: np.ndarray, columns: Columns, first_row: int, n_threads: int) -> None:
    def visit(span: slice) -> tuple:
        columns.check(as_floats(rows[span]), first_row + span.start)
        return ()

    visit_blocks(visit, rows, rows.shape[1], n_threads)


def visit_blocks(
    visit: Callable[[slice], tuple], rows: np.ndarray, work: int, n_threads: int
) -> tuple:
    """Add up `visit(span)`. `work` is what one row costs."""
    if len(rows) * work < _MIN_THREADED_BLAS_WORK:
        return visit(slice(0, len(rows)))
    with single_threaded_blas():
        return sum_in_order(visit, _spans(*rows.shape, work), n_threads)


@functools.lru_cache(maxsize=64)
def _spans(n_rows: int, n_features: int, work: int) -> list[slice]:
    """The blocks depend on the job's size alone, so sums do not depend on the thread count.

    They start on the kernel's tiles, unless a tile of rows is too much.
    """
    for_threads = math.sqrt(2 * n_rows * work / _MIN_BLOCK_WORK)
    for_threads = min(for_threads, _MAX_BLOCKS_FOR_THREADS, n_rows / TILE)
    for_limits = 2 * n_rows * max(n_features / _MAX_BLOCK_VALUES, work / _MAX_BLOCK_WORK)
    wanted = max(for_threads, min(for_limits, n_rows / _MIN_BLOCK_ROWS), 1)
    n_blocks = 2 ** int(math.log2(wanted))
    unit = TILE if n_rows >= TILE * n_blocks else 1
    starts = [round(i * n_rows / n_blocks / unit - 1e-9) * unit for i in range(n_blocks)]
    return [slice(*span) for span in zip(starts, [*starts[1:], n_rows], strict=True)]


def as_floats(rows: np.ndarray) -> np.ndarray:
    """A block from Dask may be masked. As NaN, such a value is located or left out."""
    if isinstance(rows, np.ma.MaskedArray):
        rows = np.ma.filled(rows.astype(float), np.nan)
    return np.ascontiguousarray(rows, dtype=float)
