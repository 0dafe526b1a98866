"""Whatever carries column names is matched by them, or refused."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose
from sklearn.mixture import BayesianGaussianMixture

import rgmm
from rgmm import GaussianMixture
from tests.fitting.cases import blobs

FRAME = pd.DataFrame(blobs(200, 2, 3)[0] * [1, 10, 100], columns=["a", "b", "c"])
OTHER = ["c", "a", "b"]
CONTAINERS = [pyarrow.Table.from_pandas, pyarrow.RecordBatch.from_pandas, polars.from_pandas]
FIT = GaussianMixture(2, random_state=0).fit(FRAME)


@pytest.mark.parametrize("convert", CONTAINERS)
def test_an_index_is_no_column_and_another_order_is_refused(convert):
    shuffled = convert(FRAME.sample(frac=1, random_state=0))
    model = GaussianMixture(2, random_state=0).fit(shuffled)
    assert list(model.feature_names_in_) == ["a", "b", "c"]
    assert model.score(shuffled) == pytest.approx(FIT.score(FRAME))
    with pytest.raises(ValueError, match="order"):
        model.score(convert(FRAME[OTHER]))


@pytest.mark.parametrize("convert", [lambda frame: frame, *CONTAINERS])
@pytest.mark.parametrize(
    "times", [pd.date_range("2020", periods=200), pd.timedelta_range(0, periods=200)]
)
def test_dates_get_one_message(convert, times):
    with pytest.raises(ValueError, match="dates or durations"):
        GaussianMixture().fit(convert(FRAME.assign(t=times)))


def labelled(matrix):
    return pd.DataFrame(matrix, FRAME.columns, FRAME.columns).loc[OTHER, OTHER[::-1]]


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_start_is_matched(method):
    start = {
        "means_init": pd.DataFrame(FIT.means_, columns=FRAME.columns)[OTHER],
        "precisions_init": [labelled(each) for each in FIT.precisions_],
    }
    model = GaussianMixture(2, frozen={"means": True, "covariances": True}, **start)
    getattr(model, method)(FRAME)
    assert_allclose(model.means_, FIT.means_)
    assert_allclose(model.precisions_, FIT.precisions_)
    with pytest.raises(ValueError, match="means_init has the columns"):
        GaussianMixture(2, **start).fit(FRAME.rename(columns={"a": "z"}))


def test_a_prior_is_matched():
    def priors(mean, scale):
        return rgmm.Prior(scale=scale, degrees_of_freedom=9, mean=mean, mean_precision=20)

    named = priors(FRAME.mean()[OTHER], labelled(FRAME.cov()))
    plain = priors(FRAME.mean().to_numpy(), FRAME.cov().to_numpy())
    fits = [GaussianMixture(2, prior=each, random_state=0).fit(FRAME) for each in (named, plain)]
    assert fits[0].mixture_ == fits[1].mixture_
    problems = [rgmm.GMMProblem(FRAME, 2, prior=each) for each in (named, plain)]
    assert len({each.cost(each.to_point(FIT.mixture_)) for each in problems}) == 1


def test_a_mixtures_own_arguments_are_matched():
    means = pd.DataFrame(FIT.means_, columns=FRAME.columns)[OTHER]
    covariances = [labelled(each) for each in FIT.covariances_]
    mixture = rgmm.Mixture(FIT.weights_, means, covariances, feature_names=FRAME.columns)
    assert mixture == FIT.mixture_


def test_a_bayesian_mixture_is_not_taken_for_a_plain_one():
    model = BayesianGaussianMixture(n_components=2, random_state=0).fit(np.asarray(FRAME))
    with pytest.raises(ValueError, match="fitted arrays"):
        rgmm.Mixture.from_sklearn(model)
