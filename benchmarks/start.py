"""Whole fits from one start to a tolerance of 1e-6, against scikit-learn."""

from benchmarks import race, report, workloads

EXTRAPOLATED = ("patches35-7", "natural-3", "natural-7")
GROUPS = [
    *(("standard", workloads.STANDARD, kind) for kind in workloads.TYPES),
    ("large patches35", ["patches35-3", "patches35-7"], "full"),
    ("large natural", ["natural-3", "natural-7"], "full"),
]


def compare(workload, kind, options):
    name, X, n_components, _ = workload
    arguments = [
        workloads.as_arguments(workloads.common_start(X, n_components, seed), kind)
        | race.TO_CONVERGENCE
        | {"random_state": seed}
        for seed in workloads.seeds(options, workload.heavy or kind != "full")
    ]
    # These fits run no k-means, so neither does the probe.
    threads = race.sklearn_threads(
        X, n_components, covariance_type=kind, init_params="random", tol=0
    )
    return race.run(X, arguments, threads, name in EXTRAPOLATED)


def measure(options):
    rows = []
    for group, names, kind in GROUPS:
        race.warm_up(covariance_type=kind)
        races = {w.name: compare(w, kind, options) for w in workloads.load(names, options)}
        rows += [[name, kind, *each.cells()] for name, each in races.items()]
        if races:
            rows.append([f"**All {group}**", f"**{kind}**", *race.summary(races.values())])
    return [
        report.table(["Workload", "Type", *race.HEADER], rows),
        "Bold rows give the geometric mean speed-up and the median gain.",
    ]
