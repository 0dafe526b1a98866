"""Fitting a Gaussian mixture as a pymanopt problem. The formulas are in `rgmm.model`."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pymanopt
from numpy.typing import ArrayLike

from rgmm.data import Columns, TableLike, as_table, column_names
from rgmm.data.columns import allows_missing
from rgmm.data.scales import Scales
from rgmm.data.threads import single_threaded_blas
from rgmm.mixture import Mixture, mixture_of, parameters_for
from rgmm.model.charts import make_chart
from rgmm.model.components import standard_components
from rgmm.model.families import family_named
from rgmm.model.manifold import Parts
from rgmm.model.objective import Objective
from rgmm.model.parameters import Parameters
from rgmm.model.posed import PosedProblem
from rgmm.model.training import training_data
from rgmm.prior import Prior, check_prior, make_penalizer
from rgmm.search.initial import initial_components
from rgmm.support import html
from rgmm.support.options import (
    RandomState,
    check_choice,
    check_count,
    check_flag,
    check_number,
    make_generator,
)


class GMMProblem(PosedProblem):
    """Minus the penalized log-likelihood per row, on SPD(d+1)^K × Euclidean(K−1).

    A point is `[matrices, logits]`. For the other covariance types it is
    `[means, covariances, logits]`. It describes centred and scaled rows, so go through
    `to_mixture` and `to_point`; the cost is in the data's own units.

    Args:
        X: Rows of shape (n, d): an array, memory map, DataFrame or Dask collection. It is not
            copied, and must not change while the problem is in use.
        n_components: K.
        covariance_type: "full", "tied", "diag" or "spherical".
        prior: "auto", "paper", `None` or a `Prior`.
        sample_weight: One weight for each row; a weight of 2 is the row twice.
        reg_covar: Added to the diagonal of every covariance at the optimum.
        missing: "marginalize" takes NaN as a missing value; "raise" refuses it.
        penalty: An autograd function of (weights, means, covariances) in scikit-learn's shapes,
            subtracted from the total log-likelihood: minus a log-prior.
        backend: "analytic" for the kernel, or "autograd" for the plain definition.
        n_jobs: Threads for each pass. The default is every core.
    """

    def __init__(
        self,
        X: TableLike,
        n_components: int,
        *,
        covariance_type: str = "full",
        prior: str | Prior | None = "auto",
        sample_weight: ArrayLike | None = None,
        reg_covar: float | None = None,
        missing: str = "raise",
        penalty: Callable[..., float] | None = None,
        backend: str = "analytic",
        n_jobs: int | None = None,
    ) -> None:
        family, size = family_named(covariance_type), check_count("n_components", n_components)
        check_choice("backend", backend, ("analytic", "autograd"))
        check_prior(prior)
        ridge = 0.0 if reg_covar is None else check_number("reg_covar", reg_covar)
        if not (penalty is None or callable(penalty)):
            raise ValueError("penalty must be a function of (weights, means, covariances).")
        columns = Columns(column_names(X), allows_missing(missing))
        table = as_table(X, missing=columns.missing)
        data = training_data(table, columns, family, size, n_jobs, sample_weight)
        scales = Scales(data, size)
        penalizer = make_penalizer(prior, family, size, data, scales, ridge=ridge)
        data.context.rows_read = 0
        objective = Objective(data, penalizer, data.total)
        self.__setstate__((objective, family.name, scales, penalty, backend == "analytic"))

    def __getstate__(self) -> tuple:
        return self.objective, self.covariance_type, self._scales, self._penalty, self._analytic

    def __setstate__(self, state: tuple) -> None:
        objective, self.covariance_type, self._scales, self._penalty, self._analytic = state
        family, n_components = family_named(self.covariance_type), len(objective.penalizer.zeta)
        frame = standard_components(family, n_components, self._scales)
        super().__init__(objective, make_chart(frame))

    @property
    def has_em_step(self) -> bool:
        return self._analytic and self._penalty is None

    def to_mixture(self, point: Parts) -> Mixture:
        self.manifold.check_point(point)
        names = self.objective.data.context.columns.names
        return mixture_of(Parameters.of(self.components(point)), names)

    def to_point(self, mixture: Mixture) -> list[np.ndarray]:
        if not isinstance(mixture, Mixture):
            raise ValueError(f"to_point takes an rgmm.Mixture, not {type(mixture).__name__}.")
        if mixture.means.shape != self.chart.frame.means.shape:
            raise ValueError(
                f"The mixture has {mixture.n_components} components in {mixture.n_features} "
                f"dimensions, but the problem has {self.n_components} in {self.n_features}."
            )
        names = self.objective.data.context.columns.names
        return self.place(parameters_for(mixture, self.chart.family, names).components)

    def initial_point(
        self, *, random_state: RandomState = None, n_candidates: int = 30, refine: bool = True
    ) -> list[np.ndarray]:
        """The best of `n_candidates` k-means++ starts, on a sample if n is large.

        Args:
            refine: Race it against the estimator's search, and then take steps of EM while they
                gain much, since a solver's first long steps could starve a component. Without
                that, this is the paper's start.
        """
        options = check_count("n_candidates", n_candidates), check_flag("refine", refine)
        family, rng = self.chart.family, make_generator(random_state)
        with single_threaded_blas(), np.errstate(all="ignore"):
            return self.place(
                initial_components(self.objective, family, self._scales, *options, rng)
            )

    def _inner_cost(self, point: Parts) -> float:
        cost = super()._inner_cost(point) if self._analytic else 0.0
        cost += float(self._autograd.cost(point)) if self._autograd else 0.0
        return math.inf if math.isnan(cost) else cost

    def _estimate(self, batch: Objective, point: Parts) -> tuple[float, Parts]:
        cost, gradient = super()._estimate(batch, point) if self._analytic else (0.0, None)
        if (autograd := self._autograd_part(batch)) is not None:
            cost += float(autograd.cost(point))
            return cost, self._plus(point, gradient, autograd.riemannian_gradient(point))
        assert gradient is not None
        return cost, gradient

    def _whitened_gradient(self, point: Parts) -> Parts:
        if not self._autograd:
            return super()._whitened_gradient(point)
        self.manifold.check_point(point)
        parts = super()._whitened_gradient(point) if self._analytic else None
        return self._plus(point, parts, self._autograd.riemannian_gradient(point))

    def _whitened_hessian(self, point: Parts, vector: Parts) -> Parts:
        if not self._autograd:
            return super()._whitened_hessian(point, vector)
        self.manifold.check_point(point)
        parts = super()._whitened_hessian(point, vector) if self._analytic else None
        return self._plus(point, parts, self._autograd.riemannian_hessian(point, vector))

    def _plus(self, point: Parts, whitened: Parts | None, tangent_vector: Parts) -> Parts:
        parts = self.manifold.whiten(point, tangent_vector)
        return parts if whitened is None else list(map(np.add, whitened, parts))

    @cached_property
    def _autograd(self) -> pymanopt.Problem | None:
        return self._autograd_part(self.objective)

    def _autograd_part(self, objective: Objective) -> pymanopt.Problem | None:
        """The part of the cost that autograd differentiates: the penalty, the rest, or both."""
        if self.has_em_step:
            return None
        from rgmm.model import reference

        terms = [] if self._analytic else [reference.make_cost(objective, self.chart)]
        if self._penalty is not None:
            terms.append(lambda *at: self._penalty(*reference.mixture_parameters(self.chart, at)))

        @pymanopt.function.autograd(self.manifold)
        def cost(*point: reference.Traced) -> reference.Traced:
            return sum(term(*point) for term in terms) / objective.total

        return pymanopt.Problem(self.manifold, cost)

    def __repr__(self) -> str:
        return f"GMMProblem({', '.join(f'{k}={v!r}' for k, v in self._facts().items())})"

    def _repr_html_(self) -> str:
        rows = [(name, str(value)) for name, value in self._facts().items()]
        return html.table(
            "GMMProblem", (), [*rows, ("manifold dimension", f"{self.manifold.dim:.0f}")]
        )

    def _facts(self) -> dict[str, object]:
        names = "n_components", "covariance_type", "n_features", "n_terms"
        return {name: getattr(self, name) for name in names} | {
            "data_passes": round(self.data_passes, 2)
        }
