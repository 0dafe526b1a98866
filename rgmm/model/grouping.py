"""Joining the components that form one cluster.

The method is the directly estimated misclassification probability of C. Hennig, "Methods for
merging Gaussian mixture components" (2010).
"""

import numpy as np
from scipy.sparse import csr_array

from rgmm import kernels
from rgmm.core.parameters import Parameters
from rgmm.data import Data
from rgmm.model.scoring import draw_rows

_MAX_RESPONSIBILITIES = 2**21  # held at once
_MIN_ROWS_PER_COMPONENT = 50
_MAX_DRAWS = 1000  # from one component


def group_components(parameters: Parameters, data: Data, threshold: float) -> np.ndarray:
    """Each component's cluster, after merging while two are confused more than `threshold`."""
    n_components = len(parameters.means)
    chances, sources = _assignments(parameters, data)
    clusters = np.arange(n_components)
    rows = np.arange(len(chances))
    while (n_clusters := chances.shape[1]) > 1:
        assigned = csr_array((np.ones(len(rows)), (chances.argmax(1), rows)), chances.T.shape)
        # Entry (i, j) is the chance that a row of cluster j is assigned to cluster i.
        confusion = assigned @ sources / sources.sum(axis=0)
        np.fill_diagonal(confusion, 0)
        if confusion.max() <= threshold:
            break
        kept, gone = sorted(divmod(int(confusion.argmax()), n_clusters))
        for columns in chances, sources:
            columns[:, kept] += columns[:, gone]
        chances = np.delete(chances, gone, axis=1)
        sources = np.delete(sources, gone, axis=1)
        clusters = np.where(clusters == gone, kept, clusters - (clusters > gone))
    return clusters


def _assignments(parameters: Parameters, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Some rows' responsibilities, and the weight with which each row stands for each component.

    A row with missing values may be in doubt between components that lie far apart. So only
    complete rows count, and draws from a component stand in for those that it lacks.
    """
    n_components = len(parameters.means)
    rng = np.random.default_rng(0)
    size = max(_MAX_RESPONSIBILITIES // n_components, _MIN_ROWS_PER_COMPONENT * n_components)
    sample = data.sample(size, rng)
    complete = ~np.isnan(sample.rows).any(axis=1)
    chances = kernels.score(sample.rows[complete], parameters, "responsibilities")[:, :n_components]
    sources = chances * sample.relative_weights()[complete, None]
    lacking = (0.5 if complete.all() else _MIN_ROWS_PER_COMPONENT) - sources.sum(axis=0)
    n_draws = min(size // n_components, _MAX_DRAWS)
    labels = np.flatnonzero(lacking > 0).repeat(n_draws)
    drawn = kernels.score(draw_rows(parameters, labels, rng), parameters, "responsibilities")
    stand_ins = (labels[:, None] == np.arange(n_components)) * lacking / n_draws
    return np.vstack([chances, drawn[:, :n_components]]), np.vstack([sources, stand_ins])
