"""Warnings, printed lines and the progress bar."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

from rgmm import GaussianMixture
from tests.fitting.cases import assert_same_fit, blobs, each_type, stream, with_holes

X, CLASSES = blobs()


def said(rows, k, kind="full", labels=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        GaussianMixture(k, covariance_type=kind, random_state=0, **options).fit(rows, labels=labels)
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


@each_type
def test_a_starved_component_is_named(kind):
    rows, means = np.vstack([X, [[900, -900]]]), [[0, 0], [8, 8], [900, -900], [16, 16]]
    (message,) = said(rows, 4, kind, means_init=means)
    assert message.startswith("Component 2 ended with almost no rows (1)")
    assert "lower n_components" in message


def test_a_small_frozen_weight_is_not_starved():
    options = {"weights_init": [0.999, 0.001], "means_init": [[0, 0], [8, 8]]}
    assert not said(X[CLASSES < 2], 2, frozen={"weights": True}, **options)


@pytest.mark.parametrize("kind", ["full", "tied", "diag"])
@pytest.mark.parametrize("share", [0, 0.1])
def test_a_discrete_column_that_decides_is_named(kind, share):
    rng = np.random.default_rng(0)
    smoker = rng.integers(2, size=400)
    rows = with_holes(np.column_stack([rng.normal(size=(400, 2)), smoker]), share)
    options = {"means_init": [[0, 0, 0], [0, 0, 1]], "missing": "marginalize"}
    (message,) = said(pd.DataFrame(rows, columns=["a", "b", "smoker"]), 2, kind, **options)
    assert "decided by column 'smoker'" in message
    assert "decided by column 2" in said(rows, 2, kind, **options)[0]
    assert not said(rows, 2, kind, labels=smoker, **options)
    rows[:, :2] += 6 * smoker[:, None]  # now the other columns agree with it
    assert not said(rows, 2, kind, **{**options, "means_init": [[0, 0, 0], [6, 6, 1]]})


@each_type
@pytest.mark.parametrize(("name", "k"), [("iris", 3), ("wine", 3), ("breast_cancer", 2)])
def test_ordinary_data_gets_no_warning(kind, name, k):
    assert not said(getattr(datasets, f"load_{name}")().data, k, kind)


def test_verbose_prints_scikit_learns_lines(capsys):
    printed = []
    for verbose in (0, True, 2):
        said(X, 3, verbose=verbose, verbose_interval=2, means_init=X[:3], max_iter=3, tol=0)
        printed.append(capsys.readouterr())
    assert printed[0] == ("", "")
    assert printed[1].out == "Initialization 0\n  Iteration 2\nInitialization did not converge.\n"
    assert "  Iteration 2\t cost" in printed[2].out


def test_the_bar_covers_the_search_and_the_fit_and_changes_nothing(capsys):
    model = GaussianMixture(3, progress=True, random_state=0).fit(X)
    out, bar = capsys.readouterr()
    assert not out
    assert bar.index("search") < bar.index("fit") < bar.index("cost=")
    assert int(bar.split("fit: ")[-1].strip(": ").split()[0]) > model.n_iter_
    assert_same_fit(model, GaussianMixture(3, random_state=0).fit(X))


def test_a_stream_shows_a_bar_only_for_its_start(capsys):
    model = GaussianMixture(3, progress=True, random_state=0).partial_fit(blobs(600)[0])
    assert "search" in capsys.readouterr().err
    stream(model, X, 100)
    assert not capsys.readouterr().err
