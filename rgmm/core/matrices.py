"""Operations on stacks of covariance matrices, stored whole or as their diagonals.

Both classes have the same methods, so one formula serves every covariance type. Nothing here
conjugates, because Hessian products pass complex values through (see curvature.py).
"""

import math

import numpy as np

from rgmm import kernels


class Matrices:
    """Arrays of shape (..., d, d). A factor is an upper triangular F that stands for F Fᵀ."""

    dense = True
    axes: tuple[int, ...] = (-2, -1)  # those of one matrix

    def block_size(self, d: int) -> int:
        """How many columns one block of the matrix couples."""
        return d

    def each(self, numbers: np.ndarray | float) -> np.ndarray:
        """One number for each matrix, shaped to multiply it."""
        return np.asarray(numbers)[..., None, None]

    def diagonal(self, matrices: np.ndarray) -> np.ndarray:
        """A writable view of the diagonals."""
        view = matrices.diagonal(0, -2, -1)  # `einsum` takes three times as long
        view.setflags(write=matrices.flags.writeable)
        return view

    def from_diagonal(self, values: np.ndarray) -> np.ndarray:
        matrices = np.zeros((*values.shape, values.shape[-1]))
        self.diagonal(matrices)[...] = values
        return matrices

    def to_dense(self, matrices: np.ndarray) -> np.ndarray:
        return matrices

    def from_dense(self, matrices: np.ndarray) -> np.ndarray:
        return matrices

    def select(self, matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The submatrices for these columns, in their order."""
        return matrices[..., columns[:, None], columns]

    def transpose(self, matrices: np.ndarray) -> np.ndarray:
        return matrices.swapaxes(-1, -2)

    def product(self, a: np.ndarray, b: np.ndarray, /) -> np.ndarray:
        return a @ b

    def apply(self, matrices: np.ndarray, vectors: np.ndarray, /) -> np.ndarray:
        """Each matrix times its own vector (..., d)."""
        return (matrices @ vectors[..., None])[..., 0]

    def apply_to_rows(self, matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Each matrix times every row of its own table (..., n, d)."""
        return rows @ matrices.swapaxes(-1, -2)

    def scale_columns(self, matrices: np.ndarray, values: np.ndarray, /) -> np.ndarray:
        return matrices * values[..., None, :]

    def outer(self, a: np.ndarray, b: np.ndarray, /) -> np.ndarray:
        return a[..., None] * b[..., None, :]

    def scatter(self, rows: np.ndarray) -> np.ndarray:
        """Σ x xᵀ over each table of rows (..., n, d)."""
        return rows.swapaxes(-1, -2) @ rows

    def column_squares(self, matrices: np.ndarray) -> np.ndarray:
        """The diagonal of Mᵀ M."""
        return (matrices * matrices).sum(axis=-2)

    def factorize(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cholesky factors and their inverses. Raises `LinAlgError` unless all exist."""
        factors, inverses = kernels.factorize(matrices.real)
        if matrices.dtype.kind != "c":
            return factors, inverses
        # The imaginary part is infinitesimal, so the first order is exact.
        change = 1j * np.triu(self.congruence(inverses, matrices.imag))
        self.diagonal(change)[...] /= 2
        return factors + factors @ change, inverses - change @ inverses

    def invert(self, factors: np.ndarray) -> np.ndarray:
        return kernels.invert(factors)

    def round_off(self, matrices: np.ndarray) -> np.ndarray:
        """What must be added to the diagonals to outweigh the rounding errors in these sums."""
        return 4e-15 * matrices.shape[-1] * matrices.diagonal(0, -2, -1)

    def add_round_off(
        self, matrices: np.ndarray, reference: np.ndarray | None = None
    ) -> np.ndarray:
        """Raise the diagonal, in place, by the round-off in sums as large as `reference`'s."""
        diagonal = self.diagonal(matrices)
        diagonal += self.round_off(matrices if reference is None else reference)
        return matrices

    def eigenvalues(self, matrices: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(matrices)

    def exp(self, matrices: np.ndarray, tolerance: float = 1e-16) -> np.ndarray:
        """The exponential of symmetric matrices V, as cosh V + sinh V with scaling and squaring.

        On short steps this is far cheaper than SciPy's, or than an eigendecomposition.
        """
        square = self.gram(matrices)
        radius = self.inner(square, square).max() ** 0.25  # bounds every eigenvalue
        if not radius < 1e6:
            return np.full_like(matrices, np.nan)
        if squarings := max(math.frexp(4 * radius)[1], 0):
            shrink = 0.5**squarings
            matrices = shrink * matrices
            square = shrink**2 * square
            radius = shrink * radius
        power = square
        degree = 2
        even = square / 2  # cosh V − I
        odd = square / 6  # sinh V / V − I
        while radius ** (degree + 2) > tolerance * math.factorial(degree + 2):
            power = power @ square
            degree = degree + 2
            even += power / math.factorial(degree)
            odd += power / math.factorial(degree + 1)
        total = even + matrices @ odd + matrices
        self.diagonal(total)[...] += 1
        for _ in range(squarings):
            total = self.gram(total)
        return total

    def is_symmetric(self, matrices: np.ndarray) -> bool:
        """Whether the asymmetry is no more than inverting in single precision would leave."""
        scales = np.sqrt(np.abs(self.diagonal(matrices)))
        asymmetry = np.abs(matrices - self.transpose(matrices))
        return bool((asymmetry <= 1e-4 * self.outer(scales, scales)).all())

    def gram(self, factors: np.ndarray) -> np.ndarray:
        """F Fᵀ."""
        return self.product(factors, self.transpose(factors))

    def congruence(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """outer · inner · outerᵀ."""
        return self.product(self.product(outer, inner), self.transpose(outer))

    def symmetrize(self, matrices: np.ndarray) -> np.ndarray:
        return (matrices + self.transpose(matrices)) * 0.5

    def inner(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """tr(A Bᵀ) for each pair of matrices."""
        return (a * b).sum(axis=self.axes)

    def trace(self, matrices: np.ndarray) -> np.ndarray:
        return self.diagonal(matrices).sum(axis=-1)

    def log_determinant(self, factors: np.ndarray) -> np.ndarray:
        """Of triangular matrices."""
        return np.log(self.diagonal(factors)).sum(axis=-1)


class DiagonalMatrices(Matrices):
    """Diagonal matrices as arrays of shape (..., d), so that no d × d array is ever formed."""

    dense = False
    axes: tuple[int, ...] = (-1,)

    def block_size(self, d: int) -> int:
        return 1

    def each(self, numbers: np.ndarray | float) -> np.ndarray:
        return np.asarray(numbers)[..., None]

    def diagonal(self, matrices: np.ndarray) -> np.ndarray:
        return matrices

    transpose = eigenvalues = diagonal

    def from_diagonal(self, values: np.ndarray) -> np.ndarray:
        return values.copy()

    def to_dense(self, matrices: np.ndarray) -> np.ndarray:
        return Matrices().from_diagonal(matrices)

    def from_dense(self, matrices: np.ndarray) -> np.ndarray:
        return matrices.diagonal(0, -2, -1).copy()

    def select(self, matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return matrices[..., columns]

    def product(self, a: np.ndarray, b: np.ndarray, /) -> np.ndarray:
        return a * b

    apply = scale_columns = outer = product

    def apply_to_rows(self, matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return rows * matrices[..., None, :]

    def scatter(self, rows: np.ndarray) -> np.ndarray:
        return np.einsum("...ni,...ni->...i", rows, rows)

    def column_squares(self, matrices: np.ndarray) -> np.ndarray:
        return matrices * matrices

    def factorize(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not 0 < matrices.real.min() <= matrices.real.max() < math.inf:
            raise np.linalg.LinAlgError("A variance is not positive and finite")
        factors = np.sqrt(matrices)
        return factors, 1 / factors

    def invert(self, factors: np.ndarray) -> np.ndarray:
        return 1 / factors

    def round_off(self, matrices: np.ndarray) -> np.ndarray:
        return 4e-15 * matrices

    def add_round_off(
        self, matrices: np.ndarray, reference: np.ndarray | None = None
    ) -> np.ndarray:
        if reference is not None:  # without cancellation, a sum of squares is positive as it is
            matrices += self.round_off(reference)
        return matrices

    def exp(self, matrices: np.ndarray, tolerance: float = 1e-16) -> np.ndarray:
        return np.exp(matrices)
