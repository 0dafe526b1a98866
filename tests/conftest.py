import os

import pytest
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True, scope="session")
def quiet_blas():
    """On small matrices, BLAS threads only slow the oracles down."""
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture(params=["numpy", "numba"])
def kernel_name(request, monkeypatch):
    """Force each kernel in turn."""
    if request.param == "numba":
        pytest.importorskip("numba")
    monkeypatch.setenv("RGMM_KERNEL", request.param)
    return request.param
