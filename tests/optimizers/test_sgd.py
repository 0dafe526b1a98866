import numpy as np
import pytest
from pymanopt.manifolds import Euclidean, Grassmann, SymmetricPositiveDefinite

import rgmm
from benchmarks import suite
from rgmm.optimizers import ConstantOverSqrtT, ExponentialDecay


def mean_problem(seen=None):
    values = np.random.default_rng(0).normal(3, 1, size=(100, 1))

    def terms(x, indices):
        if seen is not None:
            seen.append((x[0], indices))
        return np.mean((x - values[indices]) ** 2) / 2, x - values[indices].mean(axis=0)

    return rgmm.FiniteSum(Euclidean(1), 100, terms)


def test_streaming_pca():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 10)) * [5, 4, 1, 1, 1, 1, 1, 1, 1, 1]

    def terms(U, indices):
        scores = X[indices] @ U
        return -np.sum(scores**2) / len(indices), -2 * X[indices].T @ scores / len(indices)

    start = np.linalg.qr(rng.normal(size=(10, 2)))[0]
    problem = rgmm.FiniteSum(Grassmann(10, 2), len(X), terms)
    result = rgmm.SGD(max_epochs=10, random_state=0).run(problem, initial_point=start)
    assert result.cost == pytest.approx(-np.linalg.eigvalsh(X.T @ X / 2000)[-2:].sum(), rel=1e-4)


def test_karcher_mean_of_commuting_matrices_is_geometric():
    logs = np.random.default_rng(0).normal(size=(40, 3))
    manifold = SymmetricPositiveDefinite(3)

    def terms(S, indices):
        ends = [np.diag(np.exp(logs[i])) for i in indices]
        cost = np.mean([manifold.dist(S, end) ** 2 for end in ends])
        return cost, -2 * np.mean([manifold.log(S, end) for end in ends], axis=0)

    problem = rgmm.FiniteSum(manifold, 40, terms, riemannian=True)
    result = rgmm.SGD(batch_size=4, random_state=0).run(problem, initial_point=np.eye(3) + 0.5)
    assert manifold.dist(result.point, np.diag(np.exp(logs.mean(axis=0)))) < 0.01


def test_each_epoch_sees_each_term_once_and_is_counted():
    seen = []
    optimizer = rgmm.SGD(max_epochs=2, batch_size=30, step_size=0.1, random_state=0)
    result = optimizer.run(mean_problem(seen), initial_point=np.zeros(1))
    assert sorted(np.concatenate([indices for _, indices in seen[2:6]])) == list(range(100))
    assert result.batch_evaluations + result.cost_evaluations + 1 == len(seen)
    assert result.history.evaluations[-1] == pytest.approx(3.3)
    assert not result.converged
    assert optimizer.run(mean_problem(), initial_point=np.zeros(1)).point == result.point


def test_schedules():
    assert [ExponentialDecay()(t, 4) for t in range(4)] == pytest.approx([1, 0.1, 0.01, 0.001])
    assert ConstantOverSqrtT(3)(7, 100) == pytest.approx(0.3)
    one_over_t = rgmm.SGD(max_epochs=1, batch_size=10, step_size=lambda t, _: 1 / (t + 1))
    result = one_over_t.run(mean_problem(), initial_point=np.zeros(1))
    assert result.gradient_norm < 1e-12  # those steps compute the running mean
    assert result.converged


def test_random_output_follows_the_theorems_odds():
    rates, picks = [0.9, 0.1], []
    for seed in range(400):
        options = {"max_epochs": 1, "batch_size": 50, "step_size": lambda t, _: rates[t]}
        optimizer = rgmm.SGD(output="random", lipschitz=2, random_state=seed, **options)
        picks.append(optimizer.run(mean_problem(), initial_point=np.zeros(1)).point[0] == 0)
    assert np.mean(picks) == pytest.approx(0.5, abs=0.08)  # 2η − 2η² is equal for the two


def test_callback_stops_the_run():
    optimizer = rgmm.SGD(callback=lambda at: at.iteration == 2)
    assert optimizer.run(mean_problem(), initial_point=np.zeros(1)).iterations == 2


def test_faults_are_named():
    with pytest.raises(ValueError, match="FiniteSum"):
        rgmm.SGD().run(suite.rayleigh(np.random.default_rng(0), 3).problem)
    with pytest.raises(ValueError, match="smaller step_size"), np.errstate(all="ignore"):
        rgmm.SGD(step_size=1e9).run(mean_problem(), initial_point=np.zeros(1))
    with pytest.raises(ValueError, match="no second-order retraction"):
        rgmm.SGD(retraction="second-order").run(mean_problem(), initial_point=np.zeros(1))


def test_the_history_has_true_costs():
    problem, costs = mean_problem(), []
    optimizer = rgmm.SGD(
        max_epochs=3, random_state=0, callback=lambda it: costs.append(problem.cost(it.point))
    )
    assert optimizer.run(problem, initial_point=np.zeros(1)).history.cost == costs


def test_the_average_is_that_of_the_last_epochs_iterates():
    seen = []
    options = {"max_epochs": 2, "batch_size": 10, "step_size": 0.3, "random_state": 0}
    last = rgmm.SGD(**options).run(mean_problem(seen), initial_point=np.zeros(1)).point
    iterates = np.append([x for x, indices in seen if len(indices) == 10][-9:], last)
    average = rgmm.SGD(output="average", **options).run(mean_problem(), initial_point=np.zeros(1))
    assert average.point == pytest.approx(np.mean(iterates))


def test_averaging_stays_on_a_curved_manifold_and_takes_out_noise():
    from pymanopt.manifolds import Sphere

    rows = np.random.default_rng(0).normal(size=(4000, 4)) * [3, 1, 1, 1]

    def terms(x, indices):
        scores = rows[indices] @ x
        return -np.mean(scores**2), -2 * scores @ rows[indices] / len(indices)

    problem = rgmm.FiniteSum(Sphere(4), len(rows), terms)
    options = {"max_epochs": 2, "batch_size": 8, "step_size": 0.01, "random_state": 0}
    last, average = (
        rgmm.SGD(output=output, **options).run(problem, initial_point=np.full(4, 0.5))
        for output in ("last", "average")
    )
    best = -np.linalg.eigvalsh(rows.T @ rows / len(rows))[-1]
    assert np.linalg.norm(average.point) == pytest.approx(1)
    assert average.cost - best < (last.cost - best) / 10
