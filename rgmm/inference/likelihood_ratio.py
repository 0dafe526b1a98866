"""The test of K components against K + 1."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rgmm.data import TableLike, column_names
from rgmm.fitting.fit import Fit, estimator_generator
from rgmm.inference.fits import checked_settings, fit_table
from rgmm.inference.resampling import resample
from rgmm.mixture import mixture_of
from rgmm.structures import Structure
from rgmm.support.options import MAX_REPEATS, MAX_SIZE, RandomState, check_count, check_flag


@dataclass(frozen=True, eq=False)
class LikelihoodRatioTest:
    """Twice the log-likelihood that one more component gains, and how often chance gains as much.

    `null_statistics` has that gain for each resample, except the `n_failed` whose fits failed.
    """

    statistic: float
    p_value: float
    n_components: int
    n_failed: int
    null_statistics: np.ndarray = field(repr=False)


def likelihood_ratio_test(
    X: TableLike,
    n_components: int,
    *,
    n_resamples: int = 99,
    random_state: RandomState = None,
    progress: bool = False,
    **options: Any,
) -> LikelihoodRatioTest:
    """Test K = `n_components` against K + 1, by the parametric bootstrap.

    Each resample is drawn from the fit with K components, keeps X's missing values and constant
    columns, and is fitted just as X is. A small p-value speaks for more components.

    Args:
        n_resamples: The p-value is at least 1 / (`n_resamples` + 1).
        **options: Those of `GaussianMixture`, or with `degrees_of_freedom` of `StudentMixture`.
    """
    size = check_count("n_components", n_components, maximum=MAX_SIZE)
    check_count("n_resamples", n_resamples, maximum=MAX_REPEATS)
    check_flag("progress", progress)
    settings = checked_settings(size, column_names(X), options)
    if (
        settings.initial
        or settings.warm_start
        or isinstance(options.get("covariance_type"), Structure)
    ):
        raise ValueError(
            "The test fits two numbers of components, and a given start, a warm start or a "
            "Structure is made for one. Leave it out."
        )

    def compare(rows: TableLike, rng: np.random.Generator) -> tuple[Fit, float, bool]:
        small, large = (
            fit_table(replace(settings, n_components=K, largest=size + 1, random_state=rng), rows)
            for K in (size, size + 1)
        )
        gain = 2 * small.objective.data.size * max(large.score - small.score, 0)
        return small, gain, small.solution.converged and large.solution.converged

    rng = estimator_generator(random_state)
    null, statistic, converged = compare(X, rng)
    data = null.objective.data
    truth = mixture_of(null.parameters)
    observed = data.gather(np.arange(data.n_rows))
    kept = np.isnan(observed) | (np.nanmin(observed, axis=0) == np.nanmax(observed, axis=0))

    def refit(rng: np.random.Generator) -> tuple[float, bool]:
        rows = truth.sample(data.n_rows, random_state=rng)[0]
        return compare(np.where(kept, observed, rows), rng)[1:]

    gains, finished = np.transpose(
        resample(refit, n_resamples, rng, data.context.n_threads, progress)
    )
    n_failed = n_resamples - len(gains)
    if (n_short := len(gains) + 1 - int(finished.sum()) - converged) or n_failed:
        warnings.warn(
            f"{n_failed} of {n_resamples} refits failed and were left out, and {n_short} stopped "
            "before converging. Use prior='auto', or raise max_iter.",
            stacklevel=2,
        )
    p_value = (1 + np.count_nonzero(gains >= statistic)) / (1 + len(gains))
    return LikelihoodRatioTest(float(statistic), float(p_value), size, n_failed, gains)
