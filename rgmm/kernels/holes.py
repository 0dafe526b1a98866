"""Missing values in the NumPy kernel, for one tile and one mixture.

Given its other values, a row's missing ones are Gaussian under each component. Filling in their
means, and adding `distances`, turns the full log-density into the marginal one. C below is their
covariance in whitened coordinates, which is a projection.
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from rgmm.kernels.values import LOG_TWO_PI, Gaussians


class Holes(Protocol):
    distances: np.ndarray  # (K, n)

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """Σ_i weights[j, i] C_ij."""

    def expectation(self, quadratic: np.ndarray) -> np.ndarray:
        """tr(quadratic_j C_ij)."""

    def response(
        self, z: np.ndarray, slopes: np.ndarray, quadratic: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The summed covariances of z and z zᵀ with a quadratic that has these slopes at z."""

    def fill(self, rows: np.ndarray, shares: np.ndarray) -> None:
        """Write each missing value's mean under the mixture."""


def find_holes(columns: np.ndarray, gaussians: Gaussians, z: np.ndarray) -> Holes:
    """Also write the filled rows' whitened coordinates to `z`."""
    return (_DenseHoles if gaussians.dense else _DiagonalHoles)(columns, gaussians, z)


def unit_precisions(whiteners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Precisions scaled to a unit diagonal, so that no units overflow, and the scales (K, d)."""
    scales = np.linalg.norm(whiteners, axis=1)
    unit = whiteners / scales[:, None]
    precisions = unit.swapaxes(1, 2) @ unit
    np.einsum("kii->ki", precisions)[...] += 1e-15 * scales.shape[1]  # outweighs the round-off
    return precisions, scales


class _DiagonalHoles:
    def __init__(self, columns: np.ndarray, gaussians: Gaussians, z: np.ndarray) -> None:
        self._missing, self._means = np.isnan(columns), gaussians.means
        z[...] = (columns - self._means[..., None]) * gaussians.whiteners[..., None]
        z[:, self._missing] = 0
        self.distances = (2 * np.log(gaussians.whiteners) - LOG_TWO_PI) @ self._missing

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self._missing.T

    def expectation(self, quadratic: np.ndarray) -> np.ndarray:
        return quadratic @ self._missing

    def response(
        self, z: np.ndarray, slopes: np.ndarray, quadratic: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        drift = np.einsum("kin,in,kn->ki", slopes, self._missing, shares)
        return drift, 2 * quadratic * self.covariance(shares)

    def fill(self, rows: np.ndarray, shares: np.ndarray) -> None:
        np.copyto(rows, shares.T @ self._means, where=self._missing.T)


class _DenseHoles:
    """Rows are grouped by how many values they miss, since each may have a pattern of its own."""

    def __init__(self, columns: np.ndarray, gaussians: Gaussians, z: np.ndarray) -> None:
        self._missing, self._means = np.isnan(columns), gaussians.means
        precisions, scales = unit_precisions(gaussians.whiteners)
        self._unit = gaussians.whiteners / scales[:, None]
        scaled = (columns - self._means[..., None]) * scales[..., None]
        scaled[:, self._missing] = 0
        pulls, counts = precisions @ scaled, self._missing.sum(axis=0)
        self.distances = (2 * np.log(scales) - LOG_TWO_PI) @ self._missing
        self._groups = []
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)[:, None]
            where = np.nonzero(self._missing.T[rows[:, 0]])[1].reshape(-1, count)
            blocks = precisions[:, where[:, :, None], where[:, None]]
            inverses = np.linalg.inv(blocks)
            self.distances[:, rows[:, 0]] += np.linalg.slogdet(blocks)[1]
            scaled[:, where, rows] = -(inverses @ pulls[:, where, rows, None])[..., 0]
            self._groups.append((rows, where, inverses))
        np.matmul(self._unit, scaled, out=z)
        self._offsets = scaled / scales[..., None]

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        sums, d = np.zeros(self._unit.shape), self._unit.shape[1]
        for rows, where, inverses in self._groups:
            cells = np.arange(len(sums))[:, None, None] * d + where
            cells = cells[..., None] * d + where[:, None]
            values = inverses * weights[:, rows, None]
            sums += np.bincount(cells.ravel(), values.ravel(), sums.size).reshape(sums.shape)
        return self._unit @ sums @ self._unit.swapaxes(1, 2)

    @cached_property
    def _projections(self) -> np.ndarray:
        """Every C_ij, of shape (K, n, d, d)."""
        each = np.zeros((*self.distances.shape, *self._unit.shape[1:]))
        for rows, where, inverses in self._groups:
            each[:, rows[..., None], where[:, :, None], where[:, None]] = inverses
        return self._unit[:, None] @ each @ self._unit[:, None].swapaxes(2, 3)

    def expectation(self, quadratic: np.ndarray) -> np.ndarray:
        return (self._projections * quadratic[:, None]).sum(axis=(2, 3))

    def response(
        self, z: np.ndarray, slopes: np.ndarray, quadratic: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        C = self._projections
        drifts = np.einsum("knij,kjn,kn->kin", C, slopes, shares)
        crossed = drifts @ z.swapaxes(1, 2)
        spread = np.einsum("knij,kn->kij", C @ quadratic[:, None] @ C, shares)
        return drifts.sum(axis=2), 2 * spread + crossed + crossed.swapaxes(1, 2)

    def fill(self, rows: np.ndarray, shares: np.ndarray) -> None:
        means = shares.T @ self._means + np.einsum("kin,kn->ni", self._offsets, shares)
        np.copyto(rows, means, where=self._missing.T)
