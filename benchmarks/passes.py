"""The time of one EM iteration, M-step included, against other libraries."""

import multiprocessing
import os

import numpy as np

from benchmarks import peers, report, timing, workloads

NAMES = [*workloads.STANDARD, "patches35-7", "patches57-7", "overlap2-5"]
MAX_WORK, MAX_ROWS = 5e8, 200_000  # n K (d + 1)² and n; they bound the slowest peers' time
PATIENCE = 30  # seconds; JAX's thread pool can deadlock
OURS = {"rgmm": peers.ours, "rgmm on NumPy": peers.ours}
BOTH_TYPES = {"oneDAL": peers.onedal, "scikit-learn": peers.scikit_learn}
FULL_ONLY = {
    "gmmx (float32)": peers.gmmx,
    "pomegranate": peers.pomegranate,
    "mlpack": peers.mlpack,
}
LIBRARIES = OURS | BOTH_TYPES | FULL_ONLY


def iteration(library, X, n_components, kind):
    if "NumPy" in library:
        os.environ["RGMM_KERNEL"] = "numpy"
    options = {} if library in FULL_ONLY else {"covariance_type": kind}
    start = workloads.dense_start(X, n_components, kind)
    return timing.iteration_seconds(LIBRARIES[library](X, start, **options))


def iterations(library, cases, cores):
    """Seconds for each case, in a process on so many cores; NaN where it fails or hangs."""
    seconds, without = [], () if library in FULL_ONLY else timing.HEAVY_IMPORTS
    while len(seconds) < len(cases):
        with timing.worker(cores=cores, without=without) as pool:
            try:
                for case in cases[len(seconds) :]:
                    seconds.append(pool.apply_async(iteration, (library, *case)).get(PATIENCE))
            except (RuntimeError, ValueError, multiprocessing.TimeoutError) as error:
                print(f"{library} failed on {case[0].shape}, {cores} cores: {error!r}", flush=True)
                seconds.append(np.nan)
    return seconds


def best_iterations(library, cases):
    """rgmm runs on all cores, as it comes. A peer gets its better count in each case."""
    counts = timing.THREAD_COUNTS[-1:] if library in OURS else timing.THREAD_COUNTS
    return np.fmin.reduce([iterations(library, cases, cores) for cores in counts])


def mean_speed_up(theirs, ours):
    """Over the cases that both finish."""
    ratios = (theirs / ours)[np.isfinite(theirs + ours)]
    return report.geometric_mean(ratios) if len(ratios) else np.nan


def measure(options):
    labels, sets = [], []
    for name, X, n_components, _ in workloads.load(NAMES[-1:] if options.quick else NAMES, options):
        n_rows = min(int(MAX_WORK / n_components / (X.shape[1] + 1) ** 2), MAX_ROWS)
        labels.append(name if len(X) <= n_rows else f"{name}, {n_rows:,} rows")
        sets.append((X[:n_rows].copy(), n_components))
    rows = []
    for kind, libraries in ("full", LIBRARIES), ("diag", OURS | BOTH_TYPES):
        cases = [(*each, kind) for each in sets]
        seconds = np.array([best_iterations(library, cases) for library in libraries])
        ours, fastest_peer = seconds[0], np.fmin.reduce(seconds[len(OURS) :])
        blanks = [""] * (len(LIBRARIES) - len(libraries))
        for label, each, ratio in zip(labels, seconds.T, fastest_peer / ours, strict=True):
            rows.append([label, kind, *(1e3 * each), *blanks, ratio])
        *means, overall = (mean_speed_up(theirs, ours) for theirs in (*seconds[1:], fastest_peer))
        rows.append(["**rgmm's speed-up**", f"**{kind}**", "", *means, *blanks, overall])
    versions = report.versions("scikit-learn-intelex", "gmmx", "pomegranate", "mlpack")
    return [
        report.table(["One iteration, ms", "Type", *LIBRARIES, "Over the fastest peer"], rows),
        f"Bold rows give geometric means. The peers are {versions}.",
    ]
