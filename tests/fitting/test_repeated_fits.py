"""Fits that run the search or the solver more than once."""

import numpy as np
import pytest
from sklearn.datasets import load_iris, load_wine

from rgmm import GaussianMixture, StudentMixture


@pytest.mark.parametrize("seed", [0, 3])
def test_the_prior_does_not_change_which_k_several_searches_choose(seed):
    options = {"max_components": 8, "n_init": 4, "random_state": seed}
    models = [GaussianMixture("auto", prior=prior, **options) for prior in ("auto", "paper")]
    assert len({model.fit(load_wine().data).n_components_ for model in models}) == 1


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [5, 15, 100])
def test_learning_the_degrees_of_freedom_counts_towards_max_iter(max_iter, capsys):
    options = {"max_iter": max_iter, "verbose": 1, "verbose_interval": 1, "search_effort": 0}
    model = StudentMixture(3, random_state=0, **options).fit(load_iris().data)
    assert capsys.readouterr().out.count("Iteration") == model.n_iter_ <= max_iter
    assert len(model.lower_bounds_) == model.n_iter_


def test_frozen_weights_must_leave_some_for_the_noise():
    X, options = load_iris().data, {"noise": True, "frozen": {"weights": True}, "random_state": 0}
    with pytest.raises(ValueError, match="leaves none for the noise"):
        GaussianMixture(3, weights_init=[0.3, 0.3, 0.4], **options).fit(X)
    model = GaussianMixture(3, weights_init=[0.3, 0.3, 0.3], **options).fit(X)
    np.testing.assert_allclose(model.noise_weight_, 0.1)
