"""What a user sees of a `GMMProblem`, and a cost of their own on its manifold."""

import math

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pymanopt
import pytest
from autograd.scipy.special import logsumexp
from numpy.testing import assert_allclose

import rgmm
from tests.helpers import TYPES, draw
from tests.test_problem import general_point

X = draw(80)[0] * [1, 30, 0.01] + [0, 1000, -5]


def papers_cost(problem, rows, nu, strength):
    """The paper's cost up to a constant. Its ρ and κ are `strength`, and its ζ is 1 or 0."""
    n, d = rows.shape
    Y = np.column_stack([rows, np.ones(n)])
    Psi = strength * Y.T @ Y / n  # Λ and λ are the rows' covariance and mean

    @pymanopt.function.autograd(problem.manifold)
    def cost(matrices, logits):
        log_alpha = anp.append(logits, 0.0) - logsumexp(anp.append(logits, 0.0))
        terms, log_prior = [], bool(strength) * anp.sum(log_alpha)
        for S, log_weight in zip(matrices, log_alpha, strict=True):
            inverse, log_det = anp.linalg.inv(S), anp.linalg.slogdet(S)[1]
            t = anp.sum(anp.dot(Y, inverse) * Y, axis=1)
            distance = t if nu == math.inf else (nu + d) * anp.log(nu - 1 + t)
            terms.append(log_weight - (log_det + distance) / 2)
            log_prior -= (strength * log_det + anp.sum(Psi * inverse)) / 2
        return -(anp.sum(logsumexp(anp.stack(terms), axis=0)) + log_prior) / n

    return pymanopt.Problem(problem.manifold, cost)


@pytest.mark.parametrize(("nu", "prior"), [(math.inf, None), (math.inf, "paper"), (4, None)])
def test_the_papers_cost_on_standardized_rows_has_our_gradient(nu, prior):
    problem = rgmm.GMMProblem(X, 3, degrees_of_freedom=nu, prior=prior)
    own = papers_cost(problem, problem.standardize(X), nu, 0.01 if prior else 0.0)
    points = [general_point(problem, np.random.default_rng(seed)) for seed in range(2)]
    for point in points:
        gradients = problem.euclidean_gradient(point), own.euclidean_gradient(point)
        for ours, theirs in zip(*gradients, strict=True):
            assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)
    assert np.ptp([problem.cost(point) - own.cost(point) for point in points]) < 1e-10


@pytest.mark.parametrize("kind", TYPES[1:])
def test_the_means_of_a_point_describe_the_standardized_rows(kind):
    problem = rgmm.GMMProblem(X, 3, covariance_type=kind)
    point = problem.initial_point(random_state=0, refine=False)
    assert_allclose(problem.standardize(problem.to_mixture(point).means), point[0], atol=1e-9)


def test_standardize_matches_names_keeps_nan_and_checks_the_width():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    problem = rgmm.GMMProblem(frame, 2)
    assert_allclose(problem.standardize(frame[["c", "a", "b"]]), problem.standardize(X))
    assert np.isnan(problem.standardize([[0, np.nan, 0]])).tolist() == [[False, True, False]]
    with pytest.raises(ValueError, match="2 columns"):
        problem.standardize(X[:, :2])


def test_a_problem_shows_only_documented_members():
    pymanopts = "manifold cost preconditioner euclidean_gradient riemannian_gradient"
    pymanopts += " euclidean_hessian riemannian_hessian"
    ours = "n_components n_features covariance_type initial_point to_mixture to_point standardize"
    ours += " data_passes n_terms batch_size step_size evaluate_batch gradient_coordinates"
    ours += " precondition_coordinates em_step thread_limits"
    shown = {name for name in dir(rgmm.GMMProblem(X, 2)) if not name.startswith("_")}
    assert shown == {*pymanopts.split(), *ours.split()}
