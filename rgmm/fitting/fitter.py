"""From checked settings and rows to a fitted mixture: find a start and a prior, and solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rgmm.data import Data
from rgmm.data.scales import Scales
from rgmm.data.threads import single_threaded_blas
from rgmm.fitting.given import contradicts_labels, given_starts, is_stale, with_frozen_parts
from rgmm.fitting.reports import Reporter
from rgmm.fitting.settings import Settings
from rgmm.fitting.shortcuts import local_fit
from rgmm.fitting.solvers import Fit, SolverOptions
from rgmm.model.components import Components, standard_components
from rgmm.model.objective import Objective
from rgmm.model.parameters import Parameters
from rgmm.model.penalizer import Penalizer
from rgmm.model.scoring import log_likelihood
from rgmm.prior import make_penalizer
from rgmm.search.arena import Found
from rgmm.search.finder import Finder
from rgmm.search.starts import sample_size
from rgmm.support.options import RandomState, make_generator

_SAME_EVIDENCE = 0.01  # in nats per row: a search ends before its winner has converged
_RETRIES = 5  # fresh starts, after a fit without a prior has collapsed
_COLLAPSE = (
    "A component collapsed onto too few distinct rows, where the likelihood has no maximum. "
    "Use prior='auto', set reg_covar, or lower n_components."
)
_OVERFLOW = (
    "The fit overflowed float64: some rows of X, or the given start, lie too many standard "
    "deviations from the rest. Drop or clip the extreme values, or transform the columns."
)


class Outcome(NamedTuple):
    parameters: Parameters
    penalizer: Penalizer
    score: float  # the mean log-density
    fit: Fit
    evidence: float | None  # if the prior came from the search


class Previous(NamedTuple):
    """An earlier fit to go on from."""

    components: Components
    penalizer: Penalizer | None  # if it was fitted to the same rows with the same settings
    searched: bool


@contextmanager
def numerics() -> Iterator[None]:
    """Keep BLAS off our threads' cores, and give a failed factorization its cause."""
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise ValueError(_OVERFLOW) from None


def estimator_generator(random_state: RandomState) -> np.random.Generator:
    """As in scikit-learn, `None` draws from NumPy's global state."""
    if random_state is None:
        return np.random.default_rng(np.random.randint(2**31 - 1, size=4))  # noqa: NPY002
    return make_generator(random_state)


def mean_log_density(parameters: Parameters, data: Data) -> float:
    return log_likelihood(parameters.components.gaussians(), data) / data.total


class Fitter:
    """Use it within `numerics`."""

    def __init__(
        self, settings: Settings, data: Data, reporter: Reporter, *, partial: bool = False
    ) -> None:
        """A `partial` table is the start of a stream, and may lack columns and rows for now."""
        size = (
            min(settings.n_components, data.n_counted) if settings.choose else settings.n_components
        )
        self._settings, self._data, self._reporter = settings, data, reporter
        self.rng = estimator_generator(settings.random_state)
        self.scales = Scales(data, size, allow_empty=partial)
        self.finder = Finder(
            data, settings.family, self.scales, size, settings.choose, settings.init_params,
            settings.search_effort, settings.padding, self.rng, reporter.tick,
        )  # fmt: skip
        self._solver = SolverOptions(
            settings.solver, settings.tol, settings.max_iter, self.scales, self.rng, reporter.tick,
            reporter.iteration,
        )  # fmt: skip

    def run(self, previous: Previous | None = None) -> Outcome:
        """The best fit, from the `previous` one, the user's start, or searches."""
        best = None
        for number, (start, found) in enumerate(self._starts(previous)):
            self._reporter.say(f"Initialization {number}")
            outcome = self._solve(start, found)
            if outcome and (best is None or _is_better(outcome, best)):
                best = outcome
        for _ in range(0 if best or previous or self._settings.given else _RETRIES):
            found = replace(self.finder, effort=0).search()
            if best := self._solve(found.components, found):
                break
        if best is None:
            raise ValueError(_COLLAPSE)
        return best

    def penalizer(self, n_components: int) -> Penalizer:
        """For a start that no search found."""
        settings = self._settings
        arguments = settings.prior, settings.family, n_components, self._data, self.scales
        return make_penalizer(*arguments, padding=settings.padding)

    def _starts(self, previous: Previous | None) -> Iterator[tuple[Components, Found | None]]:
        settings, data, finder = self._settings, self._data, self.finder
        if previous is not None and contradicts_labels(previous.components, data):
            previous = None
        if previous is not None:
            start = with_frozen_parts(previous.components, settings)
            size = sample_size(settings.family, *start.means.shape)
            if previous.penalizer is not None:
                yield start, Found(start, previous.penalizer, 0.0) if previous.searched else None
                return
            if settings.frozen or not is_stale(start, data.sample(size, self.rng)):
                yield start, finder.adopt(start) if previous.searched else None
                return
        self._reporter.stage("search")
        if previous is None and settings.given:
            for _ in range(settings.n_init if settings.given.means is None else 1):
                yield from ((start, None) for start in given_starts(settings, finder))
        elif data.labels is not None and data.labels.min() >= 0:
            yield self._class_estimates(), None
        else:
            searching = settings.max_iter or settings.choose or data.labels is not None
            earlier = previous.components if previous else None
            for _ in range(settings.n_init):
                self._reporter.stage("search")
                found = finder.search(earlier) if searching else finder.single()
                yield found.components, found

    def _class_estimates(self) -> Components:
        """With every row labelled, one step finds the means, and a second the exact scatters."""
        size = self._settings.n_components
        objective = Objective(self._data, self.penalizer(size), self._data.total)
        return objective.em_step(
            objective.evaluate(
                standard_components(self._settings.family, size, self.scales)
            ).checked()
        )

    def _solve(self, start: Components, found: Found | None) -> Outcome | None:
        """`None` if the fit collapses."""
        found = found if self._settings.automatic_prior else None
        penalizer = found.penalizer if found else self.penalizer(len(start.means))
        objective = Objective(self._data, penalizer, self._data.total, self._settings.frozen)
        self._reporter.stage("fit")
        try:
            fit = local_fit(objective, start, self._solver)
            parameters = Parameters.of(fit.components)
        except np.linalg.LinAlgError:
            if penalizer.bounds_covariances:
                raise
            return None
        self._reporter.say(
            f"Initialization {'converged' if fit.converged else 'did not converge'}."
        )
        family, factors = start.family, fit.components.factors
        flat = family.form.diagonal(factors) ** 2 < 1e-4 * family.restrict(self.scales.floor)
        if not penalizer.bounds_covariances and flat.any() and not self._settings.frozen:
            return None
        score = mean_log_density(parameters, self._data)
        return Outcome(parameters, penalizer, score, fit, found.evidence if found else None)


def _is_better(new: Outcome, old: Outcome) -> bool:
    """Searches choose priors of their own, so their costs cannot be compared."""
    if new.evidence is None or old.evidence is None:
        return new.fit.costs[-1] < old.fit.costs[-1]
    return new.score > old.score and new.evidence > old.evidence - _SAME_EVIDENCE
