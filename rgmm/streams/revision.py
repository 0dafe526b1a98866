"""Searching again in mid-stream, once rows have come that the model does not explain.

Steps of SGD cannot move a component to a new cluster, or learn a column that the start lacked. So
such rows are set aside. A search then runs on them, and on rows drawn from the model, which stand
for all the others. Its result replaces the model if it is clearly better.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from rgmm import kernels
from rgmm.core.covariance_types import CovarianceType
from rgmm.core.densities import GAUSSIAN, StudentT
from rgmm.core.frozen import count_parameters
from rgmm.core.parameters import Parameters
from rgmm.core.penalizer import Penalizer
from rgmm.data import Data, LocalData
from rgmm.data.scales import Scales
from rgmm.data.source import Context, joined
from rgmm.fitting.fit import Fit, Fitter, WarmStart
from rgmm.fitting.progress import Progress
from rgmm.fitting.settings import Settings
from rgmm.kernels import Block
from rgmm.model.arrays import Arrays
from rgmm.model.scoring import draw_rows, mean_log_density

_FAR = 1e-5  # the chance that a Gaussian's own row counts as far from it
_SPARE_ROWS = 3  # set aside beyond those that a component needs, before a search
_MIN_VALUES = 100  # from which a column counts as learned
_LIGHT_TAILS = StudentT(100.0)
_MIN_GAIN = 10.0  # in nats, beyond BIC's charge, since a search returns the best of many tries


class UnseenColumns(NamedTuple):
    """What the last search saw of each column, if some were absent, rare or constant."""

    n_values: np.ndarray  # (d,); 0 for a constant column
    constants: np.ndarray  # (d,); NaN for a column that is not constant

    @classmethod
    def of(cls, data: Data, scales: Scales) -> "UnseenColumns | None":
        constant = scales.tied == 1
        n_values = np.where(constant, 0, scales.observed * data.n_counted)
        n_values[scales.observed == 1] *= _MIN_VALUES  # no row lacked these
        return cls(n_values, np.where(constant, scales.centre, np.nan)).unless_learned()

    def unless_learned(self) -> "UnseenColumns | None":
        return self if self.mask.any() else None

    @property
    def mask(self) -> np.ndarray:
        return self.n_values < _MIN_VALUES

    def new_values(self, rows: np.ndarray) -> np.ndarray:
        """A mask (n, d) of the values that say something new about such a column."""
        return self.mask & ~np.isnan(rows) & (rows != self.constants)

    def after(self, rows: np.ndarray) -> "UnseenColumns | None":
        """The same, once a search has seen these rows."""
        counts = self.new_values(rows).sum(axis=0)
        varied = (counts > 0) & ~np.isnan(self.constants)
        n_values = np.where(varied, _MIN_VALUES, np.maximum(self.n_values, counts))
        return UnseenColumns(n_values, np.where(varied, np.nan, self.constants)).unless_learned()


class SetAsideRows(NamedTuple):
    """The stretch of a stream since the first row that was set aside."""

    model: dict[str, Any]  # the arguments of the `Mixture` from before that row
    memory: float  # the weight of the earlier rows that this model remembers
    rows: np.ndarray  # those set aside, as from `stacked`
    n_rows: int = 0  # all rows of the stretch
    total: float = 0.0  # their weight
    n_searches: int = 0  # that found nothing better

    @property
    def parameters(self) -> Parameters:
        return Arrays(**self.model).checked()[1]

    def is_ready(
        self, covariance_type: CovarianceType, enough: int, unlearned: UnseenColumns | None
    ) -> bool:
        """Whether to search now. A column is learned anew only from twice as many values."""
        needed = (
            covariance_type.rows_needed(self.rows.shape[1] - 2) + _SPARE_ROWS
        ) * 2**self.n_searches
        if unlearned:
            arrived = unlearned.new_values(self.rows[:, :-2]).any(axis=0)
            needed = max(needed, 2 * unlearned.n_values[arrived].max(initial=0))
        return self.n_rows >= enough and len(self.rows) >= needed


def stacked(data: LocalData) -> np.ndarray:
    """The rows, with their weights and labels as two last columns."""
    rows, weights, labels = data.weighted_block()
    return np.c_[rows, weights, labels]


def unstacked(lines: np.ndarray, context: Context) -> LocalData:
    """The inverse of `stacked`. The rows were checked under the options of their own batch."""
    context = Context(context.n_threads, context.columns._replace(missing=True))
    return joined(context, Block(lines[:, :-2], lines[:, -2], lines[:, -1].astype(np.intp)))


def are_far(rows: np.ndarray, parameters: Parameters) -> np.ndarray:
    """A mask of the rows at a large Mahalanobis distance from every component."""
    log_determinants = parameters.covariance_type.log_determinant(parameters.whiteners)
    level = parameters._replace(density=GAUSSIAN, noise=None)
    d = rows.shape[1]
    if np.isnan(rows).any():  # a conditional mean adds nothing to the distance
        rows = kernels.score(rows, level, "impute")
    level = level._replace(log_weights=np.zeros(len(level.means)) - log_determinants)
    squared_distances = -2 * kernels.top_two(rows, level)[2] - d * math.log(2 * math.pi)
    return ~(squared_distances < chdtri(d, _FAR))


def stand_in(
    window: SetAsideRows, unlearned: UnseenColumns | None, classes: tuple[int, ...], max_draws: int
) -> np.ndarray:
    """The rows set aside, and draws from the window's model for all other rows that count."""
    model = window.parameters
    n_components = len(model.means)
    aside = window.rows
    others = max(window.total - aside[:, -2].sum(), 0.0)
    weight = others + window.memory
    size = int(np.clip(weight * window.n_rows / window.total, 1, max_draws))
    rng = np.random.default_rng(window.n_rows)
    components = rng.choice(len(model.all_log_weights), size, p=np.exp(model.all_log_weights))
    rows = draw_rows(model, components, rng)
    # The stretch's far rows were set aside, so far draws stand only for rows before it.
    near = ~are_far(rows, model)
    weights = window.memory / size + near * others / max(near.sum(), 1)
    if unlearned:
        # The model knows nothing of these columns, and their past must not outvote new values.
        arrived = unlearned.new_values(aside[:, :-2]).any(axis=0)
        unknown = arrived | (unlearned.n_values < 2)
        rows[:, unknown] = unlearned.constants[unknown]
        rows[int(size * others / weight) :, arrived] = np.nan
    # Each component with a known class keeps a labelled row, however rare that class is for now.
    named = [label for label in classes if label < n_components]
    absent = np.setdiff1d(named, np.append(components, aside[:, -1])).astype(int)
    rows = np.vstack([rows, model.means[absent]])
    components = np.append(components, absent)
    weights = np.append(weights, np.full(len(absent), weight / size))
    labels = np.where(np.isin(components, named), components, -1)
    return np.vstack([aside, np.column_stack([rows, weights, labels])])


