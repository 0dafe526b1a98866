import copy
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn.mixture
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.optimizers import ConjugateGradient, NelderMead, SteepestDescent, TrustRegions
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import rgmm
from rgmm import GaussianMixture
from rgmm.fitting.settings import SOLVERS
from tests.fitting.cases import (
    FITTED,
    TYPES,
    assert_same_fit,
    blobs,
    each_type,
    log_likelihood,
    parameters,
    start,
)

Peer = sklearn.mixture.GaussianMixture
X, CLASSES = blobs()
OVERLAPPING, SIDES = blobs(600, 2, gap=1.2)


def fitted(kind="full", **options):
    return GaussianMixture(3, covariance_type=kind, random_state=0, **options).fit(X)


def peer(kind):
    return Peer(3, **start(kind, X * 1.1, CLASSES)).fit(X * 1.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "model",
    [
        *(GaussianMixture(covariance_type=kind) for kind in TYPES),
        *(GaussianMixture(covariance_type=kind, missing="marginalize") for kind in TYPES),
        GaussianMixture(2, search_effort=0.25, half_life=100),
    ],
    ids=repr,
)
def test_scikit_learn_conventions(model):
    reason = "Repeated rows give other random starts than weights do."
    known = {"check_sample_weight_equivalence_on_dense_data": reason}
    results = check_estimator(model, expected_failed_checks=known if model.half_life else None)
    assert sum(result["status"] == "passed" for result in results) > 30


@each_type
@pytest.mark.parametrize("reg_covar", [0, 1e-6, 0.05, 1.0])
def test_every_solver_reaches_scikit_learns_fixed_point(kind, reg_covar):
    rows, classes = blobs(gap=2.5 + 1.5 * reg_covar)  # closer clusters would merge
    options = {"reg_covar": reg_covar, "max_iter": 5000, **start(kind, rows, classes)}
    theirs = Peer(3, tol=1e-14, **options).fit(rows)
    for solver in SOLVERS:
        ours = GaussianMixture(3, solver=solver, prior=None, tol=1e-13, random_state=0, **options)
        assert ours.fit(rows).converged_, solver
        assert_same_fit(ours, theirs, 1e-4)
    for name in ("score", "bic", "aic", "score_samples", "predict_proba", "predict"):
        assert_allclose(getattr(ours, name)(rows), getattr(theirs, name)(rows), atol=1e-3)


@pytest.mark.parametrize(
    "reg_covar",
    [0, 1.0],
)
def test_optimizer_objects_reach_scikit_learns_fixed_point(reg_covar):
    rows, classes = blobs(gap=2.5 + 1.5 * reg_covar)
    for kind in TYPES:
        options = {"reg_covar": reg_covar, "max_iter": 5000, **start(kind, rows, classes)}
        theirs = Peer(3, tol=1e-14, **options).fit(rows)
        for solver in (rgmm.LBFGS(), rgmm.EM(), TrustRegions(verbosity=0)):
            ours = GaussianMixture(3, solver=solver, prior=None, tol=1e-12, **options).fit(rows)
            assert ours.converged_, (kind, solver)
            assert_same_fit(ours, theirs, 1e-4)


@each_type
@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_converge_under_overlap_and_warn_if_stopped(kind, solver):
    given = {**start(kind, OVERLAPPING, SIDES), "weights_init": [0.2, 0.8]}
    model = GaussianMixture(2, solver=solver, random_state=0, tol=1e-9, prior=None, **given)
    assert model.fit(OVERLAPPING).converged_
    onward = {f"{name}_init": getattr(model, f"{name}_") for name in ("weights", "means")}
    theirs = Peer(2, covariance_type=kind, tol=1e-9, precisions_init=model.precisions_, **onward)
    assert model.lower_bound_ > theirs.fit(OVERLAPPING).score(OVERLAPPING) - 1e-6
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model.set_params(max_iter=2).fit(OVERLAPPING)
    assert (model.converged_, model.n_iter_) == (False, 2)
    assert model.lower_bounds_[-1] == model.lower_bound_ == pytest.approx(model.score(OVERLAPPING))


@pytest.mark.parametrize(
    "solver",
    [
        rgmm.LBFGS(max_iterations=2),
        rgmm.LBFGS(max_cost_evaluations=2),
        rgmm.EM(max_iterations=2),
        rgmm.SGD(max_epochs=1, random_state=0),
        ConjugateGradient(max_iterations=2, verbosity=0),
        SteepestDescent(min_step_size=10, verbosity=0),
        TrustRegions(max_iterations=1, verbosity=0),
    ],
    ids=str,
)
def test_an_optimizer_that_stops_at_a_limit_has_not_converged(solver):
    before = pickle.dumps(solver)
    with pytest.warns(ConvergenceWarning):
        model = GaussianMixture(2, solver=solver, means_init=[[-2, 2], [0, 0]]).fit(OVERLAPPING)
    assert not model.converged_
    assert pickle.dumps(solver) == before


