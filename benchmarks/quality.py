"""The default fit's log-likelihood, against scikit-learn run to convergence or started 10 times."""

import numpy as np
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import train_test_split

import rgmm
from benchmarks import race, report, timing, workloads

SLOWEST = "patches-7"  # it gets one seed


def rounding_step(column):
    """The commonest gap between neighbouring values, which is negligible if none are rounded."""
    gaps, counts = np.unique(np.diff(np.unique(column)).round(9), return_counts=True)
    return gaps[counts.argmax()]


def gains(X, n_components, seed):
    """Held out, held out and dithered, and on the training rows."""
    training, test = train_test_split(X, test_size=0.2, random_state=seed)
    # A component that collapses onto one rounded value scores well only until they are dithered.
    noise = np.random.default_rng(seed).uniform(-0.5, 0.5, test.shape)
    dithered = test + noise * [rounding_step(column) for column in X.T]
    ours = rgmm.GaussianMixture(n_components, random_state=seed).fit(training)
    converged, best_of_ten = (
        GaussianMixture(n_components, random_state=seed, **options).fit(training)
        for options in (race.TO_CONVERGENCE, {"n_init": 10})
    )
    contests = (converged, test), (converged, dithered), (best_of_ten, training)
    return [ours.score(rows) - peer.score(rows) for peer, rows in contests]


def measure(options):
    sets = list(workloads.load(workloads.STANDARD, options))
    cases = [(w, seed) for w in sets for seed in workloads.seeds(options, w.name == SLOWEST)]
    runs = np.array(timing.in_parallel(gains, [(w.X, w.n_components, seed) for w, seed in cases]))
    names = np.array([workload.name for workload, _ in cases])
    rows = [
        [w.name, *(", ".join(map(report.signed, column)) for column in runs[names == w.name].T)]
        for w in sets
    ]
    rows.append(["**Median**", *map(report.signed, np.median(runs, axis=0))])
    rows.append(["**Worst**", *map(report.signed, np.min(runs, axis=0))])
    header = ["Held out, over `tol=1e-6`", "The same, dithered", "Training, over `n_init=10`"]
    return [report.table(["Gain by seed", *header], rows)]
