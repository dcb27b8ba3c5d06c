"""Errors in a price history are caught before any sampling, and true crashes are not taken for errors."""

import os

import numpy as np
import pandas as pd
import pytest

from marketron_bayes import InputError, estimate_physical, load_closes
from marketron_bayes.market.jumps import check_returns

pytestmark = pytest.mark.filterwarnings("error::marketron_bayes.market.closes.UnreadableCloses")
DAYS = pd.bdate_range(end="2024-03-12", periods=300)
RETURNS = 0.01 * np.random.default_rng(0).standard_normal(len(DAYS))


def history(start=0, returns=()):
    """Calm closes, with these log returns from row `start` on."""
    steps = RETURNS.copy()
    steps[start : start + len(returns)] = returns
    return pd.Series(5000 * np.exp(np.cumsum(steps)), DAYS)


@pytest.mark.parametrize(
    ("row", "factor"), [(150, 1 / 2), (150, 2 / 3), (150, 3 / 4), (150, 10), (150, 1 / 100), (299, 1 / 2)]
)
def test_a_split_or_a_change_of_units_is_refused(row, factor):
    with pytest.warns(UserWarning, match="as after a split"):
        closes = load_closes(history(row, [np.log(factor)]))
    with pytest.raises(InputError, match=f"on {DAYS[row]:%Y-%m-%d}.*Give adjusted closes"):
        check_returns(closes)
    check_returns(closes[DAYS[row] :])


def test_a_split_stops_an_estimate_before_it_samples():
    with pytest.warns(UserWarning), pytest.raises(InputError, match="a factor of 2 "):
        estimate_physical(history(150, [np.log(0.5)]), until="2024-03-12")


@pytest.mark.parametrize(
    ("row", "returns"),
    [
        (150, [-0.03, -0.02, -0.05, -0.23, 0.05, 0.09, -0.04, 0, -0.09, 0.02, 0, 0.05]),  # as in October 1987
        (150, [-0.4, 0.07, -0.01, -0.07, 0.04, -0.02, -0.06, -0.05, 0.08, 0.01]),
        (299, [-0.23]),
    ],
)
def test_a_crash_passes(row, returns):
    closes = load_closes(history(row, returns))
    check_returns(closes)
    assert len(closes) == len(DAYS)


def test_a_lone_crash_among_calm_days_passes_with_a_warning():
    with pytest.warns(UserWarning, match="Unless it is a true crash"):
        check_returns(load_closes(history(150, [-0.23])))


@pytest.mark.parametrize(
    ("rows", "factor"),
    [([70], 100), ([70], 0.1), ([70], 1.2), ([70, 71, 72], 100), ([0], 100), ([299], 0.01)],
)
def test_stray_closes_are_left_out_and_named(rows, factor):
    closes = history()
    closes.iloc[rows] *= factor
    with pytest.warns(UserWarning, match=f"far from the neighbouring days.* on {DAYS[rows[0]]:%Y-%m-%d}"):
        assert list(load_closes(closes).index) == list(DAYS.delete(rows))


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y%m%d"])
def test_a_history_of_centuries_starts_with_its_daily_rows(spelling, write):
    monthly = pd.date_range("1789-05-01", "1885-01-01", freq="MS")
    daily = pd.bdate_range("1885-02-16", periods=300, freq="C", weekmask="Mon Tue Wed Thu Fri Sat")
    table = pd.DataFrame({"Date": monthly.append(daily).strftime(spelling), "Open": 1.0, "Close": 2.0})
    closes = load_closes(write(table))
    assert list(closes.index) == list(daily)
    assert ["are not daily" in note for note in closes.attrs["warnings"]] == [True]


def test_two_digit_years_lie_in_the_past(write):
    closes = load_closes(write("Date,Close\n12/30/69,1\n12/31/69,2\n1/2/70,3\n"))
    assert list(closes.index.year) == [1969, 1969, 1970]


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Berlin"])
@pytest.mark.parametrize(("last_time", "is_close"), [("14:23:11", False), ("17:40:02", True)])
def test_a_live_last_row_is_no_close(zone, last_time, is_close, write):
    opens = pd.Timedelta(hours=9.5 if zone.startswith("America") else 9)
    stamps = (DAYS[:-1] + opens).append(DAYS[-1:] + pd.Timedelta(last_time)).tz_localize(zone)
    path = write(
        pd.DataFrame({"timestamp": stamps.as_unit("s").astype("int64"), "close": history().to_numpy()})
    )
    if is_close:
        assert load_closes(path).index[-1] == DAYS[-1]
    else:
        with pytest.warns(UserWarning, match="at 14:23, before that day's close"):
            assert load_closes(path).index[-1] == DAYS[-2]


def test_a_file_saved_during_the_last_session_has_no_close_for_it(write):
    path = write(history().rename_axis("Date").rename("Close").reset_index())
    noon = pd.Timestamp("2024-03-12 13:00", tz="America/New_York").timestamp()
    os.utime(path, (noon, noon))
    with pytest.warns(UserWarning, match="before that day's close"):
        assert load_closes(path).index[-1] == DAYS[-2]
    assert load_closes(path, exchange="XEUR").index[-1] == DAYS[-1]


def test_columns_by_position_need_no_header(write):
    path = write("7,2024-03-11,1,4990\n7,2024-03-12,2,5000\n")
    assert list(load_closes(path, columns="date=#2,close=#4")) == [4990, 5000]


def test_real_histories_pass_whole(shared):
    for path in (shared / "data/history").iterdir():
        check_returns(load_closes(path))
