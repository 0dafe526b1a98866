"""Merge the pairs of components that the likelihood misses least."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rgmm.data import LocalData
from rgmm.kernels import Gaussians
from rgmm.model import linalg, scoring
from rgmm.model.components import Components

_PARTNERS = 2


def merge(
    components: Components,
    n_merges: int,
    sample: LocalData,
    optimism: Callable[[np.ndarray], np.ndarray],
) -> Components:
    """Make `n_merges` merges. `optimism` is what a component of some weight gains by chance."""
    while n_merges:
        weights, gaussians = components.weights, components.gaussians()
        first, second = _neighbours(components, gaussians, sample)
        merged, pooled = _merged(components, first, second), weights[first] + weights[second]
        arguments = gaussians, merged.gaussians(np.log(pooled.sum())), first, second
        (losses,) = sample.fold(_losses, *arguments, sample.context.kernel, n_components=len(first))
        losses *= sample.scale / sample.total
        losses += optimism(pooled) - optimism(weights[first]) - optimism(weights[second])

        means, factors = components.means.copy(), components.factors.copy()
        kept, touched = np.ones(len(weights), dtype=bool), set[int]()
        # A pair that shares a component with a better one waits to be scored again.
        for pair in np.argsort(losses.round(9), kind="stable")[:n_merges]:
            i, j = first[pair], second[pair]
            if not {i, j} & touched:
                weights[i], kept[j] = pooled[pair], False
                means[i], factors[i] = merged.means[pair], merged.factors[pair]
                touched, n_merges = touched | {i, j}, n_merges - 1
        components = Components.from_factors(weights[kept], means[kept], factors[kept])
    return components


def _neighbours(components: Components, gaussians: Gaussians, sample: LocalData) -> np.ndarray:
    """Pairs (2, m) of each component with those that share most of its rows, or else are close."""
    means = components.means
    (overlaps,) = sample.fold(_overlaps, gaussians, sample.context.kernel, n_components=len(means))
    norms = np.sqrt(overlaps.diagonal()) + 1e-9
    closeness = overlaps / norms / norms[:, None]
    for j, whitener in enumerate(components.whiteners):
        closeness[:, j] += 1e-9 / (1 + np.square((means - means[j]) @ whitener.T).sum(axis=1))
    np.fill_diagonal(closeness, -1)
    partners = np.argsort(-closeness, axis=1)[:, : min(_PARTNERS, len(means) - 1)].tolist()
    pairs = {(min(i, j), max(i, j)) for i, row in enumerate(partners) for j in row if i != j}
    return np.array(sorted(pairs)).T


def _merged(components: Components, first: np.ndarray, second: np.ndarray) -> Components:
    """For each pair, the Gaussian with its mean and covariance."""
    weights, means, factors = components.weights, components.means, components.factors
    pooled = weights[first] + weights[second]
    share = (weights[second] / pooled)[:, None, None]
    gap = (means[second] - means[first])[:, :, None]
    within = [np.sqrt(1 - share) * factors[first], np.sqrt(share) * factors[second]]
    roots = np.concatenate([*within, np.sqrt(share * (1 - share)) * gap], axis=2)
    merged_factors = linalg.upper_factor(linalg.inflate(linalg.gram(roots)))
    return Components.from_factors(pooled, means[first] + (share * gap)[:, :, 0], merged_factors)


def _overlaps(rows: np.ndarray, weights: Any, gaussians: Gaussians, kernel: str) -> tuple:
    shares = scoring.responsibilities(gaussians, kernel, rows)
    return (shares.T @ (shares if weights is None else weights[:, None] * shares),)


def _losses(
    rows: np.ndarray,
    weights: Any,
    present: Gaussians,
    merged: Gaussians,
    first: np.ndarray,
    second: np.ndarray,
    kernel: str,
) -> tuple:
    """The log-likelihood lost by each merge, if it were the only one."""
    log_density, shares = scoring.both(present, kernel, rows)
    merged_log_density, ratios = scoring.both(merged, kernel, rows)
    with np.errstate(all="ignore"):
        ratios *= np.exp(np.minimum(merged_log_density - log_density, 600))[:, None]
        ratios += np.maximum(1 - shares[:, first] - shares[:, second], 1e-300)
        gains = np.log(ratios)
    return (-(gains.sum(axis=0) if weights is None else weights @ gains),)
