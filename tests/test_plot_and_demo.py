import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.manifolds import Euclidean
from pymanopt.optimizers import ConjugateGradient

import rgmm
from rgmm import demo, plot
from tests.helpers import draw
from tests.test_student_and_noise import BOX, MODELS, mixture_for

pyplot = pytest.importorskip("matplotlib.pyplot")
X, MIXTURE = draw()
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


def named(names):
    return rgmm.Mixture(MIXTURE.weights, MIXTURE.means, MIXTURE.covariances, feature_names=names)


def axis_labels(ax):
    return ax.get_xlabel(), ax.get_ylabel()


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


@pytest.mark.parametrize("model", MODELS)
def test_density_includes_heavy_tails_and_noise(model):
    mixture = mixture_for(model)
    x, y = plot.density(mixture).lines[-1].get_xydata().T
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(1, abs=0.02)
    inside = (BOX[0, 0] <= x) & (x <= BOX[1, 0])
    assert_allclose(np.log(y[inside]), mixture.marginal([0]).log_density(x[inside, None]))


def test_ellipses_draw_noise_in_grey_and_student_contours_on_the_scale_matrix():
    mixture = mixture_for("both")
    rows = mixture.sample(400, random_state=0)[0]
    ax = plot.ellipses(mixture, rows)
    grey = np.ptp(ax.collections[0].get_facecolors()[:, :3], axis=1) == 0
    assert grey.any()
    assert_array_equal(grey, mixture.predict(rows) == -1)
    offsets = ax.lines[0].get_xydata() - mixture.means[0, :2]
    precision = np.linalg.inv(mixture.covariances[0, :2, :2])
    assert_allclose(np.sum(offsets @ precision * offsets, axis=1), 2**2)


def test_density_integrates_to_one():
    x, y = plot.density(MIXTURE.to_sklearn(), column=1).lines[-1].get_xydata().T
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(1, abs=1e-3)
    assert len(plot.density(MIXTURE, X, bins=7).patches) == 7


@pytest.mark.parametrize(
    ("kind", "covariances", "variances"),
    [
        ("full", [np.diag([1, 4, 9]), np.diag([4, 9, 16])], [16, 4]),
        ("tied", np.diag([1, 4, 9]), [9, 1]),
        ("diag", [[1, 4, 9], [4, 9, 16]], [16, 4]),
        ("spherical", [1, 4], [4, 4]),
    ],
)
def test_every_covariance_type_is_drawn(kind, covariances, variances):
    mixture = rgmm.Mixture([0.25, 0.75], np.zeros((2, 3)), covariances, covariance_type=kind)
    outline = plot.ellipses(mixture, X, columns=(-1, 0)).lines[1].get_xydata()
    assert_allclose(np.sum(outline**2 / variances, axis=1), 4)
    peak = plot.density(mixture, X, column=2).lines[1].get_ydata().max()
    assert peak == pytest.approx(0.75 / np.sqrt(2 * np.pi * variances[0]))


def test_a_wide_diagonal_mixture_is_never_expanded():
    means = np.random.default_rng(0).normal(size=(2, 10_000))
    mixture = rgmm.Mixture([0.5, 0.5], means, np.ones_like(means), covariance_type="diag")
    rows, ax = mixture.sample(20, random_state=0)[0], pyplot.subplots()[1]
    mixture.predict(rows)  # loading a kernel would count
    tracemalloc.start()
    try:
        plot.ellipses(mixture, rows, columns=(5, 9000), ax=ax)
        plot.density(mixture, rows, column=9000, ax=ax)
        assert tracemalloc.get_traced_memory()[1] < 100e6  # d × d takes 800 MB
    finally:
        tracemalloc.stop()


def test_frames_are_matched_by_name():
    mixture, shuffled = named(FRAME.columns), FRAME[["c", "a", "b"]]
    ax, plain = plot.ellipses(mixture, shuffled, columns=("c", 1)), plot.ellipses(MIXTURE, X)
    assert axis_labels(ax) == ("c", "b")
    assert_array_equal(ax.collections[0].get_offsets(), X[:, [2, 1]])
    assert_array_equal(ax.collections[0].get_facecolors(), plain.collections[0].get_facecolors())
    bars = plot.density(mixture, shuffled, column="b").patches
    assert bars[0].get_x() == pytest.approx(X[:, 1].min())


def test_labels_come_from_the_mixture_or_else_the_frame():
    assert axis_labels(plot.ellipses(named(FRAME.columns), X)) == ("a", "b")
    assert axis_labels(plot.ellipses(MIXTURE, FRAME, columns=("c", "a"))) == ("c", "a")
    assert axis_labels(plot.ellipses(MIXTURE, FRAME.set_axis([7, 8, 9], axis=1))) == ("7", "8")
    assert axis_labels(plot.density(MIXTURE, column=-1)) == ("column 2", "density")


