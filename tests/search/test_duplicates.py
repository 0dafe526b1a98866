"""Copied rows and weights must not pass for more groups, nor hide real ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris, make_blobs
from sklearn.metrics import adjusted_rand_score

from rgmm import GaussianMixture

COPIES = {
    "twice": lambda X, rng: (X.repeat(2, axis=0), None),
    "ten times": lambda X, rng: (np.tile(X, (10, 1)), None),
    "bootstrap": lambda X, rng: (rng.choice(X, len(X)), None),
    "small counts": lambda X, rng: (X, rng.integers(1, 4, len(X))),
    "large counts": lambda X, rng: (X, rng.integers(1, 1000, len(X))),
    "real weights": lambda X, rng: (X, rng.exponential(size=len(X))),
}


def chosen(X, weights=None, **options):
    model = GaussianMixture("auto", max_components=12, random_state=0, **options)
    return model.fit(X, sample_weight=weights)


@pytest.mark.parametrize("decimals", [1, 12])
@pytest.mark.parametrize("copy", COPIES)
def test_copies_are_not_groups(copy, decimals):
    X = make_blobs(180, 8, centers=3, random_state=0)[0].round(decimals)
    assert chosen(*COPIES[copy](X, np.random.default_rng(0))).n_components_ == 3


def test_a_table_stacked_on_itself_has_the_same_groups():
    X = load_iris().data
    assert chosen(np.tile(X, (10, 1))).n_components_ == chosen(X).n_components_ == 3


def test_copies_with_missing_values():
    X = make_blobs(180, 6, centers=3, random_state=0)[0]
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    assert chosen(X.repeat(3, axis=0), missing="marginalize").n_components_ == 3


@pytest.mark.parametrize("form", ["rows", "counts", "heights"])
@pytest.mark.parametrize("d", [1, 2])
def test_ties_from_rounding_still_count(form, d):
    rng = np.random.default_rng(0)
    rows = np.rint(rng.normal(0, 4, (6000, d)) + 14 * rng.integers(3, size=(6000, 1)))
    cells, counts = np.unique(rows, axis=0, return_counts=True)
    given = {"rows": (rows, None), "counts": (cells, counts), "heights": (cells, counts / 6000)}
    assert_allclose(np.sort(chosen(*given[form]).means_[:, 0]), [0, 14, 28], atol=0.5)


def test_importance_weights_describe_the_groups():
    X = np.random.default_rng(0).uniform(-4, 9, (2000, 2))
    weights = sum(np.exp(-((X - centre) ** 2).sum(axis=1) / 2) for centre in (0, 5))
    assert_allclose(np.sort(chosen(X, weights).means_[:, 0]), [0, 5], atol=0.3)


@pytest.mark.filterwarnings("ignore:The groups are decided")
@pytest.mark.parametrize("n_zeros", [30, 900])
def test_a_spike_is_a_group(n_zeros):
    X = make_blobs(300, 3, centers=2, center_box=(5, 30), random_state=0)[0]
    model = chosen(np.vstack([X, np.zeros((n_zeros, 3))]))
    expected = np.sort([n_zeros, 150, 150]) / (300 + n_zeros)
    assert_allclose(np.sort(model.weights_), expected, atol=0.01)


@pytest.mark.filterwarnings("ignore:The groups are decided")
def test_a_few_points_many_times_are_groups():
    assert chosen(np.repeat([[0.3, 7.1], [5.9, 2.2], [9.4, 8.7]], 50, axis=0)).n_components_ == 3


def test_heavy_tailed_weights_are_not_spikes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50_000, 3)) + 8 * rng.integers(3, size=(50_000, 1))
    assert chosen(X, rng.lognormal(0, 3, len(X))).n_components_ == 3


def test_real_weights_on_decimal_values_are_no_histogram():
    X, rng = load_iris().data, np.random.default_rng(0)
    weights, jitter = rng.exponential(size=len(X)), rng.uniform(-0.05, 0.05, X.shape)
    on_grid, off_grid = (
        GaussianMixture(3, random_state=0).fit_predict(rows, sample_weight=weights)
        for rows in (X, X + jitter)
    )
    assert adjusted_rand_score(on_grid, off_grid) > 0.9
