"""Which kernel runs: the best that was built and that the processor has, or RGMM_KERNEL."""

import functools
import os
import warnings

_NAMES = "avx512", "avx2", "portable", "numpy"
_LARGE_WORK = 3e6  # in multiply-adds for one pass
_REMEDY = (
    "Install a C++ compiler (GCC or Clang), and then reinstall rgmm with pip's options "
    "--force-reinstall --no-deps --no-cache-dir."
)

try:
    import rgmm.kernels._compiled as extension

    AVAILABLE: tuple[str, ...] = (*extension.instruction_sets(), "numpy")  # the best comes first
except ImportError:
    extension = None  # type: ignore[assignment]
    AVAILABLE = ("numpy",)


def active_kernel() -> str:
    """The name of the kernel in use: "avx512", "avx2", "portable" or "numpy".

    It is the fastest that this installation can run here, unless the environment variable
    RGMM_KERNEL names another.
    """
    name = os.environ.get("RGMM_KERNEL")
    if not name or name == "numba":  # the compiled kernel's name in rgmm 0.1
        return AVAILABLE[0]
    if name in AVAILABLE:
        return name
    if name not in _NAMES:
        raise ValueError(f"RGMM_KERNEL must be one of {_NAMES}, or unset; got {name!r}.")
    if extension is None:
        raise RuntimeError(f"RGMM_KERNEL is {name!r}, but no kernel was compiled. {_REMEDY}")
    raise RuntimeError(
        f"RGMM_KERNEL is {name!r}, which this processor lacks. Unset it, or use any of {AVAILABLE}."
    )


def warn_if_uncompiled(work: float) -> None:
    """Warn, once, if passes of so many multiply-adds will run on NumPy unasked."""
    if extension is None and work >= _LARGE_WORK and os.environ.get("RGMM_KERNEL") != "numpy":
        _warn_once()


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        "rgmm's compiled kernel is missing, so large fits run several times slower, on NumPy. "
        f"{_REMEDY} Or set RGMM_KERNEL=numpy to silence this.",
        stacklevel=3,
    )
