import dataclasses
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pymanopt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import rgmm
from tests import helpers
from tests.helpers import (
    TYPES,
    assert_same_mixture,
    draw,
    draw_typed,
    log_density,
    random_mixture,
    random_tangent,
    with_holes,
)

SHAPES = [(1, 1), (1, 3), (3, 1), (3, 4)]
CONJUGATE = rgmm.Prior(
    scale=2.0, degrees_of_freedom=6, mean=1.0, mean_precision=0.5, weight_concentration=3
)
PRIORS = [None, "paper", "auto", CONJUGATE]

each_type = pytest.mark.parametrize("kind", TYPES)
with_and_without_holes = pytest.mark.parametrize("holes", [False, True])


def pose(X, n_components, kind, holes=False, **options):
    X, missing = (with_holes(X), "marginalize") if holes else (X, "raise")
    return rgmm.GMMProblem(X, n_components, covariance_type=kind, missing=missing, **options)


def penalty(weights, means, covariances):
    return anp.sum(weights**2) + anp.sum(means**2) + anp.sum(covariances**2)


def general_point(problem, rng):
    """A point whose corners are not 1."""
    start = problem.initial_point(random_state=0, n_candidates=1, refine=False)
    return problem.manifold.retraction(start, random_tangent(problem.manifold, start, rng))


@each_type
@with_and_without_holes
@pytest.mark.parametrize(("n_components", "d"), SHAPES)
def test_cost_without_a_prior_is_minus_the_mean_log_density(n_components, d, kind, holes):
    X, mixture = draw_typed(kind, 200, n_components, d)
    weights = np.random.default_rng(0).random(200)
    problem = pose(X, n_components, kind, holes, prior=None, sample_weight=weights)
    point = problem.to_point(mixture)
    terms = helpers.marginal_log_terms(mixture, with_holes(X) if holes else X)
    assert isinstance(problem, pymanopt.Problem)
    expected = -np.average(logsumexp(terms, axis=1), weights=weights)
    assert problem.cost(point) == pytest.approx(expected, rel=1e-11)
    assert_same_mixture(problem.to_mixture(point), mixture, 1e-11)
    assert problem.to_mixture(point).covariance_type == kind


@each_type
@pytest.mark.parametrize("scale", [2.0, [1, 2, 3], np.eye(3) + 0.5])
def test_conjugate_cost_is_minus_the_log_posterior(kind, scale):
    X, gaps = draw(100)[0], []
    problem = pose(X, 3, kind, prior=dataclasses.replace(CONJUGATE, scale=scale))
    wishart = stats.invwishart(6, scale if np.ndim(scale) == 2 else scale * np.eye(3))
    for mixture in (draw_typed(kind, seed=seed)[1] for seed in range(3)):
        log_prior = stats.dirichlet([3, 3, 3]).logpdf(mixture.weights)
        log_prior += sum(map(wishart.logpdf, mixture.covariances[: 1 if kind == "tied" else 3]))
        for mean, covariance in zip(mixture.means, mixture.covariances, strict=True):
            log_prior += stats.multivariate_normal(np.ones(3), covariance / 0.5).logpdf(mean)
        cost = 100 * problem.cost(problem.to_point(mixture))
        gaps.append(cost + log_density(mixture, X).sum() + log_prior)
    assert np.ptp(gaps) < 1e-8


