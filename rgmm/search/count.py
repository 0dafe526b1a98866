"""Choosing K: prune one generous model down to a single component, then refine around the best."""

import math

import numpy as np

from rgmm.search.arena import Arena, Field
from rgmm.search.merge import Merger
from rgmm.search.race import Race
from rgmm.search.split import split

_STEPS, _FINAL_STEPS = 5, 15
_MIN_ROWS_PER_COMPONENT = 4  # to start with


def choose(race: Race, bound: int) -> Field:
    arena = race.arena
    best = _prune(race, max(min(bound, arena.sample.n_rows // _MIN_ROWS_PER_COMPONENT), 1))
    tried = {_size(best): race.run(_size(best), rival=best) if race.effort else best}
    scores = {size: _evidence(arena, field) for size, field in tried.items()}
    while race.effort:
        size = max(scores, key=lambda size: scores[size])
        limit = min(bound, arena.sample.n_rows)
        others = [k for k in (size - 1, size + 1) if 1 <= k <= limit and k not in tried]
        if not others:
            break
        groups = tried[size].groups.take(0)
        for other in others:
            if other > size:
                moved = split(arena, groups, 1, race.rng)
            else:
                moved = _merger(arena, tried[size]).down_to(other)
            rival = arena.advance(arena.revive(moved), _FINAL_STEPS)
            fields = rival, arena.advance(race.run(other, rival=rival), _FINAL_STEPS)
            scores[other], tried[other] = max(
                ((_evidence(arena, f), f) for f in fields), key=lambda pair: pair[0]
            )
    return tried[max(scores, key=lambda size: scores[size])]


def _prune(race: Race, size: int) -> Field:
    """The best of the models met on the way down from `size` components."""
    arena = race.arena
    field = best = arena.advance(race.start(size), _STEPS)
    most = _evidence(arena, best)
    while (size := _size(field)) > 1:
        merger = _merger(arena, field)
        # Past the best size, the way down need only be sampled.
        merger.merge(math.ceil(size / 4), max_loss=0.0 if 2 * size > _size(best) else np.inf)
        field = arena.advance(arena.revive(merger.groups), _STEPS)
        if (evidence := _evidence(arena, field)) >= most:
            best, most = field, evidence
    return arena.advance(best, _FINAL_STEPS)


def _merger(arena: Arena, field: Field) -> Merger:
    return Merger(arena, field.groups.take(0), balance=0.0)


def _size(field: Field) -> int:
    return field.groups.counts.shape[1]


def _evidence(arena: Arena, field: Field) -> float:
    """Comparable across sizes: each weight costs what BIC charges, and balance earns nothing."""
    groups = field.groups.take(0)
    terms = (
        arena.evidence(groups, arena.shrinkage.pool(groups), 0.0)[0] - math.log(arena.n_rows) / 2
    )
    return float(terms.sum() + field.entropy[0])
