"""A subclass of `GMMProblem` is solved correctly, or refused with the reason."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient

import rgmm
from tests.helpers import draw

X, TRUTH = draw(300)
SOLVERS = [rgmm.LBFGS(), rgmm.LBFGS.paper(), ConjugateGradient(verbosity=0)]


class CostOnly(rgmm.GMMProblem):
    def cost(self, point):
        return super().cost(point) + np.sum((point[-1] - 1) ** 2)


def tilted(gradient, point):
    gradient[-1] = gradient[-1] + 2 * (point[-1] - 1)
    return gradient


class Riemannian(CostOnly):
    def riemannian_gradient(self, point):
        return tilted(super().riemannian_gradient(point), point)


class Euclidean(CostOnly):
    def euclidean_gradient(self, point):
        return tilted(super().euclidean_gradient(point), point)


class Both(Riemannian, Euclidean):
    pass


class Flat(CostOnly):
    def gradient_coordinates(self, point):
        gradient = super().gradient_coordinates(point)
        gradient[-2:] += 2 * (point[-1] - 1)
        return gradient


class Counting(rgmm.GMMProblem):
    calls = 0

    def cost(self, point):
        self.calls += 1
        return super().cost(point) + 5

    def euclidean_gradient(self, point):
        self.calls += 1
        return super().euclidean_gradient(point)


def solved(problem, solver):
    return solver.run(problem, initial_point=problem.to_point(TRUTH))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("subclass", [Riemannian, Euclidean, Both, Flat])
def test_a_changed_cost_with_its_gradient_is_minimized(subclass, solver):
    def penalty(weights, means, covariances):
        from autograd.numpy import log

        return len(X) * ((log(weights[:-1] / weights[-1]) - 1) ** 2).sum()

    expected = solved(rgmm.GMMProblem(X, 3, penalty=penalty), rgmm.LBFGS())
    assert solved(subclass(X, 3), solver).cost == pytest.approx(expected.cost, abs=1e-8)


@pytest.mark.parametrize("solver", [rgmm.EM(), rgmm.SGD(random_state=0)])
@pytest.mark.parametrize("subclass", [Riemannian, Euclidean, Both, Flat])
def test_solvers_that_would_ignore_the_change_refuse(subclass, solver):
    with pytest.raises(ValueError, match=f"{subclass.__name__} changes the gradient.*Use LBFGS"):
        solved(subclass(X, 3), solver)


@pytest.mark.parametrize("solver", [*SOLVERS, rgmm.EM(), rgmm.SGD(random_state=0)])
def test_a_changed_cost_without_its_gradient_is_refused(solver):
    with pytest.raises(ValueError, match="changes the cost but not its gradient"):
        solved(CostOnly(X, 3), solver)


@pytest.mark.parametrize("solver", [*SOLVERS, rgmm.EM(), rgmm.SGD(random_state=0)])
def test_counting_calls_and_adding_a_constant_change_nothing(solver):
    problem = Counting(X, 3)
    expected = solved(rgmm.GMMProblem(X, 3), solver)
    assert solved(problem, solver).cost == pytest.approx(expected.cost + 5, abs=1e-8)
    assert problem.calls


def test_a_pickled_subclass_keeps_its_cost_and_attributes():
    problem = Riemannian(X, 3)
    problem.note = "mine"
    twin, point = pickle.loads(pickle.dumps(problem)), problem.to_point(TRUTH)
    assert (twin.cost(point), twin.note) == (problem.cost(point), "mine")


@pytest.mark.parametrize("prior", ["auto", "paper", rgmm.Prior(scale=3, degrees_of_freedom=9)])
def test_the_estimator_poses_its_own_problem_again(prior):
    labels = np.where(np.arange(300) < 40, TRUTH.predict(X), -1)
    weights = 1 + np.arange(300) % 3
    frozen = {"means_init": TRUTH.means, "frozen": {"means": [1]}}
    for options in {}, frozen:
        model = rgmm.GaussianMixture(3, prior=prior, tol=1e-12, random_state=0, **options)
        model.fit(X, sample_weight=weights, labels=labels)
        problem = model._make_problem(X, weights, labels)
        assert isinstance(problem, rgmm.GMMProblem)
        assert_allclose(problem.to_mixture(problem.start).means, model.means_)
        assert np.linalg.norm(problem.gradient_coordinates(problem.start)) < 1e-5
