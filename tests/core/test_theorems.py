"""The paper's theorems, and the agreement of all solvers."""

import numpy as np
import pytest
import sklearn.mixture
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

import rgmm
from tests import helpers
from tests.helpers import TYPES, assert_same_mixture, draw, draw_typed, random_tangent

TIGHT = {"min_gradient_norm": 1e-8, "verbosity": 0}


def solve(problem, start=None):
    return rgmm.LBFGS(**TIGHT).run(problem, initial_point=start).point


def textbook_em_step(mixture, X, *, rho=0.0, kappa=0.0, zeta=0.0, mean=0.0, scale=0.0):
    shares = helpers.responsibilities(mixture, X)
    counts = shares.sum(axis=0)
    means = (shares.T @ X + kappa * mean) / (counts + kappa)[:, None]
    covariances = [
        ((X - m).T * r @ (X - m) + scale + kappa * np.outer(m - mean, m - mean)) / (r.sum() + rho)
        for m, r in zip(means, shares.T, strict=True)
    ]
    return rgmm.Mixture((counts + zeta) / (counts + zeta).sum(), means, covariances)


def priors(X):
    """Each prior, with the constants of its textbook M-step."""
    d, scale = X.shape[1], np.diag(np.arange(1.0, X.shape[1] + 1))
    conjugate = rgmm.Prior(
        scale=scale, degrees_of_freedom=7, mean=2.0, mean_precision=3, weight_concentration=5
    )
    paper = {"mean": X.mean(axis=0), "scale": 0.01 * np.cov(X.T, bias=True)}
    return [
        (None, {}),
        ("paper", {"rho": 0.01, "kappa": 0.01, "zeta": 1, **paper}),
        (conjugate, {"rho": 7 + d + 2, "kappa": 3, "zeta": 4, "mean": 2.0, "scale": scale}),
    ]


@pytest.mark.parametrize("d", [1, 4])
def test_one_gaussian_has_the_closed_form(d):
    X, truth = draw(40, 1, d)
    for prior, constants in priors(X):
        problem = rgmm.GMMProblem(X, 1, prior=prior)
        fitted = problem.to_mixture(solve(problem, problem.to_point(truth)))
        assert_same_mixture(fitted, textbook_em_step(truth, X, **constants), 1e-6)


def test_at_an_optimum_corners_are_one_and_the_likelihoods_agree():
    X, truth = draw(spread=1.5)
    for prior, constants in priors(X):
        problem = rgmm.GMMProblem(X, 3, prior=prior)
        start = problem.to_point(truth)
        point = solve(problem, [1.5 * start[0], start[1]])
        mixture = problem.to_mixture(point)
        assert_allclose(point[0][:, -1, -1], 1, atol=1e-6)
        assert_same_mixture(textbook_em_step(mixture, X, **constants), mixture, 1e-6)
        if prior is None:
            expected = -helpers.log_density(mixture, X).mean()
            assert problem.cost(point) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("prior", [None, "paper"])
def test_one_gaussians_cost_is_geodesically_convex(prior):
    rng, problem = np.random.default_rng(0), rgmm.GMMProblem(draw(50)[0], 1, prior=prior)
    manifold, point = problem.manifold, problem.initial_point(random_state=0, n_candidates=1)
    for _ in range(20):
        point = manifold.exp(point, random_tangent(manifold, point, rng))
        vector = random_tangent(manifold, point, rng)
        costs = [problem.cost(manifold.exp(point, t * vector)) for t in np.linspace(-3, 3, 13)]
        assert np.diff(costs, 2).min() > 0


@pytest.mark.parametrize("step", [1.0, 0.3])
def test_sgd_iterates_stay_within_the_eigenvalue_bounds(step):
    X, _ = draw(60, 2, 2)
    n, problem = len(X), rgmm.GMMProblem(X, 2, prior="paper")
    y, standardized = (np.column_stack([rows, np.ones(n)]) for rows in (X, problem.standardize(X)))
    to_data = np.linalg.lstsq(standardized, y, rcond=None)[0].T
    psi = np.linalg.eigvalsh(0.01 * y.T @ y / n)
    lower = psi[0] / (n + 0.01)
    upper = max((n * np.sum(y**2, axis=1).max() + psi[-1]) / (n + 0.01), psi[-1] / 0.01)
    spectra = []

    def retraction(point, vector):
        moved = problem.manifold.euclidean_retraction(point, vector)
        spectra.append(np.linalg.eigvalsh(to_data @ moved[0] @ to_data.T))
        return moved

    options = {"batch_size": 1, "precondition": False, "max_epochs": 4, "random_state": 0}
    rgmm.SGD(step_size=step, retraction=retraction, **options).run(problem)
    assert len(spectra) == 4 * n
    assert lower <= np.min(spectra) <= np.max(spectra) <= upper


def wolfe(kind):
    def build(problem):
        searcher = rgmm.WolfeLineSearcher(gradient=problem.riemannian_gradient)
        return kind(line_searcher=searcher, **TIGHT)

    return build


