"""Hosseini and Sra's protocol: their prior, 30 starts, the 1e-6 stop and their SGD schedule."""

from functools import partial
from pathlib import Path

import numpy as np
from pymanopt.optimizers import ConjugateGradient

import rgmm
from benchmarks import report, workloads
from rgmm.fitting.settling import SettlingSearcher

TOLERANCE = 1e-6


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
    searcher = SettlingSearcher(problem, TOLERANCE, record=lambda cost: None)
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
    problem = rgmm.GMMProblem(X, n_components, prior="paper")
    start = problem.to_mixture(problem.initial_point(random_state=seed, n_candidates=30))
    runs = [solve(method, X, start, seed) for method in ("EM", "L-BFGS", "CG", "SGD")]
    passes, costs = np.transpose(runs)
    return [*(f"{each:.0f}" for each in passes[:3]), *(costs - costs.min())]


def main():
    parser = report.parser(__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="run on these .csv or .npy files")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    files = options.files or ([options.data / "wine.csv"] if options.data else [])
    sets = [(path.stem, partial(workloads.read_table, path)) for path in files]
    rows = []
    for name, load in sets if options.files else [*sets, ("patches", rgmm.datasets.image_patches)]:
        X = load()
        label = f"{name}, {len(X)} × {X.shape[1]}"
        rows += [[label, k, *compare(X, k, options.seed)] for k in (3, 7)]
    header = ["Data", "K", "EM", "L-BFGS", "CG", "Gap: EM", "L-BFGS", "CG", "SGD"]
    report.publish("reproduction.md", "paper", report.table(header, rows), write=options.write)


if __name__ == "__main__":
    main()
