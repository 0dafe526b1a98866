"""Mixtures of factor analyzers: Σ_j = W_j W_jᵀ + diag(ψ_j).

A point is [W, u], with ψ = exp(u) + floor · diag(W Wᵀ). So no solver can take ψ below its floor.
"""

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from pymanopt.manifolds import Euclidean

from rgmm.core.covariance_types import DIAG
from rgmm.core.manifold import Point
from rgmm.core.parameters import Parameters
from rgmm.optimizers.types import Manifold
from rgmm.structures.base import Structured
from rgmm.support.options import check_count

FLOOR = 1e-6  # of a unique variance, as a share of its column's variance in the component
_CYCLES = 8
_SETTLED = 0.01  # a change in log ψ


@dataclass(frozen=True)
class LowRank:
    """A `covariance_type` in which each component has `rank` factors, and a variance per column."""

    rank: int

    def __post_init__(self) -> None:
        check_count("rank", self.rank)


class FactorAnalyzers(Structured):
    flat_type = DIAG

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.label = f"LowRank(rank={rank})"

    def covariance_size(self, d: int) -> int:
        return min(d * (self.rank + 1) - self.rank * (self.rank - 1) // 2, d * (d + 1) // 2)

    def rows_needed(self, d: int) -> int:
        return self.rank + 2

    def manifolds(self, n_components: int, d: int) -> list[Manifold]:
        return [Euclidean(n_components, d, self.rank), Euclidean(n_components, d)]

    def covariances(self, point: Point, n_components: int, d: int) -> Any:
        common = anp.matmul(point[0], anp.swapaxes(point[0], 1, 2))
        return common + _unique(point)[:, None] * np.eye(d)

    def initial_point(self, parameters: Parameters) -> Point:
        if self.rank >= (d := parameters.means.shape[1]):
            raise ValueError(
                f"{self.label} needs more columns than its rank, and X has {d} feature(s). Lower "
                "the rank, or use covariance_type='full'."
            )
        given_others = 1 / self.column_squares(parameters.whiteners)  # no ψ can be above this
        return [np.zeros((*given_others.shape, self.rank)), np.log(given_others)]

    def improve(self, point: Point, targets: np.ndarray, counts: np.ndarray) -> Point:
        return list(map(np.array, zip(*map(self._analyze, targets, _unique(point)), strict=True)))

    def attributes(self, point: Point) -> dict[str, object]:
        loadings = np.flip(point[0], axis=2)  # the M-step puts the largest factor last
        signs = np.where(loadings.sum(axis=1, keepdims=True) < 0, -1, 1)
        return {"loadings_": loadings * signs, "unique_variances_": _unique(point)}

    def at_floor(self, parameters: Parameters) -> np.ndarray:
        """Which unique variances are within reach of the floor, where the cost is flat."""
        return _unique(parameters.structure_point or ()) < 10 * FLOOR * parameters.variances

    def _analyze(self, target: np.ndarray, unique: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One component's W and u, by Fisher scoring in log ψ. The best W follows from ψ."""
        least = 1.01 * FLOOR * target.diagonal()
        cost, loadings, gradient, information = self._profile(target, unique)
        for _ in range(_CYCLES):
            damped = information + np.diag(np.abs(gradient) / 2 + 1e-12)  # bounds each step
            scored = unique * np.exp(np.linalg.solve(damped, -gradient).clip(-3, 3))
            before = unique
            for trial in scored, before * (1 - gradient):  # the second is slow, but safe
                unique = np.maximum(trial, least)
                if (found := self._profile(target, unique))[0] <= cost:
                    break
            cost, loadings, gradient, information = found
            if np.abs(np.log(unique / before)).max() < _SETTLED:
                break
        return loadings, np.log(np.maximum(unique - FLOOR * (loadings**2).sum(axis=1), least / 100))

    def _profile(self, target: np.ndarray, unique: np.ndarray) -> tuple[Any, ...]:
        """The cost at the best W, that W, and the cost's gradient and information for log ψ."""
        roots = np.sqrt(unique)
        values, vectors = np.linalg.eigh(target / np.outer(roots, roots))
        fitted = np.ones(len(values))  # the model's own eigenvalues
        fitted[-self.rank :] = values[-self.rank :].clip(1)
        loadings = (roots[:, None] * vectors * np.sqrt(fitted - 1))[:, -self.rank :]
        rest = vectors[:, fitted == 1]
        cost = (np.log(unique * fitted) + values / fitted).sum()
        return cost, loadings, vectors**2 @ (1 - values / fitted), (rest @ rest.T) ** 2


def _unique(point: Point) -> Any:
    return anp.exp(point[1]) + FLOOR * anp.sum(point[0] ** 2, axis=2)
