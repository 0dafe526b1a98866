"""A Wolfe line search, L-BFGS and SGD for any pymanopt problem."""

from rgmm.optimizers.base import History, Iterate, Result
from rgmm.optimizers.finite_sum import FiniteSum
from rgmm.optimizers.lbfgs import LBFGS
from rgmm.optimizers.line_search import LineSearchResult, LineSearchStatus, WolfeLineSearcher
from rgmm.optimizers.schedules import ConstantOverSqrtT, ExponentialDecay
from rgmm.optimizers.sgd import SGD

__all__ = [
    "LBFGS",
    "SGD",
    "ConstantOverSqrtT",
    "ExponentialDecay",
    "FiniteSum",
    "History",
    "Iterate",
    "LineSearchResult",
    "LineSearchStatus",
    "Result",
    "WolfeLineSearcher",
]
