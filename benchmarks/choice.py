"""Choosing K: `GaussianMixture("auto")` against a sweep of scikit-learn's fits by BIC."""

import contextlib

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import rgmm
from benchmarks import race, report, timing, workloads

TOO_SLOW = ("letter", "birch1")


def bic_sweep(X, sizes, seed):
    """scikit-learn's model of least BIC."""
    models = []
    for size in sizes:
        with contextlib.suppress(ValueError):  # a collapsed fit is just no candidate
            models.append(GaussianMixture(size, random_state=seed).fit(X))
    return min(models, key=lambda model: model.bic(X))


def compare(workload, options, seed):
    """The K found, the adjusted Rand index and the seconds: ours, then scikit-learn's."""
    _, X, n_groups, labels = workload
    bound = 4 if options.quick else 30 if n_groups <= 20 else 40
    automatic = rgmm.GaussianMixture("auto", max_components=bound, random_state=seed)
    runs = [timing.typical(lambda: automatic.fit(X))]
    with threadpool_limits(race.sklearn_threads(X, bound // 2)):
        runs.append(timing.typical(lambda: bic_sweep(X, range(1, bound + 1), seed)))
    return [[len(m.weights_), adjusted_rand_score(labels, m.predict(X)), s] for s, m in runs]


def measure(options):
    race.warm_up()
    sets = list(workloads.load((n for n in workloads.LABELLED if n not in TOO_SLOW), options))
    runs = [[compare(w, options, seed) for seed in workloads.seeds(options)] for w in sets]
    sizes, scores, seconds = np.median(runs, axis=1).transpose(2, 0, 1)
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
