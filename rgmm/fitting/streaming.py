"""Riemannian SGD on batches that are seen once."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rgmm.data import Data, LocalData
from rgmm.data.base import joined
from rgmm.fitting.drift import has_emptied, reseed
from rgmm.fitting.fitter import Fitter
from rgmm.fitting.given import with_frozen_parts
from rgmm.fitting.reports import Reporter
from rgmm.fitting.settings import Settings
from rgmm.kernels import Block
from rgmm.model.components import Components
from rgmm.model.objective import Objective
from rgmm.model.penalizer import Penalizer

_MAX_STEPS_PER_BATCH, _MAX_FADING_STEPS = 8, 64
_MEMORY_GROWTH = 0.6  # steps then shrink as t^-0.6; at 1/t, early errors would fade too slowly
_REFIT_GROWTH = 2
_CHEAP_FIT = 10_000  # rows times components
_START_TOLERANCE, _INTERIM_ITERATIONS = 1e-3, 5  # the stream does the rest


class Stream(NamedTuple):
    """What an estimator remembers of its rows. It is pickled as a dict of plain values."""

    n_rows: int = 0
    total: float = 0.0  # the rows' weight, as far as it has not faded
    penalizer: dict[str, Any] | None = None
    settings: tuple = ()  # the options behind the penalizer
    held: np.ndarray | None = None  # the first rows, with their weights and labels as last columns
    n_searched: int = 0
    searched: bool = False  # whether the penalizer came from the search
    recent: np.ndarray | None = None  # as `held`: the latest rows, while a component is empty
    fingerprint: float | None = None  # the score of the last `fit`, to know its rows again

    @classmethod
    def after(
        cls, settings: Settings, data: Data, penalizer: Penalizer, searched: bool
    ) -> "Stream":
        prior = penalizer._asdict(), _key(settings)
        return cls(data.n_rows, data.total, *prior, None, data.n_rows, searched)

    def kept_penalizer(self, settings: Settings) -> Penalizer | None:
        """An automatic prior is fixed once, or each small batch would bring its own objective."""
        same = (
            self.penalizer and isinstance(settings.prior, str) and self.settings == _key(settings)
        )
        return Penalizer(**self.penalizer) if same and self.penalizer else None

    def learn(
        self, settings: Settings, components: Components | None, batch: Data, reporter: Reporter
    ) -> tuple[Components, "Stream"]:
        n_rows, enough = self.n_rows + batch.n_rows, _warm_up_rows(settings, batch.n_features)
        held = None
        if self.held is not None or (components is None and n_rows < enough):
            held = _hold(self.held, batch, 16 * enough)
        complete = n_rows >= enough
        if components is None or (
            held is not None and (complete or n_rows >= _REFIT_GROWTH * self.n_searched)
        ):
            data = batch if held is None else _as_data(held, batch)
            components, stream = _begin(settings, data, reporter, complete)
            return components, stream._replace(
                n_rows=n_rows, n_searched=n_rows, held=None if complete else held
            )

        size = len(components.means)
        settings = replace(settings, n_components=size, choose=False)
        penalizer = self.kept_penalizer(settings) or Fitter(
            settings, batch, reporter, partial=True
        ).penalizer(size)
        stream = self._replace(
            penalizer=penalizer._asdict(), settings=_key(settings), held=held, fingerprint=None
        )
        components = with_frozen_parts(components, settings)
        if settings.half_life is None:
            return stream._average(settings, components, batch, penalizer)
        return stream._fade(settings, components, batch, penalizer, reporter)

    def _average(
        self, settings: Settings, components: Components, batch: Data, penalizer: Penalizer
    ) -> tuple[Components, "Stream"]:
        n_rows, total = self.n_rows + batch.n_rows, self.total + batch.total
        unit = _warm_up_rows(settings, batch.n_features)
        memory = min(self.n_rows, unit * (n_rows / unit) ** _MEMORY_GROWTH) * total / n_rows
        n_steps = min(max(batch.n_rows // (2 * unit), 1), _MAX_STEPS_PER_BATCH)
        for step in range(n_steps):
            indices = np.arange(step, batch.n_rows, n_steps)
            weights = None if batch.weights is None else batch.weights[indices]
            part = batch if n_steps == 1 else batch.take(indices, weights, batch.scale)
            components = _step(
                components, Objective(part, penalizer, total, settings.frozen), memory
            )
        return components, self._replace(n_rows=n_rows, total=total)

    def _fade(
        self,
        settings: Settings,
        components: Components,
        batch: Data,
        penalizer: Penalizer,
        reporter: Reporter,
    ) -> tuple[Components, "Stream"]:
        """Each row's weight halves with every `half_life` rows that follow it."""
        assert settings.half_life
        n_steps = min(
            math.ceil(2 * batch.n_rows / settings.half_life), _MAX_FADING_STEPS, batch.n_rows
        )
        enough, recent = _warm_up_rows(settings, batch.n_features), self.recent
        total = (
            min(self.total, _capacity(settings.half_life) * self.total / self.n_rows)
            if self.n_searched == self.n_rows
            else self.total
        )
        for indices in np.array_split(np.arange(batch.n_rows), n_steps):
            weights = None if batch.weights is None else batch.weights[indices]
            if weights is not None and not weights.any():
                total *= _fading(len(indices) + 1, settings.half_life)[0]
                continue
            faded = _fading(len(indices) + 1, settings.half_life)
            part = batch.take(indices, faded[1:] * (1 if weights is None else weights), batch.scale)
            memory, total = total * faded[0], total * faded[0] + part.total
            components = _step(
                components, Objective(part, penalizer, total, settings.frozen), memory
            )
            if settings.frozen or batch.labels is not None or not has_emptied(components):
                recent = None
                continue
            recent = _hold(recent, batch.take(indices, weights, batch.scale), enough)
            if len(recent) >= enough:
                fitter = Fitter(settings, _as_data(recent, batch), reporter, partial=True)
                components, recent = reseed(components, fitter.finder), None
        return components, self._replace(
            n_rows=self.n_rows + batch.n_rows, total=total, recent=recent
        )


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """From the first pickle format, which had only full covariances and no labels."""
    held = state["held"]
    if held is not None:
        held = np.column_stack([held, np.full(len(held), -1)])
    prior, reg_covar = state["settings"]
    return {**state, "held": held, "settings": (prior, reg_covar or 0.0, "full")}


