"""Find the far rows that a sample missed, in one pass that keeps nothing of the other rows."""

from typing import Any

import numpy as np

from rgmm.data import Data, LocalData
from rgmm.kernels import Gaussians
from rgmm.model import scoring
from rgmm.model.components import Components

_NEGLIGIBLE = 0.05  # in nats per row


def with_rare_rows(sample: LocalData, data: Data, fitted: Components) -> LocalData | None:
    """The sample plus the rows that `fitted` explains far worse, or `None` if they don't matter."""
    gaussians, kernel = fitted.gaussians(), data.context.kernel
    threshold = scoring.log_density(gaussians, kernel, sample.rows).min() - (10 + data.n_features)
    limit = sample.n_rows // 8 + 1
    arguments = gaussians, kernel, threshold, limit
    loss, parts = data.fold(_rare_rows, *arguments, n_components=len(fitted.means))
    if loss < _NEGLIGIBLE * data.total:
        return None
    rare = _worst(np.vstack(parts), limit)
    rest = max(data.total - rare[:, -2].sum(), 0)
    weights = np.append(sample.relative_weights() * (rest / sample.n_rows), rare[:, -2])
    return LocalData(np.vstack([sample.rows, rare[:, :-2]]), weights, 1.0, data.context)


def _rare_rows(
    rows: np.ndarray, weights: Any, gaussians: Gaussians, kernel: str, threshold: float, limit: int
) -> tuple[float, list[np.ndarray]]:
    """The total loss, and lines of [row, weight, loss] in a list, which folding concatenates."""
    weights = np.ones(len(rows)) if weights is None else weights
    losses = weights * (threshold - scoring.log_density(gaussians, kernel, rows))
    rare = np.flatnonzero(losses > 0)
    lines = np.column_stack([rows[rare], weights[rare], losses[rare]])
    return float(losses[rare].sum()), [_worst(lines, limit)] if len(rare) else []


def _worst(lines: np.ndarray, limit: int) -> np.ndarray:
    """The lines of the largest losses, in their own order."""
    return lines[np.sort(np.argsort(-lines[:, -1], kind="stable")[:limit])]
