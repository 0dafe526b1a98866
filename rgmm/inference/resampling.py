"""Many independent refits on threads, and the bootstrap that is made of them."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from rgmm.core.parameters import Parameters
from rgmm.data.threads import sum_in_order
from rgmm.data.validation import reweighted
from rgmm.fitting.fit import numerics
from rgmm.fitting.settings import Settings
from rgmm.fitting.solve import solve
from rgmm.fitting.solvers import SolverOptions
from rgmm.inference.information import estimates
from rgmm.model.objective import Objective
from rgmm.support.memory import check_memory

Result = TypeVar("Result")


def resample(
    refit: Callable[[np.random.Generator], Result],
    n_resamples: int,
    rng: np.random.Generator,
    n_threads: int,
    progress: bool,
) -> list[Result]:
    """The results of the refits that did not fail. Each has a generator of its own."""
    seeds = rng.integers(2**63, size=n_resamples)
    errors = []

    def one(span: slice) -> tuple[list[Result]]:
        try:
            with numerics():
                return ([refit(np.random.default_rng(seeds[span]))],)
        except ValueError as error:
            errors.append(str(error))
            return ([],)
        finally:
            bar.update()

    with tqdm(total=n_resamples, desc="resample", disable=not progress) as bar, numerics():
        (results,) = sum_in_order(one, [slice(i, i + 1) for i in range(n_resamples)], n_threads)
    if len(results) <= n_resamples / 2:
        raise ValueError(f"{len(errors)} of {n_resamples} refits failed. {min(errors)}")
    return results


def bootstrap(
    objective: Objective,
    fit: Parameters,
    settings: Settings,
    n_resamples: int,
    rng: np.random.Generator,
    progress: bool,
) -> np.ndarray:
    """A row of `estimates` for each resample.

    A resample is a set of weights, and starts from the fit: a new search would add the spread
    between optima, and could number the components anew.
    """
    data = objective.data
    check_memory(24 * n_resamples * estimates(fit).size, "The resamples", "Lower n_resamples.")
    chances = data.relative_weights() / data.n_rows
    size = round(data.size)

    def refit(rng: np.random.Generator) -> np.ndarray:
        weights = rng.multinomial(size, chances) * (data.total / data.scale / size)
        options = SolverOptions("auto", settings.tol, settings.max_iter, rng, lambda: None)
        solution = solve(objective._replace(data=reweighted(data, weights)), fit, options)
        if not solution.converged:
            raise ValueError("A refit did not converge. Raise max_iter or tol.")
        return estimates(solution.parameters)

    return np.array(resample(refit, n_resamples, rng, data.context.n_threads, progress))
