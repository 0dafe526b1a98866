"""Finding a mixture's columns by position or by name."""

import reprlib
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np

from rgmm.data import TableLike, column_names
from rgmm.support.options import check_unmasked

Names: TypeAlias = tuple[str, ...] | None
Column: TypeAlias = int | np.integer | str
ColumnList: TypeAlias = Column | Iterable[Column]

_listing = reprlib.Repr()
_listing.maxlist, _listing.maxstring = 30, 60


def check_names(names: Iterable[str] | None, d: int) -> Names:
    if names is None:
        return None
    check_unmasked("feature_names", names)
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else []
    if len(listed) != d or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"feature_names must list {d} strings; got {_listing.repr(names)}.")
    return tuple(map(str, listed))


def positions(columns: ColumnList, names: Names, d: int) -> np.ndarray:
    """The distinct positions of one column or several."""
    check_unmasked("columns", columns)
    if isinstance(columns, np.ndarray):
        columns = columns.tolist()
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    listed = list(columns) if several else [columns]  # type: ignore[arg-type]
    found = [_position(each, names) if isinstance(each, str) else each for each in listed]
    valid = [int(i) % d for i in found if _is_integer(i) and -d <= i < d]  # type: ignore[operator,arg-type]
    if not found or len(set(valid)) < len(found):
        raise ValueError(
            f"columns must be distinct names, or integer positions below {d}; got {columns!r}."
        )
    return np.array(valid)


def in_order(X: TableLike, names: Sequence[str] | None) -> TableLike:
    """If both sides have names, the frame with these columns in this order."""
    own = None if names is None else column_names(X)
    if names is None or own is None or own == tuple(names):
        return X
    if sorted(own) != sorted(names) or len(set(own)) < len(own):
        raise ValueError(
            f"X has the columns {_listing.repr(list(own))}, but the mixture expects "
            f"{_listing.repr(list(names))}. Select or rename the columns, or pass X.to_numpy() to "
            "match them by position."
        )
    return X[list(names)]


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _position(name: str, names: Names) -> int:
    if names is None:
        raise ValueError(
            f"The mixture has no column names, so it cannot find {name!r}. Give a position, or "
            "fit it on a DataFrame."
        )
    if names.count(name) != 1:
        fault = "is ambiguous" if name in names else "is unknown"
        raise ValueError(f"Column {name!r} {fault}. The columns are {_listing.repr(list(names))}.")
    return names.index(name)
