"""Load each compiled sweep on first use. If Numba fails, NumPy does the work."""

import os
import threading
import warnings
from importlib import import_module
from typing import Protocol

import numpy as np

from rgmm.kernels.values import Block, Gaussians, Moments, Scores
from rgmm.support.extras import require


class Backend(Protocol):
    def moments(self, block: Block, gaussians: Gaussians, incomplete: bool) -> Moments: ...

    def score(
        self, rows: np.ndarray, gaussians: Gaussians, incomplete: bool, out: Scores
    ) -> None: ...


_loaded: dict[tuple[str, np.dtype], Backend] = {}
_failures: list[Exception] = []
_lock = threading.Lock()


def compiled(sweep: str, dtype: np.dtype, forced: bool) -> Backend | None:
    """The sweep in the module of that name, or `None` if NumPy must do the work."""
    if sweep == "incomplete" and dtype != np.float64:  # it is written for float64 alone
        return None
    if (sweep, dtype) in _loaded:
        return _loaded[sweep, dtype]
    if forced:
        require("numba", extra="fast", package="numba")
    with _lock:
        if (sweep, dtype) not in _loaded and not _failures:
            try:
                _loaded[sweep, dtype] = import_module(f"rgmm.kernels.compiled.{sweep}").Sweep(dtype)
            except Exception as error:  # a broken installation can raise anything
                _failures.append(error)
                absent = isinstance(error, ModuleNotFoundError) and error.name == "numba"
                if not (absent or forced):
                    warnings.warn(
                        f"Numba failed ({error!r}), so rgmm uses its slower NumPy kernel. "
                        "Reinstall Numba, or set RGMM_KERNEL=numpy to silence this.",
                        stacklevel=2,
                    )
    if forced and (sweep, dtype) not in _loaded:
        raise RuntimeError(
            f"RGMM_KERNEL is 'numba', but Numba failed ({_failures[0]!r}). Unset it to use NumPy."
        ) from _failures[0]
    return _loaded.get((sweep, dtype))


def _after_fork() -> None:
    """The thread that held the lock does not exist in the child."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
