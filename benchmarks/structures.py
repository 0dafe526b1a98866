"""Whether a structure that BIC chooses finds better clusters than the default."""

import warnings

import numpy as np
from sklearn.metrics import adjusted_rand_score

import rgmm
from benchmarks import report, timing, workloads

MAX_VALUES = 30_000  # in a table
CHOICES = {
    "The default": "full",
    "BIC's choice of mclust's 14": "all",
    "BIC's choice of the ranks 1 to 3": [rgmm.LowRank(rank) for rank in (1, 2, 3)],
}


def rand_index(workload, types, options):
    _, X, n_groups, labels = workload
    if isinstance(types, list):
        types = [each for each in types if each.rank < X.shape[1]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        selections = [
            rgmm.select_n_components(X, [n_groups], covariance_type=types, random_state=seed)
            for seed in workloads.seeds(options, False)[:3]
        ]
    return np.mean([adjusted_rand_score(labels, each.model.predict(X)) for each in selections])


def measure(options):
    sets = [
        each for each in workloads.load(workloads.LABELLED, options) if each[1].size <= MAX_VALUES
    ]
    cases = [(workload, types, options) for workload in sets for types in CHOICES.values()]
    scores = np.reshape(timing.in_parallel(rand_index, cases), (len(sets), -1))
    gains = scores - scores[:, :1]
    errors = gains.std(axis=0, ddof=1) / np.sqrt(len(sets))
    rows = [
        [name, f"{score:.3f}", f"{gain:+.3f} ± {error:.3f}" if error else ""]
        for name, score, gain, error in zip(
            CHOICES, scores.mean(axis=0), gains.mean(axis=0), errors, strict=True
        )
    ]
    return [report.table([f"On {len(sets)} sets", "Mean index", "Gain ± its standard error"], rows)]
