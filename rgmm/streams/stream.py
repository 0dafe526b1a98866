"""What an estimator remembers between batches, and how its first rows become a start."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rgmm.core.covariance_types import covariance_type_named
from rgmm.core.parameters import Noise, Parameters
from rgmm.core.penalizer import Penalizer
from rgmm.data import Data, LocalData
from rgmm.data.scales import Scales
from rgmm.data.source import Context
from rgmm.fitting.fit import Fit, Fitter, WarmStart
from rgmm.fitting.given import continued
from rgmm.fitting.progress import Progress
from rgmm.fitting.settings import Settings
from rgmm.kernels import Block
from rgmm.mixture import mixture_of
from rgmm.model.arrays import Arrays
from rgmm.model.noise import bounding_box, widened
from rgmm.model.objective import Objective
from rgmm.streams import revision, steps
from rgmm.streams.revision import SetAsideRows, UnseenColumns

# Sizes of a fit, in rows times components.
_CHEAP_FIT = 10_000
_FULL_SEARCH = 500_000
# Factors by which the held rows grow between two fits of them.
_CHEAP_GROWTH = 2
_COSTLY_GROWTH = 8
_START_TOLERANCE = 1e-3
_INTERIM_ITERATIONS = 5  # the stream does the rest
_ROWS_FOR_SCALES = 100
_MAX_DRAWS = 8  # these three are in lengths of the warm-up
_MAX_SAMPLE = 16
_MAX_WINDOW = 64
_DECISIVE = 5  # times the rows that a component needs; a search on fewer is tried again
_DECISIVE_WITH_NOISE = 25  # noise explains a new group's rows too, so each row tells less
_MAX_PAUSE = 4  # in half-lives
_BOX_REACH = 20  # in sides; a glitch beyond it is noise without stretching the box
_BOX_PERIOD = 4  # in half-lives
_EMPTIED = 0.1  # of an equal share of the weight


class Stream(NamedTuple):
    """The state of `partial_fit`, beside the parameters."""

    n_rows: int = 0  # that had any weight
    total: float = 0.0  # their weight
    penalizer: dict[str, Any] | None = None
    settings: tuple = ()  # the options behind the penalizer
    held: np.ndarray | None = None  # the first rows, with their weights and labels as last columns
    n_searched: int = 0  # `n_rows` when the held rows were last fitted
    searched: bool = False  # whether the penalizer came from the search
    fingerprint: float | None = None  # the score of the last `fit`, to know its rows again
    faded_total: float | None = None  # what a half-life has left of `total`
    classes: tuple[int, ...] = ()  # the components that labels have named
    unlearned: UnseenColumns | None = None
    window: SetAsideRows | None = None
    paused_until: float = 0  # `n_rows`, before which far rows are not set aside
    labels_set_weights: bool = True
    flat: tuple[int, ...] = ()  # see `StudentT`
    recent_box: np.ndarray | None = None  # of the rows since the noise's box last shrank, (2, d)

    @classmethod
    def after(cls, settings: Settings, data: Data, scales: Scales, fit: Fit) -> "Stream":
        return cls(
            data.n_counted,
            data.total,
            fit.objective.penalizer._asdict(),
            _key(settings),
            n_searched=data.n_counted,
            searched=fit.searched,
            fingerprint=fit.score,
            classes=_classes((), data),
            unlearned=UnseenColumns.of(data, scales),
            labels_set_weights=fit.objective.labels_set_weights,
            flat=fit.solution.parameters.density.flat,
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values, so that a pickle names none of these classes."""
        nested = {"unlearned": self.unlearned, "window": self.window}
        return self._asdict() | {name: part and part._asdict() for name, part in nested.items()}

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Stream":
        unlearned = state.get("unlearned")
        window = state.get("window")
        return cls(**state)._replace(
            unlearned=UnseenColumns(**unlearned) if unlearned else None,
            window=SetAsideRows(**window) if window else None,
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
        """The parameters and the state after a batch that has some weight."""
        if parameters is not None and self.held is None:
            return _update(self, settings, parameters, batch, progress)
        n_rows = self.n_rows + batch.n_counted
        warm_up = _warm_up_rows(settings, batch.n_features)
        complete = n_rows >= warm_up
        held = None
        data = batch
        if self.held is not None or not complete:
            held = revision.stacked(_sample(batch, warm_up))
            held = held if self.held is None else np.vstack([self.held, held])
        if settings.prior is None and not complete:  # on so few rows, a component would collapse
            settings = replace(settings, prior="auto")
        growth = _CHEAP_GROWTH if _is_cheap(settings, self.n_searched) else _COSTLY_GROWTH
        if parameters is not None and not complete and n_rows < growth * self.n_searched:
            return _update(self._replace(held=held), settings, parameters, batch, progress)
        if held is not None:
            data = revision.unstacked(held, batch.context)
        parameters, stream = _begin(settings, data, progress, complete)
        return parameters, stream._replace(
            n_rows=n_rows, n_searched=n_rows, held=None if complete else held
        )

    def without_weight(self, settings: Settings, n_rows: int) -> "Stream":
        """The state after rows of weight 0, which only count towards a half-life."""
        if not (settings.half_life and self.n_rows):
            return self
        faded = _memory(self, settings, 0) * 0.5 ** (n_rows / settings.half_life)
        return self._replace(faded_total=faded)


def migrated(state: dict[str, Any], version: int) -> dict[str, Any]:
    """A stream's state from an earlier pickle format."""
    state = dict(state)
    if version < 2:  # it had only full covariances, and no labels
        if (held := state["held"]) is not None:
            state["held"] = np.column_stack([held, np.full(len(held), -1)])
        prior, reg_covar = state["settings"]
        state["settings"] = prior, reg_covar or 0.0, "full"
    if version < 3:
        state.pop("recent", None)  # rows for an emptied component, which are gathered anew
    if version < 3 and state["penalizer"]:  # it held a square root of the prior's scale
        state["penalizer"] = penalizer = dict(state["penalizer"])
        penalizer["scale"] = covariance_type_named(state["settings"][2]).gram(penalizer.pop("root"))
        penalizer["reg_covar"] = penalizer.pop("padding", 0.0)
    return state


def _begin(
    settings: Settings, data: Data, progress: Progress, complete: bool
) -> tuple[Parameters, Stream]:
    """Fit the first rows. Until they are `complete`, a rough fit will do."""
    settings = replace(_affordable(settings, data), tol=max(settings.tol, _START_TOLERANCE))
    if not (complete or _is_cheap(settings, data.n_rows)):
        max_iter = min(settings.max_iter, _INTERIM_ITERATIONS)
        settings = replace(settings, search_effort=0, max_iter=max_iter)
    searched = data
    if half_life := settings.half_life:
        # The search would count every light row as evidence. Labels are too scarce to thin out.
        searched = steps.decayed(data, half_life, thinned=data.labels is None)
    fitter = Fitter(settings, searched, progress, partial=True)
    fit = fitter.run()
    parameters = fit.parameters
    stream = Stream.after(settings, data, fitter.scales, fit)._replace(fingerprint=None)
    if not half_life:
        return parameters, stream
    data = steps.decayed(data, half_life)
    if settings.max_iter:
        objective = fit.objective._replace(data=data, n=data.total)
        parameters = steps.step(parameters, objective, 0.0)
    return parameters, stream._replace(faded_total=data.total)


def _update(
    stream: Stream, settings: Settings, parameters: Parameters, batch: Data, progress: Progress
) -> tuple[Parameters, Stream]:
    """Learn from a batch by SGD, and search again if rows that were set aside call for it."""
    fixed = replace(settings, n_components=len(parameters.means), choose_k=False)
    warm_up = _warm_up_rows(fixed, batch.n_features)
    if not stream.n_rows:  # a model assembled by hand is worth as much as a start
        stream = stream._replace(n_rows=warm_up, total=warm_up * batch.total / batch.n_counted)
    penalizer = stream.kept_penalizer(settings, parameters)
    penalizer = penalizer or _new_penalizer(fixed, parameters, batch, progress)
    noise = parameters.noise if settings.noise else None
    if settings.noise and not noise:
        noise = Fitter(fixed, batch, progress, partial=True).search.template.noise
    parameters = continued(parameters, fixed, noise)
    stream = _without_stale_parts(stream, parameters)._replace(
        penalizer=penalizer._asdict(),
        settings=_key(settings),
        fingerprint=None,
        classes=_classes(stream.classes, batch),
    )
    for part in steps.chunks(batch, settings.half_life):
        if not part.total:
            stream = stream.without_weight(settings, part.n_rows)
            continue
        if stream.held is None:
            stream = _set_aside(stream, settings, parameters, _sample(part, warm_up), warm_up)
        parameters, stream = _descend(stream, settings, parameters, part, warm_up)
        if stream.window and stream.window.is_ready(
            settings.covariance_type, warm_up, stream.unlearned
        ):
            parameters, stream = _revise(
                stream, settings, parameters, part.context, warm_up, progress
            )
    return parameters, stream


def _descend(
    stream: Stream, settings: Settings, parameters: Parameters, batch: Data, warm_up: int
) -> tuple[Parameters, Stream]:
    """The steps of SGD on one batch, or on one chunk of it under a half-life."""
    assert stream.penalizer
    penalizer = Penalizer(**stream.penalizer)
    n_rows = stream.n_rows + batch.n_counted
    total = stream.total + batch.total
    objective = Objective(batch, penalizer, total, settings.frozen, stream.labels_set_weights)
    parameters = parameters._replace(density=parameters.density.with_flat(stream.flat))
    parameters, stream = _with_new_box(stream, settings, parameters, batch)
    if half_life := settings.half_life:
        memory = _memory(stream, settings, warm_up) * 0.5 ** (batch.n_rows / half_life)
        batch = steps.decayed(batch, half_life)
        objective = objective._replace(data=batch, n=memory + batch.total)
        parameters = steps.step(parameters, objective, memory)
    else:
        memory = total * steps.remembered_rows(stream.n_rows, n_rows, warm_up) / n_rows
        parameters = steps.several_steps(parameters, objective, memory, warm_up)
    if settings.learns_degrees_of_freedom:
        parameters = steps.step_degrees_of_freedom(parameters, batch, memory)
    faded_total = objective.n if half_life else None
    return parameters, stream._replace(n_rows=n_rows, total=total, faded_total=faded_total)


def _with_new_box(
    stream: Stream, settings: Settings, parameters: Parameters, batch: Data
) -> tuple[Parameters, Stream]:
    """The noise's box grows to cover a batch. Under a half-life, it shrinks in time too."""
    if not (noise := parameters.noise):
        return parameters, stream
    reach = _BOX_REACH * (noise.high - noise.low)
    box = bounding_box(batch, noise.low, noise.high, reach)
    if settings.half_life:
        heaviest = parameters.means[parameters.log_weights.argmax()]
        earlier = [heaviest, heaviest] if stream.recent_box is None else stream.recent_box
        recent = bounding_box(batch, earlier[0], earlier[1], reach)
        period = _BOX_PERIOD * settings.half_life
        shrinks = stream.n_rows // period < (stream.n_rows + batch.n_counted) // period
        box = recent if shrinks else box
        stream = stream._replace(recent_box=None if shrinks else recent)
    return widened(parameters._replace(noise=Noise(noise.log_weight, *box))), stream


def _set_aside(
    stream: Stream, settings: Settings, parameters: Parameters, batch: LocalData, warm_up: int
) -> Stream:
    """Keep the rows that are far from the model, or that bring values of an unlearned column."""
    window = stream.window
    if window and window.n_rows > _MAX_WINDOW * warm_up:  # its few rows were only outliers
        window = None
    chosen: np.ndarray = np.zeros(batch.n_rows, bool)
    paused = stream.n_rows < max(stream.paused_until, _least_pause(parameters, warm_up))
    if settings.n_components > 1 and not paused:
        # The present model may have stretched a component over the new rows already.
        model = window.parameters if window else parameters
        chosen = revision.are_far(batch.rows, model) | _has_emptied(stream, settings, parameters)
    if stream.unlearned:
        chosen |= stream.unlearned.new_values(batch.rows).any(axis=1)
    if not (window or chosen.any()):
        return stream._replace(window=None)
    lines = revision.stacked(batch)
    if window is None:
        memory = _memory(stream, settings, warm_up)
        window = SetAsideRows(Arrays.of(parameters).needed(), memory, lines[:0])
    window = window._replace(
        memory=window.memory * 0.5 ** (batch.n_rows / (settings.half_life or math.inf)),
        rows=np.vstack([window.rows, lines[chosen]]),
        n_rows=window.n_rows + batch.n_rows,
        total=window.total + batch.total,
    )
    return stream._replace(window=window)


def _revise(
    stream: Stream,
    settings: Settings,
    parameters: Parameters,
    context: Context,
    warm_up: int,
    progress: Progress,
) -> tuple[Parameters, Stream]:
    """Search with the rows that were set aside, and drop them once that is decided."""
    window = stream.window
    unlearned = stream.unlearned
    d = parameters.means.shape[1]
    assert window and stream.penalizer
    present = WarmStart(parameters, Penalizer(**stream.penalizer), searched=True)
    n_draws = max(warm_up, min(_MAX_DRAWS * warm_up, _FULL_SEARCH // len(parameters.means)))
    lines = revision.stand_in(window, unlearned, stream.classes, n_draws)
    data = revision.unstacked(lines, context)
    new_columns: np.ndarray = np.zeros(d, bool)
    if unlearned:
        new_columns = unlearned.new_values(window.rows[:, :-2]).sum(axis=0) > 0
        unlearned = unlearned.after(window.rows[:, :-2])
    stream = stream._replace(window=None, unlearned=unlearned)
    try:
        fit = revision.better_fit(
            _affordable(settings, data), data, present, window.parameters, new_columns, progress
        )
    except (ValueError, OverflowError):  # a component collapsed, but the present model stands
        fit = None
    decisive = _DECISIVE_WITH_NOISE if settings.noise else _DECISIVE
    if fit is None and len(window.rows) < decisive * settings.covariance_type.rows_needed(d):
        retry = window._replace(n_searches=window.n_searches + 1)  # with twice as many rows
        return parameters, stream._replace(window=retry)
    if fit is None:  # pauses grow with the stream, so that outliers cause few searches
        pause = min(stream.n_rows, _MAX_PAUSE * (settings.half_life or math.inf))
        pause = max(pause, _least_pause(parameters, warm_up))
        return parameters, stream._replace(paused_until=stream.n_rows + pause)
    paused_until = stream.n_rows + _least_pause(parameters, warm_up)
    flat = tuple(column for column in stream.flat if not new_columns[column])
    penalizer = fit.objective.penalizer._asdict()
    stream = stream._replace(penalizer=penalizer, paused_until=paused_until, flat=flat)
    return fit.parameters, stream


def _least_pause(parameters: Parameters, warm_up: int) -> int:
    """The rows between two large searches, so that searching takes a small part of the time."""
    return warm_up * min(len(parameters.means) * warm_up // _FULL_SEARCH, _MAX_WINDOW)


def _has_emptied(stream: Stream, settings: Settings, parameters: Parameters) -> bool:
    """Whether a half-life has left a component free to move. Any rows may then be its cluster."""
    free = parameters.weights * len(parameters.means) < _EMPTIED
    free &= ~np.isin(np.arange(len(free)), stream.classes)
    if frozen := settings.frozen:
        free &= ~(frozen.weights | frozen.means)
    return bool(settings.half_life and free.any())


def _without_stale_parts(stream: Stream, parameters: Parameters) -> Stream:
    """The state without what it says of components or columns that were dropped by hand."""
    if stream.window and stream.window.model["means"].shape != parameters.means.shape:
        stream = stream._replace(window=None)
    if stream.penalizer and np.size(stream.penalizer["mean"]) != parameters.means.shape[1]:
        stream = stream._replace(unlearned=None, flat=(), recent_box=None)
    return stream


def _memory(stream: Stream, settings: Settings, warm_up: int) -> float:
    """The effective weight of all past rows."""
    n_rows = stream.n_rows
    if not settings.half_life:
        return stream.total * steps.remembered_rows(n_rows, n_rows, warm_up) / n_rows
    if stream.faded_total is None:
        return stream.total * steps.remaining_share(n_rows, settings.half_life)
    return stream.faded_total


def _new_penalizer(
    settings: Settings, parameters: Parameters, batch: Data, progress: Progress
) -> Penalizer:
    """A small batch cannot show the columns' scales, so rows drawn from the model do."""
    if isinstance(settings.prior, str) and batch.n_counted < _ROWS_FOR_SCALES:
        mixture = mixture_of(parameters)
        rows = mixture.sample(_ROWS_FOR_SCALES, random_state=0)[0]
        weights = np.full(len(rows), batch.total / batch.n_counted)
        batch = LocalData(Block(rows, weights), 1.0, batch.context)
    return Fitter(settings, batch, progress, partial=True).penalizer(len(parameters.means))


def _sample(batch: Data, warm_up: int) -> LocalData:
    """The rows that have weight, or a sample of them if the batch is large."""
    return batch.sample(_MAX_SAMPLE * warm_up, np.random.default_rng(0))


def _classes(known: tuple[int, ...], data: Data) -> tuple[int, ...]:
    if data.labels is None:
        return known
    return tuple(sorted({*known, *np.unique(data.labels).tolist()} - {-1}))


def _affordable(settings: Settings, data: Data) -> Settings:
    """The settings with less effort for a large search, which would hold up the stream."""
    n_rows = min(data.n_rows, _warm_up_rows(settings, data.n_features))
    share = min(_FULL_SEARCH / (settings.n_components * n_rows), 1)
    return replace(settings, search_effort=share * settings.search_effort)


def _is_cheap(settings: Settings, n_rows: int) -> bool:
    return settings.n_components * n_rows <= _CHEAP_FIT


def _warm_up_rows(settings: Settings, d: int) -> int:
    return max(10 * settings.n_components * (settings.covariance_type.block_size(d) + 1), 500)


def _key(settings: Settings) -> tuple:
    prior = settings.prior if isinstance(settings.prior, str) else None
    return prior, settings.reg_covar, settings.covariance_type.name
