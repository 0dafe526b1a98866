"""Each instruction set that this machine has, against NumPy, on every remainder of its loops."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rgmm.kernels import TILE, Block, moments, score, top_two
from rgmm.kernels.dispatch import AVAILABLE
from tests.kernels.cases import LAYOUTS, SCORES, assert_sums, draw

pytestmark = [
    pytest.mark.skipif(len(AVAILABLE) == 1, reason="the extension was not built"),
    pytest.mark.parametrize("layout", LAYOUTS),
]


@pytest.fixture
def compare(monkeypatch):
    def scores(rows, parameters):
        return [*(score(rows, parameters, each) for each in SCORES), *top_two(rows, parameters)]

    def check(block, parameters):
        monkeypatch.setenv("RGMM_KERNEL", "numpy")
        sums, expected = moments(block, parameters), scores(block.rows, parameters)
        for name in AVAILABLE[:-1]:
            monkeypatch.setenv("RGMM_KERNEL", name)
            assert_sums(moments(block, parameters), sums)
            assert_sums(moments(block, parameters, single=True), sums, 3e-5)
            for ours, theirs in zip(scores(block.rows, parameters), expected, strict=True):
                assert_allclose(ours, theirs, rtol=1e-11, atol=1e-10)

    return check


def variant(seed):
    rng = np.random.default_rng(seed)
    return {
        "spread": rng.choice([0.3, 1.5, 6]),  # far apart, most rows have no weight in a component
        "nu": rng.choice([math.inf, math.inf, 2.5, 300]),
        "noise": rng.random() < 0.3,
        "extras": rng.random() < 0.5,
    }


@pytest.mark.parametrize("missing", [0, 0.2])
def test_every_remainder_of_the_rows(compare, layout, missing):
    for n in [*range(1, 66), *range(TILE - 2, TILE + 66)]:
        compare(*draw(layout, n, 2, 1 + n % 7, missing=missing, **variant(n)))


@pytest.mark.parametrize("missing", [0, 0.2])
def test_every_remainder_of_the_columns_and_components(compare, layout, missing):
    for d in range(1, 27):
        compare(*draw(layout, 270, 1 + 5 * d % 9, d, missing=missing, **variant(d)))


@pytest.mark.parametrize("spread", [0.2, 2])
@pytest.mark.parametrize(
    ("n", "K", "d", "missing"),
    [
        (300, 600, 2, 0),
        (300, 600, 3, 0.1),
        (300, 40, 30, 0),
        (300, 40, 15, 0.1),
        (140, 2, 130, 0),
        (50, 2, 50, 0.8),
    ],
)
def test_shapes_that_shorten_tiles_or_whiten_twice(compare, layout, n, K, d, missing, spread):
    compare(*draw(layout, n, K, d, missing=missing, spread=spread, extras=True))


def test_many_columns(compare, layout):
    compare(*draw(layout, 40, 2, 60_000 if layout == "diag" else 384, spread=0.01))


def test_tiles_fall_back_to_float64_one_by_one(layout):
    block, parameters = draw(layout, 4 * TILE, 3, 7, extras=True)
    block.rows[5, 2], block.rows[TILE + 5], block.weights[TILE + 5] = np.nan, 1e30, 0
    block.weights[2 * TILE] = 1e-60
    parameters = parameters._replace(log_weights=np.array([0, 0, -1e3]))
    block.labels[block.labels == 2], block.labels[2 * TILE] = -1, 2
    found = moments(block, parameters, single=True)
    assert_sums(found, moments(block, parameters), 1e-5)
    assert found[1][2] == pytest.approx(1e-60, rel=1e-12, abs=0)


def test_single_precision_is_used_far_from_the_origin(monkeypatch, layout):
    monkeypatch.setenv("RGMM_KERNEL", AVAILABLE[0])
    block, at = draw(layout, 1000, 3, 7)
    block, at = Block(block.rows + 1e7), at._replace(means=at.means + 1e7)
    single, double = moments(block, at, single=True), moments(block, at)
    assert single[0] != double[0]
    assert_sums(single, double, 1e-5)


def test_threads_do_not_disturb_each_other(layout):
    cases = [draw(layout, 3000, 3, d, missing=0.1 * (d % 2)) for d in range(2, 14)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda case: moments(*case), cases))
    for found, case in zip(together, cases, strict=True):
        for ours, alone in zip(found, moments(*case), strict=True):
            assert_array_equal(ours, alone)


@pytest.mark.parametrize("name", AVAILABLE)
def test_missing_values_beside_nearly_collinear_columns(monkeypatch, layout, name):
    monkeypatch.setenv("RGMM_KERNEL", name)
    block, parameters = draw(layout, 200, 3, 20, missing=0.7)
    block.rows[0] = np.nan
    parameters.whiteners[:, 0] *= 1e9
    assert all(np.isfinite(each).all() for each in moments(block, parameters))
    assert np.isfinite(score(block.rows, parameters, "impute")).all()
