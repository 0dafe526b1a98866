"""Checks of the parameters that users give. Each check returns a float64 copy."""

import math
from collections.abc import Callable

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.parameters import Noise
from rgmm.support.options import as_unmasked, check_number

_TYPED_WEIGHT_ERROR = 0.005  # each weight may be rounded to two digits
_MAX_SUM_ERROR = 0.05


def check_parameter(name: str, value: object, shape: tuple[int, ...] | None = None) -> np.ndarray:
    array = as_unmasked(name, value)
    try:
        if array.dtype == object:  # as in a row of a frame that has a column of text too
            array = as_unmasked(name, array.tolist())
        array = array.astype(float, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of real numbers.") from None
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity. Give finite numbers.")
    return array


def check_means(name: str, value: object) -> np.ndarray:
    means = check_parameter(name, value)
    if means.ndim != 2 or not means.size:
        raise ValueError(f"{name} must have shape (K, d); got {means.shape}.")
    return means


def check_weights(
    name: str, value: object, n_components: int, total: float = 1.0, *, any_sum: bool = False
) -> np.ndarray:
    """Weights that sum to `total`, which is what a noise component leaves of 1."""
    weights = check_parameter(name, value, (n_components,))
    found = weights.sum()
    slack = min(_TYPED_WEIGHT_ERROR * n_components, _MAX_SUM_ERROR)
    if weights.min() < 0 or not (found > 0 if any_sum else abs(found - total) <= slack + 1e-12):
        raise ValueError(
            f"{name} must be at least 0 and sum to {total:g}; the smallest is {weights.min():g} "
            f"and the sum {found:g}. Rescale them to that sum."
        )
    return weights if abs(found - total) < 1e-12 else weights / found * total


def check_stack(
    name: str, value: object, covariance_type: CovarianceType, sizes: tuple[int, ...]
) -> np.ndarray:
    """An array of scikit-learn's shape for the type and the `sizes` (K, d), as a stack."""
    array = check_parameter(name, value)
    shape = covariance_type.shape(*sizes)
    if array.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape} for covariance_type={covariance_type.name!r}; got "
            f"{array.shape}. Reshape it, or change covariance_type."
        )
    return covariance_type.stack(array, sizes[1])


def check_matrices(
    name: str, value: object, covariance_type: CovarianceType, sizes: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """A stack of symmetric positive definite matrices, and their factors."""
    stack = check_stack(name, value, covariance_type, sizes)

    def factor(given: np.ndarray) -> np.ndarray:
        if not covariance_type.is_symmetric(given):
            raise np.linalg.LinAlgError
        return covariance_type.factorize(covariance_type.symmetrize(given))[0]

    fault = "symmetric positive definite. Symmetrize it, or add a small amount to its diagonal."
    fault = fault if covariance_type.dense else "positive. Give values above 0."
    return covariance_type.symmetrize(stack), _each(factor, stack, name, fault)


def factors_of_inverses(covariance_type: CovarianceType, stack: np.ndarray) -> np.ndarray:
    """Upper factors of the matrices' inverses, which are never formed."""
    flipped = covariance_type.factorize(np.flip(stack, covariance_type.axes))[1]
    return covariance_type.transpose(np.flip(flipped, covariance_type.axes))


def factors_from_precisions_cholesky(
    name: str, value: object, covariance_type: CovarianceType, sizes: tuple[int, ...]
) -> np.ndarray:
    """The covariances' factors, from any U with U Uᵀ the precision: users set lower ones too."""

    def factor(roots: np.ndarray) -> np.ndarray:
        if covariance_type.dense:
            roots = np.asarray(np.linalg.qr(covariance_type.transpose(roots), mode="r"))
            roots *= np.sign(covariance_type.diagonal(roots))[..., None]
        if not covariance_type.diagonal(roots).min() > 0:
            raise np.linalg.LinAlgError
        return covariance_type.invert(roots)

    fault = "the factor of a positive definite precision. Give one with a positive diagonal."
    return _each(factor, check_stack(name, value, covariance_type, sizes), name, fault)


def _each(function: Callable, stack: np.ndarray, name: str, fault: str) -> np.ndarray:
    """`function` of the stack, or an error that names the first matrix on which it fails."""
    try:
        return function(stack)
    except np.linalg.LinAlgError:
        if len(stack) == 1:
            raise ValueError(f"{name} is not {fault}") from None
    return np.concatenate(
        [_each(function, m[None], f"{name}[{j}]", fault) for j, m in enumerate(stack)]
    )


def compact(covariance_type: CovarianceType, stack: np.ndarray) -> np.ndarray:
    """scikit-learn's shape, from K matrices or K diagonals, if the type allows them."""
    same = covariance_type.dense == (stack.ndim == 3)
    given = covariance_type.unstack(stack if same else covariance_type.from_dense(stack))
    back = covariance_type.stack(given, stack.shape[-1])
    if not (stack == (back if same else covariance_type.to_dense(back))).all():
        raise ValueError(
            f"These covariances of shape {stack.shape} are not {covariance_type.name!r} ones, "
            f"which have shape {given.shape}. Use covariance_type='full'."
        )
    return given


def check_noise(weight: object, bounds: object, d: int, suffix: str = "") -> Noise | None:
    """The noise component, if there are `bounds`. Errors add `suffix` to the two names."""
    weight = check_number(f"noise_weight{suffix}", weight)
    if bounds is None and not weight:
        return None
    if bounds is None or weight > 1:
        raise ValueError(f"noise_weight{suffix} must be at most 1, and needs noise_bounds{suffix}.")
    low, high = check_parameter(f"noise_bounds{suffix}", bounds, (2, d))
    if not (low < high).all():
        raise ValueError(f"noise_bounds{suffix} must be lower bounds, then greater upper bounds.")
    return Noise(math.log(max(weight, 1e-300)), low, high)
