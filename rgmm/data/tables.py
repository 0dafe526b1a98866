"""Whatever the user passes as X becomes a 2-D array of numbers. Its values are checked later."""

import sys
from typing import Any, TypeAlias

import numpy as np
from sklearn.utils import check_array

from rgmm.data.columns import Columns
from rgmm.data.local import is_dask

# pandas, Dask and the like are optional, and share no typed interface.
TableLike: TypeAlias = Any  # an array, memory map, list of rows, DataFrame or Dask collection
Table: TypeAlias = Any  # a NumPy or Dask array

_DATES = "X holds dates or durations. Convert them to numbers, such as seconds."
_UNNAMED = Columns()


def is_arrow(X: TableLike) -> bool:
    """Whether it is an Arrow table or record batch, whose `columns` are values and not names."""
    return hasattr(type(X), "column_names")


def column_names(X: TableLike) -> tuple[str, ...] | None:
    """As in scikit-learn, a frame has names only if all are strings."""
    names = tuple(X.column_names if is_arrow(X) else getattr(X, "columns", ()))
    return tuple(map(str, names)) if names and all(isinstance(n, str) for n in names) else None


def as_table(X: TableLike, *, missing: bool = False, columns: Columns = _UNNAMED) -> Table:
    """An array is not copied. NA becomes NaN, as masked values do if values may be `missing`.

    `columns` only words the errors.
    """
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "biuf":
        return X
    dtypes = list(getattr(X, "dtypes", ())) if hasattr(X, "columns") else []
    if any(getattr(dtype, "kind", "") in ("m", "M") for dtype in dtypes):
        raise ValueError(_DATES)
    if any(getattr(dtype, "kind", "") == "c" for dtype in dtypes):
        raise ValueError("Complex data not supported. Give each part a column of its own.")
    if is_dask(X):
        from rgmm.data import distributed

        return distributed.as_array(X)
    if hasattr(X, "iloc") and any(dtype == np.dtype(object) for dtype in dtypes):
        X = X.where(X.notna(), np.nan)  # NA in a column of objects is no number
    if isinstance(X, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in X):
        X = np.ma.array(X)
    if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
        if not missing:
            row, *rest = np.argwhere(np.ma.getmaskarray(X))[0]
            where = "".join(f", {columns.describe(column)}" for column in rest[:1])
            raise ValueError(f"X has a masked value at row {row}{where}. {columns.remedy}")
        if X.dtype.kind not in "biufO":
            raise ValueError(f"X must hold real numbers; got {X.dtype}. Convert it first.")
        X = np.where(np.ma.getmaskarray(X), np.nan, X.data)
    if isinstance(X, np.ndarray):
        X = np.asarray(X)
        if X.ndim == 2 and X.size and X.dtype.kind in "biuf":
            return X
        if X.dtype == object and (pandas := sys.modules.get("pandas")):
            X = np.where(pandas.isna(X), np.nan, X)  # as from a nullable frame's to_numpy()
    table = check_array(X, dtype="numeric", ensure_all_finite=False, input_name="X")
    if table.dtype.kind in "mM":
        raise ValueError(_DATES)
    return table if table.dtype.kind in "biuf" else table.astype(float)
