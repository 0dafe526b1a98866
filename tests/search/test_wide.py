"""Tables that are searched on their principal components."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from rgmm import GaussianMixture, StudentMixture
from rgmm.search.sample_em import SampleEM
from tests.fitting.cases import each_type, with_holes


def table(shares=(1, 1, 1, 1), n=400, d=220, gap=0.7, seed=0):
    rng = np.random.default_rng(seed)
    groups = rng.choice(len(shares), n, p=np.divide(shares, sum(shares)))
    return gap * rng.normal(size=(len(shares), d))[groups] + rng.normal(size=(n, d)), groups


def like_embeddings(seed):
    """Unit rows in six overlapping groups, whose variance lies mostly in a few directions."""
    rng = np.random.default_rng(seed)
    groups, spread = rng.integers(6, size=900), (1 + np.arange(256)) ** -0.4
    rows = (0.45 * rng.normal(size=(6, 256))[groups] + rng.normal(size=(900, 256))) * spread
    rows = rows @ np.linalg.qr(rng.normal(size=(256, 256)))[0]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True), groups


@each_type
def test_no_step_of_the_search_meets_all_columns(kind, monkeypatch):
    widths, e_step = set(), SampleEM.e_step

    def watched(self, *arguments):
        widths.add(self.sample.n_features)
        return e_step(self, *arguments)

    monkeypatch.setattr(SampleEM, "e_step", watched)
    X, groups = table()
    model = GaussianMixture(4, covariance_type=kind, random_state=0).fit(X)
    assert max(widths, default=0) <= 25
    assert model.converged_ and model.n_iter_ <= 3
    assert adjusted_rand_score(groups, model.predict(X)) == 1


def test_new_rows_of_overlapping_groups_are_clustered_as_well_as_by_kmeans():
    leads = []
    for seed in range(3):
        X, groups = like_embeddings(seed)
        models = GaussianMixture(6, random_state=seed), KMeans(6, n_init=10, random_state=seed)
        ours, theirs = (
            adjusted_rand_score(groups[700:], m.fit(X[:700]).predict(X[700:])) for m in models
        )
        leads.append(ours - theirs)
    assert np.mean(leads) > -0.02


@pytest.mark.parametrize("seed", range(2))
def test_unequal_groups_that_kmeans_would_cut_are_found(seed):
    X, groups = table((70, 20, 7, 3), 800, gap=0.5, seed=seed)
    assert adjusted_rand_score(groups, GaussianMixture(4, random_state=seed).fit_predict(X)) > 0.99


@pytest.mark.parametrize("kind", ["full", "diag"])
def test_groups_that_differ_only_in_shape_are_found(kind):
    rng, groups = np.random.default_rng(0), np.arange(1600) % 2
    X = rng.normal(size=(1600, 120)) * np.where((np.arange(120) < 60) == groups[:, None], 1, 0.4)
    found = GaussianMixture(2, covariance_type=kind, random_state=0).fit_predict(X)
    assert adjusted_rand_score(groups, found) == 1


@pytest.mark.parametrize("estimator", [GaussianMixture, StudentMixture])
@pytest.mark.parametrize("feature", ["auto", "noise", "labels", "weights", "missing", "idle"])
def test_it_works_with_the_other_features(estimator, feature):
    (X, groups), rng = table(), np.random.default_rng(1)
    rows, arguments, options = X, {}, {"n_components": "auto" if feature == "auto" else 4}
    if feature == "noise":
        rows, options["noise"] = np.r_[X, rng.uniform(-9, 9, (12, 220))], True
    if feature == "labels":
        arguments["labels"] = np.where(np.arange(400) < 30, groups, -1)
    if feature == "weights":
        arguments["sample_weight"] = rng.integers(4, size=400)
    if feature == "missing":
        rows, options["missing"] = with_holes(X, 0.02), "marginalize"
    if feature == "idle":
        X = rows = np.c_[X.round(), np.ones(400), X[:, :5].round(), rng.random((400, 9)) < 0.02]
    model = estimator(random_state=0, **options).fit(rows, **arguments)
    assert adjusted_rand_score(groups, model.predict(X)) > 0.99
    if feature == "labels":
        assert_array_equal(model.predict(X), groups)
    if feature == "noise":
        assert (model.predict(rows[400:]) == -1).all()


def test_a_far_row_outside_the_sample_gets_a_component():
    X, groups = table((1, 1), 12_000)
    X[7001] = 1e7
    with pytest.warns(UserWarning, match="almost no rows"):
        found = GaussianMixture(3, covariance_type="diag", random_state=0).fit_predict(X)
    assert adjusted_rand_score(groups[:7000], found[:7000]) == 1


def test_a_warm_start_on_moved_data_keeps_the_numbers():
    X, groups = table()
    model = GaussianMixture(4, warm_start=True, random_state=0).fit(X)
    before = model.predict(X)
    moved = np.where(groups[:, None] == 0, X + 9, X)
    assert_array_equal(model.fit(moved).predict(moved), before)
