"""The methods that both estimators share: scikit-learn's interface."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.optimizers.optimizer import Optimizer
from scipy.special import logsumexp
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from rgmm.core.frozen import Frozen, count_parameters
from rgmm.core.parameters import Parameters
from rgmm.data import Columns, Data, Table, TableLike, as_table, checked_data, column_names, is_dask
from rgmm.data.columns import allows_missing
from rgmm.data.tables import as_frame
from rgmm.fitting import attributes
from rgmm.fitting.attributes import COVARIANCES, PRECISIONS_CHOLESKY, AttributeSnapshot
from rgmm.fitting.diagnostics import diagnose, diagnose_start
from rgmm.fitting.fit import Fit, Fitter, WarmStart, estimator_generator, numerics
from rgmm.fitting.given import restore_frozen
from rgmm.fitting.progress import Progress
from rgmm.fitting.settings import Settings
from rgmm.inference.summary import Summary, summarize
from rgmm.mixture import Mixture, mixture_of
from rgmm.model.arrays import Arrays
from rgmm.model.objective import Objective, checked
from rgmm.model.scoring import mean_log_density, score_table
from rgmm.model.training import training_data
from rgmm.prior import Prior
from rgmm.problem import FitProblem
from rgmm.search.conversion import converted
from rgmm.search.search import Start
from rgmm.streams.revision import unstacked
from rgmm.streams.stream import Stream, migrated
from rgmm.structures import CovarianceOption, covariance_type_of
from rgmm.structures.base import Structured
from rgmm.support.options import RandomState

if TYPE_CHECKING:
    from typing_extensions import Self

_UNREAD = AttributeSnapshot({}, PRECISIONS_CHOLESKY)  # for a model that was assembled by hand
_PICKLE_VERSION = 4
_SAME_SCORE = 1e-11  # relative; such a change is round-off, and the rows are those of the last fit
_ADDED_ARGUMENTS = {
    "max_components": 50, "missing": "raise", "frozen": None, "half_life": None, "progress": False,
    "noise": False,
}  # fmt: skip


class BaseMixture(DensityMixin, BaseEstimator):
    """The base of `GaussianMixture`, which documents the arguments, and of `StudentMixture`."""

    def __init__(
        self,
        n_components: int | str = 1,
        *,
        covariance_type: CovarianceOption = "full",
        noise: bool = False,
        tol: float = 1e-6,
        reg_covar: float | None = None,
        max_iter: int = 1000,
        n_init: int = 1,
        init_params: str = "auto",
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        random_state: RandomState = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        solver: str | Optimizer = "auto",
        prior: str | Prior | None = "auto",
        search_effort: float = 1.0,
        max_components: int = 50,
        missing: str = "raise",
        frozen: dict[str, bool | list[int]] | None = None,
        half_life: float | None = None,
        progress: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.noise = noise
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval
        self.solver = solver
        self.prior = prior
        self.search_effort = search_effort
        self.max_components = max_components
        self.missing = missing
        self.frozen = frozen
        self.half_life = half_life
        self.progress = progress
        self.n_jobs = n_jobs

    weights_: np.ndarray
    means_: np.ndarray
    n_iter_: int

    @property
    def mixture_(self) -> Mixture:
        """Built from the fitted attributes, so that it follows any edit of them."""
        own = vars(self)
        parameters = self._parameters()
        exact = own[COVARIANCES] if self._snapshot.source == COVARIANCES else None
        return mixture_of(parameters, own.get("feature_names_in_"), exact)

    @property
    def n_components_(self) -> int:
        check_is_fitted(self)
        return len(self.weights_)

    def __sklearn_is_fitted__(self) -> bool:
        own = vars(self)
        covariances = COVARIANCES in own or PRECISIONS_CHOLESKY in own
        return "weights_" in own and "means_" in own and covariances

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "marginalize"
        return tags

    def fit(
        self,
        X: TableLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
    ) -> "Self":
        """Fit the mixture to the rows of `X`. An error leaves the estimator as it was.

        Args:
            y: Ignored, as in scikit-learn. To predict it, use `MixtureClassifier`.
            labels: Each row's component where it is known, and -1 elsewhere.
        """
        settings = self._settings(X, labels, continued=self._is_warm())
        if self._is_warm():
            settings = self._of_fitted_size(settings)
        data = self._training_data(settings, X, sample_weight, labels, continued=self._is_warm())
        with numerics(), Progress(settings) as progress:
            state, _, cautions = self._fitted(settings, X, Fitter(settings, data, progress))
        for caution in cautions:
            warnings.warn(caution, stacklevel=2)
        self.__dict__ = state
        return self

    def _is_warm(self) -> bool:
        return bool(self.warm_start) and self.__sklearn_is_fitted__()

    def _settings(self, X: TableLike, labels: ArrayLike | None, *, continued: bool) -> Settings:
        fitted_names = vars(self).get("feature_names_in_", ()) if continued else ()
        names = column_names(X) or tuple(fitted_names)
        return Settings.checked(self, names, labelled=labels is not None)

    def _fitted(
        self, settings: Settings, X: TableLike, fitter: Fitter, starts: Iterable[Start] = ()
    ) -> tuple[dict[str, object], Fit, list[Warning]]:
        """The state after a fit to the rows of `X`, that fit, and what to warn of."""
        data = fitter.search.data
        fit = fitter.run(self._previous(settings, data) if self._is_warm() else None, starts)
        cautions = list(diagnose(settings, fit, data, fitter.scales))
        costs = fit.solution.costs
        stream = Stream.after(settings, data, fitter.scales, fit)
        report = {
            "converged_": fit.solution.converged,
            "n_iter_": fit.solution.n_iter,
            "lower_bound_": fit.score,
            "lower_bounds_": [fit.score + (costs[-1] - cost) for cost in costs[1:]],
        }
        return self._state(settings, X, fit.arrays, fit.parameters, stream, report), fit, cautions

    def partial_fit(
        self,
        X: TableLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
    ) -> "Self":
        """Learn from one batch of any size, by Riemannian SGD.

        Without a `half_life`, the stream must be shuffled. Its first rows are held, to search them
        for a start, and then dropped. So are later rows that the model does not explain, to search
        again. After `fit`, the stream continues from the fitted model.
        """
        started = self.__sklearn_is_fitted__()
        settings = self._settings(X, labels, continued=started)
        if settings.covariance_type.structured:
            raise ValueError(
                f"partial_fit cannot learn covariance_type={self.covariance_type!r}: a stream's "
                "steps would leave the structure. Use fit, which also reads Dask collections and "
                "memory maps, or 'full', 'tied', 'diag' or 'spherical'."
            )
        before = None
        if started:
            self._of_fitted_size(settings)
            before = self._in_fitted_type()
        data = self._training_data(
            settings, X, sample_weight, labels, continued=started, partial=True
        )
        earlier = self._remembered()
        if not data.total:
            if started:
                self._stream = earlier.without_weight(settings, data.n_rows).to_dict()
            return self
        with numerics(), Progress(settings) as progress:
            parameters, stream = earlier.learn(settings, before, data, progress)
            arrays, parameters = Arrays.rounded(parameters)
            score = mean_log_density(parameters, data)
        if stream.held is None and (earlier.held is not None or not started):  # the warm-up is over
            rows = data if earlier.held is None else unstacked(earlier.held, data.context)
            for caution in diagnose_start(settings, parameters, rows):
                warnings.warn(caution, stacklevel=2)
        n_iter = vars(self).get("n_iter_", 0) + 1
        report = {
            "converged_": False,
            "n_iter_": n_iter,
            "lower_bound_": score,
            "lower_bounds_": [score],
        }
        self.__dict__ = self._state(
            settings, None if started else X, arrays, parameters, stream, report
        )
        return self

    def _of_fitted_size(self, settings: Settings) -> Settings:
        """The settings with the fitted K, if they allow it."""
        size = len(self._parameters().means)
        if size > settings.n_components if settings.choose_k else size != settings.n_components:
            raise ValueError(
                f"{'max_components' if settings.choose_k else 'n_components'} is "
                f"{settings.n_components}, but the fitted model to continue from has {size} "
                "components. Start again from sklearn.base.clone(model)."
            )
        return replace(settings, n_components=size, choose_k=False)

    def _remembered(self) -> Stream:
        return Stream.from_dict(vars(self).get("_stream", {}))

    def _training_data(
        self,
        settings: Settings,
        X: TableLike,
        sample_weight: ArrayLike | None,
        labels: ArrayLike | None,
        *,
        continued: bool,
        partial: bool = False,
    ) -> Data:
        _named_attributes(X)  # unusable names are refused before the work
        return training_data(
            self._table(X)[0] if continued else as_table(X, missing=settings.missing),
            Columns(column_names(X), settings.missing),
            settings.covariance_type,
            settings.n_components,
            settings.n_jobs,
            sample_weight,
            labels,
            any_length=partial or settings.choose_k,
            any_weight=partial,
            option="max_components" if settings.choose_k else "n_components",
        )

    def _previous(self, settings: Settings, data: Data) -> WarmStart:
        stream = self._remembered()
        parameters = self._in_fitted_type()
        penalizer = stream.kept_penalizer(settings, parameters)
        same_size = stream.n_rows == data.n_counted
        score = mean_log_density(self._parameters(), data) if same_size else math.nan
        if not math.isclose(score, stream.fingerprint or 0.0, rel_tol=_SAME_SCORE):
            penalizer = None
        return WarmStart(parameters, penalizer, stream.searched)

    def _in_fitted_type(self) -> Parameters:
        """The parameters as the solvers hold them, with flat columns and a structure's point."""
        parameters = self._parameters()
        density = parameters.density.with_flat(self._remembered().flat)
        parameters = parameters._replace(density=density)
        option, shape, point = vars(self).get("_structure", (None, None, None))
        if (option, shape) == (self.covariance_type, parameters.means.shape):
            parameters = parameters._replace(structure_point=point)
        with numerics():
            return converted(parameters, covariance_type_of(self.covariance_type))

    def _objective(
        self, X: TableLike, sample_weight: ArrayLike | None, labels: ArrayLike | None
    ) -> Objective:
        """What the fit minimized, for these rows: with its prior and its frozen parameters."""
        parameters = self._parameters()
        settings = self._of_fitted_size(self._settings(X, labels, continued=True))
        data = self._training_data(settings, X, sample_weight, labels, continued=True)
        stream = self._remembered()
        penalizer = stream.kept_penalizer(settings, parameters)
        if penalizer is None:
            penalizer = Fitter(settings, data, Progress(settings), partial=True).penalizer(
                settings.n_components
            )
        return Objective(data, penalizer, data.total, settings.frozen, stream.labels_set_weights)

    def _make_problem(
        self, X: TableLike, sample_weight: ArrayLike | None = None, labels: ArrayLike | None = None
    ) -> FitProblem:
        """The fit's own problem again. Its `start` is the fitted model."""
        objective = self._objective(X, sample_weight, labels)
        parameters = self._in_fitted_type()
        with numerics():
            return FitProblem(objective, checked(objective.e_step(parameters)))

    def _state(
        self,
        settings: Settings,
        X: TableLike | None,
        arrays: Arrays,
        parameters: Parameters,
        stream: Stream,
        report: dict[str, object],
    ) -> dict[str, object]:
        """All attributes, to be set in one step after everything that can fail."""
        covariance_type = settings.covariance_type
        same_type = covariance_type is settings.attribute_type
        fitted = (arrays if same_type else arrays.as_full()).fitted_attributes()
        restore_frozen(fitted, settings)
        stale = attributes.OPTIONAL + attributes.OF_STRUCTURES
        state = {name: value for name, value in vars(self).items() if name not in stale}
        if isinstance(covariance_type, Structured) and (point := parameters.structure_point):
            state |= covariance_type.attributes(point)
            state["_structure"] = self.covariance_type, arrays.means.shape, point
        state |= {**fitted, **report, "n_features_in_": arrays.means.shape[1]}
        if settings.noise:
            state |= {"noise_weight_": arrays.noise_weight, "noise_bounds_": arrays.noise_bounds}
        if hasattr(self, "degrees_of_freedom"):
            state["degrees_of_freedom_"] = arrays.degrees_of_freedom
        if X is not None:
            state.pop("feature_names_in_", None)
            state.update(_named_attributes(X))
        snapshot = AttributeSnapshot.of(state, COVARIANCES, str(self.covariance_type))
        if same_type and not settings.frozen:  # the attributes describe these parameters exactly
            snapshot = snapshot._replace(parameters=parameters)
        snapshot = snapshot.with_parameters(state)
        return {**state, "_snapshot": snapshot, "_stream": stream.to_dict()}

    def _parameters(self) -> Parameters:
        """The model that the fitted attributes describe now."""
        own = vars(self)
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        snapshot = own.get("_snapshot", _UNREAD).renewed(own)
        snapshot = snapshot.with_parameters(own)
        self._snapshot = snapshot  # replaced in one step, for threads
        assert snapshot.parameters is not None
        return snapshot.parameters

    def _table(self, X: TableLike) -> tuple[Table, Columns, Parameters]:
        parameters = self._parameters()
        X = as_frame(X)
        columns = Columns(column_names(X), allows_missing(self.missing))
        d = parameters.means.shape[1]
        table = as_table(X, missing=columns.missing)
        # Checking names would take most of one row's time.
        if hasattr(X, "columns") or "feature_names_in_" in vars(self):
            validate_data(self, _columns_of(X, table.shape[1]), skip_check_array=True, reset=False)
            fitted = tuple(vars(self).get("feature_names_in_", ()))
            if fitted and columns.names and columns.names != fitted:
                raise ValueError(f"X must have the fit's columns, in their order: {list(fitted)}.")
        if table.shape[1] != d:
            raise ValueError(
                f"X has {table.shape[1]} features, but {type(self).__name__} is expecting {d} "
                "features as input. Pass the columns that it was fitted on."
            )
        return table, columns, parameters

    def _score(self, wanted: str, X: TableLike) -> Table:
        table, columns, parameters = self._table(X)
        return score_table(parameters, table, columns, wanted, self.n_jobs)

    def fit_predict(
        self,
        X: TableLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
    ) -> Table:
        return self.fit(X, sample_weight=sample_weight, labels=labels).predict(X)

    def predict(self, X: TableLike) -> Table:
        """The most probable component of each row, or -1 for noise."""
        return self._score("predict", X)

    def predict_proba(self, X: TableLike) -> Table:
        """The probability of each component given each row, with a last column for any noise."""
        return self._score("responsibilities", X)

    def score_samples(self, X: TableLike) -> Table:
        """The log-density of each row."""
        return self._score("log_density", X)

    def score(
        self, X: TableLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The mean log-density."""
        return self._mean_and_size(X, sample_weight)[0]

    def bic(self, X: TableLike, sample_weight: ArrayLike | None = None) -> float:
        """The Bayesian information criterion. Lower is better."""
        mean, size = self._mean_and_size(X, sample_weight)
        return -2 * mean * size + self._n_parameters() * math.log(size)

    def aic(self, X: TableLike, sample_weight: ArrayLike | None = None) -> float:
        """Akaike's information criterion. Lower is better."""
        mean, size = self._mean_and_size(X, sample_weight)
        return -2 * mean * size + 2 * self._n_parameters()

    def _mean_and_size(self, X: TableLike, sample_weight: ArrayLike | None) -> tuple[float, float]:
        table, columns, parameters = self._table(X)
        data = checked_data(table, columns, self.n_jobs, sample_weight)
        return mean_log_density(parameters, data), float(data.size)

    def summary(
        self,
        X: TableLike,
        *,
        sample_weight: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        method: str = "information",
        level: float = 0.95,
        n_resamples: int = 999,
        random_state: RandomState = None,
        progress: bool = False,
    ) -> Summary:
        """The estimates with their standard errors and intervals. Pass the rows of the fit.

        Args:
            method: "information" for the observed information, or "bootstrap".
            level: That of the intervals.
            n_resamples, random_state, progress: For the bootstrap. The seed is the model's if None.
        """
        settings = self._of_fitted_size(self._settings(X, labels, continued=True))
        seed = self.random_state if random_state is None else random_state
        return summarize(
            self._objective(X, sample_weight, labels),
            self._in_fitted_type(),
            settings,
            estimator_generator(seed if method == "bootstrap" else 0),
            name=f"{type(self).__name__} with {self.covariance_type} covariances",
            names=self.mixture_.feature_names or column_names(X),
            converged=vars(self).get("converged_", True),
            n_parameters=self._n_parameters(),
            method=method,
            level=level,
            n_resamples=n_resamples,
            progress=progress,
        )

    def sample(
        self, n_samples: int = 1, *, random_state: RandomState = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows and their components, grouped by component. The seed defaults to the model's."""
        rng = estimator_generator(self.random_state if random_state is None else random_state)
        rows, labels = self.mixture_.sample(n_samples, random_state=rng)
        order = np.argsort(labels, kind="stable")
        return rows[order], labels[order]

    # scikit-learn does not publish the methods below, but libraries built on it call them.

    def _n_parameters(self) -> int:
        covariance_type = covariance_type_of(self.covariance_type)
        parameters = self._parameters()._replace(covariance_type=covariance_type)
        frozen = Frozen.checked(self.frozen, parameters.covariance_type, len(parameters.means))
        learned = isinstance(getattr(self, "degrees_of_freedom", None), str)
        return count_parameters(parameters, frozen) + learned

    def _estimate_log_weights(self) -> np.ndarray:
        return self._parameters().all_log_weights.copy()

    def _estimate_weighted_log_prob(self, X: TableLike) -> np.ndarray:
        return np.asarray(self._score("log_joint", X))

    def _estimate_log_prob(self, X: TableLike) -> np.ndarray:
        return self._estimate_weighted_log_prob(X) - self._estimate_log_weights()

    def _estimate_log_prob_resp(self, X: TableLike) -> tuple[np.ndarray, np.ndarray]:
        terms = self._estimate_weighted_log_prob(X)
        log_density = logsumexp(terms, axis=1)
        return log_density, terms - log_density[:, None]

    def _e_step(self, X: TableLike) -> tuple[float, np.ndarray]:
        log_density, log_responsibilities = self._estimate_log_prob_resp(X)
        return float(log_density.mean()), log_responsibilities

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_rgmm_version": _PICKLE_VERSION}
        if "_snapshot" in state:
            snapshot = state.pop("_snapshot").renewed(state)
            state |= {"_source": snapshot.source, "_fitted_type": snapshot.type_name}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_rgmm_version")) > _PICKLE_VERSION:
            raise ValueError(
                f"This estimator was pickled in format {version} by a newer rgmm; this one reads "
                f"up to format {_PICKLE_VERSION}. Upgrade rgmm."
            )
        state = {**_ADDED_ARGUMENTS, **state} if version < 3 else state
        if "_stream" in state:
            state["_stream"] = migrated(state["_stream"], version)
        if "_source" in state or (version == 1 and COVARIANCES in state):
            source = state.pop("_source", COVARIANCES)
            type_name = state.pop("_fitted_type", None)
            snapshot = AttributeSnapshot.of(state, source, type_name)
            if version < 3 and (settings := state.get("_stream", {}).get("settings")):
                snapshot = snapshot._replace(type_name=settings[2])
            state["_snapshot"] = snapshot
        super().__setstate__(state)


def _named_attributes(X: TableLike) -> dict[str, object]:
    """What scikit-learn notes of a frame's columns."""
    if not hasattr(X := as_frame(X), "columns"):
        return {}
    validate_data(probe := BaseEstimator(), _columns_of(X, len(X.columns)), skip_check_array=True)
    if names := column_names(X):  # an old scikit-learn cannot read those of a new polars
        probe.feature_names_in_ = np.array(names, dtype=object)
    return vars(probe)


def _columns_of(X: TableLike, d: int) -> TableLike:
    """Something from which scikit-learn can read the columns' names and number, and no values."""
    if is_dask(X) and hasattr(X, "columns"):
        import pandas

        return pandas.DataFrame(columns=X.columns)
    return X if hasattr(X, "columns") else np.empty((1, d))
