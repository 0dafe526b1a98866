"""Seeded rows and parameters, and what SciPy makes of them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

from rgmm.core.densities import Gaussian, StudentT
from rgmm.kernels import Block

LAYOUTS = ["full", "tied", "diag"]
SCORES = ["log_density", "predict", "responsibilities", "log_joint", "impute"]


class Noise(NamedTuple):
    log_weight: float
    low: np.ndarray
    high: np.ndarray


class Parameters(NamedTuple):
    log_weights: np.ndarray
    means: np.ndarray
    whiteners: np.ndarray
    density: Gaussian | StudentT = Gaussian()
    noise: Noise | None = None


def draw(layout, n, K, d, *, seed=0, spread=1.5, missing=0, nu=math.inf, noise=False, extras=False):
    """A block and parameters. `extras` adds weights and labels."""
    rng = np.random.default_rng([seed, n, K, d])
    means = spread * rng.normal(size=(K, d))
    whiteners = rng.uniform(0.6, 1.6, (1 if layout == "tied" else K, d))
    if layout != "diag":
        above = np.triu(rng.normal(size=(len(whiteners), d, d)), 1) / (2 * d**0.5)
        whiteners = above + whiteners[..., None] * np.eye(d)
    rows = means[rng.integers(K, size=n)] + rng.normal(size=(n, d))
    rows[rng.random((n, d)) < missing] = np.nan
    box = Noise(-1.0, -rng.uniform(2, 3, d), rng.uniform(2, 3, d)) if noise else None
    density = Gaussian() if nu == math.inf else StudentT(nu)
    parameters = Parameters(rng.normal(size=K), means, whiteners, density, box)
    labels = np.where(rng.random(n) < 0.3, rng.integers(K, size=n), -1).astype(np.intp)
    return Block(rows, rng.integers(4, size=n) / 2, labels) if extras else Block(rows), parameters


def scipy_results(block, parameters):
    """The moments and the scores, one row and one component at a time."""
    (n, d), K, noise = block.rows.shape, len(parameters.means), parameters.noise
    W, nu = parameters.whiteners, parameters.density.degrees_of_freedom
    W = W[..., None] * np.eye(d) if W.ndim == 2 else np.broadcast_to(W, (K, d, d))
    log_joint, u = np.tile(parameters.log_weights, (n, 1)), np.ones((n, K))
    filled, C = np.empty((n, K, d)), np.empty((n, K, d, d))
    for k, (mean, S) in enumerate(
        zip(parameters.means, np.linalg.inv(W.swapaxes(1, 2) @ W), strict=True)
    ):
        for i, row in enumerate(block.rows):
            o = ~np.isnan(row)
            x, S_oo = (row - mean)[o], S[np.ix_(o, o)]
            slopes = np.linalg.solve(S_oo, S[o]).T
            filled[i, k], C[i, k] = mean + slopes @ x, W[k] @ (S - slopes @ S[o]) @ W[k].T
            if o.any() and nu == math.inf:
                log_joint[i, k] += stats.multivariate_normal.logpdf(x, cov=S_oo)
            elif o.any():
                log_joint[i, k] += stats.multivariate_t.logpdf(x, np.zeros(len(x)), S_oo, df=nu)
                u[i, k] = (nu + o.sum()) / (nu + x @ np.linalg.solve(S_oo, x))
    if noise is not None:
        volumes = ~np.isnan(block.rows) @ np.log(noise.high - noise.low)
        log_joint = np.c_[log_joint, noise.log_weight - volumes]

    r, best = softmax(log_joint, axis=1), log_joint.argmax(axis=1)
    imputed = np.einsum("nk,nki->ni", r[:, :K], filled)
    if noise is not None:
        imputed += np.outer(r[:, K], (noise.low + noise.high) / 2)
    scores = {
        "log_density": logsumexp(log_joint, axis=1),
        "predict": np.where(best == K, -1, best),
        "responsibilities": r,
        "log_joint": log_joint.copy(),
        "impute": np.where(np.isnan(block.rows), imputed, block.rows),
    }

    for i, label in enumerate([] if block.labels is None else block.labels):
        log_joint[i, (label >= 0) & (np.arange(log_joint.shape[1]) != label)] = -np.inf
    w = np.ones(n) if block.weights is None else block.weights
    r, noise_r = np.hsplit(softmax(log_joint, axis=1) * w[:, None], [K])
    z = np.einsum("kij,nkj->nki", W, filled - parameters.means)
    second = np.einsum("nk,nki,nkj->kij", r * u, z, z) + np.einsum("nk,nkij->kij", r, C)
    if parameters.whiteners.ndim == 2:
        second = second.diagonal(0, 1, 2)
    elif len(parameters.whiteners) == 1:
        second = second.sum(axis=0, keepdims=True)
    first, log_likelihood = np.einsum("nk,nki->ki", r * u, z), w @ logsumexp(log_joint, axis=1)
    return (log_likelihood, r.sum(0), (r * u).sum(0), first, second, noise_r.sum()), scores


def assert_sums(found, expected, tolerance=1e-11):
    """Each sum agrees, relative to its largest entry or the total count."""
    count = np.sum(expected[1]) + expected[5]
    for ours, theirs in zip(found, expected, strict=True):
        assert np.shape(ours) == np.shape(theirs)
        assert np.isfinite(ours).all()
        assert_allclose(ours, theirs, rtol=0, atol=tolerance * max(np.abs(theirs).max(), count))
