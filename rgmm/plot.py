"""Pictures of runs and fits. Each function draws on `ax`, or on new axes, and returns them."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult
from scipy.special import stdtrit

from rgmm.data import Table, TableLike, as_table, column_names, is_dask
from rgmm.mixture import Mixture
from rgmm.model import naming
from rgmm.model.naming import Column, ColumnList
from rgmm.optimizers import History, LineSearchResult, LineSearchStatus
from rgmm.support.extras import require
from rgmm.support.options import MAX_SIZE, check_choice, check_count, check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.typing import ColorType
    from sklearn.base import BaseEstimator

    from rgmm.selection import Selection

__all__ = ["convergence", "criterion", "density", "ellipses", "line_search", "pairs", "uncertainty"]

_MAX_DRAWN_ROWS = 5000
_MAX_PAIRED = 10  # columns
_MAX_COUNTED_ROWS = 1_000_000
_NOISE_COLOUR = "0.6"
_MARKERS = "os^vDPX"
_MAX_INSIDE = 5  # entries of a legend; a longer one stands beside the axes


def convergence(
    runs: Mapping[str, OptimizerResult | History],
    *,
    against: str = "passes",
    best: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each run's cost above the `best` (by default the lowest seen), on a log scale.

    Args:
        runs: Labels, each with a result of our optimizers, a `History`, or a result of
            pymanopt's run with `log_verbosity=1`, which records seconds only.
        against: "passes" (evaluations of the whole cost) or "seconds".
    """
    check_choice("against", against, ("passes", "seconds"))
    if not hasattr(runs, "items") or not runs:
        raise ValueError("runs is empty or has no labels. Pass a dict such as {'L-BFGS': result}.")
    curves = {label: _curve(label, run, against) for label, run in runs.items()}
    if best is None:
        best = min(np.nanmin(costs) for _, costs in curves.values())
    elif not np.isfinite(best := float(best)):
        raise ValueError(f"best must be a finite cost; got {best!r}.")
    ax = _axes(ax)
    for label, (x, costs) in curves.items():
        ax.plot(x, np.where(costs > best, costs - best, np.nan), label=label)
    xlabel = "passes over the data" if against == "passes" else "seconds"
    ax.set(yscale="log", xlabel=xlabel, ylabel="cost above the best")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _curve(
    label: str, run: OptimizerResult | History, against: str
) -> tuple[np.ndarray, np.ndarray]:
    history = getattr(run, "history", run)
    if isinstance(history, History):
        x = history.evaluations if against == "passes" else history.time
        if 0 < len(x) == len(history.cost):
            return np.array(x), np.array(history.cost)
    log = (getattr(run, "log", None) or {}).get("iterations")
    if not log or against == "passes":
        raise ValueError(
            f"The run {label!r} has no record of its {against}. pymanopt's optimizers record "
            "seconds with log_verbosity=1; for passes, fill an rgmm.optimizers.History."
        )
    return np.array(log["time"]) - log["time"][0], np.array(log["cost"])


