"""Find the far rows that a sample missed, in one pass that keeps nothing of the other rows."""

import numpy as np

from rgmm.data import Data, LocalData
from rgmm.data.base import joined
from rgmm.kernels import Block, Gaussians, Kernel
from rgmm.search.arena import Arena, Field
from rgmm.search.merge import Merger
from rgmm.search.shrinkage import Groups

NEGLIGIBLE = 0.05  # in nats per row


def with_rare_rows(sample: LocalData, data: Data, gaussians: Gaussians) -> LocalData | None:
    """The sample plus the rows that are explained far worse, or `None` if they don't matter."""
    kernel, usual = data.context.kernel, sample.weighted_block()
    threshold = kernel.score(sample.rows, gaussians, "log_density").log_density.min()
    arguments = kernel, gaussians, threshold - (10 + data.n_features), sample.n_rows // 8 + 1
    loss, worst = data.fold(_rare_rows, *arguments, work=gaussians.row_work)
    if loss < NEGLIGIBLE * data.total:
        return None
    rows, weights = np.ascontiguousarray(worst.lines[:, :-2]), worst.lines[:, -2]
    rare = Block(rows, weights, np.full(len(rows), -1))
    assert usual.weights is not None
    # In units of a sampled row. The rare ones together count as one at least, or they look dead.
    unit = sample.total / sample.size
    rare = rare._replace(weights=weights / min(unit, weights.sum()))
    return joined(data.context, usual._replace(weights=usual.weights / unit), rare)


def with_outlier(arena: Arena, groups: Groups, gaussians: Gaussians) -> Field:
    """Offer the worst explained row a component before its distance can spoil another's sums."""
    row = arena.sample.rows[arena.sample.members(gaussians).peaks.argmin()]
    mean = np.where(np.isnan(row), arena.scales.centre, row)
    alone = np.ones(1), mean[None], np.zeros_like(groups.scatters[:1])
    more = arena.revive(Groups(*map(np.concatenate, zip(groups, alone, strict=True))))
    return arena.revive(
        Merger(arena, more.groups.take(0), arena.balance).down_to(len(groups.means))
    )


class _Worst:
    """The lines of [row, weight, loss] with the largest losses, in their own order."""

    def __init__(self, lines: np.ndarray, limit: int) -> None:
        self.lines = lines[np.sort(np.argsort(-lines[:, -1], kind="stable")[:limit])]
        self._limit = limit

    def __add__(self, other: "_Worst") -> "_Worst":
        return _Worst(np.vstack([self.lines, other.lines]), self._limit)


def _rare_rows(
    block: Block, kernel: Kernel, gaussians: Gaussians, threshold: float, limit: int
) -> tuple[float, _Worst]:
    weights = np.ones(len(block.rows)) if block.weights is None else block.weights
    losses = weights * (threshold - kernel.score(block.rows, gaussians, "log_density").log_density)
    rare = np.flatnonzero(losses > 0)
    lines = np.column_stack([block.rows[rare], weights[rare], losses[rare]])
    return float(losses[rare].sum()), _Worst(lines, limit)
