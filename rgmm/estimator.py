"""The scikit-learn estimators. Their methods are in `rgmm.base_mixture`."""

from numpy.typing import ArrayLike
from pymanopt.optimizers.optimizer import Optimizer

from rgmm.base_mixture import BaseMixture
from rgmm.prior import Prior
from rgmm.structures import CovarianceOption
from rgmm.support.options import RandomState


class GaussianMixture(BaseMixture):
    """A Gaussian mixture, in place of scikit-learn's.

    Args:
        n_components: K, or "auto" to choose it.
        covariance_type: "full", "tied", "diag" or "spherical"; one of mclust's 14 names, such as
            "VVE"; a `LowRank`; or a `Structure`. All but the first four have (K, d, d) attributes.
        noise: Add a uniform component for stray rows, which `predict` labels -1.
        tol: The fit has converged once an iteration changes the cost per row by less.
        reg_covar: Added to the diagonal of each covariance. Off by default: the prior does its
            job in any units.
        max_iter: The most iterations on all rows, and in any one run on a sample.
        n_init: How many searches to run and finish. The best is kept.
        init_params: The kind of start: "auto" for a mix, or "kmeans", "k-means++", "random" or
            "random_from_data".
        weights_init, means_init, precisions_init: A start. Any of them means no search.
        random_state: A seed, `Generator` or `RandomState`. `None` uses NumPy's global state.
        warm_start: Start `fit` from the fitted model, unless the data has moved away from it.
        verbose: 1 prints the progress, and 2 also the cost.
        verbose_interval: Iterations between printed lines.
        solver: "auto", "lbfgs", "cg", "sgd", "trust-regions", "em", or a pymanopt optimizer,
            which then stops by its own rules. A named solver takes over once EM slows down, so an
            easy fit may never need it, and L-BFGS finishes after "sgd". `partial_fit` uses the
            solver for its first rows only.
        prior: "auto", "paper", `None` or a `Prior`.
        search_effort: Multiplies the work of the search for a good optimum. 0 is a single start,
            and 1000 the most.
        max_components: The largest K that "auto" may choose.
        missing: "marginalize" takes NaN, NA and masked values as missing; "raise" refuses them.
        frozen: The "weights", "means" or "covariances" to hold at their `*_init` values, as a
            dict of lists of components, or of `True` for all.
        half_life: The number of rows over which `partial_fit` halves the weight of older ones.
        progress: Show a progress bar, in a terminal or in Jupyter.
        n_jobs: Threads. The default is every core.

    Attributes:
        mixture_: The fitted `Mixture`.
        n_components_: K.
        weights_, means_, covariances_, precisions_, precisions_cholesky_: As in scikit-learn.
        noise_weight_, noise_bounds_: With `noise`, its weight and the (2, d) corners of its box.
        loadings_, unique_variances_: With `LowRank`, of the shapes (K, d, rank) and (K, d).
        structure_point_: With a `Structure`, the fitted point of its manifold.
        lower_bound_: The mean log-likelihood of the returned model on the training rows.
        lower_bounds_: The objective after each iteration, shifted to end at `lower_bound_`.
        converged_, n_iter_, n_features_in_, feature_names_in_: As in scikit-learn.
    """


class StudentMixture(BaseMixture):
    """A mixture of Student's t distributions, for clusters with heavy tails or skew.

    It has the arguments, methods and attributes of `GaussianMixture`. Its `covariances_` are scale
    matrices: for ν > 2, a component's covariance is ν / (ν − 2) times its scale matrix.

    Args:
        degrees_of_freedom: ν, shared by all components: a number of at least 1, or "auto" to learn
            it between 1 and 1000. The lower it is, the heavier the tails.

    Attributes:
        degrees_of_freedom_: The fitted ν.
    """

    def __init__(
        self,
        n_components: int | str = 1,
        *,
        degrees_of_freedom: float | str = "auto",
        covariance_type: CovarianceOption = "full",
        noise: bool = False,
        tol: float = 1e-6,
        reg_covar: float | None = None,
        max_iter: int = 1000,
        n_init: int = 1,
        init_params: str = "auto",
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        random_state: RandomState = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        solver: str | Optimizer = "auto",
        prior: str | Prior | None = "auto",
        search_effort: float = 1.0,
        max_components: int = 50,
        missing: str = "raise",
        frozen: dict[str, bool | list[int]] | None = None,
        half_life: float | None = None,
        progress: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            n_components,
            covariance_type=covariance_type,
            noise=noise,
            tol=tol,
            reg_covar=reg_covar,
            max_iter=max_iter,
            n_init=n_init,
            init_params=init_params,
            weights_init=weights_init,
            means_init=means_init,
            precisions_init=precisions_init,
            random_state=random_state,
            warm_start=warm_start,
            verbose=verbose,
            verbose_interval=verbose_interval,
            solver=solver,
            prior=prior,
            search_effort=search_effort,
            max_components=max_components,
            missing=missing,
            frozen=frozen,
            half_life=half_life,
            progress=progress,
            n_jobs=n_jobs,
        )
        self.degrees_of_freedom = degrees_of_freedom

    def __sklearn_is_fitted__(self) -> bool:
        return super().__sklearn_is_fitted__() and "degrees_of_freedom_" in vars(self)
