"""What all structures share: their covariances are a function of a point on a manifold."""

import abc
from typing import Any

import numpy as np

from rgmm.core.covariance_types import FULL, SPHERICAL, CovarianceType
from rgmm.core.frozen import Frozen
from rgmm.core.manifold import Point
from rgmm.core.parameters import Parameters
from rgmm.optimizers.types import Manifold
from rgmm.structures.parametrization import Mapped

_MAX_CYCLES = 100
_ROUGH = 0.1  # a change, as a share of the gap that the structure leaves anyway
_SAME = 1e-6  # a change in the entries of whitened covariances


class Structured(CovarianceType, abc.ABC):
    """A type that holds K full matrices. A *point* is the flat list of its manifold's arrays."""

    name = "full"
    structured = True
    unshared = FULL
    label: str
    searched_type: CovarianceType = FULL  # the plain type in which starts are found
    flat_type: CovarianceType = SPHERICAL  # one that can be flat wherever this one can

    __reduce__ = object.__reduce__

    @abc.abstractmethod
    def manifolds(self, n_components: int, d: int) -> list[Manifold]:
        """The factors of the manifold."""

    @abc.abstractmethod
    def covariances(self, point: Point, n_components: int, d: int) -> Any:
        """The (K, d, d) covariances at a point, as a function that autograd can trace."""

    @abc.abstractmethod
    def initial_point(self, parameters: Parameters) -> Point:
        """A point whose covariances resemble these unconstrained ones."""

    @abc.abstractmethod
    def improve(self, point: Point, targets: np.ndarray, counts: np.ndarray) -> Point:
        """A point with a lower Σ_j N_j (log det Σ_j + tr(Σ_j⁻¹ C_j)), for the `targets` C."""

    def rows_needed(self, d: int) -> int:
        return 2

    def attributes(self, point: Point) -> dict[str, object]:
        """What the estimator shows of the point."""
        return {}

    def parametrization(self, origin: Parameters, frozen: Frozen | None) -> Mapped:
        return Mapped(origin, frozen)

    def constrain(
        self, targets: np.ndarray, counts: np.ndarray, point: Point | None
    ) -> tuple[np.ndarray, Point | None]:
        if point is None:  # `allowed` has yet to find one
            return targets, None
        point = self.improve(point, targets, counts)
        return self.covariances(point, *targets.shape[:2]), point

    def allowed(self, parameters: Parameters) -> Parameters:
        targets = parameters.covariances
        point = parameters.structure_point or self.initial_point(parameters)
        covariances = self.covariances(point, *parameters.means.shape)
        change = self._gap(parameters, covariances, targets)
        misfit = 0.0
        for _ in range(_MAX_CYCLES):
            if change < max(_SAME, _ROUGH * misfit):
                break
            before = covariances
            point = self.improve(point, targets, parameters.weights + _SAME)
            covariances = self.covariances(point, *parameters.means.shape)
            change = self._gap(parameters, covariances, before)
            misfit = min(self._gap(parameters, covariances, targets), 1)
        factors = self.factorize(self.add_round_off(covariances.copy()))[0]
        return parameters.with_factors(factors)._replace(structure_point=point)

    def _gap(self, parameters: Parameters, a: np.ndarray, b: np.ndarray) -> float:
        return np.abs(self.congruence(parameters.whiteners, a - b)).max()
