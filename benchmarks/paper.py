"""Hosseini and Sra's protocol: their prior, best of 30 starts, 1e-6 stop and SGD schedule."""

import json
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pymanopt.optimizers import ConjugateGradient

import rgmm
from benchmarks import report, workloads
from rgmm.fitting.solvers import StoppingSearcher

TOLERANCE, EPOCHS, N_STARTS, SIZES = 1e-6, 20, 5, (3, 7)
STOP = {"min_cost_decrease": TOLERANCE, "min_gradient_norm": 0}
METHODS = ("EM", "L-BFGS", "CG", "SGD")
# For each label, the workload that has its rows, and the number of starts.
SETS = {
    "natural": ("natural-7", N_STARTS),
    "wine": ("wine-7", N_STARTS),
    "stand-in for Corel": ("patches57-7", 1),
    "stand-in for YearPredictionMSD": ("patches90-7", 1),
}
DRAWN, FIGURE = "natural", "reproduction.png"


class DataSet(NamedTuple):
    label: str
    X: np.ndarray
    n_starts: int


class Plain:
    """The problem without its preconditioner, which pymanopt's CG would apply."""

    def __init__(self, problem):
        self.manifold, self.cost = problem.manifold, problem.cost
        self.riemannian_gradient = problem.riemannian_gradient

    def preconditioner(self, point, vector):
        return vector


def paper_start(X, n_components, seed):
    """The best of 30 k-means++ starts."""
    problem = rgmm.GMMProblem(X, n_components, prior="paper")
    point = problem.initial_point(random_state=seed, n_candidates=30, refine=False)
    return problem.to_mixture(point)


def solve(method, X, start, seed):
    """The evaluations so far and the cost, at the start and after each iteration or epoch."""
    problem = rgmm.GMMProblem(X, start.n_components, prior="paper")
    point, curve = problem.to_point(start), []

    def record(cost):
        curve.append([problem.data_passes, float(cost)])

    def record_epoch(iterate):  # the pass that finds its cost is not counted
        curve.append([iterate.iteration, iterate.cost])

    if method == "SGD":
        batches = {"batch_size": X.shape[1], "max_epochs": EPOCHS, "random_state": seed}
        rgmm.SGD.paper(**batches, callback=record_epoch).run(problem, initial_point=point)
    elif method == "CG":
        record(problem.cost(point))
        searcher = StoppingSearcher(problem, TOLERANCE, record)
        optimizer = ConjugateGradient(line_searcher=searcher, max_time=np.inf, verbosity=0)
        with np.errstate(all="ignore"):  # pymanopt divides by zero after the last step
            optimizer.run(Plain(problem), initial_point=point)
    else:
        build = rgmm.EM if method == "EM" else rgmm.LBFGS.paper
        optimizer = build(**STOP, max_time=np.inf, callback=lambda iterate: record(iterate.cost))
        optimizer.run(problem, initial_point=point)
    return curve


def _path(folder, data, n_components, seed, method):
    n_rows, n_features = data.X.shape
    return folder / f"{data.label} {n_rows}x{n_features} K{n_components} {seed} {method}.json"


def run_and_save(folder, data, n_components, seed, methods=METHODS):
    """Run from one start each method whose curve is not in the folder yet."""
    paths = {method: _path(folder, data, n_components, seed, method) for method in methods}
    paths = {method: path for method, path in paths.items() if not path.exists()}
    start = paper_start(data.X, n_components, seed) if paths else None
    for method, path in paths.items():
        curve = solve(method, data.X, start, seed)
        path.write_text(json.dumps(curve))
        print(f"{path.stem}: {curve[-1][0]:.0f} evaluations, cost {curve[-1][1]:.6f}", flush=True)


def saved_starts(folder, data, n_components):
    """For each start that has any, its curves by method, with costs above the best at the end."""
    starts = []
    for seed in range(data.n_starts):
        paths = {method: _path(folder, data, n_components, seed, method) for method in METHODS}
        curves = {m: np.array(json.loads(p.read_text())) for m, p in paths.items() if p.exists()}
        if curves:
            best = min(curve[-1, 1] for curve in curves.values())
            starts.append({method: curve - [0, best] for method, curve in curves.items()})
    return starts


def cell(starts, method, column, show):
    """The median and range of a method's last evaluation count (0) or last gap (1)."""
    values = [curves[method][-1, column] for curves in starts if method in curves]
    if not values:
        return "not run"
    notes = [f"{show(min(values))} to {show(max(values))}"] if len(values) > 1 else []
    if len(values) < len(starts):
        notes.append(f"{len(values)} of the starts")
    return show(np.median(values)) + (f" ({'; '.join(notes)})" if notes else "")


def tables(folder, sets):
    evaluations, gaps = [], []
    for data in sets:
        for size in SIZES:
            starts = saved_starts(folder, data, size)
            names = [f"{data.label}, {len(data.X):,} × {data.X.shape[1]}", size, len(starts)]
            evaluations.append(names + [cell(starts, m, 0, "{:.0f}".format) for m in METHODS[:3]])
            gaps.append([data.label, size] + [cell(starts, m, 1, report.figure) for m in METHODS])
    return [
        report.table(["Evaluations", "K", "Starts", *METHODS[:3]], evaluations),
        report.table(["Final gap", "K", *METHODS], gaps),
    ]


def draw(folder, data, path):
    """The paper's figure, for the first start."""
    from matplotlib.figure import Figure

    figure, floor = Figure(figsize=(10, 4), layout="constrained"), TOLERANCE / 10
    for ax, size in zip(figure.subplots(1, len(SIZES), sharey=True), SIZES, strict=True):
        for method, curve in saved_starts(folder, data, size)[0].items():
            evaluations, gaps = curve.T
            ax.plot(evaluations, np.maximum(gaps, floor), "o-", markevery=[-1], label=method)
        ax.set(yscale="log", title=f"K = {size}")
        ax.set(xlabel="evaluations of the cost and gradient", ylabel="cost above the best")
        ax.label_outer()
        ax.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.suptitle(f"{len(data.X):,} × {data.X.shape[1]} patches of natural images")
    figure.savefig(path, dpi=110)


def data_sets(options):
    sets = [DataSet(path.stem, workloads.read_table(path), N_STARTS) for path in options.files]
    if not sets:
        for label, (name, n_starts) in SETS.items():
            sets += [DataSet(label, each.X, n_starts) for each in workloads.load([name], options)]
    return [DataSet(data.label, data.X[:150, :4], 1) for data in sets] if options.quick else sets


def measure(folder, options):
    sets = data_sets(options)
    for data in [] if options.no_run else sets:
        for size in SIZES:
            for seed in range(data.n_starts):
                run_and_save(folder, data, size, seed)
    for data in sets:
        if options.write and data.label == DRAWN:
            draw(folder, data, report.DOCS / FIGURE)
    return tables(folder, sets)


def main():
    parser = report.parser(__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="run on these .csv or .npy files")
    parser.add_argument("--results", type=Path, help="keep each run in this folder, and resume")
    parser.add_argument("--no-run", action="store_true", help="only report what --results holds")
    options = parser.parse_args()
    if options.no_run and not options.results:
        parser.error("--no-run needs --results")
    report.prepare(parser, options, {"paper": "reproduction.md"})
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.results or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        report.publish("reproduction.md", "paper", partial(measure, folder), options)


if __name__ == "__main__":
    main()
