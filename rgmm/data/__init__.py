"""Sources of rows. They differ only in how they map a function over blocks."""

from rgmm.data.columns import Columns
from rgmm.data.local import is_dask
from rgmm.data.source import Data, LocalData
from rgmm.data.tables import Table, TableLike, as_table, column_names
from rgmm.data.validation import checked_data, map_rows

__all__ = [
    "Columns",
    "Data",
    "LocalData",
    "Table",
    "TableLike",
    "as_table",
    "checked_data",
    "column_names",
    "is_dask",
    "map_rows",
]
