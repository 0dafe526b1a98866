"""What the kernel says about each row of one float64 block."""

import numpy as np

from rgmm import kernels
from rgmm.kernels import Gaussians


def log_density(gaussians: Gaussians, kernel: str, rows: np.ndarray) -> np.ndarray:
    result = np.empty(len(rows))
    kernels.load(kernel).score(rows, gaussians, result, None)
    return result


def both(gaussians: Gaussians, kernel: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-density and the responsibilities."""
    results = np.empty(len(rows)), np.empty((len(rows), len(gaussians.offsets)))
    kernels.load(kernel).score(rows, gaussians, *results)
    return results


def responsibilities(gaussians: Gaussians, kernel: str, rows: np.ndarray) -> np.ndarray:
    return both(gaussians, kernel, rows)[1]


def labels(gaussians: Gaussians, kernel: str, rows: np.ndarray) -> np.ndarray:
    return responsibilities(gaussians, kernel, rows).argmax(axis=1)


def total_log_density(
    rows: np.ndarray, weights: np.ndarray | None, gaussians: Gaussians, kernel: str
) -> tuple[float]:
    """For `Data.fold`."""
    scores = log_density(gaussians, kernel, rows)
    return (float(scores.sum() if weights is None else weights @ scores),)
