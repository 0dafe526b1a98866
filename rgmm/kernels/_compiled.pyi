"""The extension that cpp/module.cpp defines. Each function fills the arrays that come last."""

import numpy as np

def instruction_sets() -> list[str]: ...
def moments(
    kernel: str,
    rows: np.ndarray,
    weights: np.ndarray | None,
    labels: np.ndarray | None,
    parameters: tuple,
    single: bool,
    active: np.ndarray | None,
    counts: np.ndarray,
    scaled_counts: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> tuple[float, float]: ...
def score(
    kernel: str, rows: np.ndarray, parameters: tuple, wanted: str, out: np.ndarray, /
) -> None: ...
def top_two(
    kernel: str, rows: np.ndarray, parameters: tuple, ranks: np.ndarray, logs: np.ndarray, /
) -> None: ...
def factorize(matrices: np.ndarray, factors: np.ndarray, inverses: np.ndarray, /) -> bool: ...
def invert(factors: np.ndarray, inverses: np.ndarray, /) -> bool: ...
def em(
    kernel: str, block: tuple, parameters: tuple, /, *arrays_and_options: object
) -> tuple[int, bool]: ...
def kmeans(kernel: str, /, *arrays_and_options: object) -> None: ...
