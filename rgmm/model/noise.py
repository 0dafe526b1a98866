"""The uniform component that takes stray rows."""

import math

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.parameters import Noise
from rgmm.data import Data
from rgmm.data.scales import Scales
from rgmm.kernels import Block

_INITIAL_WEIGHT = 0.05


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


def bounding_box(data: Data, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the least box that holds this one and all rows that have weight."""
    (corners,) = data.fold(_corners, work=data.n_features)
    return np.fmin.reduce([low, *corners]), np.fmax.reduce([high, *corners])


def _corners(block: Block) -> tuple[list[np.ndarray]]:
    """Each column's least and greatest value, in a list, which folding concatenates."""
    rows = block.rows if block.weights is None else block.rows[block.weights > 0]
    return ([np.fmin.reduce(rows), np.fmax.reduce(rows)] if len(rows) else [],)
