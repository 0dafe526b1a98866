import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn.mixture
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

import rgmm
from tests import helpers
from tests.helpers import TYPES, draw, draw_typed, with_holes

FIXTURES = Path(__file__).parent / "fixtures"
X, MIXTURE = draw(50, 3, 4, spread=1)
NAMED = draw_typed("full", 50, 3, 4, spread=1, names=list("abcd"))[1]
FRAME = pd.DataFrame(X, index=np.arange(50)[::-1] * 2, columns=list("abcd"))


@pytest.fixture(params=TYPES)
def mixture(request):
    return draw_typed(request.param, 1, 3, 4, spread=1, names=list("abcd"))[1]


@pytest.mark.parametrize("missing", ["raise", "marginalize"])
def test_scores_match_scipy(mixture, missing):
    rows = X if missing == "raise" else with_holes(X)
    terms = helpers.marginal_log_terms(mixture, rows)
    expected = {
        "log_density": logsumexp(terms, axis=1),
        "component_log_densities": terms - np.log(mixture.weights),
        "responsibilities": softmax(terms, axis=1),
        "predict": terms.argmax(axis=1),
    }
    for name, values in expected.items():
        assert_allclose(getattr(mixture, name)(rows, missing=missing), values, atol=1e-12)


def test_a_component_without_weight_has_a_density_and_no_rows():
    mixture = rgmm.Mixture([0, 0.5, 0.5], MIXTURE.means, MIXTURE.covariances)
    assert_allclose(mixture.component_log_densities(X), MIXTURE.component_log_densities(X))
    assert mixture.responsibilities(X)[:, 0].max() < 1e-250
    assert mixture.sample(1000, random_state=0)[1].min() == 1


def test_samples_have_the_components_moments(mixture):
    rows, labels = mixture.sample(100_000, random_state=0)
    assert_allclose(np.bincount(labels) / len(rows), mixture.weights, atol=0.01)
    for j in range(3):
        assert_allclose(rows[labels == j].mean(axis=0), mixture.means[j], atol=0.04)
        assert_allclose(np.cov(rows[labels == j].T), mixture.covariances[j], atol=0.06)


@pytest.mark.parametrize("given", [[3, 1], [2], [3, 0, 1]])
def test_joint_is_marginal_times_conditional(mixture, given):
    marginal = mixture.marginal(given)
    for row in X[:5]:
        conditional = mixture.condition(given, row[given])
        parts = marginal.log_density([row[given]]) + conditional.log_density(
            [np.delete(row, given)]
        )
        assert_allclose(parts, helpers.log_density(mixture, row[None]))
    assert marginal.covariance_type == conditional.covariance_type == mixture.covariance_type


def test_regression_and_imputation_match_quadrature(mixture):
    grid = np.linspace(-15, 15, 3001)
    rows = np.tile(X[0], (len(grid), 1))
    rows[:, 2] = grid
    expected = np.average(grid, weights=np.exp(helpers.log_density(mixture, rows)))
    assert mixture.conditional_mean([3, 0, 1], X[:, [3, 0, 1]])[0, 0] == pytest.approx(expected)
    holed = X[:3].copy()
    holed[0, 2] = holed[1] = np.nan
    filled = mixture.impute(holed)
    assert filled[0, 2] == pytest.approx(expected)
    assert_allclose(filled[1], mixture.weights @ mixture.means)
    assert_array_equal(filled[~np.isnan(holed)], holed[~np.isnan(holed)])
    assert np.isnan(holed[1]).all()
    assert_array_equal(mixture.impute(X), X)
    assert_allclose(
        mixture.conditional_mean(1, X[:, 1:2]),
        mixture.impute(X * [np.nan, 1, np.nan, np.nan])[:, [0, 2, 3]],
    )


@pytest.mark.parametrize("kind", TYPES)
def test_conversion_to_and_from_scikit_learn(kind):
    peer = sklearn.mixture.GaussianMixture(2, covariance_type=kind, random_state=0).fit(FRAME)
    mixture = rgmm.Mixture.from_sklearn(peer)
    assert mixture.covariances.shape == (2, 4, 4)
    assert (mixture.covariance_type, mixture.feature_names) == (kind, tuple("abcd"))
    assert_allclose(mixture.log_density(X), peer.score_samples(FRAME))
    back = mixture.to_sklearn()
    assert back.bic(FRAME) == pytest.approx(peer.bic(FRAME))
    for name in ("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"):
        assert getattr(back, name).shape == getattr(peer, name).shape
        assert_allclose(getattr(back, name), getattr(peer, name), atol=1e-12)


