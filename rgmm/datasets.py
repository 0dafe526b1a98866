"""Real data that needs no download."""

import math

import numpy as np
from scipy.fft import dct
from sklearn.datasets import load_sample_images

from rgmm.support.extras import require
from rgmm.support.memory import check_memory
from rgmm.support.options import RandomState, check_count, make_generator

__all__ = ["image_patches"]

_LUMA = np.array([0.299, 0.587, 0.114])


def image_patches(
    n_samples: int = 200_000, n_features: int = 35, *, random_state: RandomState = 0
) -> np.ndarray:
    """Cosine coefficients of random grey patches from scikit-learn's two photographs.

    The patches are the smallest squares with more than `n_features` pixels: 6 × 6 for 35. Each
    is dithered by one grey level, and its mean, the constant coefficient, is left out.
    """
    require("PIL", extra="plot", package="pillow")
    check_count("n_samples", n_samples)
    side = math.isqrt(check_count("n_features", n_features)) + 1
    photographs = np.array(load_sample_images().images) @ _LUMA
    count, height, width = photographs.shape
    if side > height:
        raise ValueError(f"n_features must be below {height**2}, to fit inside the photographs.")
    check_memory(32 * n_samples * side**2, f"{n_samples:,} patches", "Lower n_samples.")
    rng = make_generator(random_state)
    span = np.arange(side)
    limits = count, height - side + 1, width - side + 1
    which, top, left = (rng.integers(limit, size=(n_samples, 1, 1)) for limit in limits)
    pixels = photographs[which, top + span[:, None], left + span]
    pixels += rng.random(pixels.shape) - 0.5
    basis = dct(np.eye(side), axis=0, norm="ortho")
    coefficients = (basis @ pixels @ basis.T).reshape(n_samples, -1)
    return np.ascontiguousarray(coefficients[:, 1 : n_features + 1])
