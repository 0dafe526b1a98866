"""A start for a bare solver."""

import numpy as np

from rgmm.data.scales import Scales
from rgmm.model.components import Components
from rgmm.model.families import Family
from rgmm.model.objective import Objective
from rgmm.search.arena import Arena
from rgmm.search.race import Race
from rgmm.search.starts import Kind, sample_size

WARM_UP_GAIN = 0.01  # while a step of EM gains more than this, no curvature model holds
_TOGETHER, _SHRUNK_STEPS, _MAX_STEPS = 6, 10, 100


def initial_components(
    objective: Objective,
    family: Family,
    scales: Scales,
    n_candidates: int,
    refine: bool,
    rng: np.random.Generator,
) -> Components:
    data, n_components = objective.data, len(objective.penalizer.zeta)
    size, work = (
        sample_size(family, n_components, data.n_features),
        family.row_work(n_components, data.n_features),
    )
    arena = Arena(data.sample(size, rng), family, scales, 0.0, work)
    judge = objective.on(data.sample(size, rng))  # new rows do not reward overfitting
    best, least = None, np.inf
    for _ in range(n_candidates):
        field = Race(arena, [Kind("kmeans")], 0, rng).start(n_components)
        cost = (
            -arena.rank(field, tails=False)[0]
            if refine
            else judge.evaluate(arena.components(field)).cost
        )
        if best is None or cost < least:
            best, least = field, cost
    assert best is not None
    if not refine:
        return arena.components(best)
    start = arena.components(arena.advance(best, _SHRUNK_STEPS))
    larger = objective.on(data.sample(4 * size, rng))
    at = larger.evaluate(start)
    for _ in range(_MAX_STEPS):
        try:
            before, at = at, larger.evaluate(larger.em_step(at))
        except np.linalg.LinAlgError:  # without a prior, a component can collapse
            return start
        if not WARM_UP_GAIN <= before.cost - at.cost < np.inf:
            break
    return at.components if at.cost < np.inf else start
