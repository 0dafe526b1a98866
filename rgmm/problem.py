"""Hosseini and Sra's problem: the manifold, the penalized cost, and its gradient.

With y = [x; 1], component j is one positive definite matrix S_j = [[Σ + s μ μᵀ, s μ], [s μᵀ, s]],
whose corner s is 1 at an optimum. The weights α are the softmax of K − 1 logits and a zero. The
cost is −L / n, where

    L = Σ_i log Σ_j α_j q(y_i; S_j) + Σ_j [ζ log α_j − ½ ρ log det S_j − ½ tr(Ψ S_j⁻¹)].

Here q(y; S) = √(2πe) N(y; 0, S), which at s = 1 is N(x; μ, Σ). The prior counts as ζ rows for each
weight and ρ for each matrix, and Ψ = [[Λ + κ λ λᵀ, κ λ], [κ λᵀ, κ]]. The paper's β is 1.

A pass over the rows gives each component's count N = Σ_i r_i and moments M = Σ_i r_i y_i y_iᵀ, for
the responsibilities r. They come *whitened* by the Cholesky factor F of S, as M̃ = F⁻¹ M F⁻ᵀ, so
that nothing cancels in any units. The Euclidean gradient of L is then

    for S_j:      ½ F⁻ᵀ G F⁻¹,  with  G = M̃ + Ψ̃ − (N + ρ) I
    for logit j:  N + ζ − (n + K ζ) α_j.

`evaluate` computes L and the blocks of G that belong to the mean and to the covariance, which serve
every covariance type and density. `rgmm.core.parametrizations` lays them out as a point is.
`rgmm.model.autograd_cost` has the same cost written directly in S, for autograd.
"""

import cmath
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymanopt
from numpy.typing import ArrayLike
from pymanopt.manifolds import Euclidean

from rgmm.core.covariance_types import covariance_type_named
from rgmm.core.densities import density_with
from rgmm.core.frozen import Frozen
from rgmm.core.manifold import MixtureManifold, Point
from rgmm.core.parameters import Parameters, log_softmax
from rgmm.core.parametrizations import Augmented, Gradient, Parametrization, Separate
from rgmm.core.penalizer import Penalizer
from rgmm.core.positive_definite import PositiveDefinite, PositiveNumbers
from rgmm.core.statistics import Statistics, m_step
from rgmm.data import Columns, Data, Table, TableLike, as_table, column_names
from rgmm.data.columns import allows_missing
from rgmm.data.scales import Scales
from rgmm.data.threads import single_threaded_blas
from rgmm.mixture import Mixture, mixture_of, parameters_of
from rgmm.model import naming
from rgmm.model.noise import initial_noise
from rgmm.model.training import training_data
from rgmm.optimizers.schedules import ExponentialDecay
from rgmm.optimizers.types import Coordinates, TangentVector
from rgmm.prior import Prior, check_prior, make_penalizer
from rgmm.search.initial_point import initial_parameters
from rgmm.support import html, options

# pymanopt insists on a decorated cost. This is never called: `GMMProblem.cost` takes its place.
_UNUSED_COST = pymanopt.function.numpy(Euclidean(1))(lambda *point: math.nan)


class Objective(NamedTuple):
    """What defines the cost. `data` may be a sample or batch that stands for all n rows."""

    data: Data
    penalizer: Penalizer
    n: float  # the total weight of the rows
    frozen: Frozen | None = None
    # EM with scikit-learn's `reg_covar` minimizes no cost. Fixing ½ reg_covar tr Σ⁻¹ at this value
    # gives a cost with the same stationary point, for the solvers that follow a gradient.
    reg_covar_correction: np.ndarray | float | None = None


class Evaluation(NamedTuple):
    """The outcome of one pass over the rows."""

    parameters: Parameters
    corners: np.ndarray | None  # s, the last entry of each S
    moments: tuple  # as from `rgmm.kernels.moments`
    cost: float
    gradient: Gradient  # of L

    @property
    def counts(self) -> np.ndarray:
        return self.moments[1]


def parametrize(origin: Parameters, frozen: Frozen | None) -> Parametrization:
    """The product manifold, in coordinates that are centred and scaled by the mixture `origin`."""
    covariance_type = origin.covariance_type
    K, d = origin.means.shape
    logits = Euclidean(len(origin.all_log_weights) - 1)
    if covariance_type.augmented and not frozen:
        return Augmented(MixtureManifold([PositiveDefinite(d + 1, k=K), logits]), origin, None)
    shape = covariance_type.free_entries(origin.factors).shape
    covariances = (
        PositiveDefinite(d, k=shape[0]) if covariance_type.dense else PositiveNumbers(*shape)
    )
    return Separate(MixtureManifold([Euclidean(K, d), covariances, logits]), origin, frozen)


