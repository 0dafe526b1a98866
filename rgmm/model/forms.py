"""The two algebras of covariances: whole matrices (..., d, d), and diagonals (..., d).

Both have the same operations, so one formula serves every covariance type.
"""

import abc
import math

import numpy as np

from rgmm.model import linalg


class Form(abc.ABC):
    """Arguments are stacks, with any leading axes. A factor F stands for the matrix F Fᵀ."""

    axes: tuple[int, ...]  # those of one matrix
    _widen: tuple

    @abc.abstractmethod
    def diagonal(self, matrices: np.ndarray) -> np.ndarray:
        """A writable view."""

    @abc.abstractmethod
    def from_diagonal(self, values: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def transpose(self, matrices: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def apply(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def apply_to_rows(self, matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Each matrix applied to its own table of rows (..., n, d)."""

    @abc.abstractmethod
    def outer(self, a: np.ndarray, b: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def scatter(self, rows: np.ndarray) -> np.ndarray:
        """Σ x xᵀ over each table of rows (..., n, d)."""

    @abc.abstractmethod
    def column_squares(self, matrices: np.ndarray) -> np.ndarray:
        """The diagonal of Mᵀ M."""

    @abc.abstractmethod
    def scale_columns(self, matrices: np.ndarray, values: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def factor(self, matrices: np.ndarray) -> np.ndarray:
        """Raises `LinAlgError` unless every matrix is finite and positive definite."""

    @abc.abstractmethod
    def invert(self, factors: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def inverse(self, matrices: np.ndarray) -> np.ndarray:
        """Of symmetric matrices, as users would compute it."""

    @abc.abstractmethod
    def inflate(self, matrices: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
        """Raise the diagonal, in place, by the round-off in sums as large as `reference`'s."""

    @abc.abstractmethod
    def eigenvalues(self, matrices: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def exp(self, matrices: np.ndarray, tolerance: float = 1e-16) -> np.ndarray:
        """Accurate to about `tolerance`, or better."""

    @abc.abstractmethod
    def order(self, n_features: int) -> int:
        """How many columns one block of the matrix couples."""

    @abc.abstractmethod
    def to_dense(self, matrices: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def from_dense(self, matrices: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def select(self, matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The part for these columns, in their order."""

    def each(self, numbers: np.ndarray | float) -> np.ndarray:
        """One number for each matrix, shaped to multiply it."""
        return np.asarray(numbers)[self._widen]

    def gram(self, factors: np.ndarray) -> np.ndarray:
        return self.product(factors, self.transpose(factors))

    def congruence(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        return self.product(self.product(outer, inner), self.transpose(outer))

    def symmetrize(self, matrices: np.ndarray) -> np.ndarray:
        return (matrices + self.transpose(matrices)) * 0.5

    def trace(self, matrices: np.ndarray) -> np.ndarray:
        return self.diagonal(matrices).sum(axis=-1)

    def log_determinant(self, factors: np.ndarray) -> np.ndarray:
        return np.log(self.diagonal(factors)).sum(axis=-1)


class _Dense(Form):
    """Factors are upper triangular."""

    axes, _widen = (-2, -1), (..., None, None)

    def diagonal(self, matrices: np.ndarray) -> np.ndarray:
        view = matrices.diagonal(0, -2, -1)  # `einsum` takes three times as long
        view.flags.writeable = matrices.flags.writeable
        return view

    def from_diagonal(self, values: np.ndarray) -> np.ndarray:
        matrices = np.zeros((*values.shape, values.shape[-1]))
        self.diagonal(matrices)[...] = values
        return matrices

    def transpose(self, matrices: np.ndarray) -> np.ndarray:
        return matrices.swapaxes(-1, -2)

    def product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a @ b

    def apply(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return (matrices @ vectors[..., None])[..., 0]

    def apply_to_rows(self, matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return rows @ matrices.swapaxes(-1, -2)

    def outer(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a[..., None] * b[..., None, :]

    def scatter(self, rows: np.ndarray) -> np.ndarray:
        return rows.swapaxes(-1, -2) @ rows

    def column_squares(self, matrices: np.ndarray) -> np.ndarray:
        return np.einsum("...ij,...ij->...j", matrices, matrices)

    def scale_columns(self, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
        return matrices * values[..., None, :]

    def factor(self, matrices: np.ndarray) -> np.ndarray:
        return linalg.upper_factor(matrices)

    def invert(self, factors: np.ndarray) -> np.ndarray:
        return linalg.invert_upper(factors)

    def inverse(self, matrices: np.ndarray) -> np.ndarray:
        return np.linalg.inv(matrices)

    def inflate(self, matrices: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
        diagonal = self.diagonal(matrices)
        size = diagonal if reference is None else self.diagonal(reference)
        diagonal += 4e-15 * matrices.shape[-1] * size
        return matrices

    def eigenvalues(self, matrices: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(matrices)

    def exp(self, matrices: np.ndarray, tolerance: float = 1e-16) -> np.ndarray:
        return linalg.expm(matrices, tolerance)

    def order(self, n_features: int) -> int:
        return n_features

    def to_dense(self, matrices: np.ndarray) -> np.ndarray:
        return matrices

    def from_dense(self, matrices: np.ndarray) -> np.ndarray:
        return matrices

    def select(self, matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return matrices[..., columns[:, None], columns]


class _Diagonal(Form):
    axes, _widen = (-1,), (..., None)

    def diagonal(self, matrices: np.ndarray) -> np.ndarray:
        return matrices

    def from_diagonal(self, values: np.ndarray) -> np.ndarray:
        return values.copy()

    def transpose(self, matrices: np.ndarray) -> np.ndarray:
        return matrices

    def product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a * b

    def apply(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return matrices * vectors

    def apply_to_rows(self, matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return rows * matrices[..., None, :]

    def outer(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a * b

    def scatter(self, rows: np.ndarray) -> np.ndarray:
        return np.einsum("...ni,...ni->...i", rows, rows)

    def column_squares(self, matrices: np.ndarray) -> np.ndarray:
        return matrices * matrices

    def scale_columns(self, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
        return matrices * values

    def factor(self, matrices: np.ndarray) -> np.ndarray:
        if not 0 < matrices.min() <= matrices.max() < math.inf:
            raise np.linalg.LinAlgError("A variance is not positive and finite")
        return np.sqrt(matrices)

    def invert(self, factors: np.ndarray) -> np.ndarray:
        return 1 / factors

    def inverse(self, matrices: np.ndarray) -> np.ndarray:
        return 1 / matrices

    def inflate(self, matrices: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
        if reference is not None:  # without cancellation, a sum of squares is positive as it is
            matrices += 4e-15 * reference
        return matrices

    def eigenvalues(self, matrices: np.ndarray) -> np.ndarray:
        return matrices

    def exp(self, matrices: np.ndarray, tolerance: float = 1e-16) -> np.ndarray:
        return np.exp(matrices)

    def order(self, n_features: int) -> int:
        return 1

    def to_dense(self, matrices: np.ndarray) -> np.ndarray:
        return DENSE.from_diagonal(matrices)

    def from_dense(self, matrices: np.ndarray) -> np.ndarray:
        return DENSE.diagonal(matrices).copy()

    def select(self, matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return matrices[..., columns]


DENSE: Form = _Dense()
DIAGONAL: Form = _Diagonal()
