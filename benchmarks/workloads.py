"""The data sets, their numbers of components, and the start that all contestants share."""

from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.cluster import kmeans_plusplus

import rgmm
from rgmm.datasets import image_patches

SEEDS = range(3)


class Workload(NamedTuple):
    name: str
    load: partial
    n_components: int


def read_table(path):
    """A .npy array, or comma-separated numbers under one header row."""
    if path.suffix == ".npy":
        return np.load(path, mmap_mode="r")
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8-sig")


def overlapping(n_rows, n_features, n_components, separation):
    """Randomly rotated copies of one nearly round Gaussian, with their means close together."""
    rng = np.random.default_rng(0)
    membership = rng.integers(n_components, size=n_rows)
    rows = rng.standard_normal((n_rows, n_features)) * np.geomspace(4 / 5, 5 / 4, n_features)
    for members in membership == np.arange(n_components)[:, None]:
        axes, _ = np.linalg.qr(rng.standard_normal((n_features, n_features)))
        rows[members] = rows[members] @ axes + rng.normal(scale=separation, size=n_features)
    return rows


def standard(folder):
    """Without a folder, only the generated ones."""
    public = [("wine", 3), ("wine", 7), ("magic", 7), ("ccpp", 10)] if folder else []
    return [
        *(Workload(f"{n}-{k}", partial(read_table, folder / f"{n}.csv"), k) for n, k in public),
        Workload("overlap-5", partial(overlapping, 20_000, 5, 5, 0.5), 5),
        Workload("patches-7", partial(image_patches, 20_000), 7),
    ]


def _patches(n_rows, n_features, n_components):
    load = partial(image_patches, n_rows, n_features)
    return Workload(f"patches{n_features}-{n_components}", load, n_components)


LARGE = [
    _patches(200_000, 35, 3),
    _patches(200_000, 35, 7),
    _patches(68_040, 57, 7),
    _patches(515_345, 90, 7),
    _patches(200_000, 35, 64),
    Workload("overlap2-5", partial(overlapping, 1_000_000, 2, 5, 1.5), 5),
]


def common_start(X, n_components, seed):
    """Equal weights, k-means++ seeds of the standardized rows, and the covariance of all rows."""
    standardized = (X - X.mean(axis=0)) / X.std(axis=0)
    _, seeds = kmeans_plusplus(standardized, n_components, random_state=seed)
    weights = np.ones(n_components) / n_components
    return rgmm.Mixture(weights, X[seeds], [np.cov(X, rowvar=False)] * n_components)


def as_arguments(start):
    """The start as constructor arguments of either estimator."""
    precisions = np.linalg.inv(start.covariances)
    return {
        "weights_init": start.weights.copy(),
        "means_init": start.means.copy(),
        "precisions_init": (precisions + precisions.swapaxes(1, 2)) / 2,
    }
