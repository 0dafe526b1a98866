"""Clusters that k-means alone misses: rare, tight, on uneven grids, curves, and wide rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score, f1_score

from rgmm import GaussianMixture
from rgmm.search import search
from tests.helpers import with_holes

SEEDS = range(3)


def field_and_cluster(n, size, d, deviation, distance, seed):
    """Standard normal rows and then a cluster, with a mask of the cluster's."""
    rng = np.random.default_rng(seed)
    cluster = distance / np.sqrt(d) + deviation * rng.normal(size=(size, d))
    return np.r_[rng.normal(size=(n, d)), cluster], np.arange(n + size) >= n


def found_cluster(model, X, members):
    j = model.weights_.argmin()
    return f1_score(members, model.predict(X) == j), j


@pytest.mark.parametrize("k", [2, "auto"])
@pytest.mark.parametrize(
    "shape", [(12_000, 120, 2, 0.03, 1), (8000, 80, 4, 0.08, 1.5), (4000, 160, 2, 0.08, 1.2)]
)
def test_a_tight_cluster_in_a_field_is_found_with_its_width(shape, k):
    for seed in SEEDS:
        X, members = field_and_cluster(*shape, seed)
        model = GaussianMixture(k, max_components=6, random_state=seed).fit(X)
        score, j = found_cluster(model, X, members)
        assert model.n_components_ == 2
        assert score > 0.75
        assert_allclose(np.sqrt(model.covariances_[j].diagonal()), shape[3], rtol=0.3)


@pytest.mark.parametrize("kind", ["full", "diag"])
def test_a_cluster_too_rare_for_the_sample_is_found(kind):
    for seed in SEEDS:
        X, members = field_and_cluster(40_000, 60, 5, 0.6, 7, seed)
        model = GaussianMixture(2, covariance_type=kind, random_state=seed).fit(X)
        assert found_cluster(model, X, members)[0] > 0.95


def test_a_tight_cluster_is_found_among_missing_values():
    for seed in SEEDS:
        X, inside = field_and_cluster(9900, 100, 4, 0.03, 1.0, seed)
        model = GaussianMixture(2, missing="marginalize", random_state=seed)
        model.fit(with_holes(X, 0.15, seed=seed))
        assert_allclose(model.means_[model.weights_.argmin()], X[inside].mean(axis=0), atol=0.01)


def test_the_prior_follows_a_cluster_that_only_the_final_fit_finds(monkeypatch):
    X, _ = field_and_cluster(4000, 160, 2, 0.08, 1.2, 0)
    found = search.Search.run

    def too_wide(self, previous=None):
        start = found(self, previous)
        scale = start.penalizer.scale.copy()
        scale[:] = 3 * np.eye(2)
        return start._replace(penalizer=start.penalizer._replace(rho=np.full(2, 3.0), scale=scale))

    monkeypatch.setattr(search.Search, "run", too_wide)
    variances = GaussianMixture(2, random_state=0).fit(X).covariances_.diagonal(0, 1, 2)
    assert_allclose(np.sqrt(variances.min(axis=0)), 0.08, rtol=0.25)


@pytest.mark.parametrize("transform", [np.log1p, np.sqrt, np.arcsinh])
def test_transformed_counts_are_parted_by_level_and_not_by_value(transform):
    rng, groups = np.random.default_rng(2), np.repeat([0, 1], [3000, 500])
    X = transform(rng.poisson(np.where(groups, rng.gamma(9, 25, 3500), 0.8)))[:, None]
    for seed in SEEDS:
        assert (
            adjusted_rand_score(groups, GaussianMixture(2, random_state=seed).fit_predict(X)) > 0.95
        )


def test_logarithms_of_whole_numbers_do_not_raise_the_chosen_k():
    rng = np.random.default_rng(1)
    X = np.log(np.rint(rng.lognormal(np.repeat([1.8, 3.6], 1200), 0.25)))[:, None]
    assert GaussianMixture("auto", random_state=0).fit(X).n_components_ <= 3


@pytest.mark.parametrize("transform", [np.log1p, np.sqrt])
def test_the_values_of_small_counts_do_not_each_get_a_component(transform):
    for seed in SEEDS:
        X = transform(np.random.default_rng(seed).poisson(1, (2000, 1)))
        assert GaussianMixture("auto", random_state=seed).fit(X).n_components_ <= 2


def test_a_spike_beside_logarithms_of_counts_stays_sharp():
    counts = np.r_[np.zeros(1500), np.random.default_rng(0).poisson(60, 1000)]
    model = GaussianMixture(2, random_state=0).fit(np.log1p(counts)[:, None])
    assert np.sqrt(model.covariances_[model.means_.argmin()]) < 0.02


@pytest.mark.parametrize(("n_groups", "size", "d"), [(6, 30, 50), (10, 20, 70)])
def test_groups_of_smooth_curves_all_get_rows(n_groups, size, d):
    rng, groups = np.random.default_rng(0), np.arange(n_groups * size) % n_groups
    steps = rng.normal(size=(len(groups), d)) * rng.lognormal(0, 0.4, (len(groups), 1))
    X = (steps + 0.8 * rng.normal(size=(n_groups, d))[groups]).cumsum(axis=1).cumsum(axis=1)
    for seed in SEEDS:
        sizes = np.bincount(GaussianMixture(n_groups, random_state=seed).fit_predict(X))
        assert sizes.max() < len(X) / 2