@pytest.mark.filterwarnings("ignore:Component")
def test_a_given_start_is_not_searched_from():
    rows = np.random.default_rng(0).normal(size=(300, 1)) + np.repeat([0, 20, 200], 100)[:, None]
    model = GaussianMixture(3, means_init=[[10], [199], [201]]).fit(rows)
    assert model.means_[0, 0] == pytest.approx(10, abs=0.5)
    assert GaussianMixture(3, random_state=0).fit(rows).lower_bound_ > model.lower_bound_ + 0.5


@each_type
@pytest.mark.parametrize("name", ["weights_init", "means_init", "precisions_init"])
def test_each_part_of_a_start_is_honoured_alone(kind, name):
    given = start(kind, X[:50], CLASSES[:50])[name]
    model = fitted(kind, max_iter=0, **{name: given})
    assert_allclose(getattr(model, name.removesuffix("init")), given, atol=1e-12)


@each_type
@pytest.mark.parametrize("method", ["auto", "kmeans", "k-means++", "random", "random_from_data"])
def test_every_kind_of_start_finds_separated_clusters(kind, method):
    assert adjusted_rand_score(CLASSES, fitted(kind, init_params=method, n_init=2).predict(X)) == 1


@pytest.mark.filterwarnings("ignore:Component")
def test_n_init_keeps_the_best_of_its_starts(capsys):
    rows, gains = blobs(240, 8, gap=4)[0], []
    for seed in range(3):
        options = {"search_effort": 0, "init_params": "random_from_data", "random_state": seed}
        one = GaussianMixture(8, **options).fit(rows)
        many = GaussianMixture(8, n_init=6, verbose=1, **options).fit(rows)
        gains.append(many.lower_bound_ - one.lower_bound_)
        assert "Initialization 5\n" in capsys.readouterr().out
    assert min(gains) >= 0
    assert max(gains) > 0.01


def test_work_on_samples_does_not_starve_components_seeded_on_outliers():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(40_000, 10)) * np.exp(rng.normal(size=(40_000, 1)))
    given = {
        "weights_init": np.full(3, 1 / 3),
        "means_init": rows[np.argsort(np.linalg.norm(rows, axis=1))[[0, -300, -600]]],
        "precisions_init": [np.linalg.inv(np.cov(rows.T))] * 3,
    }
    auto, em = (GaussianMixture(3, solver=s, random_state=0, **given) for s in ("auto", "em"))
    assert auto.fit(rows).lower_bound_ > em.fit(rows).lower_bound_ - 1e-5
    assert auto.weights_.min() * len(rows) > 100


def test_auto_needs_fewer_full_iterations_on_many_rows():
    rows = blobs(100_000, gap=2)[0]
    options = {"means_init": [[0, 1], [1, 1], [2, 3]], "random_state": 0}
    auto, plain = (GaussianMixture(3, solver=s, **options).fit(rows) for s in ("auto", "lbfgs"))
    assert auto.n_iter_ < plain.n_iter_
    assert auto.lower_bound_ == pytest.approx(plain.lower_bound_, abs=1e-4)


@each_type
def test_weights_count_as_repeats(kind):
    counts, given = np.arange(len(SIDES)) % 3, start(kind, OVERLAPPING, SIDES)
    model = GaussianMixture(2, prior=None, tol=1e-13, **given)
    repeated = OVERLAPPING.repeat(counts, axis=0)
    assert_same_fit(clone(model).fit(repeated), model.fit(OVERLAPPING, sample_weight=counts), 1e-4)
    assert model.bic(OVERLAPPING, counts) == pytest.approx(model.bic(repeated))


@each_type
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_warm_start_continues(kind):
    given = {"covariance_type": kind, "means_init": [[-2, 2], [0, 0]], "solver": "em"}
    model = GaussianMixture(2, warm_start=True, max_iter=1, **given)
    for _ in range(5):
        model.fit(OVERLAPPING)
    assert_same_fit(model, GaussianMixture(2, max_iter=5, **given).fit(OVERLAPPING), 1e-9)
    with pytest.raises(ValueError, match="clone"):
        model.set_params(n_components=3, means_init=None).fit(OVERLAPPING)


@each_type
def test_a_warm_start_keeps_the_optimum_and_the_indices(kind):
    model = fitted(kind, warm_start=True, tol=1e-10)
    first, groups = copy.deepcopy(model), model.predict(X)
    assert_same_fit(model.fit(X), first, 1e-6)
    assert_array_equal(model.fit(X + 1).predict(X + 1), groups)
    assert adjusted_rand_score(CLASSES, model.fit(X + 1e3).predict(X + 1e3)) == 1


