"""Rows in an array or a memory map, read block by block on several threads."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rgmm.data.threads import single_threaded_blas, sum_in_order

MAX_MAGNITUDE = 1e150  # squares must stay finite

_MAX_BLOCK_VALUES = 2**19
_MIN_BLOCK_WORK = 2e6  # below this, handing a block to a thread costs what it saves
_MIN_BLOCK_ROWS = 256
_MAX_BLOCKS_FOR_THREADS = 128


def fold(
    rows: np.ndarray,
    weights: np.ndarray | None,
    function: Callable[..., tuple],
    arguments: tuple,
    work: int,
    n_threads: int,
) -> tuple:
    def visit(span: slice) -> tuple:
        some_weights = None if weights is None else weights[span]
        return function(as_block(rows[span]), some_weights, *arguments)

    return _visit_blocks(visit, rows, work, n_threads)


def map_rows(
    rows: np.ndarray,
    function: Callable[[np.ndarray], np.ndarray],
    row_shape: tuple[int, ...],
    dtype: type,
    work: int,
    n_threads: int,
    first_row: int | None = 0,
) -> np.ndarray:
    """Stack `function(block)`, checking each block while it is in the cache."""
    result: np.ndarray = np.empty((len(rows), *row_shape), dtype)

    def visit(span: slice) -> tuple:
        block = as_block(rows[span])
        _check_block(block, None if first_row is None else first_row + span.start)
        result[span] = function(block)
        return ()

    if len(rows):
        _visit_blocks(visit, rows, work, n_threads)
    return result


def check_values(rows: np.ndarray, first_row: int, n_threads: int) -> tuple:
    def visit(span: slice) -> tuple:
        _check_block(as_block(rows[span]), first_row + span.start)
        return ()

    return _visit_blocks(visit, rows, rows.shape[1], n_threads)


def _visit_blocks(visit: Callable, rows: np.ndarray, work: int, n_threads: int) -> tuple:
    with single_threaded_blas():
        return sum_in_order(visit, _spans(*rows.shape, work), n_threads)


@functools.lru_cache(maxsize=32)
def _spans(n_rows: int, n_features: int, work: int) -> list[slice]:
    """The blocks depend on the job's size alone, so sums do not depend on the thread count."""
    for_threads = min(math.sqrt(2 * n_rows * work / _MIN_BLOCK_WORK), _MAX_BLOCKS_FOR_THREADS)
    for_memory = 2 * n_rows * n_features / _MAX_BLOCK_VALUES
    wanted = min(max(for_threads, for_memory), n_rows / _MIN_BLOCK_ROWS)
    n_blocks = 2 ** int(math.log2(max(wanted, 1)))
    return [slice(i * n_rows // n_blocks, (i + 1) * n_rows // n_blocks) for i in range(n_blocks)]


def masked_as_nan(X: Any) -> Any:
    return np.ma.filled(X.astype(float), np.nan) if np.ma.isMaskedArray(X) else X


def as_block(rows: np.ndarray) -> np.ndarray:
    """A block from Dask may be masked. As NaN, the check can locate such a value."""
    return np.ascontiguousarray(masked_as_nan(rows), dtype=float)


def _check_block(block: np.ndarray, first_row: int | None) -> None:
    with np.errstate(all="ignore"):
        if np.vdot(block, block) <= MAX_MAGNITUDE**2:
            return
        unusable = np.argwhere(~(np.abs(block) <= MAX_MAGNITUDE))
    if not len(unusable):
        return
    row, column = unusable[0]
    value = block[row, column]
    where = f"column {column}" if first_row is None else f"row {first_row + row}, column {column}"
    if np.isnan(value):
        raise ValueError(f"X contains NaN at {where}. Drop such rows, or impute the values.")
    if np.isinf(value):
        raise ValueError(f"X contains infinity at {where}. Drop such rows, or clip the values.")
    raise ValueError(
        f"X contains {value:g} at {where}, too large to square in float64. Drop such rows, or "
        f"rescale the column to below {MAX_MAGNITUDE:g}."
    )