@pytest.mark.parametrize("shape", [(9, 40), (12, 100), (15, 60)])
def test_a_dozen_wide_rows_of_one_gaussian_are_one_group(shape):
    draws = (np.random.default_rng(seed).normal(size=shape) for seed in range(5))
    sizes = [GaussianMixture("auto", random_state=0).fit(X).n_components_ for X in draws]
    assert sizes.count(1) >= 4


def test_wide_groups_that_differ_only_in_shape_are_found():
    rng, groups = np.random.default_rng(0), np.arange(900) % 3
    X = rng.normal(size=(900, 40)) * np.where(
        (np.arange(40) < 20) == (groups[:, None] == 1), 1, 0.3
    )
    X += 3 * (groups == 2)[:, None]
    for seed in SEEDS:
        assert (
            adjusted_rand_score(groups, GaussianMixture(3, random_state=seed).fit_predict(X)) > 0.99
        )


def test_a_sentinel_outside_the_sample_of_separated_wide_clusters_gets_a_component():
    groups = np.arange(30_000) % 2
    X = np.random.default_rng(0).normal(size=(30_000, 32)) + 3 * groups[:, None]
    X[20_001] = 1e8
    with pytest.warns(UserWarning, match="almost no rows"):
        found = GaussianMixture(3, covariance_type="diag", random_state=0).fit_predict(X)
    assert adjusted_rand_score(groups[:20_000], found[:20_000]) == 1


def test_groups_with_one_centre_and_different_sizes_are_found():
    rng, groups = np.random.default_rng(0), np.arange(900) % 3
    X = rng.normal(size=(900, 30)) * np.array([1, 2, 4])[groups, None]
    for seed in SEEDS:
        assert (
            adjusted_rand_score(groups, GaussianMixture(3, random_state=seed).fit_predict(X)) > 0.9
        )


def test_long_parallel_clusters_are_found():
    rng, groups = np.random.default_rng(0), np.arange(600) % 3
    X = (rng.normal(size=(600, 2)) * [80, 1] + np.outer(groups, [0, 9])) @ [[0.6, 0.8], [-0.8, 0.6]]
    for seed in SEEDS:
        assert (
            adjusted_rand_score(groups, GaussianMixture(3, random_state=seed).fit_predict(X)) == 1
        )


def test_many_groups_of_curves_that_differ_in_roughness_keep_their_shapes():
    rng, orders, groups = np.random.default_rng(4), np.arange(90), np.arange(384) % 16
    basis = np.cos(np.outer(orders, np.linspace(0, np.pi, 90))) / (1 + orders[:, None]) ** 1.5
    coefficients = rng.normal(size=(384, 90)) / 2
    coefficients[:, 8:] *= rng.lognormal(0, 0.5, (384, 1))
    coefficients[:, :8] += rng.normal(size=(16, 8))[groups]
    for seed in SEEDS:
        found = GaussianMixture(16, random_state=seed).fit_predict(coefficients @ basis)
        assert adjusted_rand_score(groups, found) > 0.3


def test_wide_groups_that_differ_only_in_spread_are_not_cut_at_a_chance_gap():
    groups = np.repeat([0, 1], 60)
    X = np.random.default_rng(0).normal(size=(120, 200)) * (3**groups)[:, None]
    for seed in SEEDS:
        found = GaussianMixture(2, random_state=seed).fit_predict(X)
        assert adjusted_rand_score(groups, found) == 1


def test_small_clusters_beside_large_ones_stay_apart():
    groups = np.repeat(range(6), [120, 120, 120, 8, 8, 8])
    for seed in range(30):
        rng = np.random.default_rng(seed)
        centres = 12 * rng.normal(size=(6, 5))
        centres[3:] = centres[3] + 6 * rng.normal(size=(3, 5))
        X = centres[groups] + rng.normal(size=(384, 5)) * np.where(groups < 3, 2, 0.5)[:, None]
        found = GaussianMixture(6, random_state=0).fit_predict(X)
        assert adjusted_rand_score(groups, found) > 0.99


def test_auto_does_not_shatter_a_wide_group_of_few_rows():
    rng, groups = np.random.default_rng(0), np.repeat(range(3), 40)
    X = rng.normal(size=(120, 30)) * np.array([1, 1, 3])[groups, None]
    X += 3 * rng.normal(size=(3, 30))[groups]
    assert GaussianMixture("auto", random_state=0).fit(X).n_components_ in (3, 4)


def test_auto_counts_the_peaks_of_a_coarse_density_histogram():
    values = np.random.default_rng(0).normal(size=30_000) + 4 * (np.arange(30_000) % 2)
    heights, edges = np.histogram(values, bins=14, density=True)
    centres = (edges[1:, None] + edges[:-1, None]) / 2
    model = GaussianMixture("auto", random_state=0).fit(centres, sample_weight=heights)
    assert model.n_components_ == 2
