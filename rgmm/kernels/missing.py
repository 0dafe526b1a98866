"""The distribution of a tile's missing values given its observed ones, for the NumPy kernel.

With missing values at their conditional means, ‖z‖² is the squared distance of the observed ones.
Adding half the log-determinant of the conditional covariance makes the log-density marginal.
Both classes take x − mean (K, d, m), which they overwrite, and the mask of missing values (d, m).
"""

import numpy as np


class DiagonalConditional:
    """The case of diagonal whiteners, where observed values say nothing about the others."""

    def __init__(self, centred: np.ndarray, missing: np.ndarray, whiteners: np.ndarray) -> None:
        centred[:, missing] = 0
        self.z = whiteners[..., None] * centred
        self.half_log_determinants = -np.log(whiteners) @ missing
        self._missing = missing

    def covariance(self, r: np.ndarray) -> np.ndarray:
        """Σ r C over the rows, where C is the whitened conditional covariance."""
        return r @ self._missing.T

    def shift(self, r: np.ndarray) -> np.ndarray:
        """Σ r (conditional mean − mean) over the components, (m, d), where values are missing."""
        return np.zeros(self._missing.T.shape)


class DenseConditional:
    """The case of triangular whiteners.

    With the precision P, the missing values u have the covariance P_uu⁻¹, and lie −P_uu⁻¹ P_uo
    (x − mean)_o from their mean. Rows that miss equally many values are solved together.
    """

    def __init__(self, centred: np.ndarray, missing: np.ndarray, whiteners: np.ndarray) -> None:
        # In units that give P a unit diagonal, nothing overflows.
        scales = np.linalg.norm(whiteners.real, axis=1)
        self._unit = whiteners / scales[:, None]
        precisions = self._unit.swapaxes(1, 2) @ self._unit
        precisions += 1e-15 * len(missing) * np.eye(len(missing))  # outweighs the round-off
        centred[:, missing] = 0
        scaled = (centred * scales[..., None]).astype(np.result_type(centred, whiteners))
        slopes = precisions @ scaled
        n_missing = missing.sum(axis=0)
        self.half_log_determinants = (-np.log(scales) @ missing).astype(precisions.dtype)
        self._groups = []
        for count in np.unique(n_missing[n_missing > 0]):
            rows = np.flatnonzero(n_missing == count)[:, None]
            columns = np.nonzero(missing.T[rows[:, 0]])[1].reshape(-1, count)
            blocks = precisions[:, columns[:, :, None], columns[:, None]]
            covariances = np.linalg.inv(blocks)
            phase, log_modulus = np.linalg.slogdet(blocks)
            self.half_log_determinants[:, rows[:, 0]] -= (log_modulus + np.log(phase)) / 2
            scaled[:, columns, rows] = -(covariances @ slopes[:, columns, rows, None])[..., 0]
            self._groups.append((rows, columns, covariances))
        self.z = self._unit @ scaled
        self._shifts = scaled / scales[..., None]

    def covariance(self, r: np.ndarray) -> np.ndarray:
        r = r.sum(axis=0, keepdims=True) if len(self._unit) == 1 else r
        sums = np.zeros(self._unit.shape, r.dtype)
        for rows, columns, covariances in self._groups:
            cells: tuple = slice(None), columns[:, :, None], columns[:, None]
            np.add.at(sums, cells, covariances * r[:, rows, None])
        return self._unit @ sums @ self._unit.swapaxes(1, 2)

    def shift(self, r: np.ndarray) -> np.ndarray:
        return np.einsum("kim,km->mi", self._shifts, r)
