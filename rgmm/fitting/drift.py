"""Giving an emptied component to a cluster that has appeared in a stream."""

import numpy as np

from rgmm.model.frozen import Frozen
from rgmm.model.parameters import Parameters
from rgmm.search.evidence import NEARLY_EMPTY, Evidence
from rgmm.search.search import Search
from rgmm.search.split import halves

_MIN_GAIN = 10.0  # in nats, since the best of several cuts is taken


def has_emptied(parameters: Parameters, frozen: Frozen | None) -> bool:
    weights = parameters.weights[_movable(parameters, frozen)]
    return bool((weights * len(parameters.means) < NEARLY_EMPTY).any())


def reseed(old: Parameters, search: Search, frozen: Frozen | None) -> Parameters:
    """If a component has none of the search's rows, give it half of the one that gains most."""
    em, kind, (n_components, d) = search.em, old.kind, old.means.shape
    candidate, evidence = em.e_step(old.as_type(em.template.kind)), Evidence(em, choosing_k=True)
    rows, pooled = candidate.statistics, em.shrinkage.pool(candidate.statistics)
    empty = np.where(_movable(old, frozen), rows.counts, np.inf).argmin()
    if rows.counts[empty] * n_components > NEARLY_EMPTY**2 * em.n:
        return old
    left, right, _ = halves(em, candidate, search.rng)
    terms = evidence.terms(rows, pooled)
    gains = evidence.terms(left, pooled) + evidence.terms(right, pooled) - terms
    gains[np.minimum(left.counts, right.counts) <= kind.rows_needed(d)] = gains[empty] = -np.inf
    # A shared covariance hides most of a cut's gain until it is pooled anew, so only rank by these.
    parent = (gains / (rows.counts + 1) if kind.shared else gains).argmax()
    if gains[parent] == -np.inf:
        return old

    # The larger half keeps its index, or the nearer one if the mean cannot follow it.
    pair, both = (
        [parent, empty],
        left.take(np.array([parent])).followed_by(right.take(np.array([parent]))),
    )
    distances = np.square((both.means - old.means[parent]) / search.scales.widths).sum(axis=1)
    sources = np.arange(n_components)
    sources[pair] = n_components + np.argsort(
        distances if frozen and frozen.means[parent] else -both.counts
    )
    rows = rows.followed_by(both).take(sources)
    if not evidence.terms(rows, em.shrinkage.pool(rows)).sum() - terms.sum() > _MIN_GAIN:
        return old
    fresh, weights, means = em.estimate(rows), np.exp(old.all_log_weights), old.means.copy()
    weights[pair] = weights[pair].sum() * rows.counts[pair] / rows.counts[pair].sum()
    means[pair] = fresh.means[pair]
    changed = kind.each(kind.pool(np.isin(np.arange(n_components), pair)))
    factors = np.where(changed, fresh.factors, old.factors)
    return old._replace(means=means).with_weights(weights).with_factors(factors)


def _movable(parameters: Parameters, frozen: Frozen | None) -> np.ndarray:
    """A frozen covariance can move with its component, but a weight or a mean cannot."""
    return ~(frozen.weights | frozen.means) if frozen else np.ones(len(parameters.means), bool)
