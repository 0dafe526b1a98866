"""Each library as it comes: the default fit, and scoring."""

from functools import partial

import numpy as np
import sklearn.mixture
from threadpoolctl import threadpool_limits

import rgmm
from benchmarks import peers, report, timing, workloads

LONGEST_RUN = 300  # seconds; a longer fit of scikit-learn's is extrapolated
ENOUGH = 60  # seconds of its fits after which a workload gets no further seed


def sklearn_fit(X, n_components, seed):
    """Seconds, log-likelihood, and whether they are extrapolated."""
    model = partial(sklearn.mixture.GaussianMixture, n_components, random_state=seed)
    if X.size * X.shape[1] * n_components > 2e9:
        first, begun = timing.timed(partial(peers.fit_quietly, model(max_iter=1), X))
        each = (timing.timed(partial(peers.fit_quietly, model(max_iter=4), X))[0] - first) / 3
        # Our EM takes the same steps, so it can count how many are left and say where they end.
        problem = rgmm.GMMProblem(X, n_components, prior=None, reg_covar=1e-6)
        start = problem.to_point(rgmm.Mixture.from_sklearn(begun))
        rest = rgmm.EM(min_cost_decrease=1e-3, max_iterations=99).run(problem, initial_point=start)
        if (seconds := first + each * rest.iterations) > LONGEST_RUN:
            return seconds, problem.to_mixture(rest.point).log_density(X).mean(), True
    seconds, fitted = timing.typical(lambda: peers.fit_quietly(model(), X), 0.7)
    return seconds, fitted.score(X), False


def compare_fits(X, n_components):
    """A table row's figures, and our last model."""
    threads, theirs, ours, gains = peers.sklearn_threads(X, n_components), [], [], []
    for seed in workloads.SEEDS:
        with threadpool_limits(threads):
            seconds, score, extrapolated = sklearn_fit(X, n_components, seed)
        theirs.append(seconds)
        model = rgmm.GaussianMixture(n_components, random_state=seed)
        ours.append(timing.typical(partial(model.fit, X), 0.7)[0])
        gains.append(model.score(X) - score)
        if sum(theirs) > ENOUGH:
            break
    slow, fast = report.geometric_mean(theirs), report.geometric_mean(ours)
    label = report.figure(slow) + (" (extrapolated)" if extrapolated else "")
    return [len(ours), label, fast, slow / fast, np.median(gains)], model


def compare_scoring(X, model):
    peer, ratios = model.mixture_.to_sklearn(), []
    for method in ("score_samples", "predict"):
        theirs = peers.best_blas_threads(partial(getattr(peer, method), X))[1]
        ratios.append(theirs / timing.typical(partial(getattr(model, method), X))[0])
    return ratios


def main(options):
    peers.warm_up()
    small, large, scoring = [], [], []
    for name, load, n_components in workloads.standard(options.data):
        small.append([name, *compare_fits(load(), n_components)[0]])
    for name, load, n_components in workloads.LARGE:
        X = load()
        figures, model = compare_fits(X, n_components)
        large.append([name, *figures])
        scoring.append([name, *compare_scoring(X, model)])

    def verdict(measure, target, rows, column):
        return report.at_least(measure, target, report.geometric_mean(r[column] for r in rows))

    verdicts = [
        verdict("Default fit's speed-up, standard", 1, small, 4),
        verdict("Default fit's speed-up, large", 5, large, 4),
        verdict("`score_samples` speed-up, large", 5, scoring, 1),
        verdict("`predict` speed-up, large", 5, scoring, 2),
    ]
    header = ["Workload", "Seeds", "scikit-learn, s", "rgmm, s", "Speed-up", "Log-likelihood gain"]
    report.publish(
        "benchmarks.md",
        "defaults",
        report.verdicts(verdicts),
        report.table(header, small + large),
        report.table(["Speed-up", "`score_samples`", "`predict`"], scoring),
        write=options.write,
    )
