"""Student's t and the noise component, in `GMMProblem`, `Mixture` and the estimators."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from scipy import stats
from scipy.special import logsumexp, softmax
from sklearn.utils.estimator_checks import check_estimator

import rgmm
from tests.helpers import TYPES, own_shape, random_mixture, random_tangent, with_holes
from tests.test_displays import cells
from tests.test_problem import CONJUGATE, PRIORS, general_point

MODELS = {"student": (4.0, False), "noise": (math.inf, True), "both": (4.0, True)}
BOX = np.array([[-15.0, -20, -25], [20, 15, 30]])

each_type = pytest.mark.parametrize("kind", TYPES)
each_model = pytest.mark.parametrize("model", MODELS)


def mixture_for(model, kind="full", **changes):
    (nu, noise), plain = MODELS[model], random_mixture(2, 3, spread=4.0)
    arguments = {
        "weights": plain.weights * (0.9 if noise else 1),
        "means": plain.means,
        "covariances": own_shape(plain.covariances, kind),
        "covariance_type": kind,
        "degrees_of_freedom": nu,
        "noise_weight": 0.1 * noise,
        "noise_bounds": BOX if noise else None,
    }
    return rgmm.Mixture(**arguments | changes)


def pose(X, model, kind, **options):
    nu, noise = MODELS[model]
    options |= {"degrees_of_freedom": nu, "noise": noise, "missing": "marginalize"}
    return rgmm.GMMProblem(X, 2, covariance_type=kind, **options)


def log_terms(mixture, X):
    """SciPy's log joint densities of the values that each row has, with the noise last."""
    bounds, nu = mixture.noise_bounds, mixture.degrees_of_freedom
    terms = np.tile(np.log(mixture.weights), (len(X), 1))
    patterns, groups = np.unique(~np.isnan(X), axis=0, return_inverse=True)
    for group, seen in enumerate(patterns):
        rows = groups.ravel() == group
        for j in range(mixture.n_components if seen.any() else 0):
            shape = mixture.means[j, seen], mixture.covariances[j][np.ix_(seen, seen)]
            terms[rows, j] += stats.multivariate_t(*shape, df=nu).logpdf(X[rows][:, seen])
    if bounds is None:
        return terms
    uniform = math.log(mixture.noise_weight) - ~np.isnan(X) @ np.log(bounds[1] - bounds[0])
    return np.column_stack([terms, uniform])


def log_density(mixture, X):
    return logsumexp(log_terms(mixture, X), axis=1)


def means_given(mixture, X):
    """Each row with its NaN replaced by their conditional mean."""
    filled = X.copy()
    for row, shares in zip(filled, softmax(log_terms(mixture, X), axis=1), strict=True):
        seen = ~np.isnan(row)
        means = [
            mean + scale[:, seen] @ np.linalg.solve(scale[seen][:, seen], (row - mean)[seen])
            for mean, scale in zip(mixture.means, mixture.covariances, strict=True)
        ]
        means += [mixture.noise_bounds.mean(axis=0)] if mixture.noise_weight else []
        row[~seen] = (shares @ means)[~seen]
    return filled


@each_model
@each_type
@pytest.mark.parametrize("holes", [False, True])
def test_the_cost_is_minus_scipys_mean_log_density(holes, kind, model):
    mixture, weights = mixture_for(model, kind), np.random.default_rng(0).random(80)
    X = mixture.sample(80, random_state=0)[0]
    X = with_holes(X) if holes else X
    problem = pose(X, model, kind, prior=None, sample_weight=weights)
    point = problem.to_point(mixture)
    posed = problem.to_mixture(point)
    for name in "weights", "means", "covariances", "noise_weight", "degrees_of_freedom":
        assert_allclose(getattr(posed, name), getattr(mixture, name), atol=1e-10)
    if posed.noise_weight:
        assert_allclose(posed.noise_bounds, [np.nanmin(X, 0), np.nanmax(X, 0)], atol=0.01)
    expected = -np.average(log_density(posed, X), weights=weights)
    assert problem.cost(point) == pytest.approx(expected, rel=1e-11)


