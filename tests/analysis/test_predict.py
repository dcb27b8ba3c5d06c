import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import marketron_bayes as mb
from marketron_bayes.analysis.prediction.positions import SOLVED_STRIKES
from marketron_bayes.analysis.prediction.predict import model_vix, option_draws, points_of
from marketron_bayes.dynamics.params import NAMES, unchecked
from marketron_bayes.pricing import accurate, black, valuation
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.stored import tree_of
from marketron_bayes.runtime import compiled

SPOT, T, R, Q = 100.0, 0.3, 0.04, 0.015
MARKET = {"r": R, "q": Q, "forward": SPOT * np.exp((R - Q) * T), "discount": np.exp(-R * T)}
OPTIONS = pd.DataFrame({"T": T, "strike": [90.0, 90.0, 104.0, 104.0], "type": ["put", "call", "put", "call"]})


def point(params):
    return unchecked(
        {name: np.float64(params.value(name)) for name in NAMES if params.value(name) is not None}
    )


def test_the_black_scholes_limit_has_closed_forms():
    p = point(mb.Params(sigma0=0.2, alpha=0.0, beta=0.0, mu=3.0, c=0.2, k=1.0))
    own, _ = option_draws([p], OPTIONS, SPOT, MARKET)
    sign, s, strike = np.array([-1, 1, -1, 1]), 0.2 * np.sqrt(T), OPTIONS["strike"].to_numpy()
    d1 = np.log(MARKET["forward"] / strike) / s + s / 2
    price = (
        sign
        * MARKET["discount"]
        * (MARKET["forward"] * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - s)))
    )
    np.testing.assert_allclose(own["price"][0], price, atol=3e-4)
    np.testing.assert_allclose(own["delta"][0], sign * np.exp(-Q * T) * norm.cdf(sign * d1), atol=1e-4)
    np.testing.assert_allclose(own["gamma"][0], np.exp(-Q * T) * norm.pdf(d1) / (SPOT * s), rtol=2e-3)
    np.testing.assert_allclose(own["correlation_hedge"], 0, atol=1e-9)
    assert model_vix([p], MARKET)[0] == pytest.approx(20, abs=1e-3)


@pytest.mark.slow
def test_greeks_match_bumped_prices(truth):
    truth = truth.replace(c=0.15, y_0=1.5)

    @compiled
    def price(p, spot):
        pde, forward = (
            accurate.equation(p, T, R, Q, valuation.MEDIUM, jnp.log(spot / SPOT)),
            spot * np.exp((R - Q) * T),
        )
        payoffs = valuation.MEDIUM.prices.payoffs(
            pde.grid.scale, jnp.log(np.array([[90.0, 104.0]]) / forward)
        )
        return MARKET["discount"] * forward * pde.prices(payoffs, None)[0]

    own, _ = option_draws([point(truth)], OPTIONS.iloc[[0, 3]], SPOT, MARKET)
    down, middle, up = (np.asarray(price(truth, spot)) for spot in (99.75, 100.0, 100.25))
    np.testing.assert_allclose(own["delta"][0], (up - down) / 0.5, atol=5e-4)
    np.testing.assert_allclose(own["gamma"][0], (up - 2 * middle + down) / 0.25**2, rtol=0.02)
    by_y = (price(truth.replace(y_0=1.51), SPOT) - price(truth.replace(y_0=1.49), SPOT)) / 0.02
    np.testing.assert_allclose(
        own["correlation_hedge"][0], truth.rho * by_y / (truth.sigma0 * SPOT), rtol=0.01
    )


@pytest.fixture
def with_signal(run):
    """The stored draws, under a spec that keeps the signal."""
    signal = {"b2": 4.0, "rho_x_theta": -0.6, "theta_0": 0.3, "sigma_z": 0.8}
    tree_of(run).attrs["spec"] = mb.load_spec({"parameters": signal}).to_toml()
    return run


@pytest.mark.slow
def test_the_hedge_with_the_signal_matches_bumped_prices(with_signal):
    p, step = points_of(draws_of(with_signal), 2)[0], 0.01
    bumped = [
        point(p.replace(**{name: p.value(name) + sign * step}))
        for name in ("y_0", "theta_0")
        for sign in (1, -1)
    ]
    own, _ = option_draws([p, *bumped], OPTIONS, SPOT, MARKET)
    by_y, by_theta = (own["price"][1::2] - own["price"][2::2]) / (2 * step)
    of_memory, of_signal = np.array([p.rho * by_y, p.rho_x_theta * p.sigma_z * by_theta]) / (p.sigma0 * SPOT)
    assert np.all(np.abs(of_signal) > 0.2 * np.abs(of_memory))
    np.testing.assert_allclose(own["hedge"][0] - own["delta"][0], of_memory + of_signal, rtol=0.01)


@pytest.mark.slow
def test_a_run_with_the_signal_prices_as_the_accurate_pricer_does(with_signal):
    (option,) = mb.predict(with_signal, strikes=[92], expiries=[T], draws=2)["options"]
    put = mb.price(with_signal, lambda S: np.maximum(92 - S, 0), T, draws=2)
    k = np.log(92 / put["forward"])
    vols = [mb.implied_vols(p, T, k, 0.02, 0.01) for p in points_of(draws_of(with_signal), 2)]
    assert option["iv"]["median"] == pytest.approx(np.mean(vols), abs=3e-4)
    assert put["median"] == pytest.approx(option["price"]["median"], rel=1e-4)
    assert option["buyer_price"] < put["median"] < option["writer_price"]


