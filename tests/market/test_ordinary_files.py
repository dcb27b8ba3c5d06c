"""Habits of vendors and analysts that must not cost a chain, and results that must not pass."""

import json

import numpy as np
import pandas as pd
import pytest

from marketron_bayes import InputError, load_surface
from marketron_bayes.market.quotes import symbols
from marketron_bayes.tables import dates

CARRY = {"spot": 5000, "rate": 0.05, "dividend_yield": 0.015}


def warned(surface, words):
    return any(words in warning for warning in surface.warnings)


@pytest.mark.parametrize(
    "symbol",
    [
        "SPXW_040524C4300",
        "SPXW_240405C4300",
        "SPXW__240405C04300000",
        "SPXW-5APR24-4300-C",
        "SPXW-USD-240405-4300-C",
        "SPXW 04/05/2024 4300.00 C",
        "SPXW Apr05'24 4300 CALL",
        "SPXW_2024-04-05_C_4300",
    ],
)
def test_symbols(symbol):
    root, expiry, kind, strike, _ = symbols.contract(symbol)
    assert (root, str(expiry), kind, strike) == ("SPXW", "2024-04-05", "C", 4300)


@pytest.mark.parametrize(
    "text", ["April-2024", "APR24", "2024-04", "202404", "04/2024", "24 Apr", "avril 2024"]
)
def test_months(text):
    assert dates.month(text) in ((4, 2024), (4, 24))


def test_expiries_in_the_names_of_files(market, small, write):
    paths = [
        write(part.drop(columns="expiry"), f"chain_2024-03-13_{pd.Timestamp(expiry):%d-%b-%Y}.csv")
        for expiry, part in small.groupby("expiry")
    ]
    market.check(load_surface(paths), expiries=2)
    path = write(paths[0].read_text(), "chain_2024-03-13.csv")
    with pytest.raises(InputError, match=r"no column for the expiry.*--expiry"):
        load_surface(path)
    market.check(load_surface(path, expiry="April 19, 2024"), expiries=1)


def test_a_month_that_may_be_a_day_is_asked_about(market, small, advice):
    chain = small.assign(expiry=small.expiry.map({"2024-04-19": "Apr 25", "2024-05-17": "May 28"}))
    with pytest.raises(InputError, match="a month and a year, or a month and a day") as caught:
        load_surface(chain)
    as_months, as_days = advice(caught.value)
    assert as_months == {"expiry": "2025-04-17,2028-05-19"}
    assert list(load_surface(chain, **as_days).expiries["expiry"]) == ["2024-04-25", "2024-05-28"]


def test_months_are_the_monthly_expiries(market, small, write):
    months = pd.to_datetime(small.expiry).dt.strftime("%b%y")
    market.check(load_surface(write(small.assign(expiry=months))), expiries=2)


def test_premiums_in_coins(market, write, advice):
    chain = market.chain(market.expiries[:2], hour=8, decimals=9)
    years = chain.expiry.map(lambda expiry: market.years(expiry, 8))
    unit = market.forward(years) * np.exp(-market.rate * years)
    name = "ETH-" + pd.to_datetime(chain.expiry).dt.strftime("%d%b%y-") + chain.strike.map("{:.0f}-".format)
    table = {"instrument_name": name + chain.type, "bid": chain.bid / unit, "ask": chain.ask / unit}
    path = write(pd.DataFrame(table).assign(timestamp="2024-03-13T16:00:00Z"))
    (deribit,) = advice(load_surface(path).warnings[1])
    market.check(load_surface(path, **deribit), expiries=2)


def test_billionths_and_codes_for_the_type(market, small, write):
    chain = small.assign(
        **{name: (small[name] * 1e9).round().astype("int64") for name in ("strike", "bid", "ask")}
    )
    market.check(load_surface(write(chain.assign(type=small.type.map({"C": 0, "P": 1})))), expiries=2)


def test_merged_frames_with_puts_first(market, small, write):
    calls, puts = (small[small.type == side].drop(columns="type") for side in "CP")
    market.check(load_surface(write(puts.merge(calls, on=["date", "expiry", "strike"]))), expiries=2)


def test_twins_a_tick_apart(market, small, occ):
    chain = small.assign(symbol=occ(small))
    surface = load_surface(pd.concat([chain.assign(ask=chain.ask + 0.05), chain]))
    market.check(surface, expiries=2)
    assert surface.dropped["wider quote of the same option"] == len(chain)


def test_json_keyed_by_expiry_and_strike(market, small, write):
    tree = {}
    for o in small.itertuples():
        side = {"C": "ce", "P": "pe"}[o.type]
        tree.setdefault(o.expiry, {}).setdefault(f"{o.strike:.2f}", {})[side] = {"bid": o.bid, "ask": o.ask}
    market.check(load_surface(write(json.dumps({"date": market.date, "chain": tree}))), expiries=2)


def test_tables_below_each_other_keep_their_own_titles(market, small, write):
    titles = {"C": "Calls", "P": "Puts"}
    text = "".join(
        f"Expiry: {expiry}\n{titles[kind]}\n{part[['strike', 'bid', 'ask']].to_csv(index=False)}\n"
        for (expiry, kind), part in small.groupby(["expiry", "type"])
    )
    market.check(load_surface(write(text), date=market.date), expiries=2)