def test_names_are_not_mathtext():
    names = [r"$\nonsense$", "$a_$ and $b$", "c"]  # as mathtext, neither could be drawn
    for ax in plot.ellipses(named(names)), plot.density(named(names)):
        assert ax.get_xlabel() == names[0]
        ax.figure.canvas.draw()


@pytest.mark.parametrize("form", ["nan", "masked", "nullable", "dask"])
def test_missing_values_are_left_out(form):
    holes = np.random.default_rng(0).random(X.shape) < 0.2
    rows = np.where(holes, np.nan, X)
    if form == "dask":
        rows = pytest.importorskip("dask.dataframe").from_pandas(FRAME.mask(holes), npartitions=3)
    elif form != "nan":
        rows = (
            np.ma.array(X, mask=holes) if form == "masked" else FRAME.convert_dtypes().mask(holes)
        )
    points = plot.ellipses(MIXTURE, rows).collections[0].get_offsets()
    assert_array_equal(points, X[~holes[:, :2].any(axis=1), :2])
    heights = [bar.get_height() for bar in plot.density(MIXTURE, rows, bins=9).patches]
    assert_allclose(heights, np.histogram(X[~holes[:, 0], 0], 9, density=True)[0])


@pytest.mark.parametrize("attribute", ["covariances_", "precisions_cholesky_"])
def test_an_estimator_assembled_by_hand_is_drawn(attribute):
    model, source = rgmm.GaussianMixture(3), MIXTURE.to_sklearn()
    for name in "weights_", "means_", attribute:
        setattr(model, name, getattr(source, name))
    ours, expected = plot.ellipses(model, X), plot.ellipses(MIXTURE)
    assert_allclose(ours.lines[2].get_xydata(), expected.lines[2].get_xydata())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.ellipses(named(FRAME.columns), columns=("a", "z")), "'z'.*'a', 'b', 'c'"),
        (lambda: plot.ellipses(named(["x", "y", "z"]), FRAME), "expects"),
        (lambda: plot.ellipses(MIXTURE, columns=(0, 1, 2)), "two positions or names"),
        (lambda: plot.ellipses(MIXTURE, X[:, :2]), "2 columns"),
        (lambda: plot.ellipses(MIXTURE, [[0, 0, 0], [0, np.inf, 0]]), "row 1, in 'column 1'"),
        (lambda: plot.ellipses(rgmm.GaussianMixture(2)), "fit"),
        (lambda: plot.density(MIXTURE, column="a"), "no column names"),
        (lambda: plot.density(MIXTURE, column=[0, 1]), "one position or name"),
        (lambda: plot.density(MIXTURE, X, bins=0), "bins"),
        (lambda: plot.density(MIXTURE, FRAME.assign(a=np.nan)), "no values in 'a'"),
        (lambda: plot.convergence({}), "empty"),
        (lambda: plot.convergence({"run": rgmm.optimizers.History()}), "no record"),
    ],
)
def test_a_refused_call_leaves_no_figure(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    assert not pyplot.get_fignums()


def test_criterion_has_a_line_for_each_type():
    selection = rgmm.select_n_components(
        X, [2, 3], covariance_type=["diag", "full"], random_state=0, search_effort=0
    )
    diag, full, star = plot.criterion(selection).lines
    assert (diag.get_label(), full.get_label()) == ("diag", "full")
    assert_array_equal([*diag.get_ydata(), *full.get_ydata()], selection.table["bic"])
    assert_array_equal(star.get_ydata(), [selection.table["bic"].min()])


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


def test_demo_follows_its_seed(tmp_path, capsys):
    def likelihoods(seed):
        output = str(tmp_path / "plot.png")
        demo.main(["--rows", "500", "--components", "2", "--seed", seed, "--output", output])
        lines = [line.split() for line in capsys.readouterr().out.splitlines()]
        return [line[-1] for line in lines if len(line) == 4]

    assert likelihoods("1") == likelihoods("1") != likelihoods("2")


def test_pairs_and_uncertainty_draw_every_row():
    from matplotlib import pyplot

    mixture = rgmm.Mixture(
        [0.5, 0.5], [[0, 0, 0], [3, 0, 0]], [np.eye(3)] * 2, feature_names=list("abc")
    )
    X = np.array([[-2, 0, 1], [1.5, 1, 0], [5, 2, np.nan]])
    grid = rgmm.plot.pairs(mixture, X)
    assert (
        [ax.get_xlabel() for ax in grid[-1]]
        == [ax.get_ylabel() for ax in grid[:, 0]]
        == list("abc")
    )
    assert grid[1, 0].collections[0].get_offsets().tolist() == X[:, :2].tolist()
    sizes = rgmm.plot.uncertainty(mixture, X).collections[-1].get_sizes()
    assert sizes.argmax() == 1
    heights = rgmm.plot.uncertainty(mixture, X, columns="a").collections[-1].get_offsets()[:, 1]
    assert heights[1] == pytest.approx(0.5)
    pyplot.close("all")
