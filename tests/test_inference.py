"""Standard errors, the test for K, quantiles and the classifier, against independent oracles."""

import autograd
import autograd.numpy as anp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from autograd.scipy.special import logsumexp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import rgmm
from rgmm import GaussianMixture, Mixture, MixtureClassifier, StudentMixture

COVARIANCES = np.array([[[1, 4], [4, 100]], [[0.6, -2], [-2, 60]]])
TRUTH = Mixture([0.6, 0.4], [[0, 0], [3, 20]], COVARIANCES)
BOX = {"noise_weight": 0.1, "noise_bounds": [[-9, -70], [12, 90]]}
EXACT = {"prior": None, "tol": 1e-11, "random_state": 0}


def rows(n=500, seed=0, **options):
    weights = TRUTH.weights * (1 - options.get("noise_weight", 0))
    return Mixture(weights, TRUTH.means, COVARIANCES, **options).sample(n, random_state=seed)


def symmetric(entries):
    return entries[..., np.array([[0, 1], [1, 2]])]


def entries_of(matrices):
    return matrices[..., [0, 0, 1], [0, 1, 1]].ravel()


# For each type: the covariances from a vector, and that vector from the covariances.
CHARTS = {
    "full": (lambda v: symmetric(v.reshape(2, 3)), entries_of),
    "tied": (lambda v: symmetric(v) * np.ones((2, 1, 1)), lambda C: entries_of(C[0])),
    "diag": (lambda v: v.reshape(2, 2, 1) * np.eye(2), lambda C: C.diagonal(0, 1, 2).ravel()),
    "spherical": (lambda v: v[:, None, None] * np.eye(2), lambda C: C[:, 0, 0]),
    "VEE": (
        lambda v: symmetric(v[:3]) * (v[3] ** np.arange(2.0))[:, None, None],
        lambda C: np.append(entries_of(C[0]), C[1, 0, 0] / C[0, 0, 0]),
    ),
}


def oracle(model, X, kind="full", weights=1.0, labels=None):
    """Standard errors of the weights, means and covariances, from autograd's Hessian."""
    mixture = model.mixture_
    covariances_of, vector_of = CHARTS[kind]
    nu = mixture.degrees_of_freedom
    seen = ~np.isnan(X)
    allowed = 0 if labels is None else np.where((labels == [[0], [1]]) | (labels < 0), 0, -1e9)
    n_weights = 1 + bool(mixture.noise_weight)

    def log_likelihood(theta):
        shares = anp.append(theta[:n_weights], 1 - anp.sum(theta[:n_weights]))
        means = theta[n_weights : n_weights + 4].reshape(2, 2)
        terms = []
        for j, C in enumerate(covariances_of(theta[n_weights + 4 :])):
            C = C * (seen[:, None] & seen[..., None]) + np.eye(2) * ~seen[:, None]
            Z = (np.nan_to_num(X) - means[j]) * seen
            squares = anp.einsum("ni,nij,nj->n", Z, anp.linalg.inv(C), Z)
            tails = squares if nu == np.inf else (nu + seen.sum(1)) * anp.log1p(squares / nu)
            terms.append(anp.log(shares[j] / 2 / np.pi) - (anp.linalg.slogdet(C)[1] + tails) / 2)
        if mixture.noise_weight:
            terms.append(anp.log(shares[2] / np.ptp(mixture.noise_bounds, 0).prod()) + 0 * squares)
        return anp.sum(weights * logsumexp(anp.stack(terms) + allowed, axis=0))

    vector = vector_of(mixture.covariances)
    theta = np.r_[mixture.weights[:n_weights], mixture.means.ravel(), vector]
    inverse = np.linalg.inv(-autograd.hessian(log_likelihood)(theta))
    J = autograd.jacobian(covariances_of)(vector)
    own = inverse[-len(vector) :, -len(vector) :]
    errors = np.sqrt(inverse.diagonal())
    return (
        errors[0],
        errors[n_weights : n_weights + 4].reshape(2, 2),
        np.sqrt((J @ own * J).sum(-1)),
    )