def _begin(
    settings: Settings, data: Data, reporter: Reporter, complete: bool
) -> tuple[Components, Stream]:
    """Fit the first rows. Until they are `complete`, a rough fit will do."""
    settings = replace(settings, tol=max(settings.tol, _START_TOLERANCE))
    if not complete and settings.n_components * data.n_rows > _CHEAP_FIT:
        settings = replace(
            settings, search_effort=0, max_iter=min(settings.max_iter, _INTERIM_ITERATIONS)
        )
    if settings.half_life is not None:
        weights = _fading(data.n_rows, settings.half_life) * (
            1 if data.weights is None else data.weights
        )
        data = data.take(np.arange(data.n_rows), weights, data.scale) if weights.any() else data
    outcome = Fitter(settings, data, reporter, partial=True).run()
    stream = Stream.after(settings, data, outcome.penalizer, outcome.evidence is not None)
    return outcome.parameters.components, stream


def _step(components: Components, objective: Objective, memory: float) -> Components:
    """Move S_j to S_j + η (M_j − N_j S_j) / (b α_j), with α_j the updated weight.

    That is the preconditioned gradient under the Euclidean retraction. It is also a mean of the
    batch's moments and S_j with the weight `memory`, so it stays positive definite for one row.
    """
    batch, total = objective.data, objective.total
    if not batch.total:
        return components
    # The batch stands for the whole stream, which gives the prior its true share.
    objective, inertia = objective.on(batch.standing_for(total)), total * memory / batch.total
    at = objective.evaluate(components).checked()
    return objective.em_step(at, inertia * components.weights + 1e-12 * total)


def _fading(n_rows: int, half_life: float) -> np.ndarray:
    """The weights of consecutive rows, of which the last is the newest."""
    return np.exp2(np.arange(1 - n_rows, 1) / half_life)


def _capacity(half_life: float) -> float:
    """The weight of an endless stream of rows."""
    return -1 / math.expm1(-math.log(2) / half_life)


def _hold(held: np.ndarray | None, batch: Data, limit: int) -> np.ndarray:
    """The held rows and this batch, or a sample of it if it is large."""
    lines = np.column_stack(batch.sample(limit, np.random.default_rng(0)).weighted_block())
    return lines if held is None else np.vstack([held, lines])


def _as_data(lines: np.ndarray, batch: Data) -> LocalData:
    return joined(batch.context, Block(lines[:, :-2], lines[:, -2], lines[:, -1].astype(np.intp)))


def _warm_up_rows(settings: Settings, d: int) -> int:
    return max(10 * settings.n_components * (settings.family.form.order(d) + 1), 500)


def _key(settings: Settings) -> tuple:
    return (
        settings.prior if isinstance(settings.prior, str) else None,
        settings.padding,
        settings.family.name,
    )
