"""pymanopt problems with known minima, one or two for each family of manifolds.

Each builder takes a generator and a condition number, and returns a `Case`. The tests and the
optimizer benchmark share them.
"""

from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
import pymanopt
import scipy.linalg
from pymanopt import manifolds


class Case(NamedTuple):
    problem: pymanopt.Problem
    start: Any
    minimum: float


def _case(manifold, cost, start, minimum):
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
    return Case(problem, start, float(minimum))


def _orthonormal(rng, n, p, *, complex_=False):
    matrix = rng.normal(size=(n, p))
    return np.linalg.qr(matrix + 1j * rng.normal(size=(n, p)) if complex_ else matrix)[0]


def _symmetric(rng, n, condition, *, complex_=False):
    """A matrix with eigenvalues from 1 to `condition`, and those eigenvalues."""
    basis, values = _orthonormal(rng, n, n, complex_=complex_), np.geomspace(1, condition, n)
    return basis * values @ basis.conj().T, values


def _unit(matrix, axis=0):
    return matrix / np.linalg.norm(matrix, axis=axis, keepdims=True)


def _weights(rng, shape, condition):
    return rng.permutation(np.geomspace(1, condition, np.prod(shape))).reshape(shape)


def least_squares(rng, condition):
    A = _orthonormal(rng, 60, 30) @ _symmetric(rng, 30, condition**0.5)[0]
    b = rng.normal(size=60)
    minimum = np.linalg.lstsq(A, b, rcond=None)[1][0]
    start = rng.normal(size=30)
    return _case(manifolds.Euclidean(30), lambda x: anp.sum((A @ x - b) ** 2), start, minimum)


def rosenbrock(rng, condition):
    def cost(x):
        return anp.sum(condition / 10 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)

    start = np.tile([-1.2, 1.0], 5) + 0.1 * rng.normal(size=10)
    return _case(manifolds.Euclidean(10), cost, start, 0)


def rayleigh(rng, condition):
    A, values = _symmetric(rng, 30, condition)
    return _case(manifolds.Sphere(30), lambda x: x @ A @ x, _unit(rng.normal(size=30)), values[0])


def subspace(rng, condition):
    """The dominant subspace of −A, where the eigenvalues crowd."""
    A, values = _symmetric(rng, 20, condition)
    manifold, start = manifolds.Grassmann(20, 3), _orthonormal(rng, 20, 3)
    return _case(manifold, lambda X: anp.sum(X * (A @ X)), start, values[:3].sum())


def complex_subspace(rng, condition):
    A, values = _symmetric(rng, 15, condition, complex_=True)
    manifold, start = manifolds.ComplexGrassmann(15, 2), _orthonormal(rng, 15, 2, complex_=True)
    return _case(
        manifold, lambda X: anp.real(anp.sum(anp.conj(X) * (A @ X))), start, sum(values[:2])
    )


def brockett(rng, condition):
    (A, values), order = _symmetric(rng, 15, condition), np.array([3.0, 2.0, 1.0])
    manifold, start = manifolds.Stiefel(15, 3), _orthonormal(rng, 15, 3)
    return _case(manifold, lambda X: anp.sum(X * (A @ X) * order), start, order @ values[:3])


def unit_columns(rng, condition):
    lengths = np.geomspace(1, condition, 12)
    target, start = _unit(rng.normal(size=(5, 12))) * lengths, _unit(rng.normal(size=(5, 12)))
    manifold = manifolds.Oblique(5, 12)
    return _case(manifold, lambda X: -anp.sum(X * target) + lengths.sum(), start, 0)


def procrustes(rng, condition):
    A = _orthonormal(rng, 8, 8) @ _symmetric(rng, 8, condition)[0]
    values = np.linalg.svd(A, compute_uv=False)
    values[-1] *= np.sign(np.linalg.det(A))
    manifold = manifolds.SpecialOrthogonalGroup(8)
    return _case(manifold, lambda R: values.sum() - anp.sum(R * A), np.eye(8), 0)


def _low_rank_parts(rng, condition):
    values = np.r_[np.geomspace(condition**0.5, 1, 3), np.linspace(0.9, 0.1, 7)]
    A = _orthonormal(rng, 12, 10) * values @ _orthonormal(rng, 10, 10)
    start = (_orthonormal(rng, 12, 3), np.array([3.0, 2.0, 1.0]), _orthonormal(rng, 10, 3).T)
    return (lambda u, s, vt: anp.sum((u * s @ vt - A) ** 2)), start, (values[3:] ** 2).sum()


