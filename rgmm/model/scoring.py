"""A mixture's scores of the rows of a table, block by block, and rows drawn from it."""

import math
from functools import partial

import numpy as np

from rgmm import kernels
from rgmm.core.parameters import Parameters
from rgmm.data import Columns, Data, Table, map_rows
from rgmm.kernels import Block


def score_table(
    parameters: Parameters, table: Table, columns: Columns, wanted: str, n_jobs: int | None
) -> Table:
    """`kernels.score` of every row; lazily if the table is on Dask."""
    shapes = {"log_density": (), "predict": (), "impute": parameters.means.shape[1:]}
    row_shape = shapes.get(wanted, parameters.all_log_weights.shape)
    like = np.empty((0, *row_shape), np.intp if wanted == "predict" else float)
    function = partial(kernels.score, parameters=parameters, wanted=wanted)
    return map_rows(table, columns, function, like, parameters.row_work, n_jobs)


def mean_log_density(parameters: Parameters, data: Data, *, completed: bool = False) -> float:
    """The weighted mean. If `completed`, a row counts under its most probable component alone."""
    (total,) = data.fold(_sum, parameters, completed, work=parameters.row_work)
    return data.scale * total / data.total


def criteria(parameters: Parameters, data: Data, n_parameters: int) -> dict[str, float]:
    """The mean log-likelihood, BIC, AIC and ICL."""
    mean = mean_log_density(parameters, data)
    charge = n_parameters * math.log(data.size)
    # ICL is BIC with each row's likelihood completed by its most probable component.
    completed = mean_log_density(parameters, data, completed=True)
    return {
        "log_likelihood": mean,
        "bic": charge - 2 * mean * data.size,
        "aic": 2 * n_parameters - 2 * mean * data.size,
        "icl": charge - 2 * completed * data.size,
    }


def _sum(block: Block, parameters: Parameters, completed: bool) -> tuple[float]:
    if not completed:
        return (block.total(kernels.score(block.rows, parameters, "log_density")),)
    parts = block.parts(len(parameters.means))
    peaks = (kernels.score(part.rows, parameters, "log_joint").max(axis=1) for part in parts)
    return (sum(map(Block.total, parts, peaks)),)


def draw_rows(parameters: Parameters, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A row from each of these components. The noise has the number K."""
    covariance_type, _, means, factors, _, density, noise, _ = parameters
    rows = rng.standard_normal((len(labels), means.shape[1]))
    rows *= density.radii(len(labels), rng)[:, None]
    for j, mean in enumerate(means):
        offsets = covariance_type.apply_to_rows(factors[j % len(factors)], rows[labels == j])
        rows[labels == j] = mean + offsets
    if noise:
        stray = labels == len(means)
        rows[stray] = rng.uniform(noise.low, noise.high, rows[stray].shape)
    return rows
