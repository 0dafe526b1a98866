"""Hosseini and Sra's problem: the penalized cost and its gradient, declared to pymanopt.

With y = [x; 1], component j is one positive definite matrix S_j = [[Σ + s μ μᵀ, s μ], [s μᵀ, s]],
whose corner s is 1 at an optimum. The weights α are the softmax of K − 1 logits and a zero. Σ, μ
and the logits are the paper's U, t and ω. The cost is −L / n for n rows, where

    L = Σ_i log Σ_j α_j q(y_i; S_j) exp(−½ tr(R S_j⁻¹))
      + Σ_j [ζ log α_j − ½ ρ log det S_j − ½ tr(Ψ S_j⁻¹) + ½ (ρ − κ) log s_j + ½ κ],

    q(y; S) = √(2πe) p_N(y; 0, S),        Ψ = [[Λ + κ λ λᵀ, κ λ], [κ λᵀ, κ]].

At s = 1, q is the normal density p_N(x; μ, Σ); the paper prints 2π for √(2π). The second line is
the paper's penalizer, with its β = 1 and its scalar α inside Λ. It acts as imaginary rows: ζ for
each weight, ρ with the scatter Λ for each matrix, and κ at λ for each mean. The paper has ρ = κ,
and the term in log s keeps s = 1 for any other prior. The ridge R, a diagonal matrix whose last
entry is 0, is ours too.

The responsibility r_ij, the paper's w, is component j's share of row i's sum. With the counts
N = Σ_i r_ij and the moments M = Σ_i r_ij y_i y_iᵀ, the Euclidean gradient of L is

    for S_j:      ½ S⁻¹ (M + N R + Ψ − (N + ρ) S) S⁻¹, and ½ (ρ − κ) / s more in the corner
    for logit j:  N + ζ − (n + K ζ) α_j.

For the upper triangular F with S = F Fᵀ, the first is ½ F⁻ᵀ G F⁻¹, where the *whitened* G does not
depend on the data's units or origin. The rows and the prior each report whitened `Moments`
(terms.py), which add up. `gradient_of` takes from them what G's blocks need, for any covariance
type and density, and `Augmented` (parametrizations.py) assembles G.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pymanopt

from rgmm.core.curvature import hessian_product
from rgmm.core.densities import Numbers
from rgmm.core.manifold import Point, arrays_of
from rgmm.core.parameters import Parameters
from rgmm.core.parametrizations import Gradient, Parametrization
from rgmm.core.terms import Moments, Term


class Evaluation(NamedTuple):
    """The outcome of one pass over the rows."""

    parameters: Parameters
    moments: Moments  # of all terms together
    cost: float


def evaluate(
    terms: Sequence[Term], n: float, parameters: Parameters, offsets: Numbers = 0.0
) -> Evaluation:
    """The cost −L / n. An offset is log q − log p_N(x; μ, Σ), which is ½ (1 − log s − 1 / s)."""
    total = reduce(Moments.plus, [term.moments(parameters, offsets) for term in terms])
    cost = -total.value / n
    overflowed = not cmath.isfinite(cost + total.second.sum())  # complex in a Hessian product
    return Evaluation(parameters, total, math.inf if overflowed else cost)


def gradient_of(evaluation: Evaluation, n: float) -> Gradient:
    """The cost's derivatives: −1 / n times those of L."""
    parameters, total, _ = evaluation
    for_covariances = total.second.copy()  # M + N R + Ψ − (N + ρ) S, whitened, in Σ's block
    parameters.covariance_type.diagonal(for_covariances)[...] -= total.matrix_counts[:, None]
    alpha = np.exp(parameters.all_log_weights)
    for_logits = total.weight_counts - total.weight_counts.sum() * alpha
    return Gradient(
        covariances=for_covariances / -n,
        means=total.first / -n,
        offsets=total.counts / -n,
        logits=for_logits / -n,
    )


class MixtureProblem(pymanopt.Problem):
    """−L / n on a parametrization's manifold: SPD(d+1)^K × Euclidean(K−1) for the paper's.

    Args:
        terms: Those whose sum is L: the rows and the prior.
        parametrization: Maps a point to a mixture, and pulls a `Gradient` back to the point.
        n: The total weight of the rows.
        preconditioner: As for `pymanopt.Problem`.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        parametrization: Parametrization,
        n: float,
        preconditioner: Callable[[Point, Point], Point] | None = None,
    ) -> None:
        self._terms = terms
        self._parametrization = parametrization
        self._n = n
        self._recent: list[tuple[list[bytes], Evaluation]] = []
        declare = pymanopt.function.numpy(parametrization.manifold)

        @declare
        def cost(*point: np.ndarray) -> float:
            return self._evaluate(point).cost

        @declare
        def euclidean_gradient(*point: np.ndarray) -> Point:
            return parametrization.pull_back(point, gradient_of(self._evaluate(point), n))

        @declare
        def euclidean_hessian(*point_and_vector: np.ndarray) -> Point:
            return hessian_product(euclidean_gradient, point_and_vector)

        super().__init__(
            parametrization.manifold,
            cost,
            euclidean_gradient=euclidean_gradient,
            euclidean_hessian=euclidean_hessian,
            preconditioner=preconditioner,
        )

    def _evaluate(self, point: Point) -> Evaluation:
        """The pass at a point. The cost and the gradient share it."""
        key = key_of(point)
        for known, evaluation in self._recent:
            if known == key:
                return evaluation
        evaluation = self._pass(self._terms, point)
        if point[-1].dtype.kind != "c":  # a Hessian product's point never comes again
            self._remember(point, evaluation)
        return evaluation

    def _pass(self, terms: Sequence[Term], point: Point) -> Evaluation:
        return evaluate(terms, self._n, *self._parametrization.parameters(point))

    def _remember(self, point: Point, evaluation: Evaluation) -> None:
        """Keep the last two, since a line search may return to its previous trial."""
        self._recent = [(key_of(point), evaluation), *self._recent[:1]]


def key_of(point: Point) -> list[bytes]:
    """Points are known by their values, since users edit them in place."""
    return [part.tobytes() for part in arrays_of(point)]
