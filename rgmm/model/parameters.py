"""A mixture's parameters as users give and get them. Each check returns a float64 copy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rgmm.model import linalg
from rgmm.model.components import Components
from rgmm.model.families import Family
from rgmm.model.forms import DENSE, Form
from rgmm.support.options import as_unmasked

_TYPED_WEIGHT_ERROR, _MAX_SUM_ERROR = 0.005, 0.05  # each weight may be rounded to two digits


class Parameters(NamedTuple):
    """Checked arrays, beside the factored form that is made from exactly these."""

    weights: np.ndarray
    covariances: np.ndarray  # a stack in the family's form
    components: Components

    @classmethod
    def checked(
        cls, family: Family, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike
    ) -> "Parameters":
        """The covariances have scikit-learn's shape for the family, or the shape (K, d, d)."""
        means = check_means("means", means)
        weights = check_weights("weights", weights, len(means))
        given, (n_components, d) = check_parameter("covariances", covariances), means.shape
        if given.shape == (n_components, d, d) != family.shape(n_components, d):
            given = compact(family, given, DENSE)
        stack, factors = check_matrices("covariances", given, family, means.shape)
        return cls(weights, stack, Components.from_factors(family, weights, means, factors))

    @classmethod
    def of(cls, components: Components) -> "Parameters":
        family, weights, d = components.family, components.weights, components.means.shape[1]
        # A spherical stack's repeats may differ in the last bit, and only one is stored.
        covariances = family.stack(family.unstack(components.covariances), d)
        factors = family.form.factor(covariances)
        plain = Components.from_factors(family, weights, components.means.copy(), factors)
        return cls(weights, covariances, plain)

    def attributes(self) -> dict[str, np.ndarray]:
        """scikit-learn's fitted arrays."""
        family, form = self.components.family, self.components.family.form
        # Its factor of the precision is upper triangular: the other order from ours.
        flipped = form.invert(form.factor(np.flip(self.covariances, form.axes)))
        roots = form.transpose(np.flip(flipped, form.axes))
        return {
            "weights_": self.weights.copy(),
            "means_": self.components.means.copy(),
            "covariances_": family.unstack(self.covariances).copy(),
            "precisions_cholesky_": family.unstack(roots).copy(),
            "precisions_": family.unstack(form.gram(roots)).copy(),
        }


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


def check_weights(name: str, value: object, n_components: int, any_sum: bool = False) -> np.ndarray:
    weights = check_parameter(name, value, (n_components,))
    total, slack = weights.sum(), min(_TYPED_WEIGHT_ERROR * n_components, _MAX_SUM_ERROR)
    if weights.min() < 0 or not (total > 0 if any_sum else abs(total - 1) <= slack + 1e-12):
        raise ValueError(
            f"{name} must be at least 0 and sum to 1; the smallest is {weights.min():g} and the "
            f"sum {total:g}. Divide them by their sum."
        )
    return weights if abs(total - 1) < 1e-12 else weights / total


def check_stack(name: str, value: object, family: Family, sizes: tuple[int, ...]) -> np.ndarray:
    """An array of scikit-learn's shape for the family and the `sizes` (K, d), as a stack."""
    array, shape = check_parameter(name, value), family.shape(*sizes)
    if array.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape} for covariance_type={family.name!r}; got "
            f"{array.shape}. Reshape it, or change covariance_type."
        )
    return family.stack(array, sizes[1])


def check_matrices(
    name: str, value: object, family: Family, sizes: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """A stack of symmetric positive definite matrices, and their factors."""
    stack, form = check_stack(name, value, family, sizes), family.form

    def factor(given: np.ndarray) -> np.ndarray:
        if form is DENSE and not linalg.is_symmetric(given):
            raise np.linalg.LinAlgError
        return form.factor(form.symmetrize(given))

    fault = "symmetric positive definite. Symmetrize it, or add a small amount to its diagonal."
    fault = fault if form is DENSE else "positive. Give values above 0."
    return form.symmetrize(stack), _each(factor, stack, name, fault)


def factors_from_precisions(
    name: str, value: object, family: Family, sizes: tuple[int, ...]
) -> np.ndarray:
    form, precisions = family.form, check_matrices(name, value, family, sizes)[0]
    flipped = form.factor(np.flip(precisions, form.axes))
    return form.invert(form.transpose(np.flip(flipped, form.axes)))


def factors_from_roots(
    name: str, value: object, family: Family, sizes: tuple[int, ...]
) -> np.ndarray:
    """From any U with U Uᵀ the precision: users set lower factors as well as upper ones."""
    form = family.form

    def factor(roots: np.ndarray) -> np.ndarray:
        if form is DENSE:
            roots = np.asarray(np.linalg.qr(form.transpose(roots), mode="r"))
            roots *= np.sign(form.diagonal(roots))[..., None]
        if not form.diagonal(roots).min() > 0:
            raise np.linalg.LinAlgError
        return form.invert(roots)

    fault = "the factor of a positive definite precision. Give one with a positive diagonal."
    return _each(factor, check_stack(name, value, family, sizes), name, fault)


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


def compact(family: Family, stack: np.ndarray, form: Form) -> np.ndarray:
    """From K covariances in `form` to scikit-learn's shape, if the family allows them."""
    same = form is family.form
    given = family.unstack(stack if same else family.form.from_dense(stack))
    back = family.stack(given, stack.shape[-1])
    if not (stack == (back if same else family.form.to_dense(back))).all():
        raise ValueError(
            f"These covariances of shape {stack.shape} are not {family.name!r} ones, which "
            f"have shape {given.shape}. Use covariance_type='full'."
        )
    return given