def ellipses(
    mixture: "Mixture | BaseEstimator",
    X: TableLike | None = None,
    *,
    columns: ColumnList = (0, 1),
    n_std: float = 2.0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each component's contour at `n_std` deviations in two columns, over the rows of `X`.

    `mixture` is a `Mixture` or a fitted estimator, and `columns` are its positions or names.
    Heavier components have thicker lines. A row has the colour of its most probable component
    given all its values, and is left out if it lacks one of the two that are drawn. Rows of
    noise are grey.

    For Student's t the deviations are those of the scale matrix, so the contour holds less of the
    component: at `n_std=2`, 75% with 4 degrees of freedom, against a Gaussian's 86%.
    """
    mixture = _as_mixture(mixture)
    check_number("n_std", n_std, positive=True)
    table = None if X is None else _table(mixture, X)
    pair, names = _find(columns, mixture, X)
    if len(pair) != 2:
        raise ValueError(f"columns must be two positions or names; got {columns!r}.")
    flat = mixture.marginal(pair)
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = n_std * np.array([np.cos(angles), np.sin(angles)])
    outlines = flat.means[:, :, None] + np.linalg.cholesky(flat.covariances) @ circle
    if table is not None:
        rows = _thinned(table, names, _MAX_DRAWN_ROWS)
        drawn = ~np.isnan(rows[:, pair]).any(axis=1)
        labels = mixture.predict(rows, missing="marginalize" if np.isnan(rows).any() else "raise")
    ax = _axes(ax)
    if table is not None:
        x, y = rows[np.ix_(drawn, pair)].T
        size, alpha = (16, 0.6) if len(x) < 500 else (6, 0.35)
        colours = [_NOISE_COLOUR if j < 0 else f"C{j}" for j in labels[drawn]]
        ax.scatter(x, y, s=size, c=colours, alpha=alpha, linewidths=0)
    for j, (x, y) in enumerate(outlines):
        ax.plot(x, y, color=f"C{j}", linewidth=1 + 1.5 * flat.weights[j] / flat.weights.max())
    ax.scatter(flat.means[:, 0], flat.means[:, 1], marker="+", color=_ink(ax), zorder=3)
    _label(ax.xaxis, names[pair[0]])
    _label(ax.yaxis, names[pair[1]])
    return ax


def density(
    mixture: "Mixture | BaseEstimator",
    X: TableLike | None = None,
    *,
    column: Column = 0,
    bins: int | str | Sequence[float] | np.ndarray = 60,
    ax: "Axes | None" = None,
) -> "Axes":
    """One column's density and its weighted components, over a histogram of its values in `X`.

    `mixture` is a `Mixture` or a fitted estimator, and `column` is a position or a name. A
    noise component is drawn in grey, as the uniform density on its box.
    """
    mixture = _as_mixture(mixture)
    if isinstance(bins, Integral):
        check_count("bins", bins, maximum=MAX_SIZE)
    table = None if X is None else _table(mixture, X)
    found, names = _find(column, mixture, X)
    if len(found) != 1:
        raise ValueError(f"column must be one position or name; got {column!r}.")
    line = mixture.marginal(found)
    name = names[found[0]]
    means = line.means[:, 0]
    deviations = np.sqrt(line.covariances[:, 0, 0])
    box = np.empty(0) if line.noise_bounds is None else line.noise_bounds[:, 0]
    reach = max(4, stdtrit(min(line.degrees_of_freedom, 100), 0.99)) * deviations
    ends = np.concatenate([means - reach, means + reach, box])
    low = ends.min()
    high = ends.max()
    if table is not None:
        values = _thinned(table[:, found], [name], _MAX_COUNTED_ROWS)
        if not len(values := values[~np.isnan(values)]):
            raise ValueError(f"X has no values in {name!r}. Choose another column, or omit X.")
        edges = np.histogram_bin_edges(values, bins)
        low = edges[0]
        high = edges[-1]
    # A narrow component, or the edge of the box, would fall between the points of an even grid.
    near = means[:, None] + deviations[:, None] * np.linspace(-4, 4, 41)
    points = np.linspace(low, high, 400), near, box, np.nextafter(box, 2 * box - box[::-1])
    grid = np.unique(np.concatenate(points, axis=None).clip(low, high))
    parts = line.weights * np.exp(line.component_log_densities(grid[:, None]))
    total = parts.sum(axis=1)
    ax = _axes(ax)
    if table is not None:
        ax.hist(values, edges.tolist(), density=True, color="0.5", alpha=0.3, label="data")
    for j, part in enumerate(parts.T):
        ax.plot(grid, part, color=f"C{j}", linewidth=1, linestyle="--", zorder=3)
    if len(box):
        noise = line.noise_weight / np.ptp(box) * ((box[0] <= grid) & (grid <= box[1]))
        ax.plot(grid, noise, "--", color=_NOISE_COLOUR, linewidth=1, zorder=3, label="noise")
        total += noise
    ax.plot(grid, total, color=_ink(ax), label="mixture")
    _label(ax.xaxis, name)
    ax.set_ylabel("density")
    ax.legend()
    return ax


def pairs(
    mixture: "Mixture | BaseEstimator",
    X: TableLike | None = None,
    *,
    columns: ColumnList | None = None,
) -> np.ndarray:
    """A new figure with `ellipses` for each pair of `columns`, and `density` on the diagonal.

    It returns the square array of axes. The default is every column, of which there may be ten.
    """
    mixture = _as_mixture(mixture)
    chosen, names = _find(range(mixture.n_features) if columns is None else columns, mixture, X)
    if (size := len(chosen)) > _MAX_PAIRED:
        raise ValueError(
            f"{size} columns are too many to pair. Pass up to {_MAX_PAIRED} as columns."
        )
    rows = None if X is None else _thinned(_table(mixture, X), names, _MAX_DRAWN_ROWS)
    pyplot = require("matplotlib.pyplot", extra="plot", package="matplotlib")
    options = {"figsize": (1.7 * size + 1,) * 2, "layout": "constrained"}
    grid = pyplot.subplots(size, size, sharex="col", squeeze=False, **options)[1]
    for (i, j), ax in np.ndenumerate(grid):
        if i == j:
            density(mixture, rows, column=chosen[i], bins=30, ax=ax).legend().remove()
            ax.set_yticks([])
        else:
            ellipses(mixture, rows, columns=(chosen[j], chosen[i]), ax=ax)
        _label(ax.xaxis, names[chosen[j]])
        _label(ax.yaxis, names[chosen[i]])
        ax.label_outer()
    for (i, j), ax in np.ndenumerate(grid):
        if i != j:  # so that the ticks at the edge hold for the whole row
            ax.set_ylim(grid[i, i].get_xlim())
    return grid


def uncertainty(
    mixture: "Mixture | BaseEstimator",
    X: TableLike,
    *,
    columns: ColumnList | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The rows in two `columns`, each the larger the more its component is in doubt.

    The doubt is 1 less the row's largest responsibility, given all its values. The default is the
    first two columns. With one column, the doubt itself is the vertical axis.
    """
    mixture = _as_mixture(mixture)
    first = range(min(mixture.n_features, 2))
    chosen, names = _find(first if columns is None else columns, mixture, X)
    rows = _thinned(_table(mixture, X), names, _MAX_DRAWN_ROWS)
    doubts = 1 - mixture.responsibilities(rows, missing="marginalize").max(axis=1)
    labels = mixture.predict(rows, missing="marginalize")
    if len(chosen) == 1:
        ax = _axes(ax)
        heights = doubts
        ax.set_ylabel("uncertainty")
    else:
        ax = ellipses(mixture, columns=chosen, ax=ax)
        heights = rows[:, chosen[1]]
        _label(ax.yaxis, names[chosen[1]])
        for doubt in 0.01, 0.1, 0.5:
            ax.scatter([], [], s=_area(doubt), color="0.5", linewidths=0, label=f"{doubt:g}")
        ax.legend(title="uncertainty")
    colours = [_NOISE_COLOUR if j < 0 else f"C{j}" for j in labels]
    ax.scatter(rows[:, chosen[0]], heights, s=_area(doubts), c=colours, alpha=0.6, linewidths=0)
    _label(ax.xaxis, names[chosen[0]])
    return ax


def _area(doubt: np.ndarray | float) -> np.ndarray | float:
    return 6 + 300 * doubt


def criterion(selection: "Selection", *, ax: "Axes | None" = None) -> "Axes":
    """The criterion of a `select_n_components` result against K, with the choice marked.

    If the selection tried a list of covariance types, each has a line. With more than five, the
    axis shows the gap from the best on a log scale.
    """
    table = selection.table
    model = selection.model
    sizes = table["n_components"]
    values = table[selection.criterion]
    swept = "covariance_type" in table
    own = str(model.covariance_type)
    types = table["covariance_type"] if swept else np.full(len(sizes), own)
    chosen = (sizes == model.n_components) & (types == own)
    ax = _axes(ax)
    names = list(dict.fromkeys(types))
    for i, name in enumerate(names):  # colours and markers repeat at different lengths
        style = {"marker": _MARKERS[i % len(_MARKERS)], "markersize": 4, "label": name * swept}
        ax.plot(sizes[types == name], values[types == name], "-" if i < 10 else "--", **style)
    best = f"best: K = {model.n_components}" + f", {own}" * swept
    ax.plot(sizes[chosen], values[chosen], "*", markersize=16, color=_ink(ax), label=best)
    held_out = selection.criterion == "held-out"
    ylabel = "held-out log-likelihood" if held_out else selection.criterion.upper()
    ax.set(xlabel="number of components K", ylabel=ylabel)
    ax.locator_params("x", integer=True, min_n_ticks=1)
    if len(names) > _MAX_INSIDE:  # poor types would flatten the lines of those that compete
        _scale_by_gap(ax, values, values[chosen][0], -0.01 if held_out else 10.0)
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False)
    else:
        ax.legend()
    return ax


