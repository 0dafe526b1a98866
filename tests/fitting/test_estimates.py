"""The default fit's numbers, against maximum likelihood and known truths."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import adjusted_rand_score

from benchmarks import estimates
from rgmm import GaussianMixture, StudentMixture
from tests.fitting.cases import each_type, stream

seeds = pytest.mark.parametrize("seed", range(2))


def quiet_fit(model, X, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return model.fit(X, **arguments)


@seeds
@pytest.mark.parametrize("name", estimates.TABLES)
def test_the_default_fit_is_within_sampling_error_of_maximum_likelihood(name, seed):
    distance, loss = estimates.errors(name, GaussianMixture, seed)
    assert distance < 0.1
    assert loss < 0.03


@each_type
@pytest.mark.parametrize("streamed", [False, True])
def test_whole_numbers_keep_their_own_variance(kind, streamed):
    rng = np.random.default_rng(0)
    X = np.rint(rng.normal(size=(6000, 2)) * 0.7 + 9 * (np.arange(6000) % 2)[:, None])
    model = GaussianMixture(2, covariance_type=kind, random_state=0)
    model = stream(model, X, 500) if streamed else quiet_fit(model, X)
    variances = model.mixture_.covariances.diagonal(0, 1, 2)
    assert variances.mean() == pytest.approx((X[::2].var() + X[1::2].var()) / 2, rel=0.02)


@pytest.mark.parametrize("estimator", [GaussianMixture, StudentMixture])
@pytest.mark.parametrize("one_hot", [False, True])
@pytest.mark.parametrize("k", [1, 2])
def test_a_treatments_effect_is_not_flattened(k, one_hot, estimator):
    rng = np.random.default_rng(0)
    treated, site = rng.integers(2, size=(2, 3000))
    flags = np.c_[treated, 1 - treated][:, : 1 + one_hot]
    X = np.c_[
        flags, (4 * treated + rng.normal(size=3000)).round(1), rng.normal(60 * site * (k - 1))
    ]
    mixture = estimator(k, random_state=0).fit(X).mixture_.marginal(range(2 + one_hot))
    given = np.array([[0, 1], [1, 0]])[:, : 1 + one_hot]
    assert_allclose(mixture.conditional_mean(range(1 + one_hot), given)[:, 0], [0, 4], atol=0.1)


def test_the_guard_acts_only_on_the_component_that_would_collapse():
    rng = np.random.default_rng(0)
    group = np.arange(4000) % 2
    X = np.c_[rng.normal(12 * group), group * rng.integers(2, size=4000)]
    model = quiet_fit(GaussianMixture(2, random_state=0), X)
    variances = model.covariances_[np.argsort(model.means_[:, 0]), 1, 1]
    assert_allclose(variances, [1 / 12, X[group == 1, 1].var()], rtol=0.02)


def test_no_component_collapses_onto_answers_that_agree():
    rng = np.random.default_rng(0)
    X = np.rint(3 + rng.normal(size=(4000, 1)) + 0.4 * rng.normal(size=(4000, 3))).clip(1, 5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = GaussianMixture(3, random_state=0).fit(X)
    assert np.linalg.eigvalsh(model.covariances_).min() > 0.03


@pytest.mark.parametrize("kind", ["full", "tied"])
@pytest.mark.parametrize("offset", [0, 3])
def test_a_thin_direction_keeps_its_width(kind, offset):
    rng = np.random.default_rng(0)
    group = np.arange(240) % 2
    parts = rng.normal(size=(240, 7)) + np.outer(group, 7 * np.eye(7)[0])
    X = np.c_[parts, rng.normal(parts.sum(axis=1) + offset * group, 0.05)]
    model = quiet_fit(GaussianMixture(2, covariance_type=kind, random_state=0), X)
    assert_allclose(model.precisions_[..., -1, -1] ** -0.5, 0.05, rtol=0.2)


@pytest.mark.parametrize(("n_copies", "jitter"), [(1, 0), (1, 1e-6), (40, 0), (10, 1e-3)])
@pytest.mark.parametrize(("n", "d"), [(40, 100), (70, 60)])
def test_copied_rows_do_not_ruin_a_wide_fit(n, d, n_copies, jitter):
    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(2, n, d))
    copied = np.r_[X, rng.normal(X[:n_copies], jitter)]
    scores = [GaussianMixture(random_state=0).fit(rows).score(new) for rows in (X, copied)]
    assert scores[1] > scores[0] - (0.05 if n_copies == 1 else 1) * d


@seeds
def test_a_flag_does_not_beat_distant_groups(seed):
    rng = np.random.default_rng(seed)
    truth, flag = rng.integers(2, size=(2, 1500))
    X = np.c_[rng.normal(10 * truth), rng.normal(2 * flag), flag]
    assert adjusted_rand_score(truth, GaussianMixture(2, random_state=seed).fit_predict(X)) == 1


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("streamed", [False, True])
def test_a_component_on_a_repeated_row_names_its_value(d, streamed):
    rng = np.random.default_rng(0)
    X = np.where(rng.random((3000, 1)) < 0.1, 0.25, rng.normal(size=(3000, d)))
    model = GaussianMixture(2, random_state=0)
    with pytest.warns(UserWarning, match="column 0.* repeated value 0.25.* drop"):
        stream(model, X, 200) if streamed else model.fit(X)


@pytest.mark.parametrize("prior", ["auto", None])
@pytest.mark.parametrize("streamed", [False, True])
def test_controls_do_not_decide_how_common_their_class_is(streamed, prior):
    rng = np.random.default_rng(0)
    control = rng.random(8000) < 0.4
    ill = ~control & (rng.random(8000) < 0.7)
    X, labels = rng.normal(3 * ill)[:, None], np.where(control, 0, -1)
    model = GaussianMixture(2, prior=prior, random_state=0)
    model = stream(model, X, 200, labels=labels) if streamed else model.fit(X, labels=labels)
    assert_allclose(model.weights_, [0.3, 0.7], atol=0.03)
    assert_allclose(model.means_[:, 0], [0, 3], atol=0.08)


def test_labels_that_agree_with_the_other_rows_still_count_towards_the_weights():
    classes = (np.arange(200) % 4 == 0).astype(int)
    X = np.random.default_rng(0).normal(20 * classes)[:, None]
    labels = np.where(np.arange(200) < 197, classes, -1)
    assert_allclose(GaussianMixture(2).fit(X, labels=labels).weights_, [0.75, 0.25], atol=1e-3)


@seeds
def test_auto_keeps_no_component_of_a_few_ordinary_rows(seed):
    X = load_breast_cancer().data
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = GaussianMixture("auto", random_state=seed).fit(X)
    assert model.weights_.min() * len(X) > 3.5
    assert not any("lower n_components" in str(each.message) for each in caught)
