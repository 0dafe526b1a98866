"""Following an estimator's fitted attributes, which users edit and assemble by hand."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.densities import density_with
from rgmm.core.parameters import Parameters
from rgmm.model import checks
from rgmm.structures import attribute_type_of

COVARIANCES = "covariances_"
PRECISIONS_CHOLESKY = "precisions_cholesky_"
OPTIONAL = "noise_weight_", "noise_bounds_", "degrees_of_freedom_"
OF_STRUCTURES = "structure_point_", "loadings_", "unique_variances_", "_structure"
_WATCHED = "weights_", "means_", COVARIANCES, PRECISIONS_CHOLESKY, *OPTIONAL


class AttributeSnapshot(NamedTuple):
    """The attributes' values when they were last read, and what they meant then."""

    values: dict[str, object]
    source: str  # which of `COVARIANCES` and `PRECISIONS_CHOLESKY` counts
    type_name: str | None = None
    parameters: Parameters | None = None

    @classmethod
    def of(
        cls, attributes: Mapping[str, object], source: str, type_name: str | None
    ) -> "AttributeSnapshot":
        return cls(_snapshot(attributes), source, type_name)

    def renewed(self, attributes: Mapping[str, object]) -> "AttributeSnapshot":
        """This snapshot, or after an edit one without parameters.

        Covariances and precision factors say the same thing twice. The one edited last counts, and
        the factors if both were, since scikit-learn reads only those.
        """
        now = _snapshot(attributes)
        if now == self.values:
            return self
        present = [name for name in (PRECISIONS_CHOLESKY, COVARIANCES) if name in now]
        edited = [name for name in present if now[name] != self.values.get(name)]
        return AttributeSnapshot(
            now, (edited or [self.source] * (self.source in now) or present or [COVARIANCES])[0]
        )

    def with_parameters(self, attributes: Mapping[str, object]) -> "AttributeSnapshot":
        option = attributes["covariance_type"]
        covariance_type = attribute_type_of(option)
        # "tied" and "diag" have one shape when K = d. A wrong shape is the plainer error.
        if self.type_name not in (None, str(option)):
            _parameters(attributes, self.source, covariance_type)
            raise ValueError(
                f"covariance_type is {str(option)!r}, but the model was fitted as "
                f"{self.type_name!r}. Set it back, or fit anew."
            )
        if self.parameters:
            return self
        parameters = _parameters(attributes, self.source, covariance_type)
        return self._replace(type_name=str(option), parameters=parameters)


def _snapshot(attributes: Mapping[str, object]) -> dict[str, object]:
    found = ((name, attributes.get(name)) for name in _WATCHED)
    return {name: _value(array) for name, array in found if array is not None}


def _value(array: object) -> object:
    if type(array) is np.ndarray:
        return array.shape, array.dtype, array.tobytes()
    try:
        masked: np.ndarray = np.ma.array(array)  # from a list, frame, memory map or masked array
    except ValueError:
        return repr(array)
    return _value(np.asarray(masked)), np.ma.getmaskarray(masked).tobytes()


def _parameters(
    attributes: Mapping[str, object], source: str, covariance_type: CovarianceType
) -> Parameters:
    means = checks.check_means("means_", attributes["means_"])
    noise_weight = attributes.get("noise_weight_", 0.0)
    bounds = attributes.get("noise_bounds_")
    noise = checks.check_noise(noise_weight, bounds, means.shape[1], "_")
    total = -math.expm1(noise.log_weight) if noise else 1.0
    weights = checks.check_weights(
        "weights_", attributes["weights_"], len(means), total, any_sum=True
    )
    if source == COVARIANCES:
        factors = checks.check_matrices(source, attributes[source], covariance_type, means.shape)[1]
    else:
        factors = checks.factors_from_precisions_cholesky(
            source, attributes[source], covariance_type, means.shape
        )
    density = density_with(attributes.get("degrees_of_freedom_", math.inf))
    return Parameters.of(covariance_type, weights, means, factors, density, noise)
