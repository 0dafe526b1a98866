"""Giving an emptied component to a cluster that has appeared in a stream."""

import numpy as np

from rgmm.model.components import Components
from rgmm.search.finder import Finder
from rgmm.search.split import halves

_EMPTY = 0.1  # of an equal share
_MIN_GAIN = 10.0  # in nats, since the best of several cuts is taken


def has_emptied(components: Components) -> bool:
    return bool(components.weights.min() * len(components.means) < _EMPTY)


def reseed(components: Components, finder: Finder) -> Components:
    """If a component claims none of the finder's rows, give it half of the one that gains most."""
    arena, family = finder.arena, components.family
    groups = arena.enter(components.unshared().take(None)).groups.take(0)
    empty, pooled = groups.counts.argmin(), arena.shrinkage.pool(groups)
    if groups.counts[empty] * len(groups.counts) > _EMPTY**2 * arena.n_rows:
        return components
    parts = halves(arena, groups, finder.rng)[0]
    gains = (
        arena.evidence(parts, pooled, 0.0)[0].sum(axis=1) - arena.evidence(groups, pooled, 0.0)[0]
    )
    gains[
        (parts.counts.min(axis=1) <= family.rows_needed(groups.means.shape[1]))
        | (np.arange(len(gains)) == empty)
    ] = 0
    if gains[parent := gains.argmax()] < _MIN_GAIN:
        return components
    # The larger half keeps its index.
    pair, order = [parent, empty], np.argsort(-parts.counts[parent])
    for whole, part in zip(groups, parts.take(parent), strict=True):
        whole[pair] = part[order]
    fresh, weights = arena.shrinkage.components(groups), components.weights
    means, factors = components.means.copy(), components.factors.copy()
    weights[pair] = weights[pair].sum() * groups.counts[pair] / groups.counts[pair].sum()
    means[pair] = fresh.means[pair]
    factors[pair if len(factors) > 1 else 0] = fresh.factors[pair if len(factors) > 1 else parent]
    return Components.from_factors(family, weights, means, factors)
