"""A fitted mixture, as a plain immutable value."""

import math
import os
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rgmm.core.covariance_types import CovarianceType, covariance_type_named
from rgmm.core.parameters import Parameters
from rgmm.data import (
    Columns,
    Table,
    TableLike,
    as_table,
    checked_data,
    column_names,
    is_dask,
    map_rows,
)
from rgmm.data.columns import allows_missing
from rgmm.inference import quantiles
from rgmm.inference.quantiles import Conditional
from rgmm.model import checks, grouping, naming, storage
from rgmm.model.arrays import Arrays
from rgmm.model.display import components_table
from rgmm.model.naming import ColumnList, Names
from rgmm.model.regression import Regression
from rgmm.model.scoring import draw_rows, score_table
from rgmm.support.extras import require
from rgmm.support.memory import check_memory
from rgmm.support.options import RandomState, check_count, check_flag, check_number, make_generator

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator
    from sklearn.mixture import GaussianMixture

_IMPUTE_REMEDY = "Drop such rows, or use mixture.impute with NaN in the columns to predict."


class Mixture:
    """Weights (K,), means (K, d) and covariances, copied and read-only.

    The methods that take rows accept arrays, memory maps, DataFrames and Dask collections. For
    the last, all but `impute` return a lazy array. If the mixture and a frame both have column
    names, they are matched by name. With `missing="marginalize"`, NaN is a missing value.

    Args:
        covariances: Of shape (K, d, d), or in scikit-learn's shape for the `covariance_type`.
        covariance_type: "full", "tied", "diag" or "spherical".
        feature_names: One string for each column.
        degrees_of_freedom: A finite number makes every component Student's t. The `covariances`
            are then its scale matrices.
        noise_weight, noise_bounds: The weight of one more, uniform component, and the (2, d) lower
            and upper corners of its box. The `weights` then sum to 1 − `noise_weight`.
    """

    def __init__(
        self,
        weights: ArrayLike,
        means: ArrayLike,
        covariances: ArrayLike,
        *,
        covariance_type: str = "full",
        feature_names: Iterable[str] | None = None,
        degrees_of_freedom: float = math.inf,
        noise_weight: float = 0.0,
        noise_bounds: ArrayLike | None = None,
    ) -> None:
        values = weights, means, covariances, covariance_type, feature_names, degrees_of_freedom
        given = Arrays._make((*values, noise_weight, noise_bounds))
        self._arrays, self._parameters = given.checked()
        self._names = self._arrays.feature_names
        covariances = self._arrays.covariances
        self._stack = self._parameters.covariance_type.stack(covariances, self.n_features)
        for array in self.weights, self.means, covariances, self._stack:
            array.flags.writeable = False

    @property
    def weights(self) -> np.ndarray:
        return self._arrays.weights

    @property
    def means(self) -> np.ndarray:
        return self._parameters.means

    @property
    def covariances(self) -> np.ndarray:
        """Of shape (K, d, d) for every type."""
        return self._expanded

    @cached_property
    def _expanded(self) -> np.ndarray:
        d = self.n_features
        remedy = "Use mixture.to_sklearn().covariances_, which has the type's own shape."
        check_memory(8 * self.n_components * d * d, "Covariances of shape (K, d, d)", remedy)
        dense = self._parameters.covariance_type.to_dense(self._stack)
        dense = dense if len(dense) == self.n_components else dense.repeat(self.n_components, 0)
        dense.flags.writeable = False
        return dense

    @property
    def covariance_type(self) -> str:
        return self._parameters.covariance_type.name

    @property
    def degrees_of_freedom(self) -> float:
        """Those of Student's t, or inf for a Gaussian."""
        return self._parameters.density.degrees_of_freedom

    @property
    def noise_weight(self) -> float:
        return self._arrays.noise_weight

    @property
    def noise_bounds(self) -> np.ndarray | None:
        noise = self._parameters.noise
        return None if noise is None else np.array([noise.low, noise.high])

    @property
    def feature_names(self) -> Names:
        return self._names

    @property
    def n_components(self) -> int:
        return self.means.shape[0]

    @property
    def n_features(self) -> int:
        return self.means.shape[1]

    def log_density(
        self, X: TableLike, *, missing: str = "raise", n_jobs: int | None = None
    ) -> Table:
        """The log-density of each row, of shape (n,)."""
        return self._score("log_density", X, missing, n_jobs)

    def component_log_densities(
        self, X: TableLike, *, missing: str = "raise", n_jobs: int | None = None
    ) -> Table:
        """Each row's log-density under each component, without its weight, of shape (n, K)."""
        return self._score("log_joint", X, missing, n_jobs)

    def responsibilities(
        self, X: TableLike, *, missing: str = "raise", n_jobs: int | None = None
    ) -> Table:
        """The probability of each component given each row: (n, K), and a last column for noise."""
        return self._score("responsibilities", X, missing, n_jobs)

    def predict(self, X: TableLike, *, missing: str = "raise", n_jobs: int | None = None) -> Table:
        """The most probable component of each row, of shape (n,). Noise is −1."""
        return self._score("predict", X, missing, n_jobs)

    def group_components(
        self,
        X: TableLike,
        *,
        threshold: float = 0.05,
        sample_weight: ArrayLike | None = None,
        missing: str = "raise",
    ) -> np.ndarray:
        """The cluster of each component, of shape (K,) and numbered from 0.

        A skewed or heavy-tailed cluster takes several components. Two clusters are merged while
        the chance that a row of one is assigned to the other, on `X`, exceeds `threshold`.
        """
        check_number("threshold", threshold)
        data = checked_data(*self._table(X, missing), None, sample_weight)
        return grouping.group_components(self._parameters, data, threshold)

    def _score(self, wanted: str, X: TableLike, missing: str, n_jobs: int | None) -> Table:
        parameters = self._parameters
        if wanted == "log_joint":  # without the weights
            parameters = parameters._replace(log_weights=np.zeros(self.n_components), noise=None)
        return score_table(parameters, *self._table(X, missing), wanted, n_jobs)

    def _table(self, X: TableLike, missing: str) -> tuple[Table, Columns]:
        X = naming.in_order(X, self._names)
        columns = Columns(self._names or column_names(X), allows_missing(missing))
        table = as_table(X, missing=columns.missing, columns=columns)
        if table.shape[1] != self.n_features:
            raise ValueError(
                f"X has {table.shape[1]} columns, but the mixture has {self.n_features}. Pass "
                "those it was fitted on, or take mixture.marginal(columns)."
            )
        return table, columns

    def impute(self, X: TableLike, *, as_frame: bool = False) -> TableLike:
        """A copy of `X` with each NaN, NA or masked value replaced by its mean given its row.

        It is an array with the columns in the order of `X`, or `as_frame` a pandas DataFrame
        with the index and columns of `X`.
        """
        check_flag("as_frame", as_frame)
        pandas = require("pandas", extra="dev", package="pandas") if as_frame else None
        if as_frame and is_dask(X) and hasattr(X, "iloc"):
            X = X.compute()  # once, since Dask may order the rows and the index anew each time
        filled = np.asarray(self._score("impute", X, "marginalize", None))
        own = column_names(X)
        if own and self._names and own != self._names:
            filled = filled[:, naming.positions(own, self._names, self.n_features)]
        if pandas is None:
            return filled
        if hasattr(X, "iloc"):
            return pandas.DataFrame(filled, X.index, X.columns, copy=False)
        return pandas.DataFrame(filled, columns=own or self._names, copy=False)

    def sample(
        self, n_samples: int = 1, *, random_state: RandomState = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Independent rows (n, d), and the component of each (n,). Noise is −1."""
        rng = make_generator(random_state)
        size = check_count("n_samples", n_samples)
        check_memory(32 * size * self.n_features, f"{size:,} rows", "Lower n_samples.")
        weights = np.exp(self._parameters.all_log_weights)
        labels = rng.choice(len(weights), size, p=weights)
        rows = draw_rows(self._parameters, labels, rng)
        return rows, np.where(labels == self.n_components, -1, labels)

    def marginal(self, columns: ColumnList) -> "Mixture":
        """The mixture of these columns alone, in the order given."""
        kept = self._positions(columns)
        covariance_type = self._parameters.covariance_type
        bounds = self.noise_bounds
        stored = self._arrays._replace(
            means=self.means[:, kept],
            covariances=covariance_type.unstack(covariance_type.select(self._stack, kept)),
            feature_names=self._names_of(kept),
            noise_bounds=None if bounds is None else bounds[:, kept],
        )
        return Mixture(**stored._asdict())

    def condition(self, columns: ColumnList, values: ArrayLike) -> "Mixture":
        """The mixture of the other columns, given that these `columns` hold `values`.

        A pandas Series of values is matched by name, if it and the mixture both have names.
        """
        regression = Regression(self._parameters, self._stack, self._positions(columns))
        values = naming.aligned("values", values, self._names_of(regression.given))
        known = np.atleast_1d(checks.check_parameter("values", values))
        if known.shape != regression.given.shape:
            raise ValueError(
                f"values has shape {known.shape}; give one value for each of the "
                f"{len(regression.given)} columns. For many rows, use conditional_mean."
            )
        return mixture_of(regression.at(known), self._names_of(regression.rest))

    def project(self, directions: TableLike) -> "Mixture":
        """The mixture of `X @ directions`, for one direction (d,) or several (d, m).

        The index of a pandas Series or DataFrame is matched by name.
        """
        if hasattr(directions, "iloc"):
            directions = naming.aligned("directions", directions.T, self._names).T
        return mixture_of(quantiles.project(self._parameters, directions))

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """For a mixture of one column, the probability of a value at most `x`, in its shape."""
        return quantiles.cdf(self._parameters, x)

    def quantile(self, p: ArrayLike) -> np.ndarray:
        """The inverse of `cdf`."""
        return quantiles.quantile(self._parameters, p)

    def conditional_mean(self, columns: ColumnList, X: TableLike) -> Table:
        """Regression: the other columns' mean, for each row of `X`, which holds `columns`."""
        return self._regress(Conditional.mean, columns, X, 1)

    def conditional_covariance(self, columns: ColumnList, X: TableLike) -> Table:
        """The covariance of the m other columns, of shape (n, m, m)."""
        return self._regress(Conditional.covariance, columns, X, 2)

    def conditional_quantile(self, columns: ColumnList, X: TableLike, p: float) -> Table:
        """The quantile at `p` of each of the m other columns, of shape (n, m)."""
        if not check_number("p", p, positive=True) < 1:
            raise ValueError(f"p must be one number between 0 and 1; got {p!r}.")
        return self._regress(partial(Conditional.quantile, p=float(p)), columns, X, 1)

    def _regress(self, method: Callable, columns: ColumnList, X: TableLike, n_axes: int) -> Table:
        regression = Conditional(self._parameters, self._stack, self._positions(columns))
        names = self._names_of(regression.given)
        described = Columns(names or column_names(X), remedy=_IMPUTE_REMEDY)
        table = as_table(naming.in_order(X, names), columns=described)
        if table.shape[1] != len(regression.given):
            raise ValueError(
                f"X has {table.shape[1]} columns; it must hold just the "
                f"{len(regression.given)} that are given."
            )
        like = np.empty((0, *regression.rest.shape * n_axes))
        work = self._parameters.row_work
        return map_rows(table, described, partial(method, regression), like, work, None)

    def _positions(self, columns: ColumnList) -> np.ndarray:
        return naming.positions(columns, self._names, self.n_features)

    def _names_of(self, positions: np.ndarray) -> Names:
        return None if self._names is None else tuple(self._names[i] for i in positions)

    @classmethod
    def from_sklearn(cls, model: "BaseEstimator") -> "Mixture":
        """The mixture of a fitted model, scikit-learn's or ours, of any covariance type."""
        if isinstance(own := getattr(model, "mixture_", None), cls):
            return own
        if not hasattr(model, "covariances_"):
            raise ValueError("from_sklearn needs a fitted GaussianMixture. Call its fit first.")
        if hasattr(model, "weight_concentration_"):
            raise ValueError(
                "A BayesianGaussianMixture scores rows by a bound, which no mixture has as its "
                "density. For its point estimates, pass its fitted arrays to Mixture."
            )
        return cls(
            model.weights_,
            model.means_,
            model.covariances_,
            covariance_type=model.covariance_type,
            feature_names=getattr(model, "feature_names_in_", None),
        )

    def to_sklearn(self) -> "GaussianMixture":
        """A fitted `sklearn.mixture.GaussianMixture` with these parameters."""
        from sklearn.mixture import GaussianMixture

        if not self._parameters.is_plain:
            raise ValueError(
                "scikit-learn has neither Student's t nor a noise component, so it cannot hold "
                "this mixture. Use the Mixture's own methods, or fit a plain GaussianMixture."
            )
        model = GaussianMixture(self.n_components, covariance_type=self.covariance_type)
        vars(model).update(self._arrays.fitted_attributes(), n_features_in_=self.n_features)
        # Its warm start looks for these, and a fresh model knows no likelihood to compare with.
        vars(model).update(converged_=True, n_iter_=0, lower_bound_=-math.inf, lower_bounds_=[])
        if self._names is not None:
            model.feature_names_in_ = np.array(self._names, dtype=object)
        return model

    def save(self, path: str | os.PathLike) -> None:
        """Write a versioned .npz archive to exactly `path`, atomically."""
        storage.write(path, self._arrays)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Mixture":
        """Read a file written by `save`, in this release or any earlier one."""
        stored = storage.read(path)
        try:
            return cls(**stored._asdict())
        except ValueError as error:
            raise storage.damaged(path, error) from None

    def __getstate__(self) -> dict[str, Any]:
        return self._arrays.needed()

    def __setstate__(self, state: dict) -> None:
        Mixture.__init__(self, **state)

    def __eq__(self, other: object) -> bool:
        """Whether the two are one distribution, whatever their types and names."""
        if not isinstance(other, Mixture):
            return NotImplemented
        names = "weights", "means", "degrees_of_freedom", "noise_weight", "noise_bounds"
        if not all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names):
            return False
        if self._stack.ndim == other._stack.ndim:
            return bool((self._stack == other._stack).all())
        return np.array_equal(self.covariances, other.covariances)

    def __hash__(self) -> int:
        return hash(tuple(self.weights))

    def __repr__(self) -> str:
        weights = np.array2string(
            self.weights, max_line_width=400, precision=3, separator=", ", threshold=10, edgeitems=3
        )
        facts = [f"n_components={self.n_components}", f"n_features={self.n_features}"]
        if not self._parameters.covariance_type.augmented:
            facts.append(f"covariance_type={self.covariance_type!r}")
        if self.degrees_of_freedom < math.inf:
            facts.append(f"degrees_of_freedom={self.degrees_of_freedom:.3g}")
        if self._parameters.noise:
            facts.append(f"noise_weight={self.noise_weight:.3g}")
        return f"Mixture({', '.join(facts)}, weights={weights})"

    def _repr_html_(self) -> str:
        return components_table(self._parameters, self._names)


def mixture_of(
    parameters: Parameters,
    names: Iterable[str] | None = None,
    covariances: np.ndarray | None = None,
) -> Mixture:
    """The public form of these parameters. Pass `covariances` if they are known to the last bit."""
    arguments = Arrays.of(parameters)._asdict()
    arguments["feature_names"] = names
    if covariances is not None:
        arguments["covariances"] = covariances
    return Mixture(**arguments)


def parameters_of(mixture: Mixture, covariance_type: CovarianceType | None = None) -> Parameters:
    """The mixture's parameters, as those of another `covariance_type` if it allows them."""
    arrays = Arrays(**mixture.__getstate__())
    own = covariance_type_named(arrays.covariance_type)
    if covariance_type is not None and covariance_type is not own:
        if covariance_type.dense or own.dense:
            stack = mixture.covariances
        else:  # two diagonal types need no d × d array between them
            stack = own.stack(arrays.covariances, mixture.n_features)
        covariances = checks.compact(covariance_type, stack)
        arrays = arrays._replace(covariances=covariances, covariance_type=covariance_type.name)
    return arrays.checked()[1]
