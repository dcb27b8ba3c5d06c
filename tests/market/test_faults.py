"""Imitations of real downloads that were once misread, against the answers that they were priced from."""

import numpy as np
import pandas as pd
import pytest

from marketron_bayes import InputError, load_closes, load_surface, load_vix_surface

DATE = {"date": "2024-03-12"}
CLOSE = "2024-03-12 16:00"
USUAL = (CLOSE, 5000, 0.2, {"2024-04-05": 5008.23, "2024-05-03": 5017.84, "2024-06-28": 5037.12})
CARRY = {"spot": 5000, "rate": 0.04, "dividend_yield": 0.015}
MONTHLIES = {"2024-04-19": 5013.03, "2024-05-17": 5022.65, "2024-06-21": 5034.71}
COINS = (CLOSE, 60000, 0.55, dict.fromkeys(USUAL[3], 60000))
ANSWERS = {  # the options; the time, spot, at-the-money vol and forwards
    "overnight_session.csv": (
        {},
        ("2024-03-11 05:10", 4945, 0.2, {"2024-03-28": 4950.91, "2024-04-12": 4956.0, "2024-05-31": 4972.66}),
    ),
    "broker_days_beat_quote_time.json": (
        {},
        ("2024-03-08 16:00", 5000, 0.2, {"2024-03-28": 5006.85, "2024-05-03": 5019.21, "2024-06-28": 5038.5}),
    ),
    "settlement_zero.csv": ({}, (CLOSE, 5000, 0.2, {"2024-04-19": 5012.94, "2024-05-17": 5022.56})),
    "tokyo_time.csv": (
        {},
        ("2024-03-12 10:00", 40000, 0.2, {"2024-03-29": 40046.49, "2024-04-12": 40084.91, "2024-06-14": 40258.25}),
    ),
    "dividend_season_true_spot.csv": (
        {},
        (
            "2024-01-10 16:00", 4500, 0.2,
            {"2024-02-16": 4510.99, "2024-03-15": 4521.14, "2024-04-19": 4523.36, "2024-05-17": 4460.57,
             "2024-06-21": 4445.89},
        ),
    ),
    "two_indices_unnamed.csv": (
        {},
        (CLOSE, 40000, 0.2, {"2024-04-11": 40082.28, "2024-05-09": 40159.22, "2024-07-11": 40332.88}),
    ),
    "pbid_beside_type.csv": (DATE, USUAL),  # it has only maturities, so the date comes from the flag
    "exchange_suffix_twins.csv": ({}, USUAL),
    "broker_underscore_symbols.json": ({}, USUAL),
    "option-chain-ED-NIFTY-*": (DATE, ("2024-03-12 15:30", *USUAL[1:])),  # The name says Mumbai, and so its close.
    "expiry_as_month.csv": (
        DATE,
        (CLOSE, 5000, 0.2, {"2024-04-19": 5013.03, "2024-05-17": 5022.65, "2024-06-21": 5034.71}),
    ),
    "days_beside_symbols.csv": ({}, USUAL),
    "premiums_in_coins.csv": (DATE, COINS),
    "coin_symbols.json": ({}, COINS),
    "databento_midnight.csv": ({}, USUAL),
    "dte_in_years_no_date.csv": ({}, USUAL),
    "theta_ascii_right.csv": ({}, USUAL),
    "merged_x_y.csv": (DATE, USUAL),
    "broker_thursday_expiry.csv": (
        {},
        (CLOSE, 5000, 0.2, {"2024-04-19": 5012.94, "2024-05-17": 5022.56, "2024-06-21": 5034.62}),
    ),
    "saturday_expiry_texp.csv": (
        {},
        ("2013-03-12 16:00", 5000, 0.2, {"2013-04-19": 5013.02, "2013-05-17": 5022.64, "2013-06-21": 5034.69}),
    ),
    "monitor_expiry_in_group_row.csv": (
        {},
        (CLOSE, 5000, 0.2, {"2024-04-29": 5016.47, "2024-05-30": 5027.13, "2024-06-27": 5036.78}),
    ),
    "cffex_symbols.csv": (DATE, ("2024-03-12 15:00", 5000, 0.2, MONTHLIES)),  # the close in Shanghai
    "symbols_as_row_names.csv": (DATE, USUAL),
    "last_trade_date_is_expiry.csv": ({}, (CLOSE, 5000, 0.2, MONTHLIES)),
    "plain_headers_unknown.csv": ({}, USUAL),
    "vol_grid_date_first.csv": (
        {},
        (CLOSE, 5000, 0.2, {"2024-04-12": 5010.63, "2024-05-12": 5020.93, "2024-06-12": 5031.61}),
    ),
}  # fmt: skip


