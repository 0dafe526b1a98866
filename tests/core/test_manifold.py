import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import Positive, SymmetricPositiveDefinite
from scipy.linalg import expm, sqrtm

import rgmm
from rgmm.core.positive_definite import PositiveDefinite, PositiveNumbers
from tests.helpers import TYPES, draw_typed, random_mixture, random_tangent

A, B = random_mixture(2, 4).covariances
XI = np.add.outer(np.arange(4.0), np.arange(4.0)) / 5 - np.eye(4)


@pytest.mark.parametrize("length", [1e-6, 0.1, 1, 8])
def test_exponential_map(length):
    expected = A @ expm(np.linalg.solve(A, length * XI))
    assert_allclose(PositiveDefinite(4).retraction(A, length * XI), expected, rtol=1e-10)


def test_transport_is_parallel_and_isometric():
    ours, stock = PositiveDefinite(4), SymmetricPositiveDefinite(4)
    E, moved = sqrtm(B @ np.linalg.inv(A)).real, ours.transport(A, B, XI)
    assert_allclose(moved, E @ XI @ E.T, atol=1e-12)
    assert ours.inner_product(B, moved, moved) == pytest.approx(stock.inner_product(A, XI, XI))


def test_editing_a_point_in_place_is_noticed():
    manifold, point = PositiveDefinite(4), A.copy()
    norm = manifold.norm(point, XI)
    point *= 2
    assert manifold.norm(point, XI) == pytest.approx(norm / 2)


def test_the_second_order_retraction_is_pymanopts():
    expected = SymmetricPositiveDefinite(4).retraction(A, XI)
    assert_allclose(PositiveDefinite(4).second_order_retraction(A, XI), expected)
    expected = Positive(4, 4).retraction(A**2, XI)
    assert_allclose(PositiveNumbers(4, 4).second_order_retraction(A**2, XI), expected)


def test_positive_numbers_have_the_geometry_of_diagonal_matrices():
    ours, dense = PositiveNumbers(1, 4), PositiveDefinite(4)
    a, b, xi = (matrix.diagonal()[None] for matrix in (A, B, XI))
    matrices = [np.diag(each[0]) for each in (a, b, xi)]
    assert_allclose(ours.exp(a, xi)[0], dense.exp(*matrices[::2]).diagonal())
    assert_allclose(ours.transport(a, b, xi)[0], dense.transport(*matrices).diagonal())
    assert ours.norm(a, xi) == pytest.approx(dense.norm(*matrices[::2]))


@pytest.mark.parametrize("kind", TYPES)
def test_coordinates_and_geodesic_velocity(kind):
    X, mixture = draw_typed(kind, 50)
    problem = rgmm.GMMProblem(X, 3, covariance_type=kind)
    manifold, point = problem.manifold, problem.to_point(mixture)
    vector = random_tangent(manifold, point, np.random.default_rng(0))
    flat = manifold.to_coordinates(point, vector)
    assert flat @ flat == pytest.approx(1)
    assert manifold.norm(point, manifold.from_coordinates(point, flat) - vector) < 1e-12
    curve = manifold.curve(point, vector)
    ends = curve.point(0.7 + 1e-6), curve.point(0.7 - 1e-6)
    for after, before, velocity in zip(*ends, curve.velocity(0.7, curve.point(0.7)), strict=True):
        assert_allclose(velocity, (after - before) / 2e-6, atol=1e-7)
    assert manifold.dist(point, curve.point(0.7)) == pytest.approx(0.7)
