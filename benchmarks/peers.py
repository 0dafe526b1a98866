"""Other libraries' EM. Each function returns `fit(n)`, which runs exactly n iterations."""

import warnings

import sklearn.mixture
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

import rgmm
from benchmarks import timing, workloads


def sklearn_from(start, **options):
    """scikit-learn runs its `init_params` even when given a start, so ask for the cheapest."""
    arguments = workloads.as_arguments(start)
    return sklearn.mixture.GaussianMixture(
        start.n_components, init_params="random_from_data", random_state=0, **arguments, **options
    )


def fit_quietly(model, X):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(X)


def scikit_learn(X, start):
    return lambda n: fit_quietly(sklearn_from(start, tol=0, max_iter=n), X)


def gmmx(X, start):
    import jax
    from gmmx import EMFitter, GaussianMixtureModelJax

    jax.config.update("jax_enable_x64", False)  # importing pymanopt turns it on
    rows = jax.numpy.asarray(X, dtype="float32")
    parts = (each.astype("float32") for each in (start.means, start.covariances, start.weights))
    model = GaussianMixtureModelJax.from_squeezed(*parts)

    def fit(n):
        if int(EMFitter(max_iter=n, tol=0.0).fit(rows, model).n_iter) < n:
            raise RuntimeError("gmmx stopped early on a likelihood of NaN")

    return fit


def pomegranate(X, start):
    import torch
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    rows = torch.from_numpy(X)

    def fit(n):
        parts = zip(torch.tensor(start.means), torch.tensor(start.covariances), strict=True)
        normals = [Normal(mean, covariance, check_data=False) for mean, covariance in parts]
        model = GeneralMixtureModel(normals, check_data=False).double()
        for _ in range(n):
            model.summarize(rows)
            model.from_summaries()

    return fit


def mlpack(X, start):
    """It takes no start, and counts its first likelihood as an iteration."""
    from mlpack import gmm_train

    options = {"tolerance": 1e-300, "kmeans_max_iterations": 1, "seed": 1}
    return lambda n: gmm_train(
        gaussians=start.n_components, input_=X.copy(), max_iterations=n + 1, **options
    )


PEERS = {
    "scikit-learn": scikit_learn,
    "gmmx (float32)": gmmx,
    "pomegranate": pomegranate,
    "mlpack": mlpack,
}


def iteration_seconds(fit):
    """A longer fit less a shorter one, which cancels the set-up."""
    fit(1)
    short = timing.typical(lambda: fit(1), 0.3)[0]
    extra = int(min(max(1 / short, 2), 10))
    fit(1 + extra)  # untimed, since JAX compiles for each count
    return (timing.typical(lambda: fit(1 + extra), 0.7)[0] - short) / extra


def warm_up():
    """Load both libraries and the compiled kernel before any stopwatch runs."""
    X = workloads.overlapping(20_000, 10, 3, 3)
    for library in (rgmm, sklearn.mixture):
        library.GaussianMixture(3, random_state=0).fit(X)


def sklearn_threads(X, n_components):
    """The thread count on which scikit-learn iterates fastest."""
    X = X[: int(2e9 / n_components / X.shape[1] ** 2)]
    fit = scikit_learn(X, workloads.common_start(X, n_components, 0))
    return best_blas_threads(lambda: fit(2))[0]


def best_blas_threads(function):
    """The thread count on which `function` is fastest, and its seconds there."""
    seconds = {}
    for count in timing.THREAD_COUNTS:
        with threadpool_limits(count):
            seconds[count] = timing.typical(function, 0.5)[0]
    return min(seconds.items(), key=lambda item: item[1])
