"""What a result claims, how it shows, and the inputs that are refused."""

import math

import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean, Product, Stiefel

from rgmm.optimizers import LBFGS, SGD, FiniteSum, WolfeLineSearcher
from rgmm.optimizers.base import IterativeOptimizer, Step, Stop


def problem_of(cost, gradient, manifold=None, kind="euclidean_gradient", **options):
    manifold = manifold or Euclidean(2)
    declared = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(manifold, declared(cost), **{kind: declared(gradient)}, **options)


def bowl(**options):
    return problem_of(
        lambda x: 1 + x @ x + x[0] ** 4, lambda x: 2 * x + [4 * x[0] ** 3, 0], **options
    )


def squares(values):
    def terms(x, indices):
        return np.mean((x - values[indices]) ** 2) / 2, x - values[indices].mean()

    return FiniteSum(Euclidean(1), len(values), terms)


class Scripted(IterativeOptimizer):
    def __init__(self, steps, answer=None, **options):
        super().__init__(**options)
        self.steps, self.answer = steps, answer

    def _steps(self, run, point):
        return (Step(point, *step) for step in self.steps)

    def _conclude(self, run, step):
        return Step(step.point, *self.answer) if self.answer else step


@pytest.mark.parametrize(
    ("steps", "answer", "converged", "reason"),
    [
        ([(1, 1), (0, 0)], None, True, "min grad norm"),
        ([(1, 1), (1, 1)], None, True, "min cost decrease"),
        ([(1, 1), (math.nan, 0)], None, False, "not finite"),
        ([(1, 1), (-math.inf, 0)], None, False, "not finite"),
        ([(1, 1), (1, math.nan)], None, False, "min cost decrease"),
        ([(1, 1), (0, 0)], (0, 1), False, "min grad norm"),
        ([(1, 1), (0, 1, 1e-20)], None, False, "min step"),
        ([(1, 1), (1, 1, 0, Stop("min grad norm", False))], None, False, "min grad norm"),
        ([(1, 1), (0, 1)], None, False, "no further step"),
    ],
)
def test_a_subclass_converges_only_by_its_values(steps, answer, converged, reason):
    result = Scripted(steps, answer, min_cost_decrease=1e-3).run(bowl(), initial_point=np.ones(2))
    assert result.converged is converged
    assert reason in result.stopping_criterion


@pytest.mark.parametrize("scales", [[0, 0], [1, 0], [1, 1e-30], [-1, -1]])
def test_a_stall_from_a_bad_preconditioner_is_not_convergence(scales):
    problem = bowl(preconditioner=lambda x, v: v * scales)
    result = LBFGS().run(problem, initial_point=np.ones(2))
    assert result.converged == (result.cost < 1 + 1e-9)


def test_a_wrong_gradient_is_not_convergence():
    result = LBFGS().run(problem_of(lambda x: x @ x, lambda x: -x), initial_point=np.ones(2))
    assert not result.converged
    assert "round-off" not in result.stopping_criterion


def test_the_edge_of_the_domain_is_not_convergence():
    problem = problem_of(lambda x: 1 + x.sum() if x.min() >= 0 else math.nan, lambda x: np.ones(2))
    assert not LBFGS().run(problem, initial_point=np.array([1.0, 2.0])).converged


