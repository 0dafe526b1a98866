"""Stray rows and heavy tails: what `noise=True`, Student's t and grouping gain, and cost."""

import warnings
from functools import partial

import numpy as np
from sklearn.metrics import adjusted_rand_score

import rgmm
from benchmarks import peers, race, report, timing, workloads

SHAPES = [(400, 2, 3), (1500, 3, 6), (800, 6, 4), (2000, 12, 5)]  # rows, columns, groups
DISTANCE = 7  # between any two neighbouring centres, in deviations
MODELS = {
    "Default": rgmm.GaussianMixture,
    "`noise=True`": partial(rgmm.GaussianMixture, noise=True),
    "`StudentMixture`": rgmm.StudentMixture,
}


def _groups(rng, offsets, n_groups):
    """Stretch and turn the offsets for each group, and put the groups' centres around a ring."""
    n_rows, n_features = offsets.shape
    groups = rng.choice(n_groups, n_rows, p=rng.dirichlet([10] * n_groups))
    stretched = offsets * np.geomspace(3 / 4, 4 / 3, n_features)
    rows, _ = workloads.bend(rng, stretched, groups, n_groups, separation=0)
    angles, radius = 2 * np.pi * groups / n_groups, DISTANCE / 2 / np.sin(np.pi / n_groups)
    plane = np.linalg.qr(rng.standard_normal((n_features, 2)))[0]
    return rows + radius * np.c_[np.cos(angles), np.sin(angles)] @ plane.T, groups


def _with_strays(X, groups, strays):
    return np.vstack([X, strays]), np.append(groups, [-1] * len(strays))


def clean(rng, n_rows, n_features, n_groups):
    return _groups(rng, rng.standard_normal((n_rows, n_features)), n_groups)


def far_rows(rng, *shape):
    """Four more rows, each a copy with one value a hundred times too large."""
    X, groups = clean(rng, *shape)
    strays = X[:4].copy()
    strays[range(4), rng.integers(X.shape[1], size=4)] *= 100
    return _with_strays(X, groups, strays)


def background(rng, *shape):
    """A twentieth more rows, uniform on a cube that is twice as wide as the data."""
    X, groups = clean(rng, *shape)
    strays = 2 * np.abs(X).max() * rng.uniform(-1, 1, (len(X) // 20, X.shape[1]))
    return _with_strays(X, groups, strays)


def heavy_tails(rng, n_rows, n_features, n_groups):
    """Student's t with 2.5 degrees of freedom."""
    precisions = rng.gamma(2.5 / 2, 2 / 2.5, (n_rows, 1))
    return _groups(rng, rng.standard_normal((n_rows, n_features)) / np.sqrt(precisions), n_groups)


def skewed(rng, n_rows, n_features, n_groups):
    """Exponential along each of a group's own axes."""
    return _groups(rng, rng.exponential(size=(n_rows, n_features)) - 1, n_groups)


KINDS = {
    "Gaussian groups": clean,
    "With four far rows": far_rows,
    "With 5% of background": background,
    "Heavy tails": heavy_tails,
    "Skewed": skewed,
}


def rand_indices(make, shape, seed):
    """For each model given K, then for "auto" as it is and grouped. Stray rows are not scored."""
    X, groups = make(np.random.default_rng(seed), *shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the default warns of the stray rows
        models = [build(shape[-1], random_state=seed).fit(X) for build in MODELS.values()]
        automatic = rgmm.GaussianMixture("auto", random_state=seed).fit(X)
    found = [model.predict(X) for model in (*models, automatic)]
    found.append(automatic.mixture_.group_components(X)[found[-1]])
    return [adjusted_rand_score(groups[groups >= 0], each[groups >= 0]) for each in found]


def costs(workload):
    """Over the plain Gaussian's time: a Student iteration, and a default fit with each option."""
    _, X, n_components, _ = workload
    start = workloads.dense_start(X, n_components)
    fits = peers.ours(X, start), peers.ours(X, start, degrees_of_freedom=4)
    gaussian, student = map(timing.iteration_seconds, fits)
    models = [build(n_components, random_state=0) for build in MODELS.values()]
    plain, *others = (timing.typical(partial(model.fit, X))[0] for model in models)
    return [student / gaussian, *(seconds / plain for seconds in others)]


def measure(options):
    race.warm_up()
    ratios = {w.name: costs(w) for w in workloads.load(workloads.STANDARD, options)}
    ratios["**Geometric mean**"] = list(
        map(report.geometric_mean, np.transpose([*ratios.values()]))
    )
    shapes, seeds = SHAPES[:1] if options.quick else SHAPES, workloads.seeds(options)
    cases = [(make, shape, seed) for make in KINDS.values() for shape in shapes for seed in seeds]
    scores = np.split(np.array(timing.in_parallel(rand_indices, cases)), len(KINDS))
    rows = [
        [kind, *map("{:.3f}".format, runs.mean(axis=0))]
        for kind, runs in zip(KINDS, scores, strict=True)
    ]
    header = ["Time over the plain one's", "Student iteration", "Fit: `noise=True`"]
    return [
        report.table(["Adjusted Rand index", *MODELS, '`"auto"`', '`"auto"`, grouped'], rows),
        report.table([*header, "`StudentMixture`"], [[k, *v] for k, v in ratios.items()]),
    ]
