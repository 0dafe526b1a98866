"""Each library's EM. Each function returns `fit(n)`, which runs exactly n iterations."""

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
