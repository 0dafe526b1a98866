"""Projections, distribution functions and quantiles, of a mixture and of its regressions."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rgmm import kernels
from rgmm.core.covariance_types import FULL
from rgmm.core.densities import Density, density_with
from rgmm.core.parameters import Noise, Parameters
from rgmm.model import checks
from rgmm.model.regression import Regression
from rgmm.support.options import as_unmasked

_NEWTON_STEPS = 8  # after these, every second step halves the bracket
_MAX_STEPS = 400
_CLOSE = 1e-5  # relative, in the probability; one more step of Newton's method squares it
_PART = 2**19  # values; a larger part would leave the cache


class Lines(NamedTuple):
    """n mixtures of one column. Arrays are (K, n), and `weights` has a last row for any noise."""

    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    density: Density
    box: tuple[float, float] | None

    def take(self, which: np.ndarray) -> "Lines":
        weights, means, scales = (each.compress(which, axis=1) for each in self[:3])
        return Lines(weights, means, scales, self.density, self.box)

    def mirrored(self) -> "Lines":
        return self._replace(means=-self.means, box=self.box and (-self.box[1], -self.box[0]))

    def cdf_and_density(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nu = self.density.degrees_of_freedom
        z = (x - self.means) / self.scales
        weights = self.weights[: len(z)]
        cdfs = np.zeros(z.shape)
        used = weights > 0
        cdfs[used] = special.ndtr(z[used]) if nu == math.inf else special.stdtr(nu, z[used])
        cdf = (weights * cdfs).sum(axis=0)
        density = (weights / self.scales * np.exp(self.density.log_generator(z * z, 1))).sum(axis=0)
        if self.box:
            low, high = self.box
            cdf += self.weights[-1] * ((x - low) / (high - low)).clip(0, 1)
            density += self.weights[-1] * ((low <= x) & (x <= high)) / (high - low)
        return cdf, density

    @np.errstate(all="ignore")
    def quantile(self, p: np.ndarray | float) -> np.ndarray:
        """For p up to ½, by Newton's method on Φ⁻¹(cdf), which is linear for one Gaussian."""
        nu = self.density.degrees_of_freedom
        own = self.means + self.scales * _standard_quantile(nu, p)
        if self.box:
            own = np.vstack([own, 0 * own[0] + self.box[0] + p * np.ptp(self.box)])
        low = own.min(axis=0)  # the components' own quantiles bracket the mixture's
        high = own.max(axis=0)
        x = result = (self.weights * own).sum(axis=0)
        probit = special.ndtri(p) + 0 * x
        left = np.arange(len(x))
        for step in range(_MAX_STEPS):
            cdf, density = self.cdf_and_density(x)
            z = special.ndtri(cdf)
            low = np.where(z < probit, x, low)
            high = np.where(z < probit, high, x)
            newton = x + (probit - z) * np.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * density)
            inside = (low <= newton) & (newton <= high)
            gap = np.abs(z - probit) * (1 - probit)
            middle = low / 2 + high / 2
            # Between far components, a probability that is nearly right may lie far from its place.
            near = inside & (gap < _CLOSE) & (np.abs(newton - x) < _CLOSE * self.scales.min(axis=0))
            going = ~near & (gap > 1e-15) & (low < middle) & (middle < high)
            result[left] = np.where(inside, newton, x)
            if not going.any():
                break
            x = np.where(inside & (step < _NEWTON_STEPS or step % 2 == 0), newton, middle)
            x, low, high, probit, left = (each[going] for each in (x, low, high, probit, left))
            self = self.take(going)
        return result


def _standard_quantile(nu: float, p: np.ndarray | float) -> np.ndarray:
    if nu == math.inf:
        return special.ndtri(p)
    share = special.betaincinv(nu / 2, 0.5, 2 * p)  # ν / (ν + t²); `stdtrit` fails in far tails
    return np.where(share < 0.5, -np.sqrt(nu / share - nu), special.stdtrit(nu, p))


def project(parameters: Parameters, directions: object) -> Parameters:
    d = parameters.means.shape[1]
    matrix = checks.check_parameter("directions", directions)
    if matrix.shape[:1] != (d,) or matrix.ndim > 2 or not matrix.size:
        raise ValueError(f"directions must have the shape ({d},) or ({d}, m); got {matrix.shape}.")
    if parameters.noise:
        raise ValueError(
            "The projection of a noise component's box is not uniform, so no Mixture holds it. "
            "Use marginal for single columns, or project the rows and fit those."
        )
    matrix = matrix.reshape(d, -1)
    covariance_type = parameters.covariance_type
    roots = covariance_type.apply_to_rows(covariance_type.transpose(parameters.factors), matrix.T)
    lengths = np.linalg.norm(roots, axis=2, keepdims=True) + 1e-300
    if (np.linalg.matrix_rank(roots / lengths, 1e-7) < matrix.shape[1]).any():
        raise ValueError(
            "The directions must be linearly independent, and none 0. Drop the others."
        )
    result = parameters._replace(means=parameters.means @ matrix)
    return result.with_factors(FULL.factorize(FULL.gram(roots))[0]).as_type(FULL)


