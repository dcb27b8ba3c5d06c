"""A book of options is read through the same decoding as a chain."""

import numpy as np
import pandas as pd
import pytest

from marketron_bayes import InputError, load_surface
from marketron_bayes.market.portfolio import maturity, read_portfolio

PLAIN = "expiry,strike,type,quantity\n{},4500,put,1\n{},5200,call,-1.5\n"
BOOKS = {
    "iso": PLAIN.format("2024-04-19", "2024-05-17"),
    "american": PLAIN.format("4/19/2024", "5/17/2024"),
    "words": PLAIN.format("19 Apr 2024", '"May 17, 2024"'),
    "serial": PLAIN.format(45401, 45429) + "Total,9700,,-0.5\n",
    "compact": PLAIN.format(20240419, 20240517),
    "german": "Buch\n\nVerfall;Basispreis;Typ;Quantity\n19.04.2024;4.500;P;1\n17.05.2024;5.200;C;-1,5\n",
    "broker": "Symbol,Qty\nSPXW240419P04500000,1\nSPXW240517C05200000,(1.5)\nTotal,-0.5\n",
    "sides": "Side,Expiration,Strike Price,Right,Contracts\nBuy,4/19/24,4500,PUT,1\nSell,5/17/24,5200,CALL,1.5\n",
    "days": "dte,strike,type,position\n37,4500,put,1\n65,5200,call,-1.5\n,,,-0.5\nSaved on 13 March 2024\n",
}


@pytest.fixture(scope="module")
def surface(small):
    return load_surface(small)


@pytest.mark.parametrize("name", BOOKS)
def test_spellings(name, surface, write):
    book = read_portfolio(surface, write(BOOKS[name]))
    np.testing.assert_allclose(book["T"], np.array([37, 65]) / 365)
    assert book.drop(columns="T").to_numpy().tolist() == [["put", 4500, 1], ["call", 5200, -1.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            PLAIN.format("06/07/2024", "07/08/2024"),
            "day or the month first. Write the expiries as YYYY-MM-DD",
        ),
        (PLAIN.format("2024-04-19", "soon"), "Cannot read the expiry 'soon'"),
        (PLAIN.format("2024-04-19", "2024-05-17") + ",,put,1\n", "Cannot read the expiry ''"),
        ("symbol,type,qty\nSPXW240419P04500000,call,1\n", "disagrees with the rest of its row"),
        ("T,strike,type,side,qty\n0.1,4500,put,buy,-1\n", "Write buy or sell beside a positive quantity"),
    ],
)
def test_refusals(text, message, surface, write):
    with pytest.raises(InputError, match=message):
        read_portfolio(surface, write(text))


def test_an_unlisted_expiry_follows_the_calendar(surface):
    assert maturity(surface, pd.Timestamp("2024-07-03")) * 365 == pytest.approx(112 - 3 / 24)
    assert maturity(surface, "3M") == maturity(surface, 0.25) == 0.25


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("symbol,qty\nSPX240419P04500000,1\n", 37 - 6.5 / 24),  # The surface has this date's PM series.
        ("symbol,qty\nSPX240621P04500000,1\n", 100 - 6.5 / 24),
        ("symbol,qty\nSPXW240621P04500000,1\n", 100),
        ("root,expiry,strike,type,qty\nSPX,2024-04-18,4500,P,1\n", 37 - 6.5 / 24),  # its last trading day
        ("root,expiry,strike,type,qty\nSPXW,2024-04-18,4500,P,1\n", 36),
        ("expiry,settlement,strike,type,qty\n2024-04-19,AM,4500,P,1\n", 37 - 6.5 / 24),
    ],
)
def test_a_leg_settles_at_the_hour_of_its_own_series(text, days, surface, write):
    assert read_portfolio(surface, write(text))["T"][0] * 365 == pytest.approx(days)


def test_a_pm_settled_leg_does_not_take_the_hour_of_an_am_settled_surface(market, write):
    surface = load_surface(market.chain(market.expiries[:2], hour=9.5).assign(root="SPX"))
    book = read_portfolio(surface, write("symbol,qty\nSPXW240419P04500000,1\nSPX240419P04500000,1\n"))
    np.testing.assert_allclose(book["T"] * 365, [37, 37 - 6.5 / 24])
    assert maturity(surface, "2024-04-19") == book["T"][1]
