import os
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import rgmm
from rgmm import kernels
from tests import helpers
from tests.helpers import draw, run_python

UNFORCED = {name: value for name, value in os.environ.items() if name != "RGMM_KERNEL"}


@pytest.fixture(params=["numpy", "numba"])
def kernel(request):
    if request.param == "numba":
        pytest.importorskip("numba")
        assert kernels.load("numba") is not kernels.blas
    return kernels.load(request.param)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("n", "n_components", "d"),
    [(2, 1, 1), (7, 2, 2), (257, 3, 3), (300, 5, 4), (513, 40, 7), (900, 4, 17), (600, 3, 35)],
)
def test_kernels_match_scipy(kernel, n, n_components, d, weighted):
    X, mixture = draw(n, n_components, d, spread=1.5)
    weights = np.random.default_rng(0).integers(3, size=n) / 2 if weighted else np.ones(n)
    gaussians = mixture._components.gaussians()
    expected, shares = helpers.log_density(mixture, X), helpers.responsibilities(mixture, X)
    z = np.einsum("kij,knj->kni", gaussians.whiteners, X - mixture.means[:, None])
    y = np.concatenate([z, np.ones((n_components, n, 1))], axis=2)

    total, moments = kernel.moments(X, weights if weighted else None, gaussians)
    assert total == pytest.approx(weights @ expected, rel=1e-12)
    assert_allclose(moments, (y.swapaxes(1, 2) * (shares.T * weights)[:, None]) @ y, atol=5e-11)
    log_density, responsibilities = np.empty(n), np.empty((n, n_components))
    kernel.score(X, gaussians, log_density, responsibilities)
    assert_allclose(log_density, expected, rtol=1e-12)
    assert_allclose(responsibilities, shares, atol=1e-12)


@pytest.mark.parametrize("d", [1, 9])
def test_rows_need_not_be_aligned(kernel, d):
    X, mixture = draw(700, 2, d)
    shifted = np.frombuffer(b"\0" + X.tobytes(), offset=1).reshape(X.shape)
    assert not shifted.flags.aligned
    gaussians = mixture._components.gaussians()
    assert_allclose(*(kernel.moments(rows, None, gaussians)[1] for rows in (shifted, X)))
    assert_allclose(mixture.log_density(shifted), helpers.log_density(mixture, X))


def test_a_row_beyond_float64s_range_gets_valid_shares(kernel):
    mixture = rgmm.Mixture([0.5, 0.5], [[0.0], [1.0]], np.full((2, 1, 1), 1e-200))
    log_density, shares = np.empty(1), np.empty((1, 2))
    kernel.score(np.array([[1e150]]), mixture._components.gaussians(), log_density, shares)
    assert -np.inf < log_density[0] < -1e299
    assert shares.sum() == pytest.approx(1)


def test_the_two_kernels_give_one_fit(monkeypatch):
    pytest.importorskip("numba")
    (X, truth), fits = draw(3000), []
    for name in ("numpy", "numba"):
        monkeypatch.setenv("RGMM_KERNEL", name)
        fits.append(rgmm.GaussianMixture(3, **helpers.start_arguments(truth)).fit(X).mixture_)
    helpers.assert_same_mixture(*fits, 1e-10)


def fit(n_jobs):
    X = draw(30_000, 4, 6)[0]
    return rgmm.GaussianMixture(4, random_state=0, n_jobs=n_jobs).fit(X).mixture_


def test_threads_and_neighbours_change_nothing():
    expected = fit(1)
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(fit, [2, 5, -1])) == [expected] * 3
        assert threadpool_info() == before
    assert joblib.Parallel(2)(joblib.delayed(fit)(None) for _ in range(2)) == [expected] * 2


def test_a_pass_needs_no_more_memory_for_more_rows():
    peaks = []
    for n in (200_000, 800_000):
        X, mixture = draw(n, 5, 4)
        problem = rgmm.GMMProblem(X, 5, n_jobs=1)
        problem.cost(problem.initial_point(random_state=0, n_candidates=1))
        tracemalloc.start()
        problem.cost(problem.to_point(mixture))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 2**20 < 2**23


FIT = """
import sys, numpy as np, rgmm
X = np.random.default_rng(0).normal(size=({}, 10))
rgmm.GaussianMixture(2, search_effort=0, tol=1e-2).fit(X).predict(X)
print(sys.modules.get("numba") is not None, rgmm.__file__)
"""


def test_a_small_fit_does_not_load_numba():
    assert run_python(FIT.format(500), env=UNFORCED).startswith("False")


def test_a_large_fit_runs_without_numba():
    code = "import sys; sys.modules['numba'] = None" + FIT.format(20_000)
    assert run_python(code, env=UNFORCED).startswith("False")


def test_compiles_where_no_cache_can_be_written(tmp_path):
    pytest.importorskip("numba")
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(rgmm.__file__).parent, tmp_path / "rgmm", ignore=ignore)
    blocker = tmp_path / "rgmm" / "kernels" / "__pycache__"
    blocker.touch()  # a file in the folder's place stops even the superuser
    env = {**UNFORCED, "HOME": str(blocker), "XDG_CACHE_HOME": str(blocker), "NUMBA_CACHE_DIR": ""}
    code = FIT.format(20_000) + "assert 'rgmm.kernels.compiled' in sys.modules"
    assert run_python(code, env=env, cwd=tmp_path).startswith(f"True {tmp_path}")


def test_the_thread_limit_is_read_once():
    code = (
        "import os; from rgmm.data.threads import count_threads as count\n"
        "os.environ['OMP_NUM_THREADS'] = '{}'; print(count(None), count(-1))"
    )
    limited = run_python(code.format(64), env={**os.environ, "OMP_NUM_THREADS": "1"}).split()
    free = run_python(code.format(1), env={**os.environ, "OMP_NUM_THREADS": ""}).split()
    assert limited[0] == "1"
    assert free[0] == free[1]
