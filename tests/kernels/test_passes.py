"""What every kernel must compute."""

import math
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rgmm.kernels import TILE, Block, moments, score, top_two
from tests.kernels.cases import LAYOUTS, SCORES, Parameters, assert_sums, draw, scipy_results

pytestmark = [pytest.mark.usefixtures("kernel_name"), pytest.mark.parametrize("layout", LAYOUTS)]


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize(("nu", "noise"), [(math.inf, False), (math.inf, True), (3.5, True)])
@pytest.mark.parametrize(("n", "K", "d"), [(2, 1, 1), (9, 3, 1), (33, 3, 3), (12, 5, 14)])
def test_results_match_scipy(layout, n, K, d, nu, noise, missing):
    block, parameters = draw(layout, n, K, d, missing=missing, nu=nu, noise=noise, extras=noise)
    before = block.rows.copy()
    sums, scores = scipy_results(block, parameters)
    assert_sums(moments(block, parameters), sums)
    for wanted, expected in scores.items():
        assert_allclose(score(block.rows, parameters, wanted), expected, rtol=0, atol=1e-10)
    log_joint = np.c_[scores["log_joint"][:, :K], np.full(n, -np.inf)]
    order = np.argsort(-log_joint, axis=1)[:, :2]
    expected = *(order % K).T, *np.take_along_axis(log_joint, order, axis=1).T
    assert_allclose(top_two(block.rows, parameters), expected, rtol=0, atol=1e-10)
    assert_array_equal(block.rows, before)


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("nu", [math.inf, 4])
@pytest.mark.parametrize("moved", ["log_weights", "means", "whiteners", "noise"])
def test_a_complex_step_gives_the_derivative(layout, moved, nu, missing):
    block, at = draw(layout, 60, 3, 4, missing=missing, nu=nu, noise=True, extras=True)

    def sums(step):
        if moved == "noise":
            value = at.noise._replace(log_weight=at.noise.log_weight + step)
        else:
            value = getattr(at, moved)
            value = value + step * np.random.default_rng(0).normal(size=value.shape) * (value != 0)
        return moments(block, at._replace(**{moved: value}))

    for ours, ahead, behind in zip(sums(1e-30j), sums(1e-6), sums(-1e-6), strict=True):
        assert_allclose(np.imag(ours) * 1e30, (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_inactive_components_are_skipped(layout, missing, single):
    block, parameters = draw(layout, 2 * TILE + 70, 4, 5, missing=missing, noise=True, extras=True)
    block.labels[:] = -1
    block.labels[3] = 1
    active = np.array([[1.0, 0, 0, 2], [0, 0, 0, 0], [0, 0, 0.5, 0]])
    used = np.array([[1, 1, 0, 1], [1, 1, 1, 1], [0, 0, 1, 0]], bool)
    tiles = [
        moments(
            block.take(slice(i * TILE, (i + 1) * TILE)),
            parameters._replace(log_weights=np.where(line, parameters.log_weights, -np.inf)),
        )
        for i, line in enumerate(used)
    ]
    found = moments(block, parameters, single=single, active=active)
    assert_sums(found, [sum(each) for each in zip(*tiles, strict=True)], 1e-5 if single else 1e-11)
    assert_allclose(active * block.weights.mean(), [tile[1] for tile in tiles], rtol=1e-4)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("d", [3, 9])
def test_remote_clusters_lose_no_precision(layout, d, single):
    block, near = draw(layout, 300, 2, d, spread=50)
    shifts = np.array([[0.0], [2.0**20]])
    rows = block.rows + shifts[score(block.rows, near, "predict")]
    found = moments(Block(rows), near._replace(means=near.means + shifts), single=single)
    assert_sums(found, moments(block, near), 1e-9)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize(("unit", "weight"), [(1e-140, 1e-100), (1e140, 1e100)])
def test_units_do_not_matter(layout, unit, weight, missing, single):
    block, at = draw(layout, 300, 3, 6, missing=missing, extras=True)
    scaled = Block(block.rows * unit, block.weights * weight, block.labels)
    moved = at._replace(means=at.means * unit, whiteners=at.whiteners / unit)
    found = [each / weight for each in moments(scaled, moved, single=single)]
    found[0] += math.log(unit) * block.total((~np.isnan(block.rows)).sum(axis=1))
    assert_sums(found, moments(block, at), 1e-5 if single else 1e-11)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("nu", [math.inf, 4])
@pytest.mark.parametrize("d", [2, 9])
@pytest.mark.parametrize("value", [1e100, 1e200])
def test_a_huge_row_of_weight_zero_changes_nothing(layout, value, d, nu, single):
    block, parameters = draw(layout, 300, 3, d, nu=nu, extras=True)
    block.weights[7] = 0
    expected = moments(block, parameters)
    block.rows[7] = value
    assert_sums(moments(block, parameters, single=single), expected, 1e-5 if single else 1e-11)


@pytest.mark.parametrize("d", [2, 9])
def test_a_far_row_has_bounded_influence_under_students_t(layout, d):
    block, parameters = draw(layout, 50, 3, d, nu=4)
    block.rows[7] = 1e12
    expected = moments(block, parameters)
    block.rows[7] = 1e140
    assert_sums((expected[0], *moments(block, parameters)[1:]), expected, 1e-9)
    block.rows[7] = 1e200
    assert all(np.isfinite(each).all() for each in moments(block, parameters))


@pytest.mark.parametrize("row", [[1e150], [1e150, -1e150, 0], [1e150, np.nan, 0]])
def test_a_distance_that_overflows_gives_valid_responsibilities(layout, row):
    d = len(row)
    whiteners = {
        "full": np.stack([np.eye(d)] * 2),
        "tied": np.eye(d)[None],
        "diag": np.ones((2, d)),
    }
    parameters = Parameters(np.zeros(2), np.zeros((2, d)), 1e100 * whiteners[layout])
    assert -np.inf < score(np.array([row]), parameters, "log_density")[0] < -1e299
    assert score(np.array([row]), parameters, "responsibilities").sum() == pytest.approx(1)


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["log_weights", "means", "whiteners"])
def test_parameters_that_are_not_finite_show_in_the_result(layout, name, value, missing):
    block, parameters = draw(layout, 100, 3, 4, missing=missing)
    getattr(parameters, name).flat[1] = value
    for single in False, True:
        assert not np.isfinite(moments(block, parameters, single=single)[0])
    assert not np.isfinite(score(block.rows, parameters, "log_density")).any()
    for indices in score(block.rows, parameters, "predict"), *top_two(block.rows, parameters)[:2]:
        assert set(indices) <= {0, 1, 2}


@pytest.mark.parametrize("d", [1, 3, 9])
def test_arrays_may_be_unaligned_and_parameters_strided(layout, d):
    def unaligned(array):
        return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)

    def strided(array):
        return np.repeat(array, 2, axis=-1)[..., ::2]

    block, at = draw(layout, 300, 2, d, extras=True)
    block.rows[-1, 0] = np.nan
    shifted = Block(*map(unaligned, block))
    for change in unaligned, strided:
        changed = Parameters(*map(change, at[:3]))
        assert_sums(moments(shifted, changed), moments(block, at))
        assert_sums(moments(shifted, changed, single=True), moments(block, at), 1e-5)
        for wanted in SCORES:
            assert_allclose(score(shifted.rows, changed, wanted), score(block.rows, at, wanted))


def test_no_rows_give_zero_sums(layout):
    block, parameters = draw(layout, 0, 3, 4, extras=True)
    assert not any(np.any(each) for each in moments(block, parameters))
    assert score(block.rows, parameters, "responsibilities").shape == (0, 3)


def test_arrays_that_do_not_fit_are_refused(layout):
    block, good = draw(layout, 20, 3, 4, noise=True)
    X = block.rows
    blocks = [
        *(Block(rows) for rows in (X[:, :3].copy(), np.c_[X, X], X[0], X[None], X[::2])),
        *(Block(rows) for rows in (np.asfortranarray(X), X.astype(int), X.astype(">f8"))),
        *(Block(X, w) for w in (np.ones(19), X[:, :1].copy(), np.ones(20, "f4"), X[:, 0])),
        *(Block(X, None, labels) for labels in (np.zeros(19, np.intp), np.zeros(20))),
    ]
    mixtures = [
        good._replace(**{name: wrong})
        for name, part in zip(good._fields, good[:3], strict=False)
        for wrong in (part[..., :-1], np.concatenate([part, part]), part[None, None], part[:0])
    ]
    mixtures.append(good._replace(noise=good.noise._replace(low=np.zeros(3))))
    for wrong, parameters in [(b, good) for b in blocks] + [(block, m) for m in mixtures]:
        with pytest.raises(ValueError, match="shape"):
            moments(wrong, parameters)
        if wrong.weights is None and wrong.labels is None:
            with pytest.raises(ValueError, match="shape"):
                score(wrong.rows, parameters, "predict")
    for active in np.ones((2, 3)), np.ones((1, 2)), np.ones((1, 3), bool):
        with pytest.raises(ValueError, match="shape"):
            moments(block, good, active=active)
    with pytest.raises(ValueError, match="wanted must be"):
        score(X, good, "entropy")


def test_arrays_stay_small_with_many_components(layout):
    K, d = (400, 200) if layout == "tied" else (1000, 2)
    block, parameters = draw(layout, 1 if layout == "tied" else 8000, K, d)
    block.rows[0, ::2] = np.nan
    tracemalloc.start()
    score(block.rows, parameters, "impute")
    moments(block, parameters)
    top_two(block.rows, parameters)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
