"""The directions in which rows barely vary, as those of collinear columns and smooth curves.

Shrinking a shape to its diagonal would widen them: that biases a thin direction, and more in small
components than in large ones, which then take every row.
"""

from typing import NamedTuple

import numpy as np

from rgmm.data.scales import Scales
from rgmm.search.duplicates import distinct_rows

_HELD_OUT = 5  # one row in so many
_FLAT = 3e-5  # an eigenvalue of the correlations, as of a total that was stored rounded


class Spectrum(NamedTuple):
    """Principal axes of some rows' correlations, and the variance of other rows along each."""

    units: np.ndarray  # (d,), the columns' deviations
    axes: np.ndarray  # (d, d), as columns
    variances: np.ndarray  # (d,)
    n_rows: int  # distinct ones
    power: float = 1.0  # a lesser one narrows only part of the way

    def narrowed(self, diagonal: np.ndarray, margin: float) -> np.ndarray:
        """The matrix with this diagonal, cut to `margin` times the variance along each axis."""
        relative = diagonal / self.units**2
        ratios = margin * self.variances / np.maximum(relative @ self.axes**2, 1e-300)
        if ratios.min() >= 1:
            return np.diag(diagonal)
        narrowing = self.axes * np.minimum(ratios, 1) ** (self.power / 2) @ self.axes.T
        root = self.units[:, None] * narrowing * np.sqrt(relative)
        return root @ root.T


def held_out_spectrum(centred: np.ndarray, scales: Scales) -> Spectrum | None:
    """That of rows in units of the columns' widths, if there are enough of them.

    Rows also look flat in directions that they are too few to span. Held-out rows tell the two
    apart, whatever copies or near copies there are.
    """
    rows = centred[distinct_rows(centred)[0]]
    if len(rows) < 2 * _HELD_OUT:
        return None
    deviations = np.sqrt(np.square(rows).mean(axis=0) + scales.floor / scales.widths**2)
    rows = rows / deviations
    held_out = np.arange(len(rows)) % _HELD_OUT == 0
    kept = rows[~held_out]
    values, axes = np.linalg.eigh(kept.T @ kept / len(kept))
    variances = np.maximum(np.square(rows[held_out] @ axes).mean(axis=0), values)
    if (unspanned := values < _FLAT).any():  # their axes are arbitrary
        variances[unspanned] = variances[unspanned].mean()
    return Spectrum(scales.widths * deviations, axes, variances * (variances > _FLAT), len(rows))
