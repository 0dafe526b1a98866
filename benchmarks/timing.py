"""Stopwatches, and fresh processes to hold them in."""

import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits

THREAD_COUNTS = sorted({1, os.cpu_count()})
MIN_SECONDS = 0.15  # a call shorter than this is repeated


def timed(function):
    """Seconds, and the result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def repeated(function, at_least):
    """The seconds of each call, and the last result."""
    times = []
    while len(times) < at_least or sum(times) < MIN_SECONDS:
        seconds, result = timed(function)
        times.append(seconds)
    return times, result


def typical(function):
    """The median seconds of a call, and the last result."""
    times, result = repeated(function, 1)
    return float(np.median(times)), result


def fastest(function):
    """The least seconds of two calls or more, so that a first call's cold caches do not count."""
    return min(repeated(function, 2)[0])


def best_threads(function):
    """The least seconds of a call on any thread count, and that count."""
    trials = []
    for count in THREAD_COUNTS:
        with threadpool_limits(count):
            trials.append((fastest(function), count))
    return min(trials)


def iteration_seconds(fit, extra=4):
    """A longer fit less a shorter one, which cancels the set-up. `fit(n)` runs n iterations."""
    short = fastest(lambda: fit(1))
    for count in (extra, 4 * extra, 16 * extra):
        difference = fastest(lambda count=count: fit(1 + count)) - short
        if difference > short:  # or it may be only the set-up's noise
            break
    if difference <= 0:
        raise RuntimeError("the iterations are too short to time")
    return difference / count


def in_parallel(function, cases):
    """One case to a core, for work that is not timed. The last, which are longest, start first."""
    jobs = (delayed(function)(*case) for case in reversed(cases))
    return Parallel(n_jobs=-1, batch_size=1)(jobs)[::-1]


def ignore_early_stops():
    """Many fits here are cut short on purpose."""
    warnings.simplefilter("ignore", ConvergenceWarning)


def passes_at(problem, mixture):
    """A function that computes the cost and gradient anew on each call."""
    point = problem.to_point(mixture)

    def one_pass():
        point[1] += 1e-9  # the problem remembers its last points
        return problem.cost(point), problem.riemannian_gradient(point)

    one_pass()
    return one_pass


def isolated(function, *arguments, cores=None):
    """Call a module-level function in a fresh process, on so many cores.

    The process is left to end by itself, since one that is terminated leaks its semaphores.
    """
    context = multiprocessing.get_context("spawn")
    with _confined(cores), ProcessPoolExecutor(1, context, ignore_early_stops) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def _confined(cores):
    """A child inherits the affinity, from which BLAS and oneDAL count their threads."""
    if cores is None or not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
