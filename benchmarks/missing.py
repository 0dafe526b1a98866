"""A fifth of the values missing: what an iteration costs, and how well the holes are filled."""

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import rgmm
from benchmarks import peers, report, timing, workloads

NAMES = ("wine-7", "magic-7", "letter-26")


def iteration_seconds(X, n_components):
    """On the complete rows, and with values missing."""
    start, holed = workloads.dense_start(X, n_components), workloads.with_holes(X, 0)
    fits = peers.ours(X, start), peers.ours(holed, start, missing="marginalize")
    return [timing.iteration_seconds(fit) for fit in fits]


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
        complete, holed = 1e3 * np.array(iteration_seconds(X, n_components))
        cost, error = holed / complete, ours / theirs
        ratios.append([cost, error])
        rows.append([workload.name, complete, holed, cost, ours, theirs, error])
    if not rows:
        return ["This table needs the public data sets."]
    cost, error = map(report.geometric_mean, np.transpose(ratios))
    rows.append(["**Geometric mean**", "", "", cost, "", "", error])
    header = [
        *("Workload", "Iteration, ms: complete", "A fifth missing", "Ratio"),
        *("Error: `impute`", "`IterativeImputer`", "Ratio"),
    ]
    return [report.table(header, rows)]
