import os

import pytest
from threadpoolctl import threadpool_limits

from rgmm.kernels.dispatch import AVAILABLE

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True, scope="session")
def quiet_blas():
    """On small matrices, BLAS threads only slow the oracles down."""
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture(params=sorted({"numpy", AVAILABLE[0]}))
def kernel_name(request, monkeypatch):
    """Force NumPy and the best compiled kernel in turn."""
    monkeypatch.setenv("RGMM_KERNEL", request.param)
    return request.param
