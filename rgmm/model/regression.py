"""A mixture's distribution of some columns given the others."""

import numpy as np

from rgmm import kernels
from rgmm.model import linalg, scoring
from rgmm.model.components import Components


class Regression:
    """With the given columns last, a covariance's upper factor is [[residual, cross], [0, own]]."""

    def __init__(
        self, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray, given: np.ndarray
    ) -> None:
        self.given, self.rest = given, np.setdiff1d(np.arange(means.shape[1]), given)
        if not len(self.rest):
            raise ValueError("Every column is given, so none is left to predict. Leave one out.")
        order, split = np.concatenate([self.rest, given]), len(self.rest)
        factors = linalg.upper_factor(covariances[:, order][:, :, order])
        self.factors = factors[:, :split, :split]
        self._marginal = Components.from_factors(
            weights, means[:, given], factors[:, split:, split:]
        )
        self._slopes = linalg.transpose(factors[:, :split, split:] @ self._marginal.whiteners)
        self._intercepts = means[:, None, self.rest]

    def apply(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's weight (K, n) and mean (K, n, rest), given each row."""
        kernel = kernels.choose(len(rows), *self._marginal.means.shape)
        weights = scoring.responsibilities(self._marginal.gaussians(), kernel, rows)
        return weights.T, self._intercepts + (rows - self._marginal.means[:, None]) @ self._slopes

    def mean(self, rows: np.ndarray) -> np.ndarray:
        return np.einsum("kn,kni->ni", *self.apply(rows))
