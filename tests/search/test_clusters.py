"""Data whose groups are known: the default fit finds them, and shrinks no more than it should."""

import numpy as np
import pytest
import sklearn.mixture
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import multigammaln
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score

import rgmm
from rgmm import GaussianMixture
from rgmm.search import evidence
from tests.helpers import TYPES

SEEDS = range(3)


def agreement(X, labels, estimator=GaussianMixture, **options):
    fits = (estimator(len(set(labels)), random_state=seed, **options) for seed in SEEDS)
    return np.median([adjusted_rand_score(labels, fit.fit_predict(X)) for fit in fits])


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize(("n", "d", "n_groups"), [(45, 30, 3), (120, 90, 5), (40, 150, 2)])
def test_separated_groups_with_few_rows_for_each_column(kind, n, d, n_groups):
    X, labels = datasets.make_blobs(n, d, centers=n_groups, center_box=(-4, 4), random_state=1)
    assert agreement(X, labels, covariance_type=kind) == 1


def test_the_bundled_tables_are_clustered_better_than_by_scikit_learn():
    loaders = datasets.load_iris, datasets.load_wine, datasets.load_breast_cancer
    tables = [load(return_X_y=True) for load in loaders]
    leads = [agreement(*t) - agreement(*t, sklearn.mixture.GaussianMixture) for t in tables]
    assert np.mean(leads) > 0.05
    assert min(leads) > -0.15


