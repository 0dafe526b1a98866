import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn.mixture
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.optimizers import ConjugateGradient
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rgmm
import rgmm.fitting.solvers
from rgmm import GaussianMixture
from tests import helpers
from tests.helpers import assert_same_mixture, draw, start_arguments

X, TRUTH = draw()


@parametrize_with_checks([GaussianMixture(), GaussianMixture(2, search_effort=0.25)])
def test_scikit_learn_conventions(estimator, check):
    if estimator.n_components > 1 and "sample_weight_equivalence" in check.func.__name__:
        pytest.skip("Shuffled rows give other random starts; see test_weights_count_as_repeats.")
    check(estimator)


@pytest.mark.parametrize(
    "solver",
    [*rgmm.fitting.solvers.SOLVERS, rgmm.LBFGS(), ConjugateGradient(verbosity=0)],
    ids=lambda solver: str(solver),
)
@pytest.mark.parametrize("reg_covar", [0, 0.05])
def test_matches_scikit_learn_from_one_start(solver, reg_covar):
    rows, truth = draw(spread=8)
    options = {"reg_covar": reg_covar, "tol": 1e-10, **start_arguments(truth)}
    ours = GaussianMixture(3, solver=solver, prior=None, random_state=0, **options).fit(rows)
    peer = sklearn.mixture.GaussianMixture(3, **options).fit(rows)
    assert ours.converged_
    for name in ("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"):
        assert_allclose(getattr(ours, name), getattr(peer, name), atol=1e-4)
    for name in ("score", "bic", "aic", "score_samples", "predict_proba", "predict"):
        assert_allclose(getattr(ours, name)(rows), getattr(peer, name)(rows), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("solver", rgmm.fitting.solvers.SOLVERS)
def test_solvers_converge_under_overlap_and_warn_if_stopped(solver):
    rows, truth = draw(1500, 2, 2, spread=0.8)
    options = {"solver": solver, "random_state": 0, "tol": 1e-8, **start_arguments(truth)}
    peer = sklearn.mixture.GaussianMixture(2, tol=1e-9, max_iter=5000, **start_arguments(truth))
    model = GaussianMixture(2, **options).fit(rows)
    assert model.converged_
    assert model.lower_bound_ == pytest.approx(peer.fit(rows).score(rows), abs=1e-5)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model.set_params(max_iter=2).fit(rows)
    assert (model.converged_, model.n_iter_) == (False, 2)
    assert model.lower_bounds_[-1] == model.lower_bound_ == pytest.approx(model.score(rows))


def test_a_given_start_is_not_searched_from():
    rows = np.random.default_rng(0).normal(size=(300, 1)) + np.repeat([0, 20, 200], 100)[:, None]
    model = GaussianMixture(3, means_init=[[10], [199], [201]]).fit(rows)
    assert model.means_[0, 0] == pytest.approx(10, abs=0.5)
    assert GaussianMixture(3, random_state=0).fit(rows).lower_bound_ > model.lower_bound_ + 0.5
    untouched = GaussianMixture(3, max_iter=0, **start_arguments(TRUTH)).fit(X)
    assert_same_mixture(untouched.mixture_, TRUTH, 1e-12)


@pytest.mark.parametrize("name", ["weights_init", "means_init", "precisions_init"])
def test_each_part_of_a_start_is_honoured_alone(name):
    given = start_arguments(TRUTH)[name]
    model = GaussianMixture(3, max_iter=0, random_state=0, **{name: given}).fit(X)
    assert_allclose(getattr(model, name.removesuffix("init")), given, atol=1e-12)


@pytest.mark.parametrize("kind", rgmm.search.starts.SKLEARN_KINDS)
def test_every_kind_of_start_finds_separated_clusters(kind):
    model = GaussianMixture(3, init_params=kind, n_init=2, random_state=0).fit(X)
    assert model.lower_bound_ > TRUTH.log_density(X).mean()


def test_the_search_finds_many_clusters_that_a_single_start_misses():
    gaps = {0: [], 1: []}
    for seed in range(3):
        rows, truth = draw(4000, 15, 3, spread=5, seed=seed)
        for effort, found in gaps.items():
            model = GaussianMixture(15, search_effort=effort, random_state=seed).fit(rows)
            found.append(model.lower_bound_ - truth.log_density(rows).mean())
    assert min(gaps[1]) > 0 > min(gaps[0])


def test_work_on_samples_does_not_starve_components_seeded_on_outliers():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(40_000, 10)) * np.exp(rng.normal(size=(40_000, 1)))
    seeds = np.argsort(np.linalg.norm(rows, axis=1))[[0, -1, -2]]
    start = start_arguments(rgmm.Mixture(np.full(3, 1 / 3), rows[seeds], [np.cov(rows.T)] * 3))
    auto, em = (GaussianMixture(3, solver=s, random_state=0, **start) for s in ("auto", "em"))
    assert auto.fit(rows).lower_bound_ > em.fit(rows).lower_bound_ - 1e-5


