"""Calls that programs repeat, beside scikit-learn's nearest equivalent."""

from functools import partial

import numpy as np
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import rgmm
from benchmarks import race, report, timing, workloads
from benchmarks.choice import bic_sweep

SIZES = range(1, 9)


def stream(n_components, n_batches):
    """Rows for the table, and a note on the two models."""
    X = rgmm.datasets.image_patches(1000 * (n_batches + 1), 8)
    *batches, held_out = np.split(X, n_batches + 1)
    model = rgmm.GaussianMixture(n_components, random_state=0)
    ours = [timing.timed(partial(model.partial_fit, batch))[0] for batch in batches]
    peer = GaussianMixture(n_components, warm_start=True, max_iter=1, random_state=0)
    with threadpool_limits(race.sklearn_threads(held_out, n_components, init_params="random")):
        theirs = [timing.timed(partial(peer.fit, batch))[0] for batch in batches]
    label, late = f"`partial_fit`, K = {n_components}", slice(n_batches // 2, None)
    rows = [
        [f"{label}: {n_batches} batches, start included", sum(theirs), sum(ours)],
        [f"{label}: one later batch", np.median(theirs[late]), np.median(ours[late])],
    ]
    gain = report.signed(model.score(held_out) - peer.score(held_out))
    return rows, f"After the stream, our gain in held-out log-likelihood is {gain}."


def contest(label, theirs, ours):
    return [label, timing.best_threads(theirs)[0], timing.fastest(ours)]


def measure(options):
    race.warm_up()
    stream(3, 4)  # loads what `partial_fit` needs
    rows, note = stream(4, 4) if options.quick else stream(256, 60)
    for name, X, _, _ in workloads.load(["iris-3", "faithful-2", "blobs1000-5"], options):
        label = f"`select_n_components`, K = 1 to {SIZES[-1]}: {name.split('-')[0]}"
        ours = partial(rgmm.select_n_components, X, SIZES, random_state=0)
        rows.append(contest(label, partial(bic_sweep, X, SIZES, 0), ours))
    for name, X, size, _ in workloads.load(["patches35-7", "patches57-7", "overlap2-5"], options):
        model = rgmm.GaussianMixture(size, random_state=0).fit(X[:10_000])
        calls = (partial(each.score_samples, X) for each in (model.mixture_.to_sklearn(), model))
        rows.append(contest(f"`score_samples`: {name}", *calls))
    rows = [[label, 1e3 * theirs, 1e3 * ours, theirs / ours] for label, theirs, ours in rows]
    rows.append(["**Geometric mean**", "", "", report.geometric_mean(row[-1] for row in rows)])
    return [report.table(["Call", "scikit-learn, ms", "rgmm, ms", "Speed-up"], rows), note]
