"""A mixture's distribution of some columns given the others."""

import numpy as np

from rgmm.kernels import Block, Kernel
from rgmm.model.components import Components
from rgmm.model.forms import DENSE
from rgmm.model.parameters import Parameters


class Regression:
    """With the given columns last, a covariance's upper factor is [[residual, cross], [0, own]]."""

    def __init__(self, parameters: Parameters, given: np.ndarray) -> None:
        family, means = parameters.components.family, parameters.components.means
        self.given, self.rest = given, np.setdiff1d(np.arange(means.shape[1]), given)
        if not len(self.rest):
            raise ValueError("Every column is given, so none is left to predict. Leave one out.")
        form, order, split = family.form, np.concatenate([self.rest, given]), len(self.rest)
        factors = form.factor(form.select(parameters.covariances, order))
        self._residuals, self._intercepts = (
            form.select(factors, np.arange(split)),
            means[:, self.rest],
        )
        own = form.select(factors, np.arange(split, len(order)))
        self._marginal = Components.from_factors(family, parameters.weights, means[:, given], own)
        self._gaussians, self._slopes = self._marginal.gaussians(), None
        if form is DENSE:
            self._slopes = factors[:, :split, split:] @ self._marginal.whiteners

    def at(self, values: np.ndarray) -> Components:
        """The mixture of the other columns, given one row."""
        weights, means = self._shares(values[None])[0], self._intercepts
        if self._slopes is not None:
            means = means + DENSE.apply(self._slopes, values - self._marginal.means)
        return Components.from_factors(self._marginal.family, weights, means, self._residuals)

    def mean(self, rows: np.ndarray) -> np.ndarray:
        """The other columns' mean, given each row."""
        parts = Block(rows).parts(self._marginal.means.size + self._intercepts.size)
        return np.concatenate([self._mean(part.rows) for part in parts])

    def _mean(self, rows: np.ndarray) -> np.ndarray:
        shares = self._shares(rows)
        if self._slopes is None:
            return shares @ self._intercepts
        shifts = DENSE.apply_to_rows(self._slopes, rows - self._marginal.means[:, None])
        return shares @ self._intercepts + np.einsum("nk,kni->ni", shares, shifts)

    def _shares(self, rows: np.ndarray) -> np.ndarray:
        kernel = Kernel.choose(len(rows) * self._gaussians.row_work)
        return kernel.score(rows, self._gaussians, "shares").shares
