"""Checks on a mixture's parameters as users give them. Each returns a float64 copy."""

from typing import Any

import numpy as np

from rgmm.model import linalg


def check_parameter(name: str, value: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    try:
        array = np.asarray(value).astype(float, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of real numbers.") from None
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity. Give finite numbers.")
    return array


def check_weights(name: str, value: Any, n_components: int) -> np.ndarray:
    weights = check_parameter(name, value, (n_components,))
    if weights.min() < 0 or abs(weights.sum() - 1) > 1e-5:
        raise ValueError(
            f"{name} must be at least 0 and sum to 1; the smallest is {weights.min():g} and the "
            f"sum {weights.sum():g}. Divide them by their sum."
        )
    return weights if abs(weights.sum() - 1) < 1e-12 else weights / weights.sum()


def check_matrices(name: str, value: Any, n_components: int, d: int) -> tuple[Any, Any]:
    """Symmetric positive definite matrices, and their upper factors."""
    matrices = check_parameter(name, value, (n_components, d, d))
    symmetric = linalg.symmetrize(matrices)
    factors = _factor(matrices, symmetric)
    if factors is None:
        j = next(j for j in range(n_components) if _factor(matrices[j], symmetric[j]) is None)
        raise ValueError(
            f"{name}[{j}] is not symmetric positive definite. Symmetrize it, or add a small "
            "amount to its diagonal."
        )
    return symmetric, factors


def _factor(given: np.ndarray, symmetric: np.ndarray) -> np.ndarray | None:
    try:
        return linalg.upper_factor(symmetric) if linalg.is_symmetric(given) else None
    except np.linalg.LinAlgError:
        return None