def full_batch(retraction):
    return lambda _: rgmm.SGD(batch_size=600, max_epochs=80, step_size=0.8, retraction=retraction)


SOLVERS = {
    "lbfgs": lambda _: rgmm.LBFGS(**TIGHT),
    "lbfgs-paper": lambda _: rgmm.LBFGS.paper(**TIGHT),
    "em": lambda _: rgmm.EM(**TIGHT),
    "cg": lambda _: ConjugateGradient(**TIGHT),
    "cg-wolfe": wolfe(ConjugateGradient),
    "descent": lambda _: SteepestDescent(**TIGHT),
    "descent-wolfe": wolfe(SteepestDescent),
    "trust-regions": lambda _: TrustRegions(**TIGHT),
    **{f"sgd-{name}": full_batch(name) for name in ("euclidean", "exp", "second-order")},
}


def peer_from(start, kind, **options):
    given = helpers.start_arguments(start)
    given["precisions_init"] = helpers.own_shape(given["precisions_init"], kind)
    return sklearn.mixture.GaussianMixture(3, covariance_type=kind, reg_covar=0, **given, **options)


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_ends_at_scikit_learns_fixed_point(name, kind):
    X, truth = draw_typed(kind, spread=5)
    start = rgmm.Mixture(np.full(3, 1 / 3), truth.means + 0.5, 1.5 * truth.covariances)
    problem = rgmm.GMMProblem(X, 3, covariance_type=kind, prior=None)
    result = SOLVERS[name](problem).run(problem, initial_point=problem.to_point(start))
    mixture = problem.to_mixture(result.point)
    peer = peer_from(start, kind, tol=1e-12).fit(X)
    assert_same_mixture(mixture, rgmm.Mixture.from_sklearn(peer), 1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", TYPES)
def test_em_takes_scikit_learns_step(kind):
    X, truth = draw_typed(kind, spread=1)
    problem = rgmm.GMMProblem(X, 3, covariance_type=kind, prior=None)
    result = rgmm.EM(max_iterations=1).run(problem, initial_point=problem.to_point(truth))
    expected = rgmm.Mixture.from_sklearn(peer_from(truth, kind, max_iter=1).fit(X))
    assert_same_mixture(problem.to_mixture(result.point), expected, 1e-10)


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("which", range(3))
def test_the_solvers_agree_when_values_are_missing(kind, which):
    X, truth = draw_typed(kind, spread=5)
    options = {"covariance_type": kind, "prior": priors(X)[which][0], "missing": "marginalize"}
    problem = rgmm.GMMProblem(helpers.with_holes(X, 0.15), 3, **options)
    expected = problem.to_mixture(solve(problem, problem.to_point(truth)))
    for name in ("em", "trust-regions", "cg-wolfe", "sgd-euclidean"):
        result = SOLVERS[name](problem).run(problem, initial_point=problem.to_point(truth))
        assert_same_mixture(problem.to_mixture(result.point), expected, 1e-5)


@pytest.mark.parametrize("optimizer", [rgmm.SGD(random_state=0), rgmm.SGD.paper(batch_size=30)])
def test_sgd_on_batches_ends_near_the_optimum(optimizer):
    X, _ = draw(2000)
    problem = rgmm.GMMProblem(X, 3)
    assert optimizer.run(problem).cost < problem.cost(solve(problem)) + 1e-3


def test_em_takes_the_textbook_step():
    X, truth = draw(spread=1)
    for prior, constants in priors(X):
        problem = rgmm.GMMProblem(X, 3, prior=prior)
        result = rgmm.EM(max_iterations=1).run(problem, initial_point=problem.to_point(truth))
        expected = textbook_em_step(truth, X, **constants)
        assert_same_mixture(problem.to_mixture(result.point), expected, 1e-10)


def test_lbfgs_needs_far_fewer_passes_than_em_under_overlap():
    X, truth = draw(3000, spread=0.7)
    passes = []
    for kind in (rgmm.LBFGS, rgmm.EM):
        problem = rgmm.GMMProblem(X, 3)
        result = kind(min_cost_decrease=1e-8).run(problem, initial_point=problem.to_point(truth))
        assert problem.data_passes == result.cost_evaluations
        passes.append(problem.data_passes)
    assert passes[0] < passes[1] / 3


@pytest.mark.parametrize("kind", TYPES)
def test_trust_regions_converges_superlinearly(kind):
    X, truth = draw_typed(kind, spread=1.5)
    problem = rgmm.GMMProblem(X, 3, covariance_type=kind)
    start = problem.to_point(truth)
    runs = [TrustRegions(max_iterations=k, min_gradient_norm=0, verbosity=0) for k in range(1, 9)]
    norms = np.array([each.run(problem, initial_point=start).gradient_norm for each in runs])
    before, after = norms[norms > 1e-12][-2:]
    assert after < before**1.5
    assert norms.min() < 1e-11
