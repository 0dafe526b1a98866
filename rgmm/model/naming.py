"""Finding a mixture's columns by position or by name."""

import reprlib
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TypeAlias, TypeGuard

import numpy as np

from rgmm.data import TableLike, column_names
from rgmm.data.tables import as_frame, is_arrow
from rgmm.support.options import check_unmasked

Names: TypeAlias = tuple[str, ...] | None
Column: TypeAlias = int | np.integer | str
ColumnList: TypeAlias = Column | Iterable[Column]

_listing = reprlib.Repr()
_listing.maxlist = 30
_listing.maxstring = 60


def check_names(names: Iterable[str] | None, d: int) -> Names:
    if names is None:
        return None
    check_unmasked("feature_names", names)
    listed = _as_list(names)
    if isinstance(names, str) or len(listed) != d or not all(isinstance(n, str) for n in listed):
        raise ValueError(f"feature_names must list {d} strings; got {_listing.repr(names)}.")
    return tuple(map(str, listed))


def positions(columns: ColumnList, names: Names, d: int) -> np.ndarray:
    """The distinct positions of one column or several."""
    check_unmasked("columns", columns)
    listed = _as_list(columns)
    found = [_position(each, names) if isinstance(each, str) else each for each in listed]
    valid = [int(i) % d for i in found if _is_integer(i) and -d <= int(i) < d]
    if not found or len(set(valid)) < len(found):
        raise ValueError(
            f"columns must be distinct names, or integer positions below {d}; got "
            f"{_listing.repr(listed)}."
        )
    return np.array(valid)


def in_order(X: TableLike, names: Sequence[str] | None) -> TableLike:
    """If both sides have names, the frame with these columns in this order."""
    return X if names is None else _matched("X", as_frame(X), column_names(X), names)


def aligned(name: str, value: TableLike, names: Names) -> TableLike:
    """The same for a parameter: a Series, a frame, a matrix with names on both sides, or a list."""
    if not names or isinstance(value, np.ndarray):
        return value
    if isinstance(value, list | tuple):
        return [aligned(name, part, names) for part in value]
    index = tuple(value.index) if hasattr(value, "iloc") else ()
    named_rows = bool(index) and all(isinstance(each, str) for each in index)
    if named_rows and value.ndim == 1:
        return _matched(name, value, index, names)
    if named_rows and set(index) == set(names):
        value = value.loc[list(names)]
    return _matched(name, as_frame(value), column_names(value), names)


def _matched(name: str, X: TableLike, own: Names, names: Sequence[str]) -> TableLike:
    if own is None or own == tuple(names):
        return X
    if sorted(own) != sorted(names) or len(set(own)) < len(own):
        raise ValueError(
            f"{name} has the columns {_listing.repr(list(own))}, but the mixture expects "
            f"{_listing.repr(list(names))}. Select or rename the columns, or pass "
            f"{name}.to_numpy() to match them by position."
        )
    return X.select(list(names)) if is_arrow(X) else X[list(names)]


def _as_list(value: object) -> list[object]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _is_integer(value: object) -> TypeGuard[Integral]:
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
