"""Matrices in either orientation, with their corners, side columns and stacks."""

import numpy as np
import pandas as pd
import pytest

from marketron_bayes import InputError, load_surface
from marketron_bayes.market.load import DatedChains
from marketron_bayes.market.quotes import read

CARRY = {"spot": 5000, "rate": 0.05, "dividend_yield": 0.015}
MONEYNESS = np.arange(32, 47) / 40


def grid(market, years=(0.1, 0.25, 0.5), moneyness=MONEYNESS):
    T = np.array(years)[:, None]
    return pd.DataFrame(market.vol(np.log(5000 * moneyness / market.forward(T)), T), list(years), moneyness)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("names", [("", ""), ("T", "K"), ("Maturity", "Strike"), ("Expiry (years)", "K/S")])
def test_numbers_along_both_edges(names, transposed, market, write):
    table = grid(market, (0.1, 0.25, 0.5, 1, 2))
    table, names = (table.T, names[::-1]) if transposed else (table, names)
    for corner in {names[0], "\\".join(names)}:
        market.check(load_surface(write(table.rename_axis(corner).to_csv()), **CARRY), expiries=3)


def test_edges_that_could_each_be_the_other_are_asked_about(market, write, advice):
    table = grid(market, (0.3, 0.45, 0.6, 1.2), np.arange(12, 65) / 40)
    path = write(table.T.to_csv())
    with pytest.raises(InputError, match="which edge has the strikes") as caught:
        load_surface(path, **CARRY)
    strikes_down, _ = advice(caught.value)
    assert strikes_down == {"columns": "moneyness=rows,T=columns"}
    market.check(load_surface(path, **strikes_down, **CARRY), expiries=2)


def test_the_user_can_name_every_part_even_with_a_number_in_the_corner(market, small, write):
    puts = small[small.type == "P"].assign(mid=(small.bid + small.ask) / 2)
    path = write(puts.pivot(index="strike", columns="expiry", values="mid").rename_axis("5000").to_csv())
    surface = load_surface(
        path, columns="strike=rows,expiry=columns,put_price=cells", date=market.date, **CARRY
    )
    market.check(surface, expiries=2)


@pytest.mark.parametrize(("corner", "labels"), [("Days", (73, 146)), ("Months", (2.4, 4.8))])
def test_the_corner_gives_the_unit_of_the_maturities(corner, labels, market, write):
    table = grid(market, (0.2, 0.4)).set_axis(labels).rename_axis(corner)
    market.check(load_surface(write(table.to_csv()), **CARRY), expiries=2)


def test_side_columns_in_any_order_and_written_once(market, write):
    days = np.array([37, 65, 100])
    table = grid(market, days / 365).rename(columns="{:.1%}".format).reset_index(drop=True)
    sides = {
        "Stichtag": [market.date, "", ""],
        "Spot": [5000, "", ""],
        "Forward": market.forward(days / 365),
        "Maturity": market.expiries[:3],
    }
    surface = load_surface(write(pd.DataFrame(sides).join(table)))
    market.check(surface, expiries=3)
    assert surface.quoted_at == "2024-03-13 16:00"


def test_a_calm_days_vols_are_not_prices_even_without_a_name(write):
    years, strike = np.array([0.08, 0.25, 0.5, 1, 2]), np.arange(3500.0, 5600.0, 250.0)
    at_the_money = 0.09 + 0.05 * np.sqrt(years)[:, None]
    values = (
        at_the_money - 0.7 * np.log(strike / 5000) * (1 + 0.02 * years[:, None]) ** -1 + 0.03 * years[:, None]
    )
    surface = load_surface(write(pd.DataFrame(values, years, strike).to_csv()), min_sd=-20, **CARRY)
    assert surface.quotes.query("strike == 5000")["iv"].tolist() == pytest.approx(values[:3, 6])


@pytest.mark.parametrize("layout", ["matrix", "long"])
def test_a_stack_of_dates_is_read_in_one_pass(layout, market, write, monkeypatch):
    days = pd.bdate_range("2024-02-12", "2024-02-23")  # The 19th is a holiday, on which a dealer still marks.
    text = ""
    for number, day in enumerate(days):
        table = grid(market).rename(columns="{:.1%}".format) + number / 100
        if layout == "long":
            table = table.stack().rename_axis(["T", "moneyness"]).rename("iv")
        text += f"Date:,{day:%d %b %Y}\nSpot:,{5000 + number}\n{table.to_csv()}\n"
    passes, original = [], read.read_columns
    monkeypatch.setattr(read, "read_columns", lambda *given: passes.append(1) or original(*given))
    chains = DatedChains(write(text), {"rate": 0.05, "dividend_yield": 0.015})
    assert list(chains.dates) == list(days.strftime("%Y-%m-%d")) and len(passes) == 1
    surface = chains.surface("2024-02-19")
    assert surface.spot == 5005
    np.testing.assert_allclose(
        surface.column("iv"), market.vol(surface.column("log_moneyness"), surface.column("T")) + 0.05
    )


def test_a_corner_that_contradicts_the_labels_is_asked_about(market, write):
    table = grid(market, (0.1, 0.25, 0.5, 1, 2)).rename_axis("Strike/Maturity")
    with pytest.raises(InputError, match="which edge has the strikes"):
        load_surface(write(table.to_csv()), **CARRY)


@pytest.mark.parametrize("header", ["Tenor,25DP,ATM,25DC", "Tenor,25D,50D,75D", "T\\Delta,0.25,0.5,0.75"])
def test_a_matrix_by_delta_is_refused_as_such(header, write):
    with pytest.raises(InputError, match="by delta"):
        load_surface(write(f"{header}\n1M,22,20,19\n2M,22,20,19\n"), **CARRY)


def test_a_dataframe_with_whole_strikes_as_its_index(market):
    market.check(load_surface(grid(market).T.set_axis((5000 * MONEYNESS).round().astype(int)), **CARRY), 3)


def test_labels_keep_their_own_decimal_mark_and_may_stand_on_the_right(market, write):
    table = grid(market).rename(columns="{:.1%}".format)
    table["Maturity"] = table.index
    expected = load_surface(grid(market), strikes=20, **CARRY).quotes
    surface = load_surface(write(table.to_csv(index=False, sep=";", decimal=",")), strikes=20, **CARRY)
    pd.testing.assert_frame_equal(surface.quotes, expected)
