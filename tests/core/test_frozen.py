import numpy as np
import pytest
from numpy.testing import assert_allclose

import rgmm
from rgmm.core.covariance_types import covariance_type_named
from rgmm.core.frozen import Frozen, count_parameters
from rgmm.mixture import parameters_of
from rgmm.problem import FitProblem
from tests import helpers
from tests.helpers import TYPES, draw_typed

PRIOR = rgmm.Prior(scale=2, degrees_of_freedom=6, mean_precision=0.5, weight_concentration=3)
CHOICES = [
    {"weights": [0]},
    {"weights": [2], "means": [1]},
    {"weights": True, "means": True},
    {"covariances": [0, 2], "means": [0]},
]


def posed(kind, choice, holes=False):
    X, mixture = draw_typed(kind, 300, spread=2)
    X = helpers.with_holes(X) if holes else X
    free = rgmm.GMMProblem(X, 3, covariance_type=kind, prior=PRIOR, missing="marginalize")
    if kind == "tied" and "covariances" in choice:
        choice = {**choice, "covariances": True}
    frozen = Frozen.checked(choice, covariance_type_named(kind), 3)
    objective = free._objective._replace(frozen=frozen)
    problem = FitProblem(objective, objective.e_step(parameters_of(mixture)))
    return problem, problem.start, frozen


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("kind", TYPES)
def test_taylor_remainders_shrink_at_the_right_orders(kind, choice, holes):
    (problem, start, frozen), rng = posed(kind, choice, holes), np.random.default_rng(0)

    def direction(point):
        """Solvers never move a frozen mean or covariance. Any logit may move."""
        vector = helpers.random_tangent(problem.manifold, point, rng)
        vector[0][frozen.means] = 0
        vector[1][frozen.covariances[0] if kind == "tied" else frozen.covariances] = 0
        return vector

    point = problem.manifold.exp(start, direction(start))
    helpers.assert_taylor_orders(problem, point, direction(point))


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("kind", TYPES)
def test_em_and_lbfgs_reach_one_constrained_optimum(kind, choice):
    problem, start, frozen = posed(kind, choice)
    runs = (each(min_gradient_norm=1e-8) for each in (rgmm.EM, rgmm.LBFGS))
    a, b = (
        problem.evaluation_at(each.run(problem, initial_point=start).point).parameters
        for each in runs
    )
    for name, held in frozen._asdict().items():
        given, found = getattr(problem._origin, name), getattr(b, name)
        assert_allclose(getattr(a, name), found, atol=1e-5)
        assert_allclose(found[held], given[held], atol=1e-12)
        assert held.all() or np.abs(found - given).max() > 1e-3


@pytest.mark.parametrize(
    ("kind", "covariances"), [("full", 30), ("tied", 10), ("diag", 12), ("spherical", 3)]
)
def test_only_free_parameters_count(kind, covariances):
    def count(choice):
        parameters = parameters_of(draw_typed(kind, 1, 3, 4)[1])
        return count_parameters(parameters, Frozen.checked(choice, parameters.covariance_type, 3))

    assert count(None) == count({"means": []}) == 2 + 12 + covariances
    assert count({"weights": {0}, "means": [1], "covariances": True}) == 1 + 8
    assert count({"weights": [0, 1]}) == count({"weights": True}) == 12 + covariances


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        (["means"], "must be a dict"),
        ({"mean": True}, "keys are"),
        ({"means": [3]}, "from 0 to 2"),
        ({"means": [True, False, False]}, "from 0 to 2"),
        ({"covariances": [0]}, "belongs to every component"),
    ],
)
def test_a_bad_choice_is_named(choice, message):
    with pytest.raises(ValueError, match=message):
        Frozen.checked(choice, covariance_type_named("tied"), 3)
