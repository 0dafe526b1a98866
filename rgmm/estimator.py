"""The scikit-learn estimator."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from rgmm.data import Data, as_table, training_data
from rgmm.data.validation import as_counts
from rgmm.fitting import fitter as fitting
from rgmm.fitting.solvers import Fit
from rgmm.fitting.streaming import Stream
from rgmm.mixture import Mixture
from rgmm.prior import Prior

_PICKLE_VERSION = 1


class GaussianMixture(DensityMixin, BaseEstimator):
    """A Gaussian mixture with full covariances, in place of scikit-learn's.

    Args:
        n_components: K.
        covariance_type: Only "full" is supported.
        tol: The fit has converged once an iteration changes the cost per row by less.
        reg_covar: Added to the diagonal of each covariance. Off by default: the prior does its
            job in any units.
        max_iter: The most iterations on all rows, and in any one run on a sample.
        n_init: How many searches to run and finish. The one of lowest cost is kept.
        init_params: The kind of start: "auto" for a mix, or "kmeans", "k-means++", "random" or
            "random_from_data".
        weights_init, means_init, precisions_init: A start. Any of them means no search.
        random_state: A seed, `Generator` or `RandomState`.
        warm_start: Start `fit` from the fitted model, unless the data has moved away from it.
        verbose: 1 prints the progress, and 2 also the cost.
        verbose_interval: Iterations between printed lines.
        solver: "auto", "lbfgs", "cg", "sgd", "trust-regions", "em", or a pymanopt optimizer,
            which then stops by its own rules.
        prior: "auto", "paper", `None` or a `Prior`.
        search_effort: Multiplies the work of the search for a good optimum. 0 is a single start.
        n_jobs: Threads. The default is every core.

    Attributes:
        mixture_: The fitted `Mixture`.
        weights_, means_, covariances_, precisions_, precisions_cholesky_: As in scikit-learn.
        lower_bound_: The mean log-likelihood of the returned model on the training rows.
        lower_bounds_: The objective after each iteration, shifted to end at `lower_bound_`.
        converged_, n_iter_, n_features_in_, feature_names_in_: As in scikit-learn.
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        tol: float = 1e-6,
        reg_covar: float | None = None,
        max_iter: int = 1000,
        n_init: int = 1,
        init_params: str = "auto",
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        solver: Any = "auto",
        prior: str | Prior | None = "auto",
        search_effort: float = 1.0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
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
        self.n_jobs = n_jobs

    weights_: np.ndarray
    means_: np.ndarray
    covariances_: np.ndarray
    n_features_in_: int
    n_iter_: int

    @property
    def mixture_(self) -> Mixture:
        """Built from the fitted attributes, so that it follows any edit of them."""
        check_is_fitted(self)
        return Mixture(self.weights_, self.means_, self.covariances_)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "covariances_")

    def fit(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> Any:
        """Fit the mixture to the rows of `X`. An error leaves the estimator as it was."""
        fitting.check_options(self)
        warm = self.warm_start and self.__sklearn_is_fitted__()
        table = self._continued(X) if warm else as_table(X)
        data = training_data(table, self.n_components, sample_weight, self.n_jobs)
        if data.n_rows < 2:
            raise ValueError("X has 1 sample, and a covariance needs at least 2. Give more rows.")
        fitter = fitting.Fitter(self, data)
        mixture, fit = fitter.run(self.mixture_ if warm else None)
        if not fit.converged and self.max_iter:
            warnings.warn(
                f"The fit stopped after {fit.n_iter} iterations without converging. Raise "
                "max_iter or tol, or the limits of the optimizer given as solver.",
                ConvergenceWarning,
                stacklevel=2,
            )
        stream = Stream.after(self, data, fitter.penalizer)
        return self._adopt(X, table, data, mixture, fit, stream)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> Any:
        """Learn from one batch of a shuffled stream, of any size, by Riemannian SGD.

        The first max(500, 10 K (d + 1)) rows are held, to search them for a start, and then
        dropped. After `fit`, the stream continues from the fitted model.
        """
        fitting.check_options(self)
        started = self.__sklearn_is_fitted__()
        table = self._continued(X) if started else as_table(X)
        data = training_data(table, self.n_components, sample_weight, self.n_jobs, partial=True)
        stream = Stream(**getattr(self, "_stream", {}))
        mixture, stream = stream.learn(self, self.mixture_ if started else None, data)
        n_iter = getattr(self, "n_iter_", 0) + 1
        fit = Fit(mixture._components, [0.0, 0.0], n_iter, converged=False)
        return self._adopt(None if started else X, table, data, mixture, fit, stream)

    def _continued(self, X: Any) -> Any:
        if self.n_components != len(self.weights_):
            raise ValueError(
                f"n_components is {self.n_components}, but the fitted model to continue from has "
                f"{len(self.weights_)}. Start again from sklearn.base.clone(model)."
            )
        return self._checked(X)

    def _adopt(
        self, X: Any, table: Any, data: Data, mixture: Mixture, fit: Fit, stream: Stream
    ) -> Any:
        """Set the fitted attributes, after everything that can fail."""
        attributes = mixture._sklearn_attributes()
        score = fitting.mean_log_density(mixture, data)
        if X is not None:
            validate_data(self, _columns_of(X, table), skip_check_array=True)
        self.__dict__.update(attributes)
        self.converged_, self.n_iter_, self.lower_bound_ = fit.converged, fit.n_iter, score
        self.lower_bounds_ = [score + (fit.costs[-1] - cost) for cost in fit.costs[1:]]
        self._stream = stream._asdict()
        return self

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        table = as_table(X)
        validate_data(self, _columns_of(X, table), skip_check_array=True, reset=False)
        return table

    def fit_predict(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> Any:
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def predict(self, X: Any) -> Any:
        """The most probable component of each row."""
        return self.mixture_.predict(self._checked(X), n_jobs=self.n_jobs)

    def predict_proba(self, X: Any) -> Any:
        """The probability of each component given each row."""
        return self.mixture_.responsibilities(self._checked(X), n_jobs=self.n_jobs)

    def score_samples(self, X: Any) -> Any:
        """The log-density of each row."""
        return self.mixture_.log_density(self._checked(X), n_jobs=self.n_jobs)

    def score(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """The mean log-density."""
        log_likelihood, total = self._log_likelihood(X, sample_weight)
        return log_likelihood / total

    def bic(self, X: Any, sample_weight: ArrayLike | None = None) -> float:
        """The Bayesian information criterion. Lower is better."""
        log_likelihood, total = self._log_likelihood(X, sample_weight)
        return -2 * log_likelihood + self._n_parameters() * math.log(total)

    def aic(self, X: Any, sample_weight: ArrayLike | None = None) -> float:
        """Akaike's information criterion. Lower is better."""
        return -2 * self._log_likelihood(X, sample_weight)[0] + 2 * self._n_parameters()

    def _log_likelihood(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        scores = np.asarray(self.score_samples(X))
        counts = as_counts(sample_weight, len(scores))
        return float((counts * scores).sum()), float(counts.sum())

    def _n_parameters(self) -> int:
        n_components, d = self.means_.shape
        return n_components * (d + 1) * (d + 2) // 2 - 1

    def sample(self, n_samples: int = 1, *, random_state: Any = None) -> tuple[Any, Any]:
        """Rows and their components, grouped by component. The seed defaults to the model's."""
        seed = self.random_state if random_state is None else random_state
        rows, labels = self.mixture_.sample(n_samples, random_state=seed)
        order = np.argsort(labels, kind="stable")
        return rows[order], labels[order]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_rgmm_version": _PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_rgmm_version")) > _PICKLE_VERSION:
            raise ValueError(
                f"This estimator was pickled in format {version} by a newer rgmm; this one reads "
                f"up to format {_PICKLE_VERSION}. Upgrade rgmm."
            )
        super().__setstate__(state)


def _columns_of(X: Any, table: Any) -> Any:
    """Something from which scikit-learn can read the columns' names and number, and no values."""
    if hasattr(X, "__dask_graph__") and hasattr(X, "columns"):
        import pandas

        return pandas.DataFrame(columns=X.columns)
    return X if hasattr(X, "columns") else np.empty((1, table.shape[1]))
