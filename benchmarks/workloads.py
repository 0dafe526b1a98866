"""The data sets, their numbers of components, and the starts that all contestants share."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.fft import dctn
from sklearn import datasets
from sklearn.cluster import kmeans_plusplus

import rgmm
from rgmm.datasets import image_patches

QUICK_ROWS, QUICK_COLUMNS, QUICK_COMPONENTS = 600, 6, 3
TYPES = ("full", "tied", "diag", "spherical")


class Workload(NamedTuple):
    name: str
    X: np.ndarray
    n_components: int
    labels: np.ndarray | None = None

    @property
    def heavy(self):
        """Whether a default fit takes scikit-learn about ten seconds or more."""
        return self.X.size * self.n_components > 8e6


def read_table(path):
    """A .npy array, or the complete rows of comma-separated numbers under one header row."""
    if path.suffix == ".npy":
        return np.load(path, mmap_mode="r")
    rows = np.genfromtxt(path, delimiter=",", skip_header=1, ndmin=2, encoding="utf-8-sig")
    return rows[~np.isnan(rows).any(axis=1)]


def read_patches(path):
    """The cosine coefficients of dithered grey patches, without the constant one."""
    grey = np.load(path)["patches"]
    dithered = grey + np.random.default_rng(0).uniform(-0.5, 0.5, grey.shape)
    return dctn(dithered, axes=(1, 2), norm="ortho").reshape(len(grey), -1)[:, 1:]


def bend(rng, rows, groups, n_groups, separation, resize=False):
    """Turn and shift each group at random, in place."""
    width = rows.shape[1]
    for members in groups == np.arange(n_groups)[:, None]:
        axes, _ = np.linalg.qr(rng.standard_normal((width, width)))
        size = rng.lognormal(sigma=0.5) if resize else 1
        rows[members] = size * rows[members] @ axes + rng.normal(scale=separation, size=width)
    return rows, groups


def overlapping(n_rows, n_features, n_groups, separation):
    """Turned copies of one nearly round Gaussian, with their means close together."""
    rng = np.random.default_rng(0)
    groups = rng.integers(n_groups, size=n_rows)
    rows = rng.standard_normal((n_rows, n_features)) * np.geomspace(4 / 5, 5 / 4, n_features)
    return bend(rng, rows, groups, n_groups, separation)


def elongated(n_rows, n_features, n_groups):
    """Long Gaussians of unequal weight and volume, told apart more by shape than by place."""
    rng = np.random.default_rng(0)
    groups = rng.choice(n_groups, n_rows, p=rng.dirichlet([8] * n_groups))
    rows = rng.standard_normal((n_rows, n_features)) * np.geomspace(1 / 5, 2, n_features)
    return bend(rng, rows, groups, n_groups, 1, resize=True)


def separated(n_rows, n_features, n_groups, spread=3):
    """Unit Gaussians around scattered centres, which take turns in the rows."""
    rng = np.random.default_rng(0)
    centres = rng.normal(scale=spread, size=(n_groups, n_features))
    groups = np.resize(range(n_groups), n_rows)
    return rng.normal(centres[groups]), groups


def _unlabelled(make, *arguments):
    return lambda: (make(*arguments), None)


def _bundled(loader):
    return partial(loader, return_X_y=True)


def _files(names):
    return {name: f"labelled/{name}.csv" for name in names.split()}


# A source is a file in the data folder, or a function that gives rows and labels.
LABELLED = {
    "iris": _bundled(datasets.load_iris),
    "cultivars": _bundled(datasets.load_wine),
    "cancer": _bundled(datasets.load_breast_cancer),
    "digits": _bundled(datasets.load_digits),
    **_files("seeds banknote thyroid diabetes penguins ecoli"),
    **_files("s2 s4 a1 d31 unbalance letter birch1"),
    "blobs-100x20": partial(separated, 100, 20, 3),
    "blobs-200x64": partial(separated, 200, 64, 4),
    "blobs-600x50": partial(separated, 600, 50, 6),
    "shapes-300x8": partial(elongated, 300, 8, 3),
    "shapes-2000x12": partial(elongated, 2000, 12, 6),
}
# These names end in K.
SMALL = {
    "line200-2": partial(separated, 200, 1, 2),
    "line5000-10": lambda: (np.random.default_rng(0).lognormal(size=(5000, 1)), None),
    "faithful-2": "faithful.csv",
    "iris-3": LABELLED["iris"],
    "cancer-2": LABELLED["cancer"],
    "digits-10": LABELLED["digits"],
    "blobs1000-5": partial(separated, 1000, 4, 5),
}
STANDARD = {
    "wine-3": "wine.csv",
    "wine-7": "wine.csv",
    "magic-7": "magic.csv",
    "ccpp-10": "ccpp.csv",
    "overlap-5": partial(overlapping, 20_000, 5, 5, 0.5),
    "patches-7": _unlabelled(image_patches, 20_000),
}
MANY = {
    "letter-26": LABELLED["letter"],
    "birch1-100": LABELLED["birch1"],
    "patches35-32": _unlabelled(image_patches, 50_000),
}
LARGE = {
    **{f"patches35-{k}": _unlabelled(image_patches, 200_000) for k in (3, 7, 64)},
    **{f"natural-{k}": "natural_patches.npz" for k in (3, 7)},
    "patches57-7": _unlabelled(image_patches, 68_040, 57),
    "patches90-7": _unlabelled(image_patches, 515_345, 90),
    "overlap2-5": partial(overlapping, 1_000_000, 2, 5, 1.5),
}
# Like embeddings: few rows for so many columns.
WIDE = {
    "wide384-6": partial(separated, 600, 384, 6, 0.6),
    "wide128-10": partial(separated, 3000, 128, 10, 0.6),
}
SOURCES = LABELLED | SMALL | STANDARD | MANY | LARGE | WIDE


def load(names, options):
    """Each named workload in turn, less those whose file is absent."""
    for name in names:
        source = SOURCES[name]
        if callable(source):
            X, labels = source()
        elif options.data and (options.data / source).exists():
            read = read_patches if source.endswith(".npz") else read_table
            X, labels = read(options.data / source), None
            if source.startswith("labelled/"):
                X, labels = X[:, :-1], X[:, -1].astype(int)
        else:
            print(f"{name} is left out: it needs {source} in the --data folder.", flush=True)
            continue
        n_components = len(set(labels)) if name in LABELLED else int(name.split("-")[-1])
        if options.quick:
            rows = np.random.default_rng(0).permutation(len(X))[:QUICK_ROWS]
            X, labels = X[rows, -QUICK_COLUMNS:], None if labels is None else labels[rows]
            n_components = min(n_components, QUICK_COMPONENTS)
        yield Workload(name, np.ascontiguousarray(X), n_components, labels)


def seeds(options, heavy=False, count=3):
    return range(1 if heavy or options.quick else count)


def standardized(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def with_holes(X, seed):
    """A copy with a fifth of the values missing, completely at random."""
    holed = X.copy()
    holed[np.random.default_rng(seed).random(X.shape) < 1 / 5] = np.nan
    return holed


def _around(means, covariance):
    return rgmm.Mixture(np.ones(len(means)) / len(means), means, [covariance] * len(means))


def common_start(X, n_components, seed):
    """Equal weights, k-means++ seeds of the standardized rows, and the covariance of all rows."""
    _, rows = kmeans_plusplus(standardized(X), n_components, random_state=seed)
    return _around(X[rows], np.cov(X, rowvar=False))


def dense_start(X, n_components, covariance_type="full"):
    """Nearly equal components: our kernel can skip no row, and no peer meets a collapse."""
    means = [part.mean(axis=0) for part in np.array_split(X, n_components)]
    full = covariance_type == "full"
    return _around(means, np.cov(X, rowvar=False) if full else np.diag(X.var(axis=0)))


def as_arguments(start, covariance_type="full"):
    """The start as constructor arguments of either estimator, cut down to the type."""
    inverses = np.linalg.inv(start.covariances)
    inverses = (inverses + inverses.swapaxes(1, 2)) / 2
    variances = np.diagonal(start.covariances, axis1=1, axis2=2)
    precisions = {
        "full": inverses,
        "tied": inverses[0],
        "diag": 1 / variances,
        "spherical": 1 / variances.mean(axis=1),
    }
    return {
        "n_components": start.n_components,
        "covariance_type": covariance_type,
        "weights_init": start.weights.copy(),
        "means_init": start.means.copy(),
        "precisions_init": precisions[covariance_type],
    }
