"""The estimator's options, checked once, as a frozen value."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pymanopt.optimizers import NelderMead, ParticleSwarm
from pymanopt.optimizers.optimizer import Optimizer

from rgmm.data.columns import allows_missing
from rgmm.model.families import Family, family_named
from rgmm.model.frozen import Frozen
from rgmm.prior import Prior, check_prior
from rgmm.search.starts import SKLEARN_METHODS
from rgmm.support.options import RandomState, check_choice, check_count, check_flag, check_number

SOLVERS = ("auto", "lbfgs", "cg", "sgd", "trust-regions", "em")


class Given(NamedTuple):
    """The parts of a start. Their values are checked once the number of columns is known."""

    weights: object
    means: object
    precisions: object

    def __bool__(self) -> bool:
        return any(part is not None for part in self)


@dataclass(frozen=True, kw_only=True)
class Settings:
    n_components: int  # K, or its bound if `choose`
    choose: bool
    family: Family
    tol: float
    padding: float
    max_iter: int
    n_init: int
    init_params: str
    given: Given
    frozen: Frozen | None
    random_state: RandomState
    warm_start: bool
    verbose: int
    verbose_interval: int
    solver: str | Optimizer
    prior: str | Prior | None
    search_effort: float
    missing: bool
    half_life: float | None
    progress: bool
    n_jobs: int | None

    @property
    def automatic_prior(self) -> bool:
        return isinstance(self.prior, str) and self.prior == "auto"

    @classmethod
    def checked(cls, options: Mapping[str, Any], *, labelled: bool = False) -> "Settings":
        """From the estimator's arguments, which users may have set to anything."""
        family = family_named(options["covariance_type"])
        given = Given(*(options[f"{name}_init"] for name in Given._fields))
        size = options["n_components"]
        bound = check_count("max_components", options["max_components"])
        choose = isinstance(size, str) and size == "auto"
        size = bound if choose else check_count("n_components, unless it is 'auto',", size)
        if choose and (given or options["frozen"]):
            raise ValueError(
                "n_components='auto' cannot be combined with a given start or frozen parameters, "
                "which fix the number of components. Give that number."
            )
        if choose and labelled:
            raise ValueError(
                "n_components='auto' cannot be combined with labels, which number the components. "
                "Give their number."
            )
        check_prior(options["prior"])
        verbose, padding, half_life = options["verbose"], options["reg_covar"], options["half_life"]
        verbose = int(verbose) if isinstance(verbose, bool | np.bool_) else verbose
        if half_life is not None:
            half_life = check_number("half_life", half_life, positive=True)
        return cls(
            n_components=size,
            choose=choose,
            family=family,
            tol=check_number("tol", options["tol"]),
            padding=0.0 if padding is None else check_number("reg_covar", padding),
            max_iter=check_count("max_iter", options["max_iter"], minimum=0),
            n_init=check_count("n_init", options["n_init"]),
            init_params=check_choice(
                "init_params", options["init_params"], ("auto", *SKLEARN_METHODS)
            ),
            given=given,
            frozen=_frozen(options["frozen"], family, size, given),
            random_state=options["random_state"],
            warm_start=check_flag("warm_start", options["warm_start"]),
            verbose=check_count("verbose", verbose, minimum=0),
            verbose_interval=check_count("verbose_interval", options["verbose_interval"]),
            solver=_solver(options["solver"]),
            prior=options["prior"],
            search_effort=check_number("search_effort", options["search_effort"]),
            missing=allows_missing(options["missing"]),
            half_life=half_life,
            progress=check_flag("progress", options["progress"]),
            n_jobs=options["n_jobs"],
        )


def _solver(solver: object) -> str | Optimizer:
    if isinstance(solver, NelderMead | ParticleSwarm):
        raise ValueError(
            f"{solver} starts from many points, and solver must descend from one. Use an "
            "optimizer that follows the gradient."
        )
    if isinstance(solver, Optimizer):
        return solver
    return check_choice("solver, unless it is a pymanopt optimizer,", solver, SOLVERS)


def _frozen(option: object, family: Family, n_components: int, given: Given) -> Frozen | None:
    frozen = Frozen.checked(option, family, n_components)
    for name, mask, source, value in zip(
        Frozen._fields, frozen or (), Given._fields, given, strict=False
    ):
        if mask.any() and value is None:
            raise ValueError(
                f"frozen holds the {name} at their given values, but {source}_init is None. "
                f"Give {source}_init, or leave {name!r} out of frozen."
            )
    return frozen