def test_stacked_matrices_are_of_several_dates(market, write):
    matrix = market.vols().pivot(index="T", columns="strike", values="iv")
    path = write(f"Date:,12 Mar 2024\n{(matrix * 2).to_csv()}\nDate:,13 Mar 2024\n{matrix.to_csv()}")
    with pytest.raises(InputError, match="2 dates"):
        load_surface(path)
    market.check(load_surface(path, date=market.date, **CARRY), expiries=3)


def test_a_matrix_of_prices_is_not_read_as_vols(market, small, write):
    puts = small[small.type == "P"].assign(mid=(small.bid + small.ask) / 2)
    path = write(puts.pivot(index="expiry", columns="strike", values="mid").to_csv())
    surface = load_surface(path, date=market.date, **CARRY)
    market.check(surface, expiries=2)
    assert warned(surface, "holds put prices")


def test_two_underlyings_without_names(market, small, advice):
    scale = np.where(small.expiry == "2024-04-19", 1, 0.5)
    chain = small.assign(**{name: small[name] * scale for name in ("strike", "bid", "ask")})
    with pytest.raises(InputError, match="not of one underlying") as caught:
        load_surface(chain)
    market.check(load_surface(chain, **advice(caught.value)[0]), expiries=1)
    with pytest.raises(InputError, match="mixes underlyings"):
        load_surface(pd.concat([small, small.assign(**{n: small[n] * 8 for n in ("strike", "bid", "ask")})]))


def test_the_smile_of_a_volatility_index_is_noticed(market):
    strike = np.arange(12.0, 40.0)
    vols = pd.DataFrame(
        {"T": 0.1, "strike": strike, "forward": 20, "iv": 0.6 + 0.5 * np.abs(np.log(strike / 15))}
    )
    assert warned(load_surface(vols), "as for VIX options")


@pytest.mark.parametrize("paid", [(1, 1, 0.98, 0.975), (0.99, 0.975, 0.975, 0.975)])
def test_a_season_of_dividends_leaves_the_spot_alone(paid, market):
    chain = market.chain(strikes=np.arange(4400.0, 5600.0, 100.0))
    scale = chain.expiry.map(dict(zip(market.expiries, paid, strict=True)))
    surface = load_surface(
        chain.assign(**{name: chain[name] * scale for name in ("strike", "bid", "ask")}, spot=5000)
    )
    assert (surface.spot, surface.warnings) == (5000, ())


@pytest.mark.parametrize("repeats_header", [False, True])
@pytest.mark.parametrize("heading", ["{:%B %d, %Y}", "Expires {:%Y-%m-%d},,", "{:%b %Y}"])
def test_an_expiry_above_each_group(heading, repeats_header, market, small, write):
    header, text = "type,strike,bid,ask\n", ""
    for expiry, part in small.groupby("expiry"):
        line = heading.format(pd.Timestamp(expiry))
        text += (f'"{line}"' if ", " in line else line) + "\n" + header * repeats_header
        text += part[["type", "strike", "bid", "ask"]].to_csv(index=False, header=False)
    path = write(text if repeats_header else header + text)
    market.check(load_surface(path, date=market.date), expiries=2)


def test_a_type_above_each_group(market, small, write):
    parts = {
        kind: part.drop(columns="type").to_csv(index=False, header=False)
        for kind, part in small.groupby("type")
    }
    path = write(f"date,expiry,strike,bid,ask\nPuts\n{parts['P']}Calls\n{parts['C']}")
    market.check(load_surface(path), expiries=2)


@pytest.mark.parametrize(
    "header",
    [
        "obs_date,dtExpiration,strike_prc,call_or_put_flag,best_bid_px,best_ask_px",
        "ValDate,OptExpiryDate,StrikeLevel,whatever,closingBidPrice,closingAskPrice",
    ],
)
def test_headers_with_filler_words(header, market, small):
    market.check(load_surface(small.set_axis(header.split(","), axis=1)), expiries=2)


def test_row_names_that_r_leaves_out_of_the_header(market, small, occ, write):
    rows = small[["bid", "ask"]].set_index(occ(small)).to_csv(sep=" ", header=False, quoting=2)
    market.check(load_surface(write(f'"Bid" "Ask"\n{rows}'), date=market.date), expiries=2)


def test_a_chinese_expiry_on_a_holiday_is_postponed():
    assert str(symbols.contract("MO2402-P-5000").expiry) == "2024-02-19"


@pytest.mark.parametrize("expiry", [None, "%Y%m", "%Y-%m-%d"])
def test_a_last_trade_date_ahead_is_the_last_trading_day(expiry, market, small):
    chain = small.rename(columns={"expiry": "last_trade_date"})
    if expiry:
        chain["expiry"] = pd.to_datetime(small.expiry).dt.strftime(expiry)
    surface = load_surface(chain)
    market.check(surface, expiries=2)
    assert not warned(surface, "date")


@pytest.mark.parametrize(
    ("name", "title", "exchange"),
    [
        ("options CAC 40.csv", "", "XPAR"),
        ("banknifty_2024.csv", "", "XNSE"),
        ("chain.csv", "Euro Stoxx 50 options\n", "XEUR"),
        ("spx_against_dax.csv", "", "XNYS"),
    ],
)
def test_an_index_in_the_name_or_title_brings_its_exchange(name, title, exchange, small, write):
    surface = load_surface(write(title + small.to_csv(index=False), name))
    assert surface.exchange == exchange
    assert warned(surface, "--exchange overrides") == (exchange != "XNYS")