def test_clusters_that_stay_keep_their_indices_when_another_leaves():
    for kind in TYPES:
        for leaving, shift in ((0, [60, 0]), (1, [0, -60]), (2, [-60, 9])):
            model = fitted(kind, warm_start=True)
            groups, moved = model.predict(X), X + np.outer(leaving == CLASSES, shift)
            assert_array_equal(model.fit_predict(moved), groups)


@each_type
@pytest.mark.parametrize("source", ["precisions_cholesky_", "covariances_"])
def test_a_model_assembled_by_hand(kind, source):
    theirs, ours = peer(kind), GaussianMixture(3, covariance_type=kind)
    for name in ("weights_", "means_", source):
        with pytest.raises(NotFittedError):
            ours.predict(X)
        setattr(ours, name, getattr(theirs, name).tolist())
    for model in (pickle.loads(pickle.dumps(ours)), ours, copy.deepcopy(ours)):
        for name in ("score_samples", "predict_proba", "bic", "aic"):
            assert_allclose(getattr(model, name)(X), getattr(theirs, name)(X), atol=1e-9)
        assert model.sample(4)[0].shape == (4, 2)
    assert not hasattr(clone(ours), "mixture_")
    assert_array_equal(ours.set_params(warm_start=True).fit(X).predict(X), CLASSES)


@each_type
@pytest.mark.parametrize("convert", [np.array, np.ndarray.tolist, np.ma.array])
def test_the_last_edit_counts_and_survives_copies(kind, convert):
    model, theirs = fitted(kind), peer(kind)

    def assert_scores(covariances):
        expected = log_likelihood(kind, X, theirs.weights_, theirs.means_, covariances)
        for each in (pickle.loads(pickle.dumps(model)), model, model, copy.deepcopy(model)):
            assert each.score(X) == pytest.approx(expected, rel=1e-10)
        assert model.mixture_.log_density(X).mean() == pytest.approx(expected, rel=1e-10)

    model.weights_, model.means_[:] = convert(theirs.weights_), theirs.means_
    model.covariances_ = convert(2 * theirs.covariances_)
    assert_scores(2 * theirs.covariances_)
    model.precisions_cholesky_ = convert(theirs.precisions_cholesky_ / 2)
    assert_scores(4 * theirs.covariances_)
    model.covariances_[:] = convert(3 * theirs.covariances_)
    assert_scores(3 * theirs.covariances_)


def test_an_edit_survives_joblibs_memory_maps(tmp_path):
    model = fitted()
    model.covariances_ *= 3
    joblib.dump(model, tmp_path / "model")
    assert joblib.load(tmp_path / "model", mmap_mode="r").score(X) == model.score(X)


@each_type
def test_a_model_pruned_by_hand_goes_on(kind):
    model = fitted(kind, means_init=[[0, 0], [8, 8], [16, 16]]).set_params(n_components=2)
    for name in FITTED[: 2 if kind == "tied" else None]:
        setattr(model, name, getattr(model, name)[:2])
    rows, classes = X[CLASSES < 2], CLASSES[CLASSES < 2]
    assert_array_equal(model.partial_fit(rows).predict(rows), classes)
    assert model.n_components_ == 2


def test_weights_may_be_typed_to_a_few_digits():
    model = fitted(weights_init=[0.33] * 3)
    expected, model.weights_ = model.score(X), np.full(3, 0.333)
    assert model.score(X) == pytest.approx(expected, abs=1e-6)


@each_type
def test_the_underscore_methods_agree_with_scikit_learn(kind):
    ours, theirs = fitted(kind), Peer(3, covariance_type=kind)
    vars(theirs).update({name: getattr(ours, name) for name in FITTED})
    assert ours._n_parameters() == theirs._n_parameters()
    assert_allclose(ours._estimate_log_weights(), theirs._estimate_log_weights())
    for name in ("_estimate_log_prob", "_estimate_weighted_log_prob"):
        assert_allclose(getattr(ours, name)(X), getattr(theirs, name)(X), rtol=1e-9)
    for name in ("_estimate_log_prob_resp", "_e_step"):
        for a, b in zip(getattr(ours, name)(X), getattr(theirs, name)(X), strict=True):
            assert_allclose(a, b, atol=1e-9)


