import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

import rgmm
from rgmm.kernels import Block, Gaussians, Kernel, Quadratics
from tests import helpers
from tests.helpers import draw_typed, with_holes

LAYOUTS = ["full", "tied", "diag"]
SIZES = [(2, 1, 1), (9, 3, 1), (7, 2, 2), (257, 3, 3), (300, 1, 4), (270, 21, 3), (60, 4, 17)]


@pytest.fixture
def kernel(kernel_name):
    return Kernel.choose(0, missing=True)


def gaussians_of(mixture):
    whiteners = np.linalg.cholesky(np.linalg.inv(mixture.covariances)).swapaxes(1, 2)
    log_dets = np.linalg.slogdet(2 * np.pi * mixture.covariances)[1]
    kind = mixture.covariance_type
    whiteners = whiteners[:1] if kind == "tied" else helpers.own_shape(whiteners, kind)
    return Gaussians(np.log(mixture.weights) - log_dets / 2, mixture.means, whiteners)


def expected_moments(mixture, X, weights=None, labels=None):
    weights = np.ones(len(X)) if weights is None else weights
    terms = helpers.marginal_log_terms(mixture, X)
    if labels is not None:
        terms[(labels[:, None] >= 0) & (labels[:, None] != np.arange(terms.shape[1]))] = -np.inf
    shares = softmax(terms, axis=1) * weights[:, None]
    whiteners = np.linalg.cholesky(np.linalg.inv(mixture.covariances)).swapaxes(1, 2)
    means, covariances = helpers.conditionals(mixture, X)
    z = np.einsum("kij,nkj->nki", whiteners, means - mixture.means)
    squares = z[..., None] * z[:, :, None] + whiteners @ covariances @ whiteners.swapaxes(1, 2)
    seconds = np.einsum("nk,nkij->kij", shares, squares)
    if mixture.covariance_type == "tied":
        seconds = seconds.sum(axis=0, keepdims=True)
    if mixture.covariance_type == "diag":
        seconds = seconds.diagonal(0, 1, 2)
    firsts = np.einsum("nk,nki->ki", shares, z)
    return weights @ logsumexp(terms, axis=1), shares.sum(axis=0), firsts, seconds


def assert_moments(found, expected, atol):
    for ours, theirs in zip(found, expected, strict=True):
        assert np.shape(ours) == np.shape(theirs)
        assert_allclose(ours, theirs, rtol=0, atol=atol)


def weights_and_labels(n, n_components):
    rng = np.random.default_rng(0)
    labels = np.where(rng.random(n) < 0.3, rng.integers(n_components, size=n), -1)
    return rng.integers(3, size=n) / 2, labels


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("kind", LAYOUTS)
@pytest.mark.parametrize(("n", "n_components", "d"), [*SIZES, (20, 2, 35)])
def test_moments_and_scores_match_scipy(kernel, n, n_components, d, kind, holes):
    X, mixture = draw_typed(kind, n, n_components, d, spread=1.5)
    X, gaussians = with_holes(X) if holes else X, gaussians_of(mixture)
    before = X.copy()
    for beside in (), weights_and_labels(n, n_components):
        found = kernel.moments(Block(X, *beside), gaussians)
        assert_moments(found, expected_moments(mixture, X, *beside), 1e-9)

    terms = helpers.marginal_log_terms(mixture, X)
    shares = softmax(terms, axis=1)
    expected = {
        "log_density": logsumexp(terms, axis=1),
        "best": terms.argmax(axis=1),
        "shares": shares,
        "terms": terms,
        "filled": np.einsum("nk,nki->ni", shares, helpers.conditionals(mixture, X)[0]),
    }
    together = kernel.score(X, gaussians, *expected)
    for name, values in expected.items():
        assert_allclose(getattr(together, name), values, rtol=0, atol=1e-10)
        assert_allclose(getattr(kernel.score(X, gaussians, name), name), values, rtol=0, atol=1e-10)
    assert_array_equal(X, before)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("kind", LAYOUTS)
@pytest.mark.parametrize("d", [1, 3, 12])
def test_single_precision_is_close(kernel, d, kind, holes):
    X, mixture = draw_typed(kind, 300 if d < 9 else 40, 4, d, spread=1.5)
    X, (weights, labels) = with_holes(X) if holes else X, weights_and_labels(len(X), 4)
    block = Block(X.astype(np.float32), weights.astype(np.float32), labels)
    found = kernel.moments(block, gaussians_of(mixture))
    expected = expected_moments(mixture, X, weights, labels)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-5 * np.abs(theirs).max())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("kind", LAYOUTS)
