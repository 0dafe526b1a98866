"""Known groups with stray rows or heavy tails: noise=True, StudentMixture and grouping."""

import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_t
from sklearn.metrics import adjusted_rand_score

from rgmm import GaussianMixture, StudentMixture
from tests.helpers import TYPES

SEEDS = range(3)
GROUPS = np.arange(600) % 3
CENTRES = np.array([[0, 0, 0], [7, 0, 2], [2, 7, -3]])[GROUPS]
CLEAN = np.random.default_rng(0).normal(size=(600, 3)) + CENTRES
FAR = np.array([[90.0, -60, 10], [-200, 40, 150], [30, 400, -300]])
CLUTTER = np.random.default_rng(1).uniform(-15, 22, (60, 3))
ROBUST = pytest.mark.parametrize(
    "make", [StudentMixture, partial(GaussianMixture, noise=True)], ids=["student", "noise"]
)


def heavy_tailed(nu, n=600, seed=0):
    rows = multivariate_t(np.zeros(3), df=nu).rvs(n, random_state=np.random.default_rng(seed))
    return rows + np.resize(CENTRES, (n, 3))


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("k", [3, "auto"])
@pytest.mark.parametrize("strays", [FAR, CLUTTER], ids=["far", "clutter"])
def test_noise_takes_the_strays_and_leaves_the_groups(kind, k, strays):
    X = np.r_[CLEAN, strays]
    model = GaussianMixture(k, covariance_type=kind, noise=True, max_components=6, random_state=0)
    found = model.fit_predict(X)
    assert model.n_components_ == 3
    assert adjusted_rand_score(GROUPS, found[:600]) > 0.98
    assert np.mean(found[600:] == -1) > 0.9
    assert model.noise_weight_ == pytest.approx(len(strays) / len(X), rel=0.15)
    assert model.weights_.sum() + model.noise_weight_ == pytest.approx(1)
    assert model.predict([[1e6, 0, 0]]) == -1


def test_without_strays_the_noise_fades():
    model = GaussianMixture(3, noise=True, random_state=0).fit(CLEAN)
    assert model.noise_weight_ < 0.005
    assert model.score(CLEAN) == pytest.approx(GaussianMixture(3).fit(CLEAN).score(CLEAN), abs=0.01)


def test_a_small_wide_group_is_not_taken_for_noise():
    for seed in SEEDS:
        rng, groups = np.random.default_rng(seed), np.repeat([0, 1, 2], [160, 30, 30])
        X = rng.normal(size=(220, 5)) * np.array([1, 4, 7])[groups, None]
        X += np.array([[0, 0, 0, 0, 0], [14, 0, 0, 0, 0], [0, 22, 0, 0, 0]])[groups]
        model = GaussianMixture(3, noise=True, random_state=seed).fit(X)
        assert adjusted_rand_score(groups, model.predict_proba(X)[:, :3].argmax(axis=1)) > 0.9


def test_small_wide_groups_keep_their_components_among_strays():
    scores, groups = [], np.repeat([0, 1, 2], [160, 30, 30])
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(220, 10)) * np.array([1, 4, 7])[groups, None]
        X += np.array([0, 14, 22])[groups, None] * np.eye(10)[groups]
        model = GaussianMixture(3, noise=True, random_state=seed)
        model.fit(np.r_[X, rng.uniform(-40, 50, (12, 10))])
        scores.append(adjusted_rand_score(groups, model.predict_proba(X)[:, :3].argmax(axis=1)))
    assert np.mean(scores) > 0.87


@pytest.mark.parametrize("strays", [FAR, CLUTTER], ids=["far", "clutter"])
def test_a_plain_fit_names_noise_when_strays_take_a_component(strays):
    with pytest.warns(UserWarning, match="noise=True"):
        GaussianMixture(4, random_state=0).fit(np.r_[CLEAN, strays])


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("nu", [2, 6])
def test_the_degrees_of_freedom_are_learned(kind, nu):
    X = heavy_tailed(nu, 6000)
    model = StudentMixture(3, covariance_type=kind, random_state=0).fit(X)
    assert model.converged_
    assert model.degrees_of_freedom_ == pytest.approx(nu, rel=0.15)
    assert_allclose(model.mixture_.covariances, [np.eye(3)] * 3, atol=0.15)
    for factor in 0.8, 1.25:
        other = StudentMixture(3, covariance_type=kind, random_state=0)
        other.set_params(degrees_of_freedom=factor * model.degrees_of_freedom_).fit(X)
        assert other.degrees_of_freedom_ == other.degrees_of_freedom
        assert other.score(X) < model.score(X)


def test_gaussian_clusters_get_light_tails():
    assert StudentMixture(3, random_state=0).fit(CLEAN).degrees_of_freedom_ > 25


@pytest.mark.parametrize("noise", [False, True])
def test_students_t_withstands_far_rows_and_counts_groups(noise):
    for seed in SEEDS:
        X = np.r_[heavy_tailed(3, seed=seed), FAR]
        model = StudentMixture("auto", noise=noise, max_components=8, random_state=seed).fit(X)
        assert model.n_components_ == 3
        assert adjusted_rand_score(GROUPS, model.predict_proba(X)[:600, :3].argmax(axis=1)) > 0.85


