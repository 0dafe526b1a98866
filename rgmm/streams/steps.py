"""Riemannian SGD on batches that are seen once, with a memory that grows or one that fades."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import polygamma

from rgmm.core.densities import Numbers, StudentT
from rgmm.core.m_step import maximize
from rgmm.core.parameters import Parameters
from rgmm.core.problem import evaluate
from rgmm.core.terms import Moments
from rgmm.data import Data
from rgmm.fitting.degrees_of_freedom import LEAST, MOST, TAIL_ROWS, without_flat_columns
from rgmm.model.objective import Objective, checked
from rgmm.model.scoring import mean_log_density

_MAX_STEPS = 8  # in one batch
_MAX_FADING_STEPS = 64  # the same under a half-life
_MEMORY_GROWTH = 0.6  # steps then shrink as t^-0.6; at 1/t, early errors would fade too slowly
_FORGOTTEN = 40  # half-lives, after which a row has 1e-12 of its weight
_UNTHINNED = 2  # half-lives
_MAX_TAIL_STEP = 0.1  # in 1 / ν


def step(parameters: Parameters, objective: Objective, memory: float) -> Parameters:
    """Move S_j to S_j + η (M_j − N_j S_j) / (b α_j), with α_j the updated weight.

    That is the preconditioned gradient under the Euclidean retraction. It is also a mean of the
    batch's moments and S_j with the weight `memory`, so it stays positive definite for one row.
    """
    batch = objective.data
    n = objective.n
    if not batch.total:
        return parameters
    # The batch stands for the whole stream, which gives the prior its true share.
    objective = objective._replace(data=batch.standing_for(n))
    terms = objective.terms(objective.penalizer.reg_covar_correction(parameters))
    past = _Past(n * memory / batch.total)
    total = checked(evaluate([*terms, past], n, parameters)).moments
    return maximize(total, parameters, objective.frozen, 1e-12 * n)


class _Past(NamedTuple):
    """Earlier rows of this weight, as a term: their M-step gives the present parameters."""

    weight: float

    def moments(self, parameters: Parameters, offsets: Numbers) -> Moments:
        covariance_type = parameters.covariance_type
        weight_counts = self.weight * np.exp(parameters.all_log_weights)
        counts = weight_counts[: len(parameters.means)]
        matrix_counts = covariance_type.pool(counts)
        first = np.zeros(parameters.means.shape)
        second = covariance_type.from_diagonal(matrix_counts[:, None] + first[0])
        return Moments(0.0, counts, counts, weight_counts, matrix_counts, first, second)


def remembered_rows(n_before: int, n_rows: int, unit: int) -> float:
    """How many of the rows before a batch still count, when it has brought them to `n_rows`."""
    return min(n_before, unit * (n_rows / unit) ** _MEMORY_GROWTH)


def several_steps(
    parameters: Parameters, objective: Objective, memory: float, unit: int
) -> Parameters:
    """One step, or several on a large batch. `unit` rows are enough for one."""
    batch = objective.data
    n_steps = min(max(batch.n_counted // (2 * unit), 1), _MAX_STEPS)
    for first in range(n_steps):
        part = _rows(batch, np.arange(first, batch.n_rows, n_steps))
        parameters = step(parameters, objective._replace(data=part), memory)
    return parameters


def step_degrees_of_freedom(parameters: Parameters, batch: Data, memory: float) -> Parameters:
    """A step of Fisher scoring in 1 / ν, as long as the batch's share of the weight."""
    rows = without_flat_columns(batch.sample(TAIL_ROWS, np.random.default_rng(0)), parameters)
    tails = max(1 / parameters.density.degrees_of_freedom, 1 / MOST)
    lighter, heavier = (
        mean_log_density(parameters._replace(density=StudentT(1 / (tails + change))), rows)
        for change in (-1e-5, 1e-5)
    )
    nu = 1 / tails
    flat = parameters.density.flat
    d = batch.n_features - len(flat)
    # The information about ν is from Lange, Little and Taylor (1989), appendix B.
    information = (polygamma(1, nu / 2) - polygamma(1, (nu + d) / 2)) / 4
    information -= d * (nu + d + 4) / (2 * nu * (nu + d) * (nu + d + 2))
    change = (heavier - lighter) / 2e-5 / (nu**4 * information)
    change = np.clip(change * batch.total / (memory + batch.total), -_MAX_TAIL_STEP, _MAX_TAIL_STEP)
    tails = float(np.clip(tails + change, 1 / MOST, 1 / LEAST))
    return parameters._replace(density=StudentT(1 / tails, flat))


def chunks(batch: Data, half_life: float | None) -> Iterator[Data]:
    """The batch in order, in parts short enough for the model to follow a drift within it."""
    wanted = math.ceil(2 * batch.n_rows / half_life) if half_life else 1
    n_parts = min(wanted, _MAX_FADING_STEPS, batch.n_rows)
    return (_rows(batch, indices) for indices in np.array_split(np.arange(batch.n_rows), n_parts))


def decayed(batch: Data, half_life: float, *, thinned: bool = False) -> Data:
    """The rows that still count, each weight halved for every `half_life` rows that follow it.

    If `thinned`, a few old rows of ordinary weight stand for the many light ones.
    """
    last = batch.n_rows - 1 if batch.weights is None else np.flatnonzero(batch.weights)[-1]
    indices = np.arange(math.ceil(max(last - _FORGOTTEN * half_life, 0)), last + 1)
    weights = np.exp2(np.maximum((indices + 1 - batch.n_rows) / half_life, -2 * _FORGOTTEN))
    if thinned:
        chances = np.exp2(np.minimum((indices - last) / half_life + _UNTHINNED, 0))
        kept = np.random.default_rng(0).random(len(indices)) < chances
        indices = indices[kept]
        weights = (weights / chances)[kept]
    if batch.weights is not None:
        weights *= batch.weights[indices]
    return batch.take(indices, weights, batch.scale)


def remaining_share(n_rows: int, half_life: float) -> float:
    """What is left of the weight of consecutive equal rows, once the last has come."""
    rate = math.log(2) / half_life
    return math.expm1(-rate * n_rows) / math.expm1(-rate) / n_rows


def _rows(batch: Data, indices: np.ndarray) -> Data:
    if len(indices) == batch.n_rows:
        return batch
    weights = None if batch.weights is None else batch.weights[indices]
    return batch.take(indices, weights, batch.scale)
