"""How wide the data is within a cluster, estimated before any cluster is known.

Total variance is no guide: it grows with the gaps between clusters and with a single outlier.
These estimates are local and robust, use no seed, and follow any shift or rescaling of columns.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from rgmm.data import Data

_SAMPLE_ROWS = 512
_NEIGHBOUR_ROWS = 128
_FLOOR = 1e-4  # the smallest standard deviation, as a share of the column's width
_STEP_FLOOR = 1e-3  # the same, of its step: integers get scikit-learn's default ridge
_MIN_WIDTH = 1e-140


class Scales:
    """Attributes:
    centre: Each column's median.
    widths: Each column's typical span over a quarter of a cluster's distinct values, or 1
        for a column that is constant up to round-off.
    steps: Each column's smallest gap between distinct values: its resolution, if it is rounded.
    floor: Variances below which a direction counts as flat.
    """

    def __init__(self, data: Data, n_components: int) -> None:
        self._n_components = n_components
        size = max(_SAMPLE_ROWS, 8 * n_components)
        self._rows = data.sample(size, np.random.default_rng(0)).rows
        columns = np.sort(self._rows.T, axis=1)
        self.centre = columns[:, len(self._rows) // 2]
        self.widths = np.array([_width(column, 4 * n_components) for column in columns])
        round_off = 16 * np.finfo(float).eps * np.abs(self.centre)
        constant = np.flatnonzero(np.abs(columns[:, [0, -1]].T - self.centre).max(0) <= round_off)
        if len(constant):  # a rare value may have escaped the sample
            sums, counts = data.fold(_deviations, constant, self.centre, round_off)
            self.widths[constant] = np.where(counts, sums / np.maximum(counts, 1), 1)
        gaps = np.diff(columns, axis=1)
        gaps[constant] = 0
        self.steps = np.minimum(gaps.min(axis=1, where=gaps > 0, initial=np.inf), self.widths)
        for column in np.flatnonzero(self.widths < _MIN_WIDTH)[:1]:
            raise ValueError(
                f"Column {column} of X typically varies by only {self.widths[column]:g}, too "
                "little to square in float64. Rescale the column, or take its logarithm."
            )
        self.floor = np.max([_FLOOR * self.widths, _STEP_FLOOR * self.steps, round_off], 0) ** 2

    def standardize(self, rows: np.ndarray) -> np.ndarray:
        """Rows in units of the widths, clipped so that their squares stay finite."""
        return ((rows - self.centre) / self.widths).clip(-1e100, 1e100)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The shape of the differences between neighbours, at the size of the tightest ones."""
        size = max(_NEIGHBOUR_ROWS, 2 * self._n_components)
        rows = self.standardize(self._rows[:: -(-len(self._rows) // size)])
        # Ties in distance, as on a lattice, must not be settled by round-off.
        distances = cdist(rows, rows, "sqeuclidean") * (1 + 1e-6 * np.arange(len(rows)))
        distances[distances == 0] = np.inf
        rank = min(len(rows) // (8 * self._n_components) + 1, len(rows) - 1)
        neighbours = np.argpartition(distances, rank, axis=1)[:, rank]
        differences = rows - rows[neighbours]
        differences = differences[np.isfinite(distances[np.arange(len(rows)), neighbours])]
        if not len(differences):
            return np.zeros((len(self.widths), len(self.widths)))
        lengths = np.linalg.norm(differences, axis=1)
        tight = np.sort(lengths)[len(lengths) // 10]
        differences *= np.minimum(tight / lengths, 1)[:, None] * self.widths
        return differences.T @ differences / len(differences)


def _width(ascending: np.ndarray, n_parts: int) -> float:
    distinct = ascending[np.append(True, ascending[1:] > ascending[:-1])]
    if len(distinct) == 1:
        return 0.0
    window = min(len(distinct) // n_parts + 1, len(distinct) - 1)
    spans = distinct[window:] - distinct[:-window]
    spans.sort()
    return spans[(len(spans) - 1) // 2]


def _deviations(
    rows: np.ndarray, weights: Any, columns: np.ndarray, centre: np.ndarray, round_off: np.ndarray
) -> tuple:
    deviations = np.abs(rows[:, columns] - centre[columns])[... if weights is None else weights > 0]
    deviations[deviations <= round_off[columns]] = 0
    return deviations.sum(axis=0), np.count_nonzero(deviations, axis=0)
