import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rgmm
from tests.helpers import assert_same_mixture, draw, log_density, random_mixture, random_tangent

SHAPES = [(1, 1), (1, 3), (3, 1), (3, 4)]
CONJUGATE = rgmm.Prior(
    scale=2.0, degrees_of_freedom=6, mean=1.0, mean_precision=0.5, weight_concentration=3
)
PRIORS = [None, "paper", "auto", CONJUGATE]


def penalty(weights, means, covariances):
    return (
        anp.sum(weights**2) + anp.sum(means**2) + anp.sum(anp.linalg.slogdet(covariances)[1] ** 2)
    )


def general_point(problem, rng):
    """A point whose corners are not 1."""
    start = problem.initial_point(random_state=0, n_candidates=1)
    return problem.manifold.retraction(start, random_tangent(problem.manifold, start, rng))


@pytest.mark.parametrize(("n_components", "d"), SHAPES)
def test_cost_without_a_prior_is_minus_the_mean_log_density(n_components, d):
    X, mixture = draw(200, n_components, d)
    weights = np.random.default_rng(0).random(200)
    problem = rgmm.GMMProblem(X, n_components, prior=None, sample_weight=weights)
    point = problem.to_point(mixture)
    assert isinstance(problem, pymanopt.Problem)
    assert problem.cost(point) == pytest.approx(
        -np.average(log_density(mixture, X), weights=weights)
    )
    assert_same_mixture(problem.to_mixture(point), mixture, 1e-11)


def test_conjugate_cost_is_minus_the_log_posterior():
    X, _ = draw(100)
    problem, gaps = rgmm.GMMProblem(X, 3, prior=CONJUGATE), []
    for mixture in (random_mixture(seed=seed) for seed in range(3)):
        log_prior = stats.dirichlet([3, 3, 3]).logpdf(mixture.weights)
        for mean, covariance in zip(mixture.means, mixture.covariances, strict=True):
            log_prior += stats.invwishart(6, 2 * np.eye(3)).logpdf(covariance)
            log_prior += stats.multivariate_normal(np.ones(3), covariance / 0.5).logpdf(mean)
        cost = 100 * problem.cost(problem.to_point(mixture))
        gaps.append(cost + log_density(mixture, X).sum() + log_prior)
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(("n_components", "d"), SHAPES)
def test_derivatives_match_autograd(n_components, d, prior):
    rng, X = np.random.default_rng(0), draw(120, n_components, d)[0]
    options = {"prior": prior, "sample_weight": rng.random(120), "reg_covar": 0.1}
    fast = rgmm.GMMProblem(X, n_components, **options)
    plain = rgmm.GMMProblem(X, n_components, backend="autograd", **options)
    manifold, point = fast.manifold, general_point(fast, rng)
    vector, batch = random_tangent(manifold, point, rng), np.array([7, 3, 3, 90])
    assert fast.cost(point) == pytest.approx(plain.cost(point), rel=1e-12)
    for pair in zip(fast.euclidean_gradient(point), plain.euclidean_gradient(point), strict=True):
        assert_allclose(*pair, atol=1e-11)
    for evaluate in (
        lambda problem: problem.riemannian_gradient(point),
        lambda problem: problem.riemannian_hessian(point, vector),
        lambda problem: problem.evaluate_batch(point, batch)[1],
    ):
        assert manifold.norm(point, evaluate(fast) - evaluate(plain)) < 1e-10


@pytest.mark.parametrize("extra", [None, penalty])
def test_taylor_remainders_shrink_at_the_right_orders(extra):
    rng = np.random.default_rng(1)
    problem = rgmm.GMMProblem(draw()[0], 3, prior=CONJUGATE, penalty=extra)
    manifold, point = problem.manifold, general_point(problem, rng)
    vector, steps = random_tangent(manifold, point, rng), np.array([1e-2, 1e-3])
    slope = manifold.inner_product(point, problem.riemannian_gradient(point), vector)
    bend = manifold.inner_product(point, problem.riemannian_hessian(point, vector), vector)
    costs = np.array([problem.cost(manifold.exp(point, step * vector)) for step in steps])
    first = costs - problem.cost(point) - steps * slope
    second = first - steps**2 * bend / 2
    assert np.log10(first[0] / first[1]) == pytest.approx(2, abs=0.05)
    assert np.log10(second[0] / second[1]) == pytest.approx(3, abs=0.1)


def test_a_penalty_sees_the_users_units_and_moves_the_optimum():
    X = 1000 + 50 * draw(200, 1, 2)[0]

    def pull(weights, means, covariances):
        offset = means[0] - 900
        return 300 * offset @ anp.linalg.solve(covariances[0], offset) / 2

    problem = rgmm.GMMProblem(X, 1, prior=None, penalty=pull)
    mixture = problem.to_mixture(rgmm.LBFGS(min_gradient_norm=1e-8).run(problem).point)
    assert_allclose(mixture.means[0], (X.sum(axis=0) + 300 * 900) / 500, rtol=1e-7)
    with pytest.raises(ValueError, match="custom penalty"):
        rgmm.EM().run(problem)


