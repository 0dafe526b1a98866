"""Refusing a job that cannot fit in memory, before it starts."""

import os
from pathlib import Path

_SURELY_FITS = 2**27


def check_memory(needed: float, what: str, remedy: str) -> None:
    if needed > _SURELY_FITS and needed > (available := _limit()):
        raise ValueError(
            f"{what} would need about {min(needed, 1e300) / 1e9:,.1f} GB of memory, and this "
            f"machine has {available / 1e9:,.1f} GB. {remedy}"
        )


def _limit() -> float:
    """Physical memory, or the container's share of it."""
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return 2**38
    try:
        return min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit
