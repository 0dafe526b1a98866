"""How well a default fit finds known groups, given their number: the adjusted Rand index."""

from functools import partial

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import rgmm
from benchmarks import report, timing, workloads

FAR_BEHIND, SLOWEST = 0.15, "`n_init=10`"
ESTIMATORS = {
    "rgmm": rgmm.GaussianMixture,
    "scikit-learn": GaussianMixture,
    SLOWEST: partial(GaussianMixture, n_init=10),
    "`KMeans`": KMeans,
}


def rand_index(workload, name, options):
    _, X, n_groups, labels = workload
    seeds = workloads.seeds(options, workload.heavy and name == SLOWEST)
    models = [ESTIMATORS[name](n_groups, random_state=seed).fit(X) for seed in seeds]
    return np.mean([adjusted_rand_score(labels, model.predict(X)) for model in models])


def measure(options):
    sets = list(workloads.load(workloads.LABELLED, options))
    cases = [(workload, name, options) for workload in sets for name in ESTIMATORS]
    scores = np.reshape(timing.in_parallel(rand_index, cases), (len(sets), -1))
    leads, show = scores[:, :1] - scores[:, 1:], "{:.3f}".format
    rows = [[w.name, w.n_components, *map(show, row)] for w, row in zip(sets, scores, strict=True)]
    rows += [
        ["**Mean**", "", *map(show, scores.mean(axis=0))],
        ["**rgmm's lead**", "", "", *map(report.signed, leads.mean(axis=0))],
        [f"**Sets where rgmm is over {FAR_BEHIND} behind**", "", "", *(leads < -FAR_BEHIND).sum(0)],
    ]
    return [report.table(["Set", "Groups", *ESTIMATORS], rows)]
