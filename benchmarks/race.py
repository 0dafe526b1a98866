"""Whole fits of both estimators, given the same arguments."""

from typing import NamedTuple

import numpy as np
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import rgmm
from benchmarks import peers, report, timing, workloads

TO_CONVERGENCE = {"tol": 1e-6, "max_iter": 10_000}
HEADER = ["Seeds", "scikit-learn, s", "rgmm, s", "Speed-up", "Log-likelihood gain"]
PROBE_WORK = 2e7  # n (d + 10) K, summed over the probe's iterations


class Race(NamedTuple):
    """Geometric mean seconds over the seeds, and our gain in log-likelihood for each."""

    theirs: float
    ours: float
    gains: np.ndarray
    extrapolated: bool

    @property
    def speed_up(self):
        return self.theirs / self.ours

    def cells(self):
        theirs = report.figure(self.theirs) + " (extrapolated)" * self.extrapolated
        return [len(self.gains), theirs, self.ours, self.speed_up, np.median(self.gains)]


def warm_up(**options):
    """Load what a fit needs and start its threads before any stopwatch runs."""
    X = workloads.overlapping(20_000, 10, 4, 3)[0]
    for rows in (X, X[:300]):
        rgmm.GaussianMixture(4, random_state=0, **options).fit(rows).predict(rows)


def sklearn_threads(X, n_components, **options):
    """scikit-learn's better thread count, from a short fit.

    It loops over the components, so a probe with fewer of them multiplies the same matrices.
    """
    affordable = int(PROBE_WORK / len(X) / (X.shape[1] + 10))
    size = min(n_components, max(affordable // 3, 2))
    iterations = min(max(affordable // size, 1), 20)
    probe = GaussianMixture(size, max_iter=iterations, random_state=0, **options)
    return timing.best_threads(lambda: probe.fit(X))[1]


def _measured(estimator, X, arguments):
    seconds, model = timing.typical(lambda: estimator(**arguments).fit(X))
    return seconds, model.score(X)


def _extrapolated(X, arguments, threads):
    """scikit-learn's seconds and log-likelihood, with full covariances, from a few iterations."""
    model = GaussianMixture(**arguments)
    left = {"tol": model.tol, "max_iter": model.max_iter - 1}
    with threadpool_limits(threads):
        first, _ = timing.timed(lambda: model.set_params(max_iter=1).fit(X))
        begun = rgmm.Mixture.from_sklearn(model)
        fit = peers.scikit_learn(X, begun)
        short, long = (timing.timed(lambda n=n: fit(n))[0] for n in (1, 3))
    # Our EM takes the same steps, so it can count those that are left and say where they end.
    rest = rgmm.GaussianMixture(
        solver="em", prior=None, reg_covar=1e-6, **left, **workloads.as_arguments(begun)
    ).fit(X)
    return first + rest.n_iter_ * max(long - short, 0) / 2, rest.score(X)


def run(X, arguments_by_seed, threads, extrapolate=False):
    runs = []
    for arguments in arguments_by_seed:
        if extrapolate:
            theirs = _extrapolated(X, arguments, threads)
        else:
            with threadpool_limits(threads):
                theirs = _measured(GaussianMixture, X, arguments)
        runs.append([theirs, _measured(rgmm.GaussianMixture, X, arguments)])
    seconds, scores = np.transpose(runs)
    return Race(*map(report.geometric_mean, seconds), scores[1] - scores[0], extrapolate)


def summary(races):
    """The cells under a group of races: the geometric mean speed-up and the median gain."""
    speed_up = report.figure(report.geometric_mean(each.speed_up for each in races))
    gain = report.figure(np.median(np.concatenate([each.gains for each in races])))
    return ["", "", "", f"**{speed_up}**", f"**{gain}**"]


def lowest(speed_ups):
    """The least of some named speed-ups, in words."""
    name = min(speed_ups, key=speed_ups.get)
    return f"{speed_ups[name]:.2f}, on {name}"
