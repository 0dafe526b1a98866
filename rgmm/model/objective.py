"""What a fit minimizes: rows, a prior and frozen parameters, as terms of the core's problem."""

import math
from typing import NamedTuple

from rgmm.core.densities import Numbers
from rgmm.core.frozen import Frozen
from rgmm.core.m_step import maximize
from rgmm.core.parameters import Parameters
from rgmm.core.parametrizations import Augmented, Separate, Whitened
from rgmm.core.penalizer import Penalizer, Ridge
from rgmm.core.problem import Evaluation, evaluate
from rgmm.core.terms import ChosenByClass, Likelihood, Term
from rgmm.data import Data

_KEPT = 1e-4  # of a labelled row, in the weights: then none is 0, also in single precision


class Objective(NamedTuple):
    """What defines the cost. `data` may be a sample or batch that stands for all n rows."""

    data: Data
    penalizer: Penalizer
    n: float  # the total weight of the rows
    frozen: Frozen | None = None
    labels_set_weights: bool = True  # or else they only say what each class looks like

    def terms(self, correction: Numbers = 0.0, rows: Term | None = None) -> list[Term]:
        """The rows with their ridge, and the prior. `rows` may stand in for the kernel's term."""
        rows = rows or Likelihood(self.data)
        rows = Ridge(rows, self.penalizer.added_variances, correction)
        if self.labels_set_weights:
            return [rows, self.penalizer]
        labelled = self.data.class_counts(len(self.penalizer.zeta))
        return [rows, self.penalizer, ChosenByClass(labelled * (1 - _KEPT))]

    def parametrization(self, origin: Parameters) -> Whitened:
        """The paper's where it applies, in coordinates that the mixture `origin` sets."""
        if own := getattr(origin.covariance_type, "parametrization", None):  # a structure's
            return own(origin, self.frozen)
        if origin.covariance_type.augmented and not self.frozen:
            return Augmented(origin)
        return Separate(origin, self.frozen)

    def e_step(self, parameters: Parameters) -> Evaluation:
        """One pass. The cost is infinite if it overflows."""
        correction = self.penalizer.reg_covar_correction(parameters)
        return evaluate(self.terms(correction), self.n, parameters)

    def m_step(self, evaluation: Evaluation) -> Parameters:
        least = 1e-12 * self.n / self.data.n_rows
        return maximize(evaluation.moments, evaluation.parameters, self.frozen, least)


def checked(evaluation: Evaluation) -> Evaluation:
    if evaluation.cost == math.inf:
        raise OverflowError("The cost overflows")
    return evaluation
