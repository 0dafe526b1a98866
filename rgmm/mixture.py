"""A fitted Gaussian mixture, as a plain immutable value."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rgmm import kernels
from rgmm.data import as_table, map_rows
from rgmm.data.local import masked_as_nan
from rgmm.model import linalg, scoring, storage
from rgmm.model.components import Components
from rgmm.model.parameters import check_matrices, check_parameter, check_weights
from rgmm.model.regression import Regression
from rgmm.support.options import check_count, make_generator


class Mixture:
    """Weights (K,), means (K, d) and covariances (K, d, d), copied and read-only.

    The methods that take rows accept arrays, memory maps and DataFrames. `log_density`,
    `responsibilities` and `predict` also take a Dask collection, and then return a lazy array.
    """

    def __init__(self, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike) -> None:
        self._means = check_parameter("means", means)
        if self._means.ndim != 2 or not self._means.size:
            raise ValueError(f"means must have shape (K, d); got {self._means.shape}.")
        n_components, d = self._means.shape
        self._weights = check_weights("weights", weights, n_components)
        self._covariances, factors = check_matrices("covariances", covariances, n_components, d)
        self._components = Components.from_factors(self._weights, self._means, factors)
        for array in self._arrays:
            array.flags.writeable = False

    @classmethod
    def _from_components(cls, components: Components) -> "Mixture":
        covariances = linalg.inflate(linalg.gram(components.factors))
        return cls(components.weights, components.means, covariances)

    @property
    def weights(self) -> np.ndarray:
        return self._weights

    @property
    def means(self) -> np.ndarray:
        return self._means

    @property
    def covariances(self) -> np.ndarray:
        return self._covariances

    @property
    def n_components(self) -> int:
        return self._means.shape[0]

    @property
    def n_features(self) -> int:
        return self._means.shape[1]

    @property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._weights, self._means, self._covariances

    def log_density(self, X: Any, *, n_jobs: int | None = None) -> Any:
        """The log-density of each row, of shape (n,)."""
        return self._map(scoring.log_density, X, (), float, n_jobs)

    def responsibilities(self, X: Any, *, n_jobs: int | None = None) -> Any:
        """The probability of each component given each row, of shape (n, K)."""
        return self._map(scoring.responsibilities, X, (self.n_components,), float, n_jobs)

    def predict(self, X: Any, *, n_jobs: int | None = None) -> Any:
        """The most probable component of each row, of shape (n,)."""
        return self._map(scoring.labels, X, (), np.intp, n_jobs)

    def _map(self, score: Callable, X: Any, row_shape: tuple, dtype: type, n_jobs: Any) -> Any:
        table = self._check_columns(as_table(X))
        n_rows = table.shape[0] if table.shape[0] >= 0 else 2**30  # Dask may not know it
        kernel = kernels.choose(n_rows, *self._means.shape)
        function = partial(score, self._components.gaussians(), kernel)
        work = kernels.row_work(*self._means.shape)
        return map_rows(table, function, row_shape, dtype, work, n_jobs)

    def _check_columns(self, table: Any) -> Any:
        if table.shape[1] != self.n_features:
            raise ValueError(
                f"X has {table.shape[1]} columns, but the mixture has {self.n_features}. Pass "
                "those it was fitted on, or take mixture.marginal(columns)."
            )
        return table

    def sample(self, n_samples: int = 1, *, random_state: Any = None) -> tuple[Any, Any]:
        """Independent rows (n, d), and the component of each (n,)."""
        rng, components = make_generator(random_state), self._components
        size = check_count("n_samples", n_samples)
        labels = rng.choice(self.n_components, size, p=components.weights)
        rows = rng.standard_normal((size, self.n_features))
        for j, (mean, factor) in enumerate(zip(self._means, components.factors, strict=True)):
            rows[labels == j] = mean + rows[labels == j] @ factor.T
        return rows, labels

    def marginal(self, columns: ArrayLike) -> "Mixture":
        """The mixture of these columns alone, in the order given."""
        kept = self._check_indices(columns)
        return Mixture(self._weights, self._means[:, kept], self._covariances[:, kept][:, :, kept])

    def condition(self, columns: ArrayLike, values: ArrayLike) -> "Mixture":
        """The mixture of the other columns, given that these `columns` hold `values`."""
        regression = Regression(*self._arrays, self._check_indices(columns))
        known = np.atleast_1d(check_parameter("values", values))
        if known.shape != regression.given.shape:
            raise ValueError(
                f"values has shape {known.shape}; give one value for each of the "
                f"{len(regression.given)} columns. For many rows, use conditional_mean."
            )
        weights, means = regression.apply(known[None])
        covariances = linalg.inflate(linalg.gram(regression.factors))
        return Mixture(weights[:, 0], means[:, 0], covariances)

    def conditional_mean(self, columns: ArrayLike, X: Any) -> Any:
        """Regression: the other columns' mean, for each row of `X`, which holds `columns`."""
        regression, table = Regression(*self._arrays, self._check_indices(columns)), as_table(X)
        if table.shape[1] != len(regression.given):
            raise ValueError(
                f"X has {table.shape[1]} columns; it must hold just the "
                f"{len(regression.given)} that are given."
            )
        work = kernels.row_work(*self._means.shape)
        return map_rows(table, regression.mean, (len(regression.rest),), float, work, None)

    def impute(self, X: ArrayLike) -> np.ndarray:
        """A copy of `X` with each NaN or masked value replaced by its mean given its row."""
        filled = np.array(self._check_columns(as_table(masked_as_nan(X))), dtype=float)
        missing = np.isnan(filled)
        for row, column in np.argwhere(np.isinf(filled))[:1]:
            raise ValueError(f"X contains infinity at row {row}, column {column}. Set it to NaN.")
        incomplete = np.flatnonzero(missing.any(axis=1))
        patterns, groups = np.unique(missing[incomplete], axis=0, return_inverse=True)
        for index, pattern in enumerate(patterns):
            rows, given = incomplete[groups.ravel() == index], np.flatnonzero(~pattern)
            if len(given):
                values = self.conditional_mean(given, filled[np.ix_(rows, given)])
            else:
                values = self._weights @ self._means
            filled[np.ix_(rows, pattern)] = values
        return filled

    def _check_indices(self, columns: ArrayLike) -> np.ndarray:
        indices, d = np.atleast_1d(columns), self.n_features
        integers = indices.ndim == 1 and indices.size and indices.dtype.kind in "iu"
        in_range = integers and -d <= indices.min() and indices.max() < d
        if not in_range or len(set(indices % d)) < len(indices):
            raise ValueError(
                f"columns must be distinct integer positions below {d}; got {columns!r}."
            )
        return indices % d

    @classmethod
    def from_sklearn(cls, model: Any) -> "Mixture":
        """The mixture of a fitted scikit-learn model, of any covariance type."""
        if not hasattr(model, "covariances_"):
            raise ValueError("from_sklearn needs a fitted GaussianMixture. Call its fit first.")
        n_components, d = model.means_.shape
        covariances = np.asarray(model.covariances_)
        if model.covariance_type in ("diag", "spherical"):
            covariances = covariances.reshape(n_components, -1, 1) * np.eye(d)
        return cls(model.weights_, model.means_, np.broadcast_to(covariances, (n_components, d, d)))

    def to_sklearn(self) -> Any:
        """A fitted `sklearn.mixture.GaussianMixture` with these parameters."""
        from sklearn.mixture import GaussianMixture

        model = GaussianMixture(self.n_components)
        vars(model).update(self._sklearn_attributes(), n_features_in_=self.n_features)
        return model

    def _sklearn_attributes(self) -> dict[str, np.ndarray]:
        # scikit-learn's factor of the precision is upper triangular: the other order from ours.
        flipped = linalg.upper_factor(self._covariances[:, ::-1, ::-1])
        roots = linalg.transpose(linalg.invert_upper(flipped)[:, ::-1, ::-1]).copy()
        return {
            "weights_": self._weights.copy(),
            "means_": self._means.copy(),
            "covariances_": self._covariances.copy(),
            "precisions_cholesky_": roots,
            "precisions_": linalg.gram(roots),
        }

    def save(self, path: str | os.PathLike) -> None:
        """Write a versioned .npz archive to exactly `path`, atomically."""
        storage.write(path, self._arrays)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Mixture":
        """Read a file written by `save`, in this release or any earlier one."""
        arrays = storage.read(path)
        try:
            return cls(*arrays)
        except ValueError as error:
            raise storage.damaged(path, error) from None

    def __reduce__(self) -> tuple:
        return type(self), self._arrays

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mixture):
            return NotImplemented
        return all(map(np.array_equal, self._arrays, other._arrays))

    def __hash__(self) -> int:
        return hash(tuple(self._weights))

    def __repr__(self) -> str:
        weights = np.array2string(
            self._weights, max_line_width=200, precision=3, separator=", ", threshold=10
        )
        sizes = f"n_components={self.n_components}, n_features={self.n_features}"
        return f"Mixture({sizes}, weights={weights})"
