"""VIX options: futures that follow no carry, morning settlement, and smiles that rise."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from marketron_bayes import InputError, load_surface
from marketron_bayes.market.export import surface_csv
from marketron_bayes.market.load import load_vix_surface

FUTURES = {"2024-04-17": 62.0, "2024-05-22": 29.0, "2024-06-18": 24.0}  # as after a crash


def vol(k, T):
    return 0.55 * T**-0.2 + 0.5 * np.tanh(k)


@pytest.fixture(scope="module")
def chain(market):
    strike, frames = np.r_[10:40, 40:200:2.5], []
    for expiry, future in FUTURES.items():
        T, k = market.years(expiry, 9.5), np.log(strike / future)
        s = vol(k, T) * np.sqrt(T)
        for name, sign in (("C", 1), ("P", -1)):
            value = future * ndtr(sign * (s / 2 - k / s)) - strike * ndtr(sign * (-s / 2 - k / s))
            price = sign * value * np.exp(-market.rate * T)
            quotes = {"bid": np.round(0.99 * price, 5), "ask": np.round(1.01 * price, 5)}
            frames.append(pd.DataFrame({"expiry": expiry, "strike": strike, "type": name} | quotes))
    return pd.concat(frames, ignore_index=True)


@pytest.fixture(scope="module")
def index(small):
    return load_surface(small)


def check(surface, market):
    expiries, k, T = surface.expiries, surface.column("log_moneyness"), surface.column("T")
    np.testing.assert_allclose(expiries["forward"], list(FUTURES.values()), atol=1e-3)
    np.testing.assert_allclose(expiries["T"], [market.years(day, 9.5) for day in FUTURES])
    np.testing.assert_allclose(surface.column("iv"), vol(k, T), atol=2e-4)
    deviations = k / (vol(0, T) * np.sqrt(T))
    assert len(surface) == 30 and -1 <= deviations.min() < -0.8 and 2.8 < deviations.max() <= 3


def test_an_undated_chain_takes_the_day_of_the_index_and_settles_in_the_morning(chain, index, market):
    surface = load_vix_surface(chain, beside=index)
    check(surface, market)
    assert (surface.quoted_at, surface.underlying, surface.warnings) == (index.quoted_at, "VIX", ())


def test_one_file_may_hold_both_markets_and_many_days(chain, small, index, market):
    vix = [chain.assign(date=day, root="VIXW") for day in (market.date, "2024-03-12")]
    check(load_vix_surface(pd.concat([*vix, small.assign(root="SPXW")]), beside=index), market)


@pytest.mark.parametrize("unit", [1, 100])
def test_vols_of_250_percent_need_no_flag(unit):
    k = np.linspace(-0.3, 1.2, 12)
    table = pd.DataFrame({"T": 0.1, "strike": 60 * np.exp(k), "forward": 60.0, "iv": unit * (2.3 + k / 2)})
    surface = load_vix_surface(table)
    np.testing.assert_allclose(surface.column("iv"), 2.3 + surface.column("log_moneyness") / 2)


def test_the_wrong_market_or_day_is_refused(chain, small, index, market):
    dated = chain.assign(date=market.date)
    refusals = {
        "no volatility index": small.assign(root="SPXW"),
        "these are no VIX options": small,
        "of 2024-03-13, and the VIX's of 2024-03-12": chain.assign(date="2024-03-12"),
        "No expiry shows its VIX future": dated[dated.type == "C"].assign(spot=20.0, dividend_yield=0.0),
    }
    for message, source in refusals.items():
        with pytest.raises(InputError, match=message):
            load_vix_surface(source, beside=index)
    with pytest.raises(InputError, match="both markets of one day"):
        load_vix_surface(load_vix_surface(chain, date="2024-03-12"), beside=index)
    with pytest.raises(InputError, match="beside it with --vix"):
        load_surface(dated.assign(root="VIX"))
    with pytest.raises(InputError, match="Leave out --spot"):
        load_vix_surface(dated, spot=20.0)


def test_what_the_surface_command_selects_comes_back_whole(chain, index, market, write, command):
    flags = "--vix", "--date", market.date, "--strikes", 12, "--min-sd", -2.5
    status, text, _ = command("surface", write(chain), *flags)
    surface = load_vix_surface(write(text, "vix.csv"), beside=index)
    assert status == 0 and len(surface) == 36 and surface_csv(surface) == text
    deviations = surface.column("log_moneyness") / np.sqrt(surface.column("T")) / vol(0, surface.column("T"))
    assert deviations.min() < -2 and deviations.max() > 2.8


def test_real_prices_give_the_forwards_of_their_description(shared):
    folder, every = shared / "data/spx_vix", {"min_maturity": 0, "min_expiry_gap": 0}
    index = load_surface(folder / "spx_2023-10-03.csv", date="2023-10-03", max_expiries=30, **every)
    vix = load_vix_surface(folder / "vix_2023-10-03.csv", beside=index, **every)
    assert index.expiries.set_index("expiry")["forward"]["2023-10-09"] == pytest.approx(4229.9, abs=0.1)
    assert vix.expiries["forward"][0] == pytest.approx(20.39, abs=0.05)  # one tick


def test_real_vols_above_200_percent_are_not_taken_for_prices(shared):
    file = shared / "data/spx_vix/vix_2019-12-20.csv"
    futures = load_vix_surface(file).expiries.set_index("expiry")["forward"]
    assert futures["2020-01-22"] == pytest.approx(14.71, abs=0.005)
    with pytest.raises(InputError, match="with --vix"):
        load_surface(file)


@pytest.mark.parametrize(
    "labels", [("Apr-24", "May-24", "Jun-24"), ("2024-04-16", "2024-05-21", "2024-06-17")]
)
def test_expiries_as_months_or_as_last_trading_days(labels, chain, index, market):
    relabelled = chain.assign(expiry=chain.expiry.map(dict(zip(FUTURES, labels, strict=True))))
    check(load_vix_surface(relabelled, beside=index), market)
