"""Joining the components that form one cluster.

The method is the directly estimated misclassification probability of C. Hennig, "Methods for
merging Gaussian mixture components" (2010).
"""

import numpy as np
from scipy.sparse import csr_array

from rgmm import kernels
from rgmm.core.parameters import Parameters
from rgmm.data import Data

_MAX_RESPONSIBILITIES = 2**21  # held at once
_MIN_ROWS_PER_COMPONENT = 50


def group_components(parameters: Parameters, data: Data, threshold: float) -> np.ndarray:
    """Each component's cluster, after merging while two are confused more than `threshold`."""
    n_components = len(parameters.means)
    size = max(_MAX_RESPONSIBILITIES // n_components, _MIN_ROWS_PER_COMPONENT * n_components)
    sample = data.sample(size, np.random.default_rng(0))
    # A column for each cluster. Rows count by their chance of not being noise.
    members = kernels.score(sample.rows, parameters, "responsibilities")[:, :n_components]
    members *= sample.relative_weights()[:, None]
    clusters = np.arange(n_components)
    rows = np.arange(sample.n_rows)
    while (n_clusters := members.shape[1]) > 1:
        assigned = csr_array((np.ones(len(rows)), (members.argmax(1), rows)), members.T.shape)
        # Entry (i, j) is the chance that a row of cluster j is assigned to cluster i.
        confusion = assigned @ members / np.maximum(members.sum(axis=0), 1e-300)
        np.fill_diagonal(confusion, 0)
        if confusion.max() <= threshold:
            break
        kept, gone = sorted(divmod(int(confusion.argmax()), n_clusters))
        members[:, kept] += members[:, gone]
        members = np.delete(members, gone, axis=1)
        clusters = np.where(clusters == gone, kept, clusters - (clusters > gone))
    return clusters
