import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from bayes_dcssl.transformation import G, G_inverse, G_prime, G_second

X = np.array([1e-3, 0.4, 7.0])


@pytest.mark.parametrize("r", [0.5, 1, 3])
def test_survival_is_the_laplace_transform_of_a_gamma(r):
    frailty = stats.gamma(1 / r, scale=r)
    expected = [integrate.quad(lambda u, x=x: np.exp(-x * frailty.ppf(u)), 0, 1)[0] for x in X]
    assert_allclose(np.exp(-G(X, r)), expected, rtol=1e-6)


@pytest.mark.parametrize("r", [0, 1e-12, 1, 3, np.array([0, 1e-200, 2.0])])
def test_inverse_and_derivatives(r):
    assert_allclose(G_inverse(G(X, r), r), X)
    assert_allclose(G_prime(X, r), (G(X + 1e-6, r) - G(X - 1e-6, r)) / 2e-6, rtol=1e-6)
    assert_allclose(G_second(X, r), (G_prime(X + 1e-6, r) - G_prime(X - 1e-6, r)) / 2e-6, atol=1e-6)
