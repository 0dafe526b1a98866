"""Choosing the number of components and the covariance type by a criterion."""

import itertools
import math
import reprlib
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from rgmm.core.frozen import count_parameters
from rgmm.data import Columns, Data, TableLike, as_table, checked_data, column_names
from rgmm.data.columns import allows_missing
from rgmm.data.validation import reweighted
from rgmm.estimator import GaussianMixture
from rgmm.fitting.fit import CollapseError, Fitter, estimator_generator, numerics
from rgmm.fitting.progress import Progress
from rgmm.kernels import warn_if_uncompiled
from rgmm.mixture import parameters_of
from rgmm.model.scoring import criteria, mean_log_density
from rgmm.model.training import check_model_size, check_row_count
from rgmm.search.search import Start
from rgmm.structures import MCLUST_NAMES, CovarianceOption, covariance_type_of
from rgmm.support import html
from rgmm.support.options import (
    MAX_SIZE,
    RandomState,
    check_choice,
    check_count,
    check_flag,
    check_number,
    check_unmasked,
)

CRITERIA = ("bic", "aic", "icl", "held-out")
_MAX_SHOWN_ROWS = 40
_MAX_CANDIDATES = 10_000


@dataclass(frozen=True, repr=False)
class Selection:
    """The best model, and a table of columns with one entry for each model that was fitted.

    The columns are "n_components", "log_likelihood" (the mean), "bic", "aic", "icl", "converged",
    "collapsed", "held-out" if that was the criterion, and "covariance_type" if a list of types was
    given. The first four are at the maximum of the likelihood, while `model.bic` is at the model's
    own parameters, which its prior has moved. A "collapsed" candidate has no such maximum. It is
    judged under its prior, and without one its numbers are NaN.
    """

    model: GaussianMixture
    table: dict[str, np.ndarray]
    criterion: str

    def __repr__(self) -> str:
        return (
            f"Selection(n_components={self.model.n_components}, covariance_type="
            f"{self.model.covariance_type!r}, criterion={self.criterion!r}, "
            f"n_candidates={len(self.table['n_components'])})"
        )

    def _repr_html_(self) -> str:
        order = _ranking(self.table, self.criterion)
        shown = np.sort(order[:_MAX_SHOWN_ROWS])
        rows = [[_cell(name, values[i]) for name, values in self.table.items()] for i in shown]
        for row, i in zip(rows, shown, strict=True):
            row.append("← chosen" if i == order[0] else "")
        cut = f"; the best {len(shown)} of {len(order)}" if len(shown) < len(order) else ""
        choice = f"K = {self.model.n_components}, {self.model.covariance_type} covariances"
        caption = f"Selection by {self.criterion}: {choice}{cut}"
        return html.table(
            caption, [*self.table, ""], rows, marked=int(shown.searchsorted(order[0]))
        )


class _Outcome(NamedTuple):
    model: GaussianMixture | None  # if it could be fitted
    row: dict[str, Any]
    cautions: list[Warning]  # about its answer. Catching them would not be thread-safe.


class _Candidate(GaussianMixture):
    """An estimator that is fitted to rows which the sweep has checked once."""

    def judge(
        self,
        X: TableLike,
        data: Data,
        largest: int,
        watch: Callable[[str], None],
        starts: list[Start] | None,
    ) -> _Outcome:
        """The fit and its row. Candidates may share a list of `starts`, which the first fills."""
        settings = replace(self._settings(X, None, continued=False), largest=largest)
        size = settings.n_components
        check_model_size(
            settings.covariance_type, size, (data.n_rows, data.n_features), "the candidates"
        )
        check_row_count(data, size)
        model = GaussianMixture()
        with numerics(), Progress(settings, watch) as progress:
            fitter = Fitter(settings, data, progress)
            if starts == [] and not settings.initial:
                starts += fitter.starts()
            try:
                model.__dict__, fit, cautions = self._fitted(settings, X, fitter, starts or ())
            except CollapseError:
                row: dict[str, Any] = dict.fromkeys(("log_likelihood", *CRITERIA[:3]), math.nan)
                return _Outcome(None, row | {"converged": False, "collapsed": True}, [])
            maximum, collapsed = fitter.maximized(fit)
        for caution in cautions:
            if type(caution) is not UserWarning:
                warnings.warn(caution, stacklevel=3)
        row = criteria(maximum, data, count_parameters(maximum, settings.frozen))
        row |= {"converged": fit.solution.converged, "collapsed": collapsed}
        return _Outcome(model, row, [each for each in cautions if type(each) is UserWarning])


