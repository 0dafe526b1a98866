"""The door: whatever the user passes becomes a checked source of rows."""

import mmap
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import check_array

from rgmm import kernels
from rgmm.data import local
from rgmm.data.base import Context, Data, LocalData
from rgmm.data.threads import count_threads
from rgmm.support.options import check_count

_MAX_CONVERTED_VALUES = 2**23
_MATRICES_HELD = 64  # L-BFGS's 20 stacks of K matrices, plus points, factors, caches and sums
_DATES = "X holds dates or durations. Convert them to numbers, such as seconds."


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and not hasattr(X, "dims")  # xarray objects have both


def as_table(X: Any) -> Any:
    """A 2-D NumPy or Dask array of numbers, not copied if it is one. Values are not checked."""
    dtypes = getattr(X, "dtypes", ()) if hasattr(X, "columns") else ()
    if any(getattr(dtype, "kind", "") in ("m", "M") for dtype in dtypes):
        raise ValueError(_DATES)
    if is_dask(X):
        from rgmm.data import distributed

        return distributed.as_array(X)
    if np.ma.is_masked(X):
        row = np.argwhere(np.ma.getmaskarray(X))[0, 0]
        raise ValueError(f"X has a masked value at row {row}. Drop such rows, or fill the values.")
    if isinstance(X, np.matrix):
        X = np.asarray(X)
    if isinstance(X, np.ndarray) and X.ndim == 2 and X.size and X.dtype.kind in "biuf":
        return np.asarray(X)
    table = check_array(X, dtype="numeric", ensure_all_finite=False, input_name="X")
    if table.dtype.kind in "mM":
        raise ValueError(_DATES)
    return table if table.dtype.kind in "biuf" else table.astype(float)


def training_data(
    X: Any, n_components: int, sample_weight: Any, n_jobs: Any, *, partial: bool = False
) -> Data:
    """Check everything that a fit needs. A `partial` batch may have fewer rows than components."""
    check_count("n_components", n_components)
    table, n_threads = as_table(X), count_threads(n_jobs)
    d = table.shape[1]
    _check_memory(n_components, d)
    if is_dask(table):
        from rgmm.data import distributed

        blocks, lengths = distributed.split(table)
        n_rows = sum(lengths)
    else:
        n_rows = len(table)
    weights = check_sample_weight(sample_weight, n_rows)
    n_counted = n_rows if weights is None else np.count_nonzero(weights)
    if n_counted < (1 if partial else n_components):
        raise ValueError(
            f"n_components={n_components} needs at least as many rows, but X has "
            f"n_samples={n_counted}{'' if weights is None else ' with positive weight'}. "
            "Use fewer components or more rows."
        )
    context = Context(kernels.choose(n_rows, n_components, d), n_threads)
    data: Data
    if is_dask(table):
        blocks = distributed.pair(blocks, lengths, weights)
        data = distributed.DaskData(blocks, lengths, d, weights, 1.0, context)
    else:
        if table.size <= _MAX_CONVERTED_VALUES and not _is_mapped(table):
            table = np.ascontiguousarray(table, dtype=float)  # once, instead of in every pass
        data = LocalData(table, weights, 1.0, context)
    data.check_values()
    return data


def map_rows(
    table: Any, function: Callable, row_shape: tuple[int, ...], dtype: type, work: int, n_jobs: Any
) -> Any:
    """Stack `function(block)` over the checked blocks of a table; lazily if it is on Dask."""
    if is_dask(table):
        from rgmm.data import distributed

        return distributed.map_rows(table, function, row_shape, dtype, work)
    return local.map_rows(table, function, row_shape, dtype, work, count_threads(n_jobs))


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def check_sample_weight(sample_weight: Any, n_rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    try:
        weights = np.asarray(sample_weight).astype(float, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError("sample_weight must hold real numbers, one for each row.") from None
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {n_rows} rows. "
            "Give one weight for each row."
        )
    for row in np.flatnonzero(~((weights >= 0) & (weights < np.inf)))[:1]:
        raise ValueError(
            f"sample_weight is {weights[row]} at row {row}. Use finite weights of at least 0."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for all rows. Give some row a positive weight.")
    if not 1e-100 < weights.max() < 1e100:
        raise ValueError(
            f"The largest sample_weight is {weights.max():g}. Rescale the weights to lie nearer 1."
        )
    return weights


def as_counts(sample_weight: Any, n_rows: int) -> Any:
    """Weights that can stand for a sample size: those averaging below 1 are scaled up to that."""
    weights = check_sample_weight(sample_weight, n_rows)
    if weights is None:
        return np.broadcast_to(1.0, n_rows)
    return weights * max(np.count_nonzero(weights) / weights.sum(), 1)


def _check_memory(n_components: int, n_features: int) -> None:
    needed = 8 * _MATRICES_HELD * n_components * (n_features + 1) ** 2
    if needed > 2**27 and needed > (available := _memory_limit()):
        raise ValueError(
            f"{n_components} full covariances in {n_features} dimensions would need about "
            f"{needed / 1e9:,.1f} GB of memory to fit, and this machine has {available / 1e9:,.1f} "
            "GB. Use fewer components, or fewer columns, for example after PCA."
        )


def _memory_limit() -> float:
    """Physical memory, or the container's share of it."""
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return 2**38
    try:
        return min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit
