"""Memory maps and Dask collections, without a cluster, give what an array gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rgmm
from tests.helpers import TYPES, assert_same_mixture, draw_typed, with_holes

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")

X, MIXTURE = draw_typed("full", 600, names=["a", "dims", "c"])
CHUNKS = ((250, 0, 1, 349), (2, 1))


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def masked(rows):
    return np.ma.array(np.nan_to_num(rows, nan=99), mask=np.isnan(rows))


@pytest.mark.parametrize("missing", ["raise", "marginalize"])
@pytest.mark.parametrize("source", ["map", "dask"])
@pytest.mark.parametrize("kind", TYPES)
def test_fits_and_scores_are_those_of_the_array(kind, source, missing, tmp_path):
    rows = (X if missing == "raise" else with_holes(X)).astype(np.float32)
    np.save(tmp_path / "rows.npy", rows)
    table = np.load(tmp_path / "rows.npy", mmap_mode="r")
    table = da.from_array(rows, CHUNKS) if source == "dask" else table
    options = {"covariance_type": kind, "missing": missing, "random_state": 0, "search_effort": 0}
    beside = {"sample_weight": np.arange(600) % 3, "labels": np.r_[0, 1, 2, np.full(597, -1)]}
    ours, plain = (rgmm.GaussianMixture(3, **options).fit(t, **beside) for t in (table, rows))
    mixture = plain.mixture_
    assert_same_mixture(ours.mixture_, mixture, 1e-8)
    assert ours.bic(table) == pytest.approx(plain.bic(rows))
    for name in ("log_density", "component_log_densities", "responsibilities", "predict"):
        found, expected = (getattr(mixture, name)(t, missing=missing) for t in (table, rows))
        assert isinstance(found, da.Array) == (source == "dask")
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        assert_allclose(np.asarray(found), expected, atol=1e-12)
    assert_allclose(mixture.impute(table), mixture.impute(rows))


def test_regression_is_lazy():
    lazy = MIXTURE.conditional_mean([2, 0], da.from_array(X, CHUNKS)[:, [2, 0]])
    assert_allclose(lazy.compute(), MIXTURE.conditional_mean([2, 0], X[:, [2, 0]]))


def test_a_dask_frame_is_matched_by_name_and_may_hold_na():
    frame = pd.DataFrame(with_holes(X), np.arange(600) * 2, MIXTURE.feature_names)
    lazy = dd.from_pandas(frame[["c", "a", "dims"]].astype("Float64"), npartitions=3)
    scores = MIXTURE.log_density(lazy, missing="marginalize")
    assert_allclose(scores.compute(), MIXTURE.log_density(frame, missing="marginalize"), atol=1e-12)
    expected = MIXTURE.impute(frame, as_frame=True)[["c", "a", "dims"]]
    pd.testing.assert_frame_equal(MIXTURE.impute(lazy, as_frame=True), expected)
    with pytest.raises(ValueError, match="column 'dims'"):
        MIXTURE.predict(lazy.fillna({"a": 0, "c": 0})).compute()


@pytest.mark.parametrize("chunks", [CHUNKS, (200, 3)])
def test_the_masks_of_blocks_are_honoured(chunks):
    holed = with_holes(X)
    lazy = da.from_array(masked(holed), chunks, asarray=False)
    assert_allclose(MIXTURE.impute(lazy), MIXTURE.impute(holed))
    scores = (MIXTURE.log_density(each, missing="marginalize") for each in (lazy, holed))
    assert_allclose(*map(np.asarray, scores), atol=1e-12)
    problems = (rgmm.GMMProblem(each, 3, missing="marginalize") for each in (lazy, holed))
    assert_allclose(*(problem.cost(problem.to_point(MIXTURE)) for problem in problems))
    with pytest.raises(ValueError, match="NaN at row 0"):
        rgmm.GMMProblem(lazy, 3)


@pytest.mark.parametrize("name", ["sample_weight", "labels"])
def test_a_masked_dask_array_beside_the_rows_is_refused(name):
    values = da.ma.masked_array(da.ones(600, dtype=int), np.arange(600) == 5)
    with pytest.raises(ValueError, match=f"{name} has a masked value"):
        rgmm.GaussianMixture(3).fit(X, **{name: values})


def test_negative_indices_count_from_the_end():
    problem = rgmm.GMMProblem(da.from_array(X, CHUNKS), 3)
    point = problem.to_point(MIXTURE)
    a, b = (problem.evaluate_batch(point, np.array(rows))[0] for rows in ([-1, 3], [599, 3]))
    assert a == b


@pytest.mark.parametrize(
    ("block", "n_declared"),
    [
        *((block, 300) for block in (X[:300, :2], np.c_[X, X][:300], X[:299], X[:301], X[:300, 0])),
        *((block, 300) for block in (X[:300, :, None], X[:300].astype(complex), X[:0])),
        (X[:300], 0),
    ],
)
def test_a_block_that_is_not_as_declared_is_refused(kernel_name, block, n_declared):
    parts = {("rows", 0, 0): X[:300], ("rows", 1, 0): block}
    table = da.Array(parts, "rows", ((300, n_declared), (3,)), float)
    for call in (
        rgmm.GaussianMixture(2).fit,
        rgmm.GaussianMixture(2).partial_fit,
        lambda rows: rgmm.GMMProblem(rows, 2),
        lambda rows: MIXTURE.log_density(rows).compute(),
        lambda rows: MIXTURE.responsibilities(rows).compute(),
        MIXTURE.impute,
    ):
        with pytest.raises(ValueError, match="A block of the Dask array"):
            call(table)
