"""From checked settings and rows to a fitted mixture."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rgmm import kernels
from rgmm.core.densities import GAUSSIAN
from rgmm.core.frozen import count_parameters
from rgmm.core.parameters import Noise, Parameters
from rgmm.core.penalizer import WEAK_ROWS, Penalizer
from rgmm.data import Data
from rgmm.data.scales import Scales
from rgmm.data.threads import single_threaded_blas
from rgmm.fitting import given
from rgmm.fitting.degrees_of_freedom import (
    TAIL_ROWS,
    solve_with_degrees_of_freedom,
    with_best_degrees_of_freedom,
)
from rgmm.fitting.order import in_order
from rgmm.fitting.progress import Progress
from rgmm.fitting.settings import Settings
from rgmm.fitting.solve import Solution, solve
from rgmm.fitting.solvers import SolverOptions
from rgmm.model.arrays import Arrays
from rgmm.model.noise import initial_noise, widened, within_variances
from rgmm.model.objective import Objective
from rgmm.model.scoring import mean_log_density
from rgmm.model.training import has_few_rows
from rgmm.prior import make_penalizer
from rgmm.search.conversion import converted, converted_prior, trial_point
from rgmm.search.labels import shares_differ
from rgmm.search.rounding import floored, guarded
from rgmm.search.sample_em import flat_columns
from rgmm.search.search import Search, Start
from rgmm.search.starts import sample_size
from rgmm.structures.base import Structured
from rgmm.support.options import RandomState, make_generator

_SAME_EVIDENCE = 0.01  # in nats per row: a search ends before its winner has converged
_MAX_INFLATION = 4  # the default prior's variances, over those that a component ends with
_MIN_GROUP = 10  # rows
# The limits of a fit that only compares two starts.
_ROUGH = 1e-3
_ROUGH_ITERATIONS = 20
_MAX_GUARDS = 4  # fits that start again, since a component collapsed onto a rounded value
_RETRIES = 5  # fresh starts, after a fit without a prior has collapsed


class CollapseError(ValueError):
    def __str__(self) -> str:
        return (
            "A component collapsed onto too few distinct rows, where the likelihood has no "
            "maximum. Use prior='auto', set reg_covar, or lower n_components."
        )


class Fit(NamedTuple):
    arrays: Arrays
    parameters: Parameters  # those that the arrays describe, to the last bit
    objective: Objective
    score: float  # the mean log-density
    solution: Solution
    evidence: float  # of its start
    searched: bool  # whether the prior came from the search


class WarmStart(NamedTuple):
    """An earlier fit to go on from."""

    parameters: Parameters
    penalizer: Penalizer | None  # if it was fitted to the same rows with the same settings
    searched: bool


class Fitter:
    """Fits one table with the estimator's settings. Use it within `numerics`.

    A `partial` table is the start of a stream, and may lack columns and rows for now. A stream
    that has a `noise` component goes on with it.
    """

    def __init__(
        self,
        settings: Settings,
        data: Data,
        progress: Progress,
        *,
        partial: bool = False,
        noise: Noise | None = None,
    ) -> None:
        if data.n_rows < 2 and not partial:
            raise ValueError("X has 1 sample, and a covariance needs at least 2. Give more rows.")
        self._settings = settings
        self._data = data
        self._progress = progress
        size = min(settings.n_components, data.n_counted if settings.choose_k else math.inf)
        self._rng = estimator_generator(settings.random_state)
        self.scales = Scales(data, int(size), allow_empty=partial, largest=settings.largest)
        covariance_type = flat_type = settings.covariance_type
        sizes = int(size), self.scales.centre, self.scales.widths
        if isinstance(covariance_type, Structured):
            trial_point(Parameters.standard(covariance_type, *sizes), self.scales)
            flat_type = covariance_type.flat_type
            covariance_type = covariance_type.searched_type
        template = Parameters.standard(covariance_type, *sizes)
        if settings.noise:
            initial = initial_noise(data, self.scales, covariance_type)
            noise = noise._replace(log_weight=initial.log_weight) if noise else initial
        density = settings.density
        if density != GAUSSIAN:
            density = density.with_flat(flat_columns(flat_type, self.scales))
        self.search = Search(
            data=data,
            template=template._replace(density=density).with_noise(noise),
            scales=self.scales,
            choose_k=settings.choose_k,
            method=settings.init_params,
            effort=settings.search_effort,
            reg_covar=settings.reg_covar,
            rng=self._rng,
            tick=progress.tick,
            repeated=settings.n_init > 1,
        )

    def run(self, previous: WarmStart | None = None, starts: Iterable[Start] = ()) -> Fit:
        """Find starts unless there are some, run the solver from each, and keep the best fit."""
        numbered = bool(previous or self._settings.initial) or self._data.labels is not None
        best = None
        for number, start in enumerate(starts or self.starts(previous)):
            self._progress.say(f"Initialization {number}")
            fit = self._solve(start, numbered)
            if fit and (best is None or _is_better(fit, best)):
                best = fit
        return best or self._after_collapse(previous)

    def _posed(self, start: Start) -> tuple[Objective, Start]:
        """The rows with the prior, the search's by default; and the start in the fitted type."""
        covariance_type = self._settings.covariance_type
        parameters = start.parameters
        searched = start.penalizer if self._settings.automatic_prior else None
        if searched:
            searched = converted_prior(searched, parameters, covariance_type)
        penalizer = searched or self.penalizer(len(parameters.means))
        density = parameters.density.with_flat(self.search.template.density.flat)
        parameters = converted(parameters._replace(density=density), covariance_type)
        objective = Objective(self._data, penalizer, self._data.total, self._settings.frozen)
        return objective, Start(parameters, searched, start.evidence)

    def _solve(self, start: Start, numbered: bool) -> Fit | None:
        """The fit, or `None` if a component collapses. A `numbered` start keeps its order."""
        objective, start = self._posed(start)
        searched = objective.penalizer is start.penalizer
        bounded = objective.penalizer.bounds_covariances
        try:
            solution = self._run_solver(objective, start.parameters)
            settings = self._settings
            if (
                settings.max_iter
                and settings.tests_shares
                and shares_differ(self._data, solution.parameters)
            ):
                objective = objective._replace(labels_set_weights=False)
                solution = self._run_solver(objective, solution.parameters)
            for _ in range(_MAX_GUARDS if searched else 0):
                if not (guard := self._guard(objective, solution)):
                    break
                objective = objective._replace(penalizer=guard)
                solution = self._run_solver(objective, start.parameters)
            # Each round divides a scale by 4 or more, and no covariance falls below its ridge.
            while searched and (lighter := _shrink_wide_priors(objective, solution)):
                objective = objective._replace(penalizer=lighter)
                solution = self._run_solver(objective, solution.parameters)
            if not numbered:
                parameters, penalizer = in_order(
                    solution.parameters, objective.penalizer, self.scales
                )
                solution = solution._replace(parameters=parameters)
                objective = objective._replace(penalizer=penalizer)
            arrays, parameters = Arrays.rounded(solution.parameters)
        except (np.linalg.LinAlgError, OverflowError):
            if bounded:
                raise
            return None
        if not (bounded or objective.frozen) and self._is_flat(solution):
            return None
        score = mean_log_density(parameters, self._data)
        return Fit(arrays, parameters, objective, score, solution, start.evidence, searched)

    def _guard(self, objective: Objective, solution: Solution) -> Penalizer | None:
        return guarded(
            objective.penalizer, solution.parameters, objective.n, self.scales, firm=True
        )

    def maximized(self, fit: Fit) -> tuple[Parameters, bool]:
        """The maximum of the likelihood near a fit, and whether any component would collapse there.

        Such a component keeps its prior. So do all, if one collapses on the way.
        """
        objective = fit.objective
        penalizer = objective.penalizer
        if self._settings.prior is None:
            return fit.parameters, False
        covariance_type = fit.parameters.covariance_type
        needed = covariance_type.rows_needed(self._data.n_features) + 1
        if covariance_type.shared:
            needed = self._data.n_features + len(fit.parameters.means) + 1

        def scarce(parameters: Parameters) -> np.ndarray:
            return covariance_type.pool(parameters.weights) * self._data.size < needed

        kept = scarce(fit.parameters)
        weak = WEAK_ROWS * objective.n / self._data.size
        shares = np.where(kept, 1, weak / np.maximum(penalizer.rho, weak))
        penalizer = penalizer._replace(
            rho=shares * penalizer.rho,
            scale=covariance_type.each(shares) * penalizer.scale,
            kappa=0.0,
            zeta=np.minimum(penalizer.zeta, weak),
        )
        if fit.searched:  # or a candidate that needs no guard would gain on those that do
            penalizer = floored(penalizer, fit.parameters, self.scales)
        objective = objective._replace(penalizer=penalizer)
        solution = self._run_solver(objective, fit.parameters)
        if (scarce(solution.parameters) > kept).any() or self._guard(objective, solution):
            return fit.parameters, True
        return solution.parameters, bool(kept.any())

    def _after_collapse(self, previous: WarmStart | None) -> Fit:
        """Without a prior, the search's best start may collapse where a random one does not."""
        for _ in range(0 if previous or self._settings.initial else _RETRIES):
            if fit := self._solve(
                replace(self.search, effort=0).run(), self._data.labels is not None
            ):
                return fit
        raise CollapseError

    def penalizer(self, n_components: int) -> Penalizer:
        """The prior for a start that no search found."""
        settings = self._settings
        arguments = settings.prior, settings.covariance_type, n_components, self._data, self.scales
        return make_penalizer(*arguments, reg_covar=settings.reg_covar)

    def starts(self, previous: WarmStart | None = None) -> Iterator[Start]:
        """The earlier fit, the user's start, or what `n_init` searches find."""
        settings = self._settings
        data = self._data
        search = self.search
        if previous and given.contradicts_labels(previous.parameters, data):
            previous = None
        # A component that went to stray rows would stay there, so new noise needs a new search.
        if previous and (previous.parameters.noise or settings.frozen or not settings.noise):
            start = given.continued(previous.parameters, settings, search.template.noise)
            if previous.penalizer:
                yield Start(start, previous.penalizer if previous.searched else None)
                return
            sample = data.sample(
                sample_size(settings.covariance_type, *start.means.shape), self._rng
            )
            if settings.frozen or not given.is_stale(start, sample):
                yield self.adopted(start) if previous.searched else Start(start)
                return
        from_user = settings.initial and not previous
        searching = settings.max_iter or settings.choose_k or data.labels is not None
        for _ in range(1 if from_user and settings.initial.means is not None else settings.n_init):
            self._progress.stage("search")
            if from_user:
                yield from map(Start, given.given_starts(settings, search))
            else:
                earlier = previous.parameters if previous else None
                yield self.searched_start(earlier) if searching else search.single()

    def adopted(self, parameters: Parameters) -> Start:
        """These parameters, with the prior that the search would give them."""
        start = self.search.adopt(converted(parameters, self.search.template.covariance_type))
        assert start.penalizer
        penalizer = converted_prior(start.penalizer, start.parameters, parameters.covariance_type)
        return Start(parameters, penalizer, start.evidence)

    def searched_start(self, earlier: Parameters | None) -> Start:
        """The search's start. With noise or Student's t, that of a plain mixture is tried too.

        Its own search may take a small group for strays. The likelihood then decides. If K is
        chosen, the fewer components win: a model that allows for strays should never need more.
        """
        settings = self._settings
        template = self.search.template
        data = self._data
        if template.is_plain or not settings.search_effort:
            return self.search.run(earlier)
        if data.labels is not None and data.labels.min() >= 0:  # strays cannot take a component
            return self._plain_start(earlier)
        rival = self._plain_start(earlier)
        start = self.search.run(earlier)
        if settings.choose_k:
            starts = (
                map(self._without_groups_of_noise, [start, rival])
                if template.noise
                else [start, rival]
            )
            return min(starts, key=lambda each: len(each.parameters.means))
        if rival.parameters.weights.min() * data.size < _MIN_GROUP:  # its component holds strays
            return start
        fits = [self._rough(start), self._rough(rival)]
        if settings.learns_degrees_of_freedom:  # tails that are too heavy favour a split group
            sample = data.sample(TAIL_ROWS, self._rng)
            fits = [with_best_degrees_of_freedom(each, sample, rescale=True) for each in fits]
        own, plain = (mean_log_density(each, data) for each in fits)
        return start if own >= plain else rival

    def _rough(self, start: Start) -> Parameters:
        assert start.penalizer
        if has_few_rows(self._data.size, *start.parameters.means.shape):  # no row would move
            return start.parameters
        options = SolverOptions("auto", _ROUGH, _ROUGH_ITERATIONS, self._rng, self._progress.tick)
        objective = Objective(self._data, start.penalizer, self._data.total)
        return solve(objective, start.parameters, options).parameters

    def _without_groups_of_noise(self, start: Start) -> Start:
        """The start less the components that gain under BIC's charge over leaving rows to noise."""
        fit = self._rough(start)
        sample = self._data.sample(TAIL_ROWS, self._rng)
        shares = kernels.score(sample.rows, fit, "responsibilities")
        as_noise = shares[:, -1:] * np.exp(fit.log_weights - fit.all_log_weights[-1])
        gains = -sample.relative_weights() @ np.log(1 - shares[:, :-1] + as_noise + 1e-300)
        charge = count_parameters(fit, None) / len(gains) * math.log(sample.n_rows) / 2
        kept = np.flatnonzero(gains >= min(charge, gains.max()))
        if len(kept) == len(gains):
            return start
        return self.search.adopt(fit.take(kept).with_noise(self.search.template.noise))

    def _plain_start(self, earlier: Parameters | None) -> Start:
        """A plain mixture's start, with the density and noise that are being fitted.

        It shows how wide the groups are. From then on, the noise's box is wider than that, and no
        component may close in on a spike by leaving its other rows to the noise or the tails.
        """
        template = self.search.template
        plain = template._replace(density=GAUSSIAN).with_noise(None)
        start = replace(self.search, template=plain).run(earlier)
        parameters = widened(
            start.parameters.with_density(template.density).with_noise(template.noise)
        )
        self.scales = self.scales.with_guarded_spikes(within_variances(parameters) / 2)
        template = template._replace(noise=parameters.noise)
        self.search = replace(self.search, template=template, scales=self.scales)
        return start._replace(parameters=parameters)

    def _run_solver(self, objective: Objective, start: Parameters) -> Solution:
        settings = self._settings
        progress = self._progress
        progress.stage("fit")
        limits = settings.solver, settings.tol, settings.max_iter
        options = SolverOptions(*limits, self._rng, progress.tick, progress.iteration)
        if settings.learns_degrees_of_freedom and settings.max_iter:
            samples = self.search.em.sample, self._data.sample(TAIL_ROWS, self._rng)
            solution = solve_with_degrees_of_freedom(objective, start, options, *samples)
        else:
            solution = solve(objective, start, options)
        progress.say(f"Initialization {'converged' if solution.converged else 'did not converge'}.")
        return solution

    def _is_flat(self, solution: Solution) -> bool:
        covariance_type = solution.parameters.covariance_type
        variances = covariance_type.diagonal(solution.parameters.factors) ** 2
        return bool((variances < 1e-4 * covariance_type.restrict(self.scales.floor)).any())


