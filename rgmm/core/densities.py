"""The densities that a component may have: the Gaussian, and Student's t.

Each is elliptical: log p(x) = log_generator(δ, d) − ½ log det Σ, with δ = (x − μ)ᵀ Σ⁻¹ (x − μ).
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import cast

import numpy as np
from scipy.special import betaln, gammaln

Numbers = np.ndarray | float


@dataclass(frozen=True)
class Gaussian:
    degrees_of_freedom = math.inf
    flat = ()

    def with_flat(self, columns: tuple[int, ...]) -> "Gaussian":
        return self

    def log_generator(self, squared_distances: np.ndarray, d: Numbers) -> np.ndarray:
        return -(squared_distances + d * math.log(2 * math.pi)) / 2

    def row_weight(self, squared_distances: np.ndarray, d: Numbers) -> Numbers:
        """The factor u with which a row enters the moments: −2 times the generator's slope."""
        return 1.0

    def corner_term(self, s: np.ndarray) -> np.ndarray:
        """What the corner s of the paper's matrix S adds to log q. Its maximum is 0, at s = 1."""
        return -0.5 * (1 / s - 1 + np.log(s))

    def radii(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """The factors that turn `size` standard normal rows into draws from this density."""
        return np.ones(size)


@dataclass(frozen=True)
class StudentT:
    """Student's t. While it is fitted, it may know of `flat` columns, which add nothing to δ.

    If they counted as dimensions, every row would seem close, and ν and the scale would make up
    for it. So the density is Student's in the other dimensions, and Gaussian in those.
    """

    degrees_of_freedom: float
    flat: tuple[int, ...] = ()

    def with_flat(self, columns: tuple[int, ...]) -> "StudentT":
        return StudentT(self.degrees_of_freedom, columns)

    def log_generator(self, squared_distances: np.ndarray, d: Numbers) -> np.ndarray:
        nu = self.degrees_of_freedom
        n_flat = np.minimum(d, len(self.flat))
        d = d - n_flat
        # log Γ((ν + d)/2) − log Γ(ν/2), in a form that does not cancel for large ν.
        log_ratio = gammaln(d / 2 + 1) - betaln(nu / 2, d / 2 + 1) - np.log((nu + d) / 2)
        constant = log_ratio - d / 2 * math.log(nu * math.pi) - n_flat / 2 * math.log(2 * math.pi)
        return constant - (nu + d) / 2 * np.log1p(squared_distances / nu)

    def row_weight(self, squared_distances: np.ndarray, d: Numbers) -> Numbers:
        d = np.maximum(d - len(self.flat), 0)
        return (self.degrees_of_freedom + d) / (self.degrees_of_freedom + squared_distances)

    def corner_term(self, s: np.ndarray) -> np.ndarray:
        nu = self.degrees_of_freedom
        return -0.5 * (nu * np.log1p((1 / s - 1) / nu) + np.log(s))

    def radii(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return np.sqrt(self.degrees_of_freedom / rng.chisquare(self.degrees_of_freedom, size))


Density = Gaussian | StudentT
GAUSSIAN = Gaussian()


def density_with(degrees_of_freedom: object) -> Density:
    """Student's t with these degrees of freedom, which at infinity is the Gaussian."""
    number = isinstance(degrees_of_freedom, Real) and not isinstance(degrees_of_freedom, bool)
    if not (number and (nu := float(cast(Real, degrees_of_freedom))) >= 1):
        raise ValueError(
            "degrees_of_freedom must be a number of at least 1, or inf for a Gaussian; got "
            f"{degrees_of_freedom!r}."
        )
    return GAUSSIAN if nu == math.inf else StudentT(nu)
