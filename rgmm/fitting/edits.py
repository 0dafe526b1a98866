"""Following an estimator's fitted arrays, which users edit and assemble by hand."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rgmm.kernels import Gaussians
from rgmm.model.components import Components
from rgmm.model.families import Family
from rgmm.model.parameters import (
    Parameters,
    check_matrices,
    check_means,
    check_weights,
    factors_from_roots,
)

COVARIANCES, ROOTS = "covariances_", "precisions_cholesky_"
_WATCHED = ("weights_", "means_", COVARIANCES, ROOTS)


class Model(NamedTuple):
    parameters: Parameters
    gaussians: Gaussians


class Watcher:
    """Keeps the factored model for as long as the arrays keep their values.

    Covariances and precision factors say the same thing twice. The `source` is the one edited
    last, and the factors if both were, since scikit-learn reads only those.
    """

    def __init__(
        self, arrays: Mapping[str, object], source: str, parameters: Parameters | None = None
    ) -> None:
        model = parameters and Model(parameters, parameters.components.gaussians())
        self._state = _snapshot(arrays), source, model  # replaced in one step, for threads

    def source(self, arrays: Mapping[str, object]) -> str:
        return self._source(_snapshot(arrays))

    def _source(self, now: tuple) -> str:
        seen, source, _ = self._state
        if now[2] is None or now[3] is None:
            return COVARIANCES if now[3] is None else ROOTS
        return ROOTS if now[3] != seen[3] else COVARIANCES if now[2] != seen[2] else source

    def model(self, arrays: Mapping[str, object], family: Family) -> Model:
        now, (seen, _, model) = _snapshot(arrays), self._state
        if model is None or now != seen or model.parameters.components.family is not family:
            source = self._source(now)
            parameters = _parameters(arrays, source, family)
            if model and now == seen:  # "tied" and "diag" have one shape when K = d
                raise ValueError(
                    f"covariance_type is {family.name!r}, but the model was fitted as "
                    f"{model.parameters.components.family.name!r}. Set it back, or fit anew."
                )
            model = Model(parameters, parameters.components.gaussians())
            self._state = now, source, model
        return model


def _snapshot(arrays: Mapping[str, object]) -> tuple:
    return tuple(_value(arrays.get(name)) for name in _WATCHED)


def _value(array: object) -> object:
    if type(array) is np.ndarray:
        return array.shape, array.dtype, array.tobytes()
    if array is None:
        return None
    try:
        masked: np.ndarray = np.ma.array(array)  # from a list, frame, memory map or masked array
    except ValueError:
        return repr(array)
    return _value(np.asarray(masked)), np.ma.getmaskarray(masked).tobytes()


def _parameters(arrays: Mapping[str, object], source: str, family: Family) -> Parameters:
    means = check_means("means_", arrays["means_"])
    weights = check_weights("weights_", arrays["weights_"], len(means), any_sum=True)
    if source == COVARIANCES:
        covariances, factors = check_matrices(source, arrays[source], family, means.shape)
        return Parameters(
            weights, covariances, Components.from_factors(family, weights, means, factors)
        )
    factors = factors_from_roots(source, arrays[source], family, means.shape)
    components = Components.from_factors(family, weights, means, factors)
    return Parameters(weights, components.covariances, components)
