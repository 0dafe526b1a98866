"""Race EM, L-BFGS, CG and SGD on natural-image patches: `python -m rgmm.demo`."""

import argparse
import sys
import time

from pymanopt.optimizers import ConjugateGradient
from tqdm import tqdm

from rgmm import datasets, plot
from rgmm.em import EM
from rgmm.fitting.solvers import StoppingSearcher
from rgmm.optimizers import LBFGS, SGD, History, Iterate
from rgmm.optimizers.types import Point
from rgmm.problem import GMMProblem
from rgmm.support.extras import require

_TOLERANCE = 1e-6


def _run_conjugate_gradient(problem: GMMProblem, start: Point) -> tuple[Point, History]:
    """pymanopt's CG with our line search and stopping rule, and a history like our optimizers'."""
    history = History()
    passes = problem.data_passes
    clock = time.time()
    with tqdm(desc="CG") as bar:

        def record(cost: float) -> None:
            evaluations = problem.data_passes - passes
            seconds = time.time() - clock
            history.record(Iterate(bar.n, None, cost, float("nan"), evaluations, seconds))
            bar.update()

        record(problem.cost(start))
        searcher = StoppingSearcher(problem, _TOLERANCE, record)
        optimizer = ConjugateGradient(line_searcher=searcher, verbosity=0)
        return optimizer.run(problem, initial_point=start).point, history


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--components", type=int, default=7)
    # Of seeds 0 to 4, this one has the median ratio of EM's passes to L-BFGS's.
    parser.add_argument("--seed", type=int, default=4, help="for the start and for SGD's batches")
    parser.add_argument("--output", default="convergence.png", help="where to save the plot")
    options = parser.parse_args(arguments)
    if options.seed < 0:
        parser.error(f"--seed must be at least 0; got {options.seed}.")
    try:
        figures = require("matplotlib.figure", extra="plot", package="matplotlib")
    except ImportError as error:
        sys.exit(f"The demo draws a picture. {error}")

    X = datasets.image_patches(options.rows)
    title = f"K = {options.components} on {len(X)} × {X.shape[1]} image patches"
    print(f"Fitting {title}, from the paper's start.")
    problem = GMMProblem(X, options.components, prior="paper")
    start = problem.initial_point(random_state=options.seed, refine=False)
    optimizers = {
        "EM": EM(min_cost_decrease=_TOLERANCE, progress=True),
        "L-BFGS": LBFGS(min_cost_decrease=_TOLERANCE, progress=True),
        "CG": None,
        "SGD": SGD(max_epochs=20, random_state=options.seed, progress=True),
    }
    histories = {}
    lines = [f"\n{'solver':8}{'passes':>8}{'seconds':>9}{'log-likelihood':>16}"]
    for name, optimizer in optimizers.items():
        clock = time.perf_counter()
        if optimizer is None:
            point, histories[name] = _run_conjugate_gradient(problem, start)
        else:
            result = optimizer.run(problem, initial_point=start)
            point = result.point
            histories[name] = result.history
        passes = histories[name].evaluations[-1]
        seconds = time.perf_counter() - clock
        log_likelihood = problem.to_mixture(point).log_density(X).mean()
        lines.append(f"{name:8}{passes:8.0f}{seconds:9.2f}{log_likelihood:16.5f}")
    print("\n".join(lines))

    figure = figures.Figure(figsize=(10, 4), layout="constrained")
    for ax, against in zip(figure.subplots(1, 2, sharey=True), ("passes", "seconds"), strict=True):
        plot.convergence(histories, against=against, ax=ax)
    figure.suptitle(title)
    figure.savefig(options.output, dpi=110)
    print(f"\nSaved {options.output}")


if __name__ == "__main__":
    main()
