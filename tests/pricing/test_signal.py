"""The three-factor pricer. test_accurate.py holds its table of reference vols."""

import dataclasses

import jax
import numpy as np
import pytest

import marketron_bayes as mb
from marketron_bayes.model.synthetic import build_surface
from marketron_bayes.pricing import accurate, black, valuation
from marketron_bayes.pricing.fast import build_pricer
from marketron_bayes.runtime import compiled

K, T, BP = np.array([-0.15, -0.05, 0.0, 0.08]), 0.4, 1e-4
P = mb.Params(
    sigma0=0.16, alpha=1.8, beta=2.0, mu=5.0, c=0.1, c_y=-1.5, k=2.0, sigma_z=1.2, rho=-0.4, fbar=0.2, y_0=1.55,
    b2=4.0, rho_x_theta=-0.6, theta_0=0.3,
)  # fmt: skip


def vols(p):
    return np.asarray(mb.implied_vols(p, T, K))


def monte_carlo(p, paths=80_000, steps=120):
    """Vols by Euler paths under the minimal martingale measure, with the regularizer left out.

    That is the pricing measure at a zero Sharpe ratio, and where the price spans both hidden factors' noise.
    """
    rng, dt = np.random.default_rng(0), T / steps
    x, z, theta = np.zeros(paths), p.y_0 - p.ybar, p.theta_0
    own = np.sqrt(max(1 - p.rho**2 - p.rho_x_theta**2, 0.0))
    b1 = p.fbar * np.exp(p.sigma_z**2 / (4 * p.k))
    for _ in range(steps):
        of_y, of_theta, rest = (
            np.sqrt(dt) * np.tile(rng.standard_normal((3, paths // 2)), 2) * np.repeat([1, -1], paths // 2)
        )
        sigma = p.sigma0 * np.sqrt(1 + p.alpha * z + p.beta * z**2)
        sharpe = (b1 * np.cos(theta) + p.value("c_x") * (z + p.ybar) * np.exp(-x)) / sigma
        z = z + (p.b2 * np.sin(theta) - p.mu * z - p.c_y * np.expm1(-x) - p.rho * sharpe) * dt + of_y
        theta = theta - (p.k * theta + p.rho_x_theta * p.sigma_z * sharpe) * dt + p.sigma_z * of_theta
        x = x + sigma * (p.rho * of_y + p.rho_x_theta * of_theta + own * rest) - sigma**2 * dt / 2
    payoffs = np.maximum(np.sign(K + 1e-12)[:, None] * (np.exp(x) / np.exp(x).mean() - np.exp(K)[:, None]), 0)
    return black.implied_total_vol(K, payoffs.mean(axis=1)) / np.sqrt(T)


@pytest.mark.slow
def test_monte_carlo_at_a_zero_sharpe_ratio():
    p = P.replace(c=0.0, fbar=0.0)
    assert np.abs(vols(p) - vols(p.replace(b2=0.0))).max() > 200 * BP
    np.testing.assert_allclose(vols(p), monte_carlo(p), atol=25 * BP)


@pytest.mark.parametrize(
    "spanned",
    [
        {"rho": -1.0, "rho_x_theta": 0.0, "sigma_z": 0.0},
        # The memory is on a scale so large that its own noise, which cannot be hedged, is negligible.
        {
            "rho": 0.0,
            "rho_x_theta": -1.0,
            "alpha": 0.036,
            "beta": 0.0008,
            "b2": 200.0,
            "c_y": -75.0,
            "y_0": 4.0,
        },
    ],
)
def test_monte_carlo_in_the_complete_market(spanned):
    p = P.replace(c=0.0, fbar=0.3, **spanned)
    assert np.abs(vols(p) - vols(p.replace(fbar=0.0))).min() > 100 * BP
    np.testing.assert_allclose(vols(p), monte_carlo(p), atol=25 * BP)


def test_a_quiet_signal_leaves_the_reduced_model():
    reduced = vols(P.replace(b2=None, sigma_z=0.0))
    gaps = [np.abs(vols(P.replace(sigma_z=sd, theta_0=0.0)) - reduced).max() for sd in (0.1, 0.01, 0.0)]
    assert gaps[0] > 5 * gaps[1] and gaps[2] < 0.3 * BP


def test_the_signal_and_its_negative_are_one_model():
    mirrored = P.replace(b2=-P.b2, rho_x_theta=-P.rho_x_theta, theta_0=-P.theta_0)
    np.testing.assert_allclose(vols(mirrored), vols(P), atol=1e-9)
    assert np.abs(vols(P.replace(b2=-P.b2)) - vols(P)).max() > 100 * BP


def test_constant_volatility_hides_the_signal_too():
    np.testing.assert_allclose(vols(P.replace(alpha=0.0, beta=0.0)), P.sigma0, atol=0.2 * BP)


@pytest.mark.slow
@pytest.mark.parametrize(
    "hard",
    [
        {"sigma0": 0.101, "alpha": 8.2, "beta": 22.7, "mu": 46.0, "k": 2.35, "rho": -0.2, "power": 1.6}
        | {"c_x": -0.05, "c_y": -3.1, "b2": 39.0, "rho_x_theta": -0.79},
        {"sigma0": 0.1, "alpha": 4.5, "beta": 7.4, "mu": 3.8, "k": 47.0, "rho": -0.5, "power": 1.36}
        | {"c_x": -0.02, "c_y": -3.1, "b2": 35.0, "rho_x_theta": -0.79},
    ],
    ids=["a Sharpe ratio that runs away in a fall", "a nearly complete market"],
)
def test_long_options_are_stable_and_match_the_fast_pricer(hard):
    p = mb.Params(c=0.0, fbar=0.06, **hard)
    surface = mb.simulate_surface(p, maturities=(1.0, 2.0), noise=0.0)
    assert len(surface) == 20
    np.testing.assert_allclose(mb.surface_pricer(surface, near=p)(p), surface.column("iv"), atol=5e-4)


@pytest.mark.slow
def test_a_signal_that_relaxes_within_a_step_still_gives_its_whole_push():
    fast = {"mu": 12.0, "k": 65.0, "b2": 85.0, "theta_0": -0.12, "rho_x_theta": -0.5, "rho": -0.6}
    p = mb.Params(sigma0=0.12, alpha=4.0, beta=8.0, c=0.0, fbar=0.06, **fast)
    surface = mb.simulate_surface(p, maturities=(0.5, 1.0), noise=0.0)
    missed = build_pricer(surface, 0.0, 1, signal=True)(p) - surface.column("iv")
    assert abs(missed.mean()) < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize(("k", "b2"), [(40.0, 90.0), (90.0, 370.0)])
def test_a_signal_far_faster_than_the_time_steps_needs_no_more_of_them(k, b2):
    shape = {"sigma0": 0.1, "alpha": 2.4, "beta": 2.2, "power": 1.55, "rho": -0.7, "rho_x_theta": -0.25}
    p = mb.Params(mu=4.0, k=k, b2=b2, c=0.0, c_y=-3.0, fbar=0.06, **shape)
    few, many = (
        accurate.smile(p, 1.8, 4 * K, 0.0, 0.0, None, dataclasses.replace(valuation.MEDIUM, steps=steps))
        for steps in (40, 320)
    )
    np.testing.assert_allclose(few, many, atol=10 * BP)


def test_correlations_beyond_the_unit_circle_are_refused():
    with pytest.raises(mb.InputError, match="must not exceed 1"):
        P.replace(rho=-0.9)


@pytest.mark.slow
def test_the_fast_pricer_and_its_gradient():
    surface = build_surface(np.array([[T]]), K, vols(P), r=0.0, q=0.0, spread=0.001)
    pricer = mb.surface_pricer(surface, refinement=1)
    np.testing.assert_allclose(pricer(P), surface.column("iv"), atol=5 * BP)
    slope = compiled(jax.grad(lambda p: pricer(p).sum()))(P)
    for name in ("b2", "rho_x_theta", "theta_0", "k", "sigma_z", "mu", "fbar"):
        up, down = (pricer(P.replace(**{name: getattr(P, name) + step})).sum() for step in (1e-5, -1e-5))
        assert getattr(slope, name) == pytest.approx(float(up - down) / 2e-5, rel=1e-4), name


@pytest.mark.slow
def test_simulated_paths_price_as_the_equation_does():
    p = P.replace(c=0.0, fbar=0.0)
    paths = mb.simulate_paths(p, horizon=T, steps=100, paths=60_000)
    assert float(paths.theta[-1].mean()) == pytest.approx(p.theta_0 * np.exp(-p.k * T), abs=0.01)
    S = np.exp(np.asarray(paths.x[-1]))
    payoffs = np.maximum(np.sign(K + 1e-12)[:, None] * (S / S.mean() - np.exp(K)[:, None]), 0)
    np.testing.assert_allclose(
        black.implied_total_vol(K, payoffs.mean(axis=1)) / T**0.5, vols(p), atol=40 * BP
    )
