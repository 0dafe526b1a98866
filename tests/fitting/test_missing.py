import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from sklearn.metrics import adjusted_rand_score

from rgmm import GaussianMixture
from rgmm.fitting.settings import SOLVERS
from tests.fitting.cases import (
    assert_same_fit,
    assert_stationary,
    blobs,
    each_type,
    log_terms,
    parameters,
    start,
    stream,
    with_holes,
)

WHOLE, CLASSES = blobs(300, 2, 3, gap=3)
X = with_holes(WHOLE)


def exact(kind="full", **options):
    options = {"prior": None, "tol": 1e-13, **start(kind, WHOLE, CLASSES), **options}
    return GaussianMixture(2, missing="marginalize", random_state=0, **options)


def searching(kind, k=2, **options):
    return GaussianMixture(
        k, covariance_type=kind, missing="marginalize", random_state=0, **options
    )


@each_type
def test_every_solver_maximizes_the_likelihood_of_the_observed_values(kind):
    first = exact(kind).fit(X)
    assert_stationary(first, X)
    for solver in SOLVERS:
        model = exact(kind, solver=solver).fit(X)
        assert model.converged_, solver
        assert_same_fit(model, first, 1e-4)


@each_type
def test_rows_are_scored_by_their_marginals(kind):
    rows = np.vstack([X, np.full((3, 3), np.nan)])
    model = searching(kind).fit(rows)
    terms = log_terms(kind, rows, *parameters(model))
    assert_allclose(model.score_samples(rows), logsumexp(terms, axis=1), atol=1e-10)
    assert_allclose(model.predict_proba(rows), softmax(terms, axis=1), atol=1e-10)
    assert_array_equal(model.predict(rows), terms.argmax(axis=1))
    assert model.lower_bound_ == pytest.approx(logsumexp(terms, axis=1).mean())


@each_type
def test_weights_count_as_repeats_and_empty_rows_as_nothing(kind):
    counts = np.arange(len(X)) % 3
    repeated = np.vstack([X.repeat(counts, axis=0), np.full((40, 3), np.nan)])
    assert_same_fit(exact(kind).fit(X, sample_weight=counts), exact(kind).fit(repeated), 1e-4)


@pytest.mark.parametrize(
    "table",
    [
        np.ma.array(np.nan_to_num(X, nan=1e9), mask=np.isnan(X)),
        pd.DataFrame(X).astype("Float64"),
        pd.DataFrame(X).astype(object).mask(np.isnan(X), pd.NA),
        np.where(np.isnan(X), None, X).tolist(),
    ],
    ids=["masked", "nullable", "objects", "None"],
)
def test_each_way_to_mark_a_missing_value(table):
    model = exact().fit(table)
    assert_same_fit(model, exact().fit(X))
    assert_array_equal(model.score_samples(table), model.score_samples(X))
    for refusing in (GaussianMixture().fit, model.set_params(missing="raise").predict):
        with pytest.raises(ValueError, match="missing='marginalize'"):
            refusing(table)


def test_empty_columns_and_infinity_are_refused_by_name():
    frame, model = pd.DataFrame(X, columns=["a", "b", "c"]), searching("full")
    with pytest.raises(ValueError, match="no value in column 'b'"):
        model.fit(frame.assign(b=np.nan))
    with pytest.raises(ValueError, match="no value in column 'c'"):
        model.fit(frame, sample_weight=frame.c.isna().astype(float))
    with pytest.raises(ValueError, match="infinity at row 0, column 'a'"):
        model.fit(frame.assign(a=np.inf))


@each_type
@pytest.mark.parametrize("k", [3, "auto"])
def test_groups_are_found_when_no_row_is_complete(kind, k):
    rows, classes = blobs(300, 3, 5)
    rows[np.arange(300), np.arange(300) % 5] = np.nan
    assert adjusted_rand_score(classes, searching(kind, k, max_components=6).fit_predict(rows)) == 1


@each_type
@pytest.mark.parametrize("half_life", [None, 2000])
def test_a_stream_with_holes_approaches_the_fit(kind, half_life):
    rows = with_holes(blobs(4000, 2, 3, gap=3)[0])
    rows[:100, 2] = rows[2000:2100] = np.nan
    model = stream(searching(kind, half_life=half_life), rows, 100)
    assert model.score(rows) > exact(kind, tol=1e-6).fit(rows).score(rows) - 0.01


@each_type
def test_memory_maps_and_dask_give_the_same_fit(kind, tmp_path):
    dask, array = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    np.save(tmp_path / "rows.npy", X)
    options = {"tol": 1e-8, "solver": "em", "half_life": 400}
    expected = exact(kind, **options).fit(X).partial_fit(X)
    for table in (np.load(tmp_path / "rows.npy", mmap_mode="r"), array.from_array(X, (200, 3))):
        with dask.config.set(scheduler="synchronous"):
            model = exact(kind, **options).fit(table).partial_fit(table)
            assert_same_fit(model, expected, 1e-9)
            assert_allclose(model.score_samples(table), expected.score_samples(X), atol=1e-8)