def test_auto_needs_few_full_iterations_on_many_rows():
    rows, truth = draw(150_000, 3, 2, spread=1.5)
    start = start_arguments(rgmm.Mixture(np.full(3, 1 / 3), rows[:3], truth.covariances))
    auto, plain = (
        GaussianMixture(3, solver=s, random_state=0, **start).fit(rows) for s in ("auto", "lbfgs")
    )
    assert auto.n_iter_ < 0.6 * plain.n_iter_
    assert auto.lower_bound_ == pytest.approx(plain.lower_bound_, abs=1e-4)


def test_warm_start_continues():
    rows = draw(2000, spread=0.7)[0]
    model = GaussianMixture(3, warm_start=True, max_iter=1, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        scores = [model.fit(rows).lower_bound_ for _ in range(5)]
    assert (np.diff(scores) > 0).all()
    with pytest.raises(ValueError, match="clone"):
        model.set_params(n_components=2).fit(rows)


def test_pipeline_grid_search_and_feature_names():
    pipeline = make_pipeline(StandardScaler(), GaussianMixture(random_state=0))
    grid = GridSearchCV(pipeline, {"gaussianmixture__n_components": [1, 3]}, cv=2).fit(X)
    assert grid.best_params_ == {"gaussianmixture__n_components": 3}
    frame = pd.DataFrame(X, columns=list("abc"))
    model = GaussianMixture(3, random_state=0).fit(frame)
    assert list(model.feature_names_in_) == list("abc")
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[list("cba")])


def test_sampling_has_its_own_seed():
    model = GaussianMixture(3, random_state=0).fit(X)
    rows, labels = model.sample(50, random_state=1)
    assert_array_equal(rows, model.sample(50, random_state=1)[0])
    assert not np.array_equal(rows, model.sample(50)[0])
    assert (np.diff(labels) >= 0).all()


def test_holds_no_rows_and_leaves_global_random_state_alone():
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    assert len(pickle.dumps(GaussianMixture(3).fit(draw(20_000)[0]))) < 5000
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


def test_a_newer_pickle_is_refused():
    with pytest.raises(ValueError, match="Upgrade rgmm"):
        GaussianMixture().__setstate__({"_rgmm_version": 2})


def test_verbose_prints_progress(capsys):
    GaussianMixture(3, verbose=2, verbose_interval=1, **start_arguments(TRUTH)).fit(X)
    assert "Iteration 1\t cost" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"covariance_type": "diag"}, X, "only 'full'"),
        ({"solver": "newton"}, X, "solver"),
        ({"tol": -1}, X, "tol"),
        ({"search_effort": "high"}, X, "search_effort"),
        ({"random_state": "a"}, X, "random_state"),
        ({"weights_init": [1, 1, 1]}, X, "weights_init"),
        ({"means_init": np.zeros((2, 3))}, X, "means_init"),
        ({"precisions_init": np.zeros((3, 3, 3))}, X, r"precisions_init\[0\]"),
        ({}, np.full((9, 2), np.nan), "NaN"),
        ({"prior": None}, np.repeat(X[:3, :2], 9, axis=0), "collapsed"),
        ({}, np.zeros((3, 200_000)), r"need about [\d,.]+ GB"),
    ],
)
def test_an_error_names_its_cause_and_leaves_the_model(options, rows, message):
    model = GaussianMixture(3, search_effort=0, random_state=0).fit(X)
    before = pickle.dumps(model.set_params(**options))
    with pytest.raises(ValueError, match=message):
        model.fit(rows)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("size", [2, 50, 4000])
def test_partial_fit_learns_a_stream(size):
    rows, truth = draw(2000 if size == 2 else 20_000, 3, 4)
    model = GaussianMixture(3, random_state=0)
    for first in range(0, len(rows), size):
        model.partial_fit(rows[first : first + size])
    assert model.score(rows) > helpers.log_density(truth, rows).mean() - 0.02
    assert len(pickle.dumps(model)) < 5000


def test_partial_fit_continues_a_fit_and_follows_weights():
    rng = np.random.default_rng(0)
    model = GaussianMixture().fit(rng.normal(size=(100, 1)))
    for _ in range(100):
        batch = np.r_[rng.normal(5, 2, size=(50, 1)), np.full((9, 1), 1e6)]
        model.partial_fit(batch, sample_weight=np.r_[np.ones(50), np.zeros(9)])
    assert model.means_[0, 0] == pytest.approx(5, abs=0.15)
    assert model.covariances_[0, 0, 0] == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize("criterion", ["bic", "aic", "icl", "held-out"])
def test_selection_finds_the_number_of_components(criterion):
    rows = draw(900, spread=6)[0]
    selection = rgmm.select_n_components(rows, [1, 2, 3, 8], criterion=criterion, random_state=0)
    assert selection.model.n_components == 3 or criterion == "aic"
    values = selection.table[criterion] * (-1 if criterion == "held-out" else 1)
    assert selection.table["n_components"][values.argmin()] == selection.model.n_components
    assert selection.model.lower_bound_ == pytest.approx(selection.model.score(rows))


def test_icl_is_bic_of_the_completed_likelihood():
    rows = draw(300, spread=1)[0]
    selection = rgmm.select_n_components(rows, [2], random_state=0)
    completed = helpers.log_terms(selection.model.mixture_, rows).max(axis=1).sum()
    assert selection.table["icl"][0] == pytest.approx(-2 * completed + 19 * np.log(300))
