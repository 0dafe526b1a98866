import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rgmm import GaussianMixture
from rgmm.fitting.settings import SOLVERS
from rgmm.search.matching import match
from tests.fitting.cases import (
    assert_same_fit,
    assert_stationary,
    blobs,
    class_estimates,
    each_type,
    parameters,
    start,
    stream,
    with_holes,
)

X, CLASSES = blobs()


def model(kind="full", **options):
    return GaussianMixture(3, **{"covariance_type": kind, "random_state": 0, **options})


def few(classes, n=15):
    return np.where(np.arange(len(classes)) < n, classes, -1)


@each_type
@pytest.mark.parametrize("weights", [None, np.arange(300) % 4 / 2])
def test_with_every_label_the_fit_is_the_estimate_of_each_class(kind, weights):
    rows, classes = blobs(gap=1)
    expected = class_estimates(kind, rows, classes, weights)
    plain, shrunk = (
        model(kind, prior=prior).fit(rows, sample_weight=weights, labels=classes)
        for prior in (None, "auto")
    )
    assert plain.converged_
    assert shrunk.converged_
    for ours, theirs in zip(parameters(plain), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)
    assert_allclose(shrunk.weights_, expected[0], atol=1e-3)
    assert_allclose(shrunk.means_, expected[1], atol=1e-3)
    # The default prior moves a covariance by at most its strength: 3 rows of about 100.
    assert_allclose(shrunk.covariances_, expected[2], atol=0.03)


@each_type
def test_classes_with_fewer_rows_than_columns_are_recognized(kind):
    rng, known = np.random.default_rng(1), np.repeat([0, 1, 2], [45, 25, 12])
    centres, new = 1.2 * rng.normal(size=(3, 30)), rng.integers(3, size=500)
    fit = model(kind).fit(centres[known] + rng.normal(size=(len(known), 30)), labels=known)
    assert np.mean(fit.predict(centres[new] + rng.normal(size=(500, 30))) == new) > 0.97


@each_type
@pytest.mark.parametrize("share", [0, 0.2])
def test_every_solver_maximizes_the_partly_labelled_likelihood(kind, share):
    whole, classes = blobs(gap=2)
    rows, labels = with_holes(whole, share), few(classes, 60)
    options = {"prior": None, "tol": 1e-13, "missing": "marginalize" if share else "raise"}
    first = model(kind, **options).fit(rows, labels=labels)
    assert_stationary(first, rows, labels)
    for solver in SOLVERS:
        other = model(solver=solver, **options, **start(kind, whole, classes))
        assert_same_fit(other.fit(rows, labels=labels), first, 1e-4)


@each_type
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [1, 0, 2]])
def test_a_few_labels_number_the_components(kind, order):
    classes = np.array(order)[CLASSES]
    labels = few(classes)
    assert_array_equal(model(kind).fit_predict(X, labels=labels), classes)
    assert_array_equal(model(kind).fit_predict(X, labels=np.where(labels, labels, -1)), classes)
    assert_array_equal(model(kind, weights_init=[1 / 3] * 3).fit_predict(X, labels=labels), classes)
    assert_array_equal(model(kind, warm_start=True).fit(X).fit_predict(X, labels=labels), classes)
    assert_array_equal(stream(model(kind), X, 100, labels=labels).predict(X), classes)


def test_labels_without_weight_and_y_count_for_nothing():
    wrong = np.where(np.arange(300) < 15, CLASSES, (CLASSES + 1) % 3)
    weights = 1.0 * ((np.arange(300) < 15) | (np.arange(300) >= 100))
    found = model().fit_predict(X, sample_weight=weights, labels=few(wrong, 100))
    assert_array_equal(found, CLASSES)
    assert_same_fit(model().fit(X, CLASSES), model().fit(X, labels=np.full(300, -1)))


@each_type
@pytest.mark.parametrize("half_life", [None, 5000])
def test_a_stream_sorted_within_its_batches_learns_overlapping_classes(kind, half_life):
    rows, classes = blobs(6000, gap=0.7)
    order = np.lexsort([classes, np.arange(6000) // 60])
    rows, classes = rows[order], classes[order]
    fit = stream(model(kind, half_life=half_life), rows, 60, labels=classes)
    for ours, theirs in zip(parameters(fit), class_estimates(kind, rows, classes), strict=True):
        assert_allclose(ours, theirs, atol=0.1)


@each_type
def test_a_class_that_a_stream_has_not_yet_shown_keeps_its_component(kind):
    rows, classes = blobs(3000)
    early = (classes != 1) & (np.arange(3000) < 1500)
    fit = model(kind).partial_fit(rows[early], labels=classes[early])
    assert_array_equal(stream(fit, rows[1500:], 100, labels=classes[1500:]).predict(rows), classes)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (CLASSES + 1, "numbered 0 to 2"),
        (CLASSES - 2, "labels is -2"),
        (CLASSES[1:], "300 rows"),
        (CLASSES / 2, "labels is 0.5"),
        (CLASSES.astype(str), "whole numbers"),
        (np.ma.masked_equal(CLASSES, 1), "masked"),
    ],
)
def test_unusable_labels_are_refused(method, labels, message):
    with pytest.raises(ValueError, match=message):
        getattr(model(), method)(X, labels=labels)


def test_matching_undoes_a_renumbering_and_uses_each_index_once():
    old, weights = np.array([0, 0, 0, 2, 2, 3]), np.ones(6)
    for order in map(np.array, itertools.permutations(range(4))):
        new = order[[0, 0, 2, 2, 2, 3]]
        assert_array_equal(match(old, new, weights, 4), order)
