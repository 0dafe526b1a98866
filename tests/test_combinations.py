"""Features that are used together keep the invariants that each has alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rgmm import GaussianMixture, StudentMixture
from tests.fitting.cases import TYPES, blobs, with_holes

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")

FEATURES = "weights", "labels", "missing", "frozen", "noise", "student", "stream"
CONTAINERS = "frame", "dask array", "dask frame"
N_ROWS, CENTRES = 1200, np.array([[0.0, 0.0], [8.0, 8.0]])


def combination(seed):
    """Each type and container in turn, with every feature on or off by the toss of a coin."""
    tosses = np.random.default_rng(seed).random(len(FEATURES)) < 0.5
    features = [name for name, on in zip(FEATURES, tosses, strict=True) if on]
    kind, container = TYPES[seed % 4], CONTAINERS[seed % 3]
    return pytest.param(seed, kind, container, features, id="-".join([kind, container, *features]))


def table_with(features, seed):
    rng, (rows, classes) = np.random.default_rng(seed), blobs(N_ROWS, 2, seed=seed)
    if "student" in features:
        rows = CENTRES[classes] + (rows - CENTRES[classes]) / np.sqrt(
            rng.gamma(2, 0.5, (N_ROWS, 1))
        )
    if "noise" in features:
        rows[::25], classes[::25] = rng.uniform(-25, 30, (N_ROWS // 25, 2)), -1
    rows = with_holes(rows, 0.1, seed) if "missing" in features else rows
    weights, labels = rng.integers(4, size=N_ROWS), np.where(rng.random(N_ROWS) < 0.1, classes, -1)
    return pd.DataFrame(rows, columns=["x", "y"]).assign(sample_weight=weights, labels=labels)


def estimator(kind, features):
    options = {"covariance_type": kind, "noise": "noise" in features, "random_state": 0}
    if "missing" in features:
        options["missing"] = "marginalize"
    if "frozen" in features:
        options |= {"means_init": CENTRES, "frozen": {"means": [1]}}
    return (StudentMixture if "student" in features else GaussianMixture)(2, **options)


def arguments(table, features, container="array"):
    """The rows, and the weights and labels that are in use."""
    table = dd.from_pandas(table, npartitions=2) if container == "dask frame" else table
    names = {"sample_weight": "weights", "labels": "labels"}
    parts = {"X": table[["x", "y"]]} | {n: table[n] for n in names if names[n] in features}
    if container.endswith("array"):
        parts = {name: part.to_numpy() for name, part in parts.items()}
    if container == "dask array":
        parts = {name: da.from_array(part, 400) for name, part in parts.items()}
    return parts


def trained(kind, features, table, container="array"):
    model = estimator(kind, features)
    if "stream" not in features:
        return model.fit(**arguments(table, features, container))
    for first in range(0, len(table), 300):
        model.partial_fit(**arguments(table[first : first + 300], features, container))
    return model


@pytest.mark.parametrize(("seed", "kind", "container", "features"), [*map(combination, range(12))])
def test_invariants(seed, kind, container, features):
    table = table_with(features, seed)
    local = trained(kind, features, table)
    rows = table[["x", "y"]].to_numpy()
    weights = table.sample_weight if "weights" in features else None
    score = local.score(rows, sample_weight=weights)

    with dask.config.set(scheduler="synchronous"):
        contained = trained(kind, features, table, container)
    assert_allclose(contained.means_, local.means_, atol=1e-5)
    assert_allclose(contained.covariances_, local.covariances_, atol=1e-5)

    if "weights" in features:
        repeated = table.loc[table.index.repeat(table.sample_weight)]
        other = trained(kind, set(features) - {"weights"}, repeated)
        tolerance = 0.02 if "stream" in features else 1e-3
        assert other.score(rows, sample_weight=weights) == pytest.approx(score, abs=tolerance)

    other = trained(kind, set(features) ^ {"stream"}, table)
    assert other.score(rows, sample_weight=weights) == pytest.approx(score, abs=0.02)

    if "frozen" in features:
        assert_array_equal(local.means_[1], CENTRES[1])
    if "labels" in features:
        assert_array_equal(local.predict(CENTRES), [0, 1])
