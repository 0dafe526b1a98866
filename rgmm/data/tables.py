"""Whatever the user passes as X becomes a 2-D array of numbers. Its values are checked later."""

import sys
from typing import Any, TypeAlias

import narwhals.stable.v1 as narwhals
import numpy as np
from sklearn.utils import check_array

from rgmm.data.columns import Columns
from rgmm.data.local import is_dask

# pandas, Dask and the like are optional, and share no typed interface.
TableLike: TypeAlias = Any  # an array, memory map, list of rows, DataFrame or Dask collection
Table: TypeAlias = Any  # a NumPy or Dask array

_DATES = "X holds dates or durations. Convert them to numbers, such as seconds."
_UNNAMED = Columns()


def as_frame(X: TableLike) -> TableLike:
    """Arrow's and xarray's tables in a form whose names can be read. An index is no column."""
    if hasattr(type(X), "dims") and getattr(X, "ndim", 0) == 2:
        return X.to_pandas()
    if not is_arrow(X):
        return X
    index = (X.schema.pandas_metadata or {}).get("index_columns", [])
    table = sys.modules["pyarrow"].table(X)
    return table.select([i for i, name in enumerate(table.column_names) if name not in index])


def is_arrow(X: TableLike) -> bool:
    """Whether it is an Arrow table or record batch, whose `columns` are values and not names."""
    return hasattr(type(X), "column_names") and hasattr(X, "schema")


def column_names(X: TableLike) -> tuple[str, ...] | None:
    """As in scikit-learn, a frame has names only if all are strings."""
    X = as_frame(X)
    names = tuple(X.column_names if is_arrow(X) else getattr(X, "columns", ()))
    return tuple(map(str, names)) if names and all(isinstance(n, str) for n in names) else None


def as_table(X: TableLike, *, missing: bool = False, columns: Columns = _UNNAMED) -> Table:
    """An array is not copied. NA becomes NaN, as masked values do if values may be `missing`.

    `columns` only words the errors.
    """
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "biuf":
        return X
    X = as_frame(X)
    dtypes = list(getattr(X, "dtypes", ())) if getattr(X, "ndim", 2) == 2 else []
    if _has_dates(X, dtypes):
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


def _has_dates(X: TableLike, dtypes: list[Any]) -> bool:
    if hasattr(X, "iloc"):  # narwhals would refuse pandas' repeated names
        return any(dtype.kind in "mM" or hasattr(dtype, "freq") for dtype in dtypes)
    frame = narwhals.from_native(X, pass_through=True, eager_only=True)
    return frame is not X and any(dtype.is_temporal() for dtype in frame.schema.values())
