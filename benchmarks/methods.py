"""Passes over the data that each method needs from one start, whatever the kernel."""

import numpy as np

import rgmm
from benchmarks import report, workloads

STOP = {"min_cost_decrease": 1e-6, "min_gradient_norm": 0.0}


def run(optimizer, X, start):
    """Passes and final cost, on a new problem so that no pass is shared."""
    problem = rgmm.GMMProblem(X, start.n_components)
    result = optimizer.run(problem, initial_point=problem.to_point(start))
    return problem.data_passes, result.cost


def main(options):
    rows, ratios, gaps = [], [], []
    for name, load, n_components in workloads.standard(options.data):
        X, runs = load(), []
        for seed in workloads.SEEDS:
            start = workloads.common_start(X, n_components, seed)
            sgd = rgmm.SGD(max_epochs=20, random_state=seed)
            optimizers = rgmm.EM(**STOP), rgmm.LBFGS(**STOP), rgmm.LBFGS.paper(**STOP), sgd
            runs.append([run(optimizer, X, start) for optimizer in optimizers])
        passes, costs = np.transpose(runs)
        ratios.extend(passes[1] / passes[0])
        gaps.extend(costs[3] - costs[1])
        means = [f"{report.geometric_mean(each):.0f}" for each in passes[:3]]
        rows.append([name, *means, *np.median([costs[1] - costs[0], costs[3] - costs[1]], axis=1)])
    header = ["EM", "L-BFGS", "`LBFGS.paper()`", "Cost, L-BFGS − EM", "Cost, SGD − L-BFGS"]
    verdicts = [
        report.at_most("L-BFGS's passes / EM's", 0.5, report.geometric_mean(ratios)),
        report.at_most("Cost after 20 epochs of SGD − L-BFGS's, median", 0.02, np.median(gaps)),
    ]
    report.publish(
        "benchmarks.md",
        "methods",
        report.verdicts(verdicts),
        report.table(["Passes", *header], rows),
        write=options.write,
    )
