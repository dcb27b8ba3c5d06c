import jax
import numpy as np
import pytest

from marketron_bayes import Params
from marketron_bayes.dynamics.potential import barrier, potential, potential_slope


@pytest.fixture(params=[(0.3, 5.0), (0.05, 1.0), (4.0, 20.0)])
def p(request):
    g, D = request.param
    return Params(sigma0=0.1, alpha=0.0, beta=0.0, mu=1.0, c=0.1, k=1.0, g=g, D=D)


def test_the_slope_is_the_derivative(p):
    x = np.linspace(-5, 2, 71)
    derivative = jax.vmap(jax.grad(lambda at: potential(p, at)))(x)
    np.testing.assert_allclose(potential_slope(p, x), derivative, rtol=1e-9, atol=1e-10)


def test_the_two_anchors(p):
    assert potential(p, 0.0) == pytest.approx(0, abs=1e-14)
    assert potential_slope(p, -4.0) == pytest.approx(p.D)


def test_the_barrier_is_the_top_of_the_potential(p):
    x = np.linspace(-6, 2, 8001)
    assert barrier(p) == pytest.approx(x[np.argmax(potential(p, x))], abs=1e-3)
