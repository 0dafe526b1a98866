"""The densities that a component may have: the Gaussian, and Student's t.

Each is elliptical: log p(x) = log_generator(δ, d) − ½ log det Σ, with δ = (x − μ)ᵀ Σ⁻¹ (x − μ).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

Numbers = np.ndarray | float


@dataclass(frozen=True)
class Gaussian:
    degrees_of_freedom = math.inf

    def log_generator(self, squared_distances: np.ndarray, d: Numbers) -> np.ndarray:
        return -(squared_distances + d * math.log(2 * math.pi)) / 2

    def row_weight(self, squared_distances: np.ndarray, d: Numbers) -> Numbers:
        """The factor u with which a row enters the moments: −2 times the generator's slope."""
        return 1.0


@dataclass(frozen=True)
class StudentT:
    degrees_of_freedom: float

    def log_generator(self, squared_distances: np.ndarray, d: Numbers) -> np.ndarray:
        nu = self.degrees_of_freedom
        constant = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * math.log(nu * math.pi)
        return constant - (nu + d) / 2 * np.log1p(squared_distances / nu)

    def row_weight(self, squared_distances: np.ndarray, d: Numbers) -> Numbers:
        return (self.degrees_of_freedom + d) / (self.degrees_of_freedom + squared_distances)
