"""Checking that a table can train a mixture of a given size."""

from numpy.typing import ArrayLike

from rgmm.core.covariance_types import CovarianceType
from rgmm.data import Columns, Data, Table, checked_data
from rgmm.kernels import warn_if_uncompiled
from rgmm.support.memory import check_memory

MIN_COLUMNS = 100  # of a wide table
_ROWS_PER_COLUMN = 4  # in each component


def training_data(
    table: Table,
    columns: Columns,
    covariance_type: CovarianceType,
    n_components: int,
    n_jobs: int | None,
    sample_weight: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    *,
    any_length: bool = False,
    any_weight: bool = False,
    option: str = "n_components",
) -> Data:
    """The checked rows. With `any_length`, as in a batch, they may be fewer than the components.

    With `any_weight`, all may have weight 0. `option` is the argument that set the size.
    """
    d = table.shape[1]
    check_model_size(covariance_type, n_components, table.shape, option)
    data = checked_data(table, columns, n_jobs, sample_weight, labels, any_weight=any_weight)
    warn_if_uncompiled(data.n_rows * covariance_type.row_work(n_components, d))
    if not any_length:
        check_row_count(data, n_components)
    if data.labels is not None and data.labels.max() >= n_components:
        raise ValueError(
            f"labels is {data.labels.max()} at row {data.labels.argmax()}, but the components are "
            f"numbered 0 to {n_components - 1}. Raise n_components, or number the classes from 0."
        )
    return data


def check_model_size(
    covariance_type: CovarianceType, n_components: int, shape: tuple[int, ...], option: str
) -> None:
    n_rows, d = shape
    check_memory(
        covariance_type.memory(n_components, d, wide=has_few_rows(n_rows, n_components, d)),
        f"Fitting {n_components} components with {covariance_type.name} covariances in {d} "
        "dimensions",
        f"Lower {option}, or use a simpler covariance_type or fewer columns, as after PCA.",
    )


def check_row_count(data: Data, n_components: int) -> None:
    if data.n_counted < n_components:
        raise ValueError(
            f"n_components={n_components} needs at least as many rows, but X has "
            f"n_samples={data.n_counted}{'' if data.weights is None else ' with positive weight'}. "
            "Use fewer components or more rows."
        )


def has_few_rows(n_rows: float, n_components: int, d: int) -> bool:
    """Whether the matrices, and not the rows, take most of the time of a step."""
    return d >= MIN_COLUMNS and n_rows < _ROWS_PER_COLUMN * n_components * d
