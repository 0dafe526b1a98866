"""A mixture's distribution of some columns given the others."""

import numpy as np

from rgmm import kernels
from rgmm.core.densities import density_with
from rgmm.core.parameters import Noise, Parameters
from rgmm.kernels import Block


def marginal(parameters: Parameters, columns: np.ndarray, factors: np.ndarray) -> Parameters:
    """The mixture of these columns, whose covariances have these `factors`."""
    noise = parameters.noise
    noise = noise and Noise(noise.log_weight, noise.low[columns], noise.high[columns])
    means = np.ascontiguousarray(parameters.means[:, columns])
    return parameters._replace(means=means, noise=noise).with_factors(factors)


class Regression:
    """The linear regression of the other columns on the `given` ones, within each component."""

    def __init__(self, parameters: Parameters, covariances: np.ndarray, given: np.ndarray) -> None:
        covariance_type = parameters.covariance_type
        d = parameters.means.shape[1]
        self.given = given
        self.rest = np.setdiff1d(np.arange(d), given)
        if not (split := len(self.rest)):
            raise ValueError("Every column is given, so none is left to predict. Leave one out.")
        # With the given columns last, the upper factor is [[residual, cross], [0, own]].
        factors = covariance_type.factorize(
            covariance_type.select(covariances, np.append(self.rest, given))
        )[0]
        self._residuals = marginal(
            parameters, self.rest, covariance_type.select(factors, np.arange(split))
        )
        self._inputs = marginal(
            parameters, given, covariance_type.select(factors, np.arange(split, d))
        )
        self._slopes = (
            factors[:, :split, split:] @ self._inputs.whiteners if covariance_type.dense else None
        )

    def at(self, values: np.ndarray) -> Parameters:
        """The mixture of the other columns, given one row."""
        inputs = self._inputs
        result = self._residuals
        covariance_type = inputs.covariance_type
        offsets = values - inputs.means
        result = result.with_weights(kernels.score(values[None], inputs, "responsibilities")[0])
        if self._slopes is not None:
            result = result._replace(
                means=result.means + covariance_type.apply(self._slopes, offsets)
            )
        if (nu := inputs.density.degrees_of_freedom) == np.inf:
            return result
        # Student's t widens by 1 / u, which differs between components, and gains degrees.
        distances = np.square(covariance_type.apply(inputs.whiteners, offsets)).sum(axis=1)
        widths = covariance_type.each(inputs.density.row_weight(distances, len(values)) ** -0.5)
        result = result._replace(
            covariance_type=covariance_type.unshared, density=density_with(nu + len(values))
        )
        return result.with_factors(widths * result.factors)

    def mean(self, rows: np.ndarray) -> np.ndarray:
        """The other columns' mean, given each row."""
        parts = Block(rows).parts(self._inputs.means.size + self._residuals.means.size)
        return np.concatenate([self._mean(part.rows) for part in parts])

    def _mean(self, rows: np.ndarray) -> np.ndarray:
        inputs = self._inputs
        intercepts = self._residuals.means
        noise = self._residuals.noise
        responsibilities = kernels.score(rows, inputs, "responsibilities")
        own = responsibilities[:, : len(intercepts)]
        means = own @ intercepts
        if noise:
            means += responsibilities[:, -1:] * (noise.low + noise.high) / 2
        if self._slopes is not None:
            shifts = inputs.covariance_type.apply_to_rows(
                self._slopes, rows - inputs.means[:, None]
            )
            means += np.einsum("nk,kni->ni", own, shifts)
        return means
