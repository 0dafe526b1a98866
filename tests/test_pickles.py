"""Each fixture was written by the code of its format, and must never be made again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from rgmm import GaussianMixture, Mixture
from tests.fitting.cases import assert_same_fit, blobs, each_type

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def load(name):
    return pickle.loads((Path(__file__).parent / "fixtures" / f"{name}.pickle").read_bytes())


def assert_opens_and_goes_on(model, rows, scores):
    assert_allclose(model.score_samples(rows), scores, rtol=1e-10)
    assert model.get_params().keys() == GaussianMixture().get_params().keys()
    assert_array_equal(pickle.loads(pickle.dumps(model)).score(rows), model.score(rows))
    fresh = clone(model).fit(rows).score(rows)
    assert fresh > np.mean(scores) - 0.02
    for _ in range(30):
        model.partial_fit(rows)
    assert model.score(rows) == pytest.approx(fresh, abs=0.05)
    assert model.set_params(warm_start=True).fit(rows).score(rows) == pytest.approx(fresh, abs=0.05)


@pytest.mark.parametrize("index", range(3))
def test_estimators_of_format_1(index):
    stored = load("estimators-1")
    rows = np.array(stored["rows"])
    assert_opens_and_goes_on(stored["models"][index], rows, stored["scores"][index])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "name", ["lbfgs", "paper", "em", "sgd", "cg", "holding", "streaming", "edited"]
)
def test_solvers_and_streams_of_format_1(name):
    stored = load("solvers-and-streams-1")
    rows = np.array(stored["rows"])
    assert_opens_and_goes_on(stored["models"][name], rows, stored["scores"][name])


def test_other_values_of_format_1():
    stored = load("solvers-and-streams-1")
    rows, selection = np.array(stored["rows"]), stored["selection"]
    groups = stored["unfitted"].fit_predict(rows)
    assert_array_equal(groups == groups[0], np.arange(60) % 2 == 0)
    found = stored["mixture"].predict(rows)
    assert_array_equal(found == found[0], groups == groups[0])
    assert selection.model.lower_bound_ == selection.table["log_likelihood"].max()
    assert_array_equal(selection.model.predict(selection.model.means_), [0, 1])
    assert "n_components=2" in repr(selection)
    assert "chosen" in selection._repr_html_()


@pytest.mark.parametrize("name", ["missing", "labelled", "frozen", "drifting", "auto", "edited"])
def test_streams_of_format_2_go_on_from_where_they_stopped(name):
    stored = load("streams-2")[name]
    model, rows = stored["model"], np.array(stored["rows"])
    assert_allclose(model.score_samples(rows), stored["scores"], rtol=1e-10)
    model.partial_fit(rows, labels=stored["labels"])
    assert_allclose(model.score_samples(rows), stored["next_scores"], rtol=1e-8, atol=1e-15)
    for _ in range(20):  # past the end of any rows that are held
        model.partial_fit(rows, labels=stored["labels"])
    assert model.score(rows) > np.mean(stored["next_scores"])


@pytest.mark.parametrize("name", ["plain", "noise", "student", "holding", "revising"])
def test_estimators_of_format_3_go_on_from_where_they_stopped(name):
    stored = load("estimators-3")[name]
    model, rows = stored["model"], np.array(stored["rows"])
    assert_allclose(model.score_samples(rows), stored["scores"], rtol=1e-9)
    assert_allclose(model.partial_fit(rows).score_samples(rows), stored["next_scores"], rtol=1e-5)
    for _ in range(20):  # past the end of any rows that are held or set aside
        model.partial_fit(rows)
    assert model.score(rows) > np.mean(stored["next_scores"])
    assert len(pickle.dumps(model)) < 5000


@pytest.mark.parametrize("name", ["VVE", "EEE", "low rank"])
def test_structures_of_format_4_go_on_from_where_they_stopped(name):
    stored = load("structures-4")[name]
    model, rows = stored["model"], np.array(stored["rows"])
    assert_allclose(model.bic(rows), stored["bic"], rtol=1e-10)
    assert model.fit(rows).n_iter_ <= 2


def test_a_saved_mixture_of_version_3():
    mixture = Mixture.load(Path(__file__).parent / "fixtures" / "mixture-3.npz")
    assert mixture == Mixture(
        [0.5, 0.375],
        [[0, 1], [4, -2]],
        [[2, 0.5], [0.5, 1]],
        covariance_type="tied",
        degrees_of_freedom=4.5,
        noise_weight=0.125,
        noise_bounds=[[-8, -6], [12, 6]],
    )
    assert (mixture.covariance_type, mixture.feature_names) == ("tied", ("höhe", "b"))


@each_type
def test_a_pickle_holds_no_rows_and_names_only_the_estimator(kind):
    rows = blobs(5000)[0]
    model = GaussianMixture(3, covariance_type=kind, random_state=0).fit(rows)
    stored = pickle.dumps(model)
    assert len(stored) < 5000
    assert stored.count(b"rgmm.") == 1
    assert_same_fit(pickle.loads(stored), model)
    assert_array_equal(pickle.loads(stored).score_samples(rows), model.score_samples(rows))


def test_a_newer_pickle_is_refused():
    state = GaussianMixture().__getstate__()
    state["_rgmm_version"] += 1
    with pytest.raises(ValueError, match="Upgrade rgmm"):
        GaussianMixture().__setstate__(state)
