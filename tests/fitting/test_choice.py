"""The estimator with n_components="auto"."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score

from rgmm import GaussianMixture
from tests.fitting.cases import each_type, stream

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def blobs(n):
    """Equal round clusters, which every covariance type can describe."""
    classes = np.arange(n) % 3
    return np.random.default_rng(0).normal(size=(n, 2)) + 8 * classes[:, None], classes


X, CLASSES = blobs(300)


def auto(kind="full", **options):
    options = {"covariance_type": kind, "max_components": 8, "random_state": 0, **options}
    return GaussianMixture("auto", **options)


@each_type
def test_the_chosen_model_is_an_ordinary_one(kind):
    model = auto(kind).fit(X)
    assert (model.n_components, model.n_components_) == ("auto", 3)
    assert adjusted_rand_score(CLASSES, model.predict(X)) == 1
    assert set(model.sample(100)[1]) == {0, 1, 2}
    fixed = GaussianMixture(3, covariance_type=kind, random_state=0).fit(X)
    assert model.bic(X) == pytest.approx(fixed.bic(X), abs=1)
    assert model.fit(np.random.default_rng(0).normal(size=(300, 2))).n_components_ == 1


@pytest.mark.parametrize(
    "options",
    [
        {"prior": None},
        {"prior": "paper"},
        {"reg_covar": 0.1},
        {"n_init": 2},
        {"search_effort": 0},
        {"init_params": "k-means++"},
        {"solver": "em"},
        {"max_iter": 0},
        {"max_components": 50},
    ],
    ids=str,
)
def test_other_options_still_give_the_right_size(options):
    assert auto(**options).fit(X).n_components_ == 3


def test_rows_without_weight_make_no_component():
    assert auto().fit(X, sample_weight=2.0 * (CLASSES < 2)).n_components_ == 2
    assert auto(max_components=50).fit(X[CLASSES == 0][:3]).n_components_ == 1


def test_a_few_heavy_shares_make_no_components():
    rng = np.random.default_rng(0)
    weights = np.exp(2.5 * rng.normal(size=3000))
    model = auto().fit(rng.normal(size=(3000, 2)), sample_weight=weights / weights.sum())
    assert model.n_components_ == 1


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_reaching_the_bound_is_warned_of(method):
    with pytest.warns(UserWarning, match="max_components=2"):
        model = getattr(auto(max_components=2), method)(blobs(600)[0])
    assert model.partial_fit(X).n_components_ == 2


def test_a_warm_start_keeps_the_size_and_the_indices():
    model = auto(warm_start=True).fit(X)
    groups = model.predict(X)
    assert_array_equal(model.fit(X + 1).predict(X + 1), groups)
    with pytest.raises(ValueError, match="at least as many rows"):
        model.fit(X[:2])
    for method in (model.fit, model.partial_fit):
        model.set_params(max_components=2)
        with pytest.raises(ValueError, match="max_components is 2"):
            method(X)


@each_type
@pytest.mark.parametrize(("half_life", "size"), [(None, 100), (100, 100), (100, 2000)])
def test_a_stream_chooses_from_its_first_rows(kind, half_life, size):
    rows, classes = blobs(2000)
    model = stream(auto(kind, half_life=half_life), rows, size)
    assert model.n_components_ == 3
    assert adjusted_rand_score(classes, model.predict(rows)) == 1


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_what_fixes_the_size_is_refused(method):
    for options in ({"means_init": X[:3]}, {"frozen": {"means": [0]}}):
        with pytest.raises(ValueError, match="given start or frozen"):
            getattr(auto(**options), method)(X)
    with pytest.raises(ValueError, match="labels"):
        getattr(auto(), method)(X, labels=CLASSES)
