"""What standard errors cost beside a fit, and a regression's spread beside its mean."""

import numpy as np

import rgmm
from benchmarks import report, timing

N_ROWS, D, K = 20_000, 10, 5


def truth(spread, **options):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(K, D, D)) / 3
    covariances = roots @ roots.transpose(0, 2, 1) + np.eye(D) / 2
    return rgmm.Mixture(np.ones(K) / K, spread * rng.normal(size=(K, D)), covariances, **options)


def least(function):
    return min(timing.timed(function)[0] for _ in range(5))


def information(name, spread, holes=0.0, **options):
    X = truth(spread).sample(N_ROWS, random_state=0)[0]
    X[np.random.default_rng(1).random(X.shape) < holes] = np.nan
    model = rgmm.GaussianMixture(K, random_state=0, **options)
    fit = least(lambda: model.fit(X))
    seconds = least(lambda: model.summary(X))
    return [name, seconds, seconds / fit]


def regression(name, n_given, **options):
    mixture = truth(1, **options)
    columns = range(n_given)
    X = mixture.sample(5 * N_ROWS, random_state=0)[0][:, :n_given]
    mean = least(lambda: mixture.conditional_mean(columns, X))
    covariance = least(lambda: mixture.conditional_covariance(columns, X))
    quantile = least(lambda: mixture.conditional_quantile(columns, X, 0.05))
    return [name, covariance / mean, quantile / mean]


def measure(options):
    errors = [
        information("Overlapping groups", 0.5),
        information("Touching groups", 1),
        information("Separated groups", 3),
        information('Touching, "diag"', 1, covariance_type="diag"),
        information("Touching, 5% missing", 1, 0.05, missing="marginalize"),
    ]
    spreads = [
        regression("1 column from 9", 9),
        regression("9 columns from 1", 1),
        regression("1 column from 9, Student's t", 9, degrees_of_freedom=5),
    ]
    return [
        report.table(["`summary`", "Seconds", "In default fits"], errors),
        report.table(["In times of `conditional_mean`", "Covariance", "Quantile"], spreads),
    ]