def cdf(parameters: Parameters, x: object) -> np.ndarray:
    points = _numbers("x", x, -math.inf, math.inf)
    with np.errstate(all="ignore"):
        found = _lines(parameters, points.size).cdf_and_density(points.ravel())[0]
    return found.clip(0, 1).reshape(points.shape)[()]


def quantile(parameters: Parameters, p: object) -> np.ndarray:
    chances = _numbers("p", p, 0, 1)
    result = np.where(chances < 0.5, -math.inf, math.inf)
    for sign, tail in (1, chances), (-1, 1 - chances):  # each tail keeps its own precision
        own = (tail > 0) & (tail <= 0.5)
        lines = _lines(parameters, int(own.sum()))
        result[own] = sign * (lines if sign > 0 else lines.mirrored()).quantile(tail[own])
    return result[()]


def _numbers(name: str, value: object, low: float, high: float) -> np.ndarray:
    array = as_unmasked(name, value)
    if array.dtype.kind not in "iuf" or not ((low <= array) & (array <= high)).all():
        raise ValueError(f"{name} must hold numbers from {low} to {high}, and no NaN.")
    return array.astype(float)


def _lines(parameters: Parameters, n: int) -> Lines:
    if (d := parameters.means.shape[1]) > 1:
        raise ValueError(
            f"cdf and quantile are for one column, and the mixture has {d}. Take "
            "mixture.marginal(column) or mixture.project(direction) first."
        )
    scales = np.sqrt(parameters.variances) + 0 * parameters.means
    arrays = np.exp(parameters.all_log_weights)[:, None], parameters.means, scales
    weights, means, scales = (np.broadcast_to(each, (len(each), n)) for each in arrays)
    return Lines(weights, means, scales, parameters.density, _box(parameters.noise, 0))


def _box(noise: Noise | None, column: int) -> tuple[float, float] | None:
    return noise and (noise.low[column], noise.high[column])


class Conditional(Regression):
    """The spread of the other columns, given each of many rows."""

    def _components(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Density]:
        """Weights (K, n), means (K, n, m), factors (K, n) of the covariances, and the density."""
        inputs = self._inputs
        weights = np.ascontiguousarray(kernels.score(rows, inputs, "responsibilities").T)
        offsets = rows - inputs.means[:, None]
        means = self._residuals.means[:, None] + np.zeros((len(rows), 1))
        if self._slopes is not None:
            means += FULL.apply_to_rows(self._slopes, offsets)
        widths = np.ones(means.shape[:2])
        if (nu := inputs.density.degrees_of_freedom) < math.inf:
            whitened = inputs.covariance_type.apply_to_rows(inputs.whiteners, offsets)
            widths /= inputs.density.row_weight(np.square(whitened).sum(axis=2), rows.shape[1])
        return weights, means, widths, density_with(nu + rows.shape[1])

    def _parts(self, rows: np.ndarray) -> list[np.ndarray]:
        size = len(rows) * (self._inputs.means.size + self._residuals.means.size)
        return np.array_split(rows, min(size // _PART + 1, len(rows)))

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(list(map(self._covariance, self._parts(rows))))

    def quantile(self, rows: np.ndarray, p: float) -> np.ndarray:
        return np.concatenate([self._quantile(part, p) for part in self._parts(rows)])

    def _covariance(self, rows: np.ndarray) -> np.ndarray:
        """The mean of the components' covariances, plus the covariance of their means."""
        residuals = self._residuals.as_type(self._residuals.covariance_type.unshared)
        weights, means, widths, density = self._components(rows)
        if (nu := density.degrees_of_freedom) <= 2:
            raise ValueError(
                "Given these columns, Student's t has 2 degrees of freedom, and no finite "
                "covariance. Use conditional_quantile."
            )
        own = weights[: len(means)] * widths / (1 - 2 / nu)
        within = residuals.covariance_type.to_dense(np.tensordot(own.T, residuals.covariances, 1))
        if noise := residuals.noise:
            within += FULL.each(weights[-1]) * np.diag((noise.high - noise.low) ** 2 / 12)
            means = np.concatenate([means, 0 * means[:1] + (noise.low + noise.high) / 2])
        gaps = (means - np.einsum("kn,kni->ni", weights, means)) * np.sqrt(weights)[..., None]
        return within + FULL.scatter(gaps.swapaxes(0, 1))

    def _quantile(self, rows: np.ndarray, p: float) -> np.ndarray:
        residuals = self._residuals
        weights, means, widths, density = self._components(rows)
        weights[weights < _CLOSE**2 * min(p, 1 - p)] = 0  # which saves their costly cdf
        result = np.empty(means.shape[1:])
        for i, variances in enumerate(residuals.variances.T):
            scales = np.sqrt(variances[:, None] * widths)
            lines = Lines(weights, means[..., i], scales, density, _box(residuals.noise, i))
            result[:, i] = lines.quantile(p) if p <= 0.5 else -lines.mirrored().quantile(1 - p)
        return result
