"""The order of a searched fit's components, which does not depend on the seed."""

import numpy as np

from rgmm.core.parameters import Parameters
from rgmm.core.penalizer import Penalizer
from rgmm.data.scales import Scales

_DIGITS = 3  # of a mean in units of its column's width; closer ones count as equal


def in_order(fit: Parameters, penalizer: Penalizer, scales: Scales) -> tuple[Parameters, Penalizer]:
    """The fit and its prior, by the mean of the first column, then of the next, then by size."""
    means = ((fit.means - scales.centre) / scales.widths).round(_DIGITS)
    order = np.lexsort([fit.log_weights - fit.log_peaks, *means.T[::-1]])
    if np.ptp(penalizer.zeta) or (np.diff(order) > 0).all():  # a prior may name each component
        return fit, penalizer
    result = fit.take(order)
    if fit.structure_point:  # its arrays of length K most likely have an entry for each component
        point = [a[order] if a.shape[:1] == order.shape else a for a in fit.structure_point]
        found = fit.covariance_type.allowed(result._replace(structure_point=point))
        if np.abs(result.whiteners @ (found.factors - result.factors)).max() > 1e-4:
            return fit, penalizer  # the structure gives its components different roles
        result = found
    own = order if len(fit.factors) > 1 else slice(None)
    ranks = {"rho": 1, "scale": fit.factors.ndim, "ridge": 2}  # when each covariance has its own
    parts = {name: getattr(penalizer, name) for name in ranks}
    moved = {name: part[own] for name, part in parts.items() if np.ndim(part) == ranks[name]}
    return result, penalizer._replace(**moved)
