import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning

import rgmm.selection
from rgmm import GaussianMixture, select_n_components
from tests.fitting.cases import TYPES, blobs, each_type, log_terms, parameters, with_holes

X, CLASSES = blobs()


@pytest.mark.parametrize("criterion", ["bic", "aic", "icl", "held-out"])
def test_each_criterion_finds_the_number_of_components(criterion):
    selection = select_n_components(X, [3, 1, 2, 12, 2], criterion=criterion, random_state=0)
    assert selection.model.n_components == 3
    assert list(selection.table["n_components"]) == [1, 2, 3, 12]
    assert (selection.table[criterion] * (-1 if criterion == "held-out" else 1)).argmin() == 2
    assert "covariance_type" not in selection.table
    assert selection.model.lower_bound_ == pytest.approx(selection.model.score(X))


@each_type
@pytest.mark.parametrize("share", [0, 0.2])
def test_the_table_has_the_closed_forms(kind, share):
    rows, weights = with_holes(blobs(gap=2)[0], share), 1 + np.arange(300) % 3
    options = {"sample_weight": weights, "missing": "marginalize" if share else "raise"}
    selection = select_n_components(rows, [2], covariance_type=kind, random_state=0, **options)
    model = selection.model
    given = {
        f"{name}_init": getattr(model, f"{name}_") for name in ("weights", "means", "precisions")
    }
    model.set_params(prior=None, tol=1e-12, **given).fit(rows, sample_weight=weights)
    terms = log_terms(kind, rows, *parameters(model))
    count = 5 + {"full": 6, "tied": 3, "diag": 4, "spherical": 2}[kind]
    total, charge = weights @ np.logaddexp(*terms.T), count * np.log(600)
    assert_allclose(selection.table["log_likelihood"], total / 600, atol=5e-5)
    assert_allclose(selection.table["bic"], -2 * total + charge, atol=0.06)
    assert_allclose(selection.table["aic"], -2 * total + 2 * count, atol=0.06)
    assert_allclose(selection.table["icl"], -2 * weights @ terms.max(axis=1) + charge, rtol=3e-3)


def test_types_are_swept_with_the_sizes():
    rows = np.random.default_rng(0).normal(size=(600, 3))
    rows[300:] = 12 + rows[300:] * [3, 1, 0.3]
    frame = pd.DataFrame(rows, columns=["a", "b", "c"])
    selection = select_n_components(frame, range(1, 4), covariance_type=TYPES, random_state=0)
    assert (selection.model.covariance_type, selection.model.n_components) == ("diag", 2)
    assert selection.model.mixture_.feature_names == ("a", "b", "c")
    assert_array_equal(selection.table["covariance_type"], np.repeat(TYPES, 3))
    assert_array_equal(selection.table["n_components"], [1, 2, 3] * 4)
    assert "'diag'" in repr(selection)
    assert len(repr(selection)) < 400
    lines = selection._repr_html_().split("<tr")
    assert ["diag" in line for line in lines if "chosen" in line] == [True]


def test_the_global_seed_fixes_the_held_out_rows():
    tables = []
    for _ in range(2):
        np.random.seed(0)  # noqa: NPY002
        tables.append(select_n_components(X, [1], criterion="held-out").table)
    assert tables[0]["held-out"] == tables[1]["held-out"] != tables[0]["log_likelihood"]


def test_only_the_winners_doubts_are_warned_of(recwarn):
    rows = np.vstack([X, [[900, -900]]])
    select_n_components(rows, [4, 5, 6], random_state=0)
    assert ["almost no rows" in str(warning.message) for warning in recwarn] == [True]
    with pytest.warns(ConvergenceWarning):
        selection = select_n_components(blobs(gap=1)[0], [2], max_iter=1, tol=0, random_state=0)
    assert not selection.table["converged"][0]


def test_the_bar_moves_within_each_fit(capsys, monkeypatch):
    quiet = select_n_components(X, [2, 3], random_state=0)
    assert capsys.readouterr() == ("", "")
    eager = functools.partial(rgmm.selection.tqdm, mininterval=0)
    monkeypatch.setattr(rgmm.selection, "tqdm", eager)
    shown = select_n_components(X, [2, 3], random_state=0, progress=True)
    bar = capsys.readouterr().err
    marks = ["K=3 full: search, step 2", "K=3 full: fit", "1/2", "K=2 full: search", "2/2"]
    assert sorted(marks, key=bar.index) == marks
    assert_array_equal(shown.table["bic"], quiet.table["bic"])
    assert shown.model.get_params() == GaussianMixture(3, random_state=0).get_params()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": []}, "candidates"),
        ({"candidates": 3}, "candidates"),
        ({"candidates": [0, 1]}, "candidate"),
        ({"candidates": ["auto"]}, "candidate"),
        ({"candidates": [2, 400]}, "at least as many rows"),
        ({"criterion": "mdl"}, "criterion"),
        ({"covariance_type": []}, "empty list"),
        ({"covariance_type": ["full", "banded"]}, "banded"),
        ({"held_out_fraction": 0.3}, "only to criterion='held-out'"),
        ({"criterion": "held-out", "held_out_fraction": 1}, "between 0 and 1"),
        ({"criterion": "held-out", "held_out_fraction": "half"}, "held_out_fraction"),
        ({"progress": 1}, "progress"),
        ({"X": with_holes(X)}, "missing='marginalize'"),
    ],
)
def test_refusals_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        select_n_components(**{"X": X, "candidates": [1, 2], **options})


def test_frozen_or_not_a_candidate_is_judged_at_its_maximum():
    rows = load_wine().data
    free = select_n_components(rows, [3], random_state=0)
    frozen = {"weights_init": free.model.weights_, "frozen": {"weights": [0]}}
    held = select_n_components(rows, [3], means_init=free.model.means_, **frozen)
    assert free.table["log_likelihood"][0] > free.model.score(rows) + 0.1
    assert_allclose(held.table["log_likelihood"], free.table["log_likelihood"], atol=0.1)


@pytest.mark.parametrize("criterion", ["bic", "held-out"])
@pytest.mark.parametrize("prior", [None, "auto"])
def test_a_collapsed_candidate_is_a_marked_row(prior, criterion):
    rows = np.random.default_rng(0).normal(size=(60, 5)) + 9 * (np.arange(60) % 2)[:, None]
    selection = select_n_components(
        rows, [1, 2, 15], prior=prior, criterion=criterion, random_state=0
    )
    assert selection.table["collapsed"].tolist() == [False, False, True]
    assert np.isnan(selection.table["bic"][2]) == (prior is None)
    assert selection.model.n_components == 2
    assert "chosen" in selection._repr_html_()


def test_a_sweep_in_which_all_collapse_says_so():
    with pytest.raises(ValueError, match="collapsed"):
        select_n_components(np.random.default_rng(0).normal(size=(20, 5)), [8, 9], prior=None)
