import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.manifolds import Euclidean
from pymanopt.optimizers import ConjugateGradient

import rgmm
from rgmm import demo, plot
from tests.helpers import draw

pyplot = pytest.importorskip("matplotlib.pyplot")
X, MIXTURE = draw()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_convergence_shows_each_runs_gap():
    problem = rgmm.GMMProblem(X, 3)
    start = problem.to_point(MIXTURE)
    result = rgmm.LBFGS().run(problem, initial_point=start)
    ax = pyplot.subplots()[1]
    assert plot.convergence({"ours": result}, best=result.cost - 1, ax=ax) is ax
    assert ax.get_yscale() == "log"
    assert_array_equal(ax.lines[0].get_xdata(), result.history.evaluations)
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(1)
    stock = ConjugateGradient(verbosity=0, log_verbosity=1).run(problem, initial_point=start)
    assert len(plot.convergence({"ours": result, "cg": stock}, against="seconds").lines) == 2
    with pytest.raises(ValueError, match="no record of its passes"):
        plot.convergence({"cg": stock})


def test_ellipses_lie_at_the_given_distance():
    ax = plot.ellipses(MIXTURE, X, columns=(2, 0), n_std=1.5)
    offsets = ax.lines[1].get_xydata() - MIXTURE.means[1, [2, 0]]
    precision = np.linalg.inv(MIXTURE.covariances[1][np.ix_([2, 0], [2, 0])])
    assert_allclose(np.sum(offsets @ precision * offsets, axis=1), 1.5**2)


def test_density_integrates_to_one():
    x, y = plot.density(MIXTURE.to_sklearn(), column=1).lines[-1].get_xydata().T
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(1, abs=1e-3)
    assert len(plot.density(MIXTURE, X, bins=7).patches) == 7


def test_criterion_marks_the_choice():
    selection = rgmm.select_n_components(X, range(2, 5), random_state=0, search_effort=0.5)
    assert_array_equal(plot.criterion(selection).lines[1].get_xdata(), [3])


def test_line_search_shades_the_wolfe_steps():
    found = rgmm.WolfeLineSearcher(c2=0.5).find_step(
        lambda x: (x[0] - 2) ** 2, Euclidean(1), np.zeros(1), np.ones(1), first_trial=5
    )
    shaded = plot.line_search(found, lambda a: (a - 2) ** 2).collections[0].get_paths()[0].vertices
    assert_allclose([shaded[:, 0].min(), shaded[:, 0].max()], [1, 3], atol=0.02)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match='"plot" extra'):
        plot.density(MIXTURE)


def test_image_patches_are_repeatable_and_fall_off_with_frequency():
    patches = rgmm.datasets.image_patches(2000)
    assert patches.shape == (2000, 35)
    assert_array_equal(patches, rgmm.datasets.image_patches(2000))
    assert patches[:, 0].std() > 3 * patches[:, -1].std()


def test_demo_reports_every_solver(tmp_path, capsys):
    demo.main(["--rows", "1500", "--components", "2", "--output", str(tmp_path / "plot.png")])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [line[0] for line in lines if len(line) == 4] == ["solver", "EM", "L-BFGS", "CG", "SGD"]
    assert pyplot.imread(tmp_path / "plot.png").std() > 0
