"""A start for a bare solver: what `GMMProblem.initial_point` does."""

import numpy as np

from rgmm.core.parameters import Parameters
from rgmm.data.scales import Scales
from rgmm.model.objective import Objective
from rgmm.search.evidence import Evidence
from rgmm.search.fixed_k import FixedK
from rgmm.search.sample_em import SampleEM
from rgmm.search.starts import DEFAULT_METHODS, sample_size

WARM_UP_GAIN = 0.01  # while a step of EM gains more than this, no model of the curvature holds
_RIVAL_STEPS = 6
_MAX_STEPS = 100
_GROWTH = 4  # of the sample, for the warm-up


def initial_parameters(
    objective: Objective,
    template: Parameters,
    scales: Scales,
    n_candidates: int,
    refine: bool,
    rng: np.random.Generator,
) -> Parameters:
    """The best of `n_candidates` k-means starts, or with `refine` of those and the search's."""
    data = objective.data
    n_components = len(template.means)
    size = sample_size(template.covariance_type, *template.means.shape)
    em = SampleEM(data.sample(size, rng), data, template, scales)
    starts = (em.starts.make(DEFAULT_METHODS[0], n_components, rng) for _ in range(n_candidates))
    partitions = map(em.partition, starts)
    if not refine:
        others = objective._replace(
            data=data.sample(size, rng)
        )  # new rows do not reward overfitting
        return min(map(em.estimate, partitions), key=lambda each: others.e_step(each).cost)
    # On heavy tails, k-means spends components on a few outliers, so other starts must compete.
    evidence = Evidence(em)
    rival = max(partitions, key=lambda rows: evidence.of(rows, 0.0))
    search = FixedK(em, evidence, DEFAULT_METHODS, 1, rng)
    best = search.run(n_components, em.run(rival, _RIVAL_STEPS))
    start = parameters = template.covariance_type.allowed(em.estimate(best.statistics))
    objective = objective._replace(data=data.sample(_GROWTH * size, rng))
    before = np.inf
    try:
        for _ in range(_MAX_STEPS):
            evaluation = objective.e_step(parameters)
            cost = evaluation.cost
            if not before - cost >= WARM_UP_GAIN:
                return parameters if cost < np.inf else start
            before = cost
            parameters = objective.m_step(evaluation)
    except np.linalg.LinAlgError:  # without a prior, a component can collapse
        return start
    return parameters
