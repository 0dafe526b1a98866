"""Cut every component's rows in two, all in one array operation."""

import numpy as np

from rgmm.model.components import Components
from rgmm.search.arena import Arena
from rgmm.search.shrinkage import Groups

_CUT_ROWS, _CUT_ROWS_PER_COLUMN = 256, 10
_TWO_MEANS_STEPS = 3
_NOISE = 0.05  # in nats per row: cuts that promise about the same take turns


def halves(arena: Arena, groups: Groups, rng: np.random.Generator) -> tuple[Groups, np.ndarray]:
    """Each group's two halves (K, 2), and the gain in nats per row that the cut promises."""
    family, form = arena.family, arena.family.form
    components = arena.shrinkage.components(groups)
    offsets, weights = _members(arena, components)
    z = form.apply_to_rows(components.whiteners, offsets)
    cuts = _planes(np.stack([offsets / arena.starter.spreads, z]), weights, rng)
    if not family.shares_volume:
        cuts = np.concatenate([cuts, _balls(z, weights, rng)])
    sides = np.stack([cuts, ~cuts], axis=2) * weights[:, None]  # (cut, K, side, row)
    counts = sides.sum(axis=-1) + 1e-9
    shifts = sides @ z / counts[..., None]
    inside = np.stack([form.scatter(z * np.sqrt(side)[..., None]) for side in sides[:, :, 0]])
    whole = form.scatter(z * np.sqrt(weights)[..., None])
    scatters = np.stack([inside, whole - inside], axis=2)
    scatters -= form.each(counts) * form.outer(shifts, shifts)
    scatters = family.restrict(form.inflate(scatters, whole[:, None]))

    # The parent's shape keeps a small half's covariance regular.
    d, shares = z.shape[-1], counts / counts.sum(axis=-1, keepdims=True)
    strength = form.order(d) + 1
    shrunk = (scatters + form.from_diagonal(np.full(d, strength))) / form.each(counts + strength)
    gains = (shares * (np.log(shares) - form.log_determinant(arena.shrinkage.factor(shrunk)))).sum(
        axis=-1
    )
    gains -= 1e3 * (shares.min(axis=-1) < 1e-6) + _NOISE * np.log(rng.exponential(size=gains.shape))
    best = gains.argmax(axis=0), np.arange(len(z))
    factors, sizes = components.factors[:, None], shares[best] * groups.counts[:, None]
    means = groups.means[:, None] + form.apply(factors, shifts[best])
    scatters = form.congruence(factors, scatters[best] * form.each(sizes / counts[best]))
    return Groups(sizes, means, scatters), gains[best]


def split(arena: Arena, groups: Groups, n_new: int, rng: np.random.Generator) -> Groups:
    """Cut `n_new` of the groups, the heavy and promising ones more often."""
    parts, gains = halves(arena, groups, rng)
    odds = np.log(groups.counts + 1e-9) / 2 + np.minimum(gains, 1) * 4 + rng.gumbel(size=len(gains))
    cut = np.zeros(len(gains), bool)
    cut[np.argsort(-odds)[:n_new]] = True
    joined = zip(groups.take(~cut), parts.take(cut), strict=True)
    return Groups(*(np.concatenate([kept, new[:, 0], new[:, 1]]) for kept, new in joined))


def _members(arena: Arena, components: Components) -> tuple[np.ndarray, np.ndarray]:
    """Offsets (K, n, d) of some of each component's rows. Padding has a weight of 0."""
    sample, (n_components, d) = arena.sample, components.means.shape
    best, _, peaks, _ = arena.rows.members(arena.gaussians(components))
    # From the farthest row inwards, so that thinning keeps an outlier.
    order = np.lexsort([(peaks - np.median(peaks)).astype(np.float32), best])
    counts = np.bincount(best, minlength=n_components)
    wanted = max(_CUT_ROWS, _CUT_ROWS_PER_COLUMN * arena.family.form.order(d))
    length = min(counts.max(), wanted, 3 * sample.n_rows // n_components + 2)
    steps = np.arange(length) * np.maximum(counts, length)[:, None] // length
    present = steps < counts[:, None]
    indices = order[np.where(present, (np.cumsum(counts) - counts)[:, None] + steps, 0)]
    offsets = sample.rows[indices] - components.means[:, None]
    offsets[np.isnan(offsets) | ~present[..., None]] = 0
    weights = sample.relative_weights()[indices] * present
    return offsets, weights * (arena.n_rows / sample.n_rows)


def _pick(odds: np.ndarray, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
    """Indices along the last axis, in proportion to the odds."""
    ends = np.cumsum(odds, axis=-1)[..., None, :]
    return (ends < rng.random((*size, 1)) * ends[..., -1:]).sum(axis=-1)


def _planes(views: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Masks (4, K, n) from two runs of 2-means on each of two views (2, K, n, d) of the rows."""
    picked = _pick(weights * np.einsum("vkni,vkni->vkn", views, views), rng, (*views.shape[:2], 2))
    normals, levels = np.take_along_axis(views, picked[..., None], axis=2), np.zeros((1, 1))
    columns, weights = views.swapaxes(2, 3), weights[:, None]
    total, mass = weights @ views, weights.sum(axis=-1, keepdims=True)
    for _ in range(_TWO_MEANS_STEPS):
        inside = (normals @ columns > levels) * weights
        count, sums = inside.sum(axis=-1, keepdims=True), inside @ views
        near, far = sums / (count + 1e-9), (total - sums) / np.maximum(mass - count, 1e-9)
        normals = near - far
        # The margin keeps rows that lie exactly on a boundary on one side of it, in any units.
        levels = (normals * (near + far + 1e-6 * normals)).sum(axis=-1, keepdims=True) / 2
    return (normals @ columns > levels).swapaxes(1, 2).reshape(4, *views.shape[1:3])


def _balls(z: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Masks (2, K, n): the core against the tails, and a random row's neighbours."""
    radii, each = np.einsum("kni,kni->kn", z, z), np.arange(len(z))
    row = z[each, _pick(weights, rng, (len(z), 1))[:, 0]]
    distances = np.stack([radii, radii - 2 * (z @ row[..., None])[..., 0]])
    distances[:, weights == 0] = np.inf
    ranks = np.count_nonzero(weights, axis=1) // np.array([[2], [5]])
    return distances < np.sort(distances)[[[0], [1]], each, ranks][..., None] - 1e-6