def evaluate(objective: Objective, at: Parameters, s: np.ndarray | None = None) -> Evaluation:
    """The cost and the gradient of L, at the mixture `at` and the corners s = S[d, d]."""
    data, penalizer, n, _, correction = objective
    covariance_type = at.covariance_type
    W = at.whiteners
    rho = penalizer.rho
    kappa = penalizer.kappa  # Σ⁻¹ = Wᵀ W
    log_alpha = at.all_log_weights
    zeta = penalizer.all_zetas(at)
    W_Lambda = covariance_type.product(W, penalizer.scale)
    W_R = covariance_type.scale_columns(W, penalizer.added_variances)

    # log q is the log-density, plus a term that is 0 at s = 1, less ½ tr(R Σ⁻¹) for a ridge R.
    corner_terms = 0.0 if s is None else at.density.corner_term(s)
    correction = penalizer.reg_covar_correction(at) if correction is None else correction
    log_weights = at.log_weights + corner_terms + correction - 0.5 * covariance_type.inner(W_R, W)
    moments = data.moments(at._replace(log_weights=log_weights))
    log_likelihood, N, _, m, M, noise_count = moments  # M̃'s last column m, and its upper block M

    # Ψ is the scatter Λ, and κ more rows at λ.
    log_prior = zeta.dot(log_alpha) + (rho * covariance_type.log_determinant(W)).sum()
    log_prior -= np.vdot(W_Lambda, W) / 2
    if kappa:
        lam = covariance_type.apply(W, penalizer.mean - at.means)
        m = m + kappa * lam
        M = M + kappa * covariance_type.pooled_outer(lam, lam)
        log_prior += kappa * (np.sum(corner_terms) - np.vdot(lam, lam) / 2)
    cost = -(log_likelihood + log_prior) / n

    # The gradient is G = M̃ + Ψ̃ − (N + ρ) I, in which every row also brings the ridge R̃.
    pooled_N = covariance_type.pool(N)
    counts = at.and_noise(N, noise_count) + zeta
    G = M + covariance_type.product(
        W_Lambda + covariance_type.each(pooled_N) * W_R, covariance_type.transpose(W)
    )
    covariance_type.diagonal(G)[...] -= (pooled_N + rho)[:, None]
    for_logits = counts - counts.sum() * np.exp(log_alpha)
    cost = cost if cmath.isfinite(cost + G.sum()) else math.inf
    return Evaluation(at, s, moments, cost, Gradient(m, G, for_logits, N + kappa))


def euclidean_gradient(manifold: MixtureManifold, point: Point, whitened: Point) -> Point:
    """F⁻ᵀ V F⁻¹ for the whitened matrices V. The other parts are Euclidean already."""
    *means, V, logits = whitened
    ops = manifold.matrices.ops
    F_inverse = manifold.matrices.factorize(point[-2])[1]
    return [*means, ops.congruence(ops.transpose(F_inverse), V), logits]


