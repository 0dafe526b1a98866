"""The estimator's options, checked once, as a frozen value."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pymanopt.optimizers import NelderMead, ParticleSwarm
from pymanopt.optimizers.optimizer import Optimizer

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.densities import Density, density_with
from rgmm.core.frozen import Frozen
from rgmm.data.columns import allows_missing
from rgmm.model.naming import Names, aligned
from rgmm.prior import Prior, check_prior
from rgmm.search.sample_em import HEAVY_TAILED
from rgmm.search.starts import SKLEARN_METHODS
from rgmm.structures import Structure, attribute_type_of, covariance_type_of
from rgmm.support.options import (
    MAX_REPEATS,
    MAX_SIZE,
    RandomState,
    check_choice,
    check_count,
    check_flag,
    check_number,
)

SOLVERS = ("auto", "lbfgs", "cg", "sgd", "trust-regions", "em")
MAX_SEARCH_EFFORT = 1000


class InitialParameters(NamedTuple):
    """The parts of a start. Their values are checked once the number of columns is known."""

    weights: object
    means: object
    precisions: object

    def __bool__(self) -> bool:
        return any(part is not None for part in self)


@dataclass(frozen=True, kw_only=True)
class Settings:
    n_components: int  # K, or its bound if `choose_k`
    choose_k: bool
    covariance_type: CovarianceType
    attribute_type: CovarianceType  # gives the shapes of `precisions_init` and `covariances_`
    density: Density
    learns_degrees_of_freedom: bool  # starting from those of `density`
    noise: bool
    tol: float
    reg_covar: float
    max_iter: int
    n_init: int
    init_params: str
    initial: InitialParameters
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
    largest: int = 0  # the largest K among the fits with which this one is compared
    tests_shares: bool = True  # whether labels may be found not to tell how common a class is

    @property
    def automatic_prior(self) -> bool:
        return isinstance(self.prior, str) and self.prior == "auto"

    @classmethod
    def checked(cls, estimator: Any, names: Names, *, labelled: bool) -> "Settings":
        """From the estimator's arguments, which users may have set to anything.

        Those that carry column names are put in the order of `names`.
        """
        covariance_type = covariance_type_of(estimator.covariance_type)
        given = InitialParameters(
            estimator.weights_init,
            aligned("means_init", estimator.means_init, names),
            aligned("precisions_init", estimator.precisions_init, names),
        )
        size = estimator.n_components
        bound = check_count("max_components", estimator.max_components, maximum=MAX_SIZE)
        choose = isinstance(size, str) and size == "auto"
        size = (
            bound
            if choose
            else check_count("n_components, unless it is 'auto',", size, maximum=MAX_SIZE)
        )
        if choose and (given or estimator.frozen):
            raise ValueError(
                "n_components='auto' cannot be combined with a given start or frozen parameters, "
                "which fix the number of components. Give that number."
            )
        if choose and isinstance(estimator.covariance_type, Structure):
            raise ValueError(
                "n_components='auto' cannot be combined with a Structure, whose manifold is made "
                "for one number of components. Fit one for each number, and compare their bic."
            )
        if choose and labelled:
            raise ValueError(
                "n_components='auto' cannot be combined with labels, which number the components. "
                "Give their number."
            )
        verbose = estimator.verbose
        reg_covar = estimator.reg_covar
        half_life = estimator.half_life
        verbose = int(verbose) if isinstance(verbose, bool | np.bool_) else verbose
        if half_life is not None:
            half_life = check_number("half_life", half_life, positive=True)
        nu = getattr(estimator, "degrees_of_freedom", math.inf)
        learns = isinstance(nu, str) and nu == "auto"
        if (effort := check_number("search_effort", estimator.search_effort)) > MAX_SEARCH_EFFORT:
            raise ValueError(
                f"search_effort must be at most {MAX_SEARCH_EFFORT}; got {effort:g}. It multiplies "
                "the number of starts, and 1 to 10 is usual."
            )
        return cls(
            n_components=size,
            choose_k=choose,
            covariance_type=covariance_type,
            attribute_type=attribute_type_of(estimator.covariance_type),
            density=HEAVY_TAILED if learns else density_with(nu),
            learns_degrees_of_freedom=learns,
            noise=check_flag("noise", estimator.noise),
            tol=check_number("tol", estimator.tol),
            reg_covar=0.0 if reg_covar is None else check_number("reg_covar", reg_covar),
            max_iter=check_count("max_iter", estimator.max_iter, minimum=0),
            n_init=check_count("n_init", estimator.n_init, maximum=MAX_REPEATS),
            init_params=check_choice(
                "init_params", estimator.init_params, ("auto", *SKLEARN_METHODS)
            ),
            initial=given,
            frozen=_frozen(estimator.frozen, covariance_type, size, given),
            random_state=estimator.random_state,
            warm_start=check_flag("warm_start", estimator.warm_start),
            verbose=check_count("verbose", verbose, minimum=0),
            verbose_interval=check_count("verbose_interval", estimator.verbose_interval),
            solver=_solver(estimator.solver),
            prior=check_prior(estimator.prior, names),
            search_effort=effort,
            missing=allows_missing(estimator.missing),
            half_life=half_life,
            progress=check_flag("progress", estimator.progress),
            n_jobs=estimator.n_jobs,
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


def _frozen(
    option: object, covariance_type: CovarianceType, n_components: int, given: InitialParameters
) -> Frozen | None:
    frozen = Frozen.checked(option, covariance_type, n_components)
    if frozen and frozen.covariances.any() and covariance_type.structured:
        raise ValueError(
            "The covariances of a structure cannot be frozen, since they follow from its "
            "parameters. Use covariance_type='full', or a Structure that holds them constant."
        )
    for name, mask, source, value in zip(
        Frozen._fields, frozen or (), InitialParameters._fields, given, strict=False
    ):
        if mask.any() and value is None:
            raise ValueError(
                f"frozen holds the {name} at their given values, but {source}_init is None. "
                f"Give {source}_init, or leave {name!r} out of frozen."
            )
    return frozen
