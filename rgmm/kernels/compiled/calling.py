"""Compiling a sweep, and the arguments and scratch memory that every sweep takes."""

import hashlib
import threading
from collections.abc import Callable
from itertools import accumulate, pairwise
from pathlib import Path

import numba
import numpy as np
from numba import types

from rgmm.kernels.compiled.simd import Native
from rgmm.kernels.compiled.tiles import LINE
from rgmm.kernels.values import MAX_DISTANCE, MOMENT_CUTOFF, SCORE_CUTOFF, Block, Scores

_MAX_KEPT_BYTES = 2**24
_NO_SCORES = Scores()
# Dask's workers hand freed memory back at once, and would fault it in again for every block.
_thread = threading.local()


def given(dtype: np.dtype | type, ndim: int) -> Native:
    """Blocks that Dask sent over the network are not aligned, and a copy costs half a pass."""
    return types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C", readonly=True, aligned=False)


def written(dtype: np.dtype | type, ndim: int) -> Native:
    return types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C")


def block_types(dtype: np.dtype) -> tuple[Native, ...]:
    """The types of `block_arguments`."""
    out = written(float, 1), written(np.intp, 1), written(float, 2), written(float, 2)
    rows = given(dtype, 2), given(dtype, 1), given(np.intp, 1)
    return *rows, types.UniTuple(types.float64, 2), types.Tuple(out), written(np.intp, 1)


def block_arguments(block: Block, out: Scores | None) -> tuple:
    """Rows, weights, labels, limits, outputs and a line of indices. Empty arrays mean none."""
    rows, weights, labels = block[:3]
    weights = np.empty(0, rows.dtype) if weights is None else weights
    labels = _NO_SCORES.best if labels is None else labels
    limits = MOMENT_CUTOFF[rows.dtype] if out is None else SCORE_CUTOFF, MAX_DISTANCE[rows.dtype]
    return rows, weights, labels, limits, (out or _NO_SCORES)[:4], np.empty(LINE, np.intp)


def shortlist_types(dtype: np.dtype) -> tuple[Native, ...]:
    return written(float, 2), written(np.intp, 1), written(dtype, 1)


def shortlist_arguments(claims: np.ndarray | None, offsets: np.ndarray) -> tuple:
    """The claims, and room for the listed components and their offsets."""
    size = offsets.shape[-1]
    claims = _NO_SCORES.terms if claims is None else claims
    return claims, np.empty(size, np.intp), np.empty(size, offsets.dtype)


def scratch(dtype: np.dtype, *sizes: int) -> list[np.ndarray]:
    """Arrays of these sizes, each a multiple of 16, that start on cache lines."""
    ends = [0, *accumulate(sizes)]
    needed = ends[-1] * dtype.itemsize
    memory = getattr(_thread, "memory", None)
    if memory is None or len(memory) < needed:
        memory = np.empty(needed + 64, np.uint8)
        memory = memory[-memory.ctypes.data % 64 :][:needed]
        if needed <= _MAX_KEPT_BYTES:
            _thread.memory = memory
    values = memory[:needed].view(dtype)
    return [values[start:stop] for start, stop in pairwise(ends)]


def build(function: Callable, *argument_types: Native) -> Callable:
    """Compile, or load from the cache. A damaged cache is replaced, an unwritable one skipped."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    # Numba's cache watches only the sweep's own file, so the name stands for the shared ones.
    folder = Path(__file__).parent
    paths = *sorted(folder.glob("*.py")), folder.parent / "values.py"
    sources = b"".join(path.read_bytes() for path in paths if path.exists())
    function.__qualname__ = f"sweep_{hashlib.sha256(sources).hexdigest()[:12]}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    for replace in False, True:
        try:
            compiled = numba.njit(cache=True, **options)(function)
            if replace:
                compiled.recompile()  # with nothing compiled yet, this only empties the cache
            compiled.compile(argument_types)
        except Exception:  # unpickling a damaged file can raise anything
            continue
        compiled.disable_compile()
        return compiled
    return numba.njit(argument_types, **options)(function)
