"""Every public array argument refuses a wrong shape and a masked value."""

from functools import partial

import numpy as np
import pytest

import rgmm
from tests import helpers
from tests.helpers import TYPES, draw_typed

N, K, D = 40, 2, 3


def arguments(kind):
    """For each argument: a name, a call that takes it, a right value, and its free axes."""
    X, mixture = draw_typed(kind, N, K, D)
    typed = {"covariance_type": kind}
    own = helpers.own_shape(mixture.covariances, kind)
    start = {"weights_init": mixture.weights, "means_init": mixture.means}
    start["precisions_init"] = helpers.own_shape(np.linalg.inv(mixture.covariances), kind)
    problem = rgmm.GMMProblem(X, K, **typed)
    point, ones = problem.to_point(mixture), np.ones(N)

    def model(**options):
        return rgmm.GaussianMixture(K, **{**typed, **start, **options})

    def each(label, function, values):
        for name, value in values.items():
            yield (
                f"{label}({name})",
                lambda v, name=name: function(**{**values, name: v}),
                value,
                (),
            )

    def with_prior(**parts):
        return rgmm.GMMProblem(X, K, prior=rgmm.Prior(degrees_of_freedom=5, **parts), **typed)

    def select(X, **options):
        return rgmm.select_n_components(X, [1], search_effort=0, **typed, **options)

    parts = {"weights": mixture.weights, "means": mixture.means, "covariances": own}
    typed_and_named = {**typed, "feature_names": list("abc")}  # nothing else fixes a sphere's d
    yield from each("Mixture", partial(rgmm.Mixture, **typed_and_named), parts)
    yield from each("GaussianMixture", lambda **given: model(**given).fit(X), start)
    parts = {"scale": np.eye(D), "mean": np.zeros(D), "weight_concentration": np.ones(K)}
    yield from each("Prior", with_prior, parts)

    fitted = model().fit(X)
    for name in ("log_density", "component_log_densities", "responsibilities", "predict"):
        yield f"Mixture.{name}", getattr(mixture, name), X, (0,)
    for name in ("predict", "predict_proba", "score_samples", "score", "bic", "aic"):
        yield name, getattr(fitted, name), X, (0,)
    yield "partial_fit", lambda v: model().fit(X).partial_fit(v), X, (0,)
    yield "fit", model().fit, X, (0,)
    yield "GMMProblem", lambda v: rgmm.GMMProblem(v, K, **typed), X, (0, 1)
    yield "select_n_components", select, X, (0, 1)
    yield "conditional_mean(X)", lambda v: mixture.conditional_mean([0, 1], v), X[:, :2], (0,)
    yield "condition(values)", lambda v: mixture.condition([0, 1], v), X[0, :2], ()
    yield "condition(columns)", lambda v: mixture.condition(v, X[0, :2]), np.arange(2), ()
    yield "marginal", mixture.marginal, np.arange(2), (0,)
    yield (
        "feature_names",
        lambda v: rgmm.Mixture([1], [X[0]], [np.eye(D)], feature_names=v),
        np.array(list("abc")),
        (),
    )
    yield "frozen", lambda v: model(frozen={"means": v}).fit(X), np.arange(2), (0,)
    yield "evaluate_batch(indices)", lambda v: problem.evaluate_batch(point, v), np.arange(5), (0,)

    takers = {name: getattr(model(), name) for name in ("fit", "partial_fit", "fit_predict")}
    for name, function in takers.items():
        yield f"{name}(labels)", lambda v, f=function: f(X, labels=v), mixture.predict(X), ()
    takers |= {name: getattr(fitted, name) for name in ("score", "bic", "aic")}
    takers |= {"select": select, "GMMProblem": lambda X, **given: rgmm.GMMProblem(X, K, **given)}
    for name, function in takers.items():
        yield f"{name}(sample_weight)", lambda v, f=function: f(X, sample_weight=v), ones, ()

    names = "cost", "riemannian_gradient", "euclidean_gradient", "to_mixture"
    takers = {name: getattr(problem, name) for name in names}
    takers["evaluate_batch"] = lambda at: problem.evaluate_batch(at, np.arange(5))
    for name in ("riemannian_hessian", "euclidean_hessian", "preconditioner"):
        function = getattr(problem, name)
        takers[f"{name}(point)"] = lambda at, f=function: f(at, point)
        takers[f"{name}(vector)"] = partial(function, point)
    for solver in rgmm.LBFGS(max_iterations=1), rgmm.EM(max_iterations=1), rgmm.SGD(max_epochs=1):
        takers[type(solver).__name__] = lambda at, s=solver: s.run(problem, initial_point=at)
    for name, function in takers.items():
        for i, part in enumerate(point):
            yield (
                f"{name}[{i}]",
                lambda v, f=function, i=i: f([*point[:i], v, *point[i + 1 :]]),
                part,
                (),
            )


def wrong_shapes(value, free_axes, rng):
    yield np.stack([value] * 5, axis=rng.integers(value.ndim + 1))[..., None]
    yield value[..., None, None]
    for axis, length in enumerate(value.shape):
        yield value.take([], axis)
        if axis not in free_axes:
            for other in length - 1, length + rng.integers(1, 300):
                yield value.take(np.arange(other) % length, axis)


def faults(kind, variants, message=""):
    """The calls that do not refuse every variant of their argument with a `ValueError`."""
    found = []
    for name, call, value, free_axes in arguments(kind):
        call(value)
        for variant in variants(value, free_axes):
            try:
                call(variant)
                outcome = "accepted"
            except Exception as error:
                refused = type(error) is ValueError and message in str(error)
                outcome = None if refused else repr(error)
            if outcome and (name, variant.shape) != ("frozen", (0,)):  # that freezes nothing
                found.append((name, np.shape(variant), outcome))
    return found


@pytest.mark.parametrize("kind", TYPES)
def test_wrong_shapes_are_refused(kernel_name, kind):
    rng = np.random.default_rng(0)
    assert faults(kind, lambda value, free_axes: wrong_shapes(value, free_axes, rng)) == []


@pytest.mark.parametrize("kind", TYPES)
def test_masked_values_are_refused(kernel_name, kind):
    rng = np.random.default_rng(0)

    def variants(value, _):
        mask = np.arange(value.size).reshape(value.shape) == rng.integers(value.size)
        return [np.ma.array(value, mask=mask)]

    assert faults(kind, variants, "masked") == []


@pytest.mark.parametrize("kind", TYPES)
def test_impute_refuses_wrong_shapes(kernel_name, kind):
    X, mixture = draw_typed(kind, N, K, D)
    for rows in wrong_shapes(helpers.with_holes(X), (0,), np.random.default_rng(0)):
        with pytest.raises(ValueError, match=r"columns|dim|shape"):
            mixture.impute(rows)
