"""Imports of optional dependencies, with errors that name what to install."""

from importlib import import_module
from types import ModuleType


def require(module: str, *, extra: str, package: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs rgmm\'s "{extra}" extra. Run `pip install {package}`, or '
            f'`pip install ".[{extra}]"` in rgmm\'s folder.'
        ) from error
