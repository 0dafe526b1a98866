"""Stopwatches, and fresh processes to hold them in."""

import multiprocessing
import os
import sys
import time
from contextlib import contextmanager

import numpy as np

THREAD_COUNTS = sorted({1, os.cpu_count()})


def timed(function):
    """Seconds, and the result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def typical(function, seconds=1.0):
    """The median time of as many calls as fit in `seconds`, and the last result."""
    times = []
    while sum(times) < seconds:
        elapsed, result = timed(function)
        times.append(elapsed)
    return float(np.median(times)), result


def passes_at(problem, mixture):
    """A function that computes the cost and gradient anew on each call."""
    point = problem.to_point(mixture)

    def one_pass():
        point[1] += 1e-9  # the problem remembers its last points
        return problem.cost(point), problem.riemannian_gradient(point)

    one_pass()
    return one_pass


def worker(*, cores=None, without=()):
    """A pool of one fresh process, on so many cores and `without` some packages."""
    with _confined(cores):
        return multiprocessing.get_context("spawn").Pool(1, _hide, (without,))


def isolated(function, *arguments, without=()):
    """Call a module-level function in a fresh process."""
    with worker(without=without) as pool:
        return pool.apply(function, arguments)


def _hide(packages):
    class Finder:
        def find_spec(self, name, path, target=None):
            if name in packages:
                raise ModuleNotFoundError(name)

    sys.meta_path.insert(0, Finder())


@contextmanager
def _confined(cores):
    """A child inherits the affinity, from which BLAS, PyTorch and JAX all count their threads."""
    if cores is None or not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