@each_type
@with_and_without_holes
@pytest.mark.parametrize(
    ("n_components", "d", "prior"),
    [*((3, 3, prior) for prior in PRIORS), *((*shape, CONJUGATE) for shape in SHAPES[:3])],
)
def test_derivatives_match_autograd(n_components, d, prior, kind, holes):
    rng, X = np.random.default_rng(0), draw(120, n_components, d)[0]
    options = {"prior": prior, "sample_weight": rng.random(120), "reg_covar": 0.1}
    fast = pose(X, n_components, kind, holes, **options)
    plain = pose(X, n_components, kind, holes, backend="autograd", **options)
    manifold, point = fast.manifold, general_point(fast, rng)
    vector = random_tangent(manifold, point, rng)
    assert fast.cost(point) == pytest.approx(plain.cost(point), rel=1e-11)
    assert (
        manifold.norm(point, fast.riemannian_gradient(point) - plain.riemannian_gradient(point))
        < 1e-10
    )
    products = [problem.riemannian_hessian(point, vector) for problem in (fast, plain)]
    assert manifold.norm(point, products[0] - products[1]) < 1e-10
    for batch in np.array([7, 3, 3, 90]), np.array([119]):
        ours, theirs = (problem.evaluate_batch(point, batch) for problem in (fast, plain))
        assert ours[0] == pytest.approx(theirs[0], rel=1e-10)
        assert manifold.norm(point, ours[1] - theirs[1]) < 1e-10


@each_type
@with_and_without_holes
def test_euclidean_forms_are_the_plain_derivatives(kind, holes):
    rng, problem = np.random.default_rng(0), pose(draw(120)[0], 3, kind, holes, prior=CONJUGATE)
    point = general_point(problem, rng)
    vector = random_tangent(problem.manifold, point, rng)
    after, before = ([p + t * v for p, v in zip(point, vector, strict=True)] for t in (1e-6, -1e-6))
    slope = sum(map(np.vdot, problem.euclidean_gradient(point), vector))
    assert slope == pytest.approx((problem.cost(after) - problem.cost(before)) / 2e-6, abs=1e-7)
    ends = map(problem.euclidean_gradient, (after, before))
    for a, b, product in zip(*ends, problem.euclidean_hessian(point, vector), strict=True):
        assert_allclose(product, (a - b) / 2e-6, atol=1e-7)


@each_type
@with_and_without_holes
@pytest.mark.parametrize("extra", [None, penalty])
def test_taylor_remainders_shrink_at_the_right_orders(extra, kind, holes):
    rng = np.random.default_rng(1)
    problem = pose(draw()[0], 3, kind, holes, prior=CONJUGATE, penalty=extra)
    point = general_point(problem, rng)
    helpers.assert_taylor_orders(problem, point, random_tangent(problem.manifold, point, rng))


@each_type
@pytest.mark.parametrize("n_components", [1, 2])
def test_a_penalty_gets_scikit_learns_shapes(kind, n_components):
    X, mixture = draw_typed(kind, 100, n_components)
    costs = []
    for options in {}, {"penalty": penalty}, {"penalty": penalty, "backend": "autograd"}:
        problem = pose(X, n_components, kind, **options)
        costs.append(100 * problem.cost(problem.to_point(mixture)))
    own = helpers.own_shape(mixture.covariances, kind)
    assert_allclose(np.array(costs[1:]) - costs[0], penalty(mixture.weights, mixture.means, own))


@pytest.mark.parametrize("source", TYPES)
@each_type
def test_a_mixture_goes_into_any_type_that_allows_it(source, kind):
    X, mixture = draw_typed(source, 50)
    problem = pose(X, 3, kind)
    if kind in ("full", source) or (source, kind) == ("spherical", "diag"):
        assert_same_mixture(problem.to_mixture(problem.to_point(mixture)), mixture, 1e-11)
    else:
        with pytest.raises(ValueError, match=f"are not '{kind}' ones"):
            problem.to_point(mixture)
    round_ones = rgmm.Mixture(
        mixture.weights, mixture.means, [np.eye(3)] * 3, covariance_type=source
    )
    assert_same_mixture(problem.to_mixture(problem.to_point(round_ones)), round_ones, 1e-11)


def test_columns_keep_their_names_and_are_matched_by_them():
    X, mixture = draw_typed("full", 50, names=list("abc"))
    problem = rgmm.GMMProblem(pd.DataFrame(X, columns=list("abc")), 3)
    back = problem.to_mixture(problem.to_point(mixture.marginal(list("cab"))))
    assert back.feature_names == ("a", "b", "c")
    assert_same_mixture(back, mixture, 1e-11)


