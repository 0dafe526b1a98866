"""What a pass costs on Dask: two worker processes of one thread each, on this machine."""

import os
from unittest import mock

import dask.array
import numpy as np
from distributed import Client, LocalCluster

import rgmm
from benchmarks import report, timing

SIZES, N_COMPONENTS, N_WORKERS = (10_000, 30_000, 100_000, 300_000, 1_000_000), 7, 2


def pass_milliseconds(sources, mixture):
    """Medians over turns, so that a change in the machine's speed meets every source alike."""
    problems = (rgmm.GMMProblem(X, N_COMPONENTS, n_jobs=n_jobs) for X, n_jobs in sources)
    passes = [timing.passes_at(problem, mixture) for problem in problems]
    return 1e3 * np.median([[timing.timed(each)[0] for each in passes] for _ in range(11)], axis=0)


def measure(options):
    with mock.patch.dict(os.environ):  # Dask would leave its thread limits to later benchmarks
        return compare(SIZES[:2] if options.quick else SIZES)


def compare(sizes):
    X, rows = rgmm.datasets.image_patches(sizes[-1]), []
    mixture = rgmm.GaussianMixture(N_COMPONENTS, random_state=0).fit(X[: sizes[1]]).mixture_
    cluster = LocalCluster(
        n_workers=N_WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        for size in sizes:
            block = X[: size // N_WORKERS]
            futures = [client.scatter(block, workers=w, hash=False) for w in client.nthreads()]
            parts = [dask.array.from_delayed(f, block.shape, float) for f in futures]
            array = dask.array.concatenate(parts)
            sources = (X[:size], 1), (X[:size], N_WORKERS), (array, None)
            one, two, remote = pass_milliseconds(sources, mixture)
            rows.append([f"{size:,}", one, two, remote, remote - two])
    pays = next((row[0] for i, row in enumerate(rows) if all(r[3] < r[1] for r in rows[i:])), None)
    note = f"from {pays} rows on" if pays else "at none of these sizes"
    return [
        report.table(["Rows", "1 thread, ms", "2 threads, ms", "2 workers, ms", "Overhead"], rows),
        f"The two workers beat a machine of one worker's size {note} ({report.versions('dask')}).",
    ]
