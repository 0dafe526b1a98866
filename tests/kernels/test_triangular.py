import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rgmm.kernels import factorize, invert

pytestmark = pytest.mark.usefixtures("kernel_name")


def covariances(*shape):
    roots = np.random.default_rng(0).normal(size=(*shape, 2 * shape[-1]))
    return roots @ roots.swapaxes(-1, -2)


@pytest.mark.parametrize("stack", [(), (3,), (2, 2), (0,)])
@pytest.mark.parametrize("d", [1, 2, 5, 18, 35, 130])
def test_factors_are_upper_triangular_roots(d, stack):
    matrices = covariances(*stack, d)
    below = np.tril(np.full((d, d), np.nan), -1)
    factors, inverses = factorize(matrices + below)
    assert_array_equal(factors, np.triu(factors))
    assert_array_equal(inverses, np.triu(inverses))
    assert_allclose(factors @ factors.swapaxes(-1, -2), matrices, atol=1e-11)
    assert_allclose(inverses, np.linalg.inv(factors), atol=1e-12)
    assert_allclose(invert(np.asfortranarray(factors + below)), inverses, atol=1e-12)


@pytest.mark.parametrize("d", [3, 130])
@pytest.mark.parametrize("cell", [(0, 0), (0, 2), (2, 2)])
@pytest.mark.parametrize("value", [np.nan, np.inf, -1e6])
def test_a_matrix_that_is_not_positive_definite_is_refused(value, cell, d):
    matrices = covariances(2, d)
    matrices[1][cell] = value
    with pytest.raises(np.linalg.LinAlgError):
        factorize(matrices)


def test_singular_and_oblong_matrices_are_refused():
    for function in factorize, invert:
        with pytest.raises(np.linalg.LinAlgError):
            function(np.diag([1.0, 0.0]))
        with pytest.raises(ValueError, match="shape"):
            function(np.ones((2, 3)))
