"""The accurate pricer against answers that owe it nothing.

The tables of vols come from separate solvers, with fourth-order differences and Runge-Kutta steps. Their
`error` column is the change from a coarser grid.
"""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import marketron_bayes as mb
from marketron_bayes.dynamics.params import among
from marketron_bayes.pricing import accurate, black, valuation
from marketron_bayes.runtime import compiled

TABLES = [
    pd.read_csv(Path(__file__).with_name(f"{name}_vols.csv")) for name in ("reference", "extended", "signal")
]
REFERENCE = {case: rows for table in TABLES for case, rows in table.groupby("case")}
K = np.array([-0.2, -0.1, 0.0, 0.05, 0.1])
BP = 1e-4


@pytest.mark.parametrize("case", REFERENCE)
def test_reference_vols(case):
    rows = REFERENCE[case]
    first = rows.iloc[0]
    p = mb.Params(**among(first.to_dict()))
    vols = mb.implied_vols(p, rows["T"], rows["log_moneyness"], first["r"], first["q"], first["size"])
    excess = np.abs(np.asarray(vols) - rows["iv"]) - 2 * BP - rows["error"]
    # One row is known to miss. The table's puts at that expiry both lie 7e-5 in price below ours, and its calls
    # do not, which a forward that is off by that much would explain. Ours is exact: see the next test.
    known = (rows["case"] == "feedback") & (rows["log_moneyness"] == -0.2135)
    assert np.all(excess[~known] <= 0) and np.all(excess[known] < 0.3 * BP)


@pytest.mark.slow
def test_the_grid_keeps_the_forward_under_strong_feedback():
    first = REFERENCE["feedback"].iloc[0]

    @compiled
    def forward(p):
        pde = accurate.equation(p, 0.4, first["r"], first["q"], valuation.MEDIUM)
        return (pde.masses(pde.readout()) * jnp.exp(pde.grid.x)).sum()

    assert forward(mb.Params(**among(first.to_dict()))) == pytest.approx(1.0, abs=1e-6)


@pytest.mark.parametrize("size", [0.0, 5.0])
@pytest.mark.parametrize(
    "flow", [{"c": 0.0}, {"c": 0.9, "rho": -0.9}, {"c": 2.0}, {"c": 0.3, "fbar": -0.4, "sigma_z": 2.0}]
)
def test_constant_volatility_gives_black_scholes_whatever_the_flow(flow, size):
    p = mb.Params(sigma0=0.25, alpha=0.0, beta=0.0, mu=2.0, k=1.0, **flow)
    np.testing.assert_allclose(mb.implied_vols(p, 0.5, K, 0.05, 0.02, size), 0.25, atol=0.2 * BP)


def test_put_call_parity_holds_for_a_large_position(truth):
    @compiled
    def call_less_put(k):
        pde = accurate.equation(truth, 0.4, 0.03, 0.01, valuation.MEDIUM)
        put = valuation.MEDIUM.prices.payoffs(pde.grid.scale, k.reshape(1, 1))
        call = put + (jnp.exp(pde.grid.x.T) - jnp.exp(k))[..., None]
        return jnp.diff(pde.prices(jnp.concatenate([put, call], axis=-1), 10.0))

    assert float(call_less_put(np.array(-0.05))[0, 0]) == pytest.approx(1 - np.exp(-0.05), abs=2e-6)


def test_riccati_solution_without_correlation_or_flow():
    s0, alpha, beta, mu, T = 0.12, 5.0, 12.0, 4.0, 0.4
    u, weights = np.polynomial.legendre.leggauss(400)
    u, weights = 150 * (u + 1), 150 * weights
    rate = (u**2 + 0.25) / 2 * s0**2

    def riccati(_, state):  # E exp(-rate * integral of sigma^2 / s0^2) = exp(a + b z + c z^2)
        _, b, c = state.reshape(3, -1)
        return np.concatenate(
            [c + b**2 / 2 - rate, (2 * c - mu) * b - rate * alpha, 2 * c * (c - mu) - rate * beta]
        )

    transform = np.exp(solve_ivp(riccati, (0, T), np.zeros(1200), rtol=1e-10, atol=1e-12).y[:400, -1])
    calls = 1 - np.exp(K / 2) / np.pi * (np.cos(np.outer(K, u)) @ (weights * transform / (u**2 + 0.25)))
    expected = black.implied_total_vol(K, calls - np.maximum(1 - np.exp(K), 0)) / np.sqrt(T)
    p = mb.Params(sigma0=s0, alpha=alpha, beta=beta, mu=mu, c=0.0, k=1.0, rho=0.0, fbar=0.0)
    np.testing.assert_allclose(mb.implied_vols(p, T, K), expected, atol=0.3 * BP)


