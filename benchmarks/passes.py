"""The time of one EM iteration, M-step included, against other libraries."""

import os

import numpy as np
from sklearn.datasets import load_iris

import rgmm
from benchmarks import peers, report, timing, workloads

NAMES = [*workloads.STANDARD, "patches35-7", "patches57-7", "overlap2-5"]
KINDS = ("full", "diag")
MAX_WORK, MAX_ROWS = 5e8, 200_000  # n K (d + 1)² and n; they bound the slowest peers' time
OURS = {"rgmm": peers.ours, "rgmm on NumPy": peers.ours}
LIBRARIES = OURS | {"oneDAL": peers.onedal, "scikit-learn": peers.scikit_learn}


def iterations(library, cases):
    """Seconds for each case; NaN where the library fails. It needs a process of its own."""
    if "NumPy" in library:
        os.environ["RGMM_KERNEL"] = "numpy"
    seconds = []
    for X, n_components, kind in cases:
        start = workloads.dense_start(X, n_components, kind)
        try:
            fit = LIBRARIES[library](X, start, covariance_type=kind)
            seconds.append(timing.iteration_seconds(fit))
        except (ImportError, RuntimeError, ValueError) as error:
            print(f"{library} failed on {X.shape}, {kind}: {error!r}", flush=True)
            seconds.append(np.nan)
    return seconds


def best_iterations(library, cases):
    """rgmm runs on all cores, as it comes. A peer gets its better count in each case."""
    counts = timing.THREAD_COUNTS[-1:] if library in OURS else timing.THREAD_COUNTS
    return np.fmin.reduce([timing.isolated(iterations, library, cases, cores=n) for n in counts])


def mean_speed_up(theirs, ours):
    """Over the cases that both finish."""
    ratios = (theirs / ours)[np.isfinite(theirs + ours)]
    return report.geometric_mean(ratios) if len(ratios) else np.nan


def small_evaluation_seconds():
    """One evaluation of the cost and gradient on iris, which is nearly all overhead."""
    X = load_iris().data
    evaluate = timing.passes_at(rgmm.GMMProblem(X, 3), workloads.dense_start(X, 3))
    return timing.typical(evaluate)[0]


def measure(options):
    labels, sets = [], []
    for name, X, n_components, _ in workloads.load(NAMES[-1:] if options.quick else NAMES, options):
        n_rows = min(int(MAX_WORK / n_components / (X.shape[1] + 1) ** 2), MAX_ROWS)
        labels.append(name if len(X) <= n_rows else f"{name}, {n_rows:,} rows")
        sets.append((X[:n_rows].copy(), n_components))
    cases, rows = [(*each, kind) for kind in KINDS for each in sets], []
    by_library = np.array([best_iterations(library, cases) for library in LIBRARIES])
    for kind, seconds in zip(KINDS, np.split(by_library, len(KINDS), axis=1), strict=True):
        ours, fastest_peer = seconds[0], np.fmin.reduce(seconds[len(OURS) :])
        for label, each, ratio in zip(labels, seconds.T, fastest_peer / ours, strict=True):
            rows.append([label, kind, *(1e3 * each), ratio])
        means = (mean_speed_up(theirs, ours) for theirs in (*seconds[1:], fastest_peer))
        rows.append(["**rgmm's speed-up**", f"**{kind}**", "", *means])
    return [
        report.table(["One iteration, ms", "Type", *LIBRARIES, "Over the fastest peer"], rows),
        f"Bold rows give geometric means. oneDAL is {report.versions('scikit-learn-intelex')}.",
        "One evaluation of the cost and gradient at 150 × 4 and K = 3 takes "
        f"{1e6 * small_evaluation_seconds():.0f} µs.",
    ]
