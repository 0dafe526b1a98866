import pickle

import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

import rgmm
from benchmarks import suite
from tests.helpers import run_python


def quadratic(A, preconditioner=None):
    manifold = Euclidean(len(A))
    declared = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        declared(lambda x: x @ A @ x / 2),
        euclidean_gradient=declared(lambda x: A @ x),
        preconditioner=preconditioner,
    )


@pytest.mark.parametrize("optimizer", [rgmm.LBFGS(), rgmm.LBFGS.paper()], ids=["default", "paper"])
@pytest.mark.parametrize("build", suite.SUITE)
def test_solves_the_suite(build, optimizer):
    problem, start, minimum = build(np.random.default_rng(0), 30)
    result = optimizer.run(problem, initial_point=start)
    assert result.converged
    assert result.cost == pytest.approx(minimum, abs=1e-8)
    assert np.diff(result.history.cost).max() <= 0


@pytest.mark.parametrize("build", [suite.phases, suite.procrustes, suite.correlation])
def test_round_off_at_an_ill_conditioned_optimum_counts_as_converged(build):
    problem, start, _ = build(np.random.default_rng(0), 1e3)
    result = rgmm.LBFGS().run(problem, initial_point=start)
    assert result.converged
    assert result.cost < 1e-8
    assert result.cost_evaluations < 1.6 * result.iterations


def test_directions_equal_dense_bfgs():
    problem, start, _ = suite.rosenbrock(np.random.default_rng(0), 100)
    points = []
    rgmm.LBFGS(memory=50, max_iterations=12, callback=lambda at: points.append(at.point)).run(
        problem, initial_point=start
    )
    gradients = [problem.riemannian_gradient(point) for point in points]
    steps, changes = np.diff(points, axis=0), np.diff(gradients, axis=0)
    for k in range(1, len(steps)):
        H = np.eye(10) * (steps[k - 1] @ changes[k - 1]) / (changes[k - 1] @ changes[k - 1])
        for s, y in zip(steps[:k], changes[:k], strict=True):
            V = np.eye(10) - np.outer(y, s) / (s @ y)
            H = V.T @ H @ V + np.outer(s, s) / (s @ y)
        direction = -H @ gradients[k]
        unit = steps[k] / np.linalg.norm(steps[k])
        assert_allclose(unit, direction / np.linalg.norm(direction), atol=1e-8)


def test_an_exact_preconditioner_gives_newtons_step():
    scales = np.geomspace(1, 1e6, 20)
    problem = quadratic(np.diag(scales), lambda x, v: v / scales)
    assert rgmm.LBFGS().run(problem, initial_point=np.ones(20)).iterations == 1
    plain = rgmm.LBFGS(precondition=False, max_iterations=20)
    assert not plain.run(problem, initial_point=np.ones(20)).converged


def test_result_counts_calls_and_repeats():
    manifold, calls = Euclidean(3), {"cost": 0, "gradient": 0}

    @pymanopt.function.numpy(manifold)
    def cost(x):
        calls["cost"] += 1
        return np.sum((x - [1, 2, 3]) ** 4)

    @pymanopt.function.numpy(manifold)
    def gradient(x):
        calls["gradient"] += 1
        return 4 * (x - [1, 2, 3]) ** 3

    problem, optimizer = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient), rgmm.LBFGS()
    first = optimizer.run(problem, initial_point=np.zeros(3))
    assert isinstance(optimizer, Optimizer)
    assert isinstance(first, OptimizerResult)
    assert [first.cost_evaluations, first.gradient_evaluations] == list(calls.values())
    assert len(first.history.cost) == first.iterations + 1
    second = pickle.loads(pickle.dumps(optimizer.run(problem, initial_point=np.zeros(3))))
    assert second.history.cost == first.history.cost


@pytest.mark.parametrize(
    ("options", "iterations", "converged"),
    [
        ({"callback": lambda at: at.iteration == 3}, 3, False),
        ({"max_iterations": 2}, 2, False),
        ({"max_time": 0}, 0, False),
        ({"max_cost_evaluations": 1}, 0, False),
        ({"min_cost_decrease": 1e9}, 1, True),
    ],
)
def test_stopping_rules(options, iterations, converged):
    problem = quadratic(np.diag(np.geomspace(1, 100, 10)))
    result = rgmm.LBFGS(**options).run(problem, initial_point=np.ones(10))
    assert (result.iterations, result.converged) == (iterations, converged)


def test_silent_unless_asked(capsys):
    problem = quadratic(np.diag([1.0, 5.0]))
    rgmm.LBFGS().run(problem, initial_point=np.ones(2))
    assert capsys.readouterr() == ("", "")
    rgmm.LBFGS(progress=True).run(problem, initial_point=np.ones(2))
    assert "cost=" in capsys.readouterr().err


def test_an_unbounded_cost_is_not_convergence():
    result = rgmm.LBFGS().run(quadratic(-np.eye(2)), initial_point=np.ones(2))
    assert not result.converged
    assert "unbounded" in result.stopping_criterion


def test_a_start_without_a_cost_is_refused():
    with pytest.raises(ValueError, match="initial point"):
        rgmm.LBFGS().run(quadratic(np.eye(2)), initial_point=np.full(2, np.nan))


def test_importing_the_optimizers_stays_light():
    heavy = "{'sklearn', 'rgmm.kernels', 'rgmm.problem', 'rgmm.mixture'}"
    assert run_python(f"import sys, rgmm.optimizers; print({heavy} & set(sys.modules))") == "set()"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_run_to_the_edge_of_a_manifold_ends_without_an_error():
    ball, start = pymanopt.manifolds.PoincareBall(3), np.array([0.32, -0.77, 0.36])
    problem = pymanopt.Problem(
        ball, pymanopt.function.autograd(ball)(lambda x: sum((x - 0.3) ** 2))
    )
    assert rgmm.LBFGS().run(problem, initial_point=start).cost < problem.cost(start)


def test_few_trials_go_to_noise_that_hides_a_negligible_gain():
    manifold, start = Euclidean(2), np.full(2, 5e-4)
    declared = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        declared(lambda x: 90 + x @ x / 2 + 1e-6 * (x != start).any()),
        euclidean_gradient=declared(lambda x: x),
        preconditioner=lambda x, vector: vector / 2,
    )
    result = rgmm.LBFGS(min_cost_decrease=1e-6).run(problem, initial_point=start)
    assert result.converged
    assert result.cost_evaluations <= 5


def test_a_stiff_cost_with_little_to_gain_is_not_taken_for_noise():
    optimizer = rgmm.LBFGS(min_cost_decrease=1e-3)
    result = optimizer.run(quadratic(2e6 * np.eye(2)), initial_point=np.full(2, 1e-6))
    assert result.converged
    assert result.cost < 1e-6
