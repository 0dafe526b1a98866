"""The uniform component that takes stray rows."""

import math

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.densities import Numbers
from rgmm.core.parameters import Noise, Parameters
from rgmm.data import Data
from rgmm.data.scales import Scales
from rgmm.kernels import Block

_INITIAL_WEIGHT = 0.05
_LEAST_SIDE = 6  # in deviations: about the range of some hundreds of a Gaussian's rows


def initial_noise(data: Data, scales: Scales, covariance_type: CovarianceType) -> Noise:
    """A noise component on the bounding box of the rows that have weight."""
    low, high = bounding_box(data, scales.centre, scales.centre)
    # Each value stands for its rounding interval, so a constant column has a width too.
    margins = np.sqrt(3 * scales.rounding_variances)
    # A spherical component cannot be flat in a column that barely varies. A flat box would then
    # be denser than any component, and take every row.
    sides = high - low
    margins = np.maximum(margins, (np.sqrt(covariance_type.restrict(sides**2)) / 2 - sides) / 2)
    return Noise(math.log(_INITIAL_WEIGHT), low - margins, high + margins)


def bounding_box(
    data: Data, low: np.ndarray, high: np.ndarray, reach: Numbers = np.inf
) -> np.ndarray:
    """The corners of the least box that holds this one, and the values within `reach` of it."""
    (corners,) = data.fold(_corners, low - reach, high + reach, work=data.n_features)
    return np.array([np.fmin.reduce([low, *corners]), np.fmax.reduce([high, *corners])])


def _corners(block: Block, least: np.ndarray, most: np.ndarray) -> tuple[list[np.ndarray]]:
    """Each column's least and greatest value, in a list, which folding concatenates."""
    rows = block.rows if block.weights is None else block.rows[block.weights > 0]
    rows = np.where((least <= rows) & (rows <= most), rows, np.nan)
    return ([np.fmin.reduce(rows), np.fmax.reduce(rows)] if len(rows) else [],)


def widened(parameters: Parameters) -> Parameters:
    """The mixture whose box of noise, if it has one, is at least as wide as a typical component.

    A bounded column, as of survey answers, would otherwise be likelier as noise than in any group.
    """
    if not (noise := parameters.noise):
        return parameters
    least = _LEAST_SIDE * np.sqrt(within_variances(parameters))
    margins = np.maximum(least - (noise.high - noise.low), 0) / 2
    return parameters._replace(
        noise=Noise(noise.log_weight, noise.low - margins, noise.high + margins)
    )


def within_variances(parameters: Parameters) -> np.ndarray:
    """Each column's variance in the component of the median row, which strays do not inflate."""
    variances = parameters.variances
    weights = parameters.covariance_type.pool(parameters.weights)
    order = variances.argsort(axis=0)
    middle = (weights[order].cumsum(axis=0) < weights.sum() / 2).sum(axis=0)
    return np.take_along_axis(np.sort(variances, axis=0), middle[None], 0)[0]
