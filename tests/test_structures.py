"""Covariance structures, against mclust, scikit-learn, closed forms and one another."""

import pickle

import autograd.numpy as anp
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt import manifolds
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from scipy.linalg import toeplitz
from sklearn.base import clone
from sklearn.datasets import load_iris, load_wine
from sklearn.decomposition import PCA, FactorAnalysis
from sklearn.metrics import adjusted_rand_score

import rgmm
from rgmm import GaussianMixture, LowRank, Structure, StudentMixture

# mclust 6.0's `me` on Iris from the species: the log-likelihood, and the count of parameters.
MCLUST = {
    "EII": (-401.8022, 15),
    "VII": (-384.3141, 17),
    "EEI": (-361.4255, 18),
    "VEI": (-339.4687, 20),
    "EVI": (-340.0856, 24),
    "VVI": (-306.8605, 26),
    "EEE": (-256.3540, 24),
    "VEE": (-237.5602, 26),
    "EVE": (-234.1402, 30),
    "VVE": (-215.2409, 32),
    "EEV": (-214.8504, 36),
    "VEV": (-186.0733, 38),
    "EVV": (-205.5359, 42),
    "VVV": (-180.1855, 44),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(unique variance|seems independent)")
LAGS = abs(np.arange(6)[:, None] - np.arange(6))


def from_groups(X, y):
    parts = [X[y == j] for j in np.unique(y)]
    return {
        "weights_init": [len(part) / len(X) for part in parts],
        "means_init": [part.mean(axis=0) for part in parts],
        "precisions_init": [np.linalg.inv(np.cov(part.T, bias=True)) for part in parts],
        "prior": None,
        "tol": 1e-10,
    }


def decaying(point):
    return anp.exp(point[:, 0, None, None] - anp.exp(point[:, 1, None, None]) * LAGS)


def first_variances(mixture):
    return np.c_[np.log(mixture.covariances[:, 0, 0]), np.zeros(2)]


AUTOREGRESSIVE = Structure(manifolds.Euclidean(2, 2), decaying, first_variances)
KINDS = ["VVE", "EEI", "EEE", "VII", LowRank(1), AUTOREGRESSIVE]


def series(n=300):
    rng = np.random.default_rng(0)
    parts = [rng.multivariate_normal([4.0 * j] * 6, r**LAGS, n) for j, r in enumerate([0.3, 0.8])]
    return 5000 + 100 * np.concatenate(parts), np.repeat([0, 1], n)


@pytest.mark.parametrize("name", MCLUST)
def test_each_model_reaches_mclust(name):
    X, y = load_iris(return_X_y=True)
    model = GaussianMixture(3, covariance_type=name, **from_groups(X, y)).fit(X)
    log_likelihood, n_parameters = MCLUST[name]
    gain = len(X) * model.score(X) - log_likelihood
    assert -1e-3 < gain < (2 if name == "VVE" else 1e-3)  # there, mclust stops short
    assert_allclose(model.aic(X), 2 * n_parameters - 2 * len(X) * model.score(X))
    assert model.covariances_.shape == model.precisions_.shape == (3, 4, 4)
    assert model.mixture_.covariance_type == "full"


@pytest.mark.parametrize("kind", ["EVI", "VEE", "EVE", "VEV", LowRank(2)], ids=str)
def test_em_and_the_gradient_agree_on_the_optimum(kind):
    X, y = load_wine(return_X_y=True)
    X = X[:, [0, 2, 4, 6, 9, 12]]  # whose deviations differ a thousandfold
    options = from_groups(X, y) | {"prior": "paper", "covariance_type": kind}
    scores = [GaussianMixture(3, solver=s, **options).fit(X).score(X) for s in ("em", rgmm.LBFGS())]
    assert_allclose(*scores, atol=2e-4)


@pytest.mark.parametrize("kind", ["EII", "EVV", "VVE", LowRank(2), AUTOREGRESSIVE], ids=str)
def test_the_gradient_and_hessian_match_differences(kind):
    problem = rgmm.GMMProblem(series(40)[0] / 100, 2, covariance_type=kind, noise=True)
    manifold = problem.manifold
    point = problem.initial_point(random_state=0, refine=False)
    gradient = problem.riemannian_gradient(point)
    vector = gradient / manifold.norm(point, gradient)
    costs = [problem.cost(manifold.exp(point, h * vector)) for h in (-1e-3, 0, 1e-3)]
    assert_allclose((costs[2] - costs[0]) / 2e-3, manifold.norm(point, gradient), rtol=1e-3)
    curvature = manifold.inner_product(point, vector, problem.riemannian_hessian(point, vector))
    assert_allclose(np.diff(costs, 2) / 1e-6, curvature, rtol=1e-3)


@pytest.mark.parametrize("kind", ["VEV", LowRank(1), AUTOREGRESSIVE], ids=str)
def test_every_solver_runs_on_a_structure(kind):
    problem = rgmm.GMMProblem(series()[0], 2, covariance_type=kind)
    problem = pickle.loads(pickle.dumps(problem))
    start = problem.initial_point(random_state=0)
    solvers = [
        rgmm.LBFGS(),
        rgmm.EM(),
        rgmm.SGD(max_epochs=30, random_state=0),
        ConjugateGradient(verbosity=0, max_iterations=60),
        TrustRegions(verbosity=0, max_iterations=15),
    ]
    points = [solver.run(problem, initial_point=start).point for solver in solvers]
    assert np.ptp(list(map(problem.cost, points))) < 5e-3
    again = problem.to_point(problem.to_mixture(points[0]))
    assert_allclose(problem.cost(again), problem.cost(points[0]), atol=1e-6)
    assert problem.covariance_type == str(kind)


def test_one_low_rank_component_is_factor_analysis():
    X = load_wine().data
    deviations = X.std(axis=0)
    reference = FactorAnalysis(2, tol=1e-9, max_iter=10**5, svd_method="lapack").fit(X / deviations)
    model = GaussianMixture(covariance_type=LowRank(2), prior=None, tol=1e-10).fit(X)
    assert_allclose(model.unique_variances_[0] / deviations**2, reference.noise_variance_, 1e-2)
    W = model.loadings_[0]
    assert_allclose(W @ W.T + np.diag(model.unique_variances_[0]), model.covariances_[0])
    assert_allclose(abs(W.T / deviations), abs(reference.components_), atol=5e-3)


def test_a_unique_variance_at_zero_is_floored_and_named():
    X = load_iris().data
    with pytest.warns(UserWarning, match="unique variance.*column 2 in component 0"):
        model = GaussianMixture(covariance_type=LowRank(1), prior=None).fit(X)
    assert 1e-6 <= model.unique_variances_[0, 2] / X[:, 2].var() < 1e-5


def probabilistic_pca(manifold, loadings, start):
    def covariances(*point):
        W = loadings(*point[:-1])
        return (W @ W.T + anp.exp(point[-1]) * np.eye(4))[None]

    product = manifolds.Product([*manifold, manifolds.Euclidean(1)])
    return Structure(product, covariances, lambda _: [*start, np.zeros(1)])


@pytest.mark.parametrize(
    "structure",
    [
        probabilistic_pca([manifolds.PSDFixedRank(4, 2)], lambda W: W, [np.eye(4, 2)]),
        probabilistic_pca(
            [manifolds.Stiefel(4, 2), manifolds.Positive(1, 2)],
            lambda U, lengths: U * lengths,
            [np.eye(4, 2), np.array([[2.0, 1.0]])],
        ),
        probabilistic_pca(
            [manifolds.FixedRankEmbedded(4, 4, 2)],
            lambda u, s, vt: (u * s) @ vt,
            [(np.eye(4, 2), np.array([2.0, 1.0]), np.eye(2, 4))],
        ),
    ],
    ids=["PSDFixedRank", "Stiefel", "FixedRankEmbedded"],
)
def test_other_manifolds_reach_a_closed_form(structure):
    X = load_iris().data
    model = GaussianMixture(covariance_type=structure, prior=None, tol=1e-9).fit(X)
    assert_allclose(model.covariances_[0], PCA(2).fit(X).get_covariance() * 149 / 150, atol=1e-3)


@pytest.mark.parametrize("solver", ["auto", "lbfgs", "em", "cg"])
def test_a_declared_structure_converges_in_any_units(solver):
    X, y = load_iris(return_X_y=True)
    X = X * [1e-4, 1, 1e3, 1e6]

    def covariances(factor, volumes):  # raw entries, in the data's units
        return volumes[:, None, None] * (factor @ factor.T)

    def start(mixture):
        return [np.linalg.cholesky(mixture.covariances[0]), np.ones(3)]

    manifold = manifolds.Product([manifolds.Euclidean(4, 4), manifolds.Euclidean(3)])
    structure = Structure(manifold, covariances, start, n_parameters=12)
    model = GaussianMixture(3, covariance_type=structure, solver=solver, **from_groups(X, y)).fit(X)
    assert_allclose(150 * (model.score(X) + np.log(1e5)), MCLUST["VEE"][0], atol=2e-3)
    assert_allclose(covariances(*model.structure_point_), model.covariances_, rtol=1e-9)
    assert model.n_iter_ < 60


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_structures_work_with_the_other_features(kind):
    X, y = series(150)
    rng = np.random.default_rng(1)
    holed = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    labels = np.where(rng.random(len(X)) < 0.1, y, -1)
    options = {"covariance_type": kind, "missing": "marginalize", "random_state": 0}
    for model in GaussianMixture(2, noise=True, **options), StudentMixture(2, **options):
        model.fit(holed, sample_weight=rng.integers(1, 4, len(X)), labels=labels)
        assert np.mean(model.predict(holed) == y) > 0.9
    means = [[5000.0] * 6, [5400.0] * 6]
    frozen = {"means": [1], "weights": True}
    model = GaussianMixture(2, means_init=means, weights_init=[0.4, 0.6], frozen=frozen, **options)
    model.fit(X)
    assert model.means_[1].tolist() == means[1]
    assert model.weights_.tolist() == [0.4, 0.6]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_fit_goes_on_after_pickling_and_equals_that_on_dask(kind):
    X, y = series()
    model = GaussianMixture(2, covariance_type=kind, random_state=0, warm_start=True).fit(X)
    assert adjusted_rand_score(y, model.predict(X)) > 0.9
    restored = pickle.loads(pickle.dumps(model))
    assert restored.bic(X) == model.bic(X)
    assert restored.fit(X).n_iter_ <= 2
    assert_allclose(restored.score(X), model.score(X), atol=1e-5)
    assert_allclose(clone(model).fit(da.from_array(X, (200, 6))).score(X), model.score(X), 1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [*MCLUST, LowRank(2), AUTOREGRESSIVE], ids=str)
def test_rounded_constant_sparse_and_copied_columns(kind):
    X, y = series(100)
    X = np.round(X / 100)
    X[:, 3] = 7
    X[:, 4] = np.arange(len(X)) % 40 == 0
    X[:, 5] = X[:, 0]
    model = GaussianMixture(2, covariance_type=kind, random_state=0).fit(X)
    assert model.converged_
    assert np.isfinite(model.score(X))
    if kind is not AUTOREGRESSIVE:  # which does not describe these columns
        assert adjusted_rand_score(y, model.predict(X)) > 0.7


def test_the_number_of_components_is_chosen():
    for kind in "VEV", LowRank(1):
        model = GaussianMixture("auto", covariance_type=kind, random_state=0).fit(series()[0])
        assert model.n_components_ == 2


def test_the_plain_models_stream_and_freeze_under_mclusts_names():
    X = np.random.default_rng(0).permutation(series(600)[0])
    named, plain = (GaussianMixture(2, covariance_type=t, random_state=0) for t in ("VVI", "diag"))
    for batch in np.split(X, 4):
        named.partial_fit(batch)
        plain.partial_fit(batch)
    assert_allclose(named.covariances_, plain.mixture_.covariances, rtol=1e-6)
    precisions = np.tile(np.eye(6) / 1e4, (2, 1, 1))
    options = {"precisions_init": precisions, "frozen": {"covariances": True}, "random_state": 0}
    assert_allclose(
        GaussianMixture(2, covariance_type="EEE", **options).fit(X).precisions_, precisions
    )


def test_a_sweep_of_all_models_searches_once_for_each_size(monkeypatch):
    from rgmm.search.search import Search

    sizes = []
    run = Search.run
    monkeypatch.setattr(
        Search, "run", lambda s, p: sizes.append(len(s.template.means)) or run(s, p)
    )
    X = load_iris().data
    selection = rgmm.select_n_components(X, [1, 2, 3], covariance_type="all", random_state=0)
    assert sorted(sizes) == [1, 2, 3]
    assert len(selection.table["bic"]) == 42
    assert (selection.model.covariance_type, selection.model.n_components) == ("VEV", 2)
    assert_allclose(selection.table["bic"].min(), 561.73, atol=0.05)  # mclust's


def scaled(matrix):
    return lambda v: v[:, None, None] * matrix


def ones(_):
    return np.ones(2)


@pytest.mark.parametrize(
    ("covariances", "start", "message"),
    [
        (scaled(-np.eye(6)), ones, "positive definite"),
        (scaled(np.triu(np.ones((6, 6)))), ones, "symmetric"),
        (scaled(np.eye(3)), ones, r"\(2, 6, 6\)"),
        (scaled(np.eye(6) * 1j), ones, "real numbers"),
        (lambda v: scaled(np.eye(6))(v[:2]), lambda _: np.ones(3), "lie on the Euclidean"),
        (
            lambda v: np.stack([toeplitz(each * 0.5 ** LAGS[0]) for each in v]),
            ones,
            "not differentiable",
        ),
        (lambda v: anp.round(v)[:, None, None] * np.eye(6), ones, "not differentiable"),
    ],
)
def test_a_wrong_structure_is_named_before_any_search(covariances, start, message, monkeypatch):
    monkeypatch.setattr("rgmm.search.search.Search.run", None)
    structure = Structure(manifolds.Euclidean(2), covariances, start)
    X = series(30)[0]
    with pytest.raises(ValueError, match=message):
        GaussianMixture(2, covariance_type=structure).fit(X)
    with pytest.raises(ValueError, match=message):
        rgmm.GMMProblem(X, 2, covariance_type=structure)


def test_what_cannot_work_is_refused_with_the_reason():
    X = series(30)[0]
    with pytest.raises(ValueError, match="steps would leave the structure"):
        GaussianMixture(2, covariance_type="VVE").partial_fit(X)
    with pytest.raises(ValueError, match="made for one number"):
        GaussianMixture("auto", covariance_type=AUTOREGRESSIVE).fit(X)
    with pytest.raises(ValueError, match="cannot be frozen"):
        GaussianMixture(2, covariance_type="VVE", frozen={"covariances": True}).fit(X)
    with pytest.raises(ValueError, match="more columns than its rank"):
        GaussianMixture(2, covariance_type=LowRank(6)).fit(X)
    with pytest.raises(ValueError, match="rank"):
        LowRank(0)
    with pytest.raises(ValueError, match="pymanopt manifold"):
        Structure(decaying, decaying, ones)
    model = GaussianMixture(2, covariance_type=LowRank(1), random_state=0).fit(X)
    with pytest.raises(ValueError, match="fitted as 'LowRank"):
        model.set_params(covariance_type="EII").bic(X)
    assert not hasattr(model.fit(X), "loadings_")


def test_a_structure_may_have_a_fixed_volume():
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 2000)
    correlated = Structure(
        manifolds.Euclidean(1),
        lambda z: (np.eye(2) + anp.tanh(z[0]) * (1 - np.eye(2)))[None],
        lambda _: np.zeros(1),
    )
    point = GaussianMixture(covariance_type=correlated).fit(X).structure_point_
    assert_allclose(np.tanh(point), 0.6, atol=0.03)