@each_model
@each_type
@pytest.mark.parametrize(("prior", "holes"), list(zip(PRIORS, [False, True] * 2, strict=True)))
def test_derivatives_match_autograd(prior, holes, kind, model):
    rng, X = np.random.default_rng(0), mixture_for(model).sample(60, random_state=0)[0]
    if holes:
        X[:10, 0] = X[5:15, 2] = X[-1] = np.nan
    options = {"prior": prior, "sample_weight": rng.random(60), "reg_covar": 0.1}
    fast, plain = (pose(X, model, kind, backend=b, **options) for b in ("analytic", "autograd"))
    manifold, point = fast.manifold, general_point(fast, rng)
    vector = random_tangent(manifold, point, rng)
    assert fast.cost(point) == pytest.approx(plain.cost(point), rel=1e-11)
    gradients = [each.riemannian_gradient(point) for each in (fast, plain)]
    products = [each.riemannian_hessian(point, vector) for each in (fast, plain)]
    for ours, theirs in gradients, products:
        assert manifold.norm(point, ours - theirs) < 1e-10


@each_model
@each_type
def test_all_solvers_reach_one_optimum(kind, model):
    mixture = mixture_for(model, kind)
    X, weights = mixture.sample(200, random_state=0)[0], np.arange(200) % 3
    X[:20, 1] = np.nan
    problem = pose(X, model, kind, prior=CONJUGATE, sample_weight=weights)
    start = problem.to_point(mixture)
    best = rgmm.LBFGS().run(problem, initial_point=start)
    assert best.converged
    searcher = rgmm.WolfeLineSearcher(gradient=problem.riemannian_gradient)
    for solver, tolerance in (
        (rgmm.EM(), 1e-9),
        (rgmm.SGD(batch_size=100, random_state=0), 2e-3),
        (ConjugateGradient(line_searcher=searcher, verbosity=0), 1e-9),
        (TrustRegions(verbosity=0), 1e-9),
    ):
        cost = solver.run(problem, initial_point=start).cost
        assert cost == pytest.approx(best.cost, abs=tolerance), solver


@each_model
@pytest.mark.parametrize("prior", PRIORS)
def test_the_corners_end_at_one(prior, model):
    mixture = mixture_for(model)
    problem = pose(
        with_holes(mixture.sample(200, random_state=0)[0], 0.1), model, "full", prior=prior
    )
    matrices, logits = problem.to_point(mixture)
    result = rgmm.LBFGS(min_gradient_norm=1e-7).run(problem, initial_point=[1.3 * matrices, logits])
    assert_allclose(result.point[0][:, -1, -1], 1, atol=1e-5)


@each_model
@each_type
def test_scores_are_scipys(kind, model, kernel_name):
    mixture = mixture_for(model, kind)
    X = with_holes(np.vstack([[100.0, 0, 0], mixture.sample(60, random_state=0)[0]]), 0.2)
    terms, options = log_terms(mixture, X), {"missing": "marginalize"}
    assert_allclose(mixture.log_density(X, **options), logsumexp(terms, axis=1), atol=1e-10)
    assert_allclose(mixture.responsibilities(X, **options), softmax(terms, axis=1), atol=1e-10)
    own = terms[:, :2] - np.log(mixture.weights)
    assert_allclose(mixture.component_log_densities(X, **options), own, atol=1e-9)
    labels = np.array([0, 1, -1])[terms.argmax(axis=1)]
    assert_array_equal(mixture.predict(X, **options), labels)
    assert (-1 in labels) == bool(mixture.noise_weight)
    assert_allclose(mixture.impute(X), means_given(mixture, X), atol=1e-9)


@each_model
@each_type
def test_a_marginal_times_its_conditional_is_the_joint_density(kind, model):
    mixture = mixture_for(model, kind)
    X = mixture.sample(8, random_state=1)[0]
    X[0] = 14, 14, 14  # most probably noise
    marginal, hidden = mixture.marginal([2, 0]), X * [1, np.nan, 1]
    assert_allclose(marginal.log_density(X[:, [2, 0]]), log_density(mixture, hidden))
    given = [mixture.condition([2, 0], row[[2, 0]]).log_density(row[None, [1]])[0] for row in X]
    assert_allclose(given + log_density(mixture, hidden), log_density(mixture, X))
    means = mixture.conditional_mean([2, 0], X[:, [2, 0]])
    assert_allclose(means, means_given(mixture, hidden)[:, [1]])


@each_model
@each_type
def test_samples_follow_the_distribution(kind, model):
    mixture, nu = mixture_for(model, kind), MODELS[model][0]
    X, labels = mixture.sample(5000, random_state=0)
    shares = [np.mean(labels == j) for j in (0, 1, -1)]
    assert_allclose(shares, [*mixture.weights, mixture.noise_weight], atol=0.02)
    offsets = X[labels == 1] - mixture.means[1]
    distances = np.sum(offsets @ np.linalg.inv(mixture.covariances[1]) * offsets, axis=1)
    law = stats.chi2(3) if nu == math.inf else stats.f(3, nu, scale=3)
    assert stats.kstest(distances, law.cdf).pvalue > 1e-3
    if mixture.noise_weight:
        fractions = (X[labels == -1] - BOX[0]) / (BOX[1] - BOX[0])
        assert stats.kstest(fractions.ravel(), "uniform").pvalue > 1e-3


