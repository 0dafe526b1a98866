"""Moves between basins: free one component by a merge, and spend it elsewhere."""

import numpy as np

from rgmm import linalg, scoring
from rgmm.components import Components
from rgmm.data import LocalData
from rgmm.objective import Evaluation
from rgmm.scales import Scales

M = dict(kinds=("axis", "scale", "row", "seed"), temp=1.0)


def propose(
    at: Evaluation, sample: LocalData, scales: Scales, n_moves: int, rng: np.random.Generator
) -> list[Components]:
    components = at.components
    shares = scoring.responsibilities(at.gaussians, sample.context.kernel, sample.rows)
    row_weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
    # What dropping a component would cost if the others stayed as they are.
    losses = -(row_weights @ np.log(1 - shares + 1e-12)) / row_weights.sum()
    losses += np.log1p(-components.weights.clip(max=1 - 1e-12))
    odds = 1 / (1 + np.argsort(np.argsort(losses))) ** M['temp']
    proposals = []
    for _ in range(n_moves):
        freed = rng.choice(len(odds), p=odds / odds.sum())
        kind = M['kinds'][rng.integers(len(M['kinds']))]
        weights, means, factors = components.weights, components.means.copy(), components.factors.copy()
        weights[freed] = 0
        weights += 1e-12
        weights[freed] = 0
        parent = rng.choice(len(weights), p=weights / weights.sum())
        factor, d = factors[parent].copy(), means.shape[1]
        means[freed], factors[freed] = means[parent], factor
        weights[[parent, freed]] = weights[parent] / 2
        if kind == "scale":
            ratio = 1 + 1 / np.sqrt(d)
            factors[parent] *= ratio
            factors[freed] /= ratio
        else:
            members = np.cumsum(shares[:, parent] * row_weights)
            row = sample.rows[np.searchsorted(members, rng.random() * members[-1])]
            if kind == "seed":
                means[freed], factors[freed] = row, factor * 0.8
            else:
                if kind == "axis":
                    direction = np.linalg.svd(factor / scales.widths[:, None])[2][0]
                else:
                    direction = components.whiteners[parent] @ (row - means[parent])
                    direction /= np.linalg.norm(direction) + 1e-300
                means[parent] += 0.8 * factor @ direction
                means[freed] -= 0.8 * factor @ direction
                narrower = linalg.upper_factor(np.eye(d) - 0.64 * np.outer(direction, direction))
                factors[[parent, freed]] = factor @ narrower
        proposals.append(Components.from_factors(weights, means, factors))
    return proposals
