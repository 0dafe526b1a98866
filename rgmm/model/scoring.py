"""What the kernel says about the rows of a table, block by block."""

from functools import partial

import numpy as np

from rgmm.data import Columns, Data, Table, map_rows
from rgmm.kernels import Block, Gaussians, Kernel

_UNKNOWN_ROWS = 2**30  # Dask may not know how many there are


def score_table(
    gaussians: Gaussians, table: Table, columns: Columns, wanted: str, n_jobs: int | None
) -> Table:
    """One field of `Scores` for each row; lazily if the table is on Dask."""
    (n_components, d), work = gaussians.means.shape, gaussians.row_work
    n_rows = table.shape[0] if table.shape[0] >= 0 else _UNKNOWN_ROWS
    kernel = Kernel.choose(n_rows * work, missing=columns.missing)
    row_shape = {"log_density": (), "best": (), "filled": (d,)}.get(wanted, (n_components,))
    like = np.empty((0, *row_shape), np.intp if wanted == "best" else float)
    return map_rows(table, columns, partial(_field, kernel, gaussians, wanted), like, work, n_jobs)


def log_likelihood(gaussians: Gaussians, data: Data, *, completed: bool = False) -> float:
    """The weighted sum. If `completed`, each row counts under its most probable component alone."""
    total = data.fold(_sum, data.context.kernel, gaussians, completed, work=gaussians.row_work)[0]
    return data.scale * total


def _field(kernel: Kernel, gaussians: Gaussians, wanted: str, rows: np.ndarray) -> np.ndarray:
    return getattr(kernel.score(rows, gaussians, wanted), wanted)


def _sum(block: Block, kernel: Kernel, gaussians: Gaussians, completed: bool) -> tuple[float]:
    if not completed:
        return (block.total(kernel.score(block.rows, gaussians, "log_density").log_density),)
    parts = block.parts(len(gaussians.means))
    peaks = (kernel.score(part.rows, gaussians, "terms").terms.max(axis=1) for part in parts)
    return (sum(map(Block.total, parts, peaks)),)
