"""Pictures of runs and fits. Each function draws on `ax`, or on new axes, and returns them."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rgmm.data.validation import as_table, is_dask
from rgmm.mixture import Mixture
from rgmm.optimizers import History, LineSearchResult, LineSearchStatus
from rgmm.support.extras import require
from rgmm.support.options import check_choice, check_count, check_number

if TYPE_CHECKING:
    from rgmm.selection import Selection

__all__ = ["convergence", "criterion", "density", "ellipses", "line_search"]

_MAX_DRAWN_ROWS = 5000


def convergence(
    runs: Mapping[str, Any], *, against: str = "passes", best: float | None = None, ax: Any = None
) -> Any:
    """Each run's cost above the `best` (by default the lowest seen), on a log scale.

    Args:
        runs: Labels, each with a result of our optimizers, a `History`, or a result of
            pymanopt's run with `log_verbosity=1`, which records seconds only.
        against: "passes" (evaluations of the whole cost) or "seconds".
    """
    check_choice("against", against, ("passes", "seconds"))
    if not runs:
        raise ValueError("runs is empty. Pass a dict such as {'L-BFGS': result}.")
    curves = {label: _curve(label, run, against) for label, run in runs.items()}
    best = min(costs.min() for _, costs in curves.values()) if best is None else best
    ax = _axes(ax)
    for label, (x, costs) in curves.items():
        ax.plot(x, np.where(costs > best, costs - best, np.nan), label=label)
    xlabel = "passes over the data" if against == "passes" else "seconds"
    ax.set(yscale="log", xlabel=xlabel, ylabel="cost above the best")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _curve(label: str, run: Any, against: str) -> tuple[np.ndarray, np.ndarray]:
    history = getattr(run, "history", run)
    if isinstance(history, History):
        x = history.evaluations if against == "passes" else history.time
        return np.array(x), np.array(history.cost)
    log = (getattr(run, "log", None) or {}).get("iterations")
    if not log or against == "passes":
        raise ValueError(
            f"The run {label!r} has no record of its {against}. pymanopt's optimizers record "
            "seconds with log_verbosity=1; for passes, fill an rgmm.optimizers.History."
        )
    return np.array(log["time"]) - log["time"][0], np.array(log["cost"])


def ellipses(
    mixture: Any, X: Any = None, *, columns: Any = (0, 1), n_std: float = 2.0, ax: Any = None
) -> Any:
    """Each component's contour at `n_std` deviations in two columns, over the rows of `X`.

    `mixture` is a `Mixture` or a fitted estimator. Heavier components have thicker lines.
    """
    mixture = _as_mixture(mixture)
    check_number("n_std", n_std, positive=True)
    flat = mixture.marginal(columns)
    if flat.n_features != 2:
        raise ValueError(f"columns must be two positions; got {columns!r}.")
    ax = _axes(ax)
    if X is not None:
        rows = _rows(X, _MAX_DRAWN_ROWS)
        colours = [f"C{label}" for label in mixture.predict(rows)]
        ax.scatter(*rows[:, list(columns)].T, s=6, c=colours, alpha=0.35, linewidths=0)
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = n_std * np.array([np.cos(angles), np.sin(angles)])
    for j, (mean, covariance) in enumerate(zip(flat.means, flat.covariances, strict=True)):
        outline = mean[:, None] + np.linalg.cholesky(covariance) @ circle
        ax.plot(*outline, color=f"C{j}", linewidth=1 + 1.5 * flat.weights[j] / flat.weights.max())
    ax.scatter(*flat.means.T, marker="+", color="black", zorder=3)
    ax.set(xlabel=_name(X, columns[0]), ylabel=_name(X, columns[1]))
    return ax


def density(mixture: Any, X: Any = None, *, column: int = 0, bins: Any = 60, ax: Any = None) -> Any:
    """One column's density and its weighted components, over a histogram of `X`."""
    mixture = _as_mixture(mixture)
    line = mixture.marginal([column])
    means, deviations = line.means[:, 0], np.sqrt(line.covariances[:, 0, 0])
    low, high = (means - 4 * deviations).min(), (means + 4 * deviations).max()
    ax = _axes(ax)
    if X is not None:
        values = mixture._check_columns(_rows(X, 200 * _MAX_DRAWN_ROWS))[:, column]
        edges = ax.hist(values, bins=bins, density=True, color="0.85", label="data")[1]
        low, high = edges[0], edges[-1]
    # A narrow component would fall between the points of an even grid.
    near = means[:, None] + deviations[:, None] * np.linspace(-4, 4, 41)
    grid = np.unique(np.append(np.linspace(low, high, 400), near).clip(low, high))[:, None]
    total = np.exp(line.log_density(grid))
    ax.plot(grid, total[:, None] * line.responsibilities(grid), linewidth=1, linestyle="--")
    ax.plot(grid, total, color="black", label="mixture")
    ax.set(xlabel=_name(X, column), ylabel="density")
    ax.legend()
    return ax