def _scale_by_gap(ax: "Axes", values: np.ndarray, best: float, unit: float) -> None:
    """A vertical axis that is logarithmic in the gap from the best value, beyond one `unit`."""
    functions = (
        lambda value: np.arcsinh((value - best) / abs(unit)),
        lambda position: best + abs(unit) * np.sinh(position),
    )
    ax.set_yscale("function", functions=functions)
    gaps = unit * 10.0 ** np.arange(np.log10(np.nanmax((values - best) / unit) + 1))
    ax.set_yticks([best, *(best + gaps)], [f"{best:.6g}", *(f"{gap:+,g}" for gap in gaps)])


def line_search(
    result: LineSearchResult,
    phi: Callable[[float], float],
    *,
    n_points: int = 400,
    ax: "Axes | None" = None,
) -> "Axes":
    """A search's numbered trials over `phi`, the cost at each step, and the Wolfe region."""
    check_count("n_points", n_points, minimum=3, maximum=MAX_SIZE)
    start, *trials = result.trials
    finite = [(i, trial) for i, trial in enumerate(trials, 1) if np.isfinite(trial.cost)]
    steps = np.linspace(0, 1.15 * max((trial.step for _, trial in finite), default=1), n_points)
    costs = np.array([phi(step) for step in steps], dtype=float)
    ceiling = start.cost + result.c1 * start.slope * steps
    wolfe = (costs <= ceiling) & (np.abs(np.gradient(costs, steps)) <= -result.c2 * start.slope)
    ax = _axes(ax)
    ax.plot(steps, costs, color=_ink(ax), label="φ(α)")
    ax.plot(steps, ceiling, linestyle="--", color="0.5", label="sufficient decrease")
    band = ax.fill_between(steps, 0, 1, where=wolfe, transform=ax.get_xaxis_transform())
    band.set(color="C2", alpha=0.2, linewidth=0, label="strong Wolfe steps")
    ax.plot([t.step for _, t in finite], [t.cost for _, t in finite], "o", label="trials")
    for number, trial in finite:
        ax.annotate(str(number), trial[:2], xytext=(4, 8), textcoords="offset points")
    label = "accepted" if result.status is LineSearchStatus.WOLFE else "returned"
    ax.plot(result.step, result.cost, "*", markersize=15, color="C3", label=label)
    ax.set(xlabel="step α", ylabel="cost")
    ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    """Call this after all that can fail, so that an error leaves no empty figure."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", extra="plot", package="matplotlib")
    return pyplot.subplots(layout="constrained")[1]


def _ink(ax: "Axes") -> "ColorType":
    """The colour of the text: black would vanish in a dark style."""
    return ax.xaxis.label.get_color()


def _label(axis: "Axis", name: str) -> None:
    # The setting outlives the text, so it stays on where it can, for the user's own labels.
    axis.set_label_text(name, parse_math="$" not in name)


def _as_mixture(model: "Mixture | BaseEstimator") -> Mixture:
    return model if isinstance(model, Mixture) else Mixture.from_sklearn(model)


def _table(mixture: Mixture, X: TableLike) -> Table:
    """`X` with its columns in the mixture's order."""
    table = as_table(naming.in_order(X, mixture.feature_names), missing=True)
    if table.shape[1] != mixture.n_features:
        raise ValueError(
            f"X has {table.shape[1]} columns, but the mixture has {mixture.n_features}. Pass "
            "those it was fitted on, or take mixture.marginal(columns)."
        )
    return table


def _find(
    columns: ColumnList, mixture: Mixture, X: TableLike | None
) -> tuple[list[int], Sequence[str]]:
    """These columns' positions, and a label for every column: the mixture's, or else X's."""
    names = mixture.feature_names or column_names(X)
    d = mixture.n_features
    labels = names or [str(name) for name in getattr(X, "columns", ())]
    return naming.positions(columns, names, d).tolist(), labels or [f"column {i}" for i in range(d)]


def _thinned(table: Table, names: Sequence[str], limit: int) -> np.ndarray:
    """At most `limit` evenly spaced rows, in memory."""
    table = table.copy().compute_chunk_sizes() if is_dask(table) else table
    if not len(table):
        raise ValueError("X has no rows. Give at least one.")
    stride = math.ceil(len(table) / limit)
    rows = np.asarray(table[::stride], dtype=float)
    if np.isinf(rows).any():
        row, column = np.argwhere(np.isinf(rows))[0]
        raise ValueError(
            f"X has infinity at row {row * stride}, in {names[column]!r}. Drop the row, or use NaN."
        )
    return rows