@each_type
def test_a_wrong_shape_is_named_beside_the_right_one(kind):
    model, wrong = fitted(kind), np.ones((3, 5))
    for name in ("covariances_", "precisions_cholesky_", "weights_", "precisions_init"):
        right = model.weights_ if name == "weights_" else model.covariances_
        setattr(edited := copy.deepcopy(model), name, wrong)
        with pytest.raises(ValueError, match=name) as error:
            edited.fit(X) if name.endswith("init") else edited.predict(X)
        assert str(right.shape) in str(error.value)
        assert "(3, 5)" in str(error.value)


def test_a_changed_type_is_noticed_where_the_shapes_agree():
    model = GaussianMixture(2, covariance_type="diag", means_init=[[0, 0], [8, 8]])
    model.fit(X[CLASSES < 2]).covariances_ = np.array([[2.0, 1.0], [1.0, 2.0]])
    score = model.score(X)
    with pytest.raises(ValueError, match="fitted as 'diag'"):
        model.set_params(covariance_type="tied").score(X)
    assert model.set_params(covariance_type="diag").score(X) == score


def test_pipeline_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), GaussianMixture(random_state=0))
    grid = GridSearchCV(pipeline, {"gaussianmixture__n_components": [1, 3]}, cv=2).fit(X)
    assert grid.best_params_ == {"gaussianmixture__n_components": 3}


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_frames_names_are_kept(method):
    frame, model = pd.DataFrame(X, columns=["a", "b"]), GaussianMixture(3, random_state=0)
    getattr(getattr(model, method)(frame), method)(frame)
    assert list(model.feature_names_in_) == list(model.mixture_.feature_names) == ["a", "b"]
    assert_allclose(model.mixture_.log_density(frame[["b", "a"]]), model.score_samples(frame))
    for refusing in (model.predict, model.partial_fit):
        with pytest.raises(ValueError, match="same order"):
            refusing(frame[["b", "a"]])
    assert model.fit(X).mixture_.feature_names is None


@each_type
def test_samples_follow_the_model_and_have_their_own_seed(kind):
    model = fitted(kind)
    rows, labels = model.sample(6000, random_state=1)
    assert_array_equal(rows, model.sample(6000, random_state=1)[0])
    assert not np.array_equal(rows, model.sample(6000)[0])
    assert (np.diff(labels) >= 0).all()
    again = Peer(3, **start(kind, rows, labels)).fit(rows)
    for ours, theirs in zip(parameters(model), parameters(again), strict=True):
        assert_allclose(ours, theirs, atol=0.2)


def test_the_global_seed_counts_only_without_a_seed_of_its_own():
    rows, runs = load_iris().data, []
    for seed in (3, 3, 4):
        np.random.seed(seed)  # noqa: NPY002
        model = GaussianMixture(3).fit(rows)
        runs.append(np.vstack([model.means_, model.sample(2)[0]]).tobytes())
    assert runs[0] == runs[1] != runs[2]
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    fitted().partial_fit(X).sample()
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"covariance_type": "banded"}, X, "covariance_type"),
        ({"solver": "newton"}, X, "solver"),
        ({"solver": NelderMead()}, X, "many points"),
        ({"tol": -1}, X, "tol"),
        ({"search_effort": "high"}, X, "search_effort"),
        ({"random_state": "a"}, X, "random_state"),
        ({"missing": "drop"}, X, "missing"),
        ({"half_life": 0}, X, "half_life"),
        ({"progress": "yes"}, X, "progress"),
        ({"max_components": 0}, X, "max_components"),
        ({"n_components": "many"}, X, "n_components"),
        ({"weights_init": [1, 1, 1]}, X, "weights_init"),
        ({"means_init": np.zeros((2, 3))}, X, r"means_init.*\(3, 2\).*\(2, 3\)"),
        ({"precisions_init": np.zeros((3, 2, 2))}, X, r"precisions_init\[0\]"),
        ({}, np.full((9, 2), np.nan), "missing='marginalize'"),
        ({}, X[:2], "at least as many rows"),
        ({"prior": None}, np.repeat(X[:3], 9, axis=0), "collapsed"),
        ({}, np.zeros((3, 200_000)), r"need about [\d,.]+ GB"),
    ],
)
def test_an_error_names_its_cause_and_leaves_the_model(options, rows, message):
    model = fitted(search_effort=0)
    before = pickle.dumps(model.set_params(**options))
    with pytest.raises(ValueError, match=message):
        model.fit(rows)
    assert pickle.dumps(model) == before


@pytest.mark.filterwarnings("error")
def test_a_warning_that_is_raised_leaves_the_model():
    model = fitted().set_params(max_iter=1, tol=0)
    before = pickle.dumps(model)
    with pytest.raises(ConvergenceWarning):
        model.fit(pd.DataFrame(OVERLAPPING, columns=["a", "b"]))
    assert pickle.dumps(model) == before
