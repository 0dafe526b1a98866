"""Rows and parameters in; the log-likelihood and moments, or scores, out.

`numpy_kernel` defines what is computed. The C++ in cpp/ computes the same faster, and is used
wherever it was built. Each call runs on one thread.
"""

from rgmm.kernels.dispatch import active_kernel, warn_if_uncompiled
from rgmm.kernels.inputs import TILE, Block, Parameters, Sums, row_work
from rgmm.kernels.interface import em, kmeans, moments, score, top_two
from rgmm.kernels.triangular import factorize, invert

__all__ = [
    "TILE",
    "Block",
    "Parameters",
    "Sums",
    "active_kernel",
    "em",
    "factorize",
    "invert",
    "kmeans",
    "moments",
    "row_work",
    "score",
    "top_two",
    "warn_if_uncompiled",
]
