"""Standard errors from the observed information: the Hessian of the fit's own cost.

Its columns are differences of the gradient along a basis of the free parameters, one pass each. So
whatever the cost knows of, such as missing values, labels or the prior, is in it too. The model
with the most parameters has a closed form, in louis.py.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rgmm.core.frozen import Frozen
from rgmm.core.manifold import Point, arrays_of
from rgmm.core.parameters import Parameters
from rgmm.core.parametrizations import Separate
from rgmm.core.problem import evaluate, gradient_of
from rgmm.inference import louis
from rgmm.model.objective import Objective
from rgmm.structures.parametrization import Mapped
from rgmm.support.memory import check_memory

_MAX_PARAMETERS = 5000
_STEP = 1e-6  # in deviations
_SINGULAR = 2e-5  # the least share of their information that the rows must keep in any direction
_SMALLER = "Use a simpler covariance_type or fewer columns, or method='bootstrap'."


class Errors(NamedTuple):
    """Each is in the order of `estimates`."""

    standard_errors: np.ndarray
    remaining: np.ndarray  # what a Newton step would still change


def estimates(parameters: Parameters) -> np.ndarray:
    """All weights, the means and the stack of covariances, as one vector."""
    parts = np.exp(parameters.all_log_weights), parameters.means, parameters.covariances
    return np.concatenate(parts, axis=None)


def observed_errors(objective: Objective, fit: Parameters, n_parameters: int) -> Errors:
    if n_parameters > _MAX_PARAMETERS:
        raise ValueError(
            f"The model has too many parameters ({n_parameters:,}) for their information matrix, "
            f"whose time and memory limit it to {_MAX_PARAMETERS:,}. {_SMALLER}"
        )
    check_memory(48 * n_parameters * estimates(fit).size, "The information matrix", _SMALLER)
    # A mean far from 0 cannot move by a small step.
    offsets = np.abs(fit.means) * np.sqrt(fit.covariance_type.column_squares(fit.whiteners))
    step = min(max(_STEP, 1e-8 * np.sqrt(offsets.max())), 0.01)
    if louis.applies(objective, fit):
        gradient, hessian, jacobian = louis.derivatives(objective, fit)
    else:
        try:
            gradient, hessian, jacobian = differences(objective, fit, step)
        except np.linalg.LinAlgError:  # at a floor, the least change takes an endless step
            hessian = np.zeros((1, 1))
    root = _inverse_root(hessian, step)
    changes = root @ jacobian
    return Errors(
        np.linalg.norm(changes, axis=0) / np.sqrt(objective.data.size), root @ gradient @ changes
    )


def differences(
    objective: Objective, fit: Parameters, step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cost's gradient and Hessian, and the Jacobian of the `estimates`."""
    structured = fit.covariance_type.structured
    chart = Mapped(fit, objective.frozen) if structured else Separate(fit, objective.frozen)
    manifold = chart.manifold
    point = chart.point(fit)
    basis = _basis(chart, point, fit, objective.frozen)
    terms = objective.terms(objective.penalizer.reg_covar_correction(fit))

    def derivatives(at: Point) -> tuple[np.ndarray, np.ndarray]:
        """The cost's slope along each vector of the basis, and the estimates."""
        evaluation = evaluate(terms, objective.n, *chart.parameters(at))
        gradient = chart.riemannian_gradient(at, gradient_of(evaluation, objective.n))
        slopes = basis @ manifold.flatten(manifold.embedding(at, gradient))
        return slopes, estimates(evaluation.parameters)

    def moved(coefficients: np.ndarray) -> Point:
        parts = manifold.unflatten(coefficients)
        if structured:
            return manifold.retraction(
                point, manifold.euclidean_to_riemannian_gradient(point, parts)
            )
        return list(map(np.add, point, parts))  # at the origin, the metric is Euclidean

    gradient, centre = derivatives(point)
    hessian = np.empty((len(gradient), len(gradient)))
    jacobian = np.empty((len(gradient), len(centre)))
    for i in range(len(gradient)):
        hessian[i], jacobian[i] = derivatives(
            moved(step * (np.eye(1, len(gradient), i)[0] @ basis))
        )
    jacobian -= centre
    jacobian[np.abs(jacobian) < 4e-16 * np.abs(centre)] = 0  # round-off in a fixed parameter
    return gradient, (hessian - gradient) / step, jacobian / step


def _basis(
    chart: Separate | Mapped, point: Point, fit: Parameters, frozen: Frozen | None
) -> sparse.csr_matrix:
    """A row for each free parameter: a Euclidean gradient, whose Riemannian one it moves along."""
    K, d = fit.means.shape
    frozen = frozen or Frozen(*(np.zeros(size, bool) for size in (K, K, len(fit.factors))))
    means = sparse.identity(K * d, format="csr")[np.repeat(~frozen.means, d)]
    free = np.flatnonzero(frozen.free_weights(fit))[:-1]  # the last is what the others leave
    logits = np.eye(len(point[-1]))[free]
    if isinstance(chart, Mapped):
        if len(point) < len(arrays_of(point)):
            raise ValueError("The information needs a manifold of arrays. Use method='bootstrap'.")
        own = chart.basis(point, np.eye(d)).T
    else:
        size = point[1].shape[-1]
        entries = sparse.identity(size ** (1 + fit.covariance_type.dense), format="csr")
        if fit.covariance_type.dense:
            rows, columns = np.triu_indices(d)
            entries = entries[rows * d + columns] + entries[columns * d + rows]
        own = sparse.kron(np.eye(len(fit.factors))[~frozen.covariances], entries)
    return sparse.block_diag([means, own, logits], format="csr")


def _inverse_root(hessian: np.ndarray, step: float) -> np.ndarray:
    """R with Rᵀ R = H⁻¹."""
    sizes = np.sqrt(np.abs(hessian.diagonal())) + 1e-150
    scaled = (hessian + hessian.T) / 2 / np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(scaled) if np.isfinite(scaled).all() else (0 * sizes, scaled)
    if values.min(initial=1) < _SINGULAR * step / _STEP:
        raise ValueError(
            "The information is singular, or the fit is no maximum of it. Components may coincide "
            "or be empty, or a variance may rest on a floor, a constant column or reg_covar. Use a "
            "smaller model, fitted to convergence on these rows, or method='bootstrap'."
        )
    return (vectors / np.sqrt(values)).T / sizes
