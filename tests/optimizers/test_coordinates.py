"""L-BFGS in flat arrays, on positive vectors: in logarithms it must be Euclidean L-BFGS."""

from collections import Counter

import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Positive

from rgmm.optimizers import LBFGS

N = 30
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
A = BASIS * np.geomspace(1, 300, N) @ BASIS.T
SCALES = np.linspace(0.01, 0.02, N)
START = np.linspace(-1, 1, N)


def cost(z):
    return z @ A @ z / 2 + np.sum(z**4)


def gradient(z):
    return A @ z + 4 * z**3


class Ray:
    def __init__(self, point, direction):
        self.start, self.direction = point, direction

    def limit(self, step):
        return step

    def point(self, step):
        return self.start * np.exp(step * self.direction[:, None])

    def velocity(self, step, point):
        return point * self.direction[:, None]

    def velocity_coordinates(self, step, point):
        return self.direction


class Orthant(Positive):
    def __init__(self):
        super().__init__(N, 1)
        self.calls = Counter()

    def to_coordinates(self, point, vector):
        self.calls["tangent"] += 1
        return (vector / point).ravel()

    def from_coordinates(self, point, array):
        self.calls["tangent"] += 1
        return point * array[:, None]

    def curve(self, point, direction):
        return Ray(point, self.to_coordinates(point, direction))

    def curve_from_coordinates(self, point, array):
        return Ray(point, array)


class Toy(pymanopt.Problem):
    def __init__(self, without=(), preconditioned=True):
        manifold = Orthant()
        declared, self.calls = pymanopt.function.numpy(manifold), manifold.calls

        def riemannian_gradient(x):
            self.calls["gradient"] += 1
            return manifold.from_coordinates(x, gradient(np.log(x.ravel())))

        def preconditioner(x, vector):
            self.calls["preconditioner"] += 1
            return SCALES[:, None] * vector

        super().__init__(
            manifold,
            declared(lambda x: cost(np.log(x.ravel()))),
            riemannian_gradient=declared(riemannian_gradient),
            preconditioner=preconditioner if preconditioned else None,
        )
        for hook in without:
            setattr(self if hasattr(self, hook) else manifold, hook, None)

    def gradient_coordinates(self, point):
        self.calls["gradient"] += 1
        return gradient(np.log(point.ravel()))

    def precondition_coordinates(self, point, array):
        return SCALES * array


def run(problem, **options):
    return LBFGS(**options).run(problem, initial_point=np.exp(START)[:, None])


@pytest.mark.parametrize("precondition", [True, False])
@pytest.mark.parametrize("memory", [1, 3, 20, 10**9])
@pytest.mark.parametrize(
    "without",
    [
        (),
        ("precondition_coordinates",),
        ("gradient_coordinates",),
        ("curve_from_coordinates",),
        ("precondition_coordinates", "gradient_coordinates"),
    ],
)
def test_any_set_of_hooks_gives_the_two_loop_iterates(without, memory, precondition):
    declared = pymanopt.function.numpy(Euclidean(N))
    reference = pymanopt.Problem(
        Euclidean(N),
        declared(cost),
        euclidean_gradient=declared(gradient),
        preconditioner=lambda z, vector: SCALES * vector,
    )
    options = {"memory": memory, "precondition": precondition, "max_iterations": 25}
    expected = LBFGS(**options).run(reference, initial_point=START)
    problem = Toy(without)
    result = run(problem, **options)
    assert_allclose(result.history.cost, expected.history.cost, rtol=1e-6)
    assert_allclose(np.log(result.point.ravel()), expected.point, atol=1e-7)
    assert result.cost_evaluations == expected.cost_evaluations
    assert result.gradient_evaluations == problem.calls["gradient"]
    uses_tangents = precondition and "precondition_coordinates" in without
    assert bool(problem.calls["preconditioner"]) == uses_tangents


@pytest.mark.parametrize("preconditioned", [True, False])
def test_the_hooks_spare_every_tangent_vector(preconditioned):
    problem = Toy(() if preconditioned else ("precondition_coordinates",), preconditioned)
    result = run(problem)
    assert result.converged
    assert result.cost < 1e-11
    assert set(problem.calls) == {"gradient"}


def test_the_hooks_are_ignored_without_use_coordinates():
    problem = Toy()
    problem.gradient_coordinates = problem.precondition_coordinates = pytest.fail
    assert run(problem, use_coordinates=False, max_iterations=3).iterations == 3


def test_masked_coordinates_are_refused():
    problem = Toy()
    problem.gradient_coordinates = lambda point: np.ma.masked_less(START, 0)
    with pytest.raises(ValueError, match="masked"):
        run(problem)