def test_groups_that_differ_only_in_shape_are_found():
    rng, labels = np.random.default_rng(0), np.arange(900) % 3
    X = rng.normal(size=(900, 6)) * np.where(np.arange(6) // 2 == labels[:, None], 3, 0.15)
    assert agreement(X @ stats.ortho_group.rvs(6, random_state=0), labels) > 0.95


def test_heavy_tails_leave_no_component_idle():
    X = rgmm.datasets.image_patches(6000, 24)
    for seed in SEEDS:
        assert GaussianMixture(6, random_state=seed).fit(X).weights_.min() > 0.01


def test_a_grid_of_many_clusters_is_found():
    labels = np.arange(4900) % 49
    X = np.random.default_rng(0).normal(size=(4900, 2)) + 9 * np.c_[labels // 7, labels % 7]
    assert agreement(X, labels) > 0.995


def test_a_thin_cluster_is_not_inflated():
    X = np.random.default_rng(0).normal(size=(600, 4)) + 12 * (np.arange(600) % 3)[:, None]
    X[::3, 0] *= 0.02
    model = GaussianMixture(3, random_state=0).fit(X)
    assert model.covariances_[:, 0, 0].min() == pytest.approx(X[::3, 0].var(), rel=0.15)


def test_shrinkage_fades_as_rows_grow():
    rng, gaps = np.random.default_rng(0), []
    for n in 60, 6000:
        X = rng.normal(size=(n, 5)) + 20 * (np.arange(n) % 2)[:, None]
        model = GaussianMixture(2, random_state=0).fit(X)
        gaps.append(
            np.abs(model.covariances_[model.predict(X[:1])[0]] - np.cov(X[::2].T, bias=True)).max()
        )
    assert gaps[1] < 1e-3 < 0.01 < gaps[0]


@pytest.mark.parametrize("normalized", [False, True])
def test_a_histogram_is_fitted_like_its_values(normalized):
    truth = rgmm.Mixture([0.5, 0.3, 0.2], [[-5], [0], [7]], [[[1]], [[0.6]], [[2]]])
    counts, edges = np.histogram(truth.sample(30_000, random_state=0)[0], bins=30)
    centres, weights = (
        (edges[1:, None] + edges[:-1, None]) / 2,
        np.sqrt(2) * (counts + 0.3) / 30_000 if normalized else counts,
    )
    for seed in SEEDS:
        model = GaussianMixture(3, random_state=seed).fit(centres, sample_weight=weights)
        assert_allclose(np.sort(model.means_, axis=0), truth.means, atol=0.1)


@pytest.mark.parametrize("step", [1, 0.25])
def test_rounding_adds_no_components(step):
    rng = np.random.default_rng(3)
    X = step * np.rint(rng.normal(size=(400, 2)) + 15 * (np.arange(400) % 2)[:, None])
    assert rgmm.select_n_components(X, range(1, 6), random_state=0).model.n_components == 2
    assert GaussianMixture("auto", random_state=0).fit(X).n_components_ == 2


def test_a_spike_that_fills_the_sample_of_scales_stays_sharp():
    X = np.zeros((30_000, 1))
    X[::600, 0] = np.random.default_rng(0).gamma(9, 40, 50)
    model = GaussianMixture(2, random_state=0).fit(X)
    assert_allclose(np.sort(model.weights_), [50 / 30_000, 1 - 50 / 30_000], rtol=0.01)
    assert model.covariances_.min() < 1e-2


def test_the_evidence_of_a_shape_is_the_inverse_wishart_marginal():
    rows = np.random.default_rng(0).normal(size=(12, 3)) * [1, 2, 0.5]
    scatter, (n, d) = rows.T @ rows, rows.shape
    found = evidence._shape_evidence(np.linalg.eigvalsh(scatter), np.array(n), d)
    for strength, value in zip(evidence._STRENGTHS, found, strict=True):
        degrees = strength + d + 1
        expected = multigammaln((degrees + n) / 2, d) - multigammaln(degrees / 2, d)
        expected += degrees * d / 2 * np.log(strength) + n * d / 2 * np.log(2)
        expected -= (degrees + n) / 2 * np.linalg.slogdet(strength * np.eye(d) + scatter)[1]
        assert value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_bare_solvers_are_as_safe_as_em(seed):
    X = rgmm.datasets.image_patches(8000, 15)
    problem = rgmm.GMMProblem(X, 5)
    start = problem.initial_point(random_state=seed, n_candidates=5)
    solvers = (
        rgmm.EM(min_cost_decrease=1e-6),
        rgmm.LBFGS(min_cost_decrease=1e-6),
        rgmm.SGD(random_state=seed),
    )
    results = [solver.run(problem, initial_point=start) for solver in solvers]
    for result in results:
        assert result.cost < results[0].cost + 0.1
        assert problem.to_mixture(result.point).weights.min() * len(X) > 16


def blobs(sizes, d, seed=0):
    rng, labels = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    centres = (
        12
        * np.c_[
            np.arange(len(sizes)) // 3, np.arange(len(sizes)) % 3, np.zeros((len(sizes), d - 2))
        ]
    )
    return rng.normal(size=(len(labels), d)) + centres[labels], labels


@pytest.mark.parametrize("kind", ["full", "tied"])
@pytest.mark.parametrize("sentinel", [99_999_999, 1e30])
def test_one_sentinel_in_a_large_table_gets_its_own_component(kind, sentinel):
    X, labels = blobs([10_000] * 3, 4)
    for seed in SEEDS:
        with pytest.warns(UserWarning, match="almost no rows"):
            model = GaussianMixture(4, covariance_type=kind, random_state=seed)
            model.fit(np.r_[X, np.full((1, 4), sentinel)])
        assert adjusted_rand_score(labels, model.predict(X)) == 1


@pytest.mark.parametrize("decimals", [2, 4])
def test_a_rounded_total_starves_no_component(decimals):
    X, labels = blobs([800] * 6, 8)
    assert agreement(np.c_[X, X.sum(axis=1)].round(decimals), labels) > 0.99


@pytest.mark.parametrize("kind", TYPES)
def test_many_small_clusters_beside_a_large_one(kind):
    assert agreement(*blobs([18_600] + [200] * 7, 3), covariance_type=kind) > 0.99


def test_survey_weights_are_not_counts():
    X = blobs([500] * 4, 5)[0]
    weights = np.random.default_rng(0).uniform(1, 100, len(X))
    assert GaussianMixture("auto", random_state=0).fit(X, sample_weight=weights).n_components_ == 4


def test_one_hot_columns_that_decide_the_groups_are_named():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(900, 2)), np.eye(3)[rng.integers(3, size=900)]]
    with pytest.warns(UserWarning, match="decided by column 2, column 3, column 4"):
        GaussianMixture(3, random_state=0).fit(X)


@pytest.mark.parametrize("seed", range(2))
def test_wide_groups_do_not_starve_on_the_sample_of_the_search(seed):
    X = rgmm.datasets.image_patches(30_000)[:, :20]
    model = GaussianMixture(16, tol=1e-3, random_state=seed).fit(X)
    assert len(X) * model.weights_.min() > 5 * X.shape[1]
