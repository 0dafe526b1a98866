"""The way into the kernels: choose one, check what it is given, and reduce the cases."""

import math
import os
from typing import NamedTuple

import numpy as np

from rgmm.kernels import loading, plain
from rgmm.kernels.values import MAX_DISTANCE, TILE, Block, Gaussians, Moments, Quadratics, Scores

_MIN_COMPILED_WORK = 3e6
# In standard deviations. Whitening once cancels the square of this many in the scatter.
_MAX_SHARED_REACH = {np.dtype(np.float64): 1e3, np.dtype(np.float32): 30.0}


class Kernel(NamedTuple):
    """Which kernel runs, and whether rows may hold NaN for missing values."""

    name: str
    missing: bool = False
    forced: bool = False  # then a failure of Numba is an error

    @classmethod
    def choose(cls, work: float, *, missing: bool = False) -> "Kernel":
        """Only the job's size decides, so that a seeded fit is repeatable."""
        forced = os.environ.get("RGMM_KERNEL")
        if forced and forced not in ("numpy", "numba"):
            raise ValueError(f"RGMM_KERNEL must be 'numpy', 'numba' or unset; got {forced!r}.")
        name = forced or ("numba" if work >= _MIN_COMPILED_WORK else "numpy")
        return cls(name, missing, bool(forced))

    def moments(self, block: Block, gaussians: Gaussians) -> Moments:
        gaussians = _checked(block, gaussians)
        with np.errstate(all="ignore"):
            return self._moments(block, gaussians, self._has_holes(block.rows))

    def _moments(self, block: Block, gaussians: Gaussians, incomplete: bool) -> Moments:
        if gaussians.dense and block.rows.shape[1] == 1:
            sums = self._moments(block, _as_diagonal(gaussians), incomplete)
            return _pooled(sums._replace(seconds=sums.seconds[..., None]), gaussians)
        if gaussians.offsets.ndim == 2 and (incomplete or gaussians.shared):
            each = (Gaussians(*parts) for parts in zip(*gaussians, strict=True))
            several = (self._moments(block, one, incomplete) for one in each)
            return Moments(*map(np.array, zip(*several, strict=True)))
        if gaussians.shared and not incomplete and (once := _whiten_once(block.rows, gaussians)):
            return self._shared_moments(block._replace(rows=once[0]), once[1])
        sums = self._backend(gaussians, incomplete).moments(block, gaussians.unshared(), incomplete)
        return _pooled(sums, gaussians)

    def _shared_moments(self, block: Block, round_ones: Gaussians) -> Moments:
        """Σ_j Σ_i r z zᵀ, from the whitened rows' own scatter and each component's sums."""
        sums, means, rows = self._moments(block, round_ones, False), round_ones.means, block.rows
        if block.weights is not None:
            rows *= np.sqrt(block.weights)[:, None]
        crossed = (sums.firsts + sums.counts[:, None] * means / 2).T @ means
        return sums._replace(seconds=(rows.T @ rows - crossed - crossed.T)[None])

    def moment_derivatives(self, block: Block, gaussians: Gaussians, change: Quadratics) -> Moments:
        each, incomplete = _checked(block, gaussians).unshared(), self._has_holes(block.rows)
        with np.errstate(all="ignore"):
            return _pooled(plain.moment_derivatives(block, each, incomplete, change), gaussians)

    def score(self, rows: np.ndarray, gaussians: Gaussians, *wanted: str) -> Scores:
        """Those fields of `Scores` that are `wanted`."""
        gaussians = _checked(Block(rows), gaussians)
        if gaussians.offsets.ndim != 1 or (rows.dtype != float and wanted != ("terms",)):
            raise ValueError("Scoring takes one mixture and, for all but its terms, float64 rows.")
        shapes = {"log_density": (), "best": (), "filled": rows.shape[1:]}
        out = Scores(**{
            name: np.empty(
                (len(rows), *shapes.get(name, gaussians.offsets.shape)),
                np.intp if name == "best" else float,
            )
            for name in wanted
        })  # fmt: skip
        incomplete = self._has_holes(rows)
        if len(out.filled):
            out.filled[...] = rows
        with np.errstate(all="ignore"):
            if gaussians.dense and rows.shape[1] == 1:
                gaussians = _as_diagonal(gaussians)
            if gaussians.shared and not incomplete:
                rows, gaussians = _whiten_once(rows, gaussians) or (rows, gaussians)
            self._backend(gaussians, incomplete).score(rows, gaussians.unshared(), incomplete, out)
        return out

    def _has_holes(self, rows: np.ndarray) -> bool:
        return self.missing and math.isnan(rows.min())

    def _backend(self, gaussians: Gaussians, incomplete: bool) -> loading.Backend:
        if self.name != "numba":
            return plain
        sweep = ("incomplete" if incomplete else "dense") if gaussians.dense else "diagonal"
        return loading.compiled(sweep, gaussians.means.dtype, self.forced) or plain


