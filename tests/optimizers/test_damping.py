"""L-BFGS on a mixture, where the weights alone would make a poor preconditioner."""

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rgmm
from tests.helpers import draw


@pytest.mark.parametrize("seed", [0, 2])
def test_a_ridge_on_the_means_starves_no_component(seed):
    centres = np.array([[0, 0], [5, 0], [0, 5]])[np.arange(150) % 3]
    X = centres + 1.3 * np.random.default_rng(seed).normal(size=(150, 2))
    problem = rgmm.GMMProblem(X, 3, penalty=lambda weights, means, _: 30 * anp.sum(means**2))
    start = problem.initial_point(random_state=0)
    plain, default = (
        rgmm.LBFGS(precondition=flag, max_iterations=40).run(problem, initial_point=start)
        for flag in (False, True)
    )
    assert default.cost < plain.cost + 1  # undamped, it is 4 behind


def test_tiny_weights_do_not_hold_back_a_heavy_component():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 20)) * rng.lognormal(sigma=1.5, size=(1000, 1))
    covariances = [size * X.var() * np.eye(20) for size in (1, 5, 8)]
    problem = rgmm.GMMProblem(X, 3, prior="paper")
    start = problem.to_point(rgmm.Mixture([0.9, 0.06, 0.04], np.zeros((3, 20)), covariances))
    solver = rgmm.LBFGS(max_cost_evaluations=6)
    damped = solver.run(problem, initial_point=start)
    problem.precondition_coordinates = None  # L-BFGS then takes `problem.preconditioner`
    assert damped.cost < solver.run(problem, initial_point=start).cost - 0.1


def test_the_damping_vanishes_at_an_optimum_and_costs_no_pass():
    X, mixture = draw()
    problem = rgmm.GMMProblem(X, 3)
    result = rgmm.LBFGS(min_gradient_norm=1e-7).run(
        problem, initial_point=problem.to_point(mixture)
    )
    assert problem.data_passes == result.cost_evaluations
    manifold, point = problem.manifold, result.point
    array = np.ones(len(problem.gradient_coordinates(point)))
    undamped = problem.preconditioner(point, manifold.from_coordinates(point, array))
    expected = manifold.to_coordinates(point, undamped)
    assert_allclose(problem.precondition_coordinates(point, array), expected, rtol=1e-5)
