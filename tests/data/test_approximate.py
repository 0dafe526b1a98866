"""Single precision and skipped components against exact passes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rgmm
from rgmm.data import Columns, checked_data
from rgmm.data.approximate import approximate
from rgmm.mixture import parameters_of
from tests.helpers import TYPES, assert_same_mixture, draw, draw_typed

MAPS = {
    "plain": lambda X: X,
    "timestamps": lambda X: X + 1.7e9,
    "mixed units": lambda X: X * [1e-20, 1, 1e20, 1e-3],
    "far apart": lambda X: X + 1e6 * (X[:, :1] > 0),
    "collinear": lambda X: np.c_[X, X.sum(axis=1), np.full(len(X), 3.0)],
}


@pytest.mark.parametrize("name", MAPS)
def test_inexact_passes_end_at_the_exact_optimum(name):
    X = MAPS[name](draw(30_000, 4, 4)[0])
    fast = rgmm.GaussianMixture(4, random_state=0).fit(X)
    exact = rgmm.GaussianMixture(4, random_state=0, solver="em", tol=1e-9).fit(X)
    assert fast.converged_
    assert fast.lower_bound_ == pytest.approx(exact.lower_bound_, abs=1e-4)
    assert fast.lower_bound_ == pytest.approx(fast.score(X), rel=1e-12)


@pytest.mark.parametrize("kind", TYPES)
def test_truncation_skips_components_and_keeps_the_sums(kind):
    if rgmm.active_kernel() == "numpy":
        pytest.skip("only the compiled kernel approximates")
    X, truth = draw_typed(kind, 40_001, 24, 3, spread=9)
    weights = np.random.default_rng(0).random(len(X))
    parameters, data = parameters_of(truth), checked_data(X, Columns(), None, weights)
    rows = approximate(data, 10**4, truncate=True)
    for step in range(16):
        moved = parameters._replace(means=parameters.means + 1e-3 * step)
        for rough, exact in zip(rows.moments(moved), data.moments(moved), strict=True):
            assert_allclose(rough, exact, rtol=1e-4, atol=0.5 if kind == "tied" else 0.05)
    assert rows._share < 0.3


def test_threads_change_nothing_with_truncation():
    X = draw(40_000, 12, 8, spread=1.2)[0]
    one, two = (rgmm.GaussianMixture(12, random_state=0, n_jobs=n).fit(X).mixture_ for n in (1, 2))
    assert_same_mixture(one, two, 0)
