"""From the estimator's options to a fitted mixture: check them, find a start, and solve."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from pymanopt.optimizers import NelderMead, ParticleSwarm
from pymanopt.optimizers.optimizer import Optimizer

from rgmm.data import Data
from rgmm.data.scales import Scales
from rgmm.data.threads import single_threaded_blas
from rgmm.fitting.solvers import SOLVERS, Fit, LocalSolver
from rgmm.mixture import Mixture
from rgmm.model import linalg, scoring
from rgmm.model.components import Components
from rgmm.model.objective import Objective
from rgmm.model.parameters import check_matrices, check_parameter, check_weights
from rgmm.prior import Penalizer, make_penalizer
from rgmm.search import starts
from rgmm.search.race import Search
from rgmm.support.options import check_choice, check_count, check_number, make_generator

if TYPE_CHECKING:
    from rgmm.estimator import GaussianMixture

_COLLAPSE = (
    "A component collapsed onto too few distinct rows, where the likelihood has no maximum. "
    "Use prior='auto', set reg_covar, or lower n_components."
)
_OVERFLOW = (
    "The fit overflowed float64: some rows of X, or the given start, lie too many standard "
    "deviations from the rest. Drop or clip the extreme values, or transform the columns."
)


def check_options(options: "GaussianMixture") -> None:
    if options.covariance_type != "full":
        raise ValueError(
            f"covariance_type={options.covariance_type!r} is not supported: rgmm fits only 'full' "
            "covariances. Use sklearn.mixture.GaussianMixture for the other types."
        )
    if isinstance(options.solver, NelderMead | ParticleSwarm):
        raise ValueError(
            f"{options.solver} starts from many points, and solver must descend from one. Use an "
            "optimizer that follows the gradient."
        )
    if not isinstance(options.solver, Optimizer):
        check_choice("solver, unless it is a pymanopt optimizer,", options.solver, SOLVERS)
    check_choice("init_params", options.init_params, ("auto", *starts.SKLEARN_KINDS))
    check_number("tol", options.tol)
    check_number("search_effort", options.search_effort)
    check_count("max_iter", options.max_iter, minimum=0)
    check_count("n_init", options.n_init)
    check_count("verbose_interval", options.verbose_interval)
    if not isinstance(options.verbose, bool | np.bool_):
        check_count("verbose", options.verbose, minimum=0)
    if not isinstance(options.warm_start, bool | np.bool_):
        raise ValueError(f"warm_start must be True or False; got {options.warm_start!r}.")


@contextmanager
def numerics(penalizer: Penalizer) -> Iterator[None]:
    """Keep BLAS off our threads' cores, and give a failed factorization its cause."""
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise ValueError(_OVERFLOW if penalizer.bounds_covariances else _COLLAPSE) from None


def mean_log_density(mixture: Mixture, data: Data) -> float:
    arguments = mixture._components.gaussians(), data.context.kernel
    (total,) = data.fold(scoring.total_log_density, *arguments, n_components=mixture.n_components)
    return data.scale * total / data.total


class Fitter:
    def __init__(self, options: "GaussianMixture", data: Data) -> None:
        self._options, self._rng = options, make_generator(options.random_state)
        self._scales = Scales(data, options.n_components)
        self.penalizer = make_penalizer(
            options.prior, options.reg_covar, data, options.n_components, self._scales
        )
        self._objective = Objective(data, self.penalizer, data.total)

    def run(self, previous: Mixture | None) -> tuple[Mixture, Fit]:
        """The best fit, from the `previous` mixture, the user's start, or searches."""
        options = self._options
        report = self._report if options.verbose else None
        solver = LocalSolver(options.solver, options.tol, options.max_iter, self._rng, report)
        with numerics(self.penalizer):
            fits = []
            for number, start in enumerate(self._starts(previous)):
                if options.verbose:
                    print(f"Initialization {number}")
                fit = solver.fit(self._objective, start)
                if options.verbose:
                    print(f"Initialization {'converged' if fit.converged else 'did not converge'}.")
                if not self.penalizer.collapsed(fit.components, self._scales):
                    fits.append(fit)
            if not fits:
                raise ValueError(_COLLAPSE)
            best = min(fits, key=lambda fit: fit.costs[-1])
            return Mixture._from_components(best.components), best

    def _report(self, costs: list[float]) -> None:
        if (iteration := len(costs) - 1) % self._options.verbose_interval == 0:
            detail = f"\t cost {costs[-1]:.6f}\t change {costs[-1] - costs[-2]:.2e}"
            print(f"  Iteration {iteration}{detail if self._options.verbose >= 2 else ''}")

    def _starts(self, previous: Mixture | None) -> Iterator[Components]:
        options = self._options
        given = options.weights_init, options.means_init, options.precisions_init
        if previous is not None and not self._is_stale(previous._components):
            yield previous._components
        elif previous is None and any(part is not None for part in given):
            for _ in range(options.n_init if options.means_init is None else 1):
                yield self._given_start(*given)
        else:
            kinds = starts.VARIED_KINDS if options.init_params == "auto" else (options.init_params,)
            for _ in range(options.n_init):
                limits = options.search_effort, options.max_iter
                yield Search(self._objective, self._scales, kinds, *limits, self._rng).run()

    def _sample(self) -> Any:
        size = starts.sample_size(self._options.n_components, self._objective.data.n_features)
        return self._objective.data.sample(size, self._rng)

    def _is_stale(self, previous: Components) -> bool:
        """Whether a real component has lost nearly all its rows, or most rows are far from all."""
        sample = self._sample()
        at = self._objective.on(sample).evaluate(previous)
        expected = previous.weights * sample.size
        found = at.counts * (sample.size / sample.total)
        emptied = ((expected >= 10) & (found < expected / 100)).any()
        gaussians = previous.gaussians()
        scores = scoring.log_density(gaussians, sample.context.kernel, sample.rows)
        remote = np.median(scores) < gaussians.offsets.min() - 10 * (sample.n_features + 2)
        return bool(at.cost == math.inf or emptied or remote)

    def _given_start(self, weights: Any, means: Any, precisions: Any) -> Components:
        """The user's parameters, with any that are missing taken from a partition of the rows."""
        n_components, d = self._options.n_components, self._objective.data.n_features
        factors = None
        if weights is not None:
            weights = check_weights("weights_init", weights, n_components)
        if means is not None:
            means = check_parameter("means_init", means, (n_components, d))
        if precisions is not None:
            precisions = check_matrices("precisions_init", precisions, n_components, d)[0]
            factors = linalg.invert_upper(linalg.transpose(np.linalg.cholesky(precisions)))
        if weights is None or means is None or factors is None:
            starter = starts.Starter(self._sample(), n_components, self._scales, self._rng)
            if means is None:
                kind = self._options.init_params
                filler = starter.start(starts.VARIED_KINDS[0] if kind == "auto" else kind)
            else:
                filler = starter.from_labels(starter.nearest(means))
            weights = filler.weights if weights is None else weights
            means = filler.means if means is None else means
            factors = filler.factors if factors is None else factors
        return Components.from_factors(weights, means, factors)
