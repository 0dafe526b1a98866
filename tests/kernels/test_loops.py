"""The compiled loops of EM and k-means give what their definitions in NumPy give."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rgmm
from rgmm.kernels.dispatch import AVAILABLE
from rgmm.model.compiled_em import compiled_steps
from rgmm.search import kmeans
from rgmm.structures import MCLUST_NAMES

pytestmark = [
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.parametrize("kernel", AVAILABLE[:-1]),
]


def random_fit(kind, seed):
    """A rough model with a random mix of features, and its objective."""
    rng = np.random.default_rng([seed, MCLUST_NAMES.index(kind)])
    K = int(rng.integers(1, 5))
    d = int(rng.choice([2, 3, 5, 9]))
    n = int(rng.integers(150, 400))
    y = rng.integers(K, size=n)
    X = 2 * rng.normal(size=(K, d))[y] + rng.normal(size=(n, d)) @ (np.eye(d) + rng.random((d, d)))
    X = X * 10 ** rng.uniform(-1, 1, d) + 100
    holes, weighted, labelled, noise, student, ridge = rng.random(6) < 0.35
    X[rng.random(X.shape) < 0.1 * holes] = np.nan
    given = {
        "sample_weight": rng.exponential(size=n) if weighted else None,
        "labels": np.where(rng.random(n) < 0.1, y, -1) if labelled else None,
    }
    model = rgmm.StudentMixture(
        K,
        degrees_of_freedom=5 if student else np.inf,
        covariance_type=kind,
        noise=bool(noise),
        reg_covar=0.01 if ridge else None,
        missing="marginalize",
        max_iter=0,
        random_state=0,
    ).fit(X, **given)
    return model._objective(X, **given), model._in_fitted_type()


@pytest.mark.parametrize(("kind", "seed"), list(itertools.product(MCLUST_NAMES, range(4))))
def test_the_steps_of_a_fit(kernel, kind, seed, monkeypatch):
    monkeypatch.setenv("RGMM_KERNEL", kernel)
    objective, start = random_fit(kind, seed)
    steps = compiled_steps(objective.data, objective.penalizer, start, None, 5, -1.0)
    monkeypatch.setenv("RGMM_KERNEL", "numpy")
    evaluations = [objective.e_step(start)]
    for _ in range(4):
        evaluations.append(objective.e_step(objective.m_step(evaluations[-1])))
    assert_allclose(steps.values / -objective.n, [each.cost for each in evaluations], rtol=1e-8)
    found, wanted = steps.parameters, evaluations[-1].parameters
    assert_allclose(found.all_log_weights, wanted.all_log_weights, atol=1e-6)
    assert_allclose(found.means, wanted.means, rtol=1e-7)
    assert_allclose(found.factors, wanted.factors, atol=1e-6 * wanted.factors.max())
    if point := found.structure_point:
        covariances = found.covariance_type.covariances(point, *found.means.shape)
        assert_allclose(covariances, found.covariances, rtol=1e-9)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize("noise", [False, True])
def test_a_whole_search_and_fit(kernel, kind, noise, monkeypatch):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(240, 3)) + 2.5 * np.eye(3)[np.arange(240) % 3]).round(1)
    X = np.c_[X, np.ones(len(X))]
    model = rgmm.GaussianMixture(3, covariance_type=kind, noise=noise, tol=1e-12, random_state=0)
    found = []
    for name in kernel, "numpy":
        monkeypatch.setenv("RGMM_KERNEL", name)
        found.append(model.fit(X).covariances_)
    assert_allclose(*found, atol=1e-4)


def test_a_collapse_or_an_overflow_is_left_to_the_definition(kernel, monkeypatch):
    monkeypatch.setenv("RGMM_KERNEL", kernel)
    objective, start = random_fit("VVV", 0)
    broken = objective.penalizer._replace(scale=-1e9 * objective.penalizer.scale)
    assert compiled_steps(objective.data, broken, start, None, 5, 0.0) is None
    lost = start._replace(log_weights=start.log_weights + np.nan)
    assert compiled_steps(objective.data, objective.penalizer, lost, None, 5, 0.0) is None


@pytest.mark.parametrize("seed", range(24))
def test_kmeans(kernel, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    n, d, K = (int(rng.choice(each)) for each in ([1, 7, 33, 500], [1, 2, 17], [1, 3, 12]))
    points = rng.normal(size=(n, d))
    points = points.round() if seed % 3 == 0 else points  # ties, and fewer points than centres
    weights = rng.exponential(size=n)
    found = []
    for name in kernel, "numpy":
        monkeypatch.setenv("RGMM_KERNEL", name)
        found.append(
            kmeans.run(points, weights, K, np.random.default_rng(1), seed % 8, spread=seed % 5 > 0)
        )
    (centres, squares, labels), wanted = found
    assert_allclose(centres, wanted[0], atol=1e-12)
    assert_allclose(squares, wanted[1], atol=1e-12)
    assert_array_equal(labels, wanted[2])
