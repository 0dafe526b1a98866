"""A bare `GMMProblem` with each solver, from `initial_point`: passes, and how the fits end."""

import numpy as np

import rgmm
from benchmarks import paper, report, timing, workloads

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


def from_the_papers_start(X, n_components, seed):
    """The passes and the cost of `LBFGS()`, and of `LBFGS.paper()`, with the paper's prior."""
    start, runs = paper.paper_start(X, n_components, seed), []
    for solver in rgmm.LBFGS(**STOP), rgmm.LBFGS.paper(**STOP):
        problem = rgmm.GMMProblem(X, n_components, prior="paper")
        cost = solver.run(problem, initial_point=problem.to_point(start)).cost
        runs.append([problem.data_passes, cost])
    return runs


def against_the_paper(workload, options):
    cases = [(workload.X, workload.n_components, seed) for seed in workloads.seeds(options)]
    passes, costs = np.transpose(timing.in_parallel(from_the_papers_start, cases))
    ours, theirs = (", ".join(f"{count:.0f}" for count in by_seed) for by_seed in passes)
    return (
        f"From the paper's start on {workload.name}, by seed, `LBFGS()` takes {ours} passes and "
        f"`LBFGS.paper()` {theirs}. The first's cost less the second's is at most "
        f"{np.max(costs[0] - costs[1]):.1e}."
    )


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
        *(against_the_paper(each, options) for each in workloads.load(["natural-3"], options)),
    ]
