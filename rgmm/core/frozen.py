"""Which parameters a fit must leave at their given values."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rgmm.core.covariance_types import CovarianceType
from rgmm.core.parameters import Parameters, log_softmax
from rgmm.support.options import as_unmasked


class Frozen(NamedTuple):
    """Masks over the components; for shared covariances, over that one."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def checked(
        cls, option: object, covariance_type: CovarianceType, n_components: int
    ) -> "Frozen | None":
        """From the estimator's `frozen`. `None` if that freezes nothing."""
        if option is None:
            return None
        if not isinstance(option, Mapping) or not set(option) <= set(cls._fields):
            raise ValueError(
                "frozen must be a dict whose keys are 'weights', 'means' or 'covariances', such as "
                f"{{'means': [0]}}; got {option!r}."
            )
        weights, means, own = (_mask(key, option.get(key, ()), n_components) for key in cls._fields)
        covariances = covariance_type.pool(own) > 0
        if (covariances & ~own).any():
            raise ValueError(
                "A tied covariance belongs to every component, so it cannot be frozen for some. "
                "Use frozen={'covariances': True}, or another covariance_type."
            )
        frozen = cls(weights, means, covariances)
        return frozen if any(mask.any() for mask in frozen) else None

    def free_weights(self, parameters: Parameters) -> np.ndarray:
        """A mask over all weights, that of the noise included."""
        return parameters.and_noise(~self.weights, True)

    def hold_weights(self, weights: np.ndarray, given: Parameters) -> np.ndarray:
        """The `given` weights where they are frozen. The others share the rest as `weights` do."""
        free = self.free_weights(given)
        held = np.exp(given.all_log_weights)
        return np.where(free, weights * (held[free].sum() / (weights[free].sum() or 1)), held)

    def among_free_weights(
        self, gradient: np.ndarray, logits: np.ndarray, given: Parameters
    ) -> np.ndarray:
        """The `gradient` for the logits, when the softmax is among the free weights alone."""
        free = self.free_weights(given)
        weights = free * np.exp(log_softmax(logits))
        return free * gradient - gradient[free].sum() * weights / (weights.sum() or 1)


def count_parameters(parameters: Parameters, frozen: Frozen | None) -> int:
    """The free weights and entries of means and covariances, for BIC and AIC."""
    covariance_type = parameters.covariance_type
    n_components, d = parameters.means.shape
    weights, means, covariances = (int(mask.sum()) for mask in frozen) if frozen else (0, 0, 0)
    return (
        max(len(parameters.all_log_weights) - weights - 1, 0)
        + (n_components - means) * d
        + covariance_type.n_parameters(n_components, d)
        - covariances * covariance_type.covariance_size(d)
    )


def _mask(key: str, value: object, n_components: int) -> np.ndarray:
    if isinstance(value, bool | np.bool_):
        return np.full(n_components, bool(value))
    listed = list(value) if isinstance(value, set | frozenset) else value
    indices = as_unmasked(f"frozen[{key!r}]", listed)
    integers = indices.ndim == 1 and (indices.dtype.kind in "iu" or not indices.size)
    if not integers or ((indices < 0) | (indices >= n_components)).any():
        raise ValueError(
            f"frozen[{key!r}] must be True, or list components from 0 to {n_components - 1}; "
            f"got {value!r}."
        )
    return np.isin(np.arange(n_components), indices)
