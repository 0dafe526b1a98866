"""Starts of several kinds. Each is a mixture whose E-step marks out a partition of the rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rgmm.data import LocalData
from rgmm.data.scales import Scales
from rgmm.model.components import Components
from rgmm.model.families import Family
from rgmm.search import kmeans

MAX_SAMPLE_VALUES = 2**24
_MAX_SAMPLE_WORK = 3 * 10**8  # or the search's time would grow as K² from small K on
_LLOYD_STEPS = 6
_KMEANS_ROWS, _KMEANS_ROWS_PER_CENTRE = 1024, 30
_FAR = 1e6
_SHARPNESS = 0.1  # a start's deviation, as a share of its clusters'


class Kind(NamedTuple):
    method: str  # one of `SKLEARN_METHODS`, or "shells"
    view: str = "standardized"  # of the columns; or "ranged", or "whitened"
    tied: bool = False  # whether its first steps share one covariance


SKLEARN_METHODS = ("kmeans", "k-means++", "random", "random_from_data")
# Blobs in two scalings, each also as ellipses of one shape; stripes; one centre at many scales.
VARIED_KINDS = (
    Kind("kmeans"),
    Kind("kmeans", "ranged", tied=True),
    Kind("kmeans", "whitened"),
    Kind("shells", "whitened"),
    Kind("kmeans", "ranged"),
    Kind("kmeans", tied=True),
)


def sample_size(family: Family, n_components: int, d: int) -> int:
    """Enough rows to tell good mixtures from poor ones."""
    dimensions = n_components * (max(family.form.order(d), 2) + 1)
    affordable = _MAX_SAMPLE_WORK // family.unshared.row_work(n_components, d)
    wanted = max(min(20 * dimensions, affordable), 8 * dimensions, 2048)
    return min(wanted, max(MAX_SAMPLE_VALUES // d, 4 * n_components))


class Starter:
    def __init__(self, sample: LocalData, family: Family, scales: Scales) -> None:
        self._sample, self._family, self._scales = sample, family.unshared, scales
        rows = scales.standardize(sample.rows[:: sample.n_rows // 2048 + 1])
        lengths = np.einsum("ni,ni->n", rows, rows)
        # Outliers must set no spread. The margin keeps every row of a table that has none.
        rows = rows[lengths <= 25 * max(np.sort(lengths)[int(0.95 * (len(rows) - 1))], 1.0)]
        self._middle = rows.mean(axis=0)
        self.bulk = rows - self._middle

    def starts(
        self, kinds: Sequence[Kind], n_components: int, rng: np.random.Generator
    ) -> Components:
        """One mixture for each kind, along a first axis."""
        form, sample = self._family.form, self._sample
        size = max(_KMEANS_ROWS, _KMEANS_ROWS_PER_CENTRE * n_components)
        indices, weights, _ = sample.draw(size, rng)
        weights = np.ones(len(indices)) if weights is None else weights / weights.mean()
        axes = np.stack([self._axes(kind.view) for kind in kinds])
        rows = self._scales.standardize(sample.rows[indices]) - self._middle
        exact = form.apply_to_rows(form.invert(axes), rows)
        points = exact.clip(-_FAR, _FAR)  # or one row's round-off would outweigh all distances
        methods = np.array([kind.method for kind in kinds])
        spread, moved = (methods == "kmeans") | (methods == "k-means++"), methods == "kmeans"
        centres = kmeans.seed(points, weights, n_components, spread, rng)
        if moved.any():
            centres[moved] = kmeans.lloyd(points[moved], weights, centres[moved], _LLOYD_STEPS)
        deviations = self._sharp(points, centres)
        for i, j in np.argwhere(np.abs(centres).max(axis=2) > _FAR / 2):
            centres[i, j] = exact[i, np.abs(points[i] - centres[i, j]).sum(axis=1).argmin()]
        for i in np.flatnonzero(methods == "random"):  # nearly equal shares of every row
            centres[i], deviations[i] = centres[i] * 0.1, 1
        for i in np.flatnonzero(methods == "shells"):
            centres[i], deviations[i] = 0, _radii(points[i], n_components, rng)
        return self._mixtures(axes, centres, deviations)

    def around(self, means: np.ndarray, *, sharp: bool = True) -> Components:
        """One mixture, along a first axis, that gives each row to the nearest of these means."""
        form, axes = self._family.form, self._axes("standardized")[None]
        inverse, centres = form.invert(axes), self._scales.standardize(means) - self._middle
        points, centres = (form.apply_to_rows(inverse, each) for each in (self.bulk, centres))
        deviations = self._sharp(points, centres) if sharp else np.ones(centres.shape[:2])
        return self._mixtures(axes, centres, deviations)

    def _sharp(self, points: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Deviations (C, K) well below the typical distance from a point to its centre."""
        points = points[:, :: points.shape[1] // 64 + 1]
        own = np.take_along_axis(centres, kmeans.nearest(points, centres)[..., None], axis=1)
        squares = np.sort(np.square(points - own).mean(axis=2), axis=1)[:, points.shape[1] // 2]
        deviations = _SHARPNESS * np.sqrt(np.maximum(squares, 1e-6))
        return deviations[:, None].repeat(centres.shape[1], axis=1)

    def _mixtures(
        self, axes: np.ndarray, centres: np.ndarray, deviations: np.ndarray
    ) -> Components:
        form, scales = self._family.form, self._scales
        means = scales.centre + scales.widths * (form.apply_to_rows(axes, centres) + self._middle)
        axes = form.transpose(form.scale_columns(form.transpose(axes), scales.widths))
        factors = form.each(deviations) * axes[:, None]
        return Components.from_factors(self._family, np.ones(deviations.shape), means, factors)

    def _axes(self, view: str) -> np.ndarray:
        """The factor A, in units of the widths, for which A⁻¹ x is that view of a row."""
        if view == "whitened" and self._family.form.order(self.bulk.shape[1]) > 1:
            return self._whitening
        widths = self._scales.widths
        variances = self._ranges**2 / 12 if view == "ranged" else self._variances
        return self._family.form.from_diagonal(
            np.sqrt(self._family.restrict(variances * widths**2)) / widths
        )

    @property
    def spreads(self) -> np.ndarray:
        """Each column's deviation in the data's units."""
        return self._family.form.diagonal(self._axes("standardized")) * self._scales.widths

    @cached_property
    def _variances(self) -> np.ndarray:
        return np.maximum(np.einsum("ni,ni->i", self.bulk, self.bulk) / len(self.bulk), 1e-2)

    @cached_property
    def _ranges(self) -> np.ndarray:
        return np.maximum(self.bulk.max(axis=0) - self.bulk.min(axis=0), 1)

    @cached_property
    def _whitening(self) -> np.ndarray:
        form, (n_rows, d) = self._family.form, self.bulk.shape
        prior = form.from_diagonal(self._variances) * (1e-6 * n_rows + d * min(d / n_rows, 1))
        return form.factor((form.scatter(self.bulk) + prior) / n_rows)


def _radii(points: np.ndarray, n_components: int, rng: np.random.Generator) -> np.ndarray:
    """Deviations that match random quantiles of the distance from the centre."""
    squares = np.sort(np.square(points).mean(axis=1))
    quantiles = (np.arange(n_components) + rng.uniform(0.2, 0.8, n_components)) / n_components
    return np.sqrt(np.maximum(squares[(quantiles * len(squares)).astype(int)], 1e-6))
