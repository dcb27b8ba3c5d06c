"""A variance that outgrows the memory: crashes that rebound, and a price that stops being a martingale."""

import dataclasses

import numpy as np
import pytest

import marketron_bayes as mb
from marketron_bayes.pricing import accurate, audit, black

FLAT_PREMIUM = {"c": 0.0, "fbar": 0.0, "k": 1.0}
LEAKING = mb.Params(sigma0=0.4, alpha=0.0, beta=4.0, power=3.0, mu=1.0, rho=-0.9, **FLAT_PREMIUM)
FAST = mb.Params(
    sigma0=0.045, alpha=12.4, beta=110.0, power=2.15, mu=78.0, rho=-0.82, y_0=1.435, c_y=-48.0, **FLAT_PREMIUM
)
CRASH = mb.Params(
    sigma0=0.12, alpha=4.5, beta=5.35, power=2.46, mu=4.9, rho=-0.82, y_0=1.97, c=0.05, c_y=-0.5, k=3.0
)


def log_prices_in_shares(p, T, paths, longest_step):
    """x at `T` under the measure whose unit is the share, at a zero Sharpe ratio; 30 if it has exploded."""
    rng, ends = np.random.default_rng(0), []
    x, z, t = np.zeros(paths), np.full(paths, p.value("y_0") - p.ybar), np.zeros(paths)
    while len(x):
        sigma = p.sigma0 * (1 + p.alpha * z + p.beta * z**2) ** (p.power / 2)
        dt = np.minimum(np.minimum(longest_step, 0.02 / sigma**2), T - t)
        first, second = np.sqrt(dt) * rng.standard_normal((2, len(x)))
        drift = -p.mu * z - p.value("c_y") * np.expm1(-x) + p.rho * sigma
        z = z + drift * dt + p.rho * first + np.sqrt(1 - p.rho**2) * second
        x, t = np.minimum(x + sigma**2 * dt / 2 + sigma * first, 30.0), t + dt
        going = (t < T - 1e-12) & (x < 30)
        ends.append(x[~going])
        x, z, t = x[going], z[going], t[going]
    return np.concatenate(ends)


@pytest.mark.slow
def test_the_forwards_defect_is_the_chance_of_an_explosion_in_shares():
    exploded = log_prices_in_shares(LEAKING, 1.0, 8000, 0.002) == 30
    assert accurate.forward_defect(LEAKING, 1.0, 0.0, 0.0) == pytest.approx(exploded.mean(), abs=0.02)
    assert exploded.mean() > 0.3


def test_the_far_grid_does_not_spoil_a_wide_distribution():
    flat = mb.Params(sigma0=1.0, alpha=0.0, beta=0.0, mu=1.0, **FLAT_PREMIUM)
    np.testing.assert_allclose(mb.implied_vols(flat, 3.0, np.linspace(-5, 4, 7)), 1.0, atol=1e-4)


@pytest.mark.slow
def test_a_martingale_has_no_defect():
    for p in (FAST, CRASH, LEAKING.replace(power=1.0), LEAKING.replace(rho=0.0)):
        assert accurate.forward_defect(p, 0.5, 0.0, 0.0) < audit.NO_DEFECT


@pytest.mark.slow
def test_the_audit_fails_on_calls_that_a_lost_forward_leaves_in_doubt():
    surface = mb.simulate_surface(LEAKING, maturities=(0.06, 0.2, 0.45), noise=0.0)
    expected, calls = audit.accurate_vols(surface, [LEAKING], 0.0), surface.column("log_moneyness") >= 0
    gap = surface.column("iv") - expected[0]
    assert np.abs(gap[~calls]).max() < 1e-8 and gap[calls].max() > 50e-4
    assert audit.error_bp(mb.surface_pricer(surface, refinement=1), [LEAKING], expected) > 50


@pytest.mark.parametrize("params", [FAST, CRASH], ids=["fast memory", "crash day"])
def test_the_fast_pricer_holds(params):
    surface = mb.simulate_surface(params, maturities=(0.06, 0.2, 0.45), noise=0.0)
    vols = mb.surface_pricer(surface, refinement=1)(params)
    np.testing.assert_allclose(vols, surface.column("iv"), atol=5e-4)


@pytest.mark.slow
def test_a_crash_days_grid_holds_between_its_maturities_and_at_a_large_premium():
    crash = CRASH.replace(fbar=0.06, k=9.0)
    bent = crash.replace(alpha=0.8, beta=4.6, mu=2.6, rho=-0.87, c_x=-0.06, c_y=-0.4, y_0=2.31, sigma0=0.106)
    steep = crash.replace(alpha=2.7, beta=2.0, mu=4.5, power=3.4, c_x=-0.07, c_y=-0.23, sigma0=0.128)
    surface = mb.simulate_surface(crash, maturities=np.geomspace(0.047, 0.5, 9), noise=0.0)
    pricer = mb.surface_pricer(surface, refinement=2)
    for params in (bent, steep):
        exact = mb.implied_vols(params, surface.column("T"), surface.column("log_moneyness"), 0.02, 0.01)
        np.testing.assert_allclose(pricer(params), exact, atol=5e-4)


@pytest.mark.slow
def test_the_accurate_grid_holds_the_crashes_that_rebound():
    k, grid = np.array([0.1]), accurate.ACCURATE
    wider = dataclasses.replace(grid, prices=dataclasses.replace(grid.prices, n=127, low=-140.0, high=80.0))
    near = dataclasses.replace(grid, prices=dataclasses.replace(grid.prices, low=-16.0, high=9.0))
    own, wide, narrow = (
        float(accurate.smile(FAST, 0.33, k, 0.0, 0.0, None, r)[0]) for r in (grid, wider, near)
    )
    assert abs(own - wide) < 2e-4 and wide - narrow > 20e-4


def test_far_puts_feel_the_premium_of_a_deep_fall():
    p, k, grid = CRASH.replace(c_x=-0.06, c_y=-0.15, fbar=0.06), np.array([-0.7]), accurate.ACCURATE
    whole = dataclasses.replace(grid, premium=dataclasses.replace(grid.premium, n=41, low=-70.0))
    expected = accurate.smile(p, 0.5, k, 0.0, 0.0, None, whole)
    np.testing.assert_allclose(mb.implied_vols(p, 0.5, k), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("params", [FAST, CRASH.replace(**FLAT_PREMIUM)], ids=["fast memory", "crash day"])
def test_calls_match_monte_carlo(params):
    x = log_prices_in_shares(params, 0.33, 400_000, 1e-4)
    k = float(mb.implied_vols(params, 0.33, 0.0)) * 0.33**0.5 * np.array([0.0, 0.8, 1.5])
    payoffs = np.maximum(-np.expm1(k[:, None] - x), 0)
    prices = black.otm_price(k, np.asarray(mb.implied_vols(params, 0.33, k)) * 0.33**0.5)
    assert np.all(np.abs(prices - payoffs.mean(axis=1)) < 4 * payoffs.std(axis=1) / len(x) ** 0.5)
