"""Each library as it comes: the default fit, and `predict` on one row."""

import rgmm
from benchmarks import race, report, timing, workloads

EXTRAPOLATED = ("patches35-32", "natural-7", "patches35-64")
GROUPS = {
    "small": workloads.SMALL,
    "standard": workloads.STANDARD,
    "many components": workloads.MANY,
    "large": ["natural-3", "natural-7", "patches35-64"],
}


def compare(workload, options):
    name, X, n_components, _ = workload
    seeds = workloads.seeds(options, workload.heavy)
    arguments = [{"n_components": n_components, "random_state": seed} for seed in seeds]
    return race.run(X, arguments, race.sklearn_threads(X, n_components), name in EXTRAPOLATED)


def one_row_speed_up(workload):
    model = rgmm.GaussianMixture(workload.n_components, random_state=0).fit(workload.X)
    peer, row = model.mixture_.to_sklearn(), workload.X[:1]
    theirs = timing.best_threads(lambda: peer.predict(row))[0]
    return theirs / timing.fastest(lambda: model.predict(row))


def measure(options):
    race.warm_up()
    rows, races, predictions = [], {group: {} for group in GROUPS}, {}
    for group, names in GROUPS.items():
        for workload in workloads.load(names, options):
            name = workload.name
            races[group][name] = compare(workload, options)
            if group == "small":
                predictions[name] = one_row_speed_up(workload)
            rows.append([name, *races[group][name].cells(), predictions.get(name, "")])
        if len(races[group]) > 1:
            rows.append([f"**All {group}**", *race.summary(races[group].values()), ""])
    fits = {name: each.speed_up for name, each in races["small"].items()}
    return [
        report.table(["Workload", *race.HEADER, "Speed-up of one-row `predict`"], rows),
        "Bold rows give the geometric mean speed-up and the median gain. On the small workloads, "
        f"the lowest speed-up of a fit is {race.lowest(fits)}. That of `predict` is "
        f"{race.lowest(predictions)}, and its geometric mean is "
        f"{report.geometric_mean(predictions.values()):.2f}.",
    ]
