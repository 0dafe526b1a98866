"""One shared thread pool, and BLAS held to a single thread while we use it."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

# Read once, as OpenMP does: starting a local Dask cluster sets it to 1 in this process too.
_OMP_LIMIT = os.environ.get("OMP_NUM_THREADS", "")


class _Shared:
    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(os.cpu_count() or 1, thread_name_prefix="rgmm")
        self.lock = threading.Lock()
        self.blas_holders = 0
        self.blas_limit: Any = None


_shared = _Shared()


def _after_fork() -> None:
    global _shared
    if _shared.blas_holders:
        _shared.blas_limit.restore_original_limits()
    _shared = _Shared()  # the parent's threads do not exist here


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def count_threads(n_jobs: Any) -> int:
    """`None` is every available core, up to OMP_NUM_THREADS, which joblib sets in its workers."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    if n_jobs is None:
        return max(min(cores, int(_OMP_LIMIT)), 1) if _OMP_LIMIT.isdigit() else cores
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
    return int(n_jobs) if int(n_jobs) > 0 else max(cores + 1 + int(n_jobs), 1)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting is process-wide, so the last of several concurrent users restores it."""
    shared = _shared
    with shared.lock:
        if not shared.blas_holders:
            shared.blas_limit = _blas().limit(limits=1)
        shared.blas_holders += 1
    try:
        yield
    finally:
        with shared.lock:
            shared.blas_holders -= 1
            if not shared.blas_holders:
                shared.blas_limit.restore_original_limits()


def sum_in_order(function: Callable[[Any], tuple], items: Sequence, n_threads: int) -> tuple:
    """Add up the tuples `function(item)`, elementwise.

    The order of the additions, and which error is raised, do not depend on the threads.
    """
    if len(items) == 1:
        return function(items[0])
    queue, lock = iter(enumerate(items)), threading.Lock()
    finished: dict[int, tuple] = {}
    errors: dict[int, BaseException] = {}
    total: tuple = ()
    n_added = 0

    def work() -> None:
        nonlocal total, n_added
        while not errors:
            with lock:
                index, item = next(queue, (-1, None))
            if index < 0:
                return
            try:
                result = function(item)
            except BaseException as error:  # a keyboard interrupt must stop the helpers too
                errors[index] = error
                return
            with lock:
                finished[index] = result
                while n_added in finished:
                    part = finished.pop(n_added)
                    total = add(total, part) if n_added else part
                    n_added += 1

    helpers = [_shared.pool.submit(work) for _ in range(min(n_threads, len(items)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():  # one that never started is queued behind another fit
            helper.result()
    if errors:
        raise errors[min(errors)]
    return total


def add(*parts: tuple) -> tuple:
    return tuple(sum(values[1:], values[0]) for values in zip(*parts, strict=True))
