"""A mixture as a table for notebooks."""

import numpy as np

from rgmm.core.parameters import Parameters
from rgmm.support import html

_MAX_COMPONENTS = 12
_MAX_COLUMNS = 6
_MAX_NAME_LENGTH = 24
_MAX_DIGITS = 15


def components_table(parameters: Parameters, names: tuple[str, ...] | None) -> str:
    """The heaviest components' weights, and their means ± deviations in the first columns."""
    covariance_type = parameters.covariance_type
    means = parameters.means
    weights = parameters.weights
    n_components, d = means.shape
    deviations = np.broadcast_to(np.sqrt(parameters.variances), means.shape)
    shown = np.sort(np.argsort(-weights, kind="stable")[: _n_shown(n_components, _MAX_COMPONENTS)])
    columns = range(_n_shown(d, _MAX_COLUMNS))
    header = ["component", "weight", *(_heading(names, i) for i in columns)]
    if len(columns) < d:
        header.append(f"{d - len(columns):,} more")
    rows = [
        [str(j), f"{weights[j]:#.3g}", *(_cell(means[j, i], deviations[j, i]) for i in columns)]
        for j in shown
    ]
    if n_left := n_components - len(shown):
        rows.append([f"{n_left:,} others", f"{np.delete(weights, shown).sum():#.3g}"])
    if noise := parameters.noise:
        ranges = (f"{noise.low[i]:.3g} to {noise.high[i]:.3g}" for i in columns)
        rows.append(["noise", f"{np.exp(noise.log_weight):#.3g}", *ranges])
    nu = parameters.density.degrees_of_freedom
    student = f"Student's t with {nu:.3g} degrees of freedom, location ± scale"
    caption = (
        f"Mixture of {_count(n_components, 'component')} in {_count(d, 'column')}, "
        f"{covariance_type.name} covariance: "
        f"{student if nu < np.inf else 'mean ± standard deviation'}"
    )
    if n_left:
        caption += f" of the {len(shown)} heaviest"
    return html.table(caption, header, [row + ["…"] * (len(header) - len(row)) for row in rows])


def _n_shown(number: int, limit: int) -> int:
    """A note that one is left out would take that one's room."""
    return number if number <= limit + 1 else limit


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _heading(names: tuple[str, ...] | None, column: int) -> str:
    """A long name loses its middle, since related names often differ only at the end."""
    name = f"column {column}" if names is None else names[column]
    half = _MAX_NAME_LENGTH // 2
    return name if len(name) <= _MAX_NAME_LENGTH else f"{name[:half]}…{name[1 - half :]}"


def _cell(mean: float, deviation: float) -> str:
    """Both to the place of the deviation's third digit, with exponents only at the extremes."""
    place = _exponent(deviation) - 2
    mean = round(float(mean), -place) + 0.0  # the sum turns -0 into 0
    digits = _exponent(mean) - place + 1 if mean else 1
    if -6 <= place <= 4 and digits <= _MAX_DIGITS and abs(mean) < 1e12:
        decimals = max(-place, 0)
        return f"{mean:,.{decimals}f} ± {round(float(deviation), -place):,.{decimals}f}"
    return f"{mean:.{min(max(digits, 1), _MAX_DIGITS)}g} ± {deviation:.3g}"


def _exponent(value: float) -> int:
    """After rounding to three digits, so that 0.9999 counts as 1."""
    return int(f"{value:.2e}".partition("e")[2])
