"""A mixture as users see it, in plain arrays, and the ways to and from its `Parameters`."""

import math
from typing import Any, NamedTuple

import numpy as np

from rgmm.core.covariance_types import covariance_type_named
from rgmm.core.densities import density_with
from rgmm.core.parameters import Parameters
from rgmm.data import column_names
from rgmm.model import checks, naming


class Arrays(NamedTuple):
    """The arguments of a `Mixture`, which are also what is saved and pickled."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray  # in scikit-learn's shape
    covariance_type: str = "full"
    feature_names: tuple[str, ...] | None = None
    degrees_of_freedom: float = math.inf
    noise_weight: float = 0.0
    noise_bounds: np.ndarray | None = None

    @classmethod
    def of(cls, parameters: Parameters) -> "Arrays":
        covariance_type = parameters.covariance_type
        noise = parameters.noise
        return cls(
            parameters.weights,
            parameters.means,
            covariance_type.unstack(parameters.covariances),
            covariance_type.name,
            None,
            parameters.density.degrees_of_freedom,
            math.exp(noise.log_weight) if noise else 0.0,
            np.array([noise.low, noise.high]) if noise else None,
        )

    @classmethod
    def rounded(cls, parameters: Parameters) -> tuple["Arrays", Parameters]:
        """The arrays of a fit, and the parameters that they describe to the last bit."""
        try:
            arrays, described = cls.of(parameters).checked()
        except ValueError as error:  # it is not the user's input
            raise np.linalg.LinAlgError(error) from None
        return arrays, described._replace(
            covariance_type=parameters.covariance_type, structure_point=parameters.structure_point
        )

    def checked(self) -> tuple["Arrays", Parameters]:
        """Copies of these values in their plain form, and the parameters that they describe."""
        covariance_type = covariance_type_named(self.covariance_type)
        n_components, d = checks.check_means("means", self.means).shape
        names = naming.check_names(self.feature_names, d)
        order = names or column_names(self.means)
        means = checks.check_means("means", naming.aligned("means", self.means, order))
        bounds = naming.aligned("noise_bounds", self.noise_bounds, order)
        noise = checks.check_noise(self.noise_weight, bounds, d)
        weights = checks.check_weights("weights", self.weights, n_components, 1 - self.noise_weight)
        given = checks.check_parameter(
            "covariances", naming.aligned("covariances", self.covariances, order)
        )
        if given.shape == (n_components, d, d) != covariance_type.shape(n_components, d):
            given = checks.compact(covariance_type, given)
        stack, factors = checks.check_matrices("covariances", given, covariance_type, means.shape)
        density = density_with(self.degrees_of_freedom)
        arrays = Arrays(
            weights,
            means,
            covariance_type.unstack(stack),
            covariance_type.name,
            names,
            density.degrees_of_freedom,
            float(self.noise_weight),
            np.array([noise.low, noise.high]) if noise else None,
        )
        return arrays, Parameters.of(covariance_type, weights, means, factors, density, noise)

    def needed(self) -> dict[str, Any]:
        """The fields, less those of version 3 that a Gaussian mixture without noise leaves out."""
        unused = ["degrees_of_freedom"] if self.degrees_of_freedom == math.inf else []
        unused += ["noise_weight", "noise_bounds"] if self.noise_bounds is None else []
        return {name: value for name, value in self._asdict().items() if name not in unused}

    def as_full(self) -> "Arrays":
        covariance_type = covariance_type_named(self.covariance_type)
        n_components, d = self.means.shape
        matrices = covariance_type.to_dense(covariance_type.stack(self.covariances, d))
        matrices = matrices.repeat(n_components // len(matrices), axis=0)
        return self._replace(covariances=matrices, covariance_type="full")

    def fitted_attributes(self) -> dict[str, np.ndarray]:
        """Copies under the names of scikit-learn's fitted attributes."""
        covariance_type = covariance_type_named(self.covariance_type)
        stack = covariance_type.stack(self.covariances, self.means.shape[1])
        roots = checks.factors_of_inverses(covariance_type, stack)
        return {
            "weights_": self.weights.copy(),
            "means_": self.means.copy(),
            "covariances_": self.covariances.copy(),
            "precisions_cholesky_": covariance_type.unstack(roots).copy(),
            "precisions_": covariance_type.unstack(covariance_type.gram(roots)).copy(),
        }
