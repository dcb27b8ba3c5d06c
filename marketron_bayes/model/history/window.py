"""From a series of closes to the history that the filter reads."""

import datetime
import math
from pathlib import Path

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market.closes import load_closes
from marketron_bayes.market.jumps import check_returns
from marketron_bayes.model.history.filter import History
from marketron_bayes.tables import dates

FEWEST_RETURNS = 100
LONGEST_GAP = 10  # calendar days; the longest modern closure of a large exchange is about a week


def closes_until(
    source: str | Path | pd.Series | pd.DataFrame, until: str | datetime.date, exchange: str | None = None
) -> pd.Series:
    """The closes up to `until`, which they must reach but for a closure of the market."""
    closes = load_closes(source, until=until, exchange=exchange)
    if (pd.Timestamp(dates.given("--until", until)) - closes.index[-1]).days > LONGEST_GAP:
        raise InputError(
            f"The last close before {until} is on {closes.index[-1]:%Y-%m-%d}. "
            "Give a history that reaches that day, or an earlier --until."
        )
    return closes


def last_years(closes: pd.Series, years: float) -> pd.Series:
    """The closes of the last `years` years, if they are daily and enough."""
    if not 0 < years < math.inf:
        raise InputError(f"years must be a positive number, but is {years}.")
    window = closes[(closes.index[-1] - closes.index).days <= years * 365.25]
    if len(window) <= FEWEST_RETURNS:
        raise InputError(
            f"The {years:g} years to {closes.index[-1]:%Y-%m-%d} hold {len(window) - 1} returns, and at "
            f"least {FEWEST_RETURNS} are needed. Give a longer daily history, or raise --years."
        )
    gaps = np.asarray((window.index[1:] - window.index[:-1]).days)
    if np.median(gaps) > 1:
        raise InputError(f"The closes are typically {np.median(gaps):g} days apart. Give daily closes.")
    if gaps.max() > LONGEST_GAP:
        before, after = window.index[gaps.argmax() : gaps.argmax() + 2]
        raise InputError(
            f"There is no close between {before:%Y-%m-%d} and {after:%Y-%m-%d}. "
            "Fill the gap, or lower --years so that the window starts after it."
        )
    unchanged = np.mean(np.diff(window) == 0)
    if unchanged > 0.2:
        raise InputError(
            f"{unchanged:.0%} of the closes repeat the one before, which the model would read as no "
            "volatility. Give trading days only, with unrounded prices."
        )
    check_returns(window)
    return window


def day_length(first: str | pd.Timestamp, last: str | pd.Timestamp, returns: int) -> float:
    """In years. Every trading day takes an equal share of the window's time."""
    return (pd.Timestamp(last) - pd.Timestamp(first)).days / 365 / returns


def as_history(window: pd.Series, carry: float) -> History:
    """Log prices from the last close."""
    if not abs(carry) < 1:
        raise InputError(f"carry is a yearly rate as a fraction, such as 0.02 for 2%, but is {carry}.")
    dt = day_length(window.index[0], window.index[-1], len(window) - 1)
    return History(np.log(window.to_numpy(float) / window.iloc[-1]), dt, float(carry))