class GMMProblem(pymanopt.Problem):
    """Minus the penalized log-likelihood per row, on SPD(d+1)^K × Euclidean(K−1).

    A point is `[matrices, logits]`. For the other covariance types it is
    `[means, covariances, logits]`. It describes the rows of `standardize(X)`, so go through
    `to_mixture` and `to_point`; the cost is in the data's own units. All calls at one point share
    one pass over the rows. A pickled problem is only for passing to another process.

    Args:
        X: Rows of shape (n, d): an array, memory map, DataFrame or Dask collection. It is not
            copied, and must not change while the problem is in use.
        n_components: K.
        covariance_type: "full", "tied", "diag" or "spherical".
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

    manifold: MixtureManifold
    step_size = ExponentialDecay(0.7, 0.05)  # SGD's default; a preconditioned step of 1 is EM's

    def __init__(
        self,
        X: TableLike,
        n_components: int,
        *,
        covariance_type: str = "full",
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
        covariance_type = covariance_type_named(covariance_type)
        density = density_with(degrees_of_freedom)
        size = options.check_count("n_components", n_components)
        options.check_choice("backend", backend, ("analytic", "autograd"))
        check_prior(prior)
        ridge = 0.0 if reg_covar is None else options.check_number("reg_covar", reg_covar)
        if not (penalty is None or callable(penalty)):
            raise ValueError("penalty must be a function of (weights, means, covariances).")
        columns = Columns(column_names(X), allows_missing(missing))
        table = as_table(X, missing=columns.missing)
        data = training_data(table, columns, covariance_type, size, n_jobs, sample_weight)
        scales = Scales(data, size)
        origin = Parameters.standard(covariance_type, size, scales)._replace(density=density)
        if options.check_flag("noise", noise):
            origin = origin.with_noise(initial_noise(data, scales, origin.covariance_type))
        penalizer = make_penalizer(prior, covariance_type, size, data, scales, ridge=ridge)
        data.context.rows_read = 0
        self._set_up(Objective(data, penalizer, data.total), origin, scales, penalty, backend)

    def _set_up(
        self,
        objective: Objective,
        origin: Parameters,
        scales: Scales | None = None,  # given only with the standard origin
        penalty: Callable[..., float] | None = None,
        backend: str = "analytic",
    ) -> None:
        self._objective = objective
        self._origin = origin
        self._scales = scales
        self._penalty = penalty
        self._backend = backend
        self._parametrization = parametrize(origin, objective.frozen)
        self._recent: tuple[tuple[list[bytes], Evaluation], ...] = ()
        self._squared_gradient: tuple[list[bytes], float] = [], math.nan  # a point's key and ‖g‖²
        self.n_components, self.n_features = origin.means.shape
        self.covariance_type = origin.covariance_type.name
        self.n_terms = objective.data.n_rows
        manifold = self._parametrization.manifold
        super().__init__(manifold, _UNUSED_COST, preconditioner=self._precondition)
        self._autograd = self._autograd_part(objective)

    def __reduce__(self) -> tuple:
        return _problem, (self._objective, self._origin, self._scales, self._penalty, self._backend)

    # These replace pymanopt's wrappers, which fail on a malformed point without naming the fault.

    def cost(self, point: Point) -> float:
        self.manifold.check_shapes(point)
        if not self.manifold.contains(point):
            return math.inf
        cost = self._evaluate(point, checked=True).cost if self._backend == "analytic" else 0.0
        cost += self._autograd.cost(point) if self._autograd else 0.0
        return math.inf if math.isnan(cost) else float(cost)

    def euclidean_gradient(self, point: Point) -> Point:
        with np.errstate(all="ignore"):
            return euclidean_gradient(self.manifold, point, self._whitened_gradient(point))

    def riemannian_gradient(self, point: Point) -> TangentVector:
        """S ∇ S, which is F V Fᵀ: the Euclidean gradient's two inverses need not be formed."""
        with np.errstate(all="ignore"):
            return self.manifold.unwhiten(point, self._whitened_gradient(point))

    def euclidean_hessian(self, point: Point, tangent_vector: Point) -> Point:
        """The gradient's derivative by a complex step, which is exact and takes one pass."""
        self.manifold.check_point(point)
        self.manifold.check_shapes(tangent_vector, "tangent vector")
        if self._autograd and self._backend == "autograd":
            return self._autograd.euclidean_hessian(point, tangent_vector)
        moved = [x + 1e-30j * v for x, v in zip(point, tangent_vector, strict=True)]
        with np.errstate(all="ignore"):
            whitened = self._pull_back(moved, self._pass(self._objective, moved))
        hessian = [g.imag * 1e30 for g in euclidean_gradient(self.manifold, moved, whitened)]
        if self._autograd:
            return list(
                map(np.add, hessian, self._autograd.euclidean_hessian(point, tangent_vector))
            )
        return hessian

    def riemannian_hessian(self, point: Point, tangent_vector: Point) -> TangentVector:
        hessian = self.euclidean_hessian(point, tangent_vector)
        gradient = self.euclidean_gradient
        convert = self.manifold.euclidean_to_riemannian_hessian
        return convert(point, gradient(point), hessian, tangent_vector)

    def to_mixture(self, point: Point) -> Mixture:
        self.manifold.check_point(point)
        parameters = self._parametrization.parameters(point)[0]
        return mixture_of(parameters, self._objective.data.context.columns.names)

    def to_point(self, mixture: Mixture) -> list[np.ndarray]:
        """The point with this mixture's weights, means and covariances.

        The density and the box of any noise component stay the problem's own.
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
        parameters = parameters_of(mixture, self._origin.covariance_type)
        noise = self._origin.noise
        if parameters.noise and not noise:
            raise ValueError("The mixture has a noise component. Pose the problem with noise=True.")
        return self._point(parameters.with_noise(parameters.noise or noise))

    def standardize(self, X: TableLike) -> Table:
        """`X` centred and scaled by column: the rows that a point describes.

        Write your own cost on `manifold` for these rows. Missing values stay NaN.
        """
        origin = self._standard_origin()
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
        """The best of `n_candidates` k-means++ starts, on a sample if n is large.

        Args:
            refine: Also try the estimator's starts, and then run EM until a step gains under 0.01,
                since a solver's first long steps could empty a component. Without that, this is
                the paper's start.
        """
        n_candidates = options.check_count("n_candidates", n_candidates)
        refine = options.check_flag("refine", refine)
        rng = options.make_generator(random_state)
        objective = self._objective
        scales = self._scales or Scales(objective.data, self.n_components)

        def e_step(sample: Data, start: Parameters) -> tuple[float, Callable[[], Parameters]]:
            at = evaluate(objective._replace(data=sample), start)
            return at.cost, lambda: maximize(objective, at)

        with single_threaded_blas(), np.errstate(all="ignore"):
            arguments = objective.data, self._origin, scales, e_step, n_candidates, refine, rng
            return self._point(initial_parameters(*arguments))

    @property
    def data_passes(self) -> float:
        """Passes over X since the problem was built. A batch or sample counts as its share."""
        return self._objective.data.context.rows_read / self.n_terms

    # The optional members that SGD and L-BFGS look for; see docs/optimizers.md.

    @property
    def batch_size(self) -> int:
        """SGD's default: enough rows for every covariance, and to outweigh a step's overhead."""
        needed = (
            16 * self.n_components * (self._origin.covariance_type.block_size(self.n_features) + 1)
        )
        return max(needed, min(self.n_terms // 32, 2**15), self._objective.data.min_batch_size)

    def evaluate_batch(self, point: Point, indices: np.ndarray) -> tuple[float, TangentVector]:
        """Unbiased estimates of the cost and Riemannian gradient, from the rows at `indices`."""
        batch = self._objective._replace(data=self._objective.data.batch(indices))
        self._check(point)
        autograd = self._autograd_part(batch)
        if autograd and self._backend == "autograd":
            return autograd.cost(point), autograd.riemannian_gradient(point)
        with np.errstate(all="ignore"):
            at = self._pass(batch, point)
            gradient = self.manifold.unwhiten(point, self._pull_back(point, at))
        if autograd:
            return at.cost + autograd.cost(point), gradient + autograd.riemannian_gradient(point)
        return float(at.cost), gradient

    def gradient_coordinates(self, point: Point) -> Coordinates:
        with np.errstate(all="ignore"):
            gradient = self.manifold.flatten(self._whitened_gradient(point))
            self._squared_gradient = _key(point), gradient.dot(gradient)
        return gradient

    def precondition_coordinates(self, point: Point, vector: Coordinates) -> Coordinates:
        """`preconditioner` for L-BFGS, damped by ‖g‖² for the gradient g, like Levenberg–Marquardt.

        Far from an optimum, or under a strong penalty, the weights say little of the curvature,
        and light components would take most of every step.
        """
        key, damping = self._squared_gradient
        if key != _key(point):
            damping = np.square(self.gradient_coordinates(point)).sum()
        parts = self._em_step_lengths(point, self.manifold.unflatten(vector), damping)
        return self.manifold.flatten(parts)

    def _precondition(self, point: Point, tangent_vector: Point) -> TangentVector:
        self.manifold.check_shapes(point)
        self.manifold.check_shapes(tangent_vector, "tangent vector")
        return self.manifold.tangent(self._em_step_lengths(point, tangent_vector))

    def _em_step_lengths(self, point: Point, vector: Point, damping: float = 0.0) -> Point:
        """`vector` scaled as EM scales the gradient, with `damping` added to every weight."""
        weights = np.exp(log_softmax(point[-1])) + (self._least_weight + damping)
        return self._parametrization.precondition(point, vector, weights)

    @cached_property
    def _least_weight(self) -> float:
        """A floor on the weights in the preconditioner, which bounds an empty component's step."""
        data, penalizer, n, *_ = self._objective
        covariance_type = self._origin.covariance_type
        prior_rows = np.max(penalizer.rho) / (self.n_components if covariance_type.shared else 1)
        return max(covariance_type.rows_needed(self.n_features) / data.size, prior_rows / n)

    def _whitened_gradient(self, point: Point) -> Point:
        """The Riemannian gradient, with V = F⁻¹ ξ F⁻ᵀ in place of each matrix ξ."""
        self.manifold.check_shapes(point)
        if not self._autograd:
            return self._pull_back(point, self._evaluate(point))
        self.manifold.check_point(point)
        traced = self.manifold.whiten(point, self._autograd.riemannian_gradient(point))
        if self._backend == "autograd":
            return traced
        return list(map(np.add, traced, self._pull_back(point, self._evaluate(point))))

    def _pull_back(self, point: Point, at: Evaluation) -> Point:
        """The cost's whitened gradient, from the gradient of L."""
        return self._parametrization.pull_back(
            point, at.corners, at.gradient, -1 / self._objective.n
        )

    def _evaluate(self, point: Point, *, checked: bool = False) -> Evaluation:
        """The pass at a point. The last two are remembered by value, as users edit in place.

        `checked` says that the caller has found the point to be on the manifold.
        """
        key = _key(point)
        for known, at in self._recent:
            if known == key:
                return at
        if not checked:
            self._check(point)
        # A trial point that overflows has an infinite cost.
        with self._thread_limits(), np.errstate(all="ignore"):
            at = self._pass(self._objective, point)
        self._remember(key, at)
        return at

    def _thread_limits(self) -> AbstractContextManager[None]:
        """Held by a pass and by our optimizers: an idle BLAS thread spins on a needed core."""
        return single_threaded_blas() if self._backend == "analytic" else nullcontext()

    def _pass(self, objective: Objective, point: Point) -> Evaluation:
        return evaluate(objective, *self._parametrization.parameters(point))

    def _check(self, point: Point) -> None:
        self.manifold.check_shapes(point)
        if not self.manifold.contains(point):
            self.manifold.check_point(point)  # it names the fault

    def _point(self, parameters: Parameters) -> list[np.ndarray]:
        point = self._parametrization.point(parameters)
        if not self.manifold.contains(point):  # a narrow component far away was lost in the sum
            self._origin.covariance_type.add_round_off(point[-2])
        return point

    def _remember(self, key: list[bytes], at: Evaluation) -> None:
        self._recent = ((key, at), *self._recent[:1])

    def _standard_origin(self) -> Parameters:
        if self._scales is None:
            raise ValueError(
                "The estimator's problem has coordinates of its own for each component, so X has "
                "no single standardization. Build a GMMProblem from X."
            )
        return self._origin

    def _autograd_part(self, objective: Objective) -> pymanopt.Problem | None:
        """The part of the cost that autograd differentiates: the penalty, the rest, or both."""
        if self._backend == "analytic" and self._penalty is None:
            return None
        from rgmm.model.autograd_cost import Traced, negative_log_posterior, penalty_cost

        terms = [] if self._penalty is None else [penalty_cost(self._penalty, self._origin)]
        if self._backend == "autograd":
            terms.append(negative_log_posterior(objective.data, objective.penalizer, self._origin))

        @pymanopt.function.autograd(self.manifold)
        def cost(*point: Traced) -> Traced:
            return sum(term(*point) for term in terms) / objective.n

        return pymanopt.Problem(self.manifold, cost)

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


