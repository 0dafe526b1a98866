"""Calls needed to come within 1e-8 of the known minimum, on ill-conditioned problems."""

import contextlib
import warnings

import numpy as np
import scipy.optimize
from pymanopt.optimizers import ConjugateGradient

import rgmm
from benchmarks import report, timing
from benchmarks.suite import EUCLIDEAN, SUITE

CONDITION, ACCURACY, MAX_CALLS = 1e3, 1e-8, 20_000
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


def scipy_lbfgs(rule=None):
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    return lambda problem, start: scipy.optimize.minimize(
        problem.cost, start, jac=problem.riemannian_gradient, method="L-BFGS-B", options=options
    )


def counts(solver, rule, builders, seeds):
    """Of shape (problems, seeds)."""
    cases = ([build(np.random.default_rng(s), CONDITION) for s in seeds] for build in builders)
    return np.array([[count(solver(rule), case) for case in row] for row in cases])


def summary(calls):
    solved = calls[np.isfinite(calls)]
    return f"{report.geometric_mean(solved):.0f}" if len(solved) else "failed"


def ratio(ours, theirs):
    """Over the instances that both solve, which leaves out the peer's worst."""
    return report.geometric_mean((ours / theirs)[np.isfinite(ours + theirs)])


def measure(options):
    suite, seeds = SUITE[:3] if options.quick else SUITE, [0]
    solvers = [(solver, rule) for solver in (conjugate_gradient, lbfgs) for rule in (None, *RULES)]
    results = timing.in_parallel(counts, [(*solver, suite, seeds) for solver in solvers])
    stock, *cg = results[: len(RULES) + 1]
    ours, *quasi = results[len(RULES) + 1 :]
    to_scipy = ratio(ours[: len(EUCLIDEAN)], counts(scipy_lbfgs, None, EUCLIDEAN, seeds))
    rows = [
        [build.__name__.replace("_", " "), *(summary(calls[i]) for calls in (ours, stock, cg[0]))]
        for i, build in enumerate(suite)
    ]
    steps = [
        f"{rule}, {ratio(cg[i], cg[0]):.2f} for CG and {ratio(quasi[i], quasi[0]):.2f} for L-BFGS"
        for i, rule in enumerate(RULES)
        if rule != "paper"
    ]
    return [
        report.table(["Problem", "L-BFGS", "pymanopt CG", "CG with the Wolfe search"], rows),
        f"In geometric mean, L-BFGS needs {ratio(ours, stock):.2f} of the calls of pymanopt's CG, "
        f"and {to_scipy:.2f} of those of SciPy's L-BFGS-B. Calls by initial step, over the "
        f"paper's: {'; '.join(steps)}; unit, L-BFGS's default, {ratio(ours, quasi[0]):.2f}.",
    ]
