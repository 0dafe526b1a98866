"""Checks for scalar options, with errors that name the option."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np

RandomState: TypeAlias = int | np.integer | np.random.Generator | np.random.RandomState | None


# Limits on counts, so that a slip is refused before anything of its size is made or run.
MAX_SIZE = 10**6  # components, epochs, and the points or bins of a picture
MAX_REPEATS = 10**5  # searches, candidates and resamples


def check_count(name: str, value: object, *, minimum: int = 1, maximum: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}. Lower {name.split(',')[0]}.")
    return int(value)


def check_number(name: str, value: object, *, positive: bool = False) -> float:
    """Return `value` if it is finite and not negative, or with `positive` above zero."""
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf or (positive and value == 0):
        bound = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {bound}; got {value!r}.")
    return float(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_unmasked(name: str, value: object) -> None:
    """Converting a masked array, or a list of them, would read the values under the mask."""
    if isinstance(value, list | tuple):
        if any(
            issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, value))
        ):
            for part in value:
                check_unmasked(name, part)
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has a masked value. Fill it in, for example with .filled().")


def as_unmasked(name: str, value: object) -> np.ndarray:
    """`numpy.asarray`, which would read through a mask, also that of a Dask array's blocks."""
    if callable(compute := getattr(value, "compute", None)):
        value = compute()
    check_unmasked(name, value)
    try:
        return np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged. Give all its rows one length.") from None


def make_generator(random_state: RandomState) -> np.random.Generator:
    """Turn a seed, `Generator` or `RandomState` into a generator. `None` draws fresh entropy."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    check_unmasked("random_state", random_state)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be None, a non-negative integer, or a NumPy Generator or "
            f"RandomState; got {random_state!r}."
        ) from None
