"""Held-out log-likelihood of the default fit, against scikit-learn run to convergence."""

import numpy as np
import sklearn.mixture
from sklearn.model_selection import train_test_split
from threadpoolctl import threadpool_limits

import rgmm
from benchmarks import report, workloads


def held_out_scores(X, n_components, seed):
    """Ours, scikit-learn's, and scikit-learn's best of 10."""
    training, test = train_test_split(X, test_size=0.2, random_state=seed)
    options = {"tol": 1e-6, "max_iter": 10_000, "random_state": seed}
    models = [
        rgmm.GaussianMixture(n_components, random_state=seed),
        *(sklearn.mixture.GaussianMixture(n_components, n_init=n, **options) for n in (1, 10)),
    ]
    with threadpool_limits(1):
        return [model.fit(training).score(test) for model in models]


def main(options):
    rows, gains = [], []
    for name, load, n_components in workloads.standard(options.data):
        X = load()
        ours, one, ten = np.transpose(
            [held_out_scores(X, n_components, s) for s in workloads.SEEDS]
        )
        gains.extend(ours - one)
        by_seed = (", ".join(f"{gain:+.3f}" for gain in ours - peer) for peer in (one, ten))
        rows.append([name, f"{ours.mean():.3f}", *by_seed])
    verdicts = [
        report.at_least("Gain over scikit-learn, median of all runs", 0.01, np.median(gains)),
        report.at_least("Gain in the worst run", -0.01, min(gains)),
    ]
    header = ["Workload", "rgmm, mean", "Gain over scikit-learn, by seed", "Over `n_init=10`"]
    parts = report.verdicts(verdicts), report.table(header, rows)
    report.publish("benchmarks.md", "quality", *parts, write=options.write)