def assert_errors(summary, expected, rtol=2e-3):
    errors = summary.standard_errors
    for found, wanted in zip((errors.weights[0], *errors[1:3]), expected, strict=True):
        assert_allclose(found, wanted, rtol=rtol)


@pytest.mark.parametrize("kind", CHARTS)
@pytest.mark.parametrize("feature", ["plain", "weights", "labels", "missing", "noise", "student"])
def test_errors_are_those_of_the_observed_information(kind, feature):
    X, y = rows(300, **{"noise": BOX, "student": {"degrees_of_freedom": 5}}.get(feature, {}))
    X = X / [1, 8] + 1000
    rng = np.random.default_rng(1)
    weights = rng.integers(1, 4, len(X)) if feature == "weights" else np.ones(len(X))
    labels = np.where(rng.random(len(X)) < 0.3, y, -1) if feature == "labels" else None
    options = EXACT | {"covariance_type": kind, "noise": feature == "noise"}
    if feature == "missing":
        X[rng.random(len(X)) < 0.3, 1] = np.nan
        options["missing"] = "marginalize"
    nu = 5 if feature == "student" else np.inf
    model = StudentMixture(2, degrees_of_freedom=nu, **options)
    model.fit(X, sample_weight=weights, labels=labels)
    summary = model.summary(X, sample_weight=weights, labels=labels)
    assert_errors(summary, oracle(model, X, kind, weights, labels))
    assert not summary.notes


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("prior", ["auto", "paper", rgmm.Prior(scale=0.3, degrees_of_freedom=9)])
def test_the_closed_form_equals_the_differences_under_a_prior(prior, monkeypatch):
    X = load_iris().data
    model = GaussianMixture(3, prior=prior, tol=1e-12, random_state=0).fit(X)
    closed = model.summary(X).standard_errors
    monkeypatch.setattr("rgmm.inference.louis.applies", lambda *_: False)
    for found, wanted in zip(model.summary(X).standard_errors, closed, strict=True):
        assert_allclose(found, wanted, rtol=1e-3)


def test_a_far_origin_and_dask_change_no_error():
    X = rows()[0]
    options = EXACT | {"covariance_type": "diag"}
    expected = oracle(GaussianMixture(2, **options).fit(X), X, "diag")
    far = da.from_array(X + 1e9, (200, 2))
    assert_errors(GaussianMixture(2, **options).fit(far).summary(far), expected, 0.01)


def test_the_bootstrap_agrees_and_does_not_depend_on_threads(capsys):
    X = rows(1000)[0]
    model = GaussianMixture(2, prior=None, random_state=0, n_jobs=1).fit(X)
    options = {"method": "bootstrap", "n_resamples": 150}
    summary = model.summary(X, **options)
    assert_errors(summary, oracle(model, X), 0.3)
    threaded = model.set_params(n_jobs=2).summary(X, progress=True, **options)
    assert_array_equal(threaded.table["upper"], summary.table["upper"])
    assert "150/150" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["information", "bootstrap"])
@pytest.mark.parametrize("kind", ["full", "VVE"])
def test_frozen_parameters_have_no_error(method, kind):
    X = np.vstack([rows()[0], rows(100, 1)[0] + [20, 0]])
    given = {"means_init": [*TRUTH.means, [21, 8]], "weights_init": [0.5, 0.3, 0.2]}
    frozen = {"means": [0], "weights": [2]}
    model = GaussianMixture(3, covariance_type=kind, frozen=frozen, random_state=0, **given).fit(X)
    summary = model.summary(X, method=method, n_resamples=20)
    errors = summary.standard_errors
    assert errors.means.any(axis=1).tolist() == [False, True, True]
    assert (errors.weights > 0).tolist() == [True, True, False]
    assert str(summary).count("fixed") == 3


