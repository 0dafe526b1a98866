import copy
import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize
from autograd import grad
from autograd import numpy as anp
from pymanopt.manifolds import Euclidean
from pymanopt.optimizers import ConjugateGradient, SteepestDescent

from benchmarks import suite
from rgmm import WolfeLineSearcher
from rgmm.optimizers import LineSearchStatus

LINE = Euclidean(1)


def _wiggly(a, beta=0.01, waves=39):
    if a <= 1 - beta:
        base = 1 - a
    elif a >= 1 + beta:
        base = a - 1
    else:
        base = (a - 1) ** 2 / (2 * beta) + beta / 2
    return base + 2 * (1 - beta) / (waves * np.pi) * anp.sin(waves * np.pi * a / 2)


def _yanai(b1, b2):
    g1, g2 = (np.sqrt(1 + b * b) - b for b in (b1, b2))
    return lambda a: g1 * anp.sqrt((1 - a) ** 2 + b2**2) + g2 * anp.sqrt(a**2 + b1**2)


# Moré and Thuente's six functions, with their constants c1 and c2.
MORE_THUENTE = [
    (lambda a: -a / (a * a + 2), 1e-3, 0.1),
    (lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4, 0.1, 0.1),
    (_wiggly, 0.1, 0.1),
    (_yanai(1e-3, 1e-3), 1e-3, 1e-3),
    (_yanai(1e-2, 1e-3), 1e-3, 1e-3),
    (_yanai(1e-3, 1e-2), 1e-3, 1e-3),
]


def search(phi, slope=None, *, direction=1.0, first_trial=1.0, **options):
    gradient = slope and (lambda x: np.array([slope(x[0])]))
    return WolfeLineSearcher(gradient=gradient, **options).find_step(
        lambda x: phi(x[0]), LINE, np.zeros(1), np.array([direction]), first_trial=first_trial
    )


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("first_trial", [1e-3, 1e-1, 1e1, 1e3])
@pytest.mark.parametrize(("phi", "c1", "c2"), MORE_THUENTE)
def test_more_thuente_steps_satisfy_strong_wolfe(phi, c1, c2, first_trial, exact):
    slope = grad(phi)
    found = search(phi, slope if exact else None, first_trial=first_trial, c1=c1, c2=c2)
    assert found.status is LineSearchStatus.WOLFE
    assert found.cost == phi(found.step) <= phi(0.0) + c1 * found.step * slope(0.0)
    assert abs(slope(found.step)) <= -c2 * slope(0.0) * (1 if exact else 1.05)


def test_more_thuente_takes_no_more_evaluations_than_scipy():
    ours = theirs = 0
    for phi, c1, c2 in MORE_THUENTE:
        for scale in (1e-3, 1e-1, 1e1, 1e3):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                step, calls, *_ = scipy.optimize.line_search(
                    lambda x, phi=phi: phi(x[0]),
                    lambda x, phi=phi: np.array([grad(phi)(x[0])]),
                    np.zeros(1),
                    np.array([scale]),
                    c1=c1 / 2,
                    c2=c2,
                    maxiter=50,
                )
            if step is not None:
                theirs += calls
                ours += search(phi, grad(phi), direction=scale, c1=c1 / 2, c2=c2).evaluations
    assert 0 < ours <= theirs


def test_trials_keep_the_papers_margins():
    growing = [t.step for t in search(lambda a: (a - 1e4) ** 2, c2=0.01).trials[1:5]]
    assert np.allclose(np.divide(growing[1:], growing[:-1]), 10)
    shrinking = [t.step for t in search(lambda a: (a - 1e-3) ** 2, lambda a: 2 * a - 2e-3).trials]
    assert shrinking[1:] == pytest.approx([1, 0.1, 0.01, 0.001])


