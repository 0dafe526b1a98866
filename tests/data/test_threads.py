"""A fit runs wherever Python does, and leaves the process as it found it."""

import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import rgmm
from rgmm.data.threads import count_threads, sum_in_order
from tests.helpers import draw, run_python


def fit(n_jobs):
    X = draw(30_000, 4, 6)[0]
    return rgmm.GaussianMixture(4, random_state=0, n_jobs=n_jobs).fit(X).mixture_


@pytest.fixture(scope="module")
def expected():
    return fit(1)


def test_threads_and_neighbours_change_nothing(expected):
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(fit, [2, 5, -1])) == [expected] * 3
        assert threadpool_info() == before


@pytest.mark.parametrize("solver", [rgmm.EM, rgmm.LBFGS, rgmm.SGD])
def test_a_bare_solver_holds_blas_to_one_thread_while_it_runs(solver):
    def stop_on_one_thread(iterate):
        return all(i["num_threads"] == 1 for i in threadpool_info() if i["user_api"] == "blas")

    problem = rgmm.GMMProblem(draw(300, 4, 3)[0], 3)
    start = problem.initial_point(random_state=0, refine=False)
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        result = solver(callback=stop_on_one_thread).run(problem, initial_point=start)
        assert "callback" in result.stopping_criterion
        assert threadpool_info() == before


def test_a_direct_evaluation_holds_blas_to_one_thread_around_its_pass(monkeypatch):
    problem, evaluate, seen = (
        rgmm.GMMProblem(draw(300, 4, 3)[0], 3),
        rgmm.core.problem.evaluate,
        set(),
    )
    point = problem.initial_point(random_state=0, refine=False)

    def watched(*arguments):
        seen.update(i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas")
        return evaluate(*arguments)

    monkeypatch.setattr(rgmm.core.problem, "evaluate", watched)
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        problem.cost(point)
        assert seen == {1}
        assert threadpool_info() == before


def test_a_fit_in_joblibs_workers(expected):
    assert joblib.Parallel(2)(joblib.delayed(fit)(n) for n in (None, 2)) == [expected] * 2


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fit_in_a_worker_forked_after_the_helper_threads_started(expected):
    fit(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(fit, [2]).get(timeout=120) == expected


@pytest.mark.parametrize(
    "launch",
    [
        "atexit.register(fit)",
        "threading.Thread(target=lambda: (threading.main_thread().join(), fit())).start()",
    ],
)
def test_the_first_fit_may_come_after_the_main_thread_has_ended(launch):
    code = """
import atexit, threading, numpy as np, rgmm
def fit():
    X = np.random.default_rng(0).normal(size=(30_000, 8))
    X[::2] += 9
    print(rgmm.GaussianMixture(2, search_effort=0, n_jobs=2).fit(X).weights_.round(3))
"""
    assert run_python(code + launch, timeout=300) == "[0.5 0.5]"


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("n_passes", [0, 3])
def test_ctrl_c_leaves_the_estimator_and_the_thread_settings(monkeypatch, method, n_passes):
    X, moments, calls = draw(30_000, 4, 6)[0], rgmm.kernels.moments, []
    model = rgmm.GaussianMixture(4, random_state=0, n_jobs=2).fit(X[:500])
    state = pickle.dumps(model)

    def interrupted(*arguments, **options):
        if threading.current_thread() is threading.main_thread():
            if len(calls) == n_passes:
                signal.raise_signal(signal.SIGINT)
            calls.append(None)
        return moments(*arguments, **options)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    try:
        with threadpool_limits(2, user_api="blas"), monkeypatch.context() as patch:
            before = threadpool_info()
            patch.setattr(rgmm.kernels, "moments", interrupted)
            with pytest.raises(KeyboardInterrupt):
                getattr(model, method)(X)
            assert threadpool_info() == before
    finally:
        signal.signal(signal.SIGINT, handler)
    assert pickle.dumps(model) == state
    assert getattr(model, method)(X).mixture_ == getattr(pickle.loads(state), method)(X).mixture_


@pytest.mark.parametrize("n_threads", [1, 4])
def test_the_order_of_sums_and_errors_is_that_of_the_blocks(n_threads):
    spans = [slice(i, i + 1) for i in range(50)]
    assert sum_in_order(lambda span: ([span],), spans, n_threads) == (spans,)

    def fail_from_20(span):
        if span.start >= 20:
            raise ValueError(span.start)
        return (1,)

    with pytest.raises(ValueError, match="20"):
        sum_in_order(fail_from_20, spans, n_threads)


def test_the_thread_limit_is_read_once(monkeypatch):
    code = (
        "import os; from rgmm.data.threads import count_threads as count\n"
        "os.environ['OMP_NUM_THREADS'] = '64'; print(count(None), count(3))"
    )
    assert run_python(code, env={**os.environ, "OMP_NUM_THREADS": "1"}) == "1 3"
    before = count_threads(None)
    monkeypatch.setenv("OMP_NUM_THREADS", "1" if before > 1 else "64")
    assert count_threads(None) == before


def test_limits_can_be_set_from_any_thread_after_a_fit_in_another():
    code = """
import numpy as np, rgmm
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits

def limited(count):
    with threadpool_limits(count):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

X, pool = np.random.default_rng(0).normal(size=(500, 3)), ThreadPoolExecutor(1)
pool.submit(rgmm.GaussianMixture(2).fit, X).result()
print(limited(1))
rgmm.GaussianMixture(2).fit(X)
print(pool.submit(limited, 1).result())
"""
    assert run_python(code, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}).split() == ["{1}"] * 2


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="this system has no timer")
def test_the_interpreter_exits_cleanly_after_ctrl_c_in_a_threaded_pass():
    code = """
import signal, numpy as np, rgmm
X = np.random.default_rng(0).normal(size=(100_000, 40))
mixture = rgmm.Mixture(np.full(50, 0.02), X[:50], [np.eye(40)] * 50)
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 0.2)
try:
    while True:
        mixture.log_density(X, n_jobs=2)
except KeyboardInterrupt:
    print("stopped")
"""
    assert run_python(code) == "stopped"