def test_intervals_cover_and_stay_in_range():
    covered = []
    for seed in range(60):
        X = rows(400, seed)[0]
        summary = GaussianMixture(2, random_state=seed).fit(X).summary(X, level=0.9)
        truths = TRUTH.weights, TRUTH.means, COVARIANCES
        ends = zip(summary.lower, truths, summary.upper, strict=False)
        covered.append([np.mean((low < true) & (true < high)) for low, true, high in ends])
    assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.07)
    X = rows(60)[0]
    summary = GaussianMixture(2, noise=True, random_state=0).fit(X).summary(X, level=0.9999)
    assert 0 <= summary.lower.noise_weight < summary.upper.noise_weight < 1
    assert (summary.lower.covariances.diagonal(0, 1, 2) > 0).all()


def test_the_table_has_names_and_criteria():
    X = pd.DataFrame(rows()[0], columns=["length", "<mass>"])
    model = GaussianMixture(2, random_state=0).fit(X)
    summary = model.summary(X)
    table = pd.DataFrame(summary.table).set_index(["component", "parameter", "feature"])
    assert len(table) == 12
    assert table.estimate.loc[1, "mean", "<mass>"].item() == model.means_[1, 1]
    assert_allclose([summary.bic, summary.log_likelihood], [model.bic(X), 500 * model.score(X)])
    assert_allclose(summary.entropy, stats.entropy(model.predict_proba(X), axis=1).sum())
    assert_allclose(summary.icl, summary.bic - 2 * np.log(model.predict_proba(X).max(1)).sum())
    assert "covariance length, <mass>" in str(summary)
    assert "&lt;mass&gt;" in summary._repr_html_()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_misleading_errors_are_named():
    X = rows()[0]
    with pytest.warns(UserWarning, match="has not converged, and"):
        GaussianMixture(2, max_iter=1, tol=0, random_state=0).fit(X).summary(X)
    model = GaussianMixture(2, random_state=0).fit(X)
    with pytest.warns(UserWarning, match="standard errors from their optimum"):
        model.summary(X + np.array([0.2, 0]))
    with pytest.warns(UserWarning, match="refits failed"):
        assert model.set_params(max_iter=9).summary(X, method="bootstrap", n_resamples=60).n_failed
    constant = np.c_[X, np.ones(len(X))]
    with pytest.warns(UserWarning, match="set by a guard"):
        GaussianMixture(2, random_state=0).fit(constant).summary(constant)
    wine = load_wine().data
    with pytest.warns(UserWarning, match="too many parameters"):
        GaussianMixture(3, random_state=0).fit(wine).summary(wine)
    twins = {"means_init": np.zeros((2, 2)), "precisions_init": [np.eye(2)] * 2}
    with pytest.raises(ValueError, match="singular"):
        GaussianMixture(2, weights_init=[0.5, 0.5], prior=None, **twins).fit(X).summary(X)
    wide = np.random.default_rng(0).normal(size=(300, 120))
    with pytest.raises(ValueError, match="too many parameters"):
        GaussianMixture().fit(wide).summary(wide)
    for bad in {"level": 95}, {"method": "jackknife"}, {"n_resamples": 1}:
        with pytest.raises(ValueError, match=next(iter(bad))):
            model.summary(X, **bad)


def test_the_likelihood_ratio_test_tells_one_group_from_two():
    X = rows(200)[0]
    X[::9, 0] = np.nan
    options = {"n_resamples": 19, "random_state": 0, "missing": "marginalize"}
    one, two = (rgmm.likelihood_ratio_test(X, K, **options) for K in (1, 2))
    assert one.p_value == 1 / 20 < two.p_value
    scores = [GaussianMixture(K, missing="marginalize").fit(X).score(X) for K in (1, 2)]
    assert_allclose(one.statistic, 400 * np.diff(scores), rtol=0.01)
    alone = rgmm.likelihood_ratio_test(X, 2, n_jobs=1, **options)
    assert_array_equal(alone.null_statistics, two.null_statistics)
    with pytest.raises(ValueError, match="made for one"):
        rgmm.likelihood_ratio_test(X, 2, means_init=TRUTH.means)


