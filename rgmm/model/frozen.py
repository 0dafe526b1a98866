"""Which parameters a fit must leave at their given values."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rgmm.model.families import Family
from rgmm.support.options import as_unmasked


class Frozen(NamedTuple):
    """Masks over the components; for shared covariances, over that one."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def checked(cls, option: object, family: Family, n_components: int) -> "Frozen | None":
        """From the estimator's `frozen`. `None` if that freezes nothing."""
        if option is None:
            return None
        if not isinstance(option, Mapping) or not set(option) <= set(cls._fields):
            raise ValueError(
                "frozen must be a dict whose keys are 'weights', 'means' or 'covariances', such as "
                f"{{'means': [0]}}; got {option!r}."
            )
        weights, means, own = (_mask(key, option.get(key, ()), n_components) for key in cls._fields)
        covariances = family.pool(own) > 0
        if (covariances & ~own).any():
            raise ValueError(
                "A tied covariance belongs to every component, so it cannot be frozen for some. "
                "Use frozen={'covariances': True}, or another covariance_type."
            )
        frozen = cls(weights, means, covariances)
        return frozen if any(mask.any() for mask in frozen) else None


def count_parameters(family: Family, n_components: int, d: int, frozen: Frozen | None) -> int:
    """The free ones, for BIC and AIC."""
    weights, means, covariances = (int(mask.sum()) for mask in frozen) if frozen else (0, 0, 0)
    return (
        max(n_components - weights - 1, 0)
        + (n_components - means) * d
        + (family.n_covariances(n_components) - covariances) * family.covariance_size(d)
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
