"""Sources of rows. They differ only in how they map a function over blocks."""

from rgmm.data.base import Data, LocalData
from rgmm.data.validation import as_table, map_rows, training_data

__all__ = ["Data", "LocalData", "as_table", "map_rows", "training_data"]
