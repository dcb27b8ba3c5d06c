import numpy as np
import pytest
from scipy.stats import norm

import marketron_bayes as mb
from marketron_bayes.analysis.prediction.contracts import market_at
from marketron_bayes.analysis.prediction.payoffs import payoff_draws
from marketron_bayes.analysis.prediction.predict import points_of
from marketron_bayes.dynamics.params import NAMES, among, unchecked
from marketron_bayes.pricing import black
from marketron_bayes.runs.draws import draws_of

T = 0.2


@pytest.mark.parametrize("deviations", [-2.3, -0.4, 0.0, 0.77, 1.9])
@pytest.mark.slow
def test_kinks_and_jumps_have_their_black_scholes_prices(run, deviations):
    market, vols = market_at(run.surface, T), np.array([0.15, 0.2])
    flat = [mb.Params(sigma0=vol, alpha=0.0, beta=0.0, mu=3.0, c=0.2, k=1.0) for vol in vols]
    given = [among({name: p.value(name) for name in NAMES}) for p in flat]
    points = [unchecked({name: np.float64(value) for name, value in each.items()}) for each in given]
    F, s = market["forward"], vols * np.sqrt(T)
    K = F * np.exp(deviations * s[0])

    def above(level, shift=0):
        return norm.cdf(np.log(F / level) / s - s / 2 + shift * s)

    for payoff, exact, tolerance in [
        (lambda S: S > K, above(K), 2e-5),
        # Far narrower than the grid.
        (lambda S: (S > K) & (S < 1.001 * K), above(K) - above(1.001 * K), 1e-6),
        (lambda S: S / F * (S > K), above(K, 1), 2e-5),
        (lambda S: np.maximum(S - K, 0) / F, above(K, 1) - K / F * above(K), 2e-6),
        (lambda S: (S / F) ** 2, np.exp(s**2), 2e-6),
        (lambda S: np.log(S / F), -(s**2) / 2, 2e-6),
    ]:
        found = payoff_draws(points, payoff, T, market, run.surface)[0]
        np.testing.assert_allclose(found, market["discount"] * exact, atol=tolerance, rtol=0)


@pytest.mark.slow
def test_each_draw_agrees_with_the_accurate_pricer_and_its_slope_in_the_strike(run):
    run.summary["converged"] = True
    market, step = market_at(run.surface, T), 1e-3
    F, k = market["forward"], -0.06 + np.array([-step, 0, step])
    K = F * np.exp(k)
    put = mb.price(run, lambda S: max(K[1] - S, 0), T, draws=2)  # not vectorized
    digital = mb.price(run, lambda S: K[1] > S, T, draws=2)
    for row, p in enumerate(points_of(draws_of(run), 2)):
        vols = np.asarray(mb.implied_vols(p, T, k, market["r"], market["q"]))
        puts = market["discount"] * F * black.otm_price(k, vols * np.sqrt(T))
        assert put["prices"][row] == pytest.approx(puts[1], rel=2e-3)
        assert digital["prices"][row] == pytest.approx((puts[2] - puts[0]) / (K[2] - K[0]), abs=2e-4)
    assert put["lower"] < put["median"] < put["upper"] and digital["warnings"] == []
    assert mb.price(run, lambda S: S, T, draws=2)["median"] == pytest.approx(market["discount"] * F, rel=1e-5)
    assert mb.price(run, lambda S: 1, T, draws=2)["median"] == pytest.approx(market["discount"], rel=1e-7)


@pytest.mark.parametrize(
    ("payoff", "years", "warning"),
    [
        (lambda S: S < 60, T, "beyond the fitted strikes"),
        (lambda S: (S / 100) ** -30, T, "may be infinite"),
        (lambda S: S > 100, T, "failed its diagnostics"),
        (lambda S: S > 100, 2.0, "outside the fitted ones"),
    ],
)
def test_a_price_says_when_it_extrapolates(run, payoff, years, warning):
    assert warning in " ".join(mb.price(run, payoff, years, draws=2)["warnings"])


@pytest.mark.parametrize(
    ("payoff", "years", "message"),
    [
        (100.0, T, "must be a function"),
        (lambda S: np.log(S - 90), T, "not finite at the level"),
        (lambda S: "call", T, "one real number"),
        (lambda S: S, -1, "within 10 years"),
    ],
)
def test_a_bad_payoff_or_expiry_is_named(run, payoff, years, message):
    with pytest.raises(mb.InputError, match=message):
        mb.price(run, payoff, years, draws=2)
