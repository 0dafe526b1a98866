"""Single precision and shortlists against exact passes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rgmm
from rgmm.data import Columns, checked_data
from rgmm.data.scales import Scales
from rgmm.data.sketch import sketch
from rgmm.kernels import Gaussians
from tests.helpers import TYPES, assert_same_mixture, draw, draw_typed

MAPS = {
    "plain": lambda X: X,
    "timestamps": lambda X: X + 1.7e9,
    "mixed units": lambda X: X * [1e-20, 1, 1e20, 1e-3],
    "far apart": lambda X: X + 1e6 * (X[:, :1] > 0),
    "collinear": lambda X: np.c_[X, X.sum(axis=1), np.full(len(X), 3.0)],
}


@pytest.mark.parametrize("name", MAPS)
def test_shortcuts_end_at_the_exact_optimum(name):
    X = MAPS[name](draw(30_000, 4, 4)[0])
    fast = rgmm.GaussianMixture(4, random_state=0).fit(X)
    exact = rgmm.GaussianMixture(4, random_state=0, solver="em", tol=1e-9).fit(X)
    assert fast.converged_
    assert fast.lower_bound_ == pytest.approx(exact.lower_bound_, abs=1e-4)
    assert fast.lower_bound_ == pytest.approx(fast.score(X), rel=1e-12)


@pytest.mark.parametrize("kind", TYPES)
def test_shortlists_skip_components_and_keep_the_sums(kind):
    pytest.importorskip("numba")
    X, truth = draw_typed(kind, 40_001, 24, 3, spread=9)
    weights = np.random.default_rng(0).random(len(X))
    gaussians = truth._parameters.components.gaussians()
    data = checked_data(X, Columns(), 10**4, None, weights)
    rows = sketch(data, Scales(data, 24), 10**4, shortlists=True)
    for step in range(16):
        moved = Gaussians(gaussians.offsets, gaussians.means + 1e-3 * step, gaussians.whiteners)
        for rough, exact in zip(rows.moments(moved), data.moments(moved), strict=True):
            assert_allclose(rough, exact, rtol=1e-4, atol=0.5 if kind == "tied" else 0.05)
    assert rows._density < 0.3


def test_threads_change_nothing_with_shortlists():
    X = draw(40_000, 12, 8, spread=1.2)[0]
    one, two = (rgmm.GaussianMixture(12, random_state=0, n_jobs=n).fit(X).mixture_ for n in (1, 2))
    assert_same_mixture(one, two, 0)