@pytest.mark.parametrize(("n_components", "d"), [(1, 1), (3, 1), (1, 3), (3, 3), (5, 9)])
def test_several_mixtures_at_once(kernel, n_components, d, kind, holes, dtype):
    drawn = [draw_typed(kind, 270, n_components, d, spread=1, seed=seed) for seed in range(3)]
    X = with_holes(drawn[0][0]) if holes else drawn[0][0]
    weights, labels = weights_and_labels(270, n_components)
    block = Block(X.astype(dtype), weights.astype(dtype), labels)
    each = [gaussians_of(mixture) for _, mixture in drawn]
    found = kernel.moments(block, Gaussians(*map(np.stack, zip(*each, strict=True))))
    alone = map(np.stack, zip(*(kernel.moments(block, one) for one in each), strict=True))
    for ours, theirs in zip(found, alone, strict=True):
        assert ours.shape == theirs.shape
        assert_allclose(ours, theirs, atol=100 * np.finfo(dtype).eps * np.abs(theirs).max())


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("kind", LAYOUTS)
def test_moving_the_offsets_moves_the_moments_as_the_derivative_says(kernel, kind, holes):
    X, mixture = draw_typed(kind, 200, spread=1)
    block = Block(with_holes(X) if holes else X, *weights_and_labels(200, 3))
    at, move = gaussians_of(mixture), np.array([1.0, -2.0, 0.5])
    change = Quadratics(move, np.zeros((3, 3)), np.zeros_like(at.unshared().whiteners))
    ends = (
        kernel.moments(block, at._replace(offsets=at.offsets + t * move)) for t in (1e-5, -1e-5)
    )
    slopes = [(a - b) / 2e-5 for a, b in zip(*ends, strict=True)]
    assert_moments(kernel.moment_derivatives(block, at, change), slopes, 1e-6)


@pytest.mark.parametrize("kind", LAYOUTS)
def test_remote_clusters_lose_no_precision(kernel, kind):
    X, near = draw_typed(kind, 300, 2, spread=50)
    shifts = np.array([[0.0], [2.0**20]])
    covariances = helpers.own_shape(near.covariances, kind)
    far = rgmm.Mixture(near.weights, near.means + shifts, covariances, covariance_type=kind)
    found = kernel.moments(Block(X + shifts[near.predict(X)]), gaussians_of(far))
    assert_moments(found, expected_moments(near, X), 1e-7)


@pytest.mark.parametrize("kind", LAYOUTS)
@pytest.mark.parametrize("d", [1, 9])
def test_rows_need_be_neither_aligned_nor_writable(kernel, d, kind):
    X, mixture = draw_typed(kind, 300, 2, d)
    shifted = np.frombuffer(b"\0" + X.tobytes(), offset=1).reshape(X.shape)
    assert not shifted.flags.aligned
    found = kernel.moments(Block(shifted, np.ones(300)), gaussians_of(mixture))
    assert_moments(found, expected_moments(mixture, X), 1e-9)
    assert_allclose(mixture.log_density(shifted), helpers.log_density(mixture, X))


@pytest.mark.parametrize("kind", LAYOUTS)
@pytest.mark.parametrize("row", [[1e150], [1e150, -1e150, 0], [1e150, np.nan, 0]])
def test_a_row_beyond_float64s_range_gets_valid_shares(kernel, row, kind):
    d = len(row)
    matrices = np.stack([1e-200 * np.eye(d)] * 2)
    mixture = rgmm.Mixture([0.5, 0.5], np.zeros((2, d)), matrices, covariance_type=kind)
    scores = kernel.score(np.array([row]), gaussians_of(mixture), "log_density", "shares")
    assert -np.inf < scores.log_density[0] < -1e299
    assert scores.shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("kind", LAYOUTS)
def test_what_does_not_fit_is_refused_at_the_door(kernel, kind):
    X, mixture = draw_typed(kind, 20, 3, 4)
    good = gaussians_of(mixture)
    blocks = [
        *(Block(rows) for rows in (X[:, :3].copy(), np.c_[X, X], X[0], X[None], X[:0], X[::2])),
        *(Block(rows) for rows in (np.asfortranarray(X), X.astype(int), X.astype(">f8"))),
        *(
            Block(X, w)
            for w in (np.ones(19), np.ones((20, 1)), np.ones(20, "f4"), np.ones(40)[::2])
        ),
        *(Block(X, None, labels) for labels in (np.zeros(19, np.intp), np.zeros(20))),
    ]
    mixtures = [
        good._replace(**{name: wrong})
        for name, part in good._asdict().items()
        for wrong in (part[..., :-1], np.concatenate([part, part]), part[None, None], part[:0])
    ]
    change = Quadratics(good.offsets, good.means, good.unshared().whiteners)
    for block, gaussians in [(b, good) for b in blocks] + [(Block(X), m) for m in mixtures]:
        with pytest.raises(ValueError, match=r"shape|do not match|C-contiguous"):
            kernel.moments(block, gaussians)
        with pytest.raises(ValueError, match=r"shape|do not match|C-contiguous"):
            kernel.moment_derivatives(block, gaussians, change)
        if block.weights is None and block.labels is None:
            with pytest.raises(ValueError, match=r"shape|do not match|C-contiguous"):
                kernel.score(block.rows, gaussians, "shares")


@pytest.mark.parametrize("kind", helpers.TYPES)
def test_the_two_kernels_give_one_fit(monkeypatch, kind):
    pytest.importorskip("numba")
    (X, truth), fits = draw_typed(kind, 3000), []
    start = helpers.start_arguments(truth)
    start["precisions_init"] = helpers.own_shape(start["precisions_init"], kind)
    for name in ("numpy", "numba"):
        monkeypatch.setenv("RGMM_KERNEL", name)
        fits.append(rgmm.GaussianMixture(3, covariance_type=kind, **start).fit(X).mixture_)
    helpers.assert_same_mixture(*fits, 1e-10)


def test_an_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("RGMM_KERNEL", "cuda")
    with pytest.raises(ValueError, match="RGMM_KERNEL must be"):
        Kernel.choose(1)