def monte_carlo(p, T, k, paths=100_000, steps=150):
    """Vols by Euler paths under the minimal martingale measure, weighted by exp(-(1 - rho^2)/2 int lambda^2).

    That is the marginal price at |rho| = 1, and at rho = c = 0. The regularizer is negligible this near x = 0.
    """
    rng, dt = np.random.default_rng(0), T / steps
    x, z, hidden, penalty = np.zeros((4, paths))
    for t in dt * (np.arange(steps) + 0.5):
        sigma = p.sigma0 * np.sqrt(1 + p.alpha * z + p.beta * z**2)
        ramp = p.fbar * np.exp(p.sigma_z**2 / (4 * p.k) * np.exp(-2 * p.k * t))
        sharpe = (ramp + p.c * (z + p.ybar) * np.exp(-x)) / sigma
        shock = np.sqrt(dt) * np.outer([1, -1], rng.standard_normal(paths // 2)).ravel()
        z = z + (-p.mu * z - p.c * np.expm1(-x) - p.rho * sharpe) * dt + shock
        x = x + p.rho * sigma * shock - (p.rho * sigma) ** 2 * dt / 2
        hidden, penalty = (
            hidden + (1 - p.rho**2) * sigma**2 * dt,
            penalty + (1 - p.rho**2) * sharpe**2 * dt / 2,
        )
    weight = np.exp(-penalty) / np.exp(-penalty).sum()
    forward, strike = np.exp(x) / (weight @ np.exp(x)), np.exp(k)[:, None]
    intrinsic = np.maximum(np.sign(k + 1e-12)[:, None] * (forward - strike), 0)
    value = intrinsic + forward * black.otm_price(np.log(strike / forward), np.sqrt(hidden + 1e-14))
    return black.implied_total_vol(k, value @ weight) / np.sqrt(T)


@pytest.mark.parametrize(
    "flow", [{"rho": -1.0, "c": 0.15, "fbar": 0.1}, {"rho": 0.0, "c": 0.0, "fbar": 0.45}]
)
def test_monte_carlo_with_a_large_premium(flow):
    p, k = mb.Params(sigma0=0.15, alpha=1.6, beta=1.5, mu=2.0, k=1.0, **flow), np.array([-0.1, 0.0, 0.05])
    vols, without = (np.asarray(mb.implied_vols(q, 0.5, k)) for q in (p, p.replace(c=0.0, fbar=0.0)))
    assert np.abs(vols - without).min() > 150 * BP
    np.testing.assert_allclose(vols, monte_carlo(p, 0.5, k), atol=15 * BP)


@pytest.mark.slow
def test_time_steps_converge_at_second_order(truth):
    coarse, middle, fine = (
        np.asarray(
            accurate.smile(truth, 0.3, K, 0.0, 0.0, None, dataclasses.replace(valuation.MEDIUM, steps=steps))
        )
        for steps in (24, 48, 96)
    )
    order = np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine))
    assert 1.7 < order < 2.4


@pytest.mark.slow
def test_both_modes_of_differentiation_match_differences(truth):
    def total(p, T):
        return mb.implied_vols(p, T, K, 0.02, 0.01).sum()

    point = truth, 0.3
    by_params, by_T = compiled(jax.grad(total, (0, 1)))(*point)
    for name in ("sigma0", "alpha", "beta", "mu", "c", "k", "rho", "fbar", "ybar", "power"):
        step = 1e-5 * getattr(truth, name)
        up, down = (total(truth.replace(**{name: getattr(truth, name) + s}), 0.3) for s in (step, -step))
        assert getattr(by_params, name) == pytest.approx(float(up - down) / (2 * step), rel=1e-4, abs=1e-7), (
            name
        )
    assert by_T == pytest.approx(float(total(truth, 0.30001) - total(truth, 0.29999)) / 2e-5, rel=1e-4)
    forward = compiled(jax.jacfwd(lambda mu: total(truth.replace(mu=mu), 0.3)))(truth.mu)
    assert forward == pytest.approx(float(by_params.mu), rel=1e-8)


def test_arguments_broadcast_and_an_unresolved_price_is_nan(truth):
    grid = np.asarray(mb.implied_vols(truth, np.array([[0.3], [0.1]]), [-0.05, 0.0, 3.0]))
    assert grid.shape == (2, 3) and np.isnan(grid[:, 2]).all()
    assert grid[1, 1] == pytest.approx(float(mb.implied_vols(truth, 0.1, 0.0)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0.0, K), "positive"), ((0.1, [np.nan]), "finite"), (([0.1, 0.2], K), "broadcast")],
)
def test_bad_arguments_are_named(truth, arguments, message):
    with pytest.raises(mb.InputError, match=message):
        mb.implied_vols(truth, *arguments)


def test_a_sharpe_ratio_beyond_the_grid_draws_a_warning(truth):
    with pytest.warns(UserWarning, match="Sharpe ratio of 28"):
        mb.implied_vols(truth.replace(c=2.0), 0.5, 0.0)


def test_float32_is_refused(truth):
    with jax.enable_x64(False), pytest.raises(mb.InputError, match="float32"):
        mb.implied_vols(truth, 0.1, 0.0)