def test_batches_average_to_the_whole():
    X, mixture = draw(90)
    problem = rgmm.GMMProblem(X, 3, prior=CONJUGATE, sample_weight=np.arange(90) % 4)
    point = problem.to_point(mixture)
    costs, (a, b, c) = zip(
        *(problem.evaluate_batch(point, part) for part in np.split(np.arange(90), 3)), strict=True
    )
    assert np.mean(costs) == pytest.approx(problem.cost(point))
    assert (
        problem.manifold.norm(point, (a + b + c) / 3 - problem.riemannian_gradient(point)) < 1e-12
    )


def test_data_passes_are_honest():
    X, mixture = draw(200)
    problem = rgmm.GMMProblem(X, 3)
    point = problem.to_point(mixture)
    cost, gradient = problem.cost(point), problem.riemannian_gradient(point)
    problem.euclidean_gradient([part.copy() for part in point])
    assert problem.data_passes == 1
    problem.riemannian_hessian(point, gradient)
    problem.evaluate_batch(point, np.arange(50))
    assert problem.data_passes == 2.25
    point[0][0] *= 2
    assert problem.cost(point) != cost
    assert problem.data_passes == 3.25


def test_the_start_is_the_best_candidate_and_cheap_on_many_rows():
    problem = rgmm.GMMProblem(draw(200_000, 6, 2)[0], 6)
    best = problem.initial_point(random_state=0)
    assert problem.data_passes < 0.5
    singles = [problem.initial_point(random_state=seed, n_candidates=1) for seed in range(9)]
    assert problem.cost(best) < np.median([problem.cost(point) for point in singles])


def with_value(value):
    X = draw(50)[0]
    X[17, 2] = value
    return X


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": with_value(np.nan)}, "NaN at row 17, column 2"),
        ({"X": with_value(-np.inf)}, "infinity at row 17, column 2"),
        ({"X": with_value(1e200)}, "too large"),
        ({"X": np.ma.masked_invalid(with_value(np.nan))}, "masked value at row 17"),
        ({"X": draw(50)[0] * 1e-200}, "Rescale the column"),
        ({"X": np.ones(50)}, "2D array"),
        ({"X": np.ones((5, 5, 5))}, "dim 3"),
        ({"X": np.ones((50, 0))}, "0 feature"),
        ({"X": np.ones((50, 2), complex)}, "Complex"),
        ({"X": np.ones((50, 2), "datetime64[s]")}, "dates"),
        ({"n_components": 51}, "at least as many rows"),
        ({"n_components": 2.0}, "n_components must be an integer"),
        ({"sample_weight": np.ones(49)}, "one weight for each row"),
        ({"sample_weight": np.r_[np.ones(49), -1]}, "-1.0 at row 49"),
        ({"sample_weight": np.full(50, np.nan)}, "nan at row 0"),
        ({"sample_weight": np.zeros(50)}, "zero for all rows"),
        ({"sample_weight": np.r_[1, np.zeros(49)]}, "with positive weight"),
        ({"prior": "flat"}, "prior must be"),
        ({"prior": rgmm.Prior(scale=np.eye(2), degrees_of_freedom=3)}, "scale has shape"),
        ({"prior": rgmm.Prior(scale=-1, degrees_of_freedom=3)}, "semidefinite"),
        ({"reg_covar": -1}, "reg_covar"),
        ({"backend": "jax"}, "backend"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rgmm.GMMProblem(**{"X": draw(50)[0], "n_components": 2, **arguments})


@pytest.mark.parametrize(
    "optimizer",
    [rgmm.LBFGS(), rgmm.SGD(), rgmm.EM(), pymanopt.optimizers.ConjugateGradient(verbosity=0)],
)
def test_a_start_that_is_not_positive_definite_is_refused(optimizer):
    problem = rgmm.GMMProblem(draw(50)[0], 2)
    matrices, logits = problem.initial_point(random_state=0, n_candidates=1)
    assert problem.cost([-matrices, logits]) == np.inf
    with pytest.raises(ValueError, match="positive definite"):
        optimizer.run(problem, initial_point=[-matrices, logits])


def test_a_start_of_the_wrong_shape_is_refused():
    problem = rgmm.GMMProblem(draw(50)[0], 2)
    with pytest.raises(ValueError, match="shapes"):
        rgmm.LBFGS().run(problem, initial_point=[np.eye(4), np.zeros(1)])
    with pytest.raises(ValueError, match="3 components"):
        problem.to_point(random_mixture())
