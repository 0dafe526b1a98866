"""`GMMProblem`: the core's problem for a table, with its starts and conversions.

The cost and its gradient are in core/problem.py.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rgmm.core.densities import density_with
from rgmm.core.manifold import Point
from rgmm.core.parameters import Parameters
from rgmm.core.problem import Evaluation
from rgmm.data import Columns, Table, TableLike, as_table, column_names
from rgmm.data.columns import allows_missing
from rgmm.data.scales import Scales
from rgmm.data.threads import single_threaded_blas
from rgmm.mixture import Mixture, mixture_of, parameters_of
from rgmm.model import naming
from rgmm.model.noise import initial_noise
from rgmm.model.objective import Objective
from rgmm.model.solver_interface import SolverInterface
from rgmm.model.training import training_data
from rgmm.prior import Prior, check_prior, make_penalizer
from rgmm.search.conversion import trial_point
from rgmm.search.initial_point import initial_parameters
from rgmm.structures import CovarianceOption, covariance_type_of
from rgmm.support import html, options


class GMMProblem(SolverInterface):
    """Minus the penalized log-likelihood per row, on SPD(d+1)^K × Euclidean(K−1).

    A point is `[matrices, logits]`. For the other covariance types it is
    `[means, covariances, logits]`. It describes the rows of `standardize(X)`, so go through
    `to_mixture` and `to_point`; the cost is in the data's own units. A structure has its own point,
    in those units too, in place of the covariances. All calls at one point share one pass over the
    rows. A pickled problem is only for passing to another process.

    Args:
        X: Rows of shape (n, d): an array, memory map, DataFrame or Dask collection. It is not
            copied, and must not change while the problem is in use.
        n_components: K.
        covariance_type: As for `GaussianMixture`.
        degrees_of_freedom: A finite number makes every component Student's t.
        noise: Add a uniform component on the rows' bounding box. It takes one more logit.
        prior: "auto", "paper", `None` or a `Prior`.
        sample_weight: One weight for each row; a weight of 2 is the row twice.
        reg_covar: A ridge in the cost, which adds this to each covariance's diagonal at the
            optimum. Unlike the estimator's, it also enters the responsibilities.
        missing: "marginalize" takes NaN as a missing value; "raise" refuses it.
        penalty: An autograd function of (weights, means, covariances) in scikit-learn's shapes,
            subtracted from the total log-likelihood: minus a log-prior.
        backend: "analytic" for the kernel, or "autograd" for the plain definition.
        n_jobs: Threads for each pass. The default is every core.
    """

    _scales: Scales | None = None  # if the origin is the standard one

    def __init__(
        self,
        X: TableLike,
        n_components: int,
        *,
        covariance_type: CovarianceOption = "full",
        degrees_of_freedom: float = math.inf,
        noise: bool = False,
        prior: str | Prior | None = "auto",
        sample_weight: ArrayLike | None = None,
        reg_covar: float | None = None,
        missing: str = "raise",
        penalty: Callable[..., float] | None = None,
        backend: str = "analytic",
        n_jobs: int | None = None,
    ) -> None:
        chosen_type = covariance_type_of(covariance_type)
        density = density_with(degrees_of_freedom)
        size = options.check_count("n_components", n_components, maximum=options.MAX_SIZE)
        options.check_choice("backend", backend, ("analytic", "autograd"))
        prior = check_prior(prior, column_names(X))
        ridge = 0.0 if reg_covar is None else options.check_number("reg_covar", reg_covar)
        if not (penalty is None or callable(penalty)):
            raise ValueError("penalty must be a function of (weights, means, covariances).")
        columns = Columns(column_names(X), allows_missing(missing))
        table = as_table(X, missing=columns.missing)
        data = training_data(table, columns, chosen_type, size, n_jobs, sample_weight)
        self._scales = scales = Scales(data, size)
        origin = Parameters.standard(chosen_type, size, scales.centre, scales.widths)
        origin = origin._replace(density=density, structure_point=trial_point(origin, scales))
        if options.check_flag("noise", noise):
            origin = origin.with_noise(initial_noise(data, scales, chosen_type))
        penalizer = make_penalizer(prior, chosen_type, size, data, scales, ridge=ridge)
        data.context.rows_read = 0
        super().__init__(Objective(data, penalizer, data.total), origin, penalty, backend)
        self.covariance_type = str(covariance_type)

    def to_mixture(self, point: Point) -> Mixture:
        self.manifold.check_point(point)
        parameters = self._parametrization.parameters(point)[0]
        return mixture_of(parameters, self._objective.data.context.columns.names)

    def to_point(self, mixture: Mixture) -> list[np.ndarray]:
        """The point with this mixture's weights, means and covariances.

        The density and the box of any noise component stay the problem's own. A structure takes
        the nearest covariances that it allows.
        """
        if not isinstance(mixture, Mixture):
            raise ValueError(f"to_point takes an rgmm.Mixture, not {type(mixture).__name__}.")
        if mixture.means.shape != self._origin.means.shape:
            raise ValueError(
                f"The mixture has {mixture.n_components} components in {mixture.n_features} "
                f"dimensions, but the problem has {self.n_components} in {self.n_features}."
            )
        names = self._objective.data.context.columns.names
        known = mixture.feature_names
        if names and known and names != known and sorted(names) == sorted(known):
            mixture = mixture.marginal(names)
        covariance_type = self._origin.covariance_type
        parameters = parameters_of(mixture, covariance_type)._replace(
            covariance_type=covariance_type
        )
        noise = self._origin.noise
        if parameters.noise and not noise:
            raise ValueError("The mixture has a noise component. Pose the problem with noise=True.")
        return self._point(parameters.with_noise(parameters.noise or noise))

    def standardize(self, X: TableLike) -> Table:
        """`X` centred and scaled by column: the rows that a point describes.

        Write your own cost on `manifold` for these rows. Missing values stay NaN.
        """
        if self._scales is None:
            raise ValueError(
                "The estimator's problem has coordinates of its own for each component, so X has "
                "no single standardization. Build a GMMProblem from X."
            )
        origin = self._origin
        names = self._objective.data.context.columns.names
        table = as_table(naming.in_order(X, names), missing=True)
        if table.shape[1] != self.n_features:
            raise ValueError(f"X has {table.shape[1]} columns; give the {self.n_features} posed.")
        return (table - origin.means[0]) / origin.covariance_type.diagonal(origin.factors)[0]

    def initial_point(
        self,
        *,
        random_state: options.RandomState = None,
        n_candidates: int = 30,
        refine: bool = True,
    ) -> list[np.ndarray]:
        """The best of `n_candidates` k-means++ starts.

        Args:
            refine: Work on a standardized sample, also try the estimator's starts, and then run EM
                until a step gains under 0.01, since a solver's first long steps could empty a
                component. Without that, this is the paper's start: on all rows, in their own units,
                and judged by the cost.
        """
        n_candidates = options.check_count(
            "n_candidates", n_candidates, maximum=options.MAX_REPEATS
        )
        refine = options.check_flag("refine", refine)
        rng = options.make_generator(random_state)
        objective = self._objective
        scales = self._scales or Scales(objective.data, self.n_components)
        with single_threaded_blas(), np.errstate(all="ignore"):
            start = initial_parameters(objective, self._origin, scales, n_candidates, refine, rng)
            return self._point(start)

    def __repr__(self) -> str:
        return f"GMMProblem({', '.join(f'{k}={v!r}' for k, v in self._facts().items())})"

    def _repr_html_(self) -> str:
        facts = self._facts() | {"manifold dimension": f"{self.manifold.dim:.0f}"}
        return html.table("GMMProblem", (), [(name, str(value)) for name, value in facts.items()])

    def _facts(self) -> dict[str, object]:
        names = "n_components", "covariance_type", "n_features", "n_terms"
        facts = {name: getattr(self, name) for name in names}
        if (nu := self._origin.density.degrees_of_freedom) < math.inf:
            facts["degrees_of_freedom"] = nu
        if self._origin.noise:
            facts["noise"] = True
        return facts | {"data_passes": round(self.data_passes, 2)}


class FitProblem(GMMProblem):
    """The estimator's problem. Its origin is an evaluated mixture, whose point is `start`."""

    def __init__(self, objective: Objective, evaluation: Evaluation) -> None:
        SolverInterface.__init__(self, objective, evaluation.parameters)
        self.start = self._point(evaluation.parameters)
        self._remember(self.start, evaluation)

    def evaluation_at(self, point: Point) -> Evaluation:
        return self._evaluate(point)
