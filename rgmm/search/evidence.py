"""The marginal likelihood of a group of rows, with its mean and covariance integrated out.

The covariance has an inverse-Wishart prior with the mean v P + R and the strength ν that suits the
group best. The mean has a heavy-tailed prior as wide as the data.
"""

import numpy as np
from scipy.special import gammaln

from rgmm.kernels import LOG_TWO_PI
from rgmm.model.penalizer import WEAK_ROWS
from rgmm.search.shrinkage import Groups, Pooled, Shrinkage

_STRENGTHS = WEAK_ROWS * 2.0 ** np.arange(20)
_REJECTED = 3.0  # in nats below the best: odds of 20 to 1


class Evidence:
    def __init__(self, shrinkage: Shrinkage, groups: Groups) -> None:
        """`groups` is any partition of the rows, and gives their mean and variances."""
        self._shrinkage, form = shrinkage, shrinkage.form
        shares = groups.counts / groups.counts.sum()
        self._centre = shares @ groups.means
        within = form.diagonal(groups.scatters).sum(axis=0) / groups.counts.sum()
        variances = within + shares @ (groups.means - self._centre) ** 2
        self._variances = shrinkage.family.restrict(variances) + form.diagonal(shrinkage.ridge)
        self._log_range = np.log(self._variances).sum() / 2

    def of(self, groups: Groups, pooled: Pooled, counting: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each group's log-evidence, and the greatest strength that it does not reject."""
        shrinkage, form, d = self._shrinkage, self._shrinkage.form, groups.means.shape[-1]
        spare = np.maximum(groups.counts - 1, 0)  # the mean takes one row
        targets = (
            form.each(shrinkage.volumes(groups, pooled, counting=counting)) * pooled.shape
            + shrinkage.ridge
        )
        whiteners = form.invert(shrinkage.factor(targets))
        scatters = form.congruence(whiteners, groups.scatters + form.each(spare) * shrinkage.ridge)
        if shrinkage.family.shares_shape:
            fit, strengths = -form.trace(scatters) / 2, np.zeros(spare.shape)
        else:
            fits = _shape_evidence(np.maximum(form.eigenvalues(scatters), 0), spare, form.order(d))
            fit = fits.max(axis=-1)
            strengths = (_STRENGTHS * (fits >= fit[..., None] - _REJECTED)).max(axis=-1)
        fit += (groups.counts - 1) * form.log_determinant(whiteners)
        fit -= groups.counts * (d / 2 * LOG_TWO_PI) + self._log_range
        distances = (groups.means - self._centre) ** 2 @ (1 / self._variances)
        fit -= d / 2 + (d + 1) * np.log((d + 2 + distances) / (2 * d + 2))
        fit -= pooled.rank / 2 * np.log1p(spare)
        if not shrinkage.family.shares_volume:
            fit -= np.log1p(spare * pooled.rank) / 2
        return fit, strengths


def _shape_evidence(eigenvalues: np.ndarray, rows: np.ndarray, order: int) -> np.ndarray:
    """For each of `_STRENGTHS` on a last axis: the evidence of whitened scatters, less 2π's term.

    A diagonal covariance is d blocks of order 1. SciPy's `multigammaln` loops over the order.
    """
    d, rows = eigenvalues.shape[-1], rows[..., None]
    halves = (_STRENGTHS[:, None] + np.arange(2, order + 2)) / 2
    gammas = gammaln(halves + rows[..., None] / 2).sum(axis=-1) - gammaln(halves).sum(axis=-1)
    growths = np.log1p(eigenvalues[..., None, :] / _STRENGTHS[:, None]).sum(axis=-1)
    penalties = (_STRENGTHS + order + 1 + rows) * growths + rows * d * np.log(_STRENGTHS / 2)
    return d // order * gammas - penalties / 2
