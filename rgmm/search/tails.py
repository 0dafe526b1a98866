"""What a candidate would gain if its components had Student's tails.

Real clusters have heavier tails than Gaussians. Without this allowance, a core and its tails would
outrank two real clusters.
"""

import numpy as np
from scipy.special import gammaln

from rgmm.data import LocalData
from rgmm.kernels import Gaussians

_DEGREES = np.array([3.0, 5.0, 10.0, 30.0])  # of freedom
IDLE = 0.1  # of an equal share of the rows


def tail_gain(sample: LocalData, gaussians: Gaussians, counts: np.ndarray, order: int) -> float:
    """In nats per row. `order` is the number of columns that a covariance couples."""
    members, weights, d = (
        sample.members(gaussians),
        sample.relative_weights(),
        sample.n_features,
    )
    best, squares = members.best, 2 * (gaussians.offsets[members.best] - members.peaks) + 1e-9
    # Only the spread of the distances counts, not their size.
    squares *= d * np.bincount(best, weights)[best] / np.bincount(best, weights * squares)[best]
    trust = 1 - (order / np.maximum(counts, order)) ** 2  # few rows distort the distances
    weights = weights * trust[best] / sample.n_rows
    constants = (
        gammaln((_DEGREES + d) / 2) - gammaln(_DEGREES / 2) - d / 2 * np.log(_DEGREES / 2 - 1)
    )
    decays = np.log1p(squares / (_DEGREES[:, None] - 2)) @ weights
    gains = constants * weights.sum() - (_DEGREES + d) / 2 * decays + squares @ weights / 2
    # Tails must not excuse a candidate that lumps clusters together and leaves components idle.
    in_use = np.minimum(counts / (IDLE * counts.mean()), 1).mean()
    return max(float(gains.max() * in_use), 0.0)