def test_the_papers_initial_step():
    steps = []

    def cost(x):
        steps.append(x[0])
        return (x[0] - 3) ** 4

    searcher = WolfeLineSearcher(gradient=lambda x: 4 * (x - 3) ** 3, c2=0.9)
    _, x = searcher.search(cost, LINE, np.zeros(1), np.ones(1), 81.0, -108.0)
    value, slope = (x[0] - 3) ** 4, 4 * (x[0] - 3) ** 3
    steps.clear()
    searcher.search(cost, LINE, x, np.ones(1), value, slope)
    assert steps[0] - x[0] == pytest.approx(2 * (value - 81) / slope)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("build", suite.SUITE)
def test_wolfe_conditions_hold_along_the_retraction(build, exact):
    problem, point, _ = build(np.random.default_rng(0), 10)
    manifold, direction = problem.manifold, -problem.riemannian_gradient(point)
    searcher = WolfeLineSearcher(gradient=problem.riemannian_gradient if exact else None, c2=0.1)
    first_trial = 1 / manifold.norm(point, direction)
    found = searcher.find_step(problem.cost, manifold, point, direction, first_trial=first_trial)

    def slope(step, h=1e-5 * found.step):
        ahead, behind = (manifold.retraction(point, (step + e) * direction) for e in (h, -h))
        return (problem.cost(ahead) - problem.cost(behind)) / (2 * h)

    assert found.status is LineSearchStatus.WOLFE
    assert found.cost <= problem.cost(point) + 1e-4 * found.step * slope(0)
    assert abs(slope(found.step)) <= -0.1001 * slope(0)


@pytest.mark.parametrize("outside", [math.nan, math.inf])
def test_retreats_from_a_region_without_a_cost(outside):
    found = search(lambda a: (a - 1e-3) ** 2 if a < 1.5e-3 else outside, first_trial=1e3)
    assert found.status is LineSearchStatus.WOLFE
    assert found.step == pytest.approx(1e-3, rel=0.4)


@pytest.mark.parametrize("direction", [0.0, -1.0, math.nan])
def test_stays_put_without_descent(direction):
    found = search(lambda a: (a - 1) ** 2, lambda a: 2 * a - 2, direction=direction)
    assert (found.status, found.step, found.cost) == (LineSearchStatus.NOT_DESCENT, 0, 1)


def test_reports_a_cost_unbounded_below():
    found = search(lambda a: -a, lambda a: -1.0)
    assert found.status is LineSearchStatus.UNBOUNDED
    assert -math.inf < found.cost < 0


def test_never_returns_a_worse_point_under_noise():
    rng = np.random.default_rng(0)
    for _ in range(50):
        found = search(lambda a: 1 + (a > 0) * 1e-15 * rng.normal(), lambda a: -1e-18)
        assert found.cost <= 1


def test_counts_every_evaluation():
    calls = []
    assert search(lambda a: calls.append(a) or (a - 7) ** 4).evaluations == len(calls)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("kind", [ConjugateGradient, SteepestDescent])
@pytest.mark.parametrize("build", [suite.rayleigh, suite.gaussian_likelihood, suite.spd_and_sphere])
def test_drops_into_pymanopt_and_leaves_results_picklable(build, kind, exact):
    problem, start, minimum = build(np.random.default_rng(0), 3)
    searcher = WolfeLineSearcher(gradient=problem.riemannian_gradient if exact else None)
    optimizer = kind(line_searcher=searcher, verbosity=0, log_verbosity=1, min_gradient_norm=1e-5)
    result = optimizer.run(problem, initial_point=start)
    assert pickle.loads(pickle.dumps(result)).cost == pytest.approx(minimum, abs=1e-8)


def test_copies_share_the_users_data():
    class Model:
        def __deepcopy__(self, memo):
            raise AssertionError("copied")

        def gradient(self, x):
            return 2 * x

    searcher = copy.deepcopy(WolfeLineSearcher(gradient=Model().gradient))
    assert searcher.find_step(lambda x: x @ x, LINE, np.ones(1), -np.ones(1)).gradient == 0


@pytest.mark.parametrize("options", [{"c1": 0.5, "c2": 0.1}, {"initial_step": "x"}, {"c2": 1}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        WolfeLineSearcher(**options)
