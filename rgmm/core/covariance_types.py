"""The four plain covariance types. Nothing outside this file branches on their names.

A type holds its covariances as a *stack*: of shape (K, d, d) for "full", (1, d, d) for "tied", and
(K, d) for "diag" and "spherical". It inherits the operations on such stacks from `matrices`.
The types in `rgmm.structures` constrain full stacks further.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rgmm.core.matrices import DiagonalMatrices, Matrices
from rgmm.kernels import row_work
from rgmm.support.options import check_choice

_STACKS_HELD = 64  # L-BFGS's 20, plus points, factors, caches and sums
_STACKS_WIDE = 16  # where EM alone finishes the fit, and the search is in few dimensions
_STACKS_SEARCHED = 24  # the search gives each of up to 2 K components a covariance of its own


class CovarianceType(Matrices):
    """Unrestricted covariances. Each subclass changes only what it restricts."""

    name: str  # scikit-learn's, for the shape of the covariances
    structured = False  # whether they are a function of a point on a manifold of their own
    closed_form = True  # whether its M-step has one
    augmented = False  # whether a mean and a covariance merge into the paper's matrix S
    shares_shape = False  # whether all components have one covariance, up to a factor
    shared = False  # whether they have exactly one

    def __reduce__(self) -> str | tuple:
        return covariance_type_named, (self.name,)

    @property
    def unshared(self) -> "CovarianceType":
        """The type in which each component has a covariance of its own."""
        return self

    def shape(self, n_components: int, d: int) -> tuple[int, ...]:
        """scikit-learn's shape of the covariances."""
        return n_components, d, d

    def stack(self, covariances: np.ndarray, d: int) -> np.ndarray:
        """The stack, from scikit-learn's shape."""
        return covariances

    def unstack(self, stack: np.ndarray) -> np.ndarray:
        """scikit-learn's shape, from the stack."""
        return stack

    def free_entries(self, stack: np.ndarray) -> np.ndarray:
        """The stack without its repeats. It broadcasts back."""
        return stack

    def pool(self, values: np.ndarray) -> np.ndarray:
        """Sums for each covariance, from values for each component along the first axis."""
        return values

    def pooled_outer(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """`pool(outer(a, b))`."""
        return self.outer(a, b)

    def restrict(self, scatters: np.ndarray) -> np.ndarray:
        """The nearest allowed matrices: those with the same likelihood under this type."""
        return scatters

    def constrain(
        self, targets: np.ndarray, counts: np.ndarray, point: Sequence[np.ndarray] | None
    ) -> tuple[np.ndarray, Sequence[np.ndarray] | None]:
        """A structure's M-step from its `point`: covariances nearer the targets, and theirs."""
        return targets, None

    def allowed(self, parameters: Any) -> Any:
        """The nearest `Parameters` that have a structure's covariances."""
        return parameters

    def n_parameters(self, n_components: int, d: int) -> int:
        """The number of free parameters in all covariances."""
        return self.n_covariances(n_components) * self.covariance_size(d)

    def covariance_size(self, d: int) -> int:
        """The number of free parameters in one covariance."""
        return d * (d + 1) // 2

    def n_covariances(self, n_components: int) -> int:
        return 1 if self.shared else n_components

    def rows_needed(self, d: int) -> int:
        """The fewest rows from which a component can be estimated."""
        return 1 if self.shared else self.block_size(d) + 1

    def row_work(self, n_components: int, d: int) -> int:
        """About the multiply-adds that a pass spends on one row."""
        return row_work(n_components, d, self.n_covariances(n_components) * self.dense)

    def memory(self, n_components: int, d: int, *, wide: bool = False) -> int:
        """About the bytes that a fit needs for its model."""
        size = d * self.block_size(d)
        if wide:
            return 8 * _STACKS_WIDE * n_components * size
        held = _STACKS_HELD * (self.n_covariances(n_components) * size + 2 * n_components * d)
        return 8 * max(held, _STACKS_SEARCHED * n_components * size)


class Full(CovarianceType):
    name = "full"
    augmented = True


class Tied(CovarianceType):
    name = "tied"
    shares_shape = True
    shared = True

    @property
    def unshared(self) -> CovarianceType:
        return FULL

    def shape(self, n_components: int, d: int) -> tuple[int, ...]:
        return d, d

    def stack(self, covariances: np.ndarray, d: int) -> np.ndarray:
        return covariances[None]

    def unstack(self, stack: np.ndarray) -> np.ndarray:
        return stack[0]

    def pool(self, values: np.ndarray) -> np.ndarray:
        return values.sum(axis=0, keepdims=True)

    def pooled_outer(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a.T @ b)[None]


class Diag(DiagonalMatrices, CovarianceType):
    name = "diag"

    def shape(self, n_components: int, d: int) -> tuple[int, ...]:
        return n_components, d

    def covariance_size(self, d: int) -> int:
        return d


class Spherical(DiagonalMatrices, CovarianceType):
    name = "spherical"
    shares_shape = True

    def shape(self, n_components: int, d: int) -> tuple[int, ...]:
        return (n_components,)

    def stack(self, covariances: np.ndarray, d: int) -> np.ndarray:
        return covariances[:, None].repeat(d, axis=1)

    def unstack(self, stack: np.ndarray) -> np.ndarray:
        return stack[:, 0]

    def free_entries(self, stack: np.ndarray) -> np.ndarray:
        return stack[..., :1]

    def restrict(self, scatters: np.ndarray) -> np.ndarray:
        d = scatters.shape[-1]
        return (scatters.sum(axis=-1, keepdims=True) / d).repeat(d, axis=-1)

    def covariance_size(self, d: int) -> int:
        return 1


FULL = Full()
DIAG = Diag()
SPHERICAL = Spherical()
PLAIN_TYPES = {each.name: each for each in (FULL, Tied(), DIAG, SPHERICAL)}


def covariance_type_named(name: object) -> CovarianceType:
    return PLAIN_TYPES[check_choice("covariance_type", name, PLAIN_TYPES)]