@pytest.mark.parametrize("nu", [np.inf, 1, 4, 300])
@pytest.mark.parametrize("kind", ["full", "tied", "diag"])
def test_quantiles_of_a_projection_are_accurate_in_both_tails(nu, kind):
    given = {"full": COVARIANCES, "tied": COVARIANCES[0], "diag": [[1, 9], [1e-6, 4e-6]]}[kind]
    mixture = Mixture(
        [0.6, 0.4], [[0, 0], [30, 200]], given, covariance_type=kind, degrees_of_freedom=nu
    )
    w = np.array([0.3, -0.7])
    law = stats.norm if nu == np.inf else stats.t(nu)
    p = np.array([[1e-100, 1e-12, 0.3], [0.4, 0.9, 1 - 1e-13]])
    line = mixture.project(w)
    z = (line.quantile(p)[..., None] - mixture.means @ w) / np.sqrt(mixture.covariances @ w @ w)
    assert_allclose(law.cdf(z) @ mixture.weights, p, rtol=1e-8)
    assert_allclose(law.sf(z) @ mixture.weights, 1 - p, rtol=1e-8)
    assert_allclose(line.cdf(line.quantile(p)), p, rtol=1e-8)
    assert line.quantile([0, 1]).tolist() == [-np.inf, np.inf]
    assert line.cdf([-np.inf, np.inf]).tolist() == [0, 1]
    assert np.ndim(line.quantile(0.5)) == 0


def test_projections_match_names_and_refuse_what_is_no_mixture():
    named = Mixture(TRUTH.weights, TRUTH.means, COVARIANCES, feature_names=["a", "b"])
    assert named.project(pd.Series({"b": 2.0, "a": 1.0})) == TRUTH.project([1, 2])
    A = np.array([[1, 2], [3, -1.0]])
    assert_allclose(TRUTH.project(A).covariances, A.T @ COVARIANCES @ A)
    with pytest.raises(ValueError, match="linearly independent"):
        TRUTH.project([[1, 2], [2, 4]])
    with pytest.raises(ValueError, match="not uniform"):
        Mixture([0.5, 0.4], TRUTH.means, COVARIANCES, **BOX).project([1, 1])
    with pytest.raises(ValueError, match="for one column"):
        TRUTH.cdf(0)
    with pytest.raises(ValueError, match="from 0 to 1"):
        TRUTH.marginal(0).quantile(95)


@pytest.mark.parametrize("options", [{}, {"degrees_of_freedom": 5}, BOX])
@pytest.mark.parametrize("kind", ["full", "tied", "diag"])
def test_conditional_spreads_match_integrals_of_the_density(options, kind):
    given = {"full": COVARIANCES, "tied": COVARIANCES[0], "diag": [[1, 90], [2, 40]]}[kind]
    weights = TRUTH.weights * (1 - options.get("noise_weight", 0))
    mixture = Mixture(weights, TRUTH.means, given, covariance_type=kind, **options)
    inputs = np.array([[-2.0], [1.5], [6.0]])
    grid = (
        np.linspace(-70, 90, 40001) if options is BOX else 20 * np.sinh(np.linspace(-6, 6, 40001))
    )
    for i, (x,) in enumerate(inputs):
        density = np.exp(mixture.log_density(np.c_[0 * grid + x, grid]))
        density /= integrate.trapezoid(density, grid)
        mean = integrate.trapezoid(density * grid, grid)
        variance = integrate.trapezoid(density * (grid - mean) ** 2, grid)
        assert_allclose(mixture.conditional_covariance(0, inputs)[i], variance, rtol=1e-3)
        cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
        for p in 0.05, 0.8:
            found = mixture.conditional_quantile(0, da.from_array(inputs), p).compute()[i]
            assert_allclose(np.interp(found, grid, cdf), p, atol=1e-4)


def test_the_classifier_passes_scikit_learns_checks():
    results = check_estimator(MixtureClassifier(), on_fail=None, on_skip=None)
    assert [each["check_name"] for each in results if each["status"] == "failed"] == []


