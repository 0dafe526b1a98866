"""Gaussian mixtures by Riemannian optimization, on pymanopt."""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rgmm.optimizers import LBFGS, SGD, FiniteSum, WolfeLineSearcher

if TYPE_CHECKING:
    from rgmm.em import EM
    from rgmm.estimator import GaussianMixture, StudentMixture
    from rgmm.inference.classifier import MixtureClassifier
    from rgmm.inference.likelihood_ratio import likelihood_ratio_test
    from rgmm.kernels import active_kernel
    from rgmm.mixture import Mixture
    from rgmm.prior import Prior
    from rgmm.problem import GMMProblem
    from rgmm.selection import select_n_components
    from rgmm.structures import LowRank, Structure

__version__ = "0.1.0"

__all__ = [
    "EM",
    "LBFGS",
    "SGD",
    "FiniteSum",
    "GMMProblem",
    "GaussianMixture",
    "LowRank",
    "Mixture",
    "MixtureClassifier",
    "Prior",
    "Structure",
    "StudentMixture",
    "WolfeLineSearcher",
    "active_kernel",
    "likelihood_ratio_test",
    "select_n_components",
]

# Loaded on first use, so that users of the optimizers alone never import scikit-learn.
_HOMES = {
    "EM": "em",
    "GMMProblem": "problem",
    "GaussianMixture": "estimator",
    "LowRank": "structures",
    "Mixture": "mixture",
    "MixtureClassifier": "inference.classifier",
    "Prior": "prior",
    "Structure": "structures",
    "StudentMixture": "estimator",
    "active_kernel": "kernels",
    "likelihood_ratio_test": "inference.likelihood_ratio",
    "select_n_components": "selection",
}

# scikit-learn needs these, and Python refuses their first import once the main thread has ended.
with suppress(ImportError, RuntimeError):
    import_module("concurrent.futures.process")
    import_module("concurrent.futures.thread")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"rgmm.{_HOMES[name]}"), name)
    if name in ("datasets", "plot"):
        return import_module(f"rgmm.{name}")
    raise AttributeError(f"module 'rgmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "datasets", "optimizers", "plot"])
