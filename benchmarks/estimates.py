"""How far a default fit's numbers lie from maximum likelihood, on values as people record them."""

import numpy as np
from sklearn.mixture import GaussianMixture

import rgmm
from benchmarks import report, timing, workloads

MANY, FEW = 20_000, 300


def _groups(rng, n, share, gap, deviations, correlation=0.0):
    """Two Gaussians, the second at `gap` with this `share` of the rows."""
    truth = (rng.random(n) < share).astype(int)
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(len(gap)))
    noise = rng.normal(size=(n, len(gap))) @ root.T
    return np.outer(truth, gap) + np.take(deviations, truth)[:, None] * noise, truth


def _with_column(make):
    def table(rng, n):
        X, truth = _groups(rng, n, 0.45, [10, 0, 0], [1, 1.2])
        return make(rng, X, truth), truth

    return table


def _treated(rng, X, truth):
    flag = rng.random(len(X)) < 0.4
    return np.c_[X + np.outer(flag, [0, 2, 0]), flag]


def _rounded(step, *arguments):
    def table(rng, n):
        X, truth = _groups(rng, n, *arguments)
        return step * np.rint(X / step), truth

    return table


TABLES = {
    "Continuous": lambda rng, n: _groups(rng, n, 0.3, [3, 2, 0], [1, 0.7], 0.3),
    "A tight group beside a wide one": lambda rng, n: _groups(rng, n, 0.2, [5, 5], [2, 0.03]),
    "Sensors that nearly agree": lambda rng, n: _groups(rng, n, 0.4, [4, 5, 6], [1, 1.4], 0.999),
    "Whole numbers": _rounded(1, 0.35, [4], [0.9, 1.2]),
    "One decimal": _rounded(0.1, 0.6, [0.8, 0.4, -0.3], [0.15, 0.2], 0.6),
    "Counts": _with_column(
        lambda rng, X, truth: rng.poisson(np.where(truth[:, None], [18, 14], [3, 5]))
    ),
    "A flag with an effect": _with_column(_treated),
    "A rare flag": _with_column(lambda rng, X, _: np.c_[X, rng.random(len(X)) < 0.06]),
    "A total with an error": _with_column(lambda rng, X, _: np.c_[X, rng.normal(X.sum(1), 0.05)]),
}


def maximum_likelihood(X, truth):
    """scikit-learn's EM from the true groups, to a tight tolerance."""
    groups = [X[truth == j] for j in (0, 1)]
    start = {
        "weights_init": [len(rows) / len(X) for rows in groups],
        "means_init": [rows.mean(axis=0) for rows in groups],
        "precisions_init": [np.linalg.pinv(np.atleast_2d(np.cov(rows.T))) for rows in groups],
    }
    return GaussianMixture(2, tol=1e-9, max_iter=5000, reg_covar=1e-12, **start).fit(X)


def errors(name, estimator, seed):
    """Twice the log-likelihood lost for each parameter on MANY rows; the loss with FEW."""
    X, truth = TABLES[name](np.random.default_rng(seed), MANY)
    X = X.astype(float)
    n_parameters = (X.shape[1] + 1) * (X.shape[1] + 2) - 1
    lost = maximum_likelihood(X, truth).score(X) - estimator(2, random_state=seed).fit(X).score(X)
    fits = maximum_likelihood(X[:FEW], truth[:FEW]), estimator(2, random_state=seed).fit(X[:FEW])
    return 2 * MANY * lost / n_parameters, fits[0].score(X[FEW:]) - fits[1].score(X[FEW:])


def measure(options):
    seeds, estimators = workloads.seeds(options), (rgmm.GaussianMixture, GaussianMixture)
    cases = [(name, each, seed) for name in TABLES for each in estimators for seed in seeds]
    found = np.reshape(timing.in_parallel(errors, cases), (len(TABLES), 2, len(seeds), 2))
    distances, losses = np.median(found, axis=2).transpose(2, 0, 1)
    right = ((distances <= 0.5) & (losses <= 0.03)).sum(axis=0)
    rows = [
        [name, *(f"{abs(x):.2f}" for x in distance), *map(report.signed, loss)]
        for name, distance, loss in zip(TABLES, distances, losses, strict=True)
    ]
    header = ["Table", "Distance: rgmm", "scikit-learn", "Loss: rgmm", "scikit-learn"]
    return [
        report.table(header, rows),
        f"With a distance of at most 0.5 and a loss of at most 0.03, rgmm is right on {right[0]} "
        f"of {len(TABLES)} tables, and scikit-learn on {right[1]}.",
    ]
