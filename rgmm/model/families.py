"""The four covariance types. Nothing outside this file branches on their names.

Covariances are held as a stack in the family's form: (K, d, d) for "full", (1, d, d) for "tied",
and (K, d) for "diag" and "spherical".
"""

import numpy as np

from rgmm.kernels import row_work
from rgmm.model.forms import DENSE, DIAGONAL, Form
from rgmm.support.options import check_choice

_STACKS_HELD = 64  # L-BFGS's 20, plus points, factors, caches and sums
_STACKS_SEARCHED = 24  # the search gives each of up to 2 K components a covariance of its own


class Family:
    """Unrestricted covariances. Each other family changes only what it restricts."""

    name, form = "full", DENSE
    augmented = True  # whether the paper's reformulation applies
    shares_shape = False  # whether all components have one shape, up to their volumes
    shares_volume = False

    def __reduce__(self) -> tuple:
        return family_named, (self.name,)

    @property
    def unshared(self) -> "Family":
        """The family in which each component has a covariance of its own."""
        return self

    def shape(self, n_components: int, d: int) -> tuple[int, ...]:
        """scikit-learn's shape of the covariances."""
        return n_components, d, d

    def n_covariances(self, n_components: int) -> int:
        return n_components

    def covariance_size(self, d: int) -> int:
        """The free parameters of one covariance."""
        return d * (d + 1) // 2

    def rows_needed(self, d: int) -> int:
        """The fewest rows from which a component can be estimated."""
        return d + 1

    def pool(self, values: np.ndarray) -> np.ndarray:
        """From one value for each component, along the first axis, to one for each covariance."""
        return values

    def restrict(self, scatters: np.ndarray) -> np.ndarray:
        """The allowed scatter matrices with the same likelihood for every allowed covariance."""
        return scatters

    def free_entries(self, stack: np.ndarray) -> np.ndarray:
        """The stack without its repeats. It broadcasts back."""
        return stack

    def stack(self, covariances: np.ndarray, d: int) -> np.ndarray:
        """From scikit-learn's shape."""
        return covariances

    def unstack(self, stack: np.ndarray) -> np.ndarray:
        """To scikit-learn's shape."""
        return stack

    def row_work(self, n_components: int, d: int) -> int:
        return row_work(n_components, d, self.n_covariances(n_components) * (self.form is DENSE))

    def memory(self, n_components: int, d: int) -> int:
        """About the bytes that a fit needs for its model."""
        size = d * self.form.order(d)
        held = _STACKS_HELD * (self.n_covariances(n_components) * size + 2 * n_components * d)
        return 8 * max(held, _STACKS_SEARCHED * n_components * size)


class _Tied(Family):
    name, augmented, shares_shape, shares_volume = "tied", False, True, True

    @property
    def unshared(self) -> Family:
        return FULL

    def shape(self, n_components: int, d: int) -> tuple[int, ...]:
        return d, d

    def n_covariances(self, n_components: int) -> int:
        return 1

    def rows_needed(self, d: int) -> int:
        return 1

    def pool(self, values: np.ndarray) -> np.ndarray:
        return values.sum(axis=0, keepdims=True)

    def stack(self, covariances: np.ndarray, d: int) -> np.ndarray:
        return covariances[None]

    def unstack(self, stack: np.ndarray) -> np.ndarray:
        return stack[0]


class _Diag(Family):
    name, augmented = "diag", False
    form: Form = DIAGONAL

    def shape(self, n_components: int, d: int) -> tuple[int, ...]:
        return n_components, d

    def covariance_size(self, d: int) -> int:
        return d

    def rows_needed(self, d: int) -> int:
        return 2


class _Spherical(_Diag):
    name, shares_shape = "spherical", True

    def shape(self, n_components: int, d: int) -> tuple[int, ...]:
        return (n_components,)

    def covariance_size(self, d: int) -> int:
        return 1

    def restrict(self, scatters: np.ndarray) -> np.ndarray:
        return scatters.mean(axis=-1, keepdims=True).repeat(scatters.shape[-1], axis=-1)

    def free_entries(self, stack: np.ndarray) -> np.ndarray:
        return stack[..., :1]

    def stack(self, covariances: np.ndarray, d: int) -> np.ndarray:
        return covariances[:, None].repeat(d, axis=1)

    def unstack(self, stack: np.ndarray) -> np.ndarray:
        return stack[:, 0]


FULL = Family()
FAMILIES = {family.name: family for family in (FULL, _Tied(), _Diag(), _Spherical())}


def family_named(covariance_type: object) -> Family:
    return FAMILIES[check_choice("covariance_type", covariance_type, FAMILIES)]
