"""What a table's columns are called, and what they may hold."""

from typing import NamedTuple

import numpy as np

from rgmm.support.options import check_choice

MAX_MAGNITUDE = 1e150  # squares must stay finite
MISSING_REMEDY = "Pass missing='marginalize' to use the other values of such rows, or drop them."


class Columns(NamedTuple):
    names: tuple[str, ...] | None = None
    missing: bool = False  # whether NaN stands for a missing value
    remedy: str = MISSING_REMEDY  # for one that is refused

    def describe(self, column: int) -> str:
        if self.names is None or column >= len(self.names):
            return f"column {column}"
        return f"column {self.names[column]!r}"

    def check(self, block: np.ndarray, first_row: int | None) -> None:
        """Raise a `ValueError` that locates the first unusable value in these float64 rows."""
        if np.vdot(block, block) <= MAX_MAGNITUDE**2:
            return
        sizes = np.abs(block)
        unusable = sizes > MAX_MAGNITUDE if self.missing else ~(sizes <= MAX_MAGNITUDE)
        if not unusable.any():
            return
        row, column = np.argwhere(unusable)[0]
        value = block[row, column]
        where = self.describe(column)
        where = where if first_row is None else f"row {first_row + row}, {where}"
        if np.isnan(value):
            raise ValueError(f"X contains NaN at {where}. {self.remedy}")
        if np.isinf(value):
            raise ValueError(f"X contains infinity at {where}. Drop such rows, or clip the values.")
        raise ValueError(
            f"X contains {value:g} at {where}, too large to square in float64. Drop such rows, or "
            f"rescale the column to below {MAX_MAGNITUDE:g}."
        )


def allows_missing(missing: object) -> bool:
    return check_choice("missing", missing, ("raise", "marginalize")) == "marginalize"
