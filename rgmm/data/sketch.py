"""Rows in single precision, for the passes that need not be exact."""

import numpy as np

from rgmm.data import local
from rgmm.data.base import Data, LocalData
from rgmm.data.scales import Scales
from rgmm.kernels import Block, Gaussians, Moments

MAX_SKETCH_VALUES, MAX_SKETCH_ROWS = 2**23, 2**19
_MIN_WORK = 1e6  # for a pass; a shorter one is mostly overhead
_MAX_REACH = 2e4  # of a component from the centre, in its own deviations: z is then good to 1e-3
_MAX_MAGNITUDE = 1e9
_ROUND_OFF = 2e-6


def sketch(sample: LocalData, scales: Scales, work: int) -> LocalData:
    """The same rows with faster, inexact moments, or `sample` itself if that would not pay."""
    if sample.n_rows * work < _MIN_WORK:
        return sample
    with np.errstate(all="ignore"):
        rows = np.empty(sample.rows.shape, np.float32)
        for span in range(0, len(rows), 4096):
            rows[span : span + 4096] = (
                sample.rows[span : span + 4096] - scales.centre
            ) / scales.widths
    usable = rows.min() > -_MAX_MAGNITUDE and rows.max() < _MAX_MAGNITUDE  # false for NaN too
    return _Sketch(sample, rows, scales) if usable else sample


class _Sketch(LocalData):
    """Moments are whitened, so they do not depend on the units in which the rows are held."""

    def __init__(self, sample: LocalData, rows: np.ndarray, scales: Scales) -> None:
        super().__init__(sample.block, sample.scale, sample.context)
        self._centre, self._widths = scales.centre, scales.widths
        self._unit = 1.0 if sample.weights is None else float(sample.weights.mean())
        weights = (
            None if sample.weights is None else (sample.weights / self._unit).astype(np.float32)
        )
        self._single = Block(rows, weights, sample.labels)

    def moments(self, gaussians: Gaussians) -> Moments:
        means = (gaussians.means - self._centre) / self._widths
        whiteners = gaussians.whiteners * self._widths
        gains = np.abs(whiteners).max(axis=-2) if gaussians.dense else whiteners
        # Rows lie about as far from the centre as their mean, plus their own deviation.
        own = 1 / (np.einsum("...ii->...i", whiteners) if gaussians.dense else whiteners)
        if not (gains * (np.abs(means) + own)).max() < _MAX_REACH:
            return Data.moments(self, gaussians)
        rounded = whiteners.astype(np.float32)
        diagonals = np.einsum("...ii->...i", rounded) if gaussians.dense else rounded
        # With the determinants of the rounded matrices, their error cancels near an optimum.
        offsets = gaussians.offsets + np.log(diagonals * own).sum(axis=-1)
        peak = offsets.max()
        single = Gaussians((offsets - peak).astype(np.float32), means.astype(np.float32), rounded)
        kernel = self.context.kernel._replace(missing=False)
        sums = local.visit_blocks(
            lambda span: kernel.moments(self._single.take(span), single),
            self._single.rows,
            gaussians.row_work // 2,
            self.context.n_threads,
        )
        total, counts, firsts, seconds = self._scaled(tuple(self._unit * each for each in sums))
        squares = np.einsum("...ii->...i", seconds) if gaussians.dense else seconds
        squares *= 1 + _ROUND_OFF  # so that the scatter stays positive definite
        return Moments(total + peak * self.total, counts, firsts, seconds)