@pytest.mark.slow
def test_a_prediction_recovers_the_truth_and_orders_its_prices(run, truth):
    result = mb.predict(run, strikes=[90, 100], expiries=[0.3, 1.5], draws=30)
    for option in result["options"]:
        assert option["buyer_price"] < option["price"]["median"] < option["writer_price"]
        assert option["extrapolates"] == ("maturity" if option["T"] > 1 else "")
    for option in result["options"][:2]:
        true = float(mb.implied_vols(truth, 0.3, np.log(option["strike"] / option["forward"]), 0.02, 0.01))
        narrow, wide = option["iv"], option["iv"]["with_model_error"]
        assert wide["lower"] < min(true, narrow["lower"]) and max(true, narrow["upper"]) < wide["upper"]
    for option in result["options"][2:]:
        narrow, wide = option["iv"], option["iv"]["with_model_error"]
        assert wide["upper"] - wide["lower"] > max(
            0.25 * wide["median"], 3 * (narrow["upper"] - narrow["lower"])
        )
    density = result["densities"][0]
    level, height = np.array(density["level"]), np.array(density["median"])
    assert np.trapezoid(height, level) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(height * level, level) / np.trapezoid(height, level) == pytest.approx(100.3, abs=0.1)
    assert "extrapolate" in result["warnings"][0]


def test_a_large_book_takes_few_solves_and_prices_each_leg_as_a_small_one_does(run, monkeypatch):
    solves, solve = [], valuation.risk_premiums
    monkeypatch.setattr(valuation, "risk_premiums", lambda *terms: solves.append(1) or solve(*terms))
    book = pd.DataFrame({"T": 0.3, "strike": np.linspace(78, 114, 800), "type": "put", "quantity": 0.01})
    large = mb.predict(run, portfolio=book, draws=2)["options"]
    assert len(solves) == 2 * (SOLVED_STRIKES + 1)
    rows = [31, 222, 470, 503, 640, 777]
    for row, alone in zip(rows, mb.predict(run, portfolio=book.iloc[rows], draws=2)["options"], strict=True):
        for name in ("price", "iv", "delta", "gamma", "hedge"):
            assert large[row][name]["median"] == pytest.approx(alone[name]["median"], rel=1e-4), name
        for side in ("writer_price", "buyer_price"):
            among, own = (each[side] - each["price"]["median"] for each in (large[row], alone))
            assert among == pytest.approx(own, rel=0.05)


def test_a_portfolio_that_is_a_forward_has_no_uncertainty_and_no_premium(run, tmp_path):
    (tmp_path / "book.csv").write_text(
        "Expiry;Strike;Type;Quantity\n2024-03-15;97,5;Call;2\n2024-03-15;97,5;P;-2\n"
    )
    total = mb.predict(run, portfolio=tmp_path / "book.csv", draws=4)["portfolio"]
    value = 2 * (100 * np.exp(-0.01 * 0.2) - 97.5 * np.exp(-0.02 * 0.2))
    wide = total["price"]["with_model_error"]
    np.testing.assert_allclose(
        [wide["lower"], wide["upper"], total["writer_price"], total["buyer_price"]], value, rtol=1e-9
    )
    assert total["hedge"]["median"] == pytest.approx(2 * np.exp(-0.01 * 0.2))


def test_a_risk_reversal_that_the_model_misprices_is_worth_the_markets_price(run):
    quotes = tree_of(run)["constant_data"]
    for name in ("iv", "iv_bid", "iv_ask"):  # a skew that the posterior has not followed
        quotes[name].values[...] -= 0.1 * quotes["log_moneyness"].values / np.sqrt(quotes["T"].values)
    legs = run.surface.quotes.iloc[[28, 11]].assign(type=["call", "put"], quantity=[-1.6, 1.0])
    deviations = (legs["iv"] * np.sqrt(legs["T"])).to_numpy()
    mids = legs["discount"] * legs["forward"] * black.otm_price(legs["log_moneyness"].to_numpy(), deviations)
    result = mb.predict(run, portfolio=legs[["T", "strike", "type", "quantity"]], draws=4)
    alone, market = result["portfolio"]["price"], mids @ legs["quantity"]
    wide = alone["with_model_error"]
    assert (
        wide["lower"] < market < wide["upper"]
        and wide["upper"] - wide["lower"] < (market - alone["upper"]) / 5
    )
    for option, iv in zip(result["options"], legs["iv"][::-1], strict=True):
        assert option["iv"]["with_model_error"]["median"] == pytest.approx(iv, abs=5e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"expiries": ["2020-01-01"]}, "after the quotes"),
        ({"expiries": ["soon"]}, "Cannot read the expiry"),
        ({"strikes": [-5.0]}, "positive strike"),
        ({"portfolio": pd.DataFrame({"strike": [90], "type": ["put"]})}, "no column expiry, quantity"),
        (
            {"portfolio": pd.DataFrame({"T": [1], "strike": [90], "type": ["swap"], "quantity": [1]})},
            "call or put",
        ),
    ],
)
def test_bad_options_are_explained(run, arguments, message):
    with pytest.raises(mb.InputError, match=message):
        mb.predict(run, **arguments)
