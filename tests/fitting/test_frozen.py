import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import softmax

from rgmm import GaussianMixture
from rgmm.fitting.settings import SOLVERS
from tests.fitting.cases import (
    blobs,
    compact,
    dense,
    each_type,
    inverse,
    log_likelihood,
    start,
    stream,
    with_holes,
)

X, CLASSES = blobs(gap=4)


def given(kind):
    """A start that is not the optimum."""
    return {**start(kind, X[:40], CLASSES[:40]), "weights_init": np.array([0.3, 0.37, 0.33])}


def some(kind):
    return {"weights": [1], "means": [0], "covariances": True if kind == "tied" else [2]}


def assert_held(model):
    for name, which in model.frozen.items():
        which, kind = ... if which is True else which, model.covariance_type
        source = "precisions" if name == "covariances" else name
        values = np.asarray(getattr(model, f"{source}_init"))
        assert_array_equal(getattr(model, f"{source}_")[which], values[which])
        if name == "covariances":
            assert_array_equal(model.covariances_[which], inverse(kind, values)[which])


@each_type
@pytest.mark.parametrize("half_life", [None, 200])
def test_frozen_values_stay_bit_for_bit(kind, half_life):
    options = {"frozen": some(kind), "half_life": half_life, "missing": "marginalize"}
    model = GaussianMixture(3, warm_start=True, reg_covar=0.01, **options, **given(kind))
    assert_held(stream(model, blobs(900, gap=4)[0], 150))
    assert_held(model.fit(with_holes(X)))
    assert_held(model.fit(X + 0.5, labels=np.where(np.arange(300) < 30, CLASSES, -1)))
    assert_held(pickle.loads(pickle.dumps(model)).partial_fit(X))
    assert model.weights_.sum() == pytest.approx(1, abs=1e-15)


def test_a_precision_that_is_symmetric_only_up_to_round_off_stays_as_given():
    precisions = np.linalg.inv(np.cov(blobs(d=6)[0].T))[None]
    precisions[0, 0, 1] *= 1 + 1e-15
    model = GaussianMixture(frozen={"covariances": True}, precisions_init=precisions)
    assert_held(model.fit(blobs(d=6)[0]))


@pytest.mark.parametrize("which", [True, [0], [0, 2]])
def test_typed_weights_stay_as_typed(which):
    model = GaussianMixture(3, weights_init=[0.333] * 3, frozen={"weights": which}, random_state=0)
    assert_held(model.fit(X))
    assert_held(model.partial_fit(X))
    assert_allclose(model.predict_proba(X).sum(axis=1), 1)


@each_type
def test_freezing_may_begin_and_end_at_a_warm_start(kind):
    model = GaussianMixture(3, warm_start=True, tol=1e-10, **given(kind)).fit(X)
    free = model.lower_bound_
    assert_held(model.set_params(frozen=some(kind)).fit(X))
    assert model.lower_bound_ < free - 1e-3
    assert model.set_params(frozen=None).fit(X).lower_bound_ == pytest.approx(free, abs=1e-6)


@each_type
@pytest.mark.parametrize("names", [("weights", "means"), ("covariances",)])
def test_the_rest_reach_their_constrained_optimum(kind, names):
    options, frozen = given(kind), {name: some(kind)[name] for name in names}
    weights, means = options["weights_init"], options["means_init"]
    matrices = dense(kind, inverse(kind, options["precisions_init"]), 3, 2)

    def cost(vector):
        shares, centres = softmax(np.log(weights) + vector[:3]), means + vector[3:9].reshape(3, 2)
        roots = np.linalg.cholesky(matrices)
        roots[:, [0, 1, 1], [0, 0, 1]] += vector[9:].reshape(3, 3)
        own = roots @ roots.swapaxes(1, 2)
        if "weights" in frozen:
            shares *= (1 - weights[1]) / (1 - shares[1])
            shares[1], centres[0] = weights[1], means[0]
        else:
            own[-1] = matrices[-1]
        return -log_likelihood(kind, X[:90], shares, centres, compact(kind, own, [0, 0, 1]))

    best = -minimize(cost, np.zeros(18), options={"gtol": 1e-4}).fun
    for solver in SOLVERS:
        model = GaussianMixture(3, frozen=frozen, prior=None, tol=1e-11, solver=solver, **options)
        assert_held(model.set_params(random_state=0).fit(X[:90]))
        assert model.lower_bound_ == pytest.approx(best, abs=1e-6), solver


@each_type
def test_only_free_parameters_are_counted(kind):
    size = {"full": 3, "tied": 3, "diag": 2, "spherical": 1}[kind]
    everything = dict.fromkeys(("weights", "means", "covariances"), True)
    for frozen, count in ((some(kind), 1 + 4 + 2 * size * (kind != "tied")), (everything, 0)):
        model = GaussianMixture(3, frozen=frozen, **given(kind)).fit(X)
        assert_held(model)
        assert model.converged_
        assert model.bic(X) == pytest.approx(-600 * model.score(X) + count * np.log(300))
        assert model.aic(X) == pytest.approx(-600 * model.score(X) + count * 2)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [1, 0, 2]])
def test_frozen_values_without_means_meet_the_clusters_that_they_describe(order):
    rng, shares, spreads = (
        np.random.default_rng(0),
        np.array([0.1, 0.3, 0.6]),
        np.array([2, 0.5, 1]),
    )
    classes = np.repeat([0, 1, 2], [30, 90, 180])
    rows = rng.normal(size=(300, 2)) * spreads[classes, None] + 20 * classes[:, None]
    for options in (
        {"weights_init": shares[order], "frozen": {"weights": True}},
        {"precisions_init": spreads[order] ** -2, "frozen": {"covariances": True}},
    ):
        model = GaussianMixture(3, covariance_type="spherical", random_state=0, **options)
        assert_array_equal(np.array(order)[model.fit_predict(rows)], classes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frozen": {"means": [0]}}, "means_init is None"),
        ({"frozen": {"weights": True}}, "weights_init is None"),
        ({"frozen": {"covariances": [1]}}, "precisions_init is None"),
        ({"frozen": {"covariances": [1]}, **given("tied")}, "tied covariance"),
        ({"frozen": {"means": [3]}, **given("full")}, "from 0 to 2"),
        ({"frozen": {"precisions": True}}, "keys"),
        ({"frozen": ["means"]}, "dict"),
    ],
)
def test_what_cannot_be_frozen_is_refused(options, message):
    for method in (GaussianMixture.fit, GaussianMixture.partial_fit):
        with pytest.raises(ValueError, match=message):
            method(GaussianMixture(3, **options), X)