def test_sgd_does_not_take_equal_estimates_for_a_settled_cost():
    # With one batch an epoch, the first epoch's estimate is the cost at the start.
    optimizer = SGD(max_epochs=50, step_size=0.5, min_cost_decrease=1e-6, random_state=0)
    result = optimizer.run(squares(np.arange(4.0)), initial_point=np.array([10.0]))
    assert result.converged
    assert result.cost == pytest.approx(np.var(np.arange(4)) / 2, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_sgd_judges_the_point_that_it_returns(seed):
    optimizer = SGD(max_epochs=3, step_size=1.0, output="random", random_state=seed)
    result = optimizer.run(squares(np.ones(4)), initial_point=np.zeros(1))
    assert result.converged == (result.point[0] == 1)


def test_sgd_goes_on_from_a_flat_batch():
    optimizer = SGD(max_epochs=2, batch_size=1, step_size=0.1, random_state=0)
    result = optimizer.run(squares(np.r_[np.zeros(99), 1.0]), initial_point=np.zeros(1))
    assert (result.history.gradient_norm[0], result.iterations) == (0, 2)


def masked(array):
    return np.ma.array(array, mask=np.arange(array.size).reshape(array.shape) == 0)


@pytest.mark.parametrize("optimizer", [LBFGS(), SGD(random_state=0)], ids=str)
def test_a_masked_start_is_refused(optimizer):
    with pytest.raises(ValueError, match="masked"):
        optimizer.run(squares(np.ones(4)), initial_point=masked(np.zeros(1)))
    problem = FiniteSum(Product([Euclidean(2)] * 2), 1, lambda x, _: (0.0, x))
    with pytest.raises(ValueError, match="masked"):
        optimizer.run(problem, initial_point=[np.ones(2), masked(np.ones(2))])


@pytest.mark.parametrize("kind", ["euclidean_gradient", "riemannian_gradient"])
def test_a_masked_gradient_is_refused(kind):
    manifold, start = Stiefel(3, 2), np.eye(3, 2)
    problem = problem_of(lambda x: x.sum(), masked, manifold, kind)
    terms = FiniteSum(manifold, 1, lambda x, _: (0.0, masked(x)), riemannian=kind[0] == "r")
    searcher = WolfeLineSearcher(gradient=problem.riemannian_gradient)
    with pytest.raises(ValueError, match="masked"):
        LBFGS().run(problem, initial_point=start)
    with pytest.raises(ValueError, match="masked"):
        SGD(random_state=0).run(terms, initial_point=start)
    with pytest.raises(ValueError, match="masked"):
        searcher.find_step(problem.cost, manifold, start, np.eye(3, 2, -2))


def test_an_empty_mask_is_dropped():
    problem = FiniteSum(
        Product([Euclidean(2)] * 2),
        1,
        lambda x, _: (x[0] @ x[0] + x[1] @ x[1], [np.ma.array(2 * part) for part in x]),
    )
    result = LBFGS().run(problem, initial_point=[np.ones(2), np.ma.array(np.ones(2), mask=False)])
    assert result.converged
    assert {type(part) for part in result.point} == {np.ndarray}


def test_a_search_refuses_a_masked_point_or_direction():
    for x, d in [(masked(np.ones(2)), -np.ones(2)), (np.ones(2), masked(-np.ones(2)))]:
        with pytest.raises(ValueError, match="masked"):
            WolfeLineSearcher().search(bowl().cost, Euclidean(2), x, d, 4.0, -8.0)


def test_a_result_shows_its_cost_counts_and_reason():
    problem = problem_of(lambda x: 2.5 + x @ x, lambda x: 2 * x, Euclidean(500))
    result = LBFGS(log_verbosity=1).run(problem, initial_point=np.ones(500))
    text, page = repr(result), result._repr_html_()
    assert str(result) == text
    assert len(text) < 400
    assert "[" not in text
    assert "converged=True, cost=2.5," in text
    assert ">2.5<" in page
    for name in ("iterations", "cost_evaluations", "gradient_evaluations"):
        assert f"{name}={getattr(result, name)}," in text
        assert f">{name.replace('_', ' ')}<" in page
    assert "min grad norm" in text
    assert "min grad norm" in page


def test_a_long_reason_is_shortened_and_escaped():
    steps = [(-1.23456789e-100, 1.234e100, 1, Stop("<b> " * 500, False))]
    result = Scripted(steps).run(bowl(), initial_point=np.ones(2))
    result.iterations = result.cost_evaluations = result.batch_evaluations = 10**12
    assert len(repr(result)) < 400
    assert "<b>" not in result._repr_html_()
