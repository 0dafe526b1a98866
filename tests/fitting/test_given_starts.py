"""Starts from which a plain run of the solver would go wrong."""

import numpy as np
import pytest
from sklearn.cluster import kmeans_plusplus

import rgmm
from rgmm import GaussianMixture


def test_a_weak_signal_is_found_beside_a_frozen_background():
    rng = np.random.default_rng(1)
    X = np.append(rng.normal(size=9000), rng.normal(2.2, 0.7, 1000))[:, None]
    model = GaussianMixture(
        2,
        means_init=[[0.0], [0.8]],
        precisions_init=np.ones((2, 1, 1)),
        frozen={"means": [0], "covariances": [0]},
    ).fit(X)
    assert model.weights_[1] == pytest.approx(0.1, rel=0.15)
    assert model.means_[1, 0] == pytest.approx(2.2, rel=0.1)


@pytest.mark.parametrize("seed", [1, 2])
def test_components_that_start_on_outliers_survive_the_samples(seed):
    X = rgmm.datasets.image_patches(60_000)[:, :20]
    model = GaussianMixture(
        7,
        weights_init=np.full(7, 1 / 7),
        means_init=kmeans_plusplus(X, 7, random_state=seed)[0],
        precisions_init=np.stack([np.linalg.inv(np.cov(X.T))] * 7),
        random_state=0,
    )
    assert model.fit(X).weights_.min() > 0.01
