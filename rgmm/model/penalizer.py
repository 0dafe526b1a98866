"""The conjugate penalizer that every prior comes down to."""

from typing import NamedTuple

import numpy as np

from rgmm.model.components import Components

WEAK_ROWS = 0.01  # the weakest automatic prior counts as this many rows in each component


class Penalizer(NamedTuple):
    """The paper's penalizer with α = β = 1, and a ridge.

    Each component adds −½ρ log det S − ½ tr(Ψ S⁻¹) + ½(ρ − κ) log s + ζ log α to the
    log-likelihood, with Ψ = [[Λ + κλλᵀ, κλ], [κλᵀ, κ]]. The term in the corner s keeps s = 1
    at a maximum when ρ ≠ κ, and the constant ½κ is added. A shared covariance takes ρ and Λ once.

    The ridge takes ½ tr(R S⁻¹) from every row's log q, which adds R to every covariance whatever
    its number of rows. The padding is scikit-learn's `reg_covar`: it is added to the covariances
    too, but takes nothing from log q.
    """

    rho: float | np.ndarray  # one number, or one for each covariance
    kappa: float
    zeta: np.ndarray  # (K,)
    mean: np.ndarray  # λ, (d,)
    root: np.ndarray  # Λ = root rootᵀ, in the family's form: one, or one for each covariance
    ridge: np.ndarray  # the diagonal of R, (d,)
    padding: float = 0.0

    @property
    def bounds_covariances(self) -> bool:
        return bool(self.padding or self.ridge.any() or self.root.any())

    def whitened_ridge(self, components: Components) -> np.ndarray:
        """R and the padding, in each covariance's whitened coordinates."""
        form = components.family.form
        roots = np.sqrt(self.ridge + self.padding)
        return form.gram(form.scale_columns(components.whiteners, roots))

    def rebates(self, components: Components) -> np.ndarray | float:
        """What a ridge the size of the padding would take from log q."""
        if not self.padding:
            return 0.0
        squares = components.family.form.column_squares(components.whiteners)
        return self.padding / 2 * squares.sum(axis=-1)

    def pseudo_rows(self, components: Components) -> tuple[float, np.ndarray | float, np.ndarray]:
        """The penalizer's value, and Ψ's first and second moments in whitened coordinates."""
        family, form = components.family, components.family.form
        seconds = form.gram(form.product(components.whiteners, self.root))
        value = (self.rho * form.log_determinant(components.whiteners)).sum()
        firsts: np.ndarray | float = 0.0
        if self.kappa:
            pulls = form.apply(components.whiteners, self.mean - components.means)
            firsts = self.kappa * pulls
            seconds += self.kappa * family.pool(form.outer(pulls, pulls))
            value -= self.kappa * np.sum(corner_losses(components))
        value += self.zeta @ components.log_weights - form.diagonal(seconds).sum() / 2
        return float(value), firsts, seconds


def corner_losses(components: Components) -> np.ndarray | float:
    """What separates the paper's log q from a Gaussian log-density."""
    corners = components.corners
    return 0.0 if corners is None else (np.log(corners) + 1 / corners - 1) / 2
