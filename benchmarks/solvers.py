"""A bare `GMMProblem` with each solver, from `initial_point`: passes, and how the fits end."""

import numpy as np

import rgmm
from benchmarks import report, timing, workloads

STOP = {"min_cost_decrease": 1e-6, "min_gradient_norm": 0.0}
FAR_BEHIND = 0.1


def solve(X, n_components, seed):
    """For EM, L-BFGS and SGD: the passes, the cost, and whether a component is starved."""
    first = rgmm.GMMProblem(X, n_components)
    start, runs = first.to_mixture(first.initial_point(random_state=seed)), []
    for solver in rgmm.EM(**STOP), rgmm.LBFGS(**STOP), rgmm.SGD(max_epochs=20, random_state=seed):
        problem = rgmm.GMMProblem(X, n_components)  # a new one, so that no pass is shared
        result = solver.run(problem, initial_point=problem.to_point(start))
        sizes = problem.to_mixture(result.point).responsibilities(X).sum(axis=0)
        runs.append([problem.data_passes, result.cost, sizes.min() < X.shape[1] + 1])
    return runs


def cells(runs):
    passes, costs, starved = np.transpose(runs)
    em, lbfgs = map(report.geometric_mean, passes[:2])
    behind = (costs[1:] - costs[0] > FAR_BEHIND).sum(axis=1)
    return [len(runs), round(em), round(lbfgs), em / lbfgs, *behind, *starved.sum(1).astype(int)]


def measure(options):
    sets = list(workloads.load([*workloads.STANDARD, "patches35-7"], options))
    cases = [(w.X, w.n_components, seed) for w in sets for seed in workloads.seeds(options)]
    runs = np.array(timing.in_parallel(solve, cases))
    rows = [[w.name, *cells(part)] for w, part in zip(sets, np.split(runs, len(sets)), strict=True)]
    header = ["Workload", "Runs", "Passes: EM", "L-BFGS", "EM / L-BFGS", "Behind: L-BFGS", "SGD"]
    return [
        report.table([*header, "Starved: EM", "L-BFGS", "SGD"], [*rows, ["**All**", *cells(runs)]]),
        f"Passes are geometric means. A run is behind if its cost ends over {FAR_BEHIND} above "
        "EM's, and starved if a component ends with fewer than d + 1 rows.",
    ]
