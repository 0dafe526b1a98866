"""Default fits of real sentence embeddings, judged on new rows; and of larger generated ones."""

import tracemalloc

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import rgmm
from benchmarks import race, report, timing, workloads

CORPORA = "docstrings", "art_titles"
LARGE = (10_000, 768, 20), (3_000, 1536, 8)


def fitted(model, X, groups, seed):
    """The seconds of a fit to four fifths of the rows, and its index on the others."""
    new = np.random.default_rng(seed).random(len(X)) < 0.2
    seconds, _ = timing.timed(lambda: model.fit(X[~new]))
    return seconds, adjusted_rand_score(groups[new], model.predict(X[new]))


def compare(X, groups, kind, seed):
    size = len(set(groups))
    options = {"n_components": size, "covariance_type": kind, "random_state": seed}
    theirs = []
    for count in timing.THREAD_COUNTS:
        with threadpool_limits(count):
            theirs.append(fitted(GaussianMixture(**options), X, groups, seed))
    ours = fitted(rgmm.GaussianMixture(**options), X, groups, seed)
    kmeans = fitted(KMeans(size, n_init=10, random_state=seed), X, groups, seed)
    return min(theirs)[0], ours[0], ours[1], min(theirs)[1], kmeans[1]


def real(options):
    rows = []
    for name in CORPORA:
        if not (options.data and (path := options.data / f"labelled/{name}.npz").exists()):
            print(f"{name} is left out: it needs labelled/{name}.npz in the --data folder.")
            continue
        with np.load(path) as stored:
            X, groups = stored["X"].astype(float), stored["y"]
        for kind in workloads.TYPES:
            runs = [compare(X, groups, kind, seed) for seed in workloads.seeds(options)]
            theirs, ours, *indices = np.mean(runs, axis=0)
            rows.append([name, kind, theirs, ours, theirs / ours, *indices])
    if not rows:
        return []
    dense = report.geometric_mean(row[4] for row in rows if row[1] in ("full", "tied"))
    diagonal = report.geometric_mean(row[4] for row in rows if row[1] not in ("full", "tied"))
    leads = [row[5] - row[7] for row in rows]
    header = ["Corpus", "Type", "scikit-learn, s", "rgmm, s", "Speed-up"]
    return [
        report.table([*header, "Index: rgmm", "scikit-learn", "`KMeans`"], rows),
        f"The speed-up is {dense:.2f} for full and tied covariances, and {diagonal:.2f} for the "
        f"others. Our index less that of k-means is {report.signed(np.mean(leads[::4]))} for the "
        f"default, and {report.signed(np.mean(leads))} over all types.",
    ]


def generated(n, d, size, kind):
    """Overlapping groups whose variance falls off along turned axes."""
    rng = np.random.default_rng(0)
    groups = rng.integers(size, size=n)
    X = rng.normal(scale=0.45, size=(size, d))[groups] + rng.normal(size=(n, d))
    X = X * np.arange(1, d + 1) ** -0.4 @ np.linalg.qr(rng.normal(size=(d, d)))[0]
    tracemalloc.start()
    model = rgmm.GaussianMixture(size, covariance_type=kind, random_state=0)
    seconds, index = fitted(model, X, groups, 0)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    peer = GaussianMixture(size, covariance_type=kind, random_state=0)
    theirs, their_index = fitted(peer, X, groups, 0)
    return [f"{n:,} × {d}, K = {size}", kind, theirs, seconds, peak, index, their_index]


def measure(options):
    race.warm_up()
    sizes = [(300, 200, 3)] if options.quick else LARGE
    rows = [generated(*size, kind) for size in sizes for kind in workloads.TYPES[:3]]
    header = ["Generated", "Type", "scikit-learn, s", "rgmm, s", "Our peak, MB"]
    return [*real(options), report.table([*header, "Index: rgmm", "scikit-learn"], rows)]
