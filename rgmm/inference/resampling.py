"""Many independent refits on threads, and the bootstrap that is made of them."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from rgmm.core.parameters import Parameters
from rgmm.data import Data
from rgmm.data.threads import sum_in_order
from rgmm.data.validation import reweighted
from rgmm.fitting.fit import numerics
from rgmm.fitting.settings import Settings
from rgmm.fitting.solve import Solution, solve
from rgmm.fitting.solvers import SolverOptions
from rgmm.inference.information import estimates
from rgmm.model.objective import Objective
from rgmm.support.memory import check_memory

Result = TypeVar("Result")

_TOLERANCE = 1e-4  # of a refit, in nats for all rows together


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
) -> tuple[np.ndarray, np.ndarray]:
    """The `estimates` at the rows' own optimum, and a row of them for each resample.

    A resample is a set of weights, and starts from the fit: a new search would add the spread
    between optima, and could number the components anew.
    """
    data = objective.data
    check_memory(24 * n_resamples * estimates(fit).size, "The resamples", "Lower n_resamples.")
    chances = data.relative_weights() / data.n_rows
    size = round(data.size)

    # A resample gains about 1 / n a row for each parameter, which `tol` must resolve.
    tol = min(settings.tol, _TOLERANCE / size)

    def optimum(rows: Data, rng: np.random.Generator) -> Solution:
        options = SolverOptions("auto", tol, max(settings.max_iter, 1), rng, lambda: None)
        return solve(objective._replace(data=rows), fit, options)

    def refit(rng: np.random.Generator) -> np.ndarray:
        weights = rng.multinomial(size, chances) * (data.total / data.scale / size)
        solution = optimum(reweighted(data, weights), rng)
        if not solution.converged:
            raise ValueError("A refit did not converge. Raise max_iter.")
        return estimates(solution.parameters)

    draws = resample(refit, n_resamples, rng, data.context.n_threads, progress)
    return estimates(optimum(data, rng).parameters), np.array(draws)
