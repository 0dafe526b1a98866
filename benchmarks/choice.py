"""Choosing K: `GaussianMixture("auto")` against a sweep of scikit-learn's fits by BIC."""

import contextlib
from functools import partial

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import rgmm
from benchmarks import race, report, timing, workloads

TOO_SLOW = ("letter", "birch1")
HEAVY_VALUES = 10_000  # from so many on, a sweep takes seconds and gets one seed


def bic_sweep(X, sizes, seed):
    """scikit-learn's model of least BIC."""
    models = []
    for size in sizes:
        with contextlib.suppress(ValueError):  # a collapsed fit is just no candidate
            models.append(GaussianMixture(size, random_state=seed).fit(X))
    return min(models, key=lambda model: model.bic(X))


def compare(workload, options):
    """Medians of the K found, the adjusted Rand index and the seconds: ours, then the sweep's."""
    _, X, n_groups, labels = workload
    bound = 4 if options.quick else 30 if n_groups <= 20 else 40
    threads, runs = race.sklearn_threads(X, bound // 2), []

    def describe(seconds, model):
        return len(model.weights_), adjusted_rand_score(labels, model.predict(X)), seconds

    for seed in workloads.seeds(options, X.size >= HEAVY_VALUES):
        automatic = rgmm.GaussianMixture("auto", max_components=bound, random_state=seed)
        ours = timing.typical(partial(automatic.fit, X))
        with threadpool_limits(threads):
            theirs = timing.typical(partial(bic_sweep, X, range(1, bound + 1), seed))
        runs.append([describe(*ours), describe(*theirs)])
    return np.median(runs, axis=0)


def measure(options):
    race.warm_up()
    sets = list(workloads.load((n for n in workloads.LABELLED if n not in TOO_SLOW), options))
    sizes, scores, seconds = np.transpose([compare(w, options) for w in sets], (2, 0, 1))
    speed_ups, show = seconds[:, 1] / seconds[:, 0], "{:.3f}".format
    rows = [
        [w.name, w.n_components, *map(int, k), *map(show, score), *each, speed_up]
        for w, k, score, each, speed_up in zip(sets, sizes, scores, seconds, speed_ups, strict=True)
    ]
    right = (sizes == [[workload.n_components] for workload in sets]).sum(axis=0)
    ours, theirs = scores.mean(axis=0)
    header = ["K: rgmm", "Sweep", "Rand index: rgmm", "Sweep", "Seconds: rgmm", "Sweep", "Speed-up"]
    return [
        report.table(["Set", "Groups", *header], rows),
        f"Of {len(sets)} sets, rgmm finds the number of groups in {right[0]} and the sweep in "
        f"{right[1]}. Their mean adjusted Rand indices are {ours:.3f} and {theirs:.3f}, and the "
        f"geometric mean speed-up is {report.geometric_mean(speed_ups):.2f}.",
    ]
