"""Streams whose first rows say little about the later ones."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

from rgmm import GaussianMixture, StudentMixture
from rgmm.fitting.fit import Fitter
from tests.fitting.cases import assert_same_fit, blobs, dense, each_type, stream, with_holes


def model(k=2, kind="full", **options):
    return GaussianMixture(k, covariance_type=kind, random_state=0, **options)


def with_a_price(n):
    """Two groups, and a last column with a mean of 900 and a deviation of 40 in both."""
    rows, classes = blobs(n, 2)
    return np.c_[rows, np.random.default_rng(1).normal(900, 40, n)], classes


def with_a_rare_group(n=6000, d=3):
    """Every 200th row after the first 1100 is of a third group."""
    classes = np.arange(n) % 2
    classes[1100::200] = 2
    centres = np.array([0, 8, -15])[classes, None]
    return centres + np.random.default_rng(0).normal(size=(n, d)), classes


@pytest.fixture
def fits(monkeypatch):
    """The number of rows in each fit that a stream makes."""
    sizes, run = [], Fitter.run

    def counted(self, *arguments):
        sizes.append(self.search.data.n_rows)
        return run(self, *arguments)

    monkeypatch.setattr(Fitter, "run", counted)
    return sizes


@pytest.mark.parametrize("kind", ["full", "tied", "diag"])
@pytest.mark.parametrize("at_first", ["absent", "rare", "constant"])
def test_a_column_that_the_first_rows_lack_is_learned(kind, at_first):
    rows, classes = with_a_price(4000)
    given = rows.copy()
    given[:800, 2] = 0 if at_first == "constant" else np.nan
    if at_first == "rare":
        given[[3, 70], 2] = 850, 850.5
    missing = "raise" if at_first == "constant" else "marginalize"
    fit = stream(model(2, kind, missing=missing), given, 200)
    assert_allclose(np.sqrt(dense(kind, fit.covariances_, 2, 3)[:, 2, 2]), 40, rtol=0.1)
    assert_allclose(fit.means_[:, 2], 900, atol=6)
    assert adjusted_rand_score(classes, fit.predict(rows)) == 1


def test_a_column_that_stays_rare_is_learned():
    rows = with_a_price(8000)[0]
    rows[np.arange(8000) % 50 > 0, 2] = np.nan
    fit = stream(model(missing="marginalize"), rows, 400)
    assert_allclose(np.sqrt(fit.covariances_[:, 2, 2]), 40, rtol=0.25)


@pytest.mark.parametrize("value", [np.nan, 7.0])
def test_a_column_that_never_varies_keeps_no_rows(value, fits):
    rows = np.c_[blobs(2000, 2)[0], np.full(2000, value)]
    fit = stream(model(missing="marginalize"), rows, 500)
    assert len(pickle.dumps(fit)) < 5000
    assert fits == [500]


@pytest.mark.parametrize("k", [3, "auto"])
def test_rows_without_weight_do_not_count_towards_the_start(k):
    rows = blobs(2000)[0]
    weights = np.r_[np.zeros(250), np.arange(750) % 125 == 0, np.zeros(250), np.ones(750)]
    weighted, without = model(k, max_components=5), model(k, max_components=5)
    stream(weighted, rows, 250, sample_weight=weights)
    for batch, kept in zip(np.split(rows, 8), np.split(weights > 0, 8), strict=True):
        if kept.any():
            without.partial_fit(batch[kept])
    assert weighted.n_components_ == 3
    assert weighted.score(rows) == pytest.approx(without.score(rows), abs=0.01)


def test_a_batch_without_weight_changes_no_parameter():
    rows = blobs(600)[0]
    fit = model(3).partial_fit(rows, sample_weight=0.0)
    assert not hasattr(fit, "means_")
    before = pickle.dumps(fit.partial_fit(rows))
    assert_same_fit(fit.partial_fit(rows + 50, sample_weight=0.0), pickle.loads(before))


@each_type
def test_tiny_batches_need_no_prior(kind):
    rows = blobs(600, 2)[0]
    whole = model(2, kind, prior=None).fit(rows)
    fit = stream(model(2, kind, prior=None), rows, 4)
    assert fit.score(rows) == pytest.approx(whole.score(rows), abs=0.01)


@each_type
@pytest.mark.parametrize("k", [3, "auto"])
def test_a_rare_group_that_comes_late_gets_a_component(kind, k):
    rows, classes = with_a_rare_group()
    fit = stream(model(k, kind, max_components=5), rows, 300)
    assert adjusted_rand_score(classes, fit.predict(rows)) == 1
    assert len(pickle.dumps(fit)) < 5000


def test_heavy_tails_do_not_hide_a_rare_group():
    rows, classes = with_a_rare_group()
    fit = stream(StudentMixture(3, random_state=0), rows, 300)
    assert adjusted_rand_score(classes, fit.predict(rows)) == 1


def test_classes_keep_their_components_when_a_rare_group_comes():
    rows, classes = with_a_rare_group()
    labels = np.where((np.arange(len(rows)) < 40) & (classes < 2), 2 - classes, -1)
    fit = stream(model(3, missing="marginalize"), with_holes(rows, 0.05), 300, labels=labels)
    assert_array_equal(fit.predict(rows), 2 - classes)


def test_outliers_cause_few_searches(fits):
    rows = (
        np.random.default_rng(0).standard_t(3, (20_000, 2)) + 40 * (np.arange(20_000) % 2)[:, None]
    )
    stream(model(), rows, 500)
    assert len(fits) < 20


def test_many_components_are_not_refitted_at_every_doubling(fits):
    stream(model(100, "diag", search_effort=0), np.random.default_rng(0).random((2400, 2)), 150)
    assert fits == [150, 1200, 2100]


@pytest.mark.parametrize("given", ["auto", 3])
def test_the_degrees_of_freedom_follow_the_whole_stream(given):
    rng = np.random.default_rng(0)
    radii = np.r_[np.ones(500), np.sqrt(3 / rng.chisquare(3, 7500))]
    rows = rng.normal(size=(8000, 2)) * radii[:, None] + 12 * (np.arange(8000) % 2)[:, None]
    fit = stream(StudentMixture(2, degrees_of_freedom=given, random_state=0), rows, 250)
    assert fit.degrees_of_freedom_ == pytest.approx(3, abs=0.5)
    assert_allclose(fit.covariances_, [np.eye(2)] * 2, atol=0.2)


def test_the_noise_spreads_to_strays_that_come_late():
    rows = blobs(6000, 2)[0]
    rows[600::20] = np.random.default_rng(0).uniform(-60, 60, (270, 2))
    fit = stream(model(noise=True), rows, 300)
    assert_allclose(fit.noise_bounds_, [rows.min(axis=0), rows.max(axis=0)], atol=0.1)
    assert fit.noise_weight_ == pytest.approx(0.05, abs=0.01)


def test_held_rows_keep_their_missing_values_when_new_ones_are_refused():
    rows, classes = blobs(800, 2)
    fit = model(missing="marginalize").partial_fit(with_holes(rows[:100]))
    stream(fit.set_params(missing="raise"), rows, 200)
    assert adjusted_rand_score(classes, fit.predict(rows)) == 1