@ROBUST
def test_labels_number_the_components_of_a_robust_fit(make):
    X, labels = np.r_[CLEAN, FAR], np.r_[GROUPS[:12], np.full(591, -1)]
    found = make(3, random_state=0).fit_predict(X, labels=labels)
    assert np.mean(found[:600] == GROUPS) > 0.99


def test_frozen_weights_leave_the_rest_to_the_noise():
    options = {"weights_init": [0.3] * 3, "means_init": CENTRES[:3], "frozen": {"weights": True}}
    model = GaussianMixture(3, noise=True, **options).fit(np.r_[CLEAN, CLUTTER])
    assert_array_equal(model.weights_, 0.3)
    assert model.noise_weight_ == pytest.approx(0.1)


def test_noise_may_begin_and_end_at_a_warm_start():
    model = GaussianMixture(3, warm_start=True, random_state=0).fit(CLEAN)
    groups = model.predict(CLEAN)
    model.set_params(noise=True).fit(np.r_[CLEAN, FAR])
    assert_array_equal(model.predict(np.r_[CLEAN, FAR]), np.r_[groups, -1, -1, -1])
    assert not hasattr(model.set_params(noise=False).fit(CLEAN), "noise_weight_")


def test_the_components_of_skewed_clusters_are_grouped():
    X = np.random.default_rng(0).exponential(size=(600, 3)) + 2 * CENTRES
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = GaussianMixture("auto", max_components=15, random_state=0).fit(X)
    clusters = model.mixture_.group_components(X)
    assert model.n_components_ > 3
    assert adjusted_rand_score(GROUPS, clusters[model.predict(X)]) > 0.9


def test_students_t_does_not_take_a_rare_far_group_for_a_tail():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1, 2], [7000, 3000, 30])
    X = rng.normal(size=(len(groups), 2)) + np.array([[0, 0], [12, 0], [0, 12]])[groups]
    for seed in SEEDS:
        assert adjusted_rand_score(groups, StudentMixture(3, random_state=seed).fit_predict(X)) == 1


@ROBUST
def test_auto_finds_one_group_in_a_dozen_wide_rows(make):
    for seed in SEEDS:
        X = np.random.default_rng(seed).normal(size=(12, 20))
        assert make("auto", random_state=seed).fit(X).n_components_ == 1


@ROBUST
def test_auto_does_not_split_gaussian_groups_for_their_light_tails(make):
    X = np.random.default_rng(0).normal(size=(2000, 1)) + 10 * (np.arange(2000) % 2)[:, None]
    model = make("auto", covariance_type="tied", max_components=6, random_state=0)
    assert model.fit(X).n_components_ == 2


@pytest.mark.filterwarnings("ignore:.*almost no rows")
@pytest.mark.parametrize("n_unlabelled", [0, 50])
def test_students_t_recognizes_a_labelled_class_of_few_wide_rows(n_unlabelled):
    for seed in range(6):
        rng, labels = np.random.default_rng(seed), np.repeat([0, 1, 2], [100, 30, 6])
        centres = 1.2 * rng.normal(size=(3, 60))
        X = centres[labels] + rng.normal(size=(len(labels), 60))
        labels[:n_unlabelled] = -1
        model = StudentMixture(3, random_state=seed).fit(X, labels=labels)
        assert np.mean(model.predict(centres[2] + rng.normal(size=(300, 60))) == 2) > 0.9


@pytest.mark.parametrize("spread", [0, 1e-4])
def test_a_flat_column_does_not_give_spherical_clusters_to_the_noise(spread):
    X = np.c_[CLEAN, spread * np.random.default_rng(1).normal(size=600)]
    model = GaussianMixture(3, covariance_type="spherical", noise=True, random_state=0)
    assert adjusted_rand_score(GROUPS, model.fit_predict(X)) > 0.98


@pytest.mark.filterwarnings("ignore:.*noise=True")
def test_noise_frees_the_component_that_a_warm_start_gave_to_strays():
    X = np.r_[CLEAN, FAR]
    model = GaussianMixture(3, warm_start=True, random_state=0)
    assert adjusted_rand_score(GROUPS, model.fit_predict(X)[:600]) < 0.7
    assert adjusted_rand_score(GROUPS, model.set_params(noise=True).fit_predict(X)[:600]) > 0.98


def test_a_group_that_joins_a_stream_does_not_stay_noise():
    centres = np.array([[0, 0, 0], [8, 0, 0], [0, 14, 5]])
    for seed in SEEDS:
        rng, model = np.random.default_rng(seed), GaussianMixture(3, noise=True, random_state=seed)
        for share in [0] * 10 + [0.03] * 30:
            groups = rng.choice(3, 500, p=[0.5, 0.5 - share, share])
            model.partial_fit(centres[groups] + rng.normal(size=(500, 3)))
        assert np.linalg.norm(model.means_ - centres[2], axis=1).min() < 1
