"""A fifth of the values missing: what an iteration costs, and how well the holes are filled."""

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from threadpoolctl import threadpool_limits

import rgmm
from benchmarks import peers, report, timing, workloads

NAMES = ("wine-7", "magic-7", "letter-26")
PYGMMIS_ROWS = 2000  # it inverts a matrix for each row and component


def iteration_seconds(X, n_components):
    """Ours complete and with holes; then, with holes and on the first rows, ours and pygmmis's."""
    start, holed = workloads.dense_start(X, n_components), workloads.with_holes(X, 0)
    few = holed[:PYGMMIS_ROWS]
    fits = [peers.ours(rows, start, missing="marginalize") for rows in (holed, few)]
    seconds = [timing.iteration_seconds(fit) for fit in (peers.ours(X, start), *fits)]
    with threadpool_limits(1):  # its processes already fill the cores
        return [*seconds, timing.iteration_seconds(peers.pygmmis(few, start), extra=1)]


def imputation_errors(X, n_components, seed):
    """The root mean square error in the holes: ours, and `IterativeImputer`'s."""
    holed = workloads.with_holes(X, seed)
    model = rgmm.GaussianMixture(n_components, missing="marginalize", random_state=seed).fit(holed)
    filled = model.mixture_.impute(holed), IterativeImputer(random_state=seed).fit_transform(holed)
    return [np.sqrt(np.mean((each - X)[np.isnan(holed)] ** 2)) for each in filled]


def measure(options):
    rows, ratios = [], []
    for workload in workloads.load(NAMES, options):
        X, n_components = workloads.standardized(workload.X), workload.n_components
        seeds = workloads.seeds(options, workload.heavy)
        ours, theirs = np.mean([imputation_errors(X, n_components, s) for s in seeds], axis=0)
        complete, holed, few, peer = 1e3 * np.array(iteration_seconds(X, n_components))
        cost, speed_up, error = holed / complete, peer / few, ours / theirs
        ratios.append([cost, speed_up, error])
        rows.append(
            [workload.name, complete, holed, cost, few, peer, speed_up, ours, theirs, error]
        )
    if not rows:
        return ["This table needs the public data sets."]
    cost, speed_up, error = map(report.geometric_mean, np.transpose(ratios))
    rows.append(["**Geometric mean**", "", "", cost, "", "", speed_up, "", "", error])
    header = [
        *("Workload", "Iteration, ms: complete", "With holes", "Ratio"),
        *(f"On {PYGMMIS_ROWS:,} rows, ms: rgmm", report.versions("pygmmis"), "Speed-up"),
        *("Error: `impute`", "`IterativeImputer`", "Ratio"),
    ]
    return [report.table(header, rows)]
