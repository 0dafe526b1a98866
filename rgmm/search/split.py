"""Cut components in two, or seed a new one among a component's rows."""

from functools import partial

import numpy as np

from rgmm import kernels
from rgmm.data import LocalData
from rgmm.model import linalg, scoring
from rgmm.model.components import Components

_MEMBER_SHARE = 0.05
_CUT_ROWS = 512
_NOISE = 0.05  # in nats per row: cuts that promise about the same take turns


def split(
    components: Components,
    n_new: int,
    sample: LocalData,
    widths: np.ndarray,
    rng: np.random.Generator,
) -> Components:
    """Cut `n_new` different components, the heavy ones more often."""
    n_old, d = components.means.shape
    score = partial(scoring.responsibilities, components.gaussians(), sample.context.kernel)
    shares = sample.map_rows(score, kernels.row_work(n_old, d), (n_old,))
    row_weights = sample.relative_weights()
    odds = np.sqrt(components.weights) + 1e-9
    parents = rng.choice(n_old, n_new, replace=False, p=odds / odds.sum())
    order = np.append(np.arange(n_old), parents)
    weights = components.weights[order]
    means, factors = components.means[order], components.factors[order]
    for child, parent in enumerate(parents, n_old):
        factor, pair = components.factors[parent], [parent, child]
        members = np.flatnonzero(shares[:, parent] > _MEMBER_SHARE)
        if len(members) < 2:
            weights[pair] /= 2
            continue
        members = members[:: len(members) // max(_CUT_ROWS, 40 * d) + 1]
        z = (sample.rows[members] - means[parent]) @ components.whiteners[parent].T
        member_weights = shares[members, parent] * row_weights[members]
        longest = np.linalg.eigh(linalg.gram(factor.T / widths))[1][:, -1]
        parts, roots = _best_cut(z, member_weights, _cuts(z, member_weights, longest, rng), rng)
        weights[pair] *= parts
        means[pair] += roots[:, :d, d] @ factor.T
        factors[pair] = factor @ roots[:, :d, :d]
    return Components.from_factors(weights, means, factors)


def _cuts(
    z: np.ndarray, weights: np.ndarray, longest: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Six ways to divide whitened rows, as masks.

    Four are planes: across the longest axis, the axis of least kurtosis, that of most skew, and
    a random one. Two are balls: the core against the tails, and a random row's neighbours.
    """
    n, d = z.shape
    radii = np.einsum("ni,ni->n", z, z)
    tempered = z.T * (weights * np.minimum(radii, 4 * d))
    flattest = np.linalg.eigh(tempered @ z)[1][:, 0]
    row = z[rng.integers(n)]
    normals = np.stack([longest, flattest, tempered.sum(axis=1), row])
    normals *= np.where(normals @ row < 0, -1, 1)[:, None]  # an eigenvector's sign is arbitrary
    heights = normals @ z.T
    from_row = radii - 2 * heights[-1]
    # The margins keep rows that lie exactly on a boundary on one side of it, in any units.
    core = radii < np.partition(radii, n // 2)[n // 2] - 1e-6
    near = from_row < np.partition(from_row, n // 5)[n // 5] + 1e-6
    return np.vstack([heights > 1e-6, core, near])


def _best_cut(
    z: np.ndarray, weights: np.ndarray, cuts: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For the cut of highest likelihood, its halves' shares and factors [[C, μ], [0, 1]]."""
    y = np.column_stack([z, np.ones(len(z))])
    weighted, size = y.T * weights, y.shape[1]
    whole, insides = weighted @ y, np.stack([(weighted * inside) @ y for inside in cuts])
    # Two rows' worth of the parent keeps a small half's covariance regular.
    moments = linalg.inflate(np.stack([insides, whole - insides], axis=1) + 2 * np.eye(size), whole)
    counts = moments[..., -1, -1]
    roots = linalg.upper_factor(moments / counts[..., None, None])
    parts = counts / counts.sum(axis=1, keepdims=True)
    gains = (parts * (np.log(parts) - np.log(linalg.diagonal(roots)).sum(axis=2))).sum(axis=1)
    best = np.argmax(gains + _NOISE * rng.gumbel(size=len(gains)))
    return parts[best], roots[best]
