"""A fitted Gaussian mixture, as a plain immutable value."""

import os
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rgmm.data import Columns, Table, TableLike, as_table, column_names, is_dask, map_rows
from rgmm.data.columns import allows_missing
from rgmm.model import naming, storage
from rgmm.model.display import components_table
from rgmm.model.families import Family, family_named
from rgmm.model.forms import DENSE
from rgmm.model.naming import ColumnList, Names
from rgmm.model.parameters import Parameters, check_parameter, compact
from rgmm.model.regression import Regression
from rgmm.model.scoring import score_table
from rgmm.support.extras import require
from rgmm.support.memory import check_memory
from rgmm.support.options import RandomState, check_count, check_flag, make_generator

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
    """

    def __init__(
        self,
        weights: ArrayLike,
        means: ArrayLike,
        covariances: ArrayLike,
        *,
        covariance_type: str = "full",
        feature_names: Iterable[str] | None = None,
    ) -> None:
        self._family = family_named(covariance_type)
        self._parameters = Parameters.checked(self._family, weights, means, covariances)
        self._names = naming.check_names(feature_names, self.n_features)
        for array in self.weights, self.means, self._parameters.covariances:
            array.flags.writeable = False

    @property
    def weights(self) -> np.ndarray:
        return self._parameters.weights

    @property
    def means(self) -> np.ndarray:
        return self._parameters.components.means

    @property
    def covariances(self) -> np.ndarray:
        """Of shape (K, d, d) for every type."""
        return self._expanded

    @cached_property
    def _expanded(self) -> np.ndarray:
        stack, d = self._parameters.covariances, self.n_features
        remedy = "Use mixture.to_sklearn().covariances_, which has the type's own shape."
        check_memory(8 * self.n_components * d * d, "Covariances of shape (K, d, d)", remedy)
        dense = self._family.form.to_dense(stack)
        dense = dense if len(dense) == self.n_components else dense.repeat(self.n_components, 0)
        dense.flags.writeable = False
        return dense

    @property
    def covariance_type(self) -> str:
        return self._family.name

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
        return self._score("terms", X, missing, n_jobs)

    def responsibilities(
        self, X: TableLike, *, missing: str = "raise", n_jobs: int | None = None
    ) -> Table:
        """The probability of each component given each row, of shape (n, K)."""
        return self._score("shares", X, missing, n_jobs)

    def predict(self, X: TableLike, *, missing: str = "raise", n_jobs: int | None = None) -> Table:
        """The most probable component of each row, of shape (n,)."""
        return self._score("best", X, missing, n_jobs)

    def _score(self, wanted: str, X: TableLike, missing: str, n_jobs: int | None) -> Table:
        X, components = naming.in_order(X, self._names), self._parameters.components
        columns = Columns(self._names or column_names(X), allows_missing(missing))
        table = as_table(X, missing=columns.missing, columns=columns)
        if table.shape[1] != self.n_features:
            raise ValueError(
                f"X has {table.shape[1]} columns, but the mixture has {self.n_features}. Pass "
                "those it was fitted on, or take mixture.marginal(columns)."
            )
        gaussians = components.gaussians(-components.log_weights if wanted == "terms" else 0.0)
        return score_table(gaussians, table, columns, wanted, n_jobs)

    def impute(self, X: TableLike, *, as_frame: bool = False) -> TableLike:
        """A copy of `X` with each NaN, NA or masked value replaced by its mean given its row.

        It is an array with the columns in the order of `X`, or `as_frame` a pandas DataFrame
        with the index and columns of `X`.
        """
        check_flag("as_frame", as_frame)
        pandas = require("pandas", extra="dev", package="pandas") if as_frame else None
        filled, own = np.asarray(self._score("filled", X, "marginalize", None)), column_names(X)
        if own and self._names and own != self._names:
            filled = filled[:, naming.positions(own, self._names, self.n_features)]
        if pandas is None:
            return filled
        index = (X.index.compute() if is_dask(X) else X.index) if hasattr(X, "iloc") else None
        return pandas.DataFrame(filled, index, getattr(X, "columns", self._names), copy=False)

    def sample(
        self, n_samples: int = 1, *, random_state: RandomState = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Independent rows (n, d), and the component of each (n,)."""
        rng, components = make_generator(random_state), self._parameters.components
        size, factors = check_count("n_samples", n_samples), components.factors
        labels = rng.choice(self.n_components, size, p=components.weights)
        rows = rng.standard_normal((size, self.n_features))
        for j, mean in enumerate(self.means):
            noise = self._family.form.apply_to_rows(factors[j % len(factors)], rows[labels == j])
            rows[labels == j] = mean + noise
        return rows, labels

    def marginal(self, columns: ColumnList) -> "Mixture":
        """The mixture of these columns alone, in the order given."""
        kept, family = self._positions(columns), self._family
        covariances = family.unstack(family.form.select(self._parameters.covariances, kept))
        means, names = self.means[:, kept], self._names_of(kept)
        return Mixture(
            self.weights, means, covariances, covariance_type=family.name, feature_names=names
        )

    def condition(self, columns: ColumnList, values: ArrayLike) -> "Mixture":
        """The mixture of the other columns, given that these `columns` hold `values`.

        A pandas Series of values is matched by name, if it and the mixture both have names.
        """
        regression = Regression(self._parameters, self._positions(columns))
        values = naming.values_in_order(values, self._names_of(regression.given))
        known = np.atleast_1d(check_parameter("values", values))
        if known.shape != regression.given.shape:
            raise ValueError(
                f"values has shape {known.shape}; give one value for each of the "
                f"{len(regression.given)} columns. For many rows, use conditional_mean."
            )
        return mixture_of(Parameters.of(regression.at(known)), self._names_of(regression.rest))

    def conditional_mean(self, columns: ColumnList, X: TableLike) -> Table:
        """Regression: the other columns' mean, for each row of `X`, which holds `columns`."""
        regression = Regression(self._parameters, self._positions(columns))
        names = self._names_of(regression.given)
        described = Columns(names or column_names(X), remedy=_IMPUTE_REMEDY)
        table = as_table(naming.in_order(X, names), columns=described)
        if table.shape[1] != len(regression.given):
            raise ValueError(
                f"X has {table.shape[1]} columns; it must hold just the "
                f"{len(regression.given)} that are given."
            )
        like, work = np.empty((0, len(regression.rest))), self._family.row_work(*self.means.shape)
        return map_rows(table, described, regression.mean, like, work, None)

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

        model = GaussianMixture(self.n_components, covariance_type=self.covariance_type)
        vars(model).update(self._parameters.attributes(), n_features_in_=self.n_features)
        if self._names is not None:
            model.feature_names_in_ = np.array(self._names, dtype=object)
        return model

    def save(self, path: str | os.PathLike) -> None:
        """Write a versioned .npz archive to exactly `path`, atomically."""
        storage.write(path, self._stored())

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Mixture":
        """Read a file written by `save`, in this release or any earlier one."""
        stored = storage.read(path)
        try:
            return cls(**stored._asdict())
        except ValueError as error:
            raise storage.damaged(path, error) from None

    def _stored(self) -> storage.Stored:
        covariances = self._family.unstack(self._parameters.covariances)
        return storage.Stored(self.weights, self.means, covariances, self._family.name, self._names)

    def __getstate__(self) -> dict[str, object]:
        return self._stored()._asdict()

    def __setstate__(self, state: dict) -> None:
        Mixture.__init__(self, **state)

    def __eq__(self, other: object) -> bool:
        """Whether the two are one distribution, whatever their types and names."""
        if not isinstance(other, Mixture):
            return NotImplemented
        if not (
            np.array_equal(self.weights, other.weights) and np.array_equal(self.means, other.means)
        ):
            return False
        if self._family.form is other._family.form:
            return bool((self._parameters.covariances == other._parameters.covariances).all())
        return np.array_equal(self.covariances, other.covariances)

    def __hash__(self) -> int:
        return hash(tuple(self.weights))

    def __repr__(self) -> str:
        weights = np.array2string(
            self.weights, max_line_width=400, precision=3, separator=", ", threshold=10, edgeitems=3
        )
        kind = "" if self._family.augmented else f", covariance_type={self.covariance_type!r}"
        sizes = f"n_components={self.n_components}, n_features={self.n_features}"
        return f"Mixture({sizes}{kind}, weights={weights})"

    def _repr_html_(self) -> str:
        return components_table(self._parameters, self._names)


def mixture_of(parameters: Parameters, names: Iterable[str] | None) -> Mixture:
    family, means = parameters.components.family, parameters.components.means
    covariances = family.unstack(parameters.covariances)
    return Mixture(
        parameters.weights, means, covariances, covariance_type=family.name, feature_names=names
    )


def parameters_for(mixture: Mixture, family: Family, names: Names) -> Parameters:
    """The mixture in this family, which must allow it, with its columns in the order of `names`."""
    known = mixture.feature_names
    if names and known and names != known and sorted(names) == sorted(known):
        mixture = mixture.marginal(names)
    own = mixture._parameters  # noqa: SLF001  (this module's own class)
    if own.components.family is family:
        return own
    if family.form is DENSE or own.components.family.form is DENSE:
        return Parameters.checked(family, mixture.weights, mixture.means, mixture.covariances)
    covariances = compact(family, own.covariances, family.form)  # with no d × d array
    return Parameters.checked(family, mixture.weights, mixture.means, covariances)
