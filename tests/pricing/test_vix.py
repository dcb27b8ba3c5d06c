"""VIX futures and options against a closed form, and against a nested simulation that shares no code with them."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from scipy.ndimage import map_coordinates
from scipy.special import ndtri
from scipy.stats import qmc

import marketron_bayes as mb
from marketron_bayes.pricing import black
from marketron_bayes.pricing.vix_pricer import LEVELS, VixPricer, _prices, vix_prices, vix_today

WINDOW = 30 / 365
STRIKES = np.array([13.0, 16.0, 20.0, 26.0, 35.0])
NO_PREMIUM = {"c": 0.0, "fbar": 0.0, "k": 3.0, "power": 1.0, "c_x": 0.0, "c_y": 0.0}
PLAIN = mb.Params(sigma0=0.12, alpha=5.0, beta=12.0, mu=6.0, rho=-0.7, y_0=1.6, **NO_PREMIUM)
FULL = PLAIN.replace(power=1.3, beta=10.0, alpha=3.0, c_y=-4.0, c_x=0.1, fbar=0.3, sigma_z=0.0, rho=-0.6)


def payoffs(vix):
    """The future, then the calls."""
    return np.maximum(vix[..., None] - np.append(0.0, STRIKES), 0.0)


def closed_form(p, T):
    """(y - ybar, theta) is normal if sin(theta) is theta, and then the squared VIX is a quadratic in it."""
    drift, noise = np.array([[-p.mu, p.b2 or 0.0], [0.0, -p.k]]), np.diag([1.0, p.sigma_z**2])
    stationary = scipy.linalg.solve_continuous_lyapunov(drift, -noise)

    def law(t):
        decay = scipy.linalg.expm(drift * t)
        return decay, stationary - decay @ stationary @ decay.T

    decay, covariance = law(T)
    normal = ndtri(qmc.Sobol(2, seed=0).random(2**17))
    state = decay @ [p.y_0 - p.ybar, p.theta_0] + normal @ np.linalg.cholesky(covariance).T
    square = 0.0
    for node, weight in zip(*np.polynomial.legendre.leggauss(8), strict=True):
        decay, covariance = law(WINDOW * (1 + node) / 2)
        z = state @ decay[0]
        square += weight / 2 * p.sigma0**2 * (1 + p.alpha * z + p.beta * (z**2 + covariance[0, 0]))
    return payoffs(100 * np.sqrt(square)).mean(axis=0)


def coefficients(p, x, z):
    """The variance, the Sharpe ratio and the drift of z but for C0. Above x = -1 the potential is e^-x - 1."""
    variance, fall = p.sigma0**2 * (1 + p.alpha * z + p.beta * z**2) ** p.power, np.exp(-np.maximum(x, -1))
    sharpe = (p.fbar + p.c_x * (z + p.ybar) * fall) / np.sqrt(variance)
    return variance, sharpe, -p.mu * z - p.c_y * (fall - 1) - p.rho * sharpe


def premium_pushes(p, dt, steps):
    """`push(n, x, z)` is (1 - rho^2) gamma C0_y with n steps left, by explicit central differences."""
    (x, z), dx, dz, parts = np.mgrid[-1:0.6:33j, -1.5:1.5:101j], 0.05, 0.03, 12
    (variance, sharpe, drift), u, table = coefficients(p, x, z), 0 * x, [0 * x]
    for _ in range(steps):
        for _ in range(parts):
            edged = np.pad(u, 1, mode="edge")
            u_x, u_z = np.gradient(u, dx, dz)
            change = variance / 2 * (np.diff(edged, 2, axis=0)[:, 1:-1] / dx**2 - u_x)
            change += np.diff(edged, 2, axis=1)[1:-1] / (2 * dz**2) + drift * u_z - sharpe**2 / 2
            change += p.rho * np.sqrt(variance) * np.gradient(u_x, dz, axis=1) + (1 - p.rho**2) / 2 * u_z**2
            u = u + dt / parts * change
        table.append((1 - p.rho**2) * np.gradient(u, dz, axis=1))
    return lambda n, x, z: map_coordinates(table[n], [(x + 1) / dx, (z + 1.5) / dz], order=1, mode="nearest")


def nested(p, windows, outer, inner, steps, with_push=True):
    """Prices at `windows` times 30 days, by Heun's steps of 30 days over `steps`."""
    dt, rng = WINDOW / steps, np.random.default_rng(0)
    push = premium_pushes(p, dt, windows * steps) if with_push else lambda *_: 0.0

    def walk(x, z, shocks, left):
        total = 0.0
        for shock in shocks:
            w, b = np.sqrt(dt) * shock[0], np.sqrt(dt) * (p.rho * shock[0] + np.sqrt(1 - p.rho**2) * shock[1])
            variance, _, drift = coefficients(p, x, z)
            drift, left = drift + push(left, x, z), left - 1
            guess = x + np.sqrt(variance) * w - variance * dt / 2, z + drift * dt + b
            later, _, later_drift = coefficients(p, *guess)
            milstein = (np.sqrt(later) - np.sqrt(variance)) * w / 2
            milstein -= p.rho * dt / 2 * (np.sqrt(coefficients(p, x, z + 1e-6)[0]) - np.sqrt(variance)) / 1e-6
            x, z = guess[0] + milstein, z + (drift + later_drift + push(left, *guess)) * dt / 2 + b
            total += (variance + later) * dt / 2
        return x, z, total

    def batch():
        count = windows * steps
        # The best of Sobol's coordinates go to the slowest components of the paths.
        axes = np.linalg.eigh(np.exp(-p.mu * dt * abs(np.subtract.outer(*[range(count)] * 2))))[1][:, ::-1]
        normal = ndtri(qmc.Sobol(2 * count, seed=rng).random(outer // 8)).T.reshape(count, 2, -1)
        start = np.zeros(outer // 8)
        x, z, _ = walk(start, start + p.y_0 - p.ybar, np.tensordot(axes, normal, 1), count)
        halves = (rng.standard_normal((2, inner // 2, len(x))) for _ in range(steps))
        shocks = (np.concatenate([half, -half], axis=1) for half in halves)
        total = walk(np.tile(x, (inner, 1)), np.tile(z, (inner, 1)), shocks, steps)[2]
        return payoffs(100 * np.sqrt(total.mean(axis=0) / WINDOW)).mean(axis=0)

    return np.mean([batch() for _ in range(8)], axis=0)


def priced(p, T):
    prices = vix_prices(p, T, STRIKES)
    return np.append(prices.futures, prices.calls)


@pytest.mark.parametrize(("mu", "T"), [(6.0, 0.04), (6.0, 0.5), (60.0, 0.2)])
def test_the_closed_form_to_a_hundredth_of_a_point(mu, T):
    p = PLAIN.replace(mu=mu, beta=2 * mu, alpha=2 * mu**0.5)
    np.testing.assert_allclose(priced(p, T), closed_form(p, T), atol=0.01)


@pytest.mark.slow
def test_the_closed_form_with_the_signal():
    p = PLAIN.replace(mu=20.0, b2=2000.0, sigma_z=0.005, theta_0=0.001, rho_x_theta=-0.4)
    prices = _prices(p, np.array([0.2]), STRIKES, 0.0, 0.0, 300.0, LEVELS[2])
    np.testing.assert_allclose(np.append(prices.futures, prices.calls), closed_form(p, 0.2), atol=0.01)
    assert closed_form(p, 0.2)[0] > closed_form(p.replace(b2=None), 0.2)[0] + 1


@pytest.mark.parametrize(
    ("outer", "inner", "steps", "tolerance"),
    [(2**12, 32, 12, 0.05), pytest.param(2**15, 128, 24, 0.01, marks=pytest.mark.slow)],
)
def test_nested_simulation_with_feedback_and_a_premium(outer, inner, steps, tolerance):
    own = priced(FULL, 3 * WINDOW)
    np.testing.assert_allclose(own, nested(FULL, 3, outer, inner, steps), atol=tolerance)
    # Either is worth many times the tolerance.
    assert abs(own[0] - nested(FULL, 3, 2**10, 16, 12, with_push=False)[0]) > 0.4
    assert abs(own - priced(FULL.replace(c_y=0.0), 3 * WINDOW)).max() > 0.4


@pytest.mark.slow
@pytest.mark.parametrize("ceiling", [150.0, 300.0])
def test_a_crash_leaves_the_vix_at_its_ceiling(ceiling):
    """With no premium the paths are risk-neutral, and calls at all strikes add up to the mean squared VIX."""
    p = PLAIN.replace(sigma0=0.14, alpha=1.7, beta=5.3, mu=25.0, rho=-0.89, c_y=-11.0, power=3.3, y_0=1.45)
    strikes = np.arange(0.5, ceiling)
    own = 2 * vix_prices(p, 5 * WINDOW, strikes, ceiling=ceiling).calls.sum()

    def simulated(seed):
        y = mb.simulate_paths(p, horizon=6 * WINDOW, steps=1200, paths=10_000, seed=seed).y[1000:]
        z = np.asarray(y) - p.ybar
        return np.minimum(1e4 * p.sigma0**2 * (1 + p.alpha * z + p.beta * z**2) ** p.power, ceiling**2).mean()

    batches = [simulated(seed) for seed in range(16)]
    assert own == pytest.approx(np.mean(batches), rel=0.03)


@pytest.mark.slow
def test_the_vix_is_the_strip_of_the_index_options_and_a_future_converges_to_it():
    k = np.linspace(-1.0, 0.4, 16 * 18 - 7)
    vols = np.asarray(mb.implied_vols(FULL, WINDOW, k, 0.03, 0.01))
    prices = np.nan_to_num(black.otm_price(k, vols * np.sqrt(WINDOW)))
    strip = 100 * np.sqrt(2 / WINDOW * (np.sum(prices * np.exp(-k)) * 0.005 - 0.005**2 / 12))
    assert vix_today(FULL, 0.0, 0.03, 0.01) == pytest.approx(strip, abs=0.01)
    assert vix_prices(FULL, 1e-4, STRIKES, 0.03, 0.01).futures == pytest.approx(strip, abs=0.02)


@pytest.mark.slow
def test_the_fast_pricer_meets_the_accurate_one_on_ragged_expiries(small_surface):
    strikes = np.array([22.0, 25.0, 28.0, 32.0])
    own = [vix_prices(FULL, T, strikes, 0.02, 0.01) for T in (0.1, 0.3)]
    tables = [
        pd.DataFrame({"T": T, "forward": float(each.futures), "strike": strikes, "iv": each.vols})[first:]
        for T, each, first in zip((0.1, 0.3), own, (0, 1), strict=True)
    ]
    market = mb.load_vix_surface(pd.concat(tables))
    assert market.quotes.groupby("T").size().nunique() == 2
    futures, vols = VixPricer.of(market, small_surface, 300.0, 1)(FULL)
    np.testing.assert_allclose(futures, [each.futures for each in own], atol=0.02)
    np.testing.assert_allclose(vols, market.column("iv"), atol=0.003)


def test_vols_give_back_the_prices_and_are_withheld_below_the_least_vix():
    prices = vix_prices(PLAIN, 0.25, [5.0, 14.0, 17.0, 20.0, 30.0])
    k = np.log(np.array([14.0, 17.0, 20.0, 30.0]) / float(prices.futures))
    out_of_the_money = np.minimum(prices.calls, prices.puts)[1:]
    np.testing.assert_allclose(prices.futures * black.otm_price(k, prices.vols[1:] / 2), out_of_the_money)
    assert np.isnan(prices.vols[0]) and prices.puts[0] == 0


@pytest.mark.slow
def test_slopes_in_both_modes():
    def call(mu):
        return vix_prices(FULL.replace(mu=mu), 0.25, [20.0]).calls[0]

    slope = (call(6.01) - call(5.99)) / 0.02
    np.testing.assert_allclose([jax.grad(call)(6.0), jax.jacfwd(call)(6.0)], slope, rtol=1e-3)


@pytest.mark.parametrize("arguments", [(0.0,), (0.1, [-5.0]), ([[0.1]],), (0.1, [20.0], np.nan), ("soon",)])
def test_bad_terms_are_refused(arguments):
    with pytest.raises(mb.InputError, match="must be"):
        vix_prices(PLAIN, *arguments)
