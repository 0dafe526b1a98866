"""Shared helper threads, and BLAS held to a single thread while we use them."""

import atexit
import functools
import operator
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

# Read once, as OpenMP does: starting a local Dask cluster sets it to 1 in this process too.
_OMP_LIMIT = os.environ.get("OMP_NUM_THREADS", "")
_N_PROCESSORS = os.cpu_count() or 1  # asking reads a file, which is too slow for every pass


class _Shared:
    """`ThreadPoolExecutor` refuses work once the main thread has ended, so these are daemons."""

    def __init__(self) -> None:
        self.jobs: queue.SimpleQueue[_Sum] = queue.SimpleQueue()
        self.lock = threading.Lock()
        self.helpers: list[threading.Lock] = []  # each is held while its helper works
        self.blas_holders: set[object] = set()
        self.blas_threads: list[int] = []  # the settings to restore

    def offer(self, job: "_Sum", n_helpers: int) -> None:
        with self.lock:
            try:
                while len(self.helpers) < min(n_helpers, _N_PROCESSORS):
                    busy = threading.Lock()
                    threading.Thread(
                        target=self._serve, args=[busy], name="rgmm", daemon=True
                    ).start()
                    self.helpers.append(busy)
            except RuntimeError:  # no thread starts at shutdown, and the caller works alone
                pass
        for _ in range(min(n_helpers, len(self.helpers))):
            self.jobs.put(job)

    def _serve(self, busy: "threading.Lock") -> None:
        while True:
            job = self.jobs.get()
            with busy:
                job.work()
            del job

    def restore_blas(self) -> None:
        _set_blas_threads(self.blas_threads)
        self.blas_threads = []


_shared = _Shared()


@atexit.register
def _wait_for_helpers() -> None:
    """After Ctrl-C, one may still be in the kernel, and would abort the exit on its return."""
    for busy in _shared.helpers:
        with busy:
            pass


def _after_fork() -> None:
    global _shared
    if _shared.blas_threads:
        _shared.restore_blas()
    _shared = _Shared()  # the parent's threads do not exist here


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def count_threads(n_jobs: object) -> int:
    """`None` is every available core, up to OMP_NUM_THREADS, which joblib sets in its workers.

    joblib's own count reads files, and takes longer than predicting a row.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    if n_jobs is None:
        return max(min(cores, int(_OMP_LIMIT)), 1) if _OMP_LIMIT.isdigit() else cores
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
    return int(n_jobs) if int(n_jobs) > 0 else max(cores + 1 + int(n_jobs), 1)


@functools.cache
def _blas() -> list:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas_threads(counts: list[int]) -> None:
    for library, count in zip(_blas(), counts, strict=False):
        library.set_num_threads(count)
        # Since threadpoolctl 3.8, no other thread could otherwise set OpenBLAS's limit again.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting is process-wide, so the last of several concurrent users restores it.

    Each step may be repeated or skipped safely, since Ctrl-C can arrive between any two.
    """
    shared = _shared
    holder = object()
    try:
        with shared.lock:
            shared.blas_holders.add(holder)
            if not shared.blas_threads:
                shared.blas_threads = [library.num_threads for library in _blas()]
                _set_blas_threads([1] * len(shared.blas_threads))
        yield
    finally:
        with shared.lock:
            shared.blas_holders.discard(holder)
            if not shared.blas_holders:
                shared.restore_blas()


def sum_in_order(
    function: Callable[[slice], tuple], spans: Sequence[slice], n_threads: int
) -> tuple:
    """Add up the tuples `function(span)`, elementwise.

    The order of the additions, and which error is raised, do not depend on the threads.
    """
    if len(spans) == 1 or n_threads == 1:
        return functools.reduce(add, map(function, spans))
    job = _Sum(function, spans)
    try:
        _shared.offer(job, min(n_threads, len(spans)) - 1)
        job.work()
        return job.result()
    finally:
        job.abandon()


class _Sum:
    def __init__(self, function: Callable[[slice], tuple], spans: Sequence[slice]) -> None:
        self._function: Callable[[slice], tuple] | None = function
        self._spans = spans
        self._n_taken = 0
        self._n_added = 0
        self._finished: dict[int, tuple | BaseException] = {}
        self._total: tuple = ()
        self._lock = threading.Lock()
        self._pending = threading.Lock()
        self._pending.acquire()
        self._error: BaseException | None = None

    def work(self) -> None:
        while True:
            with self._lock:
                function = self._function
                index = self._n_taken
                if function is None or index == len(self._spans):
                    return
                self._n_taken += 1
            try:
                outcome: tuple | BaseException = function(self._spans[index])
            except Exception as error:
                outcome = error
                self._function = None
            with self._lock:
                self._finished[index] = outcome
                self._add_finished()

    def _add_finished(self) -> None:
        while self._n_added in self._finished:
            try:
                if isinstance(part := self._finished.pop(self._n_added), BaseException):
                    raise part
                self._total = add(self._total, part) if self._n_added else part
                self._n_added += 1
            except Exception as error:
                self._error = error
                self._n_added = len(self._spans)
            if self._n_added == len(self._spans):
                self._pending.release()

    def result(self) -> tuple:
        self._pending.acquire()
        if self._error:
            raise self._error
        return self._total

    def abandon(self) -> None:
        """Stop the helpers, and let go of the rows even if this job still waits in the queue."""
        self._function = None


def add(*parts: tuple) -> tuple:
    """The elementwise sum of tuples."""
    total = parts[0]
    for part in parts[1:]:
        total = tuple(map(operator.add, total, part))
    return total
