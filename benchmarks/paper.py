"""Hosseini and Sra's protocol: their prior, best of 30 starts, 1e-6 stop and SGD schedule."""

from pathlib import Path

import numpy as np
from pymanopt.optimizers import ConjugateGradient

import rgmm
from benchmarks import report, timing, workloads
from rgmm.fitting.solvers import StoppingSearcher

TOLERANCE, N_STARTS = 1e-6, 5
N_PATCHES = 10_000  # the paper has 200,000, on which its SGD takes minutes for each start


class Plain:
    """The problem without its preconditioner, which pymanopt's CG would apply."""

    def __init__(self, problem):
        self.manifold, self.cost = problem.manifold, problem.cost
        self.riemannian_gradient = problem.riemannian_gradient

    def preconditioner(self, point, vector):
        return vector


def solve(method, X, start, seed):
    """Evaluations of the cost and gradient, and the final cost."""
    problem = rgmm.GMMProblem(X, start.n_components, prior="paper")
    stop = {"min_cost_decrease": TOLERANCE, "min_gradient_norm": 0}
    searcher = StoppingSearcher(problem, TOLERANCE, record=lambda cost: None)
    optimizer = {
        "EM": rgmm.EM(**stop),
        "L-BFGS": rgmm.LBFGS.paper(**stop),
        "CG": ConjugateGradient(line_searcher=searcher, max_time=np.inf, verbosity=0),
        "SGD": rgmm.SGD.paper(batch_size=X.shape[1], max_epochs=20, random_state=seed),
    }[method]
    with np.errstate(all="ignore"):  # pymanopt divides by zero after the last step
        posed = Plain(problem) if method == "CG" else problem
        cost = optimizer.run(posed, initial_point=problem.to_point(start)).cost
    return problem.data_passes, cost


def compare(X, n_components, seed):
    """The batch methods' evaluations, then each method's cost above the best of the four."""
    problem = rgmm.GMMProblem(X, n_components, prior="paper")
    point = problem.initial_point(random_state=seed, n_candidates=30, refine=False)
    start = problem.to_mixture(point)
    runs = [solve(method, X, start, seed) for method in ("EM", "L-BFGS", "CG", "SGD")]
    passes, costs = np.transpose(runs)
    return [*passes[:3], *(costs - costs.min())]


def spread(values, show):
    return f"{show(np.median(values))} ({show(min(values))} to {show(max(values))})"


def measure(options):
    sets = [(path.stem, workloads.read_table(path)) for path in options.files]
    if not sets:
        sets = [("wine", wine.X) for wine in workloads.load(["wine-3"], options)]
        sets.append(("patches", rgmm.datasets.image_patches(N_PATCHES)))
    if options.quick:
        sets = [(name, X[:300, :4]) for name, X in sets]
    seeds = range(2 if options.quick else N_STARTS)
    cases = [(name, X, k) for name, X in sets for k in (3, 7)]
    runs = timing.in_parallel(compare, [(X, k, seed) for _, X, k in cases for seed in seeds])
    runs, rows = np.reshape(runs, (len(cases), len(seeds), -1)), []
    for (name, X, k), figures in zip(cases, runs, strict=True):
        passes = [spread(each, "{:.0f}".format) for each in figures.T[:3]]
        gaps = [spread(each, report.figure) for each in figures.T[3:]]
        rows.append([f"{name}, {len(X)} × {X.shape[1]}", k, *passes, *gaps])
    lbfgs, cg = (report.geometric_mean((runs[..., i] / runs[..., 0]).flat) for i in (1, 2))
    return [
        report.table(["Data", "K", "EM", "L-BFGS", "CG", "Gap: EM", "L-BFGS", "CG", "SGD"], rows),
        f"Each cell is the median and range over {len(seeds)} starts. In geometric mean, L-BFGS "
        f"needs {lbfgs:.2f} times EM's evaluations, and CG {cg:.2f} times.",
    ]


def main():
    parser = report.parser(__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="run on these .csv or .npy files")
    options = parser.parse_args()
    report.prepare(parser, options, {"paper": "reproduction.md"})
    report.publish("reproduction.md", "paper", measure, options)


if __name__ == "__main__":
    main()
