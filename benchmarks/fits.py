"""Whole fits from one start to a tolerance of 1e-6, against scikit-learn."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import rgmm
from benchmarks import peers, report, timing, workloads

SOLVERS = ("auto", "lbfgs", "em")
LIMITS = {"tol": 1e-6, "max_iter": 10_000}


def race(X, start, threads):
    """Seconds and log-likelihood: scikit-learn's, then each solver's."""
    with threadpool_limits(threads):
        runs = [timing.timed(partial(peers.sklearn_from(start, **LIMITS).fit, X))]
    for solver in SOLVERS:
        arguments = {**workloads.as_arguments(start), **LIMITS}
        model = rgmm.GaussianMixture(start.n_components, solver=solver, random_state=0, **arguments)
        runs.append(timing.typical(partial(model.fit, X), 0.7))
    return [(seconds, model.score(X)) for seconds, model in runs]


def main(options):
    peers.warm_up()
    standard, rows, speed_ups, gains = workloads.standard(options.data), [], [], []
    for name, load, n_components in [*standard, *workloads.LARGE[:2]]:
        X = load()
        threads = peers.sklearn_threads(X, n_components)
        starts = (workloads.common_start(X, n_components, seed) for seed in workloads.SEEDS)
        seconds, scores = np.transpose([race(X, start, threads) for start in starts])
        means = np.array([report.geometric_mean(each) for each in seconds])
        speed_ups.append(means[0] / means[1:])
        gains.append(scores[1] - scores[0])
        rows.append([name, *means[:2], *speed_ups[-1], np.median(gains[-1])])
    speed_ups, split = np.array(speed_ups), len(standard)
    small, large = (
        [report.geometric_mean(column) for column in part.T]
        for part in (speed_ups[:split], speed_ups[split:])
    )
    rows.append(["all standard", "", "", *small, np.median(gains[:split])])
    rows.append(["both patches35", "", "", *large, np.median(gains[split:])])
    verdicts = [
        report.at_least("Speed-up, standard", 15, small[0]),
        report.at_least("Speed-up, patches35-3 and patches35-7", 40, large[0]),
        report.at_least("Log-likelihood less scikit-learn's, median", 0, np.median(gains)),
    ]
    header = ["Workload", "scikit-learn, s", "rgmm, s", "Speed-up", "With `lbfgs`", "With `em`"]
    parts = report.verdicts(verdicts), report.table([*header, "Log-likelihood gain"], rows)
    report.publish("benchmarks.md", "fits", *parts, write=options.write)
