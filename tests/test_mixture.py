import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import sklearn.mixture
from numpy.testing import assert_allclose, assert_array_equal

import rgmm
from tests import helpers
from tests.helpers import draw

FIXTURES = Path(__file__).parent / "fixtures"
X, MIXTURE = draw(50, 3, 4, spread=1)


def test_density_and_responsibilities_match_scipy():
    assert_allclose(MIXTURE.log_density(X), helpers.log_density(MIXTURE, X))
    assert_allclose(MIXTURE.responsibilities(X), helpers.responsibilities(MIXTURE, X), atol=1e-13)
    assert_array_equal(MIXTURE.predict(X), helpers.log_terms(MIXTURE, X).argmax(axis=1))


def test_samples_have_the_components_moments():
    rows, labels = MIXTURE.sample(100_000, random_state=0)
    assert_allclose(np.bincount(labels) / len(rows), MIXTURE.weights, atol=0.01)
    for j in range(3):
        assert_allclose(rows[labels == j].mean(axis=0), MIXTURE.means[j], atol=0.04)
        assert_allclose(np.cov(rows[labels == j].T), MIXTURE.covariances[j], atol=0.06)


def test_joint_is_marginal_times_conditional():
    marginal = MIXTURE.marginal([3, 1])
    for row in X[:5]:
        conditional = MIXTURE.condition([3, 1], row[[3, 1]])
        parts = marginal.log_density([row[[3, 1]]]) + conditional.log_density([row[[0, 2]]])
        assert_allclose(parts, helpers.log_density(MIXTURE, row[None]))


def test_regression_and_imputation_match_quadrature():
    grid = np.linspace(-15, 15, 3001)
    rows = np.tile(X[0], (len(grid), 1))
    rows[:, 2] = grid
    expected = np.average(grid, weights=np.exp(helpers.log_density(MIXTURE, rows)))
    assert MIXTURE.conditional_mean([0, 1, 3], X[:, [0, 1, 3]])[0, 0] == pytest.approx(expected)
    holed = X[:3].copy()
    holed[0, 2] = holed[1] = np.nan
    filled = MIXTURE.impute(holed)
    assert filled[0, 2] == pytest.approx(expected)
    assert_allclose(filled[1], MIXTURE.weights @ MIXTURE.means)
    assert_array_equal(filled[2], X[2])
    assert np.isnan(holed[1]).all()
    assert_array_equal(MIXTURE.impute(X), X)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_conversion_to_and_from_scikit_learn(kind):
    peer = sklearn.mixture.GaussianMixture(2, covariance_type=kind, random_state=0).fit(X)
    mixture = rgmm.Mixture.from_sklearn(peer)
    assert_allclose(mixture.log_density(X), peer.score_samples(X))
    assert_allclose(mixture.to_sklearn().score_samples(X), peer.score_samples(X))
    if kind == "full":
        assert_allclose(mixture.to_sklearn().precisions_cholesky_, peer.precisions_cholesky_)


def test_is_an_immutable_value():
    weights = np.array([0.25, 0.75])
    mixture = rgmm.Mixture(weights, [[0], [1]], [[[1]], [[2]]])
    weights[0] = 9
    assert repr(mixture) == "Mixture(n_components=2, n_features=1, weights=[0.25, 0.75])"
    assert pickle.loads(pickle.dumps(mixture)) == mixture != MIXTURE
    with pytest.raises(ValueError, match="read-only"):
        mixture.means[0] = 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rgmm.Mixture([0.5, 0.6], [[0], [1]], [[[1]], [[1]]]), "sum to 1"),
        (lambda: rgmm.Mixture([0.5, 0.5], [[0], [1]], [[[1]], [[0]]]), r"covariances\[1\]"),
        (lambda: rgmm.Mixture([1], [[0, 0]], [[[1, 0.5], [0, 1]]]), "symmetric"),
        (lambda: rgmm.Mixture([1], [[np.nan]], [[[1]]]), "means contains NaN"),
        (lambda: rgmm.Mixture([1], [0], [[[1]]]), "shape"),
        (lambda: MIXTURE.log_density(X[:, :2]), "2 columns"),
        (lambda: MIXTURE.predict(np.full((2, 4), np.nan)), "NaN at row 0"),
        (lambda: MIXTURE.marginal([0, 4]), "below 4"),
        (lambda: MIXTURE.marginal([3, -1]), "distinct"),
        (lambda: MIXTURE.condition(range(4), X[0]), "Leave one out"),
        (lambda: MIXTURE.condition([0], [1, 2]), "one value for each"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    MIXTURE.save(path)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        MIXTURE.marginal([0]).save(path)
    assert rgmm.Mixture.load(path) == MIXTURE
    assert list(tmp_path.iterdir()) == [path]


def test_damaged_foreign_and_newer_files_are_named(tmp_path):
    path = tmp_path / "model.npz"
    MIXTURE.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for length in range(0, len(whole), 37):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            rgmm.Mixture.load(path)
    for contents, message in [
        ({"X": X}, "not an rgmm mixture"),
        ({**arrays, "version": 2}, "Upgrade rgmm"),
        ({**arrays, "weights": -arrays["weights"]}, "damaged"),
        ({**arrays, "means": np.array([{}])}, "damaged"),
    ]:
        np.savez(path, **contents)
        with pytest.raises(ValueError, match=message):
            rgmm.Mixture.load(path)
    path.write_bytes(pickle.dumps(MIXTURE))
    with pytest.raises(ValueError, match="not an rgmm mixture"):
        rgmm.Mixture.load(path)


# Never regenerate the files in fixtures/: they stand for what users have stored.
def test_a_mixture_saved_in_format_1_opens():
    covariances = [[[1, 0.5], [0.5, 2]], [[3, 0], [0, 0.25]]]
    expected = rgmm.Mixture([0.25, 0.75], [[0, 1], [4, -2]], covariances)
    assert rgmm.Mixture.load(FIXTURES / "mixture-1.npz") == expected


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_estimators_pickled_in_format_1_open_and_go_on():
    stored = pickle.loads((FIXTURES / "estimators-1.pickle").read_bytes())
    rows = np.array(stored["rows"])
    for model, scores in zip(stored["models"], stored["scores"], strict=True):
        assert_allclose(model.score_samples(rows), scores, rtol=1e-10)
        assert model.get_params().keys() == rgmm.GaussianMixture().get_params().keys()
        assert np.isfinite(model.partial_fit(rows).score(rows))
        assert sklearn.clone(model).fit(rows).converged_
