"""A mixture as a table for notebooks."""

import numpy as np

from rgmm.model.parameters import Parameters
from rgmm.support import html

_MAX_COMPONENTS, _MAX_COLUMNS, _MAX_NAME_LENGTH = 12, 6, 24


def components_table(parameters: Parameters, names: tuple[str, ...] | None) -> str:
    """Each component's weight, and its mean ± its standard deviation in each column."""
    family, means, weights = (
        parameters.components.family,
        parameters.components.means,
        parameters.weights,
    )
    (n_components, d), shown = means.shape, np.argsort(-weights, kind="stable")[:_MAX_COMPONENTS]
    deviations = np.broadcast_to(np.sqrt(family.form.diagonal(parameters.covariances)), means.shape)
    columns, more = range(min(d, _MAX_COLUMNS)), ["…"] * (d > _MAX_COLUMNS)
    header = ["component", "weight", *(_heading(names, i) for i in columns), *more]
    rows = [
        [
            str(j),
            f"{weights[j]:.3g}",
            *(_cell(means[j, i], deviations[j, i]) for i in columns),
            *more,
        ]
        for j in np.sort(shown)
    ]
    caption = (
        f"Mixture of {_count(n_components, 'component')} in {_count(d, 'column')}, with "
        f"{family.name} covariances: mean ± standard deviation"
    )
    if (n_left := n_components - len(shown)) > 0:
        rows.append(
            [
                f"{n_left} lighter",
                f"{np.delete(weights, shown).sum():.3g}",
                *["…"] * (len(header) - 2),
            ]
        )
    return html.table(caption, header, rows)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _heading(names: tuple[str, ...] | None, column: int) -> str:
    name = f"column {column}" if names is None else names[column]
    return name if len(name) <= _MAX_NAME_LENGTH else name[: _MAX_NAME_LENGTH - 1] + "…"


def _cell(mean: float, deviation: float) -> str:
    """Enough of the mean's digits to resolve the deviation."""
    digits = int(min(3 + np.log10(max(abs(mean) / deviation, 1)), 12))
    return f"{mean:.{digits}g} ± {deviation:.3g}"