def _shrink_wide_priors(objective: Objective, solution: Solution) -> Penalizer | None:
    """The search's prior, scaled down for components that it inflates; `None` if there is none.

    The prior has each component's volume from before the fit, which may then find a tight cluster.
    """
    penalizer = objective.penalizer
    parameters = solution.parameters
    covariance_type = parameters.covariance_type
    d = parameters.means.shape[1]
    rho = np.reshape(penalizer.rho, (-1, 1))
    ratios = covariance_type.diagonal(penalizer.scale) / rho / parameters.variances
    ratios = np.exp(np.log(ratios).mean(axis=1))
    counts = covariance_type.pool(parameters.weights) * objective.data.size
    inflated = (ratios > _MAX_INFLATION) & (counts > 4 * covariance_type.rows_needed(d))
    if not (solution.converged and inflated.any()):
        return None
    return penalizer._replace(
        scale=penalizer.scale / covariance_type.each(np.where(inflated, ratios, 1))
    )


def _is_better(new: Fit, old: Fit) -> bool:
    """Costs can be compared only for one K and one prior. Each search chooses its own."""
    if len(new.parameters.means) != len(old.parameters.means):
        return new.evidence > old.evidence
    same_problem = new.objective.labels_set_weights == old.objective.labels_set_weights
    if same_problem and not (new.searched and old.searched):
        return new.solution.costs[-1] < old.solution.costs[-1]
    return new.score > old.score and new.evidence > old.evidence - _SAME_EVIDENCE


@contextmanager
def numerics() -> Iterator[None]:
    """Keep BLAS off our threads' cores, and turn a numerical failure into a `ValueError`."""
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            yield
    except OverflowError:
        raise ValueError(
            "The likelihood overflowed float64: some rows of X, or the given start, lie too many "
            "standard deviations from the rest. Drop or clip the extreme values, or transform the "
            "columns."
        ) from None
    except np.linalg.LinAlgError:
        raise ValueError(
            "A covariance matrix stopped being finite and positive definite in float64. Set "
            "reg_covar, or check X and any given start for extreme values."
        ) from None


def estimator_generator(random_state: RandomState) -> np.random.Generator:
    """As in scikit-learn, `None` draws from NumPy's global state."""
    if random_state is None:
        return np.random.default_rng(np.random.randint(2**31 - 1, size=4))  # noqa: NPY002
    return make_generator(random_state)
