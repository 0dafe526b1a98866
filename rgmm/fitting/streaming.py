"""What an estimator remembers between batches, and how its first rows become a start."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rgmm.data import Data, LocalData
from rgmm.data.base import joined
from rgmm.fitting import drift, stream_steps
from rgmm.fitting.fit import Fit, Fitter
from rgmm.fitting.initial_parameters import continued
from rgmm.fitting.progress import Progress
from rgmm.fitting.settings import Settings
from rgmm.kernels import Block
from rgmm.mixture import mixture_of, parameters_of
from rgmm.model.covariance_types import covariance_type_named
from rgmm.model.parameters import Parameters
from rgmm.model.penalizer import Penalizer
from rgmm.problem import Objective

_REFIT_GROWTH = 2
_CHEAP_FIT = 10_000  # rows times components
_START_TOLERANCE, _INTERIM_ITERATIONS = 1e-3, 5  # the stream does the rest
_ROWS_FOR_SCALES = 100


class Stream(NamedTuple):
    """It is pickled as a dict of plain values."""

    n_rows: int = 0
    total: float = 0.0  # the rows' weight
    penalizer: dict[str, Any] | None = None
    settings: tuple = ()  # the options behind the penalizer
    held: np.ndarray | None = None  # the first rows, with their weights and labels as last columns
    n_searched: int = 0
    searched: bool = False  # whether the penalizer came from the search
    recent: np.ndarray | None = None  # as `held`: the latest rows, while a component is empty
    fingerprint: float | None = None  # the score of the last `fit`, to know its rows again
    faded_total: float | None = None  # what a half-life has left of `total`

    @classmethod
    def after(cls, settings: Settings, data: Data, fit: Fit) -> "Stream":
        return cls(
            data.n_rows,
            data.total,
            fit.penalizer._asdict(),
            _key(settings),
            n_searched=data.n_rows,
            searched=fit.evidence is not None,
            fingerprint=fit.score,
        )

    def kept_penalizer(self, settings: Settings, parameters: Parameters) -> Penalizer | None:
        """An automatic prior is fixed once, or each small batch would bring its own objective."""
        if not (self.penalizer and isinstance(settings.prior, str)):
            return None
        penalizer = Penalizer(**self.penalizer)
        # Components or columns may have been dropped by hand.
        fits = (len(penalizer.zeta), np.size(penalizer.mean)) == parameters.means.shape
        return penalizer if fits and self.settings == _key(settings) else None

    def learn(
        self, settings: Settings, parameters: Parameters | None, batch: Data, progress: Progress
    ) -> tuple[Parameters, "Stream"]:
        n_rows, enough = self.n_rows + batch.n_rows, _warm_up_rows(settings, batch.n_features)
        held, complete = None, n_rows >= enough
        if self.held is not None or (parameters is None and not complete):
            held = _hold(self.held, batch, 16 * enough)
        due = held is not None and (complete or n_rows >= _REFIT_GROWTH * self.n_searched)
        if parameters is not None and not due:
            settings = replace(settings, n_components=len(parameters.means), choose_k=False)
            return _go_on(self._replace(held=held), settings, parameters, batch, progress)
        data = batch if held is None else _as_data(held, batch)
        parameters, stream = _begin(settings, data, progress, complete)
        return parameters, stream._replace(
            n_rows=n_rows, n_searched=n_rows, held=None if complete else held
        )


def migrated(state: dict[str, Any], version: int) -> dict[str, Any]:
    """A stream's state from an earlier pickle format."""
    state = dict(state)
    if version < 2:  # it had only full covariances, and no labels
        if (held := state["held"]) is not None:
            state["held"] = np.column_stack([held, np.full(len(held), -1)])
        prior, reg_covar = state["settings"]
        state["settings"] = prior, reg_covar or 0.0, "full"
    if version < 3 and state["penalizer"]:  # it held a square root of the prior's scale
        state["penalizer"] = penalizer = dict(state["penalizer"])
        penalizer["scale"] = covariance_type_named(state["settings"][2]).gram(penalizer.pop("root"))
        penalizer["reg_covar"] = penalizer.pop("padding", 0.0)
    return state


