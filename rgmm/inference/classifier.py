"""A classifier with a mixture for each class."""

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.optimizers.optimizer import Optimizer
from scipy.special import log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from rgmm.core.covariance_types import DIAG
from rgmm.core.parameters import Noise, Parameters
from rgmm.data import Columns, TableLike, checked_data, column_names
from rgmm.data.local import as_floats
from rgmm.data.scales import Scales
from rgmm.fitting.fit import Fit, estimator_generator
from rgmm.fitting.settings import Settings
from rgmm.inference.fits import checked_settings, fit_table
from rgmm.mixture import mixture_of
from rgmm.model.noise import initial_noise
from rgmm.prior import Prior
from rgmm.structures import CovarianceOption
from rgmm.support.options import RandomState

if TYPE_CHECKING:
    from typing_extensions import Self

_ROWS_PER_COMPONENT = 3  # a class with fewer has fewer components


class MixtureClassifier(ClassifierMixin, BaseEstimator):
    """Fits a mixture to each class of `y`, and predicts by Bayes' rule.

    The arguments are those of `GaussianMixture`, and a finite or "auto" `degrees_of_freedom` gives
    Student's t. A class with few rows gets fewer components. Under the default prior, each
    covariance is also pulled towards that of all classes, as if by one row for each column.

    Attributes:
        classes_: The labels, sorted.
        class_prior_: Each class's share of the rows. Set it to predict for other shares.
        mixtures_: Each class's `Mixture`.
    """

    def __init__(
        self,
        n_components: int | str = 1,
        *,
        covariance_type: CovarianceOption = "full",
        degrees_of_freedom: float | str = math.inf,
        noise: bool = False,
        tol: float = 1e-6,
        reg_covar: float | None = None,
        max_iter: int = 1000,
        n_init: int = 1,
        init_params: str = "auto",
        random_state: RandomState = None,
        verbose: int = 0,
        solver: str | Optimizer = "auto",
        prior: str | Prior | None = "auto",
        search_effort: float = 1.0,
        max_components: int = 50,
        missing: str = "raise",
        progress: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.degrees_of_freedom = degrees_of_freedom
        self.noise = noise
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.random_state = random_state
        self.verbose = verbose
        self.solver = solver
        self.prior = prior
        self.search_effort = search_effort
        self.max_components = max_components
        self.missing = missing
        self.progress = progress
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "marginalize"
        return tags

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> "Self":
        """Fit each class. An error leaves the classifier as it was."""
        options = self.get_params(deep=False)
        options["random_state"] = estimator_generator(self.random_state)
        names = column_names(X)
        settings = checked_settings(options.pop("n_components"), names, options)
        fitted = MixtureClassifier()  # takes the attributes that scikit-learn sets
        finite = "allow-nan" if settings.missing else True
        X, y = validate_data(fitted, _unmasked(X), y, dtype=float, ensure_all_finite=finite)
        check_classification_targets(y)
        data = checked_data(X, Columns(names, settings.missing), self.n_jobs, sample_weight)
        weights = data.relative_weights() * (data.size / data.n_rows)
        fitted.classes_, y = np.unique(y, return_inverse=True)
        counts = np.bincount(y, weights)
        groups = [_distinct(X[y == c], weights[y == c]) for c in range(len(counts))]
        # In a tight box of its own, a class's noise would claim every far row.
        box = initial_noise(data, Scales(data, 1), DIAG) if settings.noise else None
        fits = [
            _fit_class(settings, box, *each) for each in zip(groups, fitted.classes_, strict=True)
        ]
        if not all(fit.solution.converged for fit in fits if fit):
            message = "The fit of a class stopped without converging. Raise max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        known = [(fit, count) for fit, count in zip(fits, counts, strict=True) if fit]
        # If no class has two rows, the spread of all rows must do.
        known = known or [(fit_table(replace(settings, n_components=1), X, weights), 1.0)]
        common = _common_component(known)
        pull = X.shape[1] * settings.automatic_prior
        fitted.mixtures_ = []
        for fit, (rows, _), count in zip(fits, groups, counts, strict=True):
            if fit:
                parameters = _pulled(fit.parameters, count, common, pull)
            else:  # one row, or none with any weight
                row = np.where(np.isnan(rows), common.means, rows) if len(rows) else common.means
                parameters = common._replace(means=row)
            fitted.mixtures_.append(mixture_of(parameters, names))
        fitted.class_prior_ = counts / counts.sum()
        fitted.n_iter_ = max(fit.solution.n_iter for fit, _ in known)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            {name: value for name, value in vars(fitted).items() if name[-1] == "_"}
        )
        return self

    def predict_log_proba(self, X: TableLike) -> np.ndarray:
        check_is_fitted(self)
        finite = "allow-nan" if self.missing == "marginalize" else True
        X = validate_data(self, _unmasked(X), dtype=float, ensure_all_finite=finite, reset=False)
        densities = [
            m.log_density(X, missing=self.missing, n_jobs=self.n_jobs) for m in self.mixtures_
        ]
        with np.errstate(divide="ignore"):
            return log_softmax(
                np.transpose(densities).clip(-1e300)
                + np.log(self.class_prior_).reshape(len(densities)),
                1,
            )

    def predict_proba(self, X: TableLike) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: TableLike) -> np.ndarray:
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]


def _unmasked(X: TableLike) -> TableLike:
    """scikit-learn would drop the mask."""
    return as_floats(X) if np.ma.isMaskedArray(X) else X


def _distinct(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copies become weights, so that a weight of 2 is the row twice in the prior too."""
    rows, which = np.unique(rows[weights > 0], axis=0, return_inverse=True)
    return rows, np.bincount(which.ravel(), weights[weights > 0])


def _fit_class(
    settings: Settings, box: Noise | None, group: tuple[np.ndarray, np.ndarray], label: object
) -> Fit | None:
    rows, weights = group
    if len(rows) < 2:
        return None
    size = min(settings.n_components, max(len(rows) // _ROWS_PER_COMPONENT, 1))
    try:
        return fit_table(replace(settings, n_components=size), rows, weights, box)
    except ValueError as error:
        raise ValueError(f"In the class {label}: {error}") from error


def _common_component(known: list[tuple[Fit, float]]) -> Parameters:
    """One component with the average mean and covariance of those in all classes."""
    parts = [fit.parameters.as_type(fit.parameters.covariance_type.unshared) for fit, _ in known]
    counts = np.concatenate([count * fit.parameters.weights for fit, count in known])
    covariance = np.average(np.concatenate([each.covariances for each in parts]), 0, counts)
    mean = np.average(np.concatenate([each.means for each in parts]), 0, counts)
    like = known[0][0].parameters
    factors = like.covariance_type.factorize(covariance[None])[0]
    return Parameters.of(like.covariance_type, np.ones(1), mean[None], factors, like.density)


def _pulled(own: Parameters, count: float, common: Parameters, pull: float) -> Parameters:
    """With `pull` imagined rows that have the common shape, at about each component's own size.

    A class's own rows cannot show that a column, constant among them, may vary in new ones.
    """
    covariance_type = own.covariance_type
    counts = covariance_type.pool(count * own.weights)
    sizes = (counts * (own.variances / common.variances).mean(axis=1) + 1) / (counts + 1)
    share = covariance_type.each(pull / (counts + pull + 1e-300))
    target = covariance_type.each(sizes) * common.covariances
    factors = covariance_type.factorize((1 - share) * own.covariances + share * target)[0]
    return covariance_type.allowed(own.with_factors(factors))
