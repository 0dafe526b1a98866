"""An objective in a chart: the pymanopt problem that every solver runs on."""

import math
from collections.abc import Callable

import numpy as np
import pymanopt

from rgmm.model.charts import Chart, make_chart
from rgmm.model.components import Components, log_softmax
from rgmm.model.manifold import MixtureManifold, Parts
from rgmm.model.objective import Evaluation, Objective
from rgmm.optimizers.schedules import ExponentialDecay
from rgmm.optimizers.types import Coordinates, TangentVector
from rgmm.support.options import as_unmasked


class PosedProblem(pymanopt.Problem):
    """The cost and its derivatives from the kernel. All calls at one point share one pass."""

    manifold: MixtureManifold
    step_size = ExponentialDecay(0.7, 0.05)  # SGD's default; a preconditioned step of 1 is EM's

    def __init__(self, objective: Objective, chart: Chart) -> None:
        self.objective, self.chart = objective, chart
        self.n_components, self.n_features = chart.frame.means.shape
        self.n_terms = objective.data.n_rows
        self._recent: tuple[tuple[bytes, Evaluation], ...] = ()
        cost = pymanopt.function.numpy(chart.manifold)(lambda *point: self.cost(point))
        super().__init__(chart.manifold, cost, preconditioner=self._precondition)

    @staticmethod
    def around(objective: Objective, start: Evaluation) -> tuple["PosedProblem", Parts]:
        """The problem in the frame where the start is standard, and that point."""
        problem = PosedProblem(objective, make_chart(start.components, objective.frozen))
        point = problem.place(start.components)
        problem.remember(point, start)
        return problem, point

    # pymanopt's wrappers would fail on a malformed point before we could name the fault.
    @property
    def cost(self) -> Callable[[Parts], float]:
        return self._cost_at

    @property
    def riemannian_gradient(self) -> Callable[[Parts], TangentVector]:
        """S ∇f S, without forming the Euclidean gradient's two inverses only to undo them."""
        return self._gradient_at

    @property
    def riemannian_hessian(self) -> Callable[[Parts, Parts], TangentVector]:
        return self._hessian_at

    @property
    def euclidean_gradient(self) -> Callable[[Parts], Parts]:
        return lambda point: self._to_euclidean(point, self._whitened_gradient(point))

    @property
    def euclidean_hessian(self) -> Callable[[Parts, Parts], Parts]:
        return self._euclidean_hessian_at

    @property
    def data_passes(self) -> float:
        """Passes over X since the problem was built. A batch or sample counts as its share."""
        return self.objective.data.context.rows_read / self.n_terms

    @property
    def batch_size(self) -> int:
        """SGD's default: enough rows for every covariance, and to outweigh a step's overhead."""
        per_covariance = (
            16 * self.n_components * (self.chart.family.form.order(self.n_features) + 1)
        )
        per_epoch = min(self.n_terms // 32, 2**15)
        return max(per_covariance, per_epoch, self.objective.data.min_batch_size)

    @property
    def has_em_step(self) -> bool:
        return True

    def evaluate_batch(self, point: Parts, indices: np.ndarray) -> tuple[float, TangentVector]:
        """Unbiased estimates of the cost and Riemannian gradient, from the rows at `indices`."""
        self.manifold.check_shapes(point)
        batch = self.objective.on(self.objective.data.batch(_check_rows(indices, self.n_terms)))
        cost, gradient = self._estimate(batch, point)
        return cost, self.manifold.unwhiten(point, gradient)

    def gradient_coordinates(self, point: Parts) -> Coordinates:
        return self.manifold.flatten(self._whitened_gradient(point))

    def precondition_coordinates(self, point: Parts, vector: Coordinates) -> Coordinates:
        parts = self.chart.precondition(point, self.manifold.unflatten(vector), self._shares(point))
        return self.manifold.flatten(parts)

    def evaluate(self, point: Parts) -> Evaluation:
        self.manifold.check_shapes(point)
        key = _key(point)
        for known, evaluation in self._recent:
            if known == key:
                return evaluation
        self.remember(point, self.objective.evaluate(self.components(point)))
        return self._recent[0][1]

    def remember(self, point: Parts, evaluation: Evaluation) -> None:
        self._recent = ((_key(point), evaluation), *self._recent[:1])

    def components(self, point: Parts) -> Components:
        if not self.manifold.contains(point):
            self.manifold.check_point(point)
        with np.errstate(all="ignore"):
            return self.chart.components(point)

    def place(self, components: Components) -> list[np.ndarray]:
        point = self.chart.point(components)
        if not self.manifold.contains(point):  # a narrow component far away was lost in the sum
            self.manifold.matrices.form.inflate(point[-2])
        return point

    def _cost_at(self, point: Parts) -> float:
        self.manifold.check_shapes(point)
        return self._inner_cost(point) if self.manifold.contains(point) else math.inf

    def _inner_cost(self, point: Parts) -> float:
        return self.evaluate(point).cost

    def _estimate(self, batch: Objective, point: Parts) -> tuple[float, Parts]:
        at = batch.evaluate(self.components(point))
        return at.cost, self._gradient_from(point, at)

    def _whitened_gradient(self, point: Parts) -> Parts:
        return self._gradient_from(point, self.evaluate(point))

    def _gradient_from(self, point: Parts, at: Evaluation) -> Parts:
        with np.errstate(all="ignore"):
            return self._per_row(self.chart.gradient(self.objective, point, at))

    def _whitened_hessian(self, point: Parts, vector: Parts) -> Parts:
        at, whitened = self.evaluate(point), self.manifold.whiten(point, vector)
        return self._per_row(self.chart.hessian(self.objective, point, at, whitened))

    def _per_row(self, parts: Parts) -> Parts:
        return [part / -self.objective.total for part in parts]

    def _gradient_at(self, point: Parts) -> TangentVector:
        with np.errstate(all="ignore"):
            return self.manifold.unwhiten(point, self._whitened_gradient(point))

    def _hessian_at(self, point: Parts, tangent_vector: Parts) -> TangentVector:
        self.manifold.check_shapes(tangent_vector, "tangent vector")
        return self.manifold.unwhiten(point, self._whitened_hessian(point, tangent_vector))

    def _euclidean_hessian_at(self, point: Parts, tangent_vector: Parts) -> Parts:
        self.manifold.check_shapes(tangent_vector, "tangent vector")
        parts, form = list(self._whitened_hessian(point, tangent_vector)), self.chart.family.form
        V = self.manifold.whiten(point, tangent_vector)[-2]
        connection = form.symmetrize(form.product(V, self._whitened_gradient(point)[-2]))
        return self._to_euclidean(point, [*parts[:-2], parts[-2] - connection, parts[-1]])

    def _to_euclidean(self, point: Parts, parts: Parts) -> Parts:
        cone = self.manifold.matrices
        inverse = cone.form.transpose(cone.factorize(point[-2])[1])
        return [*parts[:-2], cone.form.congruence(inverse, parts[-2]), parts[-1]]

    def _precondition(self, point: Parts, tangent_vector: Parts) -> TangentVector:
        self.manifold.check_shapes(point)
        self.manifold.check_shapes(tangent_vector, "tangent vector")
        parts = self.chart.precondition(point, tangent_vector, self._shares(point))
        return self.manifold.tangent(*parts)

    def _shares(self, point: Parts) -> np.ndarray:
        """These give EM's step lengths, damped so that a starved component cannot run away."""
        damping = self.chart.family.rows_needed(self.n_features) / self.objective.data.size
        prior = np.asarray(self.objective.penalizer.rho) / self.objective.total
        if prior.size < self.n_components and self.chart.family.shares_volume:
            prior = prior / self.n_components
        return np.exp(log_softmax(point[-1])) + np.maximum(damping, prior)


def _check_rows(indices: np.ndarray, n_rows: int) -> np.ndarray:
    rows = as_unmasked("indices", indices)
    integers = rows.ndim == 1 and rows.size and rows.dtype.kind in "iu"
    if not (integers and -n_rows <= rows.min() <= rows.max() < n_rows):
        raise ValueError(f"indices must list one or more row numbers below {n_rows}; got {rows}.")
    return rows.astype(np.intp) % n_rows


def _key(point: Parts) -> bytes:
    """Points are compared by value, since users edit arrays in place."""
    return b"".join([part.tobytes() for part in point])
