"""The price history that was known when a chain was quoted."""

import math
import re
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock, exchanges
from marketron_bayes.market.closes import load_closes
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.history.window import LONGEST_GAP

Closes: TypeAlias = str | Path | pd.Series | pd.DataFrame
# A spot further than this from the last close, in daily deviations at the chain's own vol, is another instrument's.
LARGEST_MOVE = 4.0
TRADING_DAYS = 252
CHAIN_FLAGS = re.compile("--columns|--date-order|--decimal-mark")


def read_beside_chain(source: Closes, exchange: str | None, until: pd.Timestamp | None = None) -> pd.Series:
    """`load_closes` for a command whose reading flags describe the chain, so that no message may advise them."""
    try:
        return load_closes(source, until=until, exchange=exchange)
    except InputError as error:
        sentences = re.split(r"(?<=\.) (?=[A-Z])", str(error))
        if "--until" in sentences[-1]:
            remedy = "Give closes that begin years before the quotes."
        elif CHAIN_FLAGS.search(sentences[-1]):
            remedy = (
                "Save the closes with the headers date and close, dates as YYYY-MM-DD, and decimal points."
            )
        else:
            raise
        raise InputError(" ".join([*sentences[:-1], remedy])) from error


def precedes_the_close(surface: Surface) -> bool:
    """Whether the quotes were made before the close of their own day. A bare date stands for its close."""
    moment, exchange = pd.Timestamp(surface.quoted_at), exchanges.named(surface.exchange)
    day = moment.normalize()
    # The daily close of a market that never shuts is its price at midnight.
    close = clock.hours(exchange, day)[1] if exchange.calendar else day + clock.DAY
    return day < moment < close


def history_until_quotes(source: Closes, surface: Surface) -> pd.Series:
    """The closes that precede the quotes. For quotes within a session, the chain's spot is that day's price.

    Args:
        source: Daily closes, as for `load_closes`.
        surface: The quotes.

    Returns:
        Prices by date. If the history does not end on a close of the quotes' date, `attrs["warnings"]` says how.
    """
    if not surface.quoted_at:
        raise InputError("The quotes carry no date, so the closes have no end. Give it with --date.")
    day, intraday = pd.Timestamp(surface.quoted_at).normalize(), precedes_the_close(surface)
    closes = read_beside_chain(source, surface.exchange, day - clock.DAY if intraday else day)
    last_day, last = closes.index[-1], float(closes.iloc[-1])
    if (day - last_day).days > LONGEST_GAP:
        raise InputError(
            f"The last close before the quotes of {day:%Y-%m-%d} is on {last_day:%Y-%m-%d}. "
            "Give a history that reaches that day."
        )
    if not intraday or last_day < previous_session(surface):
        return closes
    notes, move = list(closes.attrs["warnings"]), math.log(surface.spot / last)
    opening = f"The quotes are of {surface.quoted_at}, before that day's close, which is therefore not used."
    if abs(move) <= LARGEST_MOVE * surface.expiries["atm_iv"].iloc[0] / math.sqrt(TRADING_DAYS):
        dates = closes.index.append(pd.DatetimeIndex([day], name="date"))
        closes = pd.Series(np.append(closes, surface.spot), dates, name="close")
        ending = f"the chain's spot, {math.expm1(move):+.2%} from the close of {last_day:%Y-%m-%d}"
    else:
        ending = (
            f"the close of {last_day:%Y-%m-%d} and lacks the move since then, because the chain's spot of "
            f"{surface.spot:.6g} is too far from that close of {last:.6g} to continue it"
        )
    closes.attrs["warnings"] = [*notes, f"{opening} The history ends with {ending}."]
    return closes


def previous_session(surface: Surface) -> pd.Timestamp:
    """The last trading day before that of the quotes."""
    day = pd.Timestamp(surface.quoted_at).normalize()
    return clock.session_from(exchanges.named(surface.exchange), day - clock.DAY, -1)
