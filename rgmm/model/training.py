"""Checking that a table can train a mixture of a given size."""

from numpy.typing import ArrayLike

from rgmm.data import Columns, Data, Table, checked_data
from rgmm.model.families import Family
from rgmm.support.memory import check_memory


def training_data(
    table: Table,
    columns: Columns,
    family: Family,
    n_components: int,
    n_jobs: int | None,
    sample_weight: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    *,
    any_length: bool = False,
) -> Data:
    """With `any_length`, as for a batch, there may be fewer rows than components."""
    d = table.shape[1]
    check_memory(
        family.memory(n_components, d),
        f"Fitting {n_components} components with {family.name} covariances in {d} dimensions",
        "Use fewer components, a simpler covariance_type, or fewer columns, as after PCA.",
    )
    work = family.row_work(n_components, d)
    data = checked_data(table, columns, work, n_jobs, sample_weight, labels)
    if data.n_counted < n_components and not any_length:
        raise ValueError(
            f"n_components={n_components} needs at least as many rows, but X has "
            f"n_samples={data.n_counted}{'' if data.weights is None else ' with positive weight'}. "
            "Use fewer components or more rows."
        )
    if data.labels is not None and data.labels.max() >= n_components:
        raise ValueError(
            f"labels is {data.labels.max()} at row {data.labels.argmax()}, but the components are "
            f"numbered 0 to {n_components - 1}. Raise n_components, or number the classes from 0."
        )
    return data
