"""The time of one pass over the data: against the machine's limit, and against other libraries."""

import multiprocessing
import os

import numpy as np

import rgmm
from benchmarks import peers, report, timing, workloads

MAX_WORK = 2e9  # n K (d + 1)²; rows beyond it are left out, to bound the peers' time and memory
PATIENCE = 100  # seconds; JAX's thread pool can deadlock
OUR_STRIDE = 3  # iterations to a count, or the problem would remember every pass of the last fit


def ours(X, start):
    """Our EM, timed like the peers' so that its M-step counts too."""
    problem = rgmm.GMMProblem(X, start.n_components)
    point = problem.to_point(start)

    def fit(n):
        optimizer = rgmm.EM(max_iterations=OUR_STRIDE * n, min_gradient_norm=0)
        optimizer.run(problem, initial_point=point)

    return fit


def iteration(name, X, start):
    os.environ["RGMM_KERNEL"] = "numpy" if "NumPy" in name else ""
    if name in peers.PEERS:
        return peers.iteration_seconds(peers.PEERS[name](X, start))
    return peers.iteration_seconds(ours(X, start)) / OUR_STRIDE


def iterations(name, cases, cores):
    """Seconds for each case; NaN where the library fails or hangs."""
    seconds = []
    while len(seconds) < len(cases):
        with timing.worker(cores=cores) as pool:
            try:
                for case in cases[len(seconds) :]:
                    seconds.append(pool.apply_async(iteration, (name, *case)).get(PATIENCE))
            except (RuntimeError, ValueError, multiprocessing.TimeoutError) as error:
                print(f"{name} failed on {case[0].shape} with {cores} cores: {error!r}", flush=True)
                seconds.append(np.nan)
    return seconds


def dense_mixture(X, n_components):
    """Nearly equal components: our kernel can skip no row, and no peer meets a collapse."""
    means = [part.mean(axis=0) for part in np.array_split(X, n_components)]
    covariances = [np.cov(X, rowvar=False)] * n_components
    return rgmm.Mixture(np.ones(n_components) / n_components, means, covariances)


def dense_pass(X, n_components):
    return timing.passes_at(rgmm.GMMProblem(X, n_components), dense_mixture(X, n_components))


def dgemm_rate():
    """The best of several large products, in flops a second."""
    matrix = np.random.default_rng(0).random((2000, 2000))
    seconds = min(timing.timed(lambda: matrix @ matrix)[0] for _ in range(5))
    return 2 * len(matrix) ** 3 / seconds


def against_the_machine(write):
    rows = []
    for name, load, n_components in workloads.LARGE:
        X = load()
        if X.shape[1] >= 35:
            rate, seconds = dgemm_rate(), timing.typical(dense_pass(X, n_components), 3)[0]
            flops = 2 * len(X) * n_components * (X.shape[1] + 1) ** 2
            rows.append([name, 1e3 * seconds, rate / 1e9, flops / seconds / rate])
    X = rgmm.datasets.image_patches(2_000_000)
    small, large = dense_pass(X[:200_000], 7), dense_pass(X, 7)
    growth = [timing.timed(large)[0] / timing.typical(small, 0.5)[0] for _ in range(9)]
    share = report.geometric_mean(row[3] for row in rows)
    verdicts = [
        report.at_least("Share of dgemm at d ≥ 35", 0.55, share),
        report.at_most("Time for 2,000,000 rows / 200,000 (d = 35, K = 7)", 11, np.median(growth)),
    ]
    header = ["Workload", "One pass, ms", "dgemm, Gflop/s", "Share of dgemm"]
    parts = report.verdicts(verdicts), report.table(header, rows)
    report.publish("benchmarks.md", "kernel", *parts, write=write)


def against_the_peers(options):
    labels, cases = [], []
    for name, load, n_components in [*workloads.standard(options.data), *workloads.LARGE]:
        X = load()
        n_rows = int(MAX_WORK / n_components / (X.shape[1] + 1) ** 2)
        labels.append(name if len(X) <= n_rows else f"{name}, {n_rows:,} rows")
        X = X[:n_rows].copy()
        cases.append((X, dense_mixture(X, n_components)))
    names, columns = ["rgmm", "rgmm on NumPy", *peers.PEERS], []
    for name in names:
        runs = [iterations(name, cases, cores) for cores in timing.THREAD_COUNTS]
        columns.append(np.fmin.reduce(runs))
    seconds = np.transpose(columns)
    to_fastest = np.nanmin(seconds[:, 2:], axis=1) / seconds[:, 0]
    to_sklearn = (seconds[:, 2] / seconds[:, 0])[: -len(workloads.LARGE)]
    verdicts = [
        report.at_least("Speed-up over the fastest peer", 4, report.geometric_mean(to_fastest)),
        report.at_least("Over scikit-learn, standard", 4, report.geometric_mean(to_sklearn)),
    ]
    rows = [[n, *(1e3 * s), r] for n, s, r in zip(labels, seconds, to_fastest, strict=True)]
    report.publish(
        "benchmarks.md",
        "peers",
        report.verdicts(verdicts),
        report.table(["One iteration, ms", *names, "Speed-up"], rows),
        f"The peers are {report.versions('gmmx', 'pomegranate', 'mlpack')}.",
        write=options.write,
    )


def main(options):
    against_the_machine(options.write)
    against_the_peers(options)