def criterion(selection: "Selection", *, ax: Any = None) -> Any:
    """The criterion of a `select_n_components` result against K, with the choice marked."""
    sizes, values = selection.table["n_components"], selection.table[selection.criterion]
    chosen = selection.model.n_components
    ax = _axes(ax)
    ax.plot(sizes, values, marker="o")
    ax.plot(chosen, values[sizes == chosen], "*", markersize=16, label=f"best: K = {chosen}")
    held_out = selection.criterion == "held-out"
    ylabel = "held-out log-likelihood" if held_out else selection.criterion.upper()
    ax.set(xlabel="number of components K", ylabel=ylabel)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def line_search(
    result: LineSearchResult, phi: Callable[[float], float], *, n_points: int = 400, ax: Any = None
) -> Any:
    """A search's numbered trials over `phi`, the cost at each step, and the Wolfe region."""
    check_count("n_points", n_points, minimum=3)
    start, *trials = result.trials
    finite = [(i, trial) for i, trial in enumerate(trials, 1) if np.isfinite(trial.cost)]
    steps = np.linspace(0, 1.15 * max((trial.step for _, trial in finite), default=1), n_points)
    costs = np.array([phi(step) for step in steps], dtype=float)
    ceiling = start.cost + result.c1 * start.slope * steps
    wolfe = (costs <= ceiling) & (np.abs(np.gradient(costs, steps)) <= -result.c2 * start.slope)
    ax = _axes(ax)
    ax.plot(steps, costs, color="black", label="φ(α)")
    ax.plot(steps, ceiling, linestyle="--", color="0.5", label="sufficient decrease")
    style = {"color": "C2", "alpha": 0.2, "linewidth": 0, "transform": ax.get_xaxis_transform()}
    ax.fill_between(steps, 0, 1, where=wolfe, label="strong Wolfe steps", **style)
    ax.plot([t.step for _, t in finite], [t.cost for _, t in finite], "o", label="trials")
    for number, trial in finite:
        ax.annotate(str(number), trial[:2], xytext=(4, 8), textcoords="offset points")
    label = "accepted" if result.status is LineSearchStatus.WOLFE else "returned"
    ax.plot(result.step, result.cost, "*", markersize=15, color="C3", label=label)
    ax.set(xlabel="step α", ylabel="cost")
    ax.legend()
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", extra="plot", package="matplotlib")
    return pyplot.subplots(layout="constrained")[1]


def _as_mixture(model: Any) -> Mixture:
    return model if isinstance(model, Mixture) else Mixture.from_sklearn(model)


def _rows(X: Any, limit: int) -> np.ndarray:
    table = as_table(X)
    table = table.copy().compute_chunk_sizes() if is_dask(table) else table
    return np.asarray(table[:: len(table) // limit + 1], dtype=float)


def _name(X: Any, column: int) -> str:
    return str(X.columns[column]) if hasattr(X, "columns") else f"column {column}"