def _begin(
    settings: Settings, data: Data, progress: Progress, complete: bool
) -> tuple[Parameters, Stream]:
    """Fit the first rows. Until they are `complete`, a rough fit will do."""
    settings = replace(settings, tol=max(settings.tol, _START_TOLERANCE))
    if not complete and settings.n_components * data.n_rows > _CHEAP_FIT:
        max_iter = min(settings.max_iter, _INTERIM_ITERATIONS)
        settings = replace(settings, search_effort=0, max_iter=max_iter)
    searched = data
    if half_life := settings.half_life:
        # The search would count every light row as evidence. Labels are too scarce to thin out.
        searched = stream_steps.faded(data, half_life, thinned=data.labels is None)
    fit = Fitter(settings, searched, progress, partial=True).run()
    parameters = parameters_of(fit.mixture)
    stream = Stream.after(settings, data, fit)._replace(fingerprint=None)
    if not half_life:
        return parameters, stream
    data = stream_steps.faded(data, half_life)
    if settings.max_iter:
        objective = Objective(data, fit.penalizer, data.total, settings.frozen)
        parameters = stream_steps.step(parameters, objective, 0.0)
    return parameters, stream._replace(faded_total=data.total)


def _go_on(
    stream: Stream, settings: Settings, parameters: Parameters, batch: Data, progress: Progress
) -> tuple[Parameters, Stream]:
    unit = _warm_up_rows(settings, batch.n_features)
    if not stream.n_rows:  # a model assembled by hand is worth as much as a start
        stream = stream._replace(n_rows=unit, total=unit * batch.total / batch.n_rows)
    penalizer = stream.kept_penalizer(settings, parameters)
    penalizer = penalizer or _new_penalizer(settings, parameters, batch, progress)
    objective = Objective(batch, penalizer, stream.total + batch.total, settings.frozen)
    noise = parameters.noise if settings.noise else None
    if settings.noise and not noise:
        noise = Fitter(settings, batch, progress, partial=True).search.template.noise
    parameters = continued(parameters, settings, noise)
    if settings.half_life is None:
        parameters = stream_steps.average(parameters, objective, stream.n_rows, unit)
        stream = stream._replace(faded_total=None, recent=None)
    else:
        parameters, stream = _fade(stream, settings, parameters, objective, progress)
    return parameters, stream._replace(
        n_rows=stream.n_rows + batch.n_rows,
        total=objective.n,
        penalizer=penalizer._asdict(),
        settings=_key(settings),
        fingerprint=None,
    )


def _fade(
    stream: Stream,
    settings: Settings,
    parameters: Parameters,
    objective: Objective,
    progress: Progress,
) -> tuple[Parameters, Stream]:
    half_life, total, recent = settings.half_life, stream.faded_total, stream.recent
    assert half_life
    if total is None:
        total = stream.total * stream_steps.remaining_share(stream.n_rows, half_life)
    enough = _warm_up_rows(settings, objective.data.n_features)
    for part in stream_steps.stretches(objective.data, half_life):
        total = memory = total * 0.5 ** (part.n_rows / half_life)
        if not part.total:
            continue
        fresh = stream_steps.faded(part, half_life)
        total += fresh.total
        parameters = stream_steps.step(parameters, objective._replace(data=fresh, n=total), memory)
        # A component that labels name is its class's, however rare that is for now.
        if part.labels is not None or not drift.has_emptied(parameters, settings.frozen):
            recent = None
        elif len(recent := _hold(recent, part, enough)) >= enough:
            search = Fitter(settings, _as_data(recent, part), progress, partial=True).search
            parameters, recent = drift.reseed(parameters, search, settings.frozen), None
            parameters = continued(parameters, settings, parameters.noise)
    return parameters, stream._replace(faded_total=total, recent=recent)


def _new_penalizer(
    settings: Settings, parameters: Parameters, batch: Data, progress: Progress
) -> Penalizer:
    """A small batch cannot show the columns' scales, so rows drawn from the model do."""
    if isinstance(settings.prior, str) and batch.n_counted < _ROWS_FOR_SCALES:
        mixture = mixture_of(parameters, None)
        rows = mixture.sample(_ROWS_FOR_SCALES, random_state=0)[0]
        weights = np.full(len(rows), batch.total / batch.n_counted)
        batch = LocalData(Block(rows, weights), 1.0, batch.context)
    return Fitter(settings, batch, progress, partial=True).penalizer(len(parameters.means))


def _hold(held: np.ndarray | None, batch: Data, limit: int) -> np.ndarray:
    """The held rows and this batch, or a sample of it if it is large."""
    block = batch.sample(limit, np.random.default_rng(0)).weighted_block()
    lines = np.c_[block.rows, block.weights, block.labels]
    return lines if held is None else np.vstack([held, lines])


def _as_data(lines: np.ndarray, batch: Data) -> LocalData:
    return joined(batch.context, Block(lines[:, :-2], lines[:, -2], lines[:, -1].astype(np.intp)))


def _warm_up_rows(settings: Settings, d: int) -> int:
    return max(10 * settings.n_components * (settings.kind.block_size(d) + 1), 500)


def _key(settings: Settings) -> tuple:
    prior = settings.prior if isinstance(settings.prior, str) else None
    return prior, settings.reg_covar, settings.kind.name