def test_copies_keep_the_type_and_the_names(mixture, tmp_path):
    mixture.save(tmp_path / "model")
    loaded = rgmm.Mixture.load(tmp_path / "model")
    for twin in loaded, pickle.loads(pickle.dumps(mixture)), copy.deepcopy(mixture):
        assert (twin, hash(twin), repr(twin)) == (mixture, hash(mixture), repr(mixture))
        assert twin.covariance_type == mixture.covariance_type
        assert twin.feature_names == tuple("abcd")
        assert not any(a.flags.writeable for a in (twin.weights, twin.means, twin.covariances))


def test_equality_is_that_of_the_distributions(mixture):
    parts = mixture.weights, mixture.means
    assert mixture == rgmm.Mixture(*parts, mixture.covariances)
    kind = mixture.covariance_type
    assert mixture != rgmm.Mixture(*parts, 2 * mixture.covariances, covariance_type=kind)
    assert mixture != mixture.marginal([0, 1])


def test_names_stand_for_positions(mixture):
    assert mixture.marginal(["d", 1]) == mixture.marginal([-1, 1])
    assert mixture.marginal(FRAME.columns[::-2]).feature_names == ("d", "b")
    assert mixture.marginal("c").feature_names == ("c",)
    conditional = mixture.condition(["d", "b"], [1, 2])
    assert conditional.feature_names == ("a", "c")
    assert conditional == mixture.condition([3, 1], [1, 2])
    mixed_row = pd.Series({"b": 2, "id": "text", "d": 1.0})
    for values in pd.Series({"b": 2, "d": 1}), pd.Series([1, 2]), mixed_row[["b", "d"]]:
        assert conditional == mixture.condition(["d", "b"], values)


def test_frames_are_matched_by_name(mixture):
    shuffled = FRAME[list("cadb")]
    for name in ("log_density", "component_log_densities", "responsibilities", "predict"):
        assert_array_equal(getattr(mixture, name)(shuffled), getattr(mixture, name)(X))
    expected = mixture.conditional_mean([3, 1], X[:, [3, 1]])
    assert_array_equal(mixture.conditional_mean(["d", "b"], FRAME[["b", "d"]]), expected)


def test_without_names_on_both_sides_columns_go_by_position():
    expected = MIXTURE.log_density(X[:, ::-1])
    assert_array_equal(MIXTURE.log_density(FRAME[list("dcba")]), expected)
    assert_array_equal(NAMED.log_density(pd.DataFrame(X)[[3, 2, 1, 0]]), expected)


def test_impute_keeps_the_frames_order_and_index(mixture):
    holed = pd.DataFrame(with_holes(X), FRAME.index, FRAME.columns)
    expected = pd.DataFrame(mixture.impute(with_holes(X)), FRAME.index, FRAME.columns)
    order = list("cadb")
    assert_array_equal(mixture.impute(holed[order]), expected[order].to_numpy())
    assert type(mixture.impute(holed)) is np.ndarray
    pd.testing.assert_frame_equal(mixture.impute(holed[order], as_frame=True), expected[order])
    from_array = mixture.impute(with_holes(X), as_frame=True)
    pd.testing.assert_frame_equal(from_array, expected.reset_index(drop=True))


@pytest.mark.parametrize(
    "spell",
    [
        lambda rows: np.ma.array(np.nan_to_num(rows, nan=99), mask=np.isnan(rows)),
        lambda rows: np.ma.array(np.nan_to_num(rows, nan=99).astype(int), mask=np.isnan(rows)),
        lambda rows: list(np.ma.array(np.nan_to_num(rows, nan=99), mask=np.isnan(rows))),
        lambda rows: pd.DataFrame(rows).astype("Float64"),
        lambda rows: pd.DataFrame(rows).astype("Int64"),
        lambda rows: pd.DataFrame(rows).astype("Int64").astype(object),
        lambda rows: pd.DataFrame(rows).astype("Int64").astype(object).to_numpy(),
        lambda rows: np.where(np.isnan(rows), None, rows).tolist(),
    ],
)
def test_every_spelling_of_a_missing_value(spell):
    holed = with_holes(X.round())
    assert_array_equal(NAMED.impute(spell(holed)), NAMED.impute(holed))
    row, column = np.argwhere(np.isnan(holed))[0]
    with pytest.raises(ValueError, match=f"row {row}, column '{'abcd'[column]}'.*marginalize"):
        NAMED.predict(spell(holed))


