"""Data and closed forms for the estimator's tests, written without rgmm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

TYPES = ("full", "tied", "diag", "spherical")
FITTED = ("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_")
each_type = pytest.mark.parametrize("kind", TYPES)


def blobs(n=300, k=3, d=2, *, gap=8.0, seed=0):
    """Shuffled rows and their classes. Class j is centred at j times `gap` in every column."""
    rng = np.random.default_rng(seed)
    classes = rng.permutation(n) % k
    noise = rng.normal(size=(n, d)) @ (np.eye(d) - 0.3 * np.eye(d, k=1))
    return noise * (0.8 + 0.2 * (classes % 3))[:, None] + gap * classes[:, None], classes


def with_holes(X, share=0.2, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def compact(kind, matrices, weights):
    """The best covariances of this type, in scikit-learn's shape, for these full ones."""
    diagonals = np.einsum("kii->ki", matrices)
    tied = np.average(matrices, axis=0, weights=weights)
    return {"full": matrices, "tied": tied, "diag": diagonals, "spherical": diagonals.mean(1)}[kind]


def dense(kind, covariances, k, d):
    if kind in ("full", "tied"):
        return np.broadcast_to(covariances, (k, d, d))
    return np.reshape(covariances, (k, -1, 1)) * np.eye(d)


def inverse(kind, covariances):
    return np.linalg.inv(covariances) if kind in ("full", "tied") else 1 / covariances


def class_estimates(kind, X, classes, weights=None):
    """The weights, means and covariances of most likelihood when every class is known."""
    weights = np.ones(len(X)) if weights is None else weights
    shares = np.bincount(classes, weights) / weights.sum()
    parts = [(X[classes == j], weights[classes == j]) for j in range(len(shares))]
    means = np.array([np.average(rows, axis=0, weights=w) for rows, w in parts])
    matrices = np.array([np.atleast_2d(np.cov(x.T, aweights=w, bias=True)) for x, w in parts])
    return shares, means, compact(kind, matrices, shares)


def start(kind, X, classes):
    """The estimator's arguments for a start at the classes' own estimates."""
    weights, means, covariances = class_estimates(kind, X, classes)
    given = {"weights_init": weights, "means_init": means}
    return {"covariance_type": kind, "precisions_init": inverse(kind, covariances), **given}


def parameters(model):
    return model.weights_, model.means_, model.covariances_


def log_terms(kind, X, weights, means, covariances):
    """Each row's log of weight times density (n, K), from the columns that it has."""
    terms, seen = np.tile(np.log(weights), (len(X), 1)), ~np.isnan(X)
    patterns = seen @ 2 ** np.arange(X.shape[1])
    for pattern in set(patterns) - {0}:
        rows = patterns == pattern
        columns = seen[rows.argmax()]
        for j, matrix in enumerate(dense(kind, covariances, *means.shape)):
            marginal = means[j, columns], matrix[columns][:, columns]
            terms[rows, j] += multivariate_normal.logpdf(X[rows][:, columns], *marginal)
    return terms


def log_likelihood(kind, X, weights, means, covariances, labels=None):
    """The mean over the rows. A labelled row counts under its own component alone."""
    terms = log_terms(kind, X, weights, means, covariances)
    if labels is not None:
        terms[(labels[:, None] >= 0) & (labels[:, None] != np.arange(len(means)))] = -np.inf
    return np.logaddexp.reduce(terms, axis=1).mean()


def assert_stationary(model, X, labels=None, atol=1e-4):
    """SciPy's likelihood has no slope at the model, along random directions of each parameter."""
    kind, rng = model.covariance_type, np.random.default_rng(0)
    for which in (0, 1, 1, 2, 2):
        change = rng.normal(size=parameters(model)[which].shape)
        if which == 0:
            change -= change.mean()
        if which == 2 and kind in ("full", "tied"):
            change = (change + change.swapaxes(-1, -2)) / 2
        values = []
        for size in (-1e-5, 1e-5):
            moved = list(parameters(model))
            moved[which] = moved[which] + size * change
            values.append(log_likelihood(kind, X, *moved, labels))
        assert abs(values[1] - values[0]) / 2e-5 < atol


def assert_same_fit(a, b, atol=0.0):
    for name in FITTED:
        assert getattr(a, name).shape == getattr(b, name).shape
        if atol:
            assert_allclose(getattr(a, name), getattr(b, name), atol=atol, rtol=0, err_msg=name)
        else:
            assert_array_equal(getattr(a, name), getattr(b, name), err_msg=name)


def stream(model, X, size, **per_row):
    for first in range(0, len(X), size):
        span = slice(first, first + size)
        model.partial_fit(X[span], **{name: values[span] for name, values in per_row.items()})
    return model
