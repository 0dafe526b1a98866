"""Data and naive references that several test files share."""

import subprocess
import sys

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import rgmm


def random_mixture(n_components=3, d=3, *, spread=3.0, seed=0):
    rng = np.random.default_rng(seed)
    roots = np.eye(d) + 0.3 * rng.normal(size=(n_components, d, d)) / np.sqrt(d)
    weights = rng.dirichlet(np.full(n_components, 10.0))
    means = spread * rng.normal(size=(n_components, d))
    return rgmm.Mixture(weights, means, roots @ roots.swapaxes(1, 2))


def draw(n=600, n_components=3, d=3, *, spread=3.0, seed=0):
    """Rows, and the mixture that they came from."""
    mixture = random_mixture(n_components, d, spread=spread, seed=seed)
    return mixture.sample(n, random_state=seed)[0], mixture


def log_terms(mixture, X):
    parts = zip(mixture.weights, mixture.means, mixture.covariances, strict=True)
    return np.column_stack([np.log(w) + multivariate_normal(m, c).logpdf(X) for w, m, c in parts])


def log_density(mixture, X):
    return logsumexp(log_terms(mixture, X), axis=1)


def responsibilities(mixture, X):
    return np.exp(log_terms(mixture, X) - log_density(mixture, X)[:, None])


def start_arguments(mixture):
    return {
        "weights_init": mixture.weights,
        "means_init": mixture.means,
        "precisions_init": np.linalg.inv(mixture.covariances),
    }


def assert_same_mixture(a, b, atol):
    """Up to the order of the components."""
    i, j = np.argsort(a.means[:, 0]), np.argsort(b.means[:, 0])
    assert_allclose(a.weights[i], b.weights[j], atol=atol, rtol=0)
    assert_allclose(a.means[i], b.means[j], atol=atol, rtol=0)
    assert_allclose(a.covariances[i], b.covariances[j], atol=atol, rtol=0)


def random_tangent(manifold, point, rng):
    matrices = rng.normal(size=point[0].shape)
    matrices = manifold.matrices.unwhiten(point[0], matrices + matrices.swapaxes(-1, -2))
    vector = manifold.tangent(matrices, rng.normal(size=point[1].shape))
    return vector / manifold.norm(point, vector)


def run_python(code, **options):
    """The output of a fresh interpreter."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
