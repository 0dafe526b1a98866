import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import SymmetricPositiveDefinite
from scipy.linalg import expm, sqrtm

from rgmm.model.manifold import MixtureManifold, PositiveDefinite
from tests.helpers import random_mixture, random_tangent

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


def test_coordinates_and_geodesic_velocity():
    manifold, point = MixtureManifold(2, 3), [np.stack([A, B]), np.array([0.3])]
    vector = random_tangent(manifold, point, np.random.default_rng(0))
    flat = manifold.to_coordinates(point, vector)
    assert flat @ flat == pytest.approx(1)
    assert manifold.norm(point, manifold.from_coordinates(point, flat) - vector) < 1e-12
    curve = manifold.curve(point, vector)
    chord = (curve.point(0.7 + 1e-6)[0] - curve.point(0.7 - 1e-6)[0]) / 2e-6
    assert_allclose(curve.velocity(0.7, curve.point(0.7))[0], chord, atol=1e-8)
