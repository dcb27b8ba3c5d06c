"""Which day's quotes these are, and how long each option has to run."""

import numpy as np
import pandas as pd
import pytest

from marketron_bayes import InputError, load_surface
from marketron_bayes.market.load import DatedChains


@pytest.mark.parametrize(
    ("downloaded", "quoted"),
    [
        ("Mar 13 2024 @ 14:03 ET", "2024-03-13 14:03"),
        ("Mar 13 2024 @ 21:00 ET", "2024-03-13 16:00"),
        ("Mar 13 2024 @ 06:00 ET", "2024-03-12 16:00"),
        ("Mar 31 2024 @ 12:00 ET", "2024-03-28 16:00"),  # Easter Sunday, after Good Friday
        ("Nov 25 2023 @ 12:00 ET", "2023-11-24 13:00"),  # the half day after Thanksgiving
    ],
)
def test_a_download_time_goes_back_to_the_last_trading(downloaded, quoted, market, write):
    path = write(f"{downloaded}\n{market.chain().drop(columns='date').to_csv(index=False)}")
    assert load_surface(path).quoted_at == quoted


def test_no_date_is_asked_for(market):
    chain = market.chain().drop(columns="date")
    with pytest.raises(InputError, match=r"no quote date\. Give it: --date"):
        load_surface(chain)
    assert DatedChains(chain, {}).dates == {}
    market.check(load_surface(chain, date=market.date))


def test_several_dates_are_never_merged(market, write):
    chain = market.chain()
    other = chain.assign(date="2024-03-11", bid=chain.bid + 1, ask=chain.ask + 1)
    for source in (pd.concat([other, chain]), [write(chain, "a.csv"), write(other, "b.csv")]):
        assert list(DatedChains(source, {"strikes": 5}).dates) == ["2024-03-11", "2024-03-13"]
        for date in (None, "2024-03-12"):
            with pytest.raises(InputError, match="2 dates, from 2024-03-11 to 2024-03-13"):
                load_surface(source, date=date)
        market.check(load_surface(source, date="2024-03-13"))


def test_several_times_of_day(market):
    chain = market.chain()
    late = chain.assign(date="2024-03-13 16:10", bid=chain.bid + 1, ask=chain.ask + 1)
    both = pd.concat([late, chain.assign(date="2024-03-13 16:00")])
    assert load_surface(both).quoted_at == "2024-03-13 16:10"
    market.check(load_surface(both, date="2024-03-13 16:05"))


def test_several_underlyings(market):
    chain = market.chain()
    both = pd.concat(
        [chain.assign(underlying="^SPX"), chain.assign(underlying="XSP", strike=chain.strike / 10)]
    )
    with pytest.raises(InputError, match=r"2 underlyings.*--underlying"):
        load_surface(both)
    market.check(load_surface(both, underlying="spx"))


@pytest.mark.parametrize("label", [{"root": ("SPX", "SPXW")}, {"am_settlement": (1, 0)}, {}])
@pytest.mark.parametrize("step", [1, -1])
def test_morning_and_evening_series_are_not_mixed(label, step, market):
    series = [market.chain(hour=9.5), market.chain()]
    series = [
        chain.assign(**{name: values[i] for name, values in label.items()}) for i, chain in enumerate(series)
    ]
    surface = load_surface(pd.concat(series[::step]))
    market.check(surface)
    assert surface.column("T")[0] == pytest.approx(37 / 365)
    assert surface.dropped["other series of the same date"] > 80


def test_unlabelled_series_in_no_order_are_left_out(market):
    chain = pd.concat([market.chain(), market.chain(market.expiries[:1], hour=9.5)]).sample(
        frac=1, random_state=0
    )
    surface = load_surface(chain)
    market.check(surface, expiries=3)
    assert "2024-04-19 has more than one series" in surface.warnings[0]


def test_morning_settlement_shortens_the_maturity(market):
    surface = load_surface(market.chain(hour=9.5).assign(root="SPX"))
    market.check(surface)
    assert surface.column("T")[0] == pytest.approx((37 - 6.5 / 24) / 365)


def test_saturday_expiries_settle_in_the_session_before(market):
    saturdays = dict(
        zip(market.expiries, ["2014-04-19", "2014-05-17", "2014-06-21", "2014-08-16"], strict=True)
    )
    chain = market.chain().assign(date="2014-03-13", underlying="SPX")
    expiries = load_surface(chain.assign(expiry=chain.expiry.map(saturdays))).expiries
    assert list(expiries["expiry"][:2]) == ["2014-04-17", "2014-05-16"]  # the 18th was Good Friday
    np.testing.assert_allclose(expiries["T"][:2] * 365, np.array([35, 64]) - 6.5 / 24)


def test_expired_rows(market):
    chain = market.chain()
    surface = load_surface(pd.concat([chain, chain[:5].assign(expiry="2024-03-08")]))
    assert surface.dropped["expired"] == 5
    with pytest.raises(InputError, match="Every option has expired"):
        load_surface(chain.assign(date="2025-01-02"))


@pytest.mark.parametrize("label", [{"root": "SPX"}, {"underlying": "SPX"}])
def test_am_settled_series_named_by_their_thursday(label, market):
    chain = market.chain(market.expiries[:2], hour=9.5).assign(**label)
    chain["expiry"] = pd.to_datetime(chain.expiry) - pd.Timedelta(days=1)
    market.check(load_surface(chain), expiries=2)
    for chosen in ("2024-04-18", "2024-04-19"):
        market.check(load_surface(chain, expiry=chosen), expiries=1)


@pytest.mark.parametrize(
    ("label", "expiries"),
    [
        ({"root": "SPXW"}, ["2024-04-18", "2024-05-16"]),
        ({"underlying": "SPX"}, ["2024-04-18", "2024-04-25"]),
        ({"underlying": "SPX", "settlement": "PM"}, ["2024-04-18", "2024-05-16"]),
    ],
)
def test_pm_settled_thursdays_stay(label, expiries, market):
    surface = load_surface(market.chain(expiries).assign(**label))
    market.check(surface, expiries=2)
    assert list(surface.expiries["expiry"]) == expiries


@pytest.mark.parametrize(
    ("quoted", "counted_to", "remark"),
    [("2013-03-12", 4, True), ("2013-03-15", 4, False), ("2013-03-11", 5, False)],
)
def test_day_counts_to_saturday_expiries(quoted, counted_to, remark, market):
    vols = market.vols()
    saturday = pd.to_datetime(vols["T"].map({0.1: "2013-04-20", 0.2: "2013-05-18", 0.4: "2013-06-22"}))
    days = (saturday - pd.Timestamp(quoted)).dt.days - (5 - counted_to)
    surface = load_surface(vols.assign(expiry=saturday, T=days / 365.25, spot=5000))
    assert surface.quoted_at[:10] == quoted
    assert any("If they run to the Saturdays, say --date 2013-03-13" in w for w in surface.warnings) == remark
