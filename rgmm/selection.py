"""Choosing the number of components."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rgmm.data.validation import as_counts, as_table, check_sample_weight, is_dask
from rgmm.estimator import GaussianMixture
from rgmm.support.options import check_choice, check_count, make_generator

CRITERIA = ("bic", "aic", "icl", "held-out")


@dataclass(frozen=True)
class Selection:
    """The best model, and a table of columns with one entry for each K.

    The columns are "n_components", "log_likelihood" (the mean), "bic", "aic", "icl", "converged",
    and "held-out" if that was the criterion. `pandas.DataFrame(table)` displays it.
    """

    model: GaussianMixture
    table: dict[str, np.ndarray]
    criterion: str


def select_n_components(
    X: Any,
    candidates: Iterable[int],
    *,
    criterion: str = "bic",
    sample_weight: ArrayLike | None = None,
    held_out_fraction: float | None = None,
    random_state: Any = None,
    **options: Any,
) -> Selection:
    """Fit a `GaussianMixture(K, **options)` for each K in `candidates`, and keep the best.

    Args:
        criterion: "bic", "aic" or "icl", where lower is better, or "held-out": the mean
            log-likelihood of rows left out of a second fit. The returned model has seen all rows.
        held_out_fraction: The share of rows left out; 0.2 by default.
    """
    check_choice("criterion", criterion, CRITERIA)
    if not isinstance(candidates, Iterable) or not (sizes := list(candidates)):
        raise ValueError(f"candidates must list values of K, as range(1, 9); got {candidates!r}.")
    sizes = sorted({check_count("Each candidate", size) for size in sizes})
    if criterion == "held-out":
        fraction = 0.2 if held_out_fraction is None else held_out_fraction
        training, testing = _split(X, sample_weight, fraction, random_state)
    elif held_out_fraction is not None:
        raise ValueError("held_out_fraction applies only to criterion='held-out'.")

    models: list[GaussianMixture] = []
    rows: list[dict[str, Any]] = []
    for size in reversed(sizes):  # the largest is the first to be refused
        model = GaussianMixture(size, random_state=random_state, **options)
        extra = {}
        if criterion == "held-out":
            model.fit(X, sample_weight=training)
            extra["held-out"] = model.score(X, sample_weight=testing)
            model = GaussianMixture(size, random_state=random_state, **options)
        models.insert(0, model.fit(X, sample_weight=sample_weight))
        rows.insert(0, {**_describe(model, X, sample_weight), **extra})
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    best = np.argmax(table[criterion]) if criterion == "held-out" else np.argmin(table[criterion])
    return Selection(models[best], table, criterion)


def _describe(model: GaussianMixture, X: Any, sample_weight: Any) -> dict[str, Any]:
    bic = model.bic(X, sample_weight)
    # ICL is BIC with each row's likelihood completed by its most probable component.
    doubts = -np.log(np.asarray(model.predict_proba(X).max(axis=1)))
    return {
        "n_components": model.n_components,
        "log_likelihood": model.lower_bound_,
        "bic": bic,
        "aic": model.aic(X, sample_weight),
        "icl": bic + 2 * (as_counts(sample_weight, len(doubts)) * doubts).sum(),
        "converged": model.converged_,
    }


def _split(X: Any, sample_weight: Any, fraction: float, random_state: Any) -> tuple[Any, Any]:
    """Training and test weights. Rows are left out by a weight of 0, so X is never copied."""
    if not 0 < fraction < 1:
        raise ValueError(f"held_out_fraction must lie between 0 and 1; got {fraction!r}.")
    table = as_table(X)
    n_rows = len(table.copy().compute_chunk_sizes() if is_dask(table) else table)
    weights = check_sample_weight(sample_weight, n_rows)
    weights = np.ones(n_rows) if weights is None else weights
    counted = make_generator(random_state).permutation(np.flatnonzero(weights))
    testing = np.zeros(n_rows)
    left_out = counted[: max(round(fraction * len(counted)), 1)]
    testing[left_out] = weights[left_out]
    return weights - testing, testing
