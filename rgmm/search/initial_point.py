"""A start for a bare solver: what `GMMProblem.initial_point` does."""

import numpy as np

from rgmm.core.parameters import Parameters
from rgmm.data.scales import Scales
from rgmm.model.objective import Objective
from rgmm.search import kmeans
from rgmm.search.evidence import Evidence
from rgmm.search.fixed_k import FixedK
from rgmm.search.sample_em import SampleEM
from rgmm.search.starts import DEFAULT_METHODS, sample_size
from rgmm.search.wide import statistics

WARM_UP_GAIN = 0.01  # while a step of EM gains more than this, no model of the curvature holds
_RIVAL_STEPS = 6
_MAX_STEPS = 100
_MAX_VALUES = 2**26  # that the paper's start holds in memory
_LLOYD_STEPS = 20
_GROWTH = 4  # of the sample, for the warm-up


def initial_parameters(
    objective: Objective,
    template: Parameters,
    scales: Scales,
    n_candidates: int,
    refine: bool,
    rng: np.random.Generator,
) -> Parameters:
    """The best of `n_candidates` k-means starts and the search's; or else the paper's start."""
    data = objective.data
    n_components = len(template.means)
    size = sample_size(template.covariance_type, *template.means.shape)
    em = SampleEM(data.sample(size, rng), data, template, scales)
    if not refine:
        return _paper_start(objective, em, n_candidates, rng)
    starts = (em.starts.make(DEFAULT_METHODS[0], n_components, rng) for _ in range(n_candidates))
    partitions = map(em.partition, starts)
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


def _paper_start(
    objective: Objective, em: SampleEM, n_candidates: int, rng: np.random.Generator
) -> Parameters:
    """The best by the cost of some runs of k-means++, on all rows and in the data's own units."""
    sample = objective.data.sample(_MAX_VALUES // objective.data.n_features, rng)
    centre = em.scales.centre
    sample = sample.with_rows(np.where(np.isnan(sample.rows), centre, sample.rows))
    points = (sample.rows - centre) / em.scales.widths.max()
    size = len(em.template.means)
    noise_count = objective.n * (1 - em.template.weights.sum())

    def candidate() -> Parameters:
        labels = kmeans.run(points, sample.relative_weights(), size, rng, _LLOYD_STEPS)[2]
        stats = statistics(sample, labels, size, em.covariance_type, objective.n)
        stats = stats._replace(noise_count=noise_count)
        if not objective.penalizer.bounds_covariances:  # a small cluster would be singular
            return em.estimate(stats)
        return em.final_m_step(stats, objective.penalizer)

    candidates = (em.covariance_type.allowed(candidate()) for _ in range(n_candidates))
    return min(candidates, key=lambda each: objective.e_step(each).cost)
