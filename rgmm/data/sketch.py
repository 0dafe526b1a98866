"""Rows in single precision, for the passes that need not be exact."""

import math

import numpy as np

from rgmm.data import local
from rgmm.data.base import LocalData
from rgmm.data.members import Members, top_two
from rgmm.data.scales import Scales
from rgmm.kernels import TILE, Block, Gaussians, Moments

MAX_SKETCH_VALUES, MAX_SKETCH_ROWS = 2**23, 2**19
_MIN_WORK, _MIN_SHORTLIST_WORK = 1e6, 2e7  # for a pass; a shorter one is mostly overhead
_MAX_REACH = 2e4  # of a component from the centre, in its own deviations: z is then good to 1e-3
_MAX_MAGNITUDE = 1e4  # in widths; the round-off of a farther row would drown its component's sums
_ROUND_OFF = 2e-6
_MIN_CLAIM = 1e-4  # in rows of a tile
_REFRESH, _MAX_CHANGE = 12, 0.01  # a list lasts so many passes, or nats per row
_MAX_DENSITY, _MAX_DRIFT = 0.7, 1.3  # the share of components visited, and its growth


def sketch(sample: LocalData, scales: Scales, work: int, *, shortlists: bool = False) -> LocalData:
    """The same rows with faster, inexact moments, or `sample` itself if that would not pay.

    `shortlists` suit a run of passes for one mixture that changes little between them.
    """
    if sample.n_rows * work < _MIN_WORK:
        return sample
    rows = np.empty(sample.rows.shape, np.float32)

    def convert(span: slice) -> tuple[bool]:
        with np.errstate(all="ignore"):
            np.divide(local.as_floats(sample.rows[span]) - scales.centre, scales.widths, rows[span])
        return (not -_MAX_MAGNITUDE < rows[span].min() <= rows[span].max() < _MAX_MAGNITUDE,)

    if local.visit_blocks(convert, rows, 50 * sample.n_features, sample.context.n_threads)[0]:
        return sample  # it has NaN, or a value too large
    shortlists &= sample.n_rows * work >= _MIN_SHORTLIST_WORK and sample.labels is None
    kind = _Shortlisted if shortlists and sample.context.kernel.name == "numba" else _Sketch
    return kind(sample, rows, scales)


class _Sketch(LocalData):
    """Moments are whitened, so they do not depend on the units in which the rows are held."""

    def __init__(self, sample: LocalData, rows: np.ndarray, scales: Scales) -> None:
        super().__init__(sample.block, sample.scale, sample.context)
        self._centre, self._widths, weights = scales.centre, scales.widths, sample.weights
        self._unit = 1.0 if weights is None else float(weights.mean())
        weights = None if weights is None else (weights / self._unit).astype(np.float32)
        self._single = Block(rows, weights, sample.labels)
        self._kernel = sample.context.kernel._replace(missing=False)

    def moments(self, gaussians: Gaussians) -> Moments:
        if (converted := self._convert(gaussians)) is None:
            return super().moments(gaussians)
        sums = self._sums(converted[0])
        sums = sums if self._unit == 1 else tuple(self._unit * each for each in sums)
        total, counts, firsts, seconds = self._scaled(sums)
        squares = np.einsum("...ii->...i", seconds) if gaussians.dense else seconds
        squares *= 1 + _ROUND_OFF  # so that the scatter stays positive definite
        return Moments(total + converted[1] * self.total, counts, firsts, seconds)

    def members(self, gaussians: Gaussians) -> Members:
        if (converted := self._convert(gaussians)) is None:
            return super().members(gaussians)
        found = self._members(converted[0])
        return found._replace(peaks=found.peaks + converted[1])

    def _convert(self, gaussians: Gaussians) -> tuple[Gaussians, float] | None:
        """The mixture in single precision and what its log-density lacks, if that is accurate."""
        means = (gaussians.means - self._centre) / self._widths
        whiteners = gaussians.whiteners * self._widths
        gains = np.abs(whiteners).max(axis=-2) if gaussians.dense else whiteners
        # Rows lie about as far from the centre as their mean, plus their own deviation.
        diagonals = whiteners.diagonal(0, -2, -1) if gaussians.dense else whiteners
        if not (gains * (np.abs(means) + 1 / diagonals)).max() < _MAX_REACH:
            return None
        # With the determinants of the rounded matrices, their error cancels near an optimum.
        offsets = gaussians.offsets + np.log(diagonals.astype(np.float32) / diagonals).sum(axis=-1)
        peak = offsets.max()
        return Gaussians(*(x.astype(np.float32) for x in (offsets - peak, means, whiteners))), peak

    def _sums(self, single: Gaussians) -> tuple:
        return self._visit(single)

    def _visit(
        self, single: Gaussians, claims: np.ndarray | None = None, density: float = 1
    ) -> tuple:
        def visit(span: slice) -> Moments:
            block, whole_tiles = self._single.take(span), span.start % TILE == 0
            if (
                claims is not None
                and whole_tiles
                and (span.stop % TILE == 0 or span.stop == self.n_rows)
            ):
                block = block._replace(claims=claims[span.start // TILE : -(-span.stop // TILE)])
            return self._kernel.moments(block, single)

        work = int(single.row_work * density / 2) + 1
        return local.visit_blocks(visit, self._single.rows, work, self.context.n_threads)

    def _members(self, single: Gaussians) -> Members:
        def visit(span: slice) -> tuple:
            return top_two(self._single.take(span), self._kernel, single)

        rows, work = self._single.rows, single.row_work // 2
        return Members.join(local.visit_blocks(visit, rows, work, self.context.n_threads))


class _Shortlisted(_Sketch):
    """With the rows sorted by component, each tile concerns a few. Most passes visit only those."""

    def __init__(self, sample: LocalData, rows: np.ndarray, scales: Scales) -> None:
        super().__init__(sample, rows, scales)
        self._score = self._listed_score = math.inf
        self._calm, self._age, self._sorted_density, self._density = False, _REFRESH, 0.0, 1.0
        self._listed = self._latest = np.empty((0, 0), bool)

    def moments(self, gaussians: Gaussians) -> Moments:
        sums = super().moments(gaussians)
        score = float(sums.log_likelihood) / self.total
        self._calm, self._score = abs(score - self._score) < _MAX_CHANGE, score
        self._listed_score = score if self._age == 1 else self._listed_score
        if abs(score - self._listed_score) > _MAX_CHANGE:
            self._age = _REFRESH
        return sums

    def _sums(self, single: Gaussians) -> tuple:
        refresh = self._age >= _REFRESH
        if self._sorted_density > _MAX_DENSITY or (refresh and not self._calm):
            return self._visit(single)
        resort = refresh and self._density > _MAX_DRIFT * self._sorted_density
        if resort:
            best, _, _, margins = self._members(single)
            self._single = self._single.take(np.argsort(best + 0.5 / (1 + np.abs(margins))))
        shape = -(-self.n_rows // TILE), len(single.means)
        claims = np.ones(shape) if refresh else self._listed.astype(float)
        sums = self._visit(single, claims, 1 if refresh else self._density)
        least = np.minimum(claims.max(axis=1, keepdims=True), _MIN_CLAIM)
        earlier, self._latest, self._age = self._latest, claims >= least, self._age + 1
        if refresh:  # this may be a line search's poor trial, so keep the last pass's claims too
            self._listed, self._age = self._latest if resort else self._latest | earlier, 1
            self._density = float(self._listed.mean())
            self._sorted_density = self._density if resort else self._sorted_density
        return sums