@pytest.mark.parametrize("kind", ["diag", "spherical"])
def test_sixty_thousand_columns_need_no_square_array(kind):
    X = np.random.default_rng(0).normal(size=(12, 60_000)) + np.arange(12)[:, None] % 2
    start = rgmm.Mixture([0.5, 0.5], X[:2], np.ones((2, 60_000)), covariance_type="diag")

    def work():
        for prior in PRIORS[1:]:
            problem = pose(X, 2, kind, prior=prior)
            point = problem.to_point(start)
            problem.riemannian_hessian(point, problem.riemannian_gradient(point))
        point = problem.initial_point(random_state=0, n_candidates=2)
        mixture = problem.to_mixture(
            rgmm.LBFGS(max_iterations=2).run(problem, initial_point=point).point
        )
        assert len(set(mixture.predict(X[:2]))) == 2
        assert mixture.impute(with_holes(X)).shape == X.shape
        assert mixture.condition([0], [0.0]).sample(2)[0].shape == (2, 59_999)
        assert pickle.loads(pickle.dumps(mixture)) == mixture

    assert helpers.peak_bytes(work) < 2**29  # one square would take fifty times that


def test_a_model_beyond_any_memory_is_refused():
    with pytest.raises(ValueError, match=r"full covariances in 1000000 dimensions.*GB"):
        rgmm.GMMProblem(np.zeros((2, 10**6)), 2)


def final_cost(problem):
    start = problem.initial_point(random_state=0, n_candidates=2)
    return rgmm.LBFGS(max_iterations=3).run(problem, initial_point=start).cost


def test_a_problem_can_be_pickled_and_sent_to_a_process():
    X = draw(100)[0]
    problems = [pose(X, 2, kind, kind == "tied", prior=CONJUGATE) for kind in TYPES]
    problems += [pose(X, 2, "diag", penalty=penalty), pose(X, 2, "full", backend="autograd")]
    expected = list(map(final_cost, problems))
    assert pickle.loads(pickle.dumps(problems[0])).data_passes == problems[0].data_passes > 0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_allclose(list(pool.map(final_cost, problems)), expected, rtol=1e-12)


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


@each_type
@with_and_without_holes
def test_batches_average_to_the_whole(kind, holes):
    X, mixture = draw_typed(kind, 90)
    problem = pose(X, 3, kind, holes, prior=CONJUGATE, sample_weight=np.arange(90) % 4)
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
    refined = problem.initial_point(random_state=0)
    assert problem.data_passes < 1
    best = problem.initial_point(random_state=0, refine=False)
    assert problem.cost(refined) < problem.cost(best)
    singles = [
        problem.initial_point(random_state=seed, n_candidates=1, refine=False) for seed in range(9)
    ]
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
        ({"covariance_type": "round"}, "'full', 'tied', 'diag', 'spherical'"),
        ({"missing": "drop"}, "missing must be"),
        ({"penalty": 3}, "penalty must be a function"),
        ({"X": with_value(np.nan)}, "missing='marginalize'"),
        ({"X": with_value(np.inf), "missing": "marginalize"}, "infinity at row 17"),
        ({"X": pd.DataFrame(with_value(np.nan), columns=list("abc"))}, "row 17, column 'c'"),
        (
            {"X": pd.DataFrame({"a": np.arange(9.0), "b": np.nan}), "missing": "marginalize"},
            "no value in column 'b'",
        ),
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


@pytest.mark.parametrize("indices", [[], [50], [-51], [[1, 2]], [0.5], np.ones(50, bool)])
def test_a_batch_must_list_rows(indices):
    X, mixture = draw(50)
    problem = rgmm.GMMProblem(X, 3)
    with pytest.raises(ValueError, match="row numbers below 50"):
        problem.evaluate_batch(problem.to_point(mixture), np.array(indices))
