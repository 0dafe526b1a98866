"""Requests that are absurd, or that were once refused or misread for no good reason."""

import pickle
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import rgmm
from rgmm import GaussianMixture
from tests.fitting.cases import blobs, each_type

X, CLASSES = blobs(120, 2)


@contextmanager
def within_megabytes(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit * 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"search_effort": 3e7}, "search_effort must be at most"),
        ({"n_components": 10**12}, "Lower n_components"),
        ({"n_components": 10**400}, "Lower n_components"),
        ({"n_components": "auto", "max_components": 10**12}, "Lower max_components"),
    ],
)
def test_an_absurd_option_is_refused_before_it_takes_memory(method, options, named):
    with within_megabytes(5), pytest.raises(ValueError, match=named):
        getattr(GaussianMixture(**options), method)(X)


@pytest.mark.parametrize("candidates", [range(2, 10**12), [2, 10**12], [2, 121]])
def test_absurd_candidates_are_refused_before_they_take_memory(candidates):
    with within_megabytes(5), pytest.raises(ValueError, match=r"candidates|n_components=121"):
        rgmm.select_n_components(X, candidates)


@pytest.mark.parametrize(
    "call",
    [
        lambda: GaussianMixture(2, n_init=10**9).fit(X),
        lambda: GaussianMixture(10**10, frozen={"means": True}, means_init=X).fit(X),
        lambda: rgmm.GMMProblem(X, 10**10),
        lambda: rgmm.GMMProblem(X, 2).initial_point(n_candidates=10**9),
        lambda: rgmm.SGD(max_epochs=10**9),
        lambda: rgmm.Mixture([1], [[0]], [[[1]]]).sample(10**13),
        lambda: rgmm.datasets.image_patches(10**12),
        lambda: rgmm.plot.density(rgmm.Mixture([1], [[0]], [[[1]]]), X[:, :1], bins=10**10),
    ],
)
def test_every_count_has_a_limit(call):
    with within_megabytes(50), pytest.raises(ValueError, match="Lower"):
        call()


def test_a_tied_model_imputes_with_its_one_covariance():
    means = np.random.default_rng(0).normal(size=(300, 150))
    mixture = rgmm.Mixture(np.full(300, 1 / 300), means, np.eye(150) / 9, covariance_type="tied")
    row = np.where(np.arange(150) == 4, np.nan, means[7:8])
    with within_megabytes(20):  # a matrix for each component would take 54
        assert_allclose(mixture.impute(row), means[7:8])


@each_type
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_scikit_learn_warm_starts_from_a_converted_mixture(kind):
    ours = GaussianMixture(2, covariance_type=kind, random_state=0).fit(X)
    theirs = ours.mixture_.to_sklearn()
    theirs.set_params(warm_start=True, init_params="random", max_iter=1).fit(X)
    assert_allclose(theirs.means_, ours.means_, atol=1e-3)


@pytest.mark.parametrize("version", [2, 3])
def test_a_pickle_remembers_the_type_that_was_fitted(version):
    """With K = d, a tied matrix has the shape of diagonal variances."""
    fit = GaussianMixture(2, covariance_type="tied", random_state=0).fit(X @ [[1, 1], [1, 2]])
    state = pickle.loads(pickle.dumps(fit)).__getstate__()
    if version == 2:
        del state["_fitted_type"]
        state |= {"_rgmm_version": 2, "_stream": state["_stream"] | {"penalizer": None}}
    (copy := GaussianMixture()).__setstate__(state)
    with pytest.raises(ValueError, match="fitted as 'tied'"):
        copy.set_params(covariance_type="diag").predict(X)


def test_an_option_may_be_a_property_of_a_subclass():
    class Doubled(GaussianMixture):
        @property
        def n_components(self):
            return 2 * self._half

        @n_components.setter
        def n_components(self, value):
            self._half = value // 2

    assert Doubled(2, random_state=0).fit(X).partial_fit(X).n_components_ == 2


@pytest.mark.parametrize("result", [lambda weights: weights, lambda _: None, lambda _: "small"])
def test_a_penalty_must_return_one_number(result):
    mixture = GaussianMixture(2, random_state=0).fit(X).mixture_
    with pytest.raises(ValueError, match="penalty"):
        problem = rgmm.GMMProblem(X, 2, penalty=lambda weights, *_: result(weights))
        problem.cost(problem.to_point(mixture))


def test_a_tied_fit_from_given_means_needs_no_row_for_each_column():
    rows, classes = blobs(45, 3, 70, gap=2)
    rows /= 100
    means = [rows[classes == j].mean(axis=0) for j in range(3)]
    model = GaussianMixture(3, covariance_type="tied", means_init=means, random_state=0)
    assert adjusted_rand_score(classes, model.fit_predict(rows)) == 1
