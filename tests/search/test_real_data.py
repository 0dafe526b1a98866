"""The kinds of fault that real data brings, each with its right answer."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.optimizers import NelderMead
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from rgmm import GaussianMixture, select_n_components
from tests.helpers import draw

SIZES = [260, 140, 100]
GROUPS = np.repeat(range(3), SIZES)
NOISE = np.random.default_rng(1).normal(size=(500, 3))
CENTRES = np.array([[0, 0, 0], [11, 0, 6], [-3, 12, -7]])[GROUPS]
BASE = NOISE + CENTRES


def assert_recovers_groups(model, X):
    labels = model.predict(X)[:500]
    assert len(set(labels)) == len(set(zip(labels, GROUPS, strict=True))) == 3
    for group in range(3):
        variances = model.covariances_[labels[group == GROUPS][0]].diagonal()
        assert_allclose(variances[:3], X[:500][group == GROUPS].var(axis=0)[:3], rtol=0.02)


def beside(*columns):
    return np.column_stack([BASE, *columns])


KINDS = {
    "offset": BASE + np.array([3e11, -4e8, 0]),
    "nanosecond timestamps": BASE * 1e7 + 1.8e18,
    "tiny": BASE * 1e-100,
    "huge": BASE * 1e100,
    "mixed units": BASE * [1e-30, 1, 1e30],
    "far apart": NOISE + 1e7 * CENTRES,
    "one tight group": NOISE * np.where(GROUPS == 2, 1e-2, 1)[:, None] + CENTRES,
    "repeated columns": beside(BASE, BASE),
    "collinear": beside(BASE @ [0.1, -2, 3e3]),
    "many constants": beside(np.ones((500, 30)) * np.arange(30) * 1e3),
    "constant up to round-off": beside(np.where(NOISE[:, 0] > 0, 0.3, 0.1 + 0.2)),
    "one-hot": beside(np.eye(3)[GROUPS]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_three_groups_are_recovered(kind):
    assert_recovers_groups(GaussianMixture(3, random_state=0).fit(KINDS[kind]), KINDS[kind])


@pytest.mark.parametrize("sentinel", [-999.0, 1e9, 3.4e38])
@pytest.mark.parametrize("count", [1, 7])
def test_sentinels_get_a_component_of_their_own(sentinel, count):
    X = np.vstack([BASE, np.full((count, 3), sentinel)])
    assert_recovers_groups(GaussianMixture(4, random_state=0).fit(X), X)


def test_a_sentinel_is_found_among_more_rows_than_the_search_samples():
    X, truth = draw(200_000, 2, 2, spread=6)
    clean = X.copy()
    X[123_456] = 1e6
    model = GaussianMixture(3, random_state=0).fit(X)
    assert model.score(clean) > truth.log_density(clean).mean() - 1e-3


def test_zero_weight_rows_are_as_good_as_absent():
    X, weights = np.vstack([BASE, np.full((5, 3), 1e100)]), np.r_[np.ones(500), np.zeros(5)]
    for scale in (1, 1e-6):
        model = GaussianMixture(3, random_state=0).fit(X, sample_weight=scale * weights)
        assert_recovers_groups(model, X)


def test_weights_count_as_repeats():
    counts = np.random.default_rng(0).integers(5, size=500)
    weighted = GaussianMixture(3, random_state=0).fit(BASE, sample_weight=counts)
    repeated = GaussianMixture(3, random_state=0).fit(BASE.repeat(counts, axis=0))
    assert_allclose(weighted.score_samples(BASE), repeated.score_samples(BASE), atol=2e-3)
    assert weighted.bic(BASE, counts) == pytest.approx(repeated.bic(BASE.repeat(counts, axis=0)))


def test_a_clipped_value_gets_its_share():
    X = np.random.default_rng(0).normal(size=(1000, 1))
    X[:150] = 20
    assert_allclose(np.sort(GaussianMixture(2, random_state=0).fit(X).weights_), [0.15, 0.85], 1e-3)


@pytest.mark.parametrize("n_distinct", [1, 2, 4])
def test_few_distinct_rows_keep_their_own_components(n_distinct):
    X = np.tile(NOISE[:n_distinct], (25, 1))
    assert len(set(GaussianMixture(6, random_state=0).fit(X).predict(X))) == n_distinct


def test_heavy_tails_starve_no_component():
    X = np.random.default_rng(0).standard_t(1.5, size=(3000, 1)) * np.random.default_rng(1).normal(
        size=(3000, 8)
    )
    assert GaussianMixture(3, random_state=0).fit(X).weights_.min() > 0.01


def test_groups_are_found_with_more_columns_than_rows():
    X = np.random.default_rng(0).normal(size=(40, 70)) + 6 * (np.arange(40) % 2)[:, None]
    labels = GaussianMixture(2, random_state=0).fit_predict(X)
    assert_array_equal(labels != labels[0], np.arange(40) % 2)


@pytest.mark.parametrize("moved", [BASE - 80, BASE * 1e-4, BASE * 1e5, -BASE], ids=range(4))
def test_a_stale_warm_start_is_replaced(moved):
    model = GaussianMixture(3, warm_start=True, random_state=0).fit(BASE)
    assert_recovers_groups(model.fit(moved), moved)


def test_dtype_and_layout_change_nothing():
    X = np.rint(BASE * 5)
    expected = GaussianMixture(3, random_state=0).fit(X).mixture_
    frozen = np.asfortranarray(X)
    frozen.flags.writeable = False
    for same in (X.astype("i1"), X.astype("f2"), X.astype(">f8"), X.tolist(), frozen):
        assert GaussianMixture(3, random_state=0).fit(same).mixture_ == expected


@pytest.mark.parametrize("seed", range(12))
def test_shifting_and_rescaling_columns_only_maps_the_fit(seed):
    rng = np.random.default_rng(seed)
    n_components, d = rng.integers(1, 5, size=2)
    X = draw(300, n_components, d, spread=rng.uniform(1, 4), seed=seed)[0]
    scales = 10 ** rng.uniform(-8, 8, d) * rng.choice([-1, 1], d)
    mapped = (X + rng.normal(0, 1e3, d)) * scales
    a, b = (GaussianMixture(n_components, random_state=seed).fit(each) for each in (X, mapped))
    jacobian = np.log(np.abs(scales)).sum()
    assert_allclose(b.score_samples(mapped) + jacobian, a.score_samples(X), atol=1e-3)
    assert GaussianMixture(n_components, random_state=seed).fit(X).mixture_ == a.mixture_


def awkward_table(rng):
    n, d = rng.choice([2, 3, 6, 25, 120]), rng.choice([1, 2, 3, 9])
    X = rng.normal(size=(n, d))
    for fault in rng.integers(9, size=rng.integers(1, 4)):
        column, rows = rng.integers(d), rng.random(n) < rng.choice([0.03, 0.5, 0.95])
        if fault == 0:
            X[:, column] *= 10.0 ** rng.integers(-100, 100)
        elif fault == 1:
            X[:, column] += 10.0 ** rng.integers(20)
        elif fault == 2:
            X[:, column] = X[:, rng.integers(d)]
        elif fault == 3:
            X[rows] = X[0]
        elif fault == 4:
            X[rows, column] = rng.choice([0, -9999, 1e30, 1e140, 1e-300])
        elif fault == 5:
            X = np.rint(X)
        elif fault == 6:
            X /= rng.normal(size=(n, 1)) ** 3
        elif fault == 7:
            X[rows] *= 10.0 ** rng.integers(-30, 30)
        else:
            X = np.sign(X)
    return X


@pytest.mark.parametrize("seed", range(150))
def test_any_finite_input_gives_a_usable_model_or_a_reason(seed):
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        X = np.nan_to_num(awkward_table(rng))
    prior = ["auto", "auto", "paper", None][seed % 4]
    model = GaussianMixture(rng.integers(1, min(len(X), 4) + 1), prior=prior, random_state=seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.set_params(max_iter=100).fit(X)
    except ValueError as error:
        reasons = ["float64"] if prior == "auto" else ["float64", "collapsed"]
        assert any(reason in str(error) for reason in reasons)
        assert prior != "auto" or np.abs(X).max() > 1e100 or np.abs(X[X != 0]).min() < 1e-100
        return
    assert np.isfinite(model.score_samples(X)).all()
    assert np.isfinite(model.precisions_).all()
    assert np.linalg.cholesky(model.covariances_).diagonal(0, 1, 2).min() > 0
    assert_allclose(model.predict_proba(X).sum(axis=1), 1)


def three_blobs(seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=900)
    return rng.normal(size=(900, 3)) + 8 * np.eye(3)[labels], labels


@pytest.mark.parametrize("seed", range(4))
def test_tied_values_do_not_outrank_real_clusters(seed):
    (X, labels), coins = three_blobs(), np.random.default_rng(1).random(900)
    rounded = [(0.6 * X).round(), np.c_[X, coins < 0.5], np.c_[X, coins < 0.004]]
    for rows, truth in [load_iris(return_X_y=True), *((each, labels) for each in rounded)]:
        found = GaussianMixture(3, random_state=seed).fit_predict(rows)
        assert adjusted_rand_score(truth, found) > 0.9


def test_a_flag_that_is_the_only_structure_is_still_found():
    _, labels = three_blobs()
    X = np.c_[np.random.default_rng(1).normal(size=(900, 2)), np.eye(3)[labels]]
    assert adjusted_rand_score(labels, GaussianMixture(3, random_state=0).fit_predict(X)) == 1


@pytest.mark.parametrize("solver", ["auto", "cg", "trust-regions", "em"])
def test_columns_at_the_limit_of_float64_converge(solver):
    X, labels = three_blobs()
    totals = (abs(X) / abs(X).sum(axis=1, keepdims=True)).sum(axis=1)
    for rows in (np.c_[X, totals], np.c_[X, (X[:, 0] + 0.3) - X[:, 0]], X + 1e14):
        model = GaussianMixture(3, solver=solver, max_iter=100, random_state=0).fit(rows)
        assert model.converged_ is True
        assert adjusted_rand_score(labels, model.predict(rows)) == 1


def test_a_warm_start_on_a_few_moved_rows_keeps_every_component():
    X, labels = three_blobs()
    model = GaussianMixture(3, warm_start=True, random_state=0).fit(X).fit(X[:25] + 100)
    assert adjusted_rand_score(labels, model.fit_predict(X + 100)) == 1


@pytest.mark.parametrize("criterion", ["bic", "aic", "icl"])
def test_weights_that_sum_to_one_choose_the_same_k(criterion):
    X, options = three_blobs()[0], {"criterion": criterion, "random_state": 0}
    plain, weighted = (
        select_n_components(X, [2, 3, 4], sample_weight=weights, **options)
        for weights in (None, np.full(900, 1 / 900))
    )
    assert weighted.model.n_components == plain.model.n_components
    assert weighted.table[criterion][1] == pytest.approx(plain.table[criterion][1])


def test_dates_masks_and_population_solvers_are_named():
    X, model = three_blobs()[0], GaussianMixture(3, random_state=0)
    with pytest.raises(ValueError, match="dates"):
        model.fit(pd.DataFrame({"x": X[:, 0], "day": pd.date_range("2020", periods=900)}))
    masked = np.ma.masked_equal(X, X[123, 1])
    with pytest.raises(ValueError, match="row 123, column 1"):
        model.fit(pytest.importorskip("dask.array").from_array(masked, chunks=(100, 3)))
    mixture = model.fit(X).mixture_
    assert np.array_equal(mixture.impute(masked), mixture.impute(masked.filled(np.nan)))
    with pytest.raises(ValueError, match="follows the gradient"):
        model.set_params(solver=NelderMead()).fit(X)
