"""A table, weights and labels become a checked source of rows."""

import mmap
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rgmm.data import local
from rgmm.data.columns import Columns
from rgmm.data.local import is_dask
from rgmm.data.source import Context, Data, LocalData
from rgmm.data.tables import Table
from rgmm.data.threads import count_threads
from rgmm.kernels import Block
from rgmm.support.options import as_unmasked

_MAX_CONVERTED_VALUES = 2**23


def checked_data(
    table: Table,
    columns: Columns,
    n_jobs: int | None,
    sample_weight: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    *,
    any_weight: bool = False,
) -> Data:
    """The rows with their weights and labels. With `any_weight`, all weights may be 0."""
    context = Context(count_threads(n_jobs), columns)
    if is_dask(table):
        from rgmm.data import distributed

        source, (sample_weight, labels) = distributed.read(table, [sample_weight, labels])
        n_rows = sum(source.lengths)
    else:
        n_rows = len(table)
    if not n_rows:
        raise ValueError("X has no rows. Give at least one.")
    weights = check_sample_weight(sample_weight, n_rows)
    known = _check_labels(labels, n_rows)
    if not (weights is None or any_weight or weights.any()):
        raise ValueError("sample_weight is zero for all rows. Give some row a positive weight.")
    data: Data
    if is_dask(table):
        data = source.with_values(weights, known, context)
    else:
        if table.size <= _MAX_CONVERTED_VALUES and not _is_mapped(table):
            table = np.ascontiguousarray(table, dtype=float)  # once, instead of in every pass
        data = LocalData(Block(table, weights, known), 1.0, context)
    data.check_values()
    return data


def reweighted(data: Data, weights: np.ndarray | None) -> Data:
    """The same rows under other weights. They are not copied."""
    if isinstance(data, LocalData):
        return LocalData(data.block._replace(weights=weights), data.scale, data.context)
    return data.take(np.arange(data.n_rows), weights, data.scale)


def map_rows(
    table: Table,
    columns: Columns,
    function: Callable,
    like: np.ndarray,
    work: int,
    n_jobs: int | None,
) -> Table:
    """Stack `function(rows)`, which is `like` this array, over checked blocks; lazily on Dask."""
    n_threads = count_threads(n_jobs)
    if is_dask(table):
        from rgmm.data import distributed

        return distributed.map_rows(table, columns, function, like, work)
    return local.map_rows(table, columns, function, like, work, n_threads)


def _is_mapped(array: object) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def check_sample_weight(sample_weight: ArrayLike | None, n_rows: int) -> np.ndarray | None:
    """scikit-learn's check is private, and reads through masks."""
    if sample_weight is None:
        return None
    given = as_unmasked("sample_weight", sample_weight)
    try:
        weights = given.astype(float, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError("sample_weight must hold real numbers, one for each row.") from None
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {n_rows} rows. "
            "Give one weight for each row."
        )
    if not (usable := (weights >= 0) & (weights < np.inf)).all():
        row = usable.argmin()
        raise ValueError(
            f"sample_weight is {weights[row]} at row {row}. Use finite weights of at least 0."
        )
    if weights.any() and not 1e-100 < weights.max() < 1e100:
        raise ValueError(
            f"The largest sample_weight is {weights.max():g}. Rescale the weights to lie nearer 1."
        )
    return weights


def _check_labels(labels: ArrayLike | None, n_rows: int) -> np.ndarray | None:
    if labels is None:
        return None
    given = as_unmasked("labels", labels)
    if given.shape != (n_rows,):
        raise ValueError(
            f"labels has shape {given.shape}, but X has {n_rows} rows. Give one label for each "
            "row, and -1 where it is unknown."
        )
    remedy = "Number the classes from 0, and use -1 where the class is unknown."
    if given.dtype.kind not in "iuf":
        raise ValueError(f"labels must be whole numbers; got {given.dtype}. {remedy}")
    if not (usable := (given >= -1) & (given < 2**31) & (given == np.floor(given))).all():
        raise ValueError(f"labels is {given[usable.argmin()]} at row {usable.argmin()}. {remedy}")
    return given.astype(np.intp) if given.max() >= 0 else None
