import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

from rgmm import GaussianMixture, Prior
from tests.fitting.cases import (
    assert_same_fit,
    blobs,
    class_estimates,
    each_type,
    log_likelihood,
    stream,
)


def model(k, kind="full", **options):
    return GaussianMixture(k, covariance_type=kind, random_state=0, **options)


def around(centres, n, seed):
    """Rows from equal clusters at these centres, and their indices."""
    rng = np.random.default_rng(seed)
    classes = rng.integers(len(centres), size=n)
    return np.array(centres)[classes] + rng.normal(size=(n, 2)), classes


@each_type
@pytest.mark.parametrize(("n", "size"), [(600, 5), (4000, 100), (20_000, 5000)])
def test_a_stream_is_learned_and_its_rows_are_dropped(kind, n, size):
    rows, classes = blobs(n, gap=3)
    fit = stream(model(3, kind), rows, size)
    best = log_likelihood(kind, rows, *class_estimates(kind, rows, classes))
    assert fit.score(rows) > best - 0.01
    assert len(pickle.dumps(fit)) < 5000


@pytest.mark.parametrize("prior", ["auto", "paper", None, Prior(scale=1, degrees_of_freedom=2)])
def test_a_stream_continues_a_fit_and_follows_weights(prior):
    rng = np.random.default_rng(0)
    fit = model(1, prior=prior).fit(rng.normal(size=(100, 1)))
    for _ in range(100):
        batch = np.r_[rng.normal(5, 2, size=(50, 1)), np.full((9, 1), 1e6)]
        fit.partial_fit(batch, sample_weight=np.r_[np.ones(50), np.zeros(9)])
    assert fit.means_[0, 0] == pytest.approx(5, abs=0.15)
    assert fit.covariances_[0, 0, 0] == pytest.approx(4, abs=0.5)


@each_type
@pytest.mark.parametrize("half_life", [None, 300])
def test_a_model_assembled_by_hand_outweighs_single_rows_in_any_units(kind, half_life):
    rows, classes = blobs()
    rows, fit = 1e-6 * rows, model(3, kind, half_life=half_life)
    fit.weights_, fit.means_, fit.covariances_ = class_estimates(kind, rows, classes)
    before = fit.score(rows)
    assert stream(fit, rows[:20], 1).score(rows) == pytest.approx(before, abs=0.02)


def test_an_error_leaves_the_stream():
    rows = blobs()[0]
    fit = model(3).partial_fit(rows)
    before = pickle.dumps(fit)
    for batch, message in ((rows[:, :1], "1 features"), (rows * np.nan, "NaN")):
        with pytest.raises(ValueError, match=message):
            fit.partial_fit(batch)
        assert pickle.dumps(fit) == before
    with pytest.raises(ValueError, match="clone"):
        fit.set_params(n_components=2).partial_fit(rows)


@each_type
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("size", [1, 7, 40, 150, 4000])
def test_rows_fade_at_the_half_life_in_batches_of_any_size(kind, weighted, size):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2100, 2)) + 5 * (np.arange(2100) >= 2000)[:, None]
    weights = 2.0 * rng.integers(1, 4, size=2100) if weighted else np.ones(2100)
    if weighted and size > 1:
        weights[2002:2006] = 0
    first = 2000 if size < 150 else 0
    fit = model(1, kind, half_life=40)
    if first:
        fit.partial_fit(rows[:first], sample_weight=weights[:first])
    stream(fit, rows[first:], size, sample_weight=weights[first:])
    faded = weights * 0.5 ** (np.arange(2100)[::-1] / 40)
    _, means, covariances = class_estimates(kind, rows, np.zeros(2100, int), faded)
    assert_allclose(fit.means_, means, atol=1e-6)
    assert_allclose(fit.covariances_, covariances, rtol=0.05)  # the prior's share


@pytest.mark.parametrize("size", [1, 30, 100])
@pytest.mark.parametrize("weight", [1e-3, 1, 50])
@pytest.mark.parametrize("earlier", ["fit", "stream"])
def test_rows_from_before_the_half_life_was_set_fade_at_the_same_rate(size, weight, earlier):
    rows, weights = np.random.default_rng(0).normal(size=(3000, 1)), np.full(3000, weight)
    fit = model(1)
    if earlier == "fit":
        fit.fit(rows, sample_weight=weights)
    else:
        stream(fit, rows, 1000, sample_weight=weights)
    before = fit.means_[0, 0]
    stream(fit.set_params(half_life=100), np.full((100, 1), 4.0), size, sample_weight=weights[:100])
    assert fit.means_[0, 0] == pytest.approx((before + 4) / 2, abs=1e-6)


@each_type
@pytest.mark.parametrize("size", [100, 6000])
def test_a_late_cluster_gets_an_emptied_component(kind, size):
    fit = stream(model(3, kind, half_life=300), around([[0, 0], [12, 0], [0, 12]], 1000, 0)[0], 500)
    staying = fit.predict([[0, 0]])
    stream(fit, around([[0, 0], [12, 0]], 3000, 1)[0], size)
    assert fit.weights_.min() < 0.01
    rows, classes = around([[0, 0], [12, 0], [24, -6]], 3000, 2)
    assert adjusted_rand_score(classes, stream(fit, rows, size).predict(rows)) == 1
    assert_allclose(fit.weights_, 1 / 3, atol=0.07)
    assert fit.predict([[0, 0]]) == staying


@each_type
@pytest.mark.parametrize("missing", ["raise", "marginalize"])
def test_an_emptied_component_waits_for_a_real_cluster(kind, missing):
    fit = model(2, kind, half_life=200, missing=missing)
    fit.partial_fit(around([[0, 0], [12, 0]], 600, 0)[0])
    assert stream(fit, around([[0, 0]], 6000, 1)[0], 500).weights_.min() < 1e-3
    rows, classes = around([[0, 0], [-12, -12]], 2000, 2)
    if missing == "marginalize":
        rows[::5, 0] = np.nan
    assert adjusted_rand_score(classes, stream(fit, rows, 500).predict(rows)) == 1


@each_type
def test_a_late_cluster_beside_a_frozen_one_gets_a_component(kind):
    options = {"means_init": [[0, 0], [12, 0]], "frozen": {"means": [0]}, "half_life": 300}
    fit = model(2, kind, **options).partial_fit(around([[0, 0], [12, 0]], 1000, 0)[0])
    stream(fit, around([[0, 0]], 3000, 1)[0], 100)
    rows, classes = around([[0, 0], [-12, 0]], 3000, 2)
    assert_array_equal(stream(fit, rows, 100).predict(rows), classes)
    assert_array_equal(fit.means_[0], 0)


@each_type
@pytest.mark.parametrize("half_life", [None, 100])
def test_a_pickled_stream_resumes_bit_for_bit(kind, half_life):
    stages = [[0, 0], [12, 0]], [[0, 0]], [[0, 0], [-12, 0]]
    rows = np.vstack([around(centres, 900, seed)[0] for seed, centres in enumerate(stages)])
    straight, resumed = (model(2, kind, half_life=half_life) for _ in range(2))
    for batch in np.split(rows, 18):
        resumed = pickle.loads(pickle.dumps(resumed))
        assert_same_fit(straight.partial_fit(batch), resumed.partial_fit(batch))
