"""The core's problem as solvers meet it: with checked points, and the members that ours look for.

docs/optimizers.md describes those members. A user's subclass may change the cost, so each of them
follows an override, or refuses to answer for a cost that is no longer its own.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from rgmm.core.manifold import MixtureManifold, Point
from rgmm.core.parameters import Parameters, log_softmax
from rgmm.core.parametrizations import Gradient, Whitened
from rgmm.core.problem import Evaluation, MixtureProblem, gradient_of, key_of
from rgmm.core.terms import Term
from rgmm.data.threads import single_threaded_blas
from rgmm.model.objective import Objective
from rgmm.optimizers.schedules import ExponentialDecay
from rgmm.optimizers.types import Coordinates, TangentVector

_GRADIENTS = "riemannian_gradient", "euclidean_gradient", "gradient_coordinates"
_ROUND_OFF = 1e-7  # relative; an override may take another route to the same number


class SolverInterface(MixtureProblem):
    """The problem of an objective, in the coordinates of the mixture `origin`."""

    manifold: MixtureManifold
    step_size = ExponentialDecay(0.7, 0.003)  # SGD's default; a preconditioned step of 1 is EM's
    _parametrization: Whitened

    def __init__(
        self,
        objective: Objective,
        origin: Parameters,
        penalty: Callable[..., float] | None = None,
        backend: str = "analytic",
    ) -> None:
        self._objective = objective
        self._origin = origin
        self._penalty = penalty
        self._backend = backend
        self._damped: tuple[list[bytes], np.ndarray] = [], np.empty(0)  # a point, and its weights
        self._latest_batch: tuple[list[bytes], int] = [], 0  # its point, and its size
        self._next_check = 0.0  # in passes
        self.n_components, self.n_features = origin.means.shape
        self.covariance_type = origin.covariance_type.name
        self.n_terms = objective.data.n_rows
        parametrization = objective.parametrization(origin)
        super().__init__(
            self._terms_of(objective), parametrization, objective.n, self._precondition
        )

    def __getstate__(self) -> dict[str, Any]:
        """Without pymanopt's closures, which cannot be pickled."""
        blank = SolverInterface(self._objective, self._origin)
        own = {name: value for name, value in vars(self).items() if name not in vars(blank)}
        own["covariance_type"] = self.covariance_type
        return own | {"arguments": (self._objective, self._origin, self._penalty, self._backend)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        SolverInterface.__init__(self, *state.pop("arguments"))
        self.__dict__.update(state)

    # pymanopt's members. Its own fail on a malformed point without naming the fault.

    def cost(self, point: Point) -> float:
        self.manifold.check_shapes(point)
        return float(super().cost(point)) if self.manifold.contains(point) else math.inf

    def euclidean_gradient(self, point: Point) -> Point:
        self._check(point)
        with np.errstate(all="ignore"):
            return super().euclidean_gradient(point)

    def riemannian_gradient(self, point: Point) -> TangentVector:
        manifold = self.manifold
        if not self._overrides("riemannian_gradient"):
            if self._overrides("euclidean_gradient"):
                gradient = self.euclidean_gradient(point)
                return manifold.euclidean_to_riemannian_gradient(point, gradient)
            if self._overrides("gradient_coordinates"):
                return manifold.from_coordinates(point, self.gradient_coordinates(point))
        with np.errstate(all="ignore"):
            return self._parametrization.riemannian_gradient(point, self._gradient(point))

    def euclidean_hessian(self, point: Point, tangent_vector: Point) -> Point:
        self.manifold.check_point(point)
        self.manifold.check_shapes(tangent_vector, "tangent vector")
        with np.errstate(all="ignore"):
            return super().euclidean_hessian(point, tangent_vector)

    def riemannian_hessian(self, point: Point, tangent_vector: Point) -> TangentVector:
        return super().riemannian_hessian(point, tangent_vector)

    # The members that our optimizers look for.

    @property
    def data_passes(self) -> float:
        """Passes over X since the problem was built. A batch or sample counts as its share."""
        return self._objective.data.context.rows_read / self.n_terms

    @property
    def batch_size(self) -> int:
        """SGD's default: enough rows for every covariance, and to outweigh a step's overhead."""
        block_size = self._origin.covariance_type.block_size(self.n_features)
        # A structure's steps are not linear in the covariances, so their noise must be small.
        each = 16 if self._origin.covariance_type.structured else 2
        needed = each * self.n_components * (block_size + 1)
        return max(needed, min(self.n_terms // 32, 2**15), self._objective.data.min_batch_size)

    def evaluate_batch(self, point: Point, indices: np.ndarray) -> tuple[float, TangentVector]:
        """Unbiased estimates of the cost and Riemannian gradient, from the rows at `indices`."""
        batch = self._objective._replace(data=self._objective.data.batch(indices))
        self._check(point)
        if self.data_passes >= self._next_check:  # about once an epoch, since it takes a pass
            self._refuse_a_changed_gradient(point, "evaluate_batch", "SGD")
            self._next_check = self.data_passes + 1
        self._latest_batch = key_of(point), batch.data.n_rows
        evaluation = self._pass(self._terms_of(batch), point)
        with np.errstate(all="ignore"):
            gradient = gradient_of(evaluation, self._n)
            return float(evaluation.cost), self._parametrization.riemannian_gradient(
                point, gradient
            )

    def em_step(self, point: Point) -> Point:
        """The point after one step of EM. Its pass uses the new parameters before any rounding."""
        if self._penalty or self._backend == "autograd":
            raise ValueError(
                "EM needs a GMMProblem with the analytic back end and no custom penalty, since "
                "its step is a closed form. Use LBFGS instead."
            )
        self._check(point)
        self._refuse_a_changed_gradient(point, "em_step", "EM")
        objective = self._objective
        with np.errstate(all="ignore"):
            evaluation = objective.e_step(objective.m_step(self._evaluate(point)))
            point = self._point(evaluation.parameters)
        self._remember(point, evaluation)
        return point

    def gradient_coordinates(self, point: Point) -> Coordinates:
        with np.errstate(all="ignore"):
            if self._overrides(*_GRADIENTS[:2]) and not self._overrides("gradient_coordinates"):
                gradient = self.manifold.to_coordinates(point, self.riemannian_gradient(point))
            else:
                whitened = self._parametrization.whitened_gradient(point, self._gradient(point))
                gradient = self.manifold.flatten(whitened)
            self._damped = key_of(point), self._weights(point, gradient.dot(gradient))
        return gradient

    def precondition_coordinates(self, point: Point, vector: Coordinates) -> Coordinates:
        """`preconditioner` for L-BFGS, damped by ‖g‖² for the gradient g, like Levenberg–Marquardt.

        Far from an optimum, or under a strong penalty, the weights say little of the curvature,
        and light components would take most of every step.
        """
        key, weights = self._damped
        if key != key_of(point):
            weights = self._weights(point, np.square(self.gradient_coordinates(point)).sum())
        parts = self._parametrization.precondition(point, self.manifold.unflatten(vector), weights)
        return self.manifold.flatten(parts)

    def thread_limits(self) -> AbstractContextManager[None]:
        """Held by a pass and by our optimizers: an idle BLAS thread spins on a needed core."""
        return single_threaded_blas() if self._backend == "analytic" else nullcontext()

    def _precondition(self, point: Point, tangent_vector: Point) -> TangentVector:
        self.manifold.check_shapes(point)
        self.manifold.check_shapes(tangent_vector, "tangent vector")
        key, size = self._latest_batch
        # A component with too few of a batch's rows would collapse onto them in a whole step.
        needed = self._origin.covariance_type.rows_needed(self.n_features)
        weights = self._weights(point, needed / size if key == key_of(point) else 0.0)
        parts = self._parametrization.precondition(point, tangent_vector, weights)
        return self.manifold.tangent(parts)

    def _weights(self, point: Point, damping: float = 0.0) -> np.ndarray:
        """The weights by which the preconditioner scales the gradient, as EM does."""
        return np.exp(log_softmax(point[-1])) + (self._least_weight + damping)

    @cached_property
    def _least_weight(self) -> float:
        """A floor on the weights in the preconditioner, which bounds an empty component's step."""
        covariance_type = self._origin.covariance_type
        n_sharing = self.n_components if covariance_type.shared else 1
        prior_share = np.max(self._objective.penalizer.rho) / n_sharing / self._n
        needed_share = covariance_type.rows_needed(self.n_features) / self._objective.data.size
        return max(needed_share, prior_share)

    def _terms_of(self, objective: Objective) -> list[Term]:
        correction = objective.penalizer.reg_covar_correction(self._origin)
        if self._backend == "analytic" and self._penalty is None:
            return objective.terms(correction)
        from rgmm.model.autograd_terms import likelihood_term, penalty_term

        analytic = self._backend == "analytic"
        rows = None if analytic else likelihood_term(objective.data, self._origin)
        penalties = [penalty_term(self._penalty, self._origin)] if self._penalty else []
        return objective.terms(correction, rows) + penalties

    def _pass(self, terms: Sequence[Term], point: Point) -> Evaluation:
        # A trial point that overflows has an infinite cost.
        with self.thread_limits(), np.errstate(all="ignore"):
            return super()._pass(terms, point)

    def _gradient(self, point: Point) -> Gradient:
        self._check(point)
        evaluation = self._evaluate(point)
        if self._overrides("cost") and not self._overrides(*_GRADIENTS):
            self._refuse_a_changed_cost(point, evaluation.cost)
        return gradient_of(evaluation, self._n)

    def _check(self, point: Point) -> None:
        self.manifold.check_shapes(point)
        known = self._recent and self._recent[0][0] == key_of(point)
        if not (known or self.manifold.contains(point)):
            self.manifold.check_point(point)  # it names the fault

    def _point(self, parameters: Parameters) -> list[np.ndarray]:
        point = self._parametrization.point(parameters)
        if not (parameters.covariance_type.structured or self.manifold.contains(point)):
            # A narrow component far away was lost in the sum.
            self._origin.covariance_type.add_round_off(point[-2])
        return point

    def _overrides(self, *names: str) -> bool:
        """Whether a subclass, or an assignment, has replaced any of these methods."""
        for name in names:
            if name in vars(self) or getattr(type(self), name) is not getattr(
                SolverInterface, name
            ):
                return True
        return False

    # An override may only count calls or add a constant, so it is judged by its values.

    @cached_property
    def _cost_shift(self) -> float:
        origin = self._point(self._origin)
        return self.cost(origin) - SolverInterface.cost(self, origin)

    def _refuse_a_changed_cost(self, point: Point, own_cost: float) -> None:
        shift = self.cost(point) - own_cost
        if abs(shift - self._cost_shift) > _ROUND_OFF * (1 + abs(own_cost) + abs(shift)):
            raise ValueError(
                f"{type(self).__name__} changes the cost but not its gradient. Override "
                "euclidean_gradient or riemannian_gradient too, or pass the change as penalty."
            )

    def _refuse_a_changed_gradient(self, point: Point, member: str, solver: str) -> None:
        if self._overrides(member) or not self._overrides("cost", *_GRADIENTS):
            return
        own = self._parametrization.riemannian_gradient(point, self._gradient(point))
        change = self.manifold.norm(point, own - self.riemannian_gradient(point))
        if change > _ROUND_OFF * (1 + self.manifold.norm(point, own)):
            raise ValueError(
                f"{type(self).__name__} changes the gradient, but {solver} would still minimize "
                f"GMMProblem's own cost. Use LBFGS, or override {member} too."
            )