def low_rank(rng, condition):
    return _case(manifolds.FixedRankEmbedded(12, 10, 3), *_low_rank_parts(rng, condition))


def gram(rng, condition):
    planted = _orthonormal(rng, 10, 3) * np.geomspace(1, condition**0.5, 3)
    target, start = planted @ planted.T, rng.normal(size=(10, 3))
    manifold = manifolds.PSDFixedRank(10, 3)
    return _case(manifold, lambda Y: anp.sum((Y @ Y.T - target) ** 2), start, 0)


def correlation(rng, condition):
    planted, start = (_unit(rng.normal(size=(10, 3)), axis=1) for _ in range(2))
    target, weights = planted @ planted.T, _weights(rng, (10,), condition)
    weights = np.sqrt(np.outer(weights, weights))
    manifold = manifolds.Elliptope(10, 3)
    return _case(manifold, lambda Y: anp.sum(weights * (Y @ Y.T - target) ** 2), start, 0)


def _likelihood_parts(rng, condition):
    covariance, values = _symmetric(rng, 6, condition)

    def cost(S):
        return anp.linalg.slogdet(S)[1] + anp.trace(anp.linalg.solve(S, covariance))

    return cost, np.eye(6), np.log(values).sum() + 6


def gaussian_likelihood(rng, condition):
    return _case(manifolds.SymmetricPositiveDefinite(6), *_likelihood_parts(rng, condition))


def karcher_mean(rng, condition):
    manifold = manifolds.SymmetricPositiveDefinite(5)
    ends = [_symmetric(rng, 5, condition)[0] for _ in range(2)]
    declared = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        declared(lambda S: sum(manifold.dist(S, end) ** 2 for end in ends)),
        riemannian_gradient=declared(lambda S: -2 * sum(manifold.log(S, end) for end in ends)),
    )
    return Case(problem, np.eye(5), (np.log(scipy.linalg.eigvalsh(*ends)) ** 2).sum() / 2)


def positive_target(rng, condition):
    target, weights = np.exp(rng.normal(size=(4, 3))), _weights(rng, (4, 3), condition)
    manifold, start = manifolds.Positive(4, 3), np.ones((4, 3))
    return _case(manifold, lambda X: anp.sum(weights * anp.log(X / target) ** 2), start, 0)


def ball_target(rng, condition):
    target, weights = 0.7 * _unit(rng.normal(size=8)), _weights(rng, (8,), condition)
    manifold, start = manifolds.PoincareBall(8), 0.1 * _unit(rng.normal(size=8))
    return _case(manifold, lambda x: anp.sum(weights * (x - target) ** 2), start, 0)


def phases(rng, condition):
    moduli = np.geomspace(1, condition, 15)
    target, start = np.exp(2j * np.pi * rng.random((2, 15)))

    def cost(z):
        return moduli.sum() - anp.sum(moduli * anp.real(anp.conj(target) * z))

    return _case(manifolds.ComplexCircle(15), cost, start, 0)


def spd_and_sphere(rng, condition):
    likelihood, start, minimum = _likelihood_parts(rng, condition)
    A, values = _symmetric(rng, 12, condition)
    manifold = manifolds.Product([manifolds.SymmetricPositiveDefinite(6), manifolds.Sphere(12)])
    start = [start, _unit(rng.normal(size=12))]
    return _case(manifold, lambda S, x: likelihood(S) + x @ A @ x, start, minimum + values[0])


def sphere_and_low_rank(rng, condition):
    distance, start, minimum = _low_rank_parts(rng, condition)
    A, values = _symmetric(rng, 12, condition)
    manifold = manifolds.Product([manifolds.Sphere(12), manifolds.FixedRankEmbedded(12, 10, 3)])
    start = [_unit(rng.normal(size=12)), start]
    minimum += values[0]
    return _case(manifold, lambda x, u, s, vt: x @ A @ x + distance(u, s, vt), start, minimum)


EUCLIDEAN = [least_squares, rosenbrock]
SUITE = [
    *EUCLIDEAN,
    rayleigh,
    subspace,
    complex_subspace,
    brockett,
    unit_columns,
    procrustes,
    low_rank,
    gram,
    correlation,
    gaussian_likelihood,
    karcher_mean,
    positive_target,
    ball_target,
    phases,
    spd_and_sphere,
    sphere_and_low_rank,
]
