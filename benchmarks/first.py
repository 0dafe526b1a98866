"""The first default fit in a fresh process, which is what a script or a new container meets."""

import numpy as np
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import rgmm
from benchmarks import race, report, timing, workloads


def our_first_two(X, n_components, seed):
    models = [rgmm.GaussianMixture(n_components, random_state=seed) for _ in range(2)]
    return [timing.timed(lambda model=model: model.fit(X))[0] for model in models]


def their_first(X, n_components, seed, threads):
    model = GaussianMixture(n_components, random_state=seed)
    with threadpool_limits(threads):
        return timing.timed(lambda: model.fit(X))[0]


def compare(workload, options):
    """Geometric mean seconds of scikit-learn's first fit, our first, and our second."""
    _, X, n_components, _ = workload
    threads, runs = race.sklearn_threads(X, n_components), []
    for seed in workloads.seeds(options, count=2):
        theirs = timing.isolated(their_first, X, n_components, seed, threads)
        runs.append([theirs, *timing.isolated(our_first_two, X, n_components, seed)])
    return map(report.geometric_mean, np.transpose(runs))


def measure(options):
    rows, names = [], ["overlap-5"] if options.quick else workloads.STANDARD
    for workload in workloads.load(names, options):
        theirs, first, second = compare(workload, options)
        rows.append([workload.name, theirs, first, second, theirs / first, first / second])
    means = [report.figure(report.geometric_mean(row[i] for row in rows)) for i in (-2, -1)]
    rows.append(["**Geometric mean**", "", "", "", *(f"**{mean}**" for mean in means)])
    seconds = ["scikit-learn's first, s", "rgmm's first, s", "rgmm's second, s"]
    return [report.table(["Workload", *seconds, "Speed-up", "First / second"], rows)]
