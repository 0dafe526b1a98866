"""Choosing K: merge one large model down to a single component, then search near the best."""

import math
from operator import itemgetter

import numpy as np

from rgmm.search.evidence import Evidence
from rgmm.search.fixed_k import FixedK
from rgmm.search.merge import Merger
from rgmm.search.sample_em import Candidate
from rgmm.search.split import split

_STEPS = 6
_FINAL_STEPS = 15
_MIN_ROWS_PER_COMPONENT = 4  # to start with
_TIE = 5.0  # in nats
_SCORE = itemgetter(0)


def choose_k(fixed_k: FixedK, evidence: Evidence, bound: int) -> list[Candidate]:
    """The candidate of most `evidence` within the `bound`, and any of other sizes that tie."""
    em = fixed_k.em
    limit = min(bound, fixed_k.em.sample.n_rows)
    initial_k = max(min(bound, em.sample.n_rows // _MIN_ROWS_PER_COMPONENT), 1)
    best = _merge_down(fixed_k.start(fixed_k.methods[0], initial_k), evidence)
    if not fixed_k.effort:
        return [best]
    best = fixed_k.run(best.n_components, rival=best)
    tried = {best.n_components: (evidence.rank([best])[0], best)}
    while sizes := {max(best.n_components - 1, 1), min(best.n_components + 1, limit)} - set(tried):
        for size in sorted(sizes):
            if size > best.n_components:
                rival = em.run(split(em, best, 1, fixed_k.rng), _FINAL_STEPS)
            else:
                rival = em.run(Merger(evidence, best).down_to(size), _FINAL_STEPS)
            found = rival, em.run(fixed_k.run(size, rival=rival), _FINAL_STEPS)
            tried[size] = max(((evidence.rank([each])[0], each) for each in found), key=_SCORE)
        best = max(tried.values(), key=_SCORE)[1]
    least = tried[best.n_components][0] - _TIE / em.n
    return [each for score, each in sorted(tried.values(), key=_SCORE)[::-1] if score >= least]


def _merge_down(candidate: Candidate, evidence: Evidence) -> Candidate:
    """The best of the models met on the way down to one component."""
    best = candidate
    most = evidence.rank([candidate])[0]
    while (size := candidate.n_components) > 1:
        merger = Merger(evidence, candidate)
        # Far below the best size, the way down need only be sampled.
        merger.merge(math.ceil(size / 4), max_loss=0.0 if 2 * size > best.n_components else np.inf)
        candidate = evidence.em.run(merger.statistics, _STEPS)
        if (score := evidence.rank([candidate])[0]) >= most:
            best = candidate
            most = score
    return evidence.em.run(best, _FINAL_STEPS)