def _checked(block: Block, gaussians: Gaussians) -> Gaussians:
    """The compiled kernel checks no bounds, so everything that it will index is checked here."""
    (rows, weights, labels, claims), (offsets, means, whiteners) = block, gaussians
    if rows.ndim != 2 or not rows.size or rows.shape[1:] != means.shape[-1:]:
        raise ValueError(
            f"A block of X has shape {rows.shape}, but the mixture has {means.shape[-1]} columns. "
            "Give every block rows, and all the columns."
        )
    if rows.dtype not in MAX_DISTANCE or not rows.flags.c_contiguous:
        raise ValueError(f"A kernel takes C-contiguous rows of floats; got {rows.dtype}.")
    d = rows.shape[1]
    layouts = means.shape, (*means.shape, d), (*means.shape[:-2], 1, d, d)
    fits = offsets.shape == means.shape[:-1] and whiteners.shape in layouts
    if not (fits and offsets.size and offsets.ndim in (1, 2)):
        shapes = ", ".join(str(part.shape) for part in gaussians)
        raise ValueError(f"The mixture's weights, means and covariances do not match: {shapes}.")
    for name, values, dtype in ("weights", weights, rows.dtype), ("labels", labels, np.intp):
        if values is None:
            continue
        if values.shape != rows.shape[:1] or values.dtype != dtype or not values.flags.c_contiguous:
            raise ValueError(
                f"A block of {len(rows)} rows has {values.dtype} {name} of shape {values.shape}. "
                "Give one for each row."
            )
    if claims is not None:
        shape = -(-len(rows) // TILE), *offsets.shape
        if (
            claims.shape != shape
            or claims.dtype != float
            or not claims.flags.carray
            or labels is not None
        ):
            raise ValueError(f"Claims are floats of shape {shape}, for rows without labels.")
    return Gaussians(*(np.ascontiguousarray(part, rows.dtype) for part in gaussians))


def _as_diagonal(gaussians: Gaussians) -> Gaussians:
    return gaussians._replace(whiteners=gaussians.unshared().whiteners[..., 0])


def _pooled(sums: Moments, gaussians: Gaussians) -> Moments:
    if not gaussians.shared:
        return sums
    return sums._replace(seconds=sums.seconds.sum(axis=-3, keepdims=True))


def _whiten_once(rows: np.ndarray, gaussians: Gaussians) -> tuple[np.ndarray, Gaussians] | None:
    """Rows and round components under a shared whitener, unless the means lie too far apart."""
    offsets, means, (whitener,) = gaussians
    centre = means[offsets.argmax()]
    whitened = (means - centre) @ whitener.T
    if not np.abs(whitened).max() < _MAX_SHARED_REACH[rows.dtype]:
        return None
    return (rows - centre) @ whitener.T, Gaussians(offsets, whitened, np.ones_like(whitened))
