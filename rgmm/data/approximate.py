"""Faster, inexact passes for the early iterations of a fit."""

import copy
import math

import numpy as np

from rgmm import kernels
from rgmm.data import local
from rgmm.data.source import Data, LocalData
from rgmm.kernels import TILE, Parameters, Sums

_MIN_WORK = 1e6
_MIN_TRUNCATED_WORK = 2e7  # of a pass; a shorter one is mostly overhead
_MIN_COUNT = 1e-4  # a component with fewer of a tile's rows is skipped there
_REFRESH = 12  # passes, after which the skipped components return
_MAX_CHANGE = 0.01  # in nats per row; they also return after this change
_MAX_VISITED = 0.7  # of the components; beyond it, skipping saves too little
_MAX_GROWTH = 1.3  # of the visited share, before the rows are sorted again


def approximate(data: Data, row_work: int, *, truncate: bool = False) -> Data:
    """The same rows with moments in single precision, or `data` itself if that would not pay.

    `truncate` also skips components. It suits a run of passes for one mixture that moves slowly.
    """
    work = data.n_rows * row_work
    # With few rows for each column, a step's time goes into its matrices and not into the pass.
    if work < _MIN_WORK or data.n_rows < 4 * data.n_features or kernels.active_kernel() == "numpy":
        return data
    twin = copy.copy(data)
    if truncate and work >= _MIN_TRUNCATED_WORK and isinstance(data, LocalData):
        twin = twin if data.labels is not None else _Truncated(data.block, data.scale, data.context)
    twin.single = True
    return twin


class _Truncated(LocalData):
    """Rows sorted by component, so that most passes visit just a few components for each tile."""

    _sorted: kernels.Block | None = None
    _active = _latest = np.empty((0, 0), bool)  # (tiles, K): those to visit; those last found
    _age = _REFRESH
    _sorted_share = 0.0
    _share = 1.0  # shares are of the components visited
    _score = _refreshed_score = math.inf  # the log-likelihood per row
    _slow = False

    def moments(self, parameters: Parameters) -> Sums:
        refresh = self._age >= _REFRESH
        if self._sorted_share > _MAX_VISITED or (refresh and not self._slow):
            sums = super().moments(parameters)
        else:
            sums = self._refresh(parameters) if refresh else self._visit(parameters, self._active)
        score = sums.log_likelihood / self.total
        self._slow = abs(score - self._score) < _MAX_CHANGE
        self._score = score
        self._refreshed_score = score if self._age == 1 else self._refreshed_score
        if abs(score - self._refreshed_score) > _MAX_CHANGE:
            self._age = _REFRESH
        return sums

    def _refresh(self, parameters: Parameters) -> Sums:
        """A pass over all components, which notes those that each tile needs."""
        if resort := self._share > _MAX_GROWTH * self._sorted_share:
            best, _, best_terms, second_terms = self.top_two(parameters)
            self._sorted = self.block.take(np.argsort(best + 0.5 / (1 + best_terms - second_terms)))
        earlier = self._latest
        self._share = 1.0
        sums = self._visit(parameters, np.ones((-(-self.n_rows // TILE), len(parameters.means))))
        # This may be a line search's poor trial, so what the last pass needed stays too.
        self._active = self._latest if resort else self._latest | earlier
        self._age = 1
        self._share = float(self._active.mean())
        self._sorted_share = self._share if resort else self._sorted_share
        return sums

    def _visit(self, parameters: Parameters, active: np.ndarray) -> Sums:
        counts = active.astype(float)
        rows = self._sorted or self.block

        def visit(span: slice) -> tuple:
            block = rows.take(span)
            block = block._replace(rows=local.as_floats(block.rows))
            aligned = span.start % TILE == 0 and (span.stop % TILE == 0 or span.stop == self.n_rows)
            tiles = counts[span.start // TILE : -(-span.stop // TILE)] if aligned else None
            return kernels.moments(block, parameters, single=True, active=tiles)

        work = int(self.row_work(parameters) * self._share) + 1
        sums = local.visit_blocks(visit, rows.rows, work, self.context.n_threads)
        self._latest = counts >= np.minimum(counts.max(axis=1, keepdims=True), _MIN_COUNT)
        self._age += 1
        return self.scaled(sums)