@pytest.fixture(scope="module")
def load(shared):
    return lambda pattern, **options: load_surface(sorted((shared / "faults").glob(pattern)), **options)


def check(surface, quoted, spot, vol, forwards):
    expiries = surface.expiries
    assert (surface.quoted_at, list(expiries["expiry"])) == (quoted, list(forwards))
    assert surface.spot == pytest.approx(spot, rel=2e-5)
    np.testing.assert_allclose(expiries["forward"], list(forwards.values()), rtol=2e-5)
    np.testing.assert_allclose(expiries["atm_iv"], vol, atol=2e-4)


@pytest.mark.parametrize("name", ANSWERS)
def test_right_answer(name, load):
    options, answer = ANSWERS[name]
    surface = load(name, **options)
    check(surface, *answer)
    assert any("not of one underlying" in each for each in surface.warnings) == name.startswith("two")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("matrix_k_by_t.csv", CARRY),
        ("price_matrix_split_corner.csv", CARRY),
        ("vols_taken_for_prices.csv", {}),
    ],
)
def test_grids_by_years(name, options, load):
    expiries = load(name, **options).expiries
    np.testing.assert_allclose(expiries["T"], [0.1, 0.25, 0.5])
    np.testing.assert_allclose(expiries["forward"], [5012.52, 5031.35, 5062.89], atol=0.01)
    np.testing.assert_allclose(expiries["atm_iv"], 0.2, atol=5e-4)  # between strikes 5% apart


def test_last_trading_days_settle_at_the_next_open(load):
    surface = load("broker_thursday_expiry.csv")
    np.testing.assert_allclose(surface.expiries["T"] * 365, [37.73, 65.73, 100.73], atol=0.005)
    assert "last trading day" in surface.warnings[0]


def test_vix_expiries_given_as_months(shared):
    expiries = load_vix_surface(shared / "faults/vix_expiry_as_month.csv").expiries
    assert list(expiries["expiry"]) == ["2024-04-17", "2024-05-22", "2024-06-18"]
    np.testing.assert_allclose(expiries["forward"], [15, 16, 17], atol=2e-3)
    np.testing.assert_allclose(expiries["atm_iv"], 0.8, atol=5e-4)


def test_a_matrix_of_prices(load):
    with pytest.raises(InputError, match=r"holds call prices.*Give --rate, --dividend-yield"):
        load("call_price_matrix.csv", **DATE, spot=400)
    surface = load("call_price_matrix.csv", **DATE, spot=400, rate=0.04, dividend_yield=0.015)
    check(surface, CLOSE, 400, 0.2, {"2024-04-05": 400.66, "2024-05-03": 401.43, "2024-06-28": 402.97})


def test_a_volatility_index_without_a_name(load):
    assert any("as for VIX options" in each for each in load("vol_index_unnamed.csv").warnings)


def test_stacked_matrices(load):
    with pytest.raises(InputError, match=r"2024-03-11, 2024-03-12, 2024-03-13.*--date"):
        load("stacked_matrices.csv")
    surface = load("stacked_matrices.csv", date="2024-03-13")
    years = np.array([1, 2, 3, 6]) / 12
    assert surface.spot == 5000
    np.testing.assert_allclose(surface.expiries["T"], years)
    np.testing.assert_allclose(surface.expiries["forward"], 5000 * np.exp(0.025 * years), atol=0.01)
    np.testing.assert_allclose(surface.expiries["atm_iv"], 0.2, atol=5e-4)  # between strikes 5% apart


def test_neither_expiry_nor_date(load):
    with pytest.raises(InputError, match=r"neither an expiry nor a quote date.*--expiry.*--date"):
        load("keyed_by_strike.json")
    check(
        load("keyed_by_strike.json", **DATE, expiry="2024-04-05"), CLOSE, 5000, 0.2, {"2024-04-05": 5008.23}
    )


def test_closes_stamped_on_the_evening_before(shared):
    path = shared / "faults/closes_utc_evening.csv"
    closes = load_closes(path)
    assert list(closes.index) == list(pd.bdate_range("2024-01-08", periods=30))
    assert list(closes) == list(range(16000, 16300, 10))
    assert load_closes(path, until="2024-01-10").iloc[-1] == 16020


def test_one_close_a_hundred_times_too_large(shared):
    with pytest.warns(UserWarning, match="2023-12-12"):
        closes = load_closes(shared / "faults/closes_one_day_100x.csv")
    assert (len(closes), closes.iloc[-1]) == (131, 5000) and closes.max() < 6000


def test_closes_that_begin_monthly_in_1800(shared):
    closes = load_closes(shared / "faults/closes_since_1800.csv")
    assert (len(closes), closes["2024-03-12"]) == (132, 5000)
