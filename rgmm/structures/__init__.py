"""Covariance structures: mclust's 14 models, low rank, and those that users declare."""

from typing import TypeAlias

from rgmm.core.covariance_types import FULL, PLAIN_TYPES, CovarianceType
from rgmm.structures.declared import Declared, Structure
from rgmm.structures.eigen import Eigen
from rgmm.structures.low_rank import FactorAnalyzers, LowRank

CovarianceOption: TypeAlias = str | LowRank | Structure

MCLUST_NAMES = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV".split()  # noqa: SIM905
_PLAIN_NAMES = {"VVV": "full", "EEE": "tied", "VVI": "diag", "VII": "spherical"}


def covariance_type_of(option: object) -> CovarianceType:
    """The type that fits a user's `covariance_type`."""
    if isinstance(option, LowRank):
        return FactorAnalyzers(option.rank)
    if isinstance(option, Structure):
        return Declared(option)
    if not (isinstance(option, str) and option in (*PLAIN_TYPES, *MCLUST_NAMES)):
        raise ValueError(
            f"covariance_type must be one of {(*PLAIN_TYPES, *MCLUST_NAMES)}, an rgmm.LowRank or "
            f"an rgmm.Structure; got {option!r}."
        )
    return PLAIN_TYPES.get(_PLAIN_NAMES.get(option, option)) or Eigen(option)


def attribute_type_of(option: object) -> CovarianceType:
    """The type whose shapes the estimator's attributes have: "full" for all but scikit-learn's."""
    covariance_type = covariance_type_of(option)
    return covariance_type if option == covariance_type.name else FULL
