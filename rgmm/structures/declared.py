"""A structure that the user declares, by a manifold and a formula."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.manifolds import Product

from rgmm.core.manifold import Point, arrays_of, grouped
from rgmm.core.parameters import Parameters
from rgmm.core.penalizer import Penalizer
from rgmm.core.problem import MixtureProblem
from rgmm.mixture import Mixture, mixture_of
from rgmm.model import checks
from rgmm.optimizers import LBFGS
from rgmm.optimizers.types import Manifold
from rgmm.structures.base import Structured
from rgmm.structures.parametrization import Mapped
from rgmm.support.options import check_count

_STEP = 1e-5  # in whitened variances, for the test of the gradient


@dataclass(frozen=True, repr=False)
class Structure:
    """A `covariance_type` of your own.

    Args:
        manifold: A pymanopt manifold of real arrays, for all K covariances together.
        covariances: An autograd function from a point's arrays to the (K, d, d) covariances, in
            the data's units.
        initial_point: A function from an unconstrained `Mixture` to a point near it.
        n_parameters: How many numbers the covariances depend on; `manifold.dim` by default.
    """

    manifold: Manifold
    covariances: Callable[..., Any]
    initial_point: Callable[[Mixture], Any]
    n_parameters: int | None = None

    def __post_init__(self) -> None:
        functions = callable(self.covariances) and callable(self.initial_point)
        if not (functions and hasattr(self.manifold, "point_layout")):
            raise ValueError("Structure takes a pymanopt manifold, and then two functions.")
        check_count("n_parameters", self.n_parameters or 0, minimum=0)

    def __repr__(self) -> str:
        return f"Structure({getattr(self.covariances, '__name__', self.manifold)})"


class Declared(Structured):
    closed_form = False

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.label = repr(structure)

    def n_parameters(self, n_components: int, d: int) -> int:
        given = self.structure.n_parameters
        return int(self.structure.manifold.dim if given is None else given)

    def manifolds(self, n_components: int, d: int) -> list[Manifold]:
        manifold = self.structure.manifold
        return list(manifold.manifolds) if isinstance(manifold, Product) else [manifold]

    def covariances(self, point: Point, n_components: int, d: int) -> Any:
        return self.structure.covariances(*point)

    def attributes(self, point: Point) -> dict[str, object]:
        manifold = self.structure.manifold
        parts = grouped(list(map(np.copy, point)), manifold)
        return {"structure_point_": parts if isinstance(manifold, Product) else parts[0]}

    def initial_point(self, parameters: Parameters) -> Point:
        """The user's point, once the structure has proved sound there."""
        manifold = self.structure.manifold
        given = self.structure.initial_point(mixture_of(parameters))
        parts = [given] if manifold.point_layout == 1 else arrays_of(given)
        point = [checks.check_parameter("The structure's initial_point", part) for part in parts]
        covariances = self.structure.covariances(*point)
        name = "The structure's covariances"
        checks.check_parameter(name, covariances, parameters.factors.shape)
        whiteners = self.invert(
            checks.check_matrices(name, covariances, self, parameters.means.shape)[1]
        )
        arbitrary = np.cos(np.arange(whiteners.size) ** 2).reshape(whiteners.shape)
        probes = self.congruence(self.transpose(whiteners), arbitrary)
        self._check_gradient(self.attributes(point)["structure_point_"], probes)
        return point

    def _check_gradient(self, point: Any, probes: np.ndarray) -> None:
        """Compare autograd's slope of Σ_j tr(P_j Σ_j) with what a small step changes."""
        manifold = self.structure.manifold

        @pymanopt.function.autograd(manifold)
        def size(*parts: np.ndarray) -> Any:
            return anp.sum(probes * self.structure.covariances(*parts))

        problem = pymanopt.Problem(manifold, size)
        try:
            gradient = manifold.zero_vector(point) + problem.riemannian_gradient(point)
            step = gradient * (_STEP / manifold.norm(point, gradient) ** 2)
            change = problem.cost(manifold.retraction(point, step)) - problem.cost(point)
            np.testing.assert_allclose(change, _STEP, rtol=0.1)
        except Exception as error:  # autograd fails in many ways on what it cannot trace
            raise ValueError(
                "The structure's covariances are not differentiable by autograd at its initial "
                f"point, or that does not lie on the {manifold}. Build them with autograd.numpy, "
                "assign to no array, and make the manifold for this number of components."
            ) from error

    def improve(self, point: Point, targets: np.ndarray, counts: np.ndarray) -> Point:
        """L-BFGS on the core's problem. Its only term is a prior whose rows are the targets."""
        shares = counts / counts.sum()
        factors = self.factorize(self.structure.covariances(*point))[0]
        origin = Parameters.of(self, shares, 0 * targets[:, 0], factors)._replace(
            structure_point=point
        )
        mapped = Mapped(origin, None)
        term = Penalizer(shares, 0.0, 0 * shares, 0.0, self.each(shares) * targets, shares)
        problem = MixtureProblem([term], mapped, 1.0, partial(mapped.precondition, weights=shares))
        solver = LBFGS(min_cost_decrease=1e-12, min_gradient_norm=0.0, max_iterations=100)
        return arrays_of(solver.run(problem, initial_point=mapped.point(origin)).point[1:-1])
