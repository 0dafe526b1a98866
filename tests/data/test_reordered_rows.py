"""Weights, labels and the index stay with their rows, in whatever order Dask gives those."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rgmm
from rgmm import GaussianMixture
from tests.fitting.cases import blobs

dd = pytest.importorskip("dask.dataframe")

ROWS, CLASSES = blobs(400, 2)
NAMES = ["x", "y"]
FRAME = pd.DataFrame(ROWS, columns=NAMES).assign(
    weight=1.0 + 4 * CLASSES, label=1 - CLASSES, shop=np.arange(400) % 7
)
MEAN = np.average(ROWS, axis=0, weights=FRAME.weight)
SHOPS = pd.DataFrame({"shop": range(7), "size": 1.0})
REORDERINGS = {
    "sort_values": lambda frame: frame.sort_values("shop"),
    "set_index": lambda frame: frame.set_index("shop"),
    "merge": lambda frame: frame.merge(dd.from_pandas(SHOPS, 2), on="shop", broadcast=False),
    "shuffle": lambda frame: frame.shuffle("shop"),
    "at random": lambda frame: frame.map_partitions(lambda part: part.sample(frac=1)),
}
FORMS = {
    "frame and series": lambda frame: (frame[NAMES], frame.weight),
    "frame and array": lambda frame: (frame[NAMES], frame.weight.to_dask_array()),
    "array and series": lambda frame: (frame[NAMES].to_dask_array(), frame.weight),
    "two arrays": lambda frame: (frame[NAMES].to_dask_array(), frame.weight.to_dask_array()),
}


def reordered(how, frame=FRAME):
    return REORDERINGS[how](dd.from_pandas(frame, npartitions=3))


@pytest.fixture(scope="module", params=["memory", "parquet", "csv"])
def stored(request, tmp_path_factory):
    frame, folder = dd.from_pandas(FRAME, npartitions=4), tmp_path_factory.mktemp("frame")
    if request.param == "parquet":
        frame.to_parquet(folder)
        return dd.read_parquet(folder)
    if request.param == "csv":
        return dd.read_csv(frame.to_csv(folder / "*.csv", index=False))
    return frame


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("how", [None, "sort_values", "set_index", "merge", "shuffle"])
def test_weights_stay_with_their_rows_or_are_refused_until_persisted(stored, how, form):
    lazy = REORDERINGS[how](stored) if how else stored
    model = GaussianMixture(1).fit(ROWS[CLASSES == 0])
    if how and form != "frame and series":
        with pytest.raises(ValueError, match="persist"):
            model.score(FORMS[form](lazy)[0], sample_weight=FORMS[form](lazy)[1])
        lazy = lazy.persist()
    rows, weights = FORMS[form](lazy)
    expected = model.score(ROWS, sample_weight=FRAME.weight)
    assert model.score(rows, sample_weight=weights) == pytest.approx(expected)


def test_files_on_a_cluster_keep_their_weights(stored):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "processes": False,
        "protocol": "tcp",
    }
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster):
        lazy = stored.sort_values("shop")
        fit = GaussianMixture(1).fit(lazy[NAMES], sample_weight=lazy.weight)
    assert_allclose(fit.means_[0], MEAN)


def test_computed_weights_go_with_a_standardized_array_but_not_with_a_sorted_frame():
    array = pytest.importorskip("dask.array").from_array(ROWS, (150, 1))
    fit = GaussianMixture(1).fit(
        (array - array.mean(axis=0)).rechunk(70), sample_weight=FRAME.weight
    )
    assert_allclose(fit.means_[0], MEAN - ROWS.mean(axis=0))
    with pytest.raises(ValueError, match="persist"):
        GaussianMixture(1).fit(reordered("sort_values")[NAMES], sample_weight=FRAME.weight)


def test_files_with_their_columns_in_another_order_are_aligned(tmp_path):
    frame = FRAME[NAMES].add([0, 50])
    frame[:200].to_csv(tmp_path / "0.csv", index=False)
    frame[200:][["y", "x"]].to_csv(tmp_path / "1.csv", index=False)
    assert_allclose(GaussianMixture(1).fit(dd.read_csv(tmp_path / "*.csv")).means_[0], frame.mean())


def test_a_series_is_told_to_become_a_frame():
    with pytest.raises(ValueError, match="to_frame"):
        GaussianMixture(1).fit(dd.from_pandas(FRAME, 2).x)


def test_slices_of_one_array_stay_together():
    array = reordered("at random")[[*NAMES, "weight"]].to_dask_array()
    fit = GaussianMixture(1).fit(array[:, :2], sample_weight=array[:, 2])
    assert_allclose(fit.means_[0], MEAN)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_labels_and_weights_together(method):
    lazy = reordered("at random")
    fits = [
        getattr(GaussianMixture(2, random_state=0), method)(
            frame[NAMES], sample_weight=frame.weight, labels=frame.label
        )
        for frame in (lazy, FRAME)
    ]
    assert_allclose(fits[0].means_, fits[1].means_, atol=1e-6)
    assert_allclose(fits[0].weights_, fits[1].weights_, atol=1e-6)


def test_criteria_problems_and_groups():
    model = GaussianMixture(2, random_state=0).fit(FRAME[NAMES])
    results = []
    for frame in (reordered("at random"), FRAME):
        rows, given = frame[NAMES], {"sample_weight": frame.weight}
        problem = rgmm.GMMProblem(rows, 2, prior=None, **given)
        cost = problem.cost(problem.to_point(model.mixture_))
        groups = model.mixture_.group_components(rows, **given)
        results.append([model.bic(rows, **given), model.aic(rows, **given), cost, *groups])
    assert_allclose(*results)


@pytest.mark.parametrize("weighted", [False, True])
def test_held_out_rows_are_the_same_in_every_pass(weighted):
    lazy = reordered("at random")
    weights = lazy.weight if weighted else None
    options = {"criterion": "held-out", "sample_weight": weights, "random_state": 0}
    found = rgmm.select_n_components(lazy[NAMES], [1], **options)
    assert_allclose(found.model.means_[0], MEAN if weighted else ROWS.mean(axis=0))
    assert found.table["held-out"][0] == pytest.approx(found.model.lower_bound_, abs=0.5)


@pytest.mark.parametrize("how", ["shuffle", "at random"])
def test_imputed_rows_keep_their_index(how):
    mixture = GaussianMixture(2, random_state=0).fit(FRAME[NAMES]).mixture_
    holed = FRAME.assign(y=FRAME.y.where(FRAME.shop > 1))
    filled = mixture.impute(reordered(how, holed)[NAMES], as_frame=True)
    pd.testing.assert_frame_equal(filled.sort_index(), mixture.impute(holed[NAMES], as_frame=True))


@pytest.mark.parametrize("from_dask", [False, True])
def test_weights_that_cannot_follow_their_rows_are_refused(from_dask):
    lazy = reordered("at random")
    weights = lazy.weight.to_dask_array() if from_dask else lazy.weight.compute()
    with pytest.raises(ValueError, match="persist"):
        GaussianMixture(1).fit(lazy[NAMES], sample_weight=weights)


def test_a_complex_frame_is_refused():
    with pytest.raises(ValueError, match="Complex"):
        GaussianMixture().fit(dd.from_pandas(FRAME[NAMES].astype({"y": complex}), 2))


class PolarsLike:
    """Names in `columns`, a list of them as an index, and no `iloc`."""

    def __init__(self, frame):
        self._frame, self.columns = frame, list(frame.columns)

    def __getitem__(self, names):
        return PolarsLike(self._frame[names])

    def __array__(self, dtype=None, copy=None):
        return self._frame.to_numpy(dtype)


@pytest.mark.parametrize("container", ["Table", "RecordBatch", "polars"])
def test_other_frames_are_matched_by_name(container):
    arrow = pytest.importorskip("pyarrow")
    convert = PolarsLike if container == "polars" else getattr(arrow, container).from_pandas
    frame = FRAME[NAMES] * [1, 10]
    mixture = GaussianMixture(2, random_state=0).fit(frame).mixture_
    swapped = frame[["y", "x"]]
    assert_array_equal(mixture.log_density(convert(swapped)), mixture.log_density(frame))
    pd.testing.assert_frame_equal(mixture.impute(convert(swapped), as_frame=True), swapped)
    with pytest.raises(ValueError, match="rename"):
        mixture.predict(convert(frame.rename(columns={"y": "z"})))
