"""Which trading day each row of a price history belongs to, and whether the last row is a close at all."""

import datetime as dt

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock, exchanges
from marketron_bayes.market.exchanges import Exchange
from marketron_bayes.tables import dates

HOUR_SHIFTS = sorted(range(-12, 25), key=abs)  # How far a timestamp may be from its trading day.
SATURDAY_SESSIONS_UNTIL = pd.Timestamp("1990-01-01")  # New York had them until 1952, and Tokyo until 1989.
RECENT_ROWS = 20


def trading_days(name: str, moments: np.ndarray, exchange: Exchange | None, notes: list[str]) -> pd.Series:
    """The day to which each close belongs. What the user should know is appended to `notes`.

    A timestamp in another zone than the exchange's may fall on the day before or after. That shows as closes on
    days without a session, so the timestamps are shifted by the number of hours that removes those.
    """
    zone = exchange.tz if exchange else None
    stamps = pd.Series([dates.on_clock(each, zone) for each in moments], dtype="datetime64[ns]")

    def shifted(hours: int) -> pd.Series:
        return (stamps + pd.Timedelta(hours=hours)).dt.normalize()

    def count_closed(days: pd.Series) -> int:
        is_open = clock.are_sessions(exchange, days) if exchange else days.dt.day_of_week < 5
        return int((~is_open & ~((days.dt.day_of_week == 5) & (days < SATURDAY_SESSIONS_UNTIL))).sum())

    closed = {hours: count_closed(shifted(hours)) for hours in HOUR_SHIFTS}
    fewest = min(closed.values())
    if closed[0] > len(stamps) / 25 and fewest < closed[0] / 4:
        if not exchange and not clock.is_timed(stamps).any():
            raise InputError(
                f"{name} has {closed[0]} closes on weekends, and none if its dates are moved by a day, as when a "
                "time zone was dropped. Say whose calendar holds with --exchange, as in --exchange XEUR."
            )
        days = shifted(int(np.median([hours for hours, count in closed.items() if count == fewest])))
        notes.append(
            f"The timestamps of {name} fall on days without a session, as those of another time zone do; "
            f"{stamps.max():%Y-%m-%d %H:%M} is taken to be the close of {days.max():%Y-%m-%d}."
        )
        return days
    late = [each for each in moments if each.utcoffset() == dt.timedelta() and each.hour >= 22]
    if not exchange and late and len(late) == len(moments) and closed[2] == closed[0]:
        raise InputError(
            f"{name} has timestamps such as {late[0]:%Y-%m-%d %H:%M} UTC, which may belong to that day or the "
            "next. Say whose clock holds with --exchange, as in --exchange XEUR."
        )
    if len(stamps) / 25 < closed[0] < len(stamps) / 4:
        notes.append(
            f"{name} has {closed[0]} closes on days without a session. Check the order of day and month in its "
            "dates, and --exchange."
        )
    return shifted(0)


def first_daily_row(moments: np.ndarray) -> int:
    """Where daily rows begin, in a history in date order that starts with monthly or weekly ones; else 0."""
    gaps = np.diff([each.toordinal() for each in moments])
    for row in np.flatnonzero(gaps <= 4):
        if np.median(gaps[row : row + 5]) <= 1:
            return int(row) if row >= 3 else 0
    return 0


def live_row_time(moments: np.ndarray, exchange: Exchange | None, saved: dt.datetime) -> pd.Timestamp | None:
    """The local time of the last row, if it was taken before that day's close.

    It shows in a time of day that the other rows do not have, or in a source that was `saved` before the close.
    """
    recent = [pd.Timestamp(each) for each in moments[-RECENT_ROWS:]]
    exchange = exchange or _exchange_of(recent[:-1])
    *earlier, last = (pd.Timestamp(dates.on_clock(each, exchange.tz)) for each in recent)
    close = clock.hours(exchange, last.normalize())[1]
    usual = pd.Series([each.time() for each in earlier]).value_counts()
    stands_out = len(earlier) > 1 and usual.iloc[0] >= 0.8 * len(earlier) and last.time() != usual.index[0]
    # A change of the clocks moves a timestamp by a whole hour.
    clocks_changed = (
        stands_out
        and abs(last.hour - usual.index[0].hour) in (1, 23)
        and ((last.minute, last.second) == (usual.index[0].minute, usual.index[0].second))
    )
    if stands_out and not clocks_changed and last.normalize() < last < close - pd.Timedelta(minutes=1):
        return last
    saved_at = pd.Timestamp(dates.on_clock(saved, exchange.tz))
    return saved_at if last.normalize() <= saved_at < close else None


def _exchange_of(stamps: list[pd.Timestamp]) -> Exchange:
    """The first exchange in whose zone these are written, or at whose midnight, open or close they fall."""
    if not stamps or stamps[-1].tzinfo is None:
        return exchanges.NEW_YORK
    at_usual_hour = [
        each for each in exchanges.EXCHANGES if exchanges.hour_at(each, stamps[-1]) in (0, *each.hours)
    ]
    return next(iter(exchanges.in_zone_of(stamps[-1]) or at_usual_hour), exchanges.NEW_YORK)
