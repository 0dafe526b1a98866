"""Learning the degrees of freedom of Student's t."""

import math

import numpy as np
from scipy.optimize import minimize

from rgmm.data import Data
from rgmm.model.densities import StudentT
from rgmm.model.parameters import Parameters
from rgmm.model.scoring import mean_log_density

_LEAST, _MOST = 1.0, 1000.0


def with_best_degrees_of_freedom(start: Parameters, data: Data, *, rescale: bool) -> Parameters:
    """The mixture with the ν of most likelihood.

    Heavier tails go with a narrower scale. With `rescale`, a common factor of the scale matrices is
    fitted too, or else ν would creep towards its optimum over many fits.
    """

    def changed(x: np.ndarray) -> Parameters:
        density, size = StudentT(1 / x[0]), math.exp(x[1])
        factors, whiteners = start.factors * size, start.whiteners / size
        return start._replace(density=density, factors=factors, whiteners=whiteners)

    result = minimize(
        lambda x: -mean_log_density(changed(x), data),
        [1 / start.density.degrees_of_freedom, 0.0],
        bounds=[(1 / _MOST, 1 / _LEAST), (-2.0 * rescale, 2.0 * rescale)],
        method="L-BFGS-B",
        options={"gtol": 1e-4, "eps": 1e-6},
    )
    return changed(result.x)
