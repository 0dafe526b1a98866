"""Splitting components in two, all of them in one array operation."""

import numpy as np

from rgmm.core.statistics import Statistics
from rgmm.search.sample_em import Candidate, SampleEM
from rgmm.search.shrinkage import factorize

_CUT_ROWS = 256
_CUT_ROWS_PER_COLUMN = 10
_TWO_MEANS_STEPS = 3
_JITTER = 0.05  # in nats per row: cuts that promise about the same take turns


def split(
    em: SampleEM, candidate: Candidate, n_splits: int, rng: np.random.Generator
) -> Statistics:
    """The statistics with `n_splits` components cut, the heavy and promising ones more often."""
    stats = candidate.statistics
    left, right, gains = halves(em, candidate, rng)
    odds = np.log(stats.counts + 1e-9) / 2 + np.minimum(gains, 1) * 4 + rng.gumbel(size=len(gains))
    cut = np.zeros(len(gains), bool)
    cut[np.argsort(-odds)[:n_splits]] = True
    return stats.take(~cut).followed_by(left.take(cut)).followed_by(right.take(cut))


def halves(
    em: SampleEM, candidate: Candidate, rng: np.random.Generator
) -> tuple[Statistics, Statistics, np.ndarray]:
    """Each component's two halves under the best of six cuts, and its gain in nats per row."""
    parameters = candidate.parameters
    stats = candidate.statistics
    covariance_type = candidate.parameters.covariance_type
    offsets, weights = _members(em, candidate)
    z = covariance_type.apply_to_rows(parameters.whiteners, offsets)
    deviations = np.sqrt(covariance_type.restrict(em.starts.mean_and_variances()[1]))
    cuts = _planes(np.stack([offsets / deviations, z]), weights, rng)
    if not em.covariance_type.shared:
        cuts = np.concatenate([cuts, _balls(z, weights, rng)])

    # From here on, the leading axes are the cut, the component and the side.
    sides = np.stack([cuts, ~cuts], axis=2) * weights[:, None]
    counts = sides.sum(axis=-1) + 1e-9
    shifts = sides @ z / counts[..., None]
    fractions = counts / counts.sum(axis=-1, keepdims=True)
    inside = np.stack(
        [covariance_type.scatter(z * np.sqrt(side)[..., None]) for side in sides[:, :, 0]]
    )
    whole = covariance_type.scatter(z * np.sqrt(weights)[..., None])
    scatters = np.stack([inside, whole - inside], axis=2)
    scatters -= covariance_type.each(counts) * covariance_type.outer(shifts, shifts)
    scatters = covariance_type.restrict(covariance_type.add_round_off(scatters, whole[:, None]))

    # The parent's shape, which is the identity here, keeps a small half's covariance regular.
    d = z.shape[-1]
    strength = covariance_type.block_size(d) + 1
    shrunk = (
        scatters + covariance_type.from_diagonal(np.full(d, strength))
    ) / covariance_type.each(counts + strength)
    log_dets = covariance_type.log_determinant(factorize(covariance_type, shrunk)[0])
    gains = (fractions * (np.log(fractions) - log_dets)).sum(axis=-1)
    gains -= 1e3 * (fractions.min(axis=-1) < 1e-6)
    gains -= _JITTER * np.log(rng.exponential(size=gains.shape))
    best = gains.argmax(axis=0), np.arange(len(z))

    def half(side: int) -> Statistics:
        chosen = (*best, side)
        size = fractions[chosen] * stats.counts
        means = parameters.means + covariance_type.apply(parameters.factors, shifts[chosen])
        scatter = scatters[chosen] * covariance_type.each(size / counts[chosen])
        return Statistics(
            size, size, means, covariance_type.congruence(parameters.factors, scatter)
        )

    return half(0), half(1), gains[best]


def _members(em: SampleEM, candidate: Candidate) -> tuple[np.ndarray, np.ndarray]:
    """Offsets (K, n, d) from the mean of some of each component's rows, and their weights (K, n).

    A component with fewer rows is filled up with rows of weight 0.
    """
    sample = em.sample
    parameters = candidate.parameters
    n_components, d = parameters.means.shape
    best, _, terms, _ = sample.top_two(parameters)
    # From the farthest row inwards, so that thinning keeps an outlier.
    order = np.lexsort([(terms - np.median(terms)).astype(np.float32), best])
    counts = np.bincount(best, minlength=n_components)
    wanted = max(_CUT_ROWS, _CUT_ROWS_PER_COLUMN * em.covariance_type.block_size(d))
    length = min(counts.max(), wanted, 3 * sample.n_rows // n_components + 2)
    steps = np.arange(length) * np.maximum(counts, length)[:, None] // length
    present = steps < counts[:, None]
    indices = order[np.where(present, (np.cumsum(counts) - counts)[:, None] + steps, 0)]
    offsets = sample.rows[indices] - parameters.means[:, None]
    offsets[np.isnan(offsets) | ~present[..., None]] = 0
    weights = sample.relative_weights()[indices] * present * (em.n / sample.n_rows)
    if not parameters.is_plain:
        # Strays, which such a model keeps among a component's rows, must not decide its cut.
        distances = np.square(
            parameters.covariance_type.apply_to_rows(parameters.whiteners, offsets)
        ).sum(-1)
        weights *= np.minimum((4 + 2 * d) / (distances + 1e-9), 1) ** 2
    return offsets, weights


def _pick(odds: np.ndarray, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
    """Indices along the last axis, in proportion to the odds."""
    ends = np.cumsum(odds, axis=-1)[..., None, :]
    return (ends < rng.random((*size, 1)) * ends[..., -1:]).sum(axis=-1)


def _planes(views: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Masks (4, K, n) from two runs of 2-means on the rows in two scalings (2, K, n, d)."""
    picked = _pick(weights * np.einsum("vkni,vkni->vkn", views, views), rng, (*views.shape[:2], 2))
    normals = np.take_along_axis(views, picked[..., None], axis=2)
    levels = np.zeros((1, 1))
    columns = views.swapaxes(2, 3)
    weights = weights[:, None]
    total = weights @ views
    mass = weights.sum(axis=-1, keepdims=True)
    for _ in range(_TWO_MEANS_STEPS):
        inside = (normals @ columns > levels) * weights
        count = inside.sum(axis=-1, keepdims=True)
        sums = inside @ views
        near = sums / (count + 1e-9)
        far = (total - sums) / np.maximum(mass - count, 1e-9)
        normals = near - far
        # The margin keeps rows that lie exactly on a boundary on one side of it, in any units.
        levels = (normals * (near + far + 1e-6 * normals)).sum(axis=-1, keepdims=True) / 2
    return (normals @ columns > levels).swapaxes(1, 2).reshape(4, *views.shape[1:3])


def _balls(z: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Masks (2, K, n): the core against the tails, and a random row's neighbours."""
    radii = np.einsum("kni,kni->kn", z, z)
    each = np.arange(len(z))
    row = z[each, _pick(weights, rng, (len(z), 1))[:, 0]]
    distances = np.stack([radii, radii - 2 * (z @ row[..., None])[..., 0]])
    distances[:, weights == 0] = np.inf
    ranks = np.count_nonzero(weights, axis=1) // np.array([[2], [5]])
    return distances < np.sort(distances)[[[0], [1]], each, ranks][..., None] - 1e-6
