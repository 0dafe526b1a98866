"""Many steps of EM under a fixed prior, in one call of the kernel.

On a small table, Python would take most of each step. The steps of `SampleEM.run` and `run_em` are
the definition, and take over wherever this does not apply or fails.
"""

import math
from typing import NamedTuple

import numpy as np

from rgmm import kernels
from rgmm.core.covariance_types import SPHERICAL
from rgmm.core.parameters import Parameters
from rgmm.core.penalizer import Penalizer
from rgmm.core.statistics import Statistics
from rgmm.data import Data, LocalData

_MAX_PASS_WORK = 4e7  # a longer pass gains more from threads
_MAX_COLUMNS = 80  # of a dense matrix; BLAS is faster on larger ones
_MAX_WORK = 2e9  # of a call, which is what Ctrl-C has to wait for


class Steps(NamedTuple):
    parameters: Parameters  # those of the last E-step, or of one more M-step if a fit converged
    spread_log_weights: np.ndarray  # in the last E-step, where the ridge had lowered them
    statistics: Statistics
    second_moments: np.ndarray
    values: np.ndarray  # of each E-step
    converged: bool


def compiled_steps(
    data: Data,
    penalizer: Penalizer,
    like: Parameters,
    start: Statistics | None,
    n_steps: int,
    tolerance: float,
    before: float = math.inf,
) -> Steps | None:
    """At most `n_steps` E-steps and the M-steps between them, if the kernel can take them.

    The search has statistics to `start` from, and its values are log-likelihoods, of which the last
    was `before`. A fit starts at the parameters `like`, and its values include the prior.
    """
    covariance_type = like.covariance_type
    K, d = like.means.shape
    name = "VII" if covariance_type is SPHERICAL else getattr(covariance_type, "letters", "")
    work = data.n_rows * like.row_work // (1 + data.single)
    if (
        not isinstance(data, LocalData)
        or kernels.active_kernel() == "numpy"
        or work > _MAX_PASS_WORK
        or covariance_type.block_size(d) > _MAX_COLUMNS
        or penalizer.kappa
        or (covariance_type.structured and not (name and d > 1))
    ):
        return None
    n_matrices = covariance_type.n_covariances(K)
    numbers = np.zeros((6, K + 1))
    vectors = np.zeros((4, K, d))
    stacks = np.zeros((7, n_matrices, *like.factors.shape[1:]))
    log_weights, counts, scaled_counts, zeta, rho, log_volumes = numbers
    means, centres, ridge, log_shapes = vectors
    whiteners, factors, scatters, second, scale, axes, _ = stacks
    n_weights = K + bool(like.noise)
    zeta[:n_weights] = penalizer.all_zetas(like)
    rho[:n_matrices] = penalizer.rho
    ridge[:] = penalizer.ridge
    scale[:] = penalizer.scale
    if start:
        counts[:K], scaled_counts[:K], centres[:], scatters[:], counts[K] = start
    else:
        log_weights[:n_weights] = like.all_log_weights
        means[:] = like.means
        whiteners[:] = like.whiteners
        factors[:] = like.factors
    point = (covariance_type.structured and like.structure_point) or ()
    wholes = log_volumes[:K, None], log_shapes, axes.swapaxes(-1, -2)
    if point:  # every component gets a copy of what they share
        covariance_type.diagonal(axes)[:] = 1
        for whole, part in zip(wholes, point, strict=False):
            whole[:] = part
    values = np.empty(min(n_steps, int(_MAX_WORK / work)) + K)  # the last K are for the spread
    block = data.block._replace(rows=np.ascontiguousarray(data.rows, float), labels=data.labels)
    shapes = like._replace(log_weights=log_weights[:K], whiteners=whiteners)
    options = (
        data.scale,
        penalizer.reg_covar,
        tolerance,
        before,
        data.single,
        bool(start),
        not start,
    )
    n_values, converged = kernels.em(
        block, shapes, numbers, vectors, stacks, values, name, *options
    )
    data.context.rows_read += n_values * data.n_rows
    if not n_values:
        return None
    pairs = zip(wholes, point, strict=False)
    point = [whole.ravel()[: part.size].reshape(part.shape) for whole, part in pairs]
    return Steps(
        like.moved_to(log_weights[:n_weights], means, factors, whiteners, point or None),
        values[-K:],
        Statistics(counts[:K], scaled_counts[:K], centres, scatters, counts[K]),
        second,
        values[:n_values],
        converged,
    )
