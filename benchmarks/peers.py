"""Each library's EM. Each function returns `fit(n)`, which runs exactly n iterations."""

import numpy as np
import sklearn.mixture

import rgmm
from benchmarks import workloads


def ours(X, start, **options):
    def fit(n):
        # A problem remembers its last passes, so each fit gets a new one.
        problem = rgmm.GMMProblem(X, start.n_components, **options)
        optimizer = rgmm.EM(max_iterations=n, min_gradient_norm=0)
        if optimizer.run(problem, initial_point=problem.to_point(start)).iterations < n:
            raise RuntimeError("rgmm stopped early")

    return fit


def scikit_learn(X, start, covariance_type="full"):
    arguments = workloads.as_arguments(start, covariance_type)
    return lambda n: sklearn.mixture.GaussianMixture(tol=0, max_iter=n, **arguments).fit(X)


def onedal(X, start, covariance_type="full"):
    import daal4py

    storage, covariances = "full", [each.copy() for each in start.covariances]
    if covariance_type == "diag":
        storage, covariances = "diagonal", [each.diagonal()[None].copy() for each in covariances]

    def fit(n):
        em = daal4py.em_gmm(
            start.n_components, maxIterations=n, accuracyThreshold=0, covarianceStorage=storage
        )
        result = em.compute(X, start.weights[None].copy(), start.means.copy(), covariances)
        if result.nIterations.item() < n:
            raise RuntimeError("oneDAL stopped early")

    return fit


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


def pygmmis(X, start):
    """It reads NaN as missing, and runs one process on each core."""
    import pygmmis

    def fit(n):
        model = pygmmis.GMM(start.n_components, start.n_features)
        model.amp[:], model.mean[:], model.covar[:] = start.weights, start.means, start.covariances
        pygmmis.fit(model, X, init_method="none", miniter=n, maxiter=n)
        if not np.isfinite(model.mean).all():
            raise RuntimeError("pygmmis diverged")

    return fit