def test_the_classifier_is_accurate_with_constant_columns_and_few_rows():
    X, y = load_digits(return_X_y=True)
    assert cross_val_score(MixtureClassifier(random_state=0), X, y, cv=3).mean() > 0.93
    X, y = load_iris(return_X_y=True)
    names = np.array(["a", "b", "c"])[y]
    few = np.r_[0, 50:53, 100:130]
    for options in {}, {"covariance_type": "VEV"}, {"covariance_type": "tied", "noise": True}:
        model = MixtureClassifier(2, random_state=0, **options).fit(X[few], names[few])
        assert [each.n_components for each in model.mixtures_] == [1, 1, 2]
        assert model.score(X, names) > 0.75


def test_the_classifier_finds_several_groups_in_a_class():
    rng = np.random.default_rng(0)
    corners = rng.integers(2, size=(400, 2))
    X = 6 * corners + rng.normal(size=(400, 2))
    X[::50, 0] = np.nan
    y = corners.sum(axis=1) % 2
    model = MixtureClassifier("auto", missing="marginalize", random_state=0).fit(X, y)
    assert [each.n_components for each in model.mixtures_] == [2, 2]
    assert model.score(X, y) > 0.97


@pytest.mark.filterwarnings("ignore:.*unique variance")
@pytest.mark.parametrize("kind", ["full", "tied", "diag", "VVE", "VEV", rgmm.LowRank(1)], ids=str)
def test_a_search_orders_components_by_their_means(kind):
    X = np.c_[np.ones(150), load_iris().data[:, 1:]]  # the second column must decide
    for seed in range(4):
        model = GaussianMixture(4, covariance_type=kind, random_state=seed).fit(X)
        assert (np.diff(model.means_[:, 1]) > -1e-3).all()
        assert model.set_params(warm_start=True).fit(X).n_iter_ <= 3  # the prior moved along
    given = GaussianMixture(4, covariance_type=kind, means_init=model.means_[::-1]).fit(X)
    assert given.means_[0, 1] > given.means_[-1, 1]


def test_the_bootstrap_resolves_a_flat_likelihood_and_notices_other_rows():
    X = np.linspace(-5, 7, 121)[:, None]
    counts = np.round(5000 * (stats.norm.pdf(X) + stats.norm.pdf(X, 1.8)))[:, 0]
    model = GaussianMixture(2, random_state=0).fit(X, sample_weight=counts)
    options = {"method": "bootstrap", "n_resamples": 30}
    found = model.summary(X, sample_weight=counts, **options).standard_errors.weights
    assert_allclose(found, model.summary(X, sample_weight=counts).standard_errors.weights, rtol=0.4)
    X = rows()[0]
    with pytest.warns(UserWarning, match="from their optimum"):
        GaussianMixture(2, random_state=0).fit(X).summary(X + 1, **options)


@pytest.mark.filterwarnings("ignore:.*unique variance")
@pytest.mark.parametrize(("size", "rank"), [(1, 1), (3, 2)])
def test_a_heywood_case_is_sent_to_the_bootstrap(size, rank):
    X = load_iris().data
    model = GaussianMixture(size, covariance_type=rgmm.LowRank(rank), random_state=0).fit(X)
    with pytest.raises(ValueError, match=r"floor.*bootstrap"):
        model.summary(X)


@pytest.mark.parametrize("weights", [[1, 0], [1, 1], [0, 0]])
def test_a_copied_derived_or_constant_column_is_no_group(weights):
    X = np.random.default_rng(0).normal(size=(200, 2))
    X = np.c_[X, X @ weights]
    assert rgmm.select_n_components(X, [1, 2, 3, 4], random_state=0).model.n_components == 1
    assert rgmm.likelihood_ratio_test(X, 1, n_resamples=19, random_state=0).p_value > 0.2


def test_the_classifier_honours_masks_and_shares_the_box_of_noise():
    X, y = load_iris(return_X_y=True)
    hidden = np.arange(X.size).reshape(X.shape) % 11 == 0
    masked = np.ma.array(np.where(hidden, -999, X), mask=hidden)
    assert MixtureClassifier(missing="marginalize").fit(masked, y).score(masked, y) > 0.95
    with pytest.raises(ValueError, match="NaN"):
        MixtureClassifier().fit(masked, y)
    model = MixtureClassifier(2, covariance_type="diag", noise=True, random_state=0)
    assert model.fit(X, y).score(X, y) > 0.95
