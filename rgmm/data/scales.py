"""How wide the data is within a cluster, estimated before any cluster is known.

Total variance is no guide: it grows with the gaps between clusters and with a single outlier.
These estimates are local and robust, use no seed, and follow any shift or rescaling of columns.
"""

import copy
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist

from rgmm.data.source import Data, LocalData
from rgmm.kernels import Block

_SAMPLE_ROWS = 512
_MAX_SAMPLE_ROWS = 4096
_NEIGHBOUR_ROWS = 128
_MAX_NEIGHBOUR_ROWS = 512
_RARE_VALUES = 32  # a column with fewer in the sample is looked through in full
_MIN_LATTICE_VALUES = 8  # fewer could be evenly spaced by chance
_MIN_GRID_VALUES = 5
_FLOOR = 1e-4  # the smallest standard deviation, as a share of the column's width
_STEP_FLOOR = 1e-3  # the same, of its step: integers get scikit-learn's default ridge
_SPIKE = 8
_RARELY_SET = 0.1  # of the rows
_DERIVED = 1e-6  # of a column's variance, which the other columns leave unexplained
_MIN_WIDTH = 1e-140


class Scales:
    """The location, width and rounding of each column.

    Attributes:
    centre: Each column's median.
    widths: Each column's typical span over a quarter of a cluster's distinct values, or 1
        for a column that is constant up to round-off.
    floor: Variances below which a direction counts as flat.
    rounding_variances: What rounding took from each column: its least step² / 12, or the floor.
    on_lattice: Whether every column lies on a lattice, as in a histogram.
    has_rounding: Whether any column is rounded, evenly or not.
    observed: The share of each column's values that are not missing.
    tied: The share of each column's values that equal another.
    """

    def __init__(
        self, data: Data, n_components: int, *, allow_empty: bool = False, largest: int = 0
    ) -> None:
        """Fits of up to `largest` components are compared, and so must have one floor."""
        self._n_components = n_components
        size = min(max(_SAMPLE_ROWS, 8 * n_components), _MAX_SAMPLE_ROWS)
        sample = data.sample(size, np.random.default_rng(0))
        self._rows = sample.rows
        columns, counts = self._locate(sample, data, allow_empty)
        round_off = 16 * np.finfo(float).eps * np.abs(self.centre)
        spread = np.maximum(self.centre - columns[:, 0], _at(columns, counts - 1) - self.centre)
        constant = ~(spread > round_off)
        repeats = columns[:, 1:] == columns[:, :-1]
        self.tied = repeats.sum(axis=1) / np.maximum(counts - 1, 1)
        distinct = columns.copy()
        distinct[:, 1:][repeats] = np.nan
        distinct.sort(axis=1)
        n_distinct = counts - repeats.sum(axis=1)
        # A spike is one value that recurs far more often than the others do.
        run = np.maximum(_SPIKE * counts // np.maximum(n_distinct, 1), _SPIKE // 2)
        self._spiked = (_spans(columns, run) == 0).any(axis=1)
        self.widths = np.where(constant, 1.0, _widths(distinct, n_distinct, 4 * n_components))
        if self.widths.min() < _MIN_WIDTH:
            raise ValueError(
                f"X typically varies by only {self.widths.min():g} in "
                f"{data.context.columns.describe(int(self.widths.argmin()))}, too little to square "
                "in float64. Rescale the column, or take its logarithm."
            )
        gaps = np.diff(distinct, axis=1)
        steps = np.fmin.reduce(gaps, axis=1, initial=np.inf)
        finest = self.widths
        if largest > n_components:
            finest = np.where(constant, 1.0, _widths(distinct, n_distinct, 4 * largest))
        steps = np.where(constant, 1.0, np.minimum(steps, finest))
        least = np.maximum(_FLOOR * finest, _STEP_FLOOR * steps)
        self.floor = np.maximum(least, round_off) ** 2
        # A column is rounded if it lies on a lattice, or if most of its values recur.
        n_repeated = (repeats[:, 1:] > repeats[:, :-1]).sum(axis=1) + repeats[:, :1].sum(axis=1)
        telling = (n_repeated > 0) | (n_distinct >= _MIN_LATTICE_VALUES)
        lattice = telling & _on_lattice(gaps, steps)
        rounded = ~constant & ((2 * n_repeated > n_distinct) | lattice)
        self.on_lattice = bool((lattice | constant).all())
        self.rounding_variances = np.maximum(rounded * steps**2 / 12, self.floor)
        # Or else it may lie on an uneven grid.
        uneven = np.flatnonzero(~(lattice | constant) & (n_repeated >= 3))
        grids = {column: _local_steps(columns[column]) for column in uneven}
        self._uneven_grids = {column: grid for column, grid in grids.items() if grid}
        self.has_rounding = bool(rounded.any() or self._uneven_grids)

    def _locate(
        self, sample: LocalData, data: Data, allow_empty: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Set `observed` and `centre`. Return each column's ascending values, and their number."""
        rows = sample.rows
        if sample.weights is not None:  # a row that counts twice recurs
            rows = np.vstack([rows, rows[sample.weights >= 2]])
        columns = np.sort(rows.T, axis=1)  # NaN sorts last
        counts = (columns == columns).sum(axis=1)
        self.observed = np.maximum(counts, 1) / len(rows)
        self.centre = _at(columns, counts // 2)
        if len(self._rows) < data.n_counted:
            columns = _with_rare_values(columns, self.centre, data)
            counts = (columns == columns).sum(axis=1)
            self.centre = np.where(np.isnan(self.centre), columns[:, 0], self.centre)
        if not (counts.all() or allow_empty):
            raise ValueError(
                f"X has no value in {data.context.columns.describe(int(counts.argmin()))}, so "
                "nothing can be learned about it. Drop the column."
            )
        self.centre[counts == 0] = 0
        return columns, counts

    def rounding_variances_at(self, places: np.ndarray) -> np.ndarray:
        """The same near each of some rows, since the logarithm of a count has no single step."""
        if not self._uneven_grids:
            return self.rounding_variances
        steps = np.zeros(places.shape)
        for column, (values, local_steps) in self._uneven_grids.items():
            steps[:, column] = np.interp(places[:, column], values, local_steps)
        return np.maximum(steps**2 / 12, self.rounding_variances)

    def standardize(self, rows: np.ndarray) -> np.ndarray:
        """Rows in units of the widths, clipped so that squares stay finite. NaN becomes 0."""
        rows = ((rows - self.centre) / self.widths).clip(-1e100, 1e100)
        rows[np.isnan(rows)] = 0
        return rows

    def flat_columns(self, *, derived: bool) -> tuple[int, ...]:
        """Those that nearly always have one value, and if `derived` those that others determine."""
        flat = (np.abs(self._rows - self.centre) > 0).mean(axis=0) < _RARELY_SET * self.observed
        rows = self._rows[~np.isnan(self._rows).any(axis=1)][:, ~flat]
        if derived and len(rows) > 2 * rows.shape[1] > 2:
            rows = (rows - rows.mean(axis=0)) / self.widths[~flat]
            rows /= np.linalg.norm(rows, axis=0) + 1e-300
            triangle, order = scipy.linalg.qr(rows, mode="r", pivoting=True)
            flat[np.flatnonzero(~flat)[order]] = triangle.diagonal() ** 2 < _DERIVED
        return () if flat.all() else tuple(np.flatnonzero(flat).tolist())

    def with_guarded_spikes(self, variances: np.ndarray) -> "Scales":
        """The same scales, but a column with a spike counts as rounded, with these variances."""
        twin = copy.copy(self)
        twin.rounding_variances = np.maximum(self.rounding_variances, self._spiked * variances)
        twin.has_rounding = self.has_rounding or bool(self._spiked.any())
        return twin

    @cached_property
    def differences(self) -> np.ndarray:
        """Rows whose scatter has the shape of the differences between neighbours.

        It has the size of the tightest ones.
        """
        size = min(max(_NEIGHBOUR_ROWS, 2 * self._n_components), _MAX_NEIGHBOUR_ROWS)
        rows = self.standardize(self._rows[:: -(-len(self._rows) // size)])
        # Ties in distance, as on a lattice, must not be settled by round-off.
        distances = cdist(rows, rows, "sqeuclidean") * (1 + 1e-6 * np.arange(len(rows)))
        distances[distances == 0] = np.inf
        rank = min(len(rows) // (8 * self._n_components) + 1, len(rows) - 1)
        neighbours = np.argpartition(distances, rank, axis=1)[:, rank]
        differences = rows - rows[neighbours]
        differences = differences[np.isfinite(distances[np.arange(len(rows)), neighbours])]
        if not len(differences):
            return differences
        lengths = np.linalg.norm(differences, axis=1)
        tight = np.sort(lengths)[len(lengths) // 10]
        differences *= np.minimum(tight / lengths, 1)[:, None] * self.widths
        return differences / np.sqrt(len(differences))


def _at(columns: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return columns[np.arange(len(columns)), positions]


def _spans(lines: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """How far each value lies below the one a window later in its line, or NaN if there is none."""
    ends = np.arange(lines.shape[1]) + windows[:, None]
    spans = np.take_along_axis(lines, np.minimum(ends, lines.shape[1] - 1), 1) - lines
    spans[ends >= lines.shape[1]] = np.nan
    return spans


def _widths(distinct: np.ndarray, n_distinct: np.ndarray, n_parts: int) -> np.ndarray:
    """The median span of a window of ascending values. Each line is padded with NaN."""
    windows = np.minimum(n_distinct // n_parts + 1, n_distinct - 1).clip(0)
    return _at(np.sort(_spans(distinct, windows), axis=1), (n_distinct - windows - 1) // 2)


def _on_lattice(gaps: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Whether the short gaps are whole steps, at least to the precision of a printed number."""
    with np.errstate(all="ignore"):
        ratios = gaps / steps[:, None]
        return ~((np.abs(ratios - np.rint(ratios)) > 0.05) & (ratios < 1e6)).any(axis=1)


def _local_steps(column: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A column's distinct values and the step of its grid at each, if it has a grid.

    A grid shows as neighbouring values that all recur. A step reaches halfway to each neighbour. It
    changes smoothly, so the wide gap beside a spike is no step.
    """
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    on_grid = np.convolve(counts == 1, np.ones(5))[2:-2] == 0
    if len(values) < _MIN_GRID_VALUES or not on_grid.any():
        return None
    gaps = sliding_window_view(np.pad(np.diff(values), 2, constant_values=np.inf), 4)
    steps = np.minimum(np.gradient(values), 2 * gaps.min(axis=1))
    return values, np.minimum(steps, np.interp(values, values[on_grid], steps[on_grid]))


def _with_rare_values(columns: np.ndarray, centre: np.ndarray, data: Data) -> np.ndarray:
    """Where nearly all of the sample is one value or missing, add the others from all rows."""
    usual = (columns == centre[:, None]) | np.isnan(columns)
    which = np.flatnonzero(columns.shape[1] - usual.sum(axis=1) < _RARE_VALUES)
    if not len(which):
        return columns
    (rare,) = data.fold(_rare_values, which, centre[which], work=8 * data.n_features)
    columns = np.hstack([columns, np.full((len(columns), _RARE_VALUES), np.nan)])
    columns[which, :-_RARE_VALUES] = np.where(usual[which], columns[which, :-_RARE_VALUES], np.nan)
    columns[which, -_RARE_VALUES:] = rare.lines
    return np.sort(columns, axis=1)


class _FirstValues:
    """The first few values of each line that are not NaN. Adding two joins their lines."""

    def __init__(self, lines: np.ndarray) -> None:
        line, position = np.nonzero(lines == lines)
        rank = np.arange(len(line)) - np.searchsorted(line, line)
        kept = rank < _RARE_VALUES
        self.lines = np.full((len(lines), _RARE_VALUES), np.nan)
        self.lines[line[kept], rank[kept]] = lines[line[kept], position[kept]]

    def __add__(self, other: "_FirstValues") -> "_FirstValues":
        return _FirstValues(np.hstack([self.lines, other.lines]))


def _rare_values(block: Block, which: np.ndarray, usual: np.ndarray) -> tuple[_FirstValues]:
    values = block.rows[:, which][... if block.weights is None else block.weights > 0]
    values[values == usual] = np.nan
    return (_FirstValues(values.T),)
