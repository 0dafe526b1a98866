"""Calls needed to come within 1e-8 of the known minimum, on ill-conditioned problems."""

import contextlib
import warnings

import numpy as np
import scipy.optimize
from pymanopt.optimizers import ConjugateGradient

import rgmm
from benchmarks import report
from benchmarks.suite import EUCLIDEAN, SUITE

CONDITIONS, SEEDS, ACCURACY, MAX_CALLS = (1e3, 1e4), range(2), 1e-8, 20_000
RULES = ("paper", "quadratic", "first-order")
UNLIMITED = {"max_iterations": 10**6, "min_gradient_norm": 0, "min_step_size": 1e-16}


class Finished(Exception):
    pass


class Counted:
    """A problem that counts its calls and ends the run at the first accurate cost."""

    def __init__(self, case):
        self.case, self.calls, self.reached = case, 0, False
        self.manifold, self.preconditioner = case.problem.manifold, case.problem.preconditioner

    def cost(self, point):
        self.calls += 1
        cost = self.case.problem.cost(point)
        self.reached = cost - self.case.minimum <= ACCURACY
        if self.reached or self.calls > MAX_CALLS:
            raise Finished
        return cost

    def riemannian_gradient(self, point):
        self.calls += 1
        return self.case.problem.riemannian_gradient(point)


def count(solve, case):
    """The calls, or NaN if the solver failed or gave up."""
    problem = Counted(case)
    failures = Finished, NotImplementedError, np.linalg.LinAlgError
    with contextlib.suppress(*failures), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solve(problem, case.start)
    return problem.calls if problem.reached else np.nan


def lbfgs(rule=None):
    searcher = rule and rgmm.WolfeLineSearcher(c2=0.9, initial_step=rule)
    optimizer = rgmm.LBFGS(line_searcher=searcher, **UNLIMITED)
    return lambda problem, start: optimizer.run(problem, initial_point=start)


def conjugate_gradient(rule=None):
    def solve(problem, start):
        gradient = problem.riemannian_gradient
        searcher = rule and rgmm.WolfeLineSearcher(gradient=gradient, initial_step=rule)
        ConjugateGradient(
            line_searcher=searcher, verbosity=0, max_cost_evaluations=10**9, **UNLIMITED
        ).run(problem, initial_point=start)

    return solve


def scipy_lbfgs(problem, start):
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    scipy.optimize.minimize(
        problem.cost, start, jac=problem.riemannian_gradient, method="L-BFGS-B", options=options
    )


def counts(solve, builders):
    """Of shape (problems, instances)."""
    return np.array(
        [
            [count(solve, build(np.random.default_rng(s), c)) for c in CONDITIONS for s in SEEDS]
            for build in builders
        ]
    )


def summary(calls):
    solved = calls[np.isfinite(calls)]
    failed = f" ({len(calls) - len(solved)} failed)" if len(solved) < len(calls) else ""
    return f"{report.geometric_mean(solved):.0f}{failed}" if len(solved) else "failed"


def ratio(ours, theirs):
    """Over the instances that both solve, which leaves out the peer's worst."""
    return report.geometric_mean((ours / theirs)[np.isfinite(ours + theirs)])


def main(options):
    ours, stock = counts(lbfgs(), SUITE), counts(conjugate_gradient(), SUITE)
    cg = {rule: counts(conjugate_gradient(rule), SUITE) for rule in RULES}
    quasi = {rule: counts(lbfgs(rule), SUITE) for rule in RULES}
    to_cg = ratio(ours, stock)
    to_scipy = ratio(ours[: len(EUCLIDEAN)], counts(scipy_lbfgs, EUCLIDEAN))
    verdicts = [
        report.at_most("L-BFGS's calls / pymanopt CG's", 0.5, to_cg),
        report.at_most("L-BFGS's calls / SciPy L-BFGS-B's", 1.2, to_scipy),
    ]
    rows = [
        [build.__name__.replace("_", " "), *(summary(c[i]) for c in (ours, stock, cg["paper"]))]
        for i, build in enumerate(SUITE)
    ]
    rules = [[r, ratio(cg[r], cg["paper"]), ratio(quasi[r], quasi["paper"])] for r in RULES]
    rules.append(["unit (L-BFGS's default)", "", ratio(ours, quasi["paper"])])
    report.publish(
        "benchmarks.md",
        "optimizers",
        report.verdicts(verdicts),
        report.table(["Problem", "L-BFGS", "pymanopt CG", "CG with the Wolfe search"], rows),
        report.table(["Calls by initial step, over the paper's", "CG", "L-BFGS"], rules),
        write=options.write,
    )