def test_weights_typed_to_two_digits_are_normalized():
    assert_allclose(rgmm.Mixture([0.33] * 3, MIXTURE.means, MIXTURE.covariances).weights, 1 / 3)


def test_is_an_immutable_value():
    weights = np.array([0.25, 0.75])
    mixture = rgmm.Mixture(weights, [[0], [1]], [[[1]], [[2]]])
    weights[0] = 9
    assert repr(mixture) == "Mixture(n_components=2, n_features=1, weights=[0.25, 0.75])"
    assert pickle.loads(pickle.dumps(mixture)) == mixture != MIXTURE
    with pytest.raises(ValueError, match="read-only"):
        mixture.means[0] = 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rgmm.Mixture([0.5, 0.6], [[0], [1]], [[[1]], [[1]]]), "sum to 1"),
        (lambda: rgmm.Mixture([0.5, 0.5], [[0], [1]], [[[1]], [[0]]]), r"covariances\[1\]"),
        (lambda: rgmm.Mixture([1], [[0, 0]], [[[1, 0.5], [0, 1]]]), "symmetric"),
        (lambda: rgmm.Mixture([1], [[np.nan]], [[[1]]]), "means contains NaN"),
        (lambda: rgmm.Mixture([1], [0], [[[1]]]), "shape"),
        (lambda: MIXTURE.log_density(X[:, :2]), "2 columns"),
        (lambda: MIXTURE.predict(np.full((2, 4), np.nan)), "NaN at row 0"),
        (lambda: MIXTURE.marginal([0, 4]), "below 4"),
        (lambda: MIXTURE.marginal([3, -1]), "distinct"),
        (lambda: MIXTURE.condition(range(4), X[0]), "Leave one out"),
        (lambda: MIXTURE.condition([0], [1, 2]), "one value for each"),
        (lambda: MIXTURE.marginal("a"), "no column names"),
        (lambda: NAMED.marginal("e"), r"'e' is unknown. The columns are \['a', 'b', 'c', 'd'\]"),
        (lambda: NAMED.marginal(["a", 0]), "distinct"),
        (lambda: NAMED.predict(FRAME.rename(columns={"a": "e"})), "'e'.*expects.*'a'"),
        (lambda: NAMED.condition(["a"], pd.Series({"b": 1.0})), "values has the columns"),
        (lambda: NAMED.impute(FRAME.assign(c=np.inf)[list("cabd")]), "row 0, column 'c'"),
        (lambda: MIXTURE.predict(FRAME.assign(c=np.nan)), "row 0, column 'c'"),
        (lambda: NAMED.conditional_mean("c", [[np.nan]]), "column 'c'.*use mixture.impute"),
        (lambda: NAMED.impute(X, as_frame="yes"), "as_frame must be"),
        (lambda: rgmm.Mixture([1], [[0]], [[[1]]], feature_names="a"), "list 1 strings"),
        (lambda: rgmm.Mixture([1], [[0, 0]], [1, 1], covariance_type="diag"), r"\(1, 2\).*\(2,\)"),
        (lambda: rgmm.Mixture([1], [[0]], [0], covariance_type="spherical"), "not positive"),
        (lambda: rgmm.Mixture.from_sklearn(sklearn.mixture.GaussianMixture()), "fit first"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


# Never regenerate the files in fixtures/: they stand for what users have stored.
def test_a_mixture_pickled_by_the_first_release_opens():
    mixture = pickle.loads((FIXTURES / "mixture-1.pickle").read_bytes())
    assert mixture == rgmm.Mixture.load(FIXTURES / "mixture-1.npz")
    assert (mixture.covariance_type, mixture.feature_names) == ("full", None)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_estimators_pickled_in_format_1_open_and_go_on():
    stored = pickle.loads((FIXTURES / "estimators-1.pickle").read_bytes())
    rows = np.array(stored["rows"])
    for model, scores in zip(stored["models"], stored["scores"], strict=True):
        assert_allclose(model.score_samples(rows), scores, rtol=1e-10)
        assert model.get_params().keys() == rgmm.GaussianMixture().get_params().keys()
        assert np.isfinite(model.partial_fit(rows).score(rows))
        assert sklearn.clone(model).fit(rows).converged_
