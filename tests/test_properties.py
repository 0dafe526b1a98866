"""What must hold for every model: Gaussian or Student's t, with noise or without."""

import warnings

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import rgmm
from tests.fitting.cases import stream, with_holes

MODELS = {
    "plain": rgmm.GaussianMixture,
    "noise": lambda *a, **k: rgmm.GaussianMixture(*a, noise=True, **k),
    "student": rgmm.StudentMixture,
    "both": lambda *a, **k: rgmm.StudentMixture(*a, noise=True, **k),
}
IDLE_COLUMNS = {
    "constant": lambda rng, X: np.full((len(X), 4), 7.0),
    "derived": lambda rng, X: np.c_[X.sum(axis=1), X[:, 0] - X[:, 1], X[:, 2]],
    "rarely set": lambda rng, X: rng.random((len(X), 12)) < 0.015,
    "survey": lambda rng, X: rng.integers(1, 8, (len(X), 8)),
    "uniform": lambda rng, X: rng.random((len(X), 8)),
    "mostly zero": lambda rng, X: rng.exponential(size=len(X)) * (rng.random(len(X)) < 0.25),
}
seeds = pytest.mark.parametrize("seed", range(2))


def table(name, n, seed):
    """Three groups that suit the model, with -1 as the group of a stray row."""
    rng = np.random.default_rng(seed)
    groups = rng.integers(3, size=n)
    radii = np.sqrt(4 / rng.chisquare(4, (n, 1))) if name in ("student", "both") else 1
    X = 10 * np.eye(3)[groups] + radii * rng.normal(size=(n, 3))
    if name in ("noise", "both"):
        stray = rng.random(n) < 0.06
        X[stray], groups[stray] = rng.uniform(-40, 40, (stray.sum(), 3)), -1
    return X, groups, rng


@seeds
@pytest.mark.parametrize("half_life", [None, 1500])
@pytest.mark.parametrize("name", MODELS)
def test_a_stream_ends_near_the_fit(name, half_life, seed):
    X = table(name, 10_000, seed)[0]
    whole = MODELS[name](3, random_state=seed).fit(X)
    model = stream(MODELS[name](3, half_life=half_life, random_state=seed), X, 400)
    assert model.score(X) > whole.score(X) - 0.03
    assert model.mixture_.noise_weight == pytest.approx(whole.mixture_.noise_weight, abs=0.015)


@pytest.mark.parametrize("column", IDLE_COLUMNS)
@pytest.mark.parametrize("name", ["plain", "student"])
@pytest.mark.parametrize("streamed", [False, True])
def test_a_column_that_says_nothing_leaves_students_t_as_it_was(name, column, streamed):
    if column == "mostly zero" or (name == "student" and column in ("survey", "uniform")):
        pytest.skip("One ν serves all columns, and these have tails of their own")
    X, _, rng = table(name, 3000, 0)
    wider = np.c_[X, IDLE_COLUMNS[column](rng, X)]
    alone, model = (rgmm.StudentMixture(3, random_state=0) for _ in range(2))
    model = stream(model, wider, 300) if streamed else model.fit(wider)
    assert model.mixture_.marginal(range(3)).log_density(X).mean() > alone.fit(X).score(X) - 0.05


@seeds
@pytest.mark.parametrize("column", IDLE_COLUMNS)
def test_a_clean_table_has_no_noise(column, seed):
    X, groups, rng = table("plain", 900, seed)
    X = np.c_[X, IDLE_COLUMNS[column](rng, X)]
    found = MODELS["noise"](3, random_state=seed).fit_predict(X)
    assert np.mean(found < 0) < 0.04
    assert adjusted_rand_score(groups[found >= 0], found[found >= 0]) == 1


@seeds
@pytest.mark.parametrize("far", ["code", "clump"])
def test_far_rows_that_lie_together_are_noise(far, seed):
    X, groups, rng = table("plain", 1200, seed)
    if far == "code":
        X[:30, 1] = -999
    else:
        X[:10] = 70 + 0.01 * rng.normal(size=(10, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = MODELS["noise"](3, random_state=seed).fit_predict(X)
    assert (found[:10] == -1).all()
    assert adjusted_rand_score(groups[30:], found[30:]) > 0.99


@seeds
def test_auto_finds_no_group_in_the_noise(seed):
    model = MODELS["noise"]("auto", max_components=12, random_state=seed)
    assert model.fit(table("noise", 4000, seed)[0]).n_components_ == 3


@pytest.mark.parametrize("glitch", [1e4, -1e15])
def test_a_half_life_forgets_a_glitch(glitch):
    X, groups, _ = table("noise", 8000, 0)
    rows = np.insert(X, 1200, glitch, axis=0)
    model = stream(MODELS["noise"](3, half_life=400, random_state=0), rows, 200)
    assert np.abs(model.noise_bounds_).max() < 50
    assert adjusted_rand_score(groups, model.predict(X)) > 0.97


def test_missing_values_and_absent_rows_do_not_join_distant_groups():
    X, groups, _ = table("plain", 1500, 0)
    mixture = rgmm.GaussianMixture(3, random_state=0).fit(X).mixture_
    assert mixture.group_components(with_holes(X, 0.5), missing="marginalize").max() == 2
    assert mixture.group_components(X[groups == 0]).max() == 2
    overlapping = rgmm.Mixture([0.4, 0.3, 0.3], [[0, 0], [20, 0], [21, 0]], [np.eye(2)] * 3)
    assert overlapping.group_components(np.zeros((9, 2))).tolist() == [0, 1, 1]


def test_a_random_tangent_vector_has_unit_norm_with_one_component():
    manifold = rgmm.GMMProblem(table("plain", 50, 0)[0], 1).manifold
    point = manifold.random_point()
    assert manifold.norm(point, manifold.random_tangent_vector(point)) == pytest.approx(1)
