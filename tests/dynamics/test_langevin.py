import jax
import numpy as np
import pytest

import marketron_bayes as mb
from marketron_bayes.dynamics import langevin
from marketron_bayes.dynamics.potential import potential_slope
from marketron_bayes.dynamics.simulation import paths

P = mb.Params(sigma0=0.01, alpha=0.0, beta=0.0, mu=2.0, c=0.0, c_x=0.6, c_y=3.0, k=1.5, sigma_z=0.0, rho=0.0)


@pytest.mark.slow
def test_the_kernel_form_reproduces_the_simulated_drift():
    """With the memory's noise off, velocity plus friction is the force, whatever pushes the price."""
    times = np.linspace(0, 2, 2001)
    dt, push = times[1], 2 * np.sin(5 * times[:-1])
    shocks = np.zeros((2000, 2, 1))
    shocks[:, 0, 0] = push * dt**0.5 / P.sigma0
    x = np.asarray(paths(P, times, shocks, carry=0.03).x[:, 0])
    lag = times[:-1, None] - times[:-1]
    friction = np.tril(mb.memory_kernel(P, lag, x_now=x[:-1, None], x_then=x[:-1]), -1) @ np.diff(x)
    force = -jax.vmap(jax.grad(lambda at: mb.effective_potential(P, at, carry=0.03)))(x[:-1])
    assert np.abs(friction).max() > 0.1
    np.testing.assert_allclose(np.diff(x) / dt + friction, force + push, atol=1e-3)


def test_modes_spread_over_rates_give_a_power_law():
    rates, lag = np.exp(np.arange(-24, 9, 0.5)), np.array([0.02, 0.2, 2.0])
    kernel = mb.memory_kernel(P, lag, modes=[(rate, 0.5 * rate**1.5) for rate in rates])
    np.testing.assert_allclose(kernel, 0.6 * potential_slope(P, 0.0) ** 2 * np.sqrt(np.pi / lag), rtol=1e-4)


@pytest.mark.parametrize("theta_hat", [0.0, 0.9])
def test_the_autocovariance_matches_monte_carlo(theta_hat):
    v, b1, lag = 1.2**2 / 3, 0.4, np.array([0.0, 0.2, 0.6])
    now, fresh = np.random.default_rng(0).normal(0, v**0.5, (2, 400_000, 1))
    kept = np.exp(-1.5 * lag)
    first, later = (
        b1 * np.cos(theta_hat + theta) for theta in (now, kept * now + (1 - kept**2) ** 0.5 * fresh)
    )
    products = (first - first.mean()) * (later - later.mean(axis=0))
    exact = mb.forcing_autocovariance(P.replace(sigma_z=1.2, fbar=first.mean()), lag, theta_hat=theta_hat)
    assert (np.abs(exact - products.mean(axis=0)) < 4 * products.std(axis=0) / 400_000**0.5).all()


@pytest.mark.parametrize("function", [mb.memory_kernel, mb.effective_potential, mb.forcing_autocovariance])
def test_arrays_of_draws_broadcast(function):
    rates, at = np.array([[1.0], [4.0]]), [0.0, 0.1, 0.5]
    together = function(P.replace(mu=rates, k=rates, sigma_z=0.5), at)
    np.testing.assert_allclose(together[1], function(P.replace(mu=4.0, k=4.0, sigma_z=0.5), at))


def test_a_memory_that_never_relaxes_is_refused():
    with pytest.raises(mb.InputError, match="mu must be positive"):
        mb.memory_kernel(P.replace(mu=0.0), 0.1)


def test_the_whole_forcing_matches_monte_carlo():
    p = mb.Params(
        sigma0=0.2,
        alpha=0.0,
        beta=0.0,
        mu=6.0,
        c=0.5,
        c_y=0.0,
        k=2.0,
        sigma_z=1.6,
        fbar=0.2,
        b2=5.0,
        rho_x_theta=-0.6,
    )
    rng, dt, count = np.random.default_rng(0), 0.005, 40_000
    theta, added = 0.8 * rng.standard_normal(count), np.zeros(count)
    coloured, white = [], []
    for _ in range(260):
        of_y, of_theta, rest = dt**0.5 * rng.standard_normal((3, count))
        coloured.append(p.fbar * (np.exp(0.32) * np.cos(theta) - 1) + p.c * added)
        white.append(p.sigma0 * (p.rho * of_y + p.rho_x_theta * of_theta + 0.39**0.5 * rest) / dt)
        added = added + (p.b2 * np.sin(theta) - p.mu * added) * dt + of_y
        theta = theta - p.k * theta * dt + p.sigma_z * of_theta
    coloured, white = np.array(coloured[160:]), np.array(white[160:])
    for lag in (1, 20, 60):
        sample = np.mean(coloured[lag:] * (coloured + white)[:-lag])
        assert float(langevin.whole_forcing(p, lag * dt)) == pytest.approx(sample, abs=0.004)
    assert (
        abs(float(langevin.whole_forcing(p.replace(b2=None), 0.1) - langevin.whole_forcing(p, 0.1))) > 0.015
    )
