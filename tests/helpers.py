"""Data and naive references that several test files share."""

import subprocess
import sys
import tracemalloc

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import rgmm

TYPES = ("full", "tied", "diag", "spherical")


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


def own_shape(covariances, kind):
    """scikit-learn's shape for the type, from the first of what (K, d, d) matrices repeat."""
    variances = covariances.diagonal(0, 1, 2)
    shapes = covariances, covariances[0], variances, variances[:, 0]
    return dict(zip(TYPES, shapes, strict=True))[kind]


def draw_typed(kind, n=600, n_components=3, d=3, *, spread=3.0, seed=0, names=None):
    """As `draw`, from a mixture of this covariance type."""
    full = random_mixture(n_components, d, spread=spread, seed=seed)
    parts = full.weights, full.means, own_shape(full.covariances, kind)
    mixture = rgmm.Mixture(*parts, covariance_type=kind, feature_names=names)
    return mixture.sample(n, random_state=seed)[0], mixture


def with_holes(X, share=0.25, *, seed=0):
    """A copy with values missing at random, and none at all in the last row."""
    holed = np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)
    holed[-1] = np.nan
    return holed


def marginal_log_terms(mixture, X):
    """As `log_terms`, over the values that each row has."""
    terms = np.tile(np.log(mixture.weights), (len(X), 1))
    patterns, groups = np.unique(~np.isnan(X), axis=0, return_inverse=True)
    for group, seen in enumerate(patterns):
        rows = groups.ravel() == group
        for j in range(mixture.n_components if seen.any() else 0):
            mean, covariance = mixture.means[j, seen], mixture.covariances[j][np.ix_(seen, seen)]
            terms[rows, j] += multivariate_normal(mean, covariance).logpdf(X[rows][:, seen])
    return terms


def conditionals(mixture, X):
    """Each row's mean (n, K, d) and covariance (n, K, d, d) given its values, by component."""
    means = np.empty((len(X), *mixture.means.shape))
    covariances = np.empty((len(X), *mixture.covariances.shape))
    for i, seen in enumerate(~np.isnan(X)):
        cross = mixture.covariances[:, seen]
        slopes = np.linalg.solve(cross[:, :, seen], cross)
        offsets = X[i, seen] - mixture.means[:, seen]
        means[i] = mixture.means + np.einsum("ks,ksi->ki", offsets, slopes)
        covariances[i] = mixture.covariances - cross.swapaxes(1, 2) @ slopes
    return means, covariances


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
    parts = [rng.normal(size=part.shape) for part in point]
    parts[-2] = 2 * manifold.matrices.ops.symmetrize(parts[-2])
    vector = manifold.unwhiten(point, parts)
    return vector / manifold.norm(point, vector)


def assert_taylor_orders(problem, point, vector):
    """Along a geodesic, the remainder's odd part has order 3 and its even part order 4."""
    manifold, cost = problem.manifold, problem.cost(point)
    slope = manifold.inner_product(point, problem.riemannian_gradient(point), vector)
    bend = manifold.inner_product(point, problem.riemannian_hessian(point, vector), vector)
    for length in 0.02, 0.04, 0.08:
        steps = length * np.array([[1, 0.5], [-1, -0.5]])
        costs = np.vectorize(lambda step: problem.cost(manifold.exp(point, step * vector)))(steps)
        ahead, behind = costs - cost - steps * slope - steps**2 * bend / 2
        # A fourth derivative near 0 leaves only round-off on a short step.
        if abs(ahead + behind)[1] > 1000 * np.finfo(float).eps * abs(cost):
            break
    orders = [np.log2(long / short) for long, short in (ahead - behind, ahead + behind)]
    assert_allclose(orders, [3, 4], atol=0.05)


def peak_bytes(function, *arguments):
    """The most that the call holds at once, once it has loaded what it needs."""
    function(*arguments)
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run_python(code, **options):
    """The output of a fresh interpreter."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