@each_model
@each_type
def test_files_and_pickles_keep_the_model(kind, model, tmp_path):
    mixture = mixture_for(model, kind, feature_names=["a", "b", "c"])
    mixture.save(tmp_path / "mixture.npz")
    for copy in rgmm.Mixture.load(tmp_path / "mixture.npz"), pickle.loads(pickle.dumps(mixture)):
        assert copy == mixture
        assert hash(copy) == hash(mixture)
        assert (copy.covariance_type, copy.feature_names) == (kind, ("a", "b", "c"))
    X = mixture.sample(50, random_state=0)[0]
    problem = pose(X, model, kind)
    point = problem.to_point(mixture)
    assert pickle.loads(pickle.dumps(problem)).cost(point) == problem.cost(point)


def test_the_density_and_the_box_count_for_equality():
    both = mixture_for("both")
    assert both == mixture_for("both")
    assert both != mixture_for("noise")
    assert both != mixture_for("student")
    assert both != mixture_for("both", noise_bounds=BOX + 1)


@each_model
def test_displays_name_the_model_and_scikit_learn_is_refused(model):
    mixture, (nu, noise) = mixture_for(model), MODELS[model]
    problem = pose(mixture.sample(50, random_state=0)[0], model, "full")
    for shown in mixture, problem:
        assert ("degrees_of_freedom=4" in repr(shown)) == (nu == 4)
        assert ("noise" in repr(shown)) == noise
    assert ("4 degrees of freedom" in mixture._repr_html_()) == (nu == 4)
    assert (
        cells(mixture)[-1] == ["noise", "0.100", "-15 to 20", "-20 to 15", "-25 to 30"]
    ) == noise
    with pytest.raises(ValueError, match="neither Student's t nor a noise component"):
        mixture.to_sklearn()


def test_a_problem_without_noise_refuses_a_mixture_with_it():
    mixture = mixture_for("noise")
    with pytest.raises(ValueError, match="noise=True"):
        rgmm.GMMProblem(mixture.sample(50, random_state=0)[0], 2).to_point(mixture)


@each_model
def test_overlapping_components_form_one_group(model):
    mixture = mixture_for(
        model,
        weights=np.full(3, 0.3 if MODELS[model][1] else 1 / 3),
        means=[[-8, 0, 0], [8, 0, 0], [-7, 0, 0]],
        covariances=[np.eye(3)] * 3,
    )
    X = mixture.sample(1000, random_state=0)[0]
    assert_array_equal(mixture.group_components(X), [0, 1, 0])
    assert_array_equal(mixture.group_components(X, threshold=0.9), [0, 1, 2])


@pytest.mark.parametrize(
    ("estimator", "n_extra"),
    [
        (rgmm.GaussianMixture(2, noise=True), 1),
        (rgmm.StudentMixture(2, degrees_of_freedom=4), 0),
        (rgmm.StudentMixture(2), 1),
        (rgmm.StudentMixture(2, noise=True), 2),
    ],
)
def test_bic_counts_the_noise_weight_and_learned_degrees_of_freedom(estimator, n_extra):
    X = mixture_for("both").sample(200, random_state=0)[0]
    fitted = estimator.set_params(random_state=0).fit(X)
    n_parameters = 1 + 2 * (3 + 6) + n_extra
    expected = -2 * log_density(fitted.mixture_, X).sum() + n_parameters * math.log(200)
    assert fitted.bic(X) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [rgmm.StudentMixture(), rgmm.GaussianMixture(noise=True)])
def test_scikit_learns_checks_pass(estimator):
    results = check_estimator(estimator)
    assert sum(result["status"] == "passed" for result in results) > 30


@pytest.mark.parametrize("nu", [9e3, 2e4, 1e12, 1e15, 1e200])
def test_students_t_tends_to_the_gaussian(nu):
    X = np.random.default_rng(0).normal(size=(50, 5))
    mixture = rgmm.Mixture([1], np.zeros((1, 5)), np.eye(5)[None], degrees_of_freedom=nu)
    # SciPy's own constant cancels for the larger ones, where the two densities agree to 1e-10.
    exact = stats.multivariate_t(np.zeros(5), df=nu if nu < 1e6 else np.inf)
    assert_allclose(mixture.log_density(X), exact.logpdf(X), rtol=0, atol=1e-9)
