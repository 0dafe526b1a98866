"""Giving an emptied component to a cluster that has appeared in a stream."""

import numpy as np

from rgmm.model.components import Components
from rgmm.model.frozen import Frozen
from rgmm.search.arena import Arena
from rgmm.search.finder import Finder
from rgmm.search.shrinkage import Groups
from rgmm.search.split import halves

_EMPTY = 0.1  # of an equal share
_MIN_GAIN = 10.0  # in nats, since the best of several cuts is taken


def has_emptied(components: Components, frozen: Frozen | None) -> bool:
    weights = components.weights[_movable(components, frozen)]
    return bool((weights * len(components.means) < _EMPTY).any())


def reseed(components: Components, finder: Finder, frozen: Frozen | None) -> Components:
    """If a component claims none of the finder's rows, give it half of the one that gains most."""
    arena, family, d = finder.arena, components.family, components.means.shape[1]
    groups = arena.enter(components.unshared().take(None)).groups.take(0)
    empty = np.where(_movable(components, frozen), groups.counts, np.inf).argmin()
    if groups.counts[empty] * len(groups.counts) > _EMPTY**2 * arena.n_rows:
        return components
    parts, pooled = halves(arena, groups, finder.rng)[0], arena.shrinkage.pool(groups)
    gains = arena.evidence(parts, pooled, 0.0)[0].sum(axis=1)
    gains -= arena.evidence(groups, pooled, 0.0)[0]
    gains[parts.counts.min(axis=1) <= family.rows_needed(d)] = gains[empty] = -np.inf
    # A shared covariance hides most of a cut's gain until it is pooled anew, so only rank by these.
    parent = (gains / (groups.counts + 1) if family.shares_volume else gains).argmax()
    if gains[parent] == -np.inf:
        return components

    # The larger half keeps its index, or the nearer one if the mean cannot follow it.
    pair, order = [parent, empty], np.argsort(-parts.counts[parent])
    if frozen and frozen.means[parent]:
        offsets = (parts.means[parent] - components.means[parent]) / finder.scales.widths
        order = np.argsort(np.square(offsets).sum(axis=1))
    before = _evidence(arena, groups)
    for whole, part in zip(groups, parts.take(parent), strict=True):
        whole[pair] = part[order]
    if not _evidence(arena, groups) - before > _MIN_GAIN:
        return components
    fresh, weights = arena.shrinkage.components(groups), components.weights
    means, factors = components.means.copy(), components.factors.copy()
    weights[pair] = weights[pair].sum() * groups.counts[pair] / groups.counts[pair].sum()
    means[pair] = fresh.means[pair]
    if family.shares_volume:
        factors[0] = fresh.factors[parent]
    else:
        factors[pair] = fresh.factors[pair]
    return Components.from_factors(family, weights, means, factors)


def _evidence(arena: Arena, groups: Groups) -> float:
    return float(arena.evidence(groups, arena.shrinkage.pool(groups), 0.0)[0].sum())


def _movable(components: Components, frozen: Frozen | None) -> np.ndarray:
    """A frozen covariance can move with its component, but a weight or a mean cannot."""
    return ~(frozen.weights | frozen.means) if frozen else np.ones(len(components.means), bool)