def select_n_components(
    X: TableLike,
    candidates: Iterable[int],
    *,
    criterion: str = "bic",
    covariance_type: CovarianceOption | Iterable[CovarianceOption] = "full",
    sample_weight: ArrayLike | None = None,
    held_out_fraction: float | None = None,
    random_state: RandomState = None,
    progress: bool = False,
    **options: Any,
) -> Selection:
    """Fit a `GaussianMixture(K, **options)` for each K in `candidates`, and keep the best.

    Args:
        criterion: "bic", "aic" or "icl", where lower is better, or "held-out": the mean
            log-likelihood of rows left out of a second fit. The returned model has seen all rows.
        covariance_type: One type, a list of types to try with each K, or "all" for mclust's 14.
            Those share one search for each K.
        held_out_fraction: The share of rows left out; 0.2 by default.
        progress: Show a bar that counts the models, and the steps of the present one.
    """
    check_choice("criterion", criterion, CRITERIA)
    check_unmasked("candidates", candidates)
    listed = isinstance(candidates, Iterable)
    sizes = list(itertools.islice(candidates, _MAX_CANDIDATES + 1)) if listed else []
    if not 0 < len(sizes) <= _MAX_CANDIDATES:
        raise ValueError(
            f"candidates must list from 1 to {_MAX_CANDIDATES:,} values of K, as range(1, 9) does; "
            f"got {reprlib.repr(candidates)}."
        )
    sizes = sorted(
        {check_count("each of the candidates", size, maximum=MAX_SIZE) for size in sizes}
    )
    share_starts = isinstance(covariance_type, str) and covariance_type == "all"
    given: Any = MCLUST_NAMES if share_starts else covariance_type
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = list(given) if several else [given]
    covariance_types = list(map(covariance_type_of, names))
    if not covariance_types:
        raise ValueError("covariance_type is an empty list. Name at least one type.")
    if criterion != "held-out" and held_out_fraction is not None:
        raise ValueError("held_out_fraction applies only to criterion='held-out'.")
    columns = Columns(column_names(X), allows_missing(options.get("missing", "raise")))
    table = as_table(X, missing=columns.missing)
    # Only rows with weights keep their order when Dask computes them again, as a split needs.
    unit_weights = criterion == "held-out" and sample_weight is None
    weights = 1.0 if unit_weights else sample_weight
    data = checked_data(table, columns, options.get("n_jobs"), weights)
    data = reweighted(data, None) if unit_weights else data
    warn_if_uncompiled(data.n_rows * covariance_types[0].row_work(sizes[-1], data.n_features))
    if criterion == "held-out":
        fraction = 0.2 if held_out_fraction is None else held_out_fraction
        training, testing = _split(data, fraction, random_state)

    plan = [(name, size) for name in dict.fromkeys(names) for size in sizes]
    starts: dict[tuple[int, Data], list[Start]] = defaultdict(list)  # "VVV" comes first
    rows: list[dict[str, object]] = []
    best = None
    hidden = not check_flag("progress", progress)
    with tqdm(total=len(plan), desc="select", miniters=0, smoothing=0, disable=hidden) as bar:
        for name, size in reversed(plan):  # the largest is the first to be refused
            candidate = _Candidate(size, covariance_type=name, random_state=random_state, **options)
            watch = partial(_show_step, bar, f"K={size} {name}", itertools.count(1))
            outcome = candidate.judge(
                X, data, sizes[-1], watch, starts[size, data] if share_starts else None
            )
            row: dict[str, Any] = {"covariance_type": str(name)} if several else {}
            row |= {"n_components": size, **outcome.row}
            if criterion == "held-out":
                shared = starts[size, training] if share_starts else None
                model = (
                    outcome.model and candidate.judge(X, training, sizes[-1], watch, shared).model
                )
                row["held-out"] = (
                    mean_log_density(parameters_of(model.mixture_), testing) if model else math.nan
                )
            rows.insert(0, row)
            loss = row[criterion] * (-1 if criterion == "held-out" else 1)
            if not math.isnan(loss) and (best is None or loss <= best[0]):
                best = loss, outcome
            bar.update()
    if best is None:
        raise CollapseError
    _, (model, _, cautions) = best
    for caution in cautions:  # a sweep is meant to try poor sizes, so only the winner's are news
        warnings.warn(caution, stacklevel=2)
    assert model
    return Selection(
        model, {name: np.array([row[name] for row in rows]) for name in rows[0]}, criterion
    )


def _show_step(bar: tqdm, model: str, steps: Iterator[int], stage: str) -> None:
    bar.set_postfix_str(f"{model}: {stage}, step {next(steps)}", refresh=False)
    bar.update(0)  # redraws, but no more often than the bar allows


def _split(data: Data, fraction: float, random_state: RandomState) -> tuple[Data, Data]:
    """Training and test rows. Rows are left out by a weight of 0, so X is never copied."""
    if not check_number("held_out_fraction", fraction, positive=True) < 1:
        raise ValueError(f"held_out_fraction must lie between 0 and 1; got {fraction!r}.")
    weights = np.ones(data.n_rows) if data.weights is None else data.weights
    counted = estimator_generator(random_state).permutation(np.flatnonzero(weights))
    testing = np.zeros(data.n_rows)
    left_out = counted[: max(round(fraction * len(counted)), 1)]
    testing[left_out] = weights[left_out]
    return reweighted(data, weights - testing), reweighted(data, testing)


def _ranking(table: dict[str, np.ndarray], criterion: str) -> np.ndarray:
    return np.argsort(table[criterion] * (-1 if criterion == "held-out" else 1), kind="stable")


def _cell(name: str, value: object) -> str:
    if name in ("log_likelihood", "held-out"):
        return f"{value:.4f}"
    return f"{value:,.1f}" if name in CRITERIA else str(value)
