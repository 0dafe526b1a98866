"""Starts of several kinds. Each is a mixture whose E-step marks out a partition of the rows."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.parameters import Parameters
from rgmm.data import LocalData
from rgmm.data.scales import Scales
from rgmm.search import kmeans

_MAX_SAMPLE_VALUES = 2**24
_MAX_SAMPLE_WORK = 3 * 10**8  # or the search's time would grow as K² from small K on
_LLOYD_STEPS = 6
_FEW_SHELLS = 3
_KMEANS_ROWS = 1024
_KMEANS_ROWS_PER_CENTRE = 30
_FAR = 1e6  # in deviations; a farther row's round-off would outweigh all other distances
_SHARPNESS = 0.1  # a start's deviation, as a fraction of its clusters'
_TRIMMED = 0.08  # the fraction of rows left out as strays
_NEIGHBOUR = 5  # they are those farthest from this neighbour


class StartMethod(NamedTuple):
    name: str  # one of `SKLEARN_METHODS`, or "concentric"
    scaling: str = "standardized"  # of the columns; or by their "range", or "whitened"
    tied: bool = False  # whether its first steps of EM share one covariance


SKLEARN_METHODS = ("kmeans", "k-means++", "random", "random_from_data")
_UNIFORM = ("random", "random_from_data")  # these pick their rows with equal chances
DEFAULT_METHODS = (
    StartMethod("kmeans"),
    StartMethod("kmeans", "range", tied=True),
    StartMethod("kmeans", "whitened"),  # for long, parallel clusters
    StartMethod("concentric", "whitened"),  # for groups that differ in size, not in place
    StartMethod("kmeans", "range"),
    StartMethod("kmeans", tied=True),
)


def sample_size(covariance_type: CovarianceType, n_components: int, d: int) -> int:
    """Enough rows to tell good mixtures from poor ones."""
    dimensions = n_components * (max(covariance_type.block_size(d), 2) + 1)
    affordable = _MAX_SAMPLE_WORK // covariance_type.unshared.row_work(n_components, d)
    wanted = max(min(20 * dimensions, affordable), 8 * dimensions, 2048)
    return min(wanted, max(_MAX_SAMPLE_VALUES // d, 4 * n_components))


class Starts:
    """Makes starts from a sample, for mixtures like the `template`.

    Attributes:
        inliers: Centred rows without far outliers, in units of the columns' widths.
    """

    def __init__(self, sample: LocalData, template: Parameters, scales: Scales) -> None:
        self._sample = sample
        self._template = template
        self._scales = scales
        rows = scales.standardize(sample.rows[:: sample.n_rows // 2048 + 1])
        lengths = np.einsum("ni,ni->n", rows, rows)
        # Outliers must set no spread. The margin keeps every row of a table that has none.
        rows = rows[lengths <= 25 * max(np.sort(lengths)[int(0.95 * (len(rows) - 1))], 1.0)]
        self._middle = rows.mean(axis=0)
        self.inliers = rows - self._middle
        squares = np.einsum("ni,ni->i", self.inliers, self.inliers)
        self._variances = np.maximum(squares / len(rows), 1e-2)
        # A step between two rounded values must not look like a gap between two clusters.
        self._squared_steps = 12 * scales.rounding_variances / scales.widths**2

    @cached_property
    def typical_rows(self) -> LocalData:
        """The rows that starts are made from. With noise or Student's t, strays are left out."""
        sample = self._sample
        if self._template.is_plain:
            return sample
        size = max(_KMEANS_ROWS, _KMEANS_ROWS_PER_CENTRE * len(self._template.means))
        sample = sample.sample(size, np.random.default_rng(0))
        points = self.standardized(sample.rows)
        others = points[:: len(points) // _KMEANS_ROWS + 1]
        # A far clump of fewer rows than this is strays too.
        rank = max(_NEIGHBOUR, len(others) // (8 * len(self._template.means)))
        if len(others) <= 4 * _NEIGHBOUR:
            return sample
        distances = np.partition(cdist(points, others, "sqeuclidean"), rank, axis=1)[:, rank]
        kept = np.flatnonzero(distances <= np.quantile(distances, 1 - _TRIMMED))
        return sample.fetch(kept, None if sample.weights is None else sample.weights[kept], 1.0)

    def make(self, method: StartMethod, n_components: int, rng: np.random.Generator) -> Parameters:
        size = max(_KMEANS_ROWS, _KMEANS_ROWS_PER_CENTRE * n_components)
        indices, weights, _ = self.typical_rows.draw(size, rng)
        axes = self._axes(method.scaling)
        weights = np.ones(len(indices)) if weights is None else weights / weights.mean()
        exact = self._points(self.typical_rows.rows[indices], axes)
        points = exact.clip(-_FAR, _FAR)
        # Among many shells of few wide rows, the innermost would go on to take most rows.
        n_shells = self._sample.n_rows / self._template.covariance_type.block_size(points.shape[1])
        if method.name == "concentric" and n_components <= max(n_shells, _FEW_SHELLS):
            centres = np.zeros((n_components, points.shape[1]))
            least = np.mean(self._squared_steps / (self._variances + self._squared_steps))
            return self._mixture(axes, centres, _radii(points, least, n_components, rng))
        n_steps = _LLOYD_STEPS if method.name in ("kmeans", "concentric") else 0
        spread = method.name not in _UNIFORM
        centres, squares, _ = kmeans.run(points, weights, n_components, rng, n_steps, spread=spread)
        if method.name == "random":  # nearly equal responsibilities for every row
            return self._mixture(axes, centres * 0.1, 1.0)
        deviation = _sharp_deviation(squares, points.shape[1])
        for j in np.flatnonzero(np.abs(centres).max(axis=1) > _FAR / 2):  # undo the clipping
            centres[j] = exact[np.abs(points - centres[j]).sum(axis=1).argmin()]
        return self._mixture(axes, centres, deviation)

    def around(self, means: np.ndarray) -> Parameters:
        """The start that gives each row to the nearest of these means."""
        covariance_type = self._template.covariance_type
        axes = self._axes("standardized")
        points = covariance_type.apply_to_rows(covariance_type.invert(axes), self.inliers)
        centres = self._points(means, axes)
        squares = np.square(points - centres[kmeans.nearest(points, centres)]).sum(axis=1)
        return self._mixture(axes, centres, _sharp_deviation(squares, points.shape[1]))

    def standardized(self, rows: np.ndarray) -> np.ndarray:
        """Centred rows with unit deviations, clipped so that their squares can be summed."""
        deviations = np.sqrt(self._template.covariance_type.restrict(self.mean_and_variances()[1]))
        rows = (self._scales.standardize(rows) - self._middle) * (self._scales.widths / deviations)
        return rows.clip(-_FAR, _FAR, out=rows)

    def single(self) -> Parameters:
        """One Gaussian that covers the rows."""
        return self._mixture(self._axes("standardized"), np.zeros((1, len(self._middle))), 1.0)

    def mean_and_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the inliers, in the data's units."""
        scales = self._scales
        return scales.centre + scales.widths * self._middle, scales.widths**2 * self._variances

    def _points(self, rows: np.ndarray, axes: np.ndarray) -> np.ndarray:
        covariance_type = self._template.covariance_type
        return covariance_type.apply_to_rows(
            covariance_type.invert(axes), self._scales.standardize(rows) - self._middle
        )

    def _mixture(
        self, axes: np.ndarray, centres: np.ndarray, deviations: np.ndarray | float
    ) -> Parameters:
        """Equal Gaussians that are round among the `_points`, with these centres and deviations."""
        covariance_type = self._template.covariance_type
        scales = self._scales
        zeros = np.zeros(len(centres))
        means = scales.centre + scales.widths * (
            covariance_type.apply_to_rows(axes, centres) + self._middle
        )
        axes = covariance_type.transpose(
            covariance_type.scale_columns(covariance_type.transpose(axes), scales.widths)
        )
        sizes = covariance_type.each(deviations + zeros)
        return Parameters(
            covariance_type, zeros, means, sizes * axes, covariance_type.invert(axes) / sizes
        )

    def _axes(self, scaling: str) -> np.ndarray:
        """The factor A, in units of the widths, for which A⁻¹ x is a row in that scaling."""
        covariance_type = self._template.covariance_type
        widths = self._scales.widths
        if scaling == "whitened" and covariance_type.block_size(len(widths)) > 1:
            return self._whitening
        variances = self._variances + self._squared_steps
        variances = self._range_variances if scaling == "range" else variances
        return covariance_type.from_diagonal(
            np.sqrt(covariance_type.restrict(variances * widths**2)) / widths
        )

    @cached_property
    def _range_variances(self) -> np.ndarray:
        return np.maximum(np.ptp(self.inliers, axis=0), 1) ** 2 / 12

    @cached_property
    def _whitening(self) -> np.ndarray:
        covariance_type = self._template.covariance_type
        n_rows, d = self.inliers.shape
        prior = self._variances * (1e-6 + d / n_rows * min(d / n_rows, 1)) + self._squared_steps
        covariance = covariance_type.scatter(self.inliers) / n_rows
        return covariance_type.factorize(covariance + covariance_type.from_diagonal(prior))[0]


def _sharp_deviation(squares: np.ndarray, d: int) -> float:
    """A deviation well below the median distance from a point to its centre."""
    squares = np.sort(squares[:: len(squares) // 64 + 1])
    return _SHARPNESS * max(squares[len(squares) // 2] / d, 1e-6) ** 0.5


def _radii(
    points: np.ndarray, least: float, n_components: int, rng: np.random.Generator
) -> np.ndarray:
    """Deviations that match random quantiles of the distance from the centre, plus `least`."""
    squares = np.sort(np.square(points).mean(axis=1))
    quantiles = (np.arange(n_components) + rng.uniform(0.2, 0.8, n_components)) / n_components
    return np.sqrt(squares[(quantiles * len(squares)).astype(int)] + max(least, 1e-6))
