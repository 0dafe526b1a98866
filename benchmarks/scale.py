"""Memory and compilation time, each in a fresh process. The memory figures need Linux."""

import os
import re
import tempfile
import threading
from pathlib import Path

import numpy as np

import rgmm
from benchmarks import report, timing, workloads

FILE_SHAPE, FILE_COMPONENTS = (25_000_000, 20), 5
PEERS_ONLY = ("jax", "torch")  # pymanopt loads them if they are installed


def megabytes(field):
    status = Path("/proc/self/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+)", status)[1]) * 1024 / 1e6


def memory_beyond_input(path, n_components):
    model, X = rgmm.GaussianMixture(n_components, random_state=0), np.load(path)
    before = megabytes("VmRSS")
    model.fit(X)
    return megabytes("VmHWM") - before


def fit_file(path):
    """The whole process's peak private memory, sampled every 2 ms, and the fit's seconds."""
    peak, finished = 0.0, threading.Event()

    def watch():
        nonlocal peak
        while not finished.wait(0.002):
            peak = max(peak, megabytes("RssAnon"))

    threading.Thread(target=watch, daemon=True).start()
    model = rgmm.GaussianMixture(FILE_COMPONENTS, random_state=0)
    seconds, _ = timing.timed(lambda: model.fit(np.load(path, mmap_mode="r")))
    finished.set()
    assert model.converged_
    return peak, seconds


def write_file(path):
    seed = workloads.overlapping(50_000, FILE_SHAPE[1], FILE_COMPONENTS, 0.7)
    mixture = rgmm.GaussianMixture(FILE_COMPONENTS, random_state=0).fit(seed).mixture_
    rows = np.lib.format.open_memmap(path, "w+", np.float32, FILE_SHAPE)
    for index, part in enumerate(np.split(rows, 50)):
        part[:] = mixture.sample(len(part), random_state=index)[0]
    rows.flush()


def first_call(cache):
    """Seconds to import Numba, get the kernel and score a few rows with it."""
    os.environ.update(NUMBA_CACHE_DIR=cache, RGMM_KERNEL="numba")
    mixture = rgmm.Mixture([1], [[0]], [[[1]]])
    return timing.timed(lambda: mixture.log_density(np.zeros((10, 1))))[0]


def main(options):
    name, load, n_components = workloads.LARGE[3]
    with tempfile.TemporaryDirectory() as folder:
        path, X = Path(folder) / "rows.npy", load()
        caches = [str(Path(folder) / f"cache{index}") for index in range(3)]
        cold, warm = (np.median([timing.isolated(first_call, c) for c in caches]) for _ in range(2))
        np.save(path, X)
        beyond = timing.isolated(memory_beyond_input, path, n_components)
        write_file(path)
        private, seconds = timing.isolated(fit_file, path, without=PEERS_ONLY)
    verdicts = [
        report.at_most(f"Peak MB beyond the input, {name}", round(X.nbytes / 1e6) + 200, beyond),
        report.at_most("Peak private MB, fitting a 2 GB float32 file", 500, private),
        report.at_most("Seconds to import Numba and compile", 5, cold),
    ]
    note = (
        f"The file holds {FILE_SHAPE[0]:,} × {FILE_SHAPE[1]} values, and its default fit with "
        f"K = {FILE_COMPONENTS} took {seconds:.0f} s. Once the kernel is cached, a new process "
        f"loads it in {warm:.1f} s."
    )
    report.publish("benchmarks.md", "scale", report.verdicts(verdicts), note, write=options.write)
