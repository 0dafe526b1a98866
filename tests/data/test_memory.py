"""Nothing holds n × K or K × K values unless the user asked for them."""

import numpy as np
import pytest

import rgmm
from rgmm.mixture import parameters_of
from tests.helpers import draw, draw_typed, peak_bytes, with_holes


def job(name, kind, n, n_components):
    X, mixture = draw_typed(kind, n, n_components, 2)
    if name == "impute":
        return mixture.impute, with_holes(X)
    if name == "conditional_mean":
        return mixture.conditional_mean, [0], X[:, :1]
    model = rgmm.GaussianMixture(n_components, covariance_type=kind)
    vars(model).update({k: v for k, v in vars(mixture.to_sklearn()).items() if k.endswith("_")})
    return getattr(model, name), X


@pytest.mark.parametrize("kind", ["full", "tied", "diag"])
@pytest.mark.parametrize("name", ["impute", "conditional_mean", "bic", "predict"])
def test_scoring_needs_neither_rows_times_components_nor_their_square(
    kernel_name, monkeypatch, name, kind
):
    monkeypatch.setattr("rgmm.data.threads._OMP_LIMIT", "1")  # each thread has its own tile
    few, many = (peak_bytes(*job(name, kind, n, 100)) for n in (6000, 12_000))
    assert many - few < 8 * 6000 * 100 / 4
    few, many = (peak_bytes(*job(name, kind, 20, size)) for size in (2000, 4000))
    assert many < 2.2 * few


def test_a_pass_needs_no_more_memory_for_more_rows():
    peaks = []
    for n in (200_000, 800_000):
        X, mixture = draw(n, 5, 4)
        problem = rgmm.GMMProblem(X, 5, n_jobs=1)
        peaks.append(peak_bytes(problem._objective.e_step, parameters_of(mixture)))
    assert peaks[1] < peaks[0] + 2**20 < 2**23


def test_covariances_too_large_to_expand_are_refused():
    mixture = rgmm.Mixture([1], np.zeros((1, 10**6)), [1.0], covariance_type="spherical")
    with pytest.raises(ValueError, match="to_sklearn"):
        _ = mixture.covariances
