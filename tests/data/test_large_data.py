import os
import signal
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rgmm
from rgmm import GaussianMixture
from rgmm.data import distributed
from tests.helpers import TYPES, assert_same_mixture, draw, with_holes

da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
cluster = pytest.importorskip("distributed")

X, TRUTH = draw(40_000, spread=2)
X = X[np.argsort(TRUTH.predict(X), kind="stable")]  # each block sees one cluster only
UNEVEN = ((9000, 0, 1, 20_999, 10_000), (2, 1))


def test_a_memory_map_is_never_copied_whole(tmp_path):
    shape = (1_000_000, 12)
    rows = np.memmap(tmp_path / "rows", np.float32, "w+", shape=shape)
    rows[:] = draw(shape[0], 2, 12)[0]
    mapped = np.memmap(tmp_path / "rows", np.float32, "r", shape=shape)
    expected = GaussianMixture(2, random_state=0).fit(np.array(mapped))
    tracemalloc.start()
    model = GaussianMixture(2, random_state=0, n_jobs=2).fit(mapped)
    labels = model.predict(mapped)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * 8 * mapped.size
    assert model.mixture_ == expected.mixture_
    assert_array_equal(labels, expected.predict(rows))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        cluster.LocalCluster(
            n_workers=2,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as workers,
        cluster.Client(workers) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def local():
    return GaussianMixture(3, random_state=0).fit(X)


def test_uneven_and_empty_chunks_give_the_local_fit(client, local):
    array = da.from_array(X, chunks=UNEVEN)
    model = GaussianMixture(3, random_state=0).fit(array)
    assert_same_mixture(model.mixture_, local.mixture_, 1e-9)
    for name in ("predict", "predict_proba", "score_samples"):
        lazy = getattr(model, name)(array)
        assert isinstance(lazy, da.Array)
        assert_allclose(lazy.compute(), getattr(local, name)(X), atol=1e-8)
    assert model.bic(array) == pytest.approx(local.bic(X))


def test_a_filtered_dataframe_with_weights_gives_the_local_fit(client):
    frame = pd.DataFrame(X, columns=list("abc"))
    lazy = dd.from_pandas(frame, npartitions=4)
    lazy, frame = lazy[lazy.a > -2], frame[frame.a > -2]
    weights = np.arange(len(frame)) % 3
    a, b = (GaussianMixture(3, random_state=0).fit(f, sample_weight=weights) for f in (lazy, frame))
    assert list(a.feature_names_in_) == list("abc")
    assert_same_mixture(a.mixture_, b.mixture_, 1e-9)
    assert_array_equal(a.predict(lazy).compute(), b.predict(frame))


@pytest.mark.parametrize("kind", TYPES)
def test_missing_values_of_each_type_give_the_local_fit(client, kind):
    rows = with_holes(X[::100])
    options = {"covariance_type": kind, "missing": "marginalize", "random_state": 0, "tol": 1e-3}
    a, b = (GaussianMixture(2, **options).fit(t) for t in (da.from_array(rows, (200, 3)), rows))
    assert_same_mixture(a.mixture_, b.mixture_, 1e-7)


@pytest.mark.parametrize("as_arrays", [False, True])
def test_weights_and_labels_follow_a_sorted_frame(client, as_arrays):
    rows = X[::100]
    frame = pd.DataFrame(rows, columns=list("abc")).assign(key=np.arange(400) % 9)
    frame = frame.assign(weight=1 + 3 * (frame.a > 0), label=1 * (frame.b > frame.b.median()))
    lazy = dd.from_pandas(frame, npartitions=3).sort_values("key")
    lazy = lazy.persist() if as_arrays else lazy
    parts = [lazy[list("abc")], lazy.weight, lazy.label]
    table, weights, labels = (part.to_dask_array() if as_arrays else part for part in parts)
    a = GaussianMixture(2, random_state=0).fit(table, sample_weight=weights, labels=labels)
    b = GaussianMixture(2, random_state=0).fit(rows, sample_weight=frame.weight, labels=frame.label)
    assert_allclose(a.means_, b.means_, atol=1e-6)


def test_sgd_and_the_hessian_run_on_the_workers(client, monkeypatch):
    problems = [rgmm.GMMProblem(each, 3) for each in (da.from_array(X, chunks=UNEVEN), X)]
    start = problems[0].initial_point(random_state=0, n_candidates=3)
    monkeypatch.setattr(distributed.DaskData, "gather", None)  # from here on, no row may travel
    optimizer = rgmm.SGD(max_epochs=2, batch_size=10_000, random_state=0)
    a, b = (optimizer.run(problem, initial_point=start) for problem in problems)
    assert a.cost == pytest.approx(b.cost, rel=1e-12)
    vector = problems[1].riemannian_gradient(start)
    assert_allclose(*(each.riemannian_hessian(start, vector)[0] for each in problems), atol=1e-10)


def test_a_bad_value_is_located_across_blocks(client):
    rows = X.copy()
    rows[[31_000, 12_345], 1] = np.nan
    with pytest.raises(ValueError, match="row 12345, column 1"):
        GaussianMixture(3).fit(da.from_array(rows, chunks=UNEVEN))


def test_a_worker_killed_in_mid_fit_changes_nothing(client):
    problem = rgmm.GMMProblem(da.from_array(X, chunks=(5000, 3)), 3)
    start = problem.initial_point(random_state=0, n_candidates=1)
    expected = rgmm.LBFGS(max_iterations=8).run(problem, initial_point=start)
    holdings = client.has_what()
    victim = client.run(os.getpid)[max(holdings, key=lambda worker: len(holdings[worker]))]
    killer = threading.Timer(0.005, os.kill, (victim, signal.SIGKILL))

    def strike(at):
        if at.iteration == 2:
            killer.start()

    result = rgmm.LBFGS(max_iterations=8, callback=strike).run(problem, initial_point=start)
    assert victim not in client.run(os.getpid).values()
    assert result.history.cost == expected.history.cost
