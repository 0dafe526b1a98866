"""Default fits of separated clusters with few rows for their columns."""

from benchmarks import race, report, workloads


def compare(workload, kind, options):
    _, X, n_components, _ = workload
    arguments = [
        {"n_components": n_components, "covariance_type": kind, "random_state": seed}
        for seed in workloads.seeds(options)
    ]
    return race.run(X, arguments, race.sklearn_threads(X, n_components, covariance_type=kind))


def measure(options):
    race.warm_up()
    races = {
        (workload.name, kind): compare(workload, kind, options)
        for workload in workloads.load(workloads.WIDE, options)
        for kind in workloads.TYPES
    }
    rows = [[*case, *each.cells()] for case, each in races.items()]
    rows.append(["**All wide**", "", *race.summary(races.values())])
    speed_ups = {f"{name}, {kind}": each.speed_up for (name, kind), each in races.items()}
    return [
        report.table(["Workload", "Type", *race.HEADER], rows),
        "The bold row gives the geometric mean speed-up and the median gain. The lowest speed-up "
        f"is {race.lowest(speed_ups)}.",
    ]
