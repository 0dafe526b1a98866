"""The core's formula as it is written, and its two seams."""

import math
import subprocess
import sys

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from autograd.scipy.special import logsumexp
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Product
from scipy.optimize import minimize
from scipy.stats import norm

import rgmm
from rgmm.core.covariance_types import DIAG
from rgmm.core.parameters import Parameters, log_softmax
from rgmm.core.parametrizations import Parametrization
from rgmm.core.problem import MixtureProblem
from rgmm.core.terms import Moments
from tests.helpers import draw, random_tangent
from tests.test_problem import CONJUGATE, general_point

X = draw(80)[0] * [1, 30, 0.1] + [0, 100, -5]


def as_written(problem, X):
    """The cost at the head of core/problem.py, with S in the units of X."""
    penalizer, (n, d) = problem._objective.penalizer, X.shape
    rho, kappa, zeta, lam = penalizer.rho, penalizer.kappa, penalizer.zeta, penalizer.mean
    Y = np.c_[X, np.ones(n)]
    R = np.diag([*penalizer.ridge, 0])
    Psi = kappa * np.outer([*lam, 1], [*lam, 1]) + np.pad(penalizer.scale, (0, 1))
    # A point describes standardized rows: y = A [standardize(x); 1].
    A = np.linalg.lstsq(np.c_[problem.standardize(X), np.ones(n)], Y, rcond=None)[0].T

    @pymanopt.function.autograd(problem.manifold)
    def cost(matrices, logits):
        log_alpha = anp.append(logits, 0.0) - logsumexp(anp.append(logits, 0.0))
        log_terms, L = [], anp.sum(zeta * log_alpha)
        for j, matrix in enumerate(matrices):
            S = A @ matrix @ A.T
            inverse, log_det = anp.linalg.inv(S), anp.linalg.slogdet(S)[1]
            log_normal = -(anp.sum(Y @ inverse * Y, 1) + log_det + (d + 1) * np.log(2 * np.pi)) / 2
            log_q = math.log(2 * math.pi * math.e) / 2 + log_normal
            log_terms.append(log_alpha[j] + log_q - anp.trace(R @ inverse) / 2)
            L = L - rho * log_det / 2 - anp.trace(Psi @ inverse) / 2
            L = L + (rho - kappa) * anp.log(S[-1, -1]) / 2 + kappa / 2
        return -(anp.sum(logsumexp(anp.stack(log_terms), axis=0)) + L) / n

    return pymanopt.Problem(problem.manifold, cost)


@pytest.mark.parametrize("reg_covar", [None, 0.3])
@pytest.mark.parametrize("prior", [None, "paper", "auto", CONJUGATE])
def test_the_formula_at_the_head_is_the_cost(prior, reg_covar):
    problem = rgmm.GMMProblem(X, 3, prior=prior, reg_covar=reg_covar)
    written, rng = as_written(problem, X), np.random.default_rng(0)
    point = general_point(problem, rng)
    vector = random_tangent(problem.manifold, point, rng)
    assert np.abs(point[0][:, -1, -1] - 1).min() > 1e-3
    assert problem.cost(point) == pytest.approx(written.cost(point), rel=1e-9)
    ours, theirs = (
        [*each.euclidean_gradient(point), *each.euclidean_hessian(point, vector)]
        for each in (problem, written)
    )
    for part, expected in zip(ours, theirs, strict=True):
        assert_allclose(part, expected, atol=1e-6 * np.abs(expected).max())


class MeasuredValues:
    """A new term: one column whose values each have a known error variance."""

    def __init__(self, values, errors):
        self.values, self.errors = values[:, None], errors[:, None]

    def moments(self, parameters, offsets):
        means, deviations = parameters.means[:, 0], parameters.factors[:, 0]
        variances = deviations**2 + self.errors
        log_joint = parameters.log_weights + offsets
        log_joint = log_joint + norm.logpdf(self.values, means, np.sqrt(variances))
        log_density = logsumexp(log_joint, axis=1)
        r = np.exp(log_joint - log_density[:, None])
        z = deviations * (self.values - means) / variances  # the true value's, whitened
        first, second = ((r * each).sum(0)[:, None] for each in (z, z**2 + self.errors / variances))
        N = r.sum(axis=0)
        return Moments(log_density.sum(), N, N, N, N, first, second)


class OneVariance(Parametrization):
    """A new parametrization: two means, the logarithm of a variance that both have, and a logit."""

    manifold = Product([Euclidean(2), Euclidean(1), Euclidean(1)])

    def parameters(self, point):
        factors = np.full((2, 1), np.exp(point[1] / 2))
        return Parameters(DIAG, log_softmax(point[2]), point[0][:, None], factors, 1 / factors), 0.0

    def pull_back(self, point, gradient):
        for_means = gradient.means[:, 0] / np.exp(point[1] / 2)
        return [for_means, gradient.covariances.sum(axis=0) / 2, gradient.logits[:-1]]


def test_a_new_term_and_a_new_parametrization_make_a_problem():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.1, 2, 500)
    values = rng.normal(4.0 * (rng.random(500) < 0.3), np.sqrt(0.5 + errors))
    problem = MixtureProblem([MeasuredValues(values, errors)], OneVariance(), 500)
    start = [np.array([-1.0, 3.0]), np.zeros(1), np.zeros(1)]
    result = rgmm.LBFGS(min_gradient_norm=1e-9).run(problem, initial_point=start)

    def cost(x):
        densities = norm.pdf(values, x[:2, None], np.sqrt(np.exp(x[2]) + errors))
        return -np.log(np.array([np.exp(x[3]), 1]) @ densities / (1 + np.exp(x[3]))).mean()

    expected = minimize(cost, np.concatenate(start), tol=1e-10)
    assert result.cost == pytest.approx(expected.fun, abs=1e-10)
    assert_allclose(np.concatenate(result.point), expected.x, atol=1e-4)


def test_the_core_stands_alone():
    code = "import sys, rgmm.core.problem; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    folders = {name.split(".")[1] for name in loaded.split() if name.startswith("rgmm.")}
    assert folders == {"core", "kernels", "optimizers", "support"}