# EM and the estimator reach a problem's private state through the functions below.
# ruff: noqa: SLF001


def pose(objective: Objective, start: Evaluation) -> tuple[GMMProblem, Point]:
    """The problem whose origin is an evaluated start, and the point of that start."""
    problem = _problem(objective, start.parameters)
    point = problem._parametrization.point_of_origin(start.corners)
    problem._remember(_key(point), start)
    return problem, point


def evaluation_at(problem: GMMProblem, point: Point) -> Evaluation:
    return problem._evaluate(point)


def maximize(objective: Objective, at: Evaluation) -> Parameters:
    """The M-step that follows a pass."""
    stats = Statistics.of(at.parameters, at.moments, 1e-12 * objective.n / objective.data.n_rows)
    return m_step(stats, objective.penalizer, at.parameters, objective.frozen)


def has_em_step(problem: object) -> bool:
    return isinstance(problem, GMMProblem) and not problem._autograd


def em_step(problem: GMMProblem, point: Point) -> Point:
    """The point after one step of EM. Its pass uses the new parameters before any rounding."""
    objective = problem._objective
    with np.errstate(all="ignore"):
        at = evaluate(objective, maximize(objective, problem._evaluate(point)))
        point = problem._point(at.parameters)
    problem._remember(_key(point), at)
    return point


def _problem(*state: object) -> GMMProblem:
    problem = object.__new__(GMMProblem)
    problem._set_up(*state)  # type: ignore[arg-type]
    return problem


def _key(point: Point) -> list[bytes]:
    return [part.tobytes() for part in point]
