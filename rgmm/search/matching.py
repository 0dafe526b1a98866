"""Giving new components the indices of earlier ones, or of known classes."""

import numpy as np


def match(old: np.ndarray, new: np.ndarray, weights: np.ndarray, n_components: int) -> np.ndarray:
    """For each old index, the new component to take it, given both labels of some rows.

    Pairs that share most rows go first. SciPy's exact assignment would hold K² numbers.
    """
    pairs, which = np.unique(old * n_components + new, return_inverse=True)
    order = np.full(n_components, -1)
    free = np.ones(n_components, bool)
    for pair in pairs[np.argsort(-np.bincount(which, weights), kind="stable")]:
        i, j = divmod(pair, n_components)
        if order[i] < 0 and free[j]:
            order[i] = j
            free[j] = False
    order[order < 0] = np.flatnonzero(free)
    return order
