"""A start for a bare solver."""

import numpy as np

from rgmm.data.scales import Scales
from rgmm.model.components import Components
from rgmm.model.families import Family
from rgmm.model.objective import Objective
from rgmm.search.arena import Arena
from rgmm.search.race import Race
from rgmm.search.starts import VARIED_KINDS, sample_size

WARM_UP_GAIN = 0.01  # while a step of EM gains more than this, no curvature model holds
_RIVAL_STEPS, _MAX_STEPS = 6, 100
_GROWTH = 4  # of the sample, for the warm-up


def initial_components(
    objective: Objective,
    family: Family,
    scales: Scales,
    n_candidates: int,
    refine: bool,
    rng: np.random.Generator,
) -> Components:
    data, n_components = objective.data, len(objective.penalizer.zeta)
    size = sample_size(family, n_components, data.n_features)
    work = family.row_work(n_components, data.n_features)
    arena = Arena(data.sample(size, rng), data, family, scales, 0.0, work)
    race = Race(arena, VARIED_KINDS, 1, rng)
    candidates = (race.start(n_components) for _ in range(n_candidates))
    if not refine:
        judge = objective.on(data.sample(size, rng))  # new rows do not reward overfitting
        return min(map(arena.components, candidates), key=lambda each: judge.evaluate(each).cost)
    # On heavy tails, k-means spends components on a few outliers, so other starts must compete.
    best = max(candidates, key=lambda field: arena.rank(field, tails=False)[0])
    start = arena.components(race.run(n_components, rival=arena.advance(best, _RIVAL_STEPS)))
    return _warm_up(objective.on(data.sample(_GROWTH * size, rng)), start)


def _warm_up(objective: Objective, start: Components) -> Components:
    try:
        at = objective.evaluate(start).checked()
        for _ in range(_MAX_STEPS):
            before, at = at, objective.evaluate(objective.em_step(at)).checked()
            if before.cost - at.cost < WARM_UP_GAIN:
                break
    except np.linalg.LinAlgError:  # without a prior, a component can collapse
        return start
    return at.components
