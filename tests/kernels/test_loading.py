"""Whatever is wrong with Numba, a job that did not ask for it gets its answer."""

import json
import os
import shutil
from pathlib import Path

import pytest

import rgmm
from tests.helpers import run_python

UNFORCED = {name: value for name, value in os.environ.items() if name != "RGMM_KERNEL"}
PASSES = """
import json, os, sys, warnings
import numpy as np
from rgmm.kernels import Gaussians, Kernel

X = np.random.default_rng(0).normal(size=(300, 3))

def check(whiteners):
    scores = Kernel.choose(1e12).score(X, Gaussians(np.zeros(1), X[:1], whiteners), "log_density")
    assert np.allclose(scores.log_density, -((X - X[0]) ** 2).sum(axis=1) / 2)

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for whiteners in [np.ones((1, 3))] * 2 + [np.eye(3)[None]] * ("DENSE" in os.environ):
        check(whiteners)
os.environ["RGMM_KERNEL"], error = "numba", None
try:
    check(np.ones((1, 3)))
except Exception as raised:
    error = str(raised)
print(json.dumps([[str(each.message) for each in caught], error]))
"""


def outcome(prelude="", cwd=None, **env):
    """The warnings of unforced passes, and the error of a forced one."""
    return json.loads(run_python(prelude + PASSES, env={**UNFORCED, **env}, cwd=cwd))


def test_a_small_fit_does_not_load_numba():
    code = """
import sys, numpy as np, rgmm
X = np.random.default_rng(0).normal(size=(500, 10))
rgmm.GaussianMixture(2, search_effort=0, tol=1e-2).fit(X).predict(X)
print("numba" in sys.modules)
"""
    assert run_python(code, env=UNFORCED) == "False"


def test_without_numba_there_is_no_warning():
    warned, error = outcome("import sys; sys.modules['numba'] = None", DENSE="1")
    assert not warned
    assert "pip install numba" in error


def test_a_broken_import_warns_once(tmp_path):
    (tmp_path / "numba.py").write_text("raise OSError('no libllvmlite')")
    (warned,), error = outcome(f"import sys; sys.path.insert(0, {str(tmp_path)!r})", DENSE="1")
    assert "no libllvmlite" in warned
    assert "no libllvmlite" in error


def test_a_disabled_jit_warns_once():
    pytest.importorskip("numba")
    (warned,), error = outcome(NUMBA_DISABLE_JIT="1", DENSE="1")
    assert "NumPy kernel" in warned
    assert "RGMM_KERNEL is 'numba'" in error


def test_a_damaged_cache_is_replaced(tmp_path):
    pytest.importorskip("numba")
    assert outcome(NUMBA_CACHE_DIR=str(tmp_path)) == [[], None]
    indices = list(tmp_path.rglob("*.nbi"))
    assert indices
    for path in tmp_path.rglob("*.nb[ic]"):
        path.write_bytes(path.read_bytes()[:40])
    assert outcome(NUMBA_CACHE_DIR=str(tmp_path)) == [[], None]
    assert all(path.stat().st_size > 40 for path in indices)


def test_compiles_where_no_cache_can_be_written(tmp_path):
    pytest.importorskip("numba")
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(rgmm.__file__).parent, tmp_path / "rgmm", ignore=ignore)
    blocker = tmp_path / "rgmm" / "kernels" / "compiled" / "__pycache__"
    blocker.touch()  # a file in the folder's place stops even the superuser
    env = {"HOME": str(blocker), "XDG_CACHE_HOME": str(blocker), "NUMBA_CACHE_DIR": ""}
    prelude = f"import rgmm; assert rgmm.__file__.startswith({str(tmp_path)!r})"
    assert outcome(prelude, tmp_path, **env) == [[], None]
    assert not list(tmp_path.rglob("*.nbi"))
