"""Rows and parameters in; log-densities, responsibilities and moment sums out.

`Kernel` is the only way in. Behind it, `plain` runs on NumPy and `compiled` on Numba, each on
one thread.
"""

from rgmm.kernels.door import Kernel
from rgmm.kernels.values import (
    LOG_TWO_PI,
    TILE,
    Block,
    Gaussians,
    Moments,
    Quadratics,
    Scores,
    row_work,
)

__all__ = [
    "LOG_TWO_PI",
    "TILE",
    "Block",
    "Gaussians",
    "Kernel",
    "Moments",
    "Quadratics",
    "Scores",
    "row_work",
]
