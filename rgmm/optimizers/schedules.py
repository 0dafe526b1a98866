"""Step-size schedules for SGD: functions of the update's number, from 0, and their total."""

import math
from dataclasses import dataclass

from rgmm.support.options import check_number


@dataclass(frozen=True)
class ExponentialDecay:
    """Geometric decay from `first` to `last`. The defaults are Hosseini and Sra's."""

    first: float = 1.0
    last: float = 1e-3

    def __post_init__(self) -> None:
        check_number("first", self.first, positive=True)
        check_number("last", self.last, positive=True)

    def __call__(self, update: int, n_updates: int) -> float:
        return self.first * (self.last / self.first) ** (update / max(n_updates - 1, 1))


@dataclass(frozen=True)
class ConstantOverSqrtT:
    """The constant step c/√T for T updates, as in the convergence theorems."""

    c: float = 1.0

    def __post_init__(self) -> None:
        check_number("c", self.c, positive=True)

    def __call__(self, update: int, n_updates: int) -> float:
        return self.c / math.sqrt(n_updates)
