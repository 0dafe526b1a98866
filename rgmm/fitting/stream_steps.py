"""Riemannian SGD on batches that are seen once, with a memory that grows or one that fades."""

import math
from collections.abc import Iterator

import numpy as np

from rgmm.data import Data
from rgmm.fitting.local_fit import checked
from rgmm.model.parameters import Parameters
from rgmm.model.statistics import Statistics, m_step
from rgmm.problem import Objective, evaluate

_MAX_STEPS, _MAX_FADING_STEPS = 8, 64  # in one batch
_MEMORY_GROWTH = 0.6  # steps then shrink as t^-0.6; at 1/t, early errors would fade too slowly
_FORGOTTEN = 40  # half-lives, after which a row has 1e-12 of its weight
_UNTHINNED = 2  # half-lives


def step(parameters: Parameters, objective: Objective, memory: float) -> Parameters:
    """Move S_j to S_j + η (M_j − N_j S_j) / (b α_j), with α_j the updated weight.

    That is the preconditioned gradient under the Euclidean retraction. It is also a mean of the
    batch's moments and S_j with the weight `memory`, so it stays positive definite for one row.
    """
    batch, penalizer, n, frozen, _ = objective
    if not batch.total:
        return parameters
    # The batch stands for the whole stream, which gives the prior its true share.
    at = checked(evaluate(objective._replace(data=batch.standing_for(n)), parameters))
    past = _expected_statistics(parameters, n * memory / batch.total, penalizer.added_variances)
    rows = Statistics.of(parameters, at.moments, 1e-12 * n).merged(past, parameters.kind)
    return m_step(rows, penalizer, parameters, frozen)


def _expected_statistics(parameters: Parameters, n: float, added: np.ndarray) -> Statistics:
    """Those of n rows whose M-step, which adds these variances, gives these parameters."""
    kind, counts, noise = parameters.kind, n * parameters.weights, parameters.noise
    covariances = parameters.covariances
    kind.diagonal(covariances)[...] -= added
    scatters = kind.each(kind.pool(counts)) * covariances
    noise_count = n * math.exp(noise.log_weight) if noise else 0.0
    return Statistics(counts, counts, parameters.means, scatters, noise_count)


def average(parameters: Parameters, objective: Objective, n_before: int, unit: int) -> Parameters:
    """Learn from a batch that follows `n_before` rows. `unit` rows are enough for one step."""
    batch = objective.data
    n_rows = n_before + batch.n_rows
    remembered = min(n_before, unit * (n_rows / unit) ** _MEMORY_GROWTH)
    n_steps = min(max(batch.n_rows // (2 * unit), 1), _MAX_STEPS)
    for first in range(n_steps):
        part = _rows(batch, np.arange(first, batch.n_rows, n_steps))
        parameters = step(
            parameters, objective._replace(data=part), objective.n * remembered / n_rows
        )
    return parameters


def stretches(batch: Data, half_life: float) -> Iterator[Data]:
    """The batch in order, in parts short enough for the model to follow a drift within it."""
    n_parts = min(math.ceil(2 * batch.n_rows / half_life), _MAX_FADING_STEPS, batch.n_rows)
    return (_rows(batch, indices) for indices in np.array_split(np.arange(batch.n_rows), n_parts))


def faded(batch: Data, half_life: float, *, thinned: bool = False) -> Data:
    """The rows that still count, each weight halved for every `half_life` rows that follow it.

    If `thinned`, a few old rows of ordinary weight stand for the many light ones.
    """
    last = batch.n_rows - 1 if batch.weights is None else np.flatnonzero(batch.weights)[-1]
    indices = np.arange(math.ceil(max(last - _FORGOTTEN * half_life, 0)), last + 1)
    weights = np.exp2(np.maximum((indices + 1 - batch.n_rows) / half_life, -2 * _FORGOTTEN))
    if thinned:
        chances = np.exp2(np.minimum((indices - last) / half_life + _UNTHINNED, 0))
        kept = np.random.default_rng(0).random(len(indices)) < chances
        indices, weights = indices[kept], (weights / chances)[kept]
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
