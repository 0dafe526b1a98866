"""Rows and parameters in; log-densities, responsibilities and moment sums out.

`blas` runs on NumPy and `compiled` on Numba. Both offer `moments` and `score`, take
C-contiguous float64 blocks, and use one thread.
"""

import functools
import os
from importlib import import_module
from types import ModuleType

from rgmm.kernels import blas
from rgmm.kernels.blas import Gaussians
from rgmm.support.extras import require

__all__ = ["Gaussians", "blas", "choose", "load", "row_work"]

_MIN_COMPILED_WORK = 3e6


def row_work(n_components: int, n_features: int) -> int:
    """Roughly the multiply-adds that one row costs; the constant stands for the exponential."""
    return n_components * ((n_features + 1) ** 2 + 50)


def choose(n_rows: int, n_components: int, n_features: int) -> str:
    """Name the kernel for a job. Only its size decides, so that a seeded fit is repeatable."""
    forced = os.environ.get("RGMM_KERNEL")
    if forced and forced not in ("numpy", "numba"):
        raise ValueError(f"RGMM_KERNEL must be 'numpy', 'numba' or unset; got {forced!r}.")
    if forced == "numba":
        require("numba", extra="fast", package="numba")
    large = n_rows * row_work(n_components, n_features) >= _MIN_COMPILED_WORK
    return forced or ("numba" if large else "numpy")


@functools.cache
def load(name: str) -> ModuleType:
    """The kernel of that name, or the NumPy one where Numba is missing."""
    if name == "numba":
        try:
            return import_module("rgmm.kernels.compiled")
        except ImportError:
            pass
    return blas