def better_fit(
    settings: Settings,
    data: LocalData,
    present: WarmStart,
    drawn_from: Parameters,
    new_columns: np.ndarray,
    progress: Progress,
) -> Fit | None:
    """A fit with the `present` numbering, if it is clearly better or has learned `new_columns`.

    The starts are the present model and a search's. If K is automatic, it may grow by one.
    """
    parameters, penalizer, _ = present
    assert penalizer is not None
    n_components = len(parameters.means)
    n_parameters = count_parameters(parameters, settings.frozen)
    margin = (_MIN_GAIN + n_parameters / n_components * math.log(data.size) / 2) / data.size
    if settings.learns_degrees_of_freedom:  # a search with heavy tails overlooks a small group
        settings = replace(settings, density=_LIGHT_TAILS)
    settings = replace(settings, tests_shares=False)  # the drawn rows' labels are of our own making
    best = None
    score = -math.inf
    for size in range(n_components, min(n_components + 1, settings.n_components) + 1):
        fixed = replace(settings, n_components=size, choose_k=False)
        fitter = Fitter(fixed, data, progress, partial=True, noise=parameters.noise)
        if size == n_components and not new_columns.any():
            fit = fitter.run(present)
            # Any fit gains up to about a nat for each parameter on the rows that it has seen.
            known = max(mean_log_density(each, data) for each in (parameters, drawn_from))
            gain = fit.score - known - n_parameters / data.size
            best = fit if gain > margin else None
            score = fit.score
        start = fitter.searched_start(parameters)
        prior = start.penalizer if settings.automatic_prior else None
        prior = _with_rounding(prior, penalizer, new_columns) if prior else fitter.penalizer(size)
        fit = fitter.run(WarmStart(start.parameters, prior, searched=True))
        if fit.score > score + margin:
            best = fit
            score = fit.score
    return best


def _with_rounding(new: Penalizer, old: Penalizer, new_columns: np.ndarray) -> Penalizer:
    """The new prior with the old one's guards against rounding, which drawn rows do not show."""
    known = np.resize(old.ridge, (len(new.scale), len(new_columns)))
    return new._replace(ridge=np.maximum(new.ridge, np.where(new_columns, 0, known)))
