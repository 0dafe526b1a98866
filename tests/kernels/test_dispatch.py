"""The choice of kernel, and what happens where none was compiled."""

import warnings

import pytest

from rgmm.kernels import active_kernel, dispatch, warn_if_uncompiled


@pytest.fixture
def uncompiled(monkeypatch):
    monkeypatch.delenv("RGMM_KERNEL", raising=False)
    monkeypatch.setattr(dispatch, "extension", None)
    monkeypatch.setattr(dispatch, "AVAILABLE", ("numpy",))
    dispatch._warn_once.cache_clear()


def test_the_environment_names_the_kernel(monkeypatch):
    best = dispatch.AVAILABLE[0]
    for asked, found in [("", best), ("numba", best), *((x, x) for x in dispatch.AVAILABLE)]:
        monkeypatch.setenv("RGMM_KERNEL", asked)
        assert active_kernel() == found
    monkeypatch.setenv("RGMM_KERNEL", "cuda")
    with pytest.raises(ValueError, match="RGMM_KERNEL must be"):
        active_kernel()


def test_a_kernel_that_cannot_run_is_refused(monkeypatch, uncompiled):
    monkeypatch.setenv("RGMM_KERNEL", "avx512")
    with pytest.raises(RuntimeError, match="no kernel was compiled"):
        active_kernel()
    monkeypatch.setattr(dispatch, "extension", object())
    with pytest.raises(RuntimeError, match="this processor lacks"):
        active_kernel()


def test_only_the_first_large_job_on_numpy_unasked_warns(monkeypatch, uncompiled):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_if_uncompiled(1e4)
        monkeypatch.setenv("RGMM_KERNEL", "numpy")
        warn_if_uncompiled(1e9)
        assert not caught
        monkeypatch.delenv("RGMM_KERNEL")
        warn_if_uncompiled(1e9)
        warn_if_uncompiled(1e9)
    (warning,) = caught
    assert "Install a C++ compiler" in str(warning.message)
