"""Fitting a Gaussian mixture as a pymanopt problem. The formulas are in `objective`."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymanopt
from numpy.typing import ArrayLike

from rgmm.data import Data, training_data
from rgmm.data.scales import Scales
from rgmm.data.threads import single_threaded_blas
from rgmm.mixture import Mixture
from rgmm.model import linalg
from rgmm.model.components import Components, Frame, log_softmax
from rgmm.model.manifold import MixtureManifold
from rgmm.model.objective import Evaluation, Objective
from rgmm.optimizers.schedules import ExponentialDecay
from rgmm.prior import Prior, make_penalizer
from rgmm.search import starts
from rgmm.support.options import check_choice, check_count, make_generator


class GMMProblem(pymanopt.Problem):
    """Minus the penalized log-likelihood per row, on SPD(d+1)^K × Euclidean(K−1).

    A point is `[matrices, logits]`. Its matrices describe centred and scaled rows, so go
    through `to_mixture` and `to_point`; the cost is in the data's own units.

    Args:
        X: Rows of shape (n, d): an array, memory map, DataFrame or Dask collection. It is not
            copied, and must not change while the problem is in use.
        n_components: K.
        prior: "auto", "paper", `None` or a `Prior`.
        sample_weight: One weight for each row; a weight of 2 is the row twice.
        reg_covar: Added to the diagonal of every covariance at the optimum.
        penalty: An autograd function of (weights, means, covariances), subtracted from the
            total log-likelihood: minus a log-prior.
        backend: "analytic" for the kernel, or "autograd" for the plain definition.
        n_jobs: Threads for each pass. The default is every core.
    """

    step_size = ExponentialDecay(0.7, 0.05)  # SGD's default; a preconditioned step of 1 is EM's

    def __init__(
        self,
        X: Any,
        n_components: int,
        *,
        prior: str | Prior | None = "auto",
        sample_weight: ArrayLike | None = None,
        reg_covar: float | None = None,
        penalty: Callable[[Any, Any, Any], Any] | None = None,
        backend: str = "analytic",
        n_jobs: int | None = None,
    ) -> None:
        check_choice("backend", backend, ("analytic", "autograd"))
        if not (penalty is None or callable(penalty)):
            raise ValueError("penalty must be a function of (weights, means, covariances).")
        data = training_data(X, n_components, sample_weight, n_jobs)
        self._scales = scales = Scales(data, n_components)
        penalizer = make_penalizer(prior, reg_covar, data, n_components, scales)
        data.context.rows_read = 0
        axes = np.tile(np.diag(scales.widths), (n_components, 1, 1))
        frame = Frame(np.tile(scales.centre, (n_components, 1)), axes, linalg.invert_upper(axes))
        self._declare(Objective(data, penalizer, data.total), frame, penalty, backend)

    @classmethod
    def _at(cls, objective: Objective, start: Evaluation) -> tuple["GMMProblem", list]:
        """The problem in the frame where the start is the identity, and that point."""
        problem = cls.__new__(cls)
        problem._declare(objective, Frame.around(start.components), None, "analytic")
        point = problem._point(start.components)
        problem._recent = ((_key(point), start),)
        return problem, point

    def _declare(self, objective: Objective, frame: Frame, penalty: Any, backend: str) -> None:
        self._objective, self._frame = objective, frame
        self._penalty, self._analytic = penalty, backend == "analytic"
        self._recent: tuple[tuple[tuple, Evaluation], ...] = ()
        self.n_components, self.n_features = frame.centres.shape
        self.n_terms = objective.data.n_rows
        manifold = MixtureManifold(self.n_components, self.n_features)
        declared = pymanopt.function.numpy(manifold)
        super().__init__(
            manifold,
            declared(lambda S, logits: self._cost_at([S, logits])),
            euclidean_gradient=declared(lambda S, logits: self._euclidean_gradient_at([S, logits])),
            euclidean_hessian=declared(
                lambda *both: self._euclidean_hessian_at(both[:2], both[2:])
            ),
            preconditioner=self._precondition,
        )

    @property
    def data_passes(self) -> float:
        """Passes over X since the problem was built. A batch or sample counts as its share."""
        return self._objective.data.context.rows_read / self.n_terms

    @property
    def batch_size(self) -> int:
        """SGD's default: enough rows for every covariance, and to outweigh a step's overhead."""
        per_covariance = 16 * self.n_components * (self.n_features + 1)
        per_epoch = min(self.n_terms // 32, 2**15)
        return max(per_covariance, per_epoch, self._objective.data.min_batch_size)

    def to_mixture(self, point: Any) -> Mixture:
        self.manifold.check_point(point)
        return Mixture._from_components(self._components(point))

    def to_point(self, mixture: Mixture) -> list[np.ndarray]:
        if not isinstance(mixture, Mixture):
            raise ValueError(f"to_point takes an rgmm.Mixture, not {type(mixture).__name__}.")
        if mixture.means.shape != self._frame.centres.shape:
            raise ValueError(
                f"The mixture has {mixture.n_components} components in {mixture.n_features} "
                f"dimensions, but the problem has {self.n_components} in {self.n_features}."
            )
        return self._point(mixture._components)

    def initial_point(self, *, random_state: Any = None, n_candidates: int = 30) -> list:
        """The paper's start: the best k-means++ candidate by cost, on a sample if n is large."""
        check_count("n_candidates", n_candidates)
        rng, data = make_generator(random_state), self._objective.data
        size = starts.sample_size(self.n_components, self.n_features)
        starter = starts.Starter(data.sample(size, rng), self.n_components, self._scales, rng)
        judge = self._objective.on(data.sample(size, rng))  # new rows do not reward overfitting
        with single_threaded_blas():
            candidates = (starter.start("kmeans") for _ in range(n_candidates))
            evaluations = map(judge.evaluate, candidates)
            return self._point(min(evaluations, key=lambda each: each.cost).components)

    @property
    def riemannian_gradient(self) -> Callable[[Any], Any]:
        """S ∇f S, without forming the Euclidean gradient's two inverses only to undo them."""
        return lambda point: self._gradient_from(self._evaluate(point), self._autograd, point)

    def evaluate_batch(self, point: Any, indices: np.ndarray) -> tuple[float, Any]:
        """Unbiased estimates of the cost and Riemannian gradient, from the rows at `indices`."""
        batch = self._objective.data.batch(indices)
        evaluation, autograd = None, self._autograd_part(batch)
        if self._analytic:
            evaluation = self._objective.on(batch).evaluate(self._components(point))
        cost = _add_costs(evaluation, autograd, point)
        return cost, self._gradient_from(evaluation, autograd, point)

    def _cost_at(self, point: Any) -> float:
        if not (self.manifold.contains(point) and np.isfinite(point[1]).all()):
            return math.inf
        return _add_costs(self._evaluate(point), self._autograd, point)

    def _gradient_from(self, evaluation: Evaluation | None, autograd: Any, point: Any) -> Any:
        if evaluation is None:
            return autograd.riemannian_gradient(point)
        with np.errstate(all="ignore"):
            whitened, logits = self._objective.gradient(evaluation)
            matrices = self.manifold.matrices.unwhiten(point[0], whitened)
        gradient = self.manifold.tangent(matrices, logits)
        return gradient if autograd is None else gradient + autograd.riemannian_gradient(point)

    def _euclidean_gradient_at(self, point: Any) -> list:
        evaluation, parts = self._evaluate(point), []
        if evaluation is not None:
            parts.append(self._to_euclidean(point, *self._objective.gradient(evaluation)))
        if self._autograd is not None:
            parts.append(self._autograd.euclidean_gradient(point))
        return [sum(terms) for terms in zip(*parts, strict=True)]

    def _euclidean_hessian_at(self, point: Any, tangent_vector: Any) -> list:
        evaluation, parts = self._evaluate(point), []
        if evaluation is not None:
            V = self.manifold.matrices.whiten(point[0], tangent_vector[0])
            V = V.reshape(evaluation.moments.shape)
            matrices, logits = self._objective.hessian(evaluation, V, tangent_vector[1])
            # Take out the connection's term, which pymanopt adds back.
            matrices -= linalg.symmetrize(V @ self._objective.gradient(evaluation)[0])
            parts.append(self._to_euclidean(point, matrices, logits))
        if self._autograd is not None:
            parts.append(self._autograd.euclidean_hessian(point, tangent_vector))
        return [sum(terms) for terms in zip(*parts, strict=True)]

    def _to_euclidean(self, point: Any, whitened: np.ndarray, logits: np.ndarray) -> list:
        inverse = linalg.transpose(self.manifold.matrices.factorize(point[0])[1])
        return [linalg.congruence(inverse, whitened).reshape(self.manifold.shape), logits]

    def _precondition(self, point: Any, tangent_vector: Any) -> Any:
        """EM's step lengths: the inverse Fisher information, damped for starved components."""
        shares = np.exp(log_softmax(point[1])) + (self.n_features + 1) / self._objective.data.size
        matrices, logits = tangent_vector
        return self.manifold.tangent(
            (2 / shares)[:, None, None] * matrices, logits / shares[:-1] + logits.sum() / shares[-1]
        )

    def _evaluate(self, point: Any) -> Evaluation | None:
        """The kernel's pass, shared by all calls at one point; `None` if autograd does it all."""
        key = _key(point)
        for known, evaluation in self._recent:
            if known == key:
                return evaluation
        components = self._components(point)
        if not self._analytic:
            return None
        evaluation = self._objective.evaluate(components)
        self._recent = ((key, evaluation), *self._recent[:1])
        return evaluation

    def _components(self, point: Any) -> Components:
        if not self.manifold.contains(point):
            self.manifold.check_point(point)
        factors, inverses = self.manifold.matrices.factorize(point[0])
        with np.errstate(all="ignore"):
            return self._frame.components(factors, inverses, point[1])

    def _point(self, components: Components) -> list[np.ndarray]:
        point = self._frame.point(components)
        if not self.manifold.contains(point):  # a narrow component far away was lost in the sum
            linalg.inflate(point[0])
        return point

    @cached_property
    def _autograd(self) -> pymanopt.Problem | None:
        return self._autograd_part(self._objective.data)

    def _autograd_part(self, data: Data) -> pymanopt.Problem | None:
        """The part of the cost that autograd differentiates: the penalty, the rest, or both."""
        if self._analytic and self._penalty is None:
            return None
        from rgmm.model import reference

        terms = []
        if not self._analytic:
            terms.append(reference.make_cost(data, self._objective.penalizer, self._frame))
        if self._penalty is not None:
            terms.append(lambda *at: self._penalty(*reference.mixture_parameters(self._frame, *at)))

        @pymanopt.function.autograd(self.manifold)
        def cost(matrices: Any, logits: Any) -> Any:
            return sum(term(matrices, logits) for term in terms) / self._objective.total

        return pymanopt.Problem(self.manifold, cost)


def _key(point: Any) -> tuple[bytes, bytes]:
    """Points are compared by value, since users edit arrays in place."""
    return point[0].tobytes(), point[1].tobytes()


def _add_costs(evaluation: Evaluation | None, autograd: Any, point: Any) -> float:
    cost = 0.0 if evaluation is None else evaluation.cost
    cost += 0.0 if autograd is None else float(autograd.cost(point))
    return math.inf if math.isnan(cost) else cost
