"""When quotes were made and when options expire. Times are on the exchange's own wall clock."""

import functools

import numpy as np
import pandas as pd

from marketron_bayes.market.exchanges import NEW_YORK, SPECIAL_SETTLEMENT_HOURS, Exchange

DAY, YEAR = pd.Timedelta(days=1), pd.Timedelta(days=365)
# Outside this span, every weekday counts as a session.
CALENDAR_SPAN = pd.Timestamp("1990-01-01"), pd.Timestamp("2040-12-31")
# Cboe trades these overnight: from 03:00 since the first date, and from the evening before since the second.
NIGHT_INDICES = ("SPX", "XSP", "VIX")
EARLY_HOURS_SINCE, WHOLE_NIGHT_SINCE = pd.Timestamp("2015-03-09"), pd.Timestamp("2021-11-22")
MUMBAI_TUESDAYS_SINCE = pd.Timestamp("2025-09-01")  # Its monthly expiry then moved from Thursday to Tuesday.


@functools.cache
def _schedule(name: str) -> pd.DataFrame:
    """The open and the close of each session."""
    import exchange_calendars

    first, last = CALENDAR_SPAN
    try:
        calendar = exchange_calendars.get_calendar(name, start=first, end=last)
    except ValueError:  # This calendar records its holidays for fewer years.
        kind = type(exchange_calendars.get_calendar(name))
        calendar = kind(start=max(first, kind.bound_min() or first), end=min(last, kind.bound_max() or last))
    return calendar.schedule[["open", "close"]].apply(
        lambda times: times.dt.tz_convert(calendar.tz).dt.tz_localize(None)
    )


def are_sessions(exchange: Exchange, days: pd.Series) -> pd.Series:
    """Whether the exchange trades on each of these days."""
    if not exchange.calendar:
        return days.notna()
    sessions = _schedule(exchange.calendar).index
    return days.isin(sessions).where(days.between(sessions[0], sessions[-1]), days.dt.day_of_week < 5)


@functools.lru_cache(maxsize=4096)
def is_session(exchange: Exchange, day: pd.Timestamp) -> bool:
    return bool(are_sessions(exchange, pd.Series([day])).iloc[0])


def hours(exchange: Exchange, day: pd.Timestamp) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The open and the close of a day. One without a session is given the usual hours."""
    if exchange.calendar and day in (schedule := _schedule(exchange.calendar)).index:
        return schedule["open"][day], schedule["close"][day]
    return day + pd.Timedelta(hours=exchange.hours[0]), day + pd.Timedelta(hours=exchange.hours[1])


def session_from(exchange: Exchange, day: pd.Timestamp, step: int) -> pd.Timestamp:
    """The first session on the way from `day`, forwards (1) or backwards (-1)."""
    while not is_session(exchange, day):
        day += step * DAY
    return day


def is_timed(stamps: pd.Series) -> pd.Series:
    """Whether each timestamp has a time of day. Midnight counts as none."""
    return stamps.notna() & (stamps != stamps.dt.normalize())


def on_wall_clock(exchange: Exchange, written: pd.Series, offset: pd.Series) -> pd.Series:
    """Move times that were written `offset` seconds ahead of UTC to the exchange's clock. Others stay as they are."""
    if offset.isna().all():
        return written
    instants = (written - pd.to_timedelta(offset, unit="s")).dt.tz_localize("UTC")
    return written.mask(
        offset.notna() & is_timed(written), instants.dt.tz_convert(exchange.tz).dt.tz_localize(None)
    )


def is_overnight(exchange: Exchange, stamp: pd.Timestamp) -> bool:
    """Whether this time lies in an overnight session. Cboe's comes before a day's session, and others' after."""
    if not exchange.night or not exchange.calendar:
        return False
    day, hour = stamp.normalize(), (stamp - stamp.normalize()) / pd.Timedelta(hours=1)
    begins, ends = exchange.night
    if ends <= hour < begins:
        return False
    evening = day if hour >= begins else day - DAY
    if exchange.code != NEW_YORK.code:
        return is_session(exchange, evening)
    held = evening + DAY >= (EARLY_HOURS_SINCE if 3 <= hour < ends else WHOLE_NIGHT_SINCE)
    return held and is_session(exchange, evening + DAY)


def last_trading_moment(exchange: Exchange, stamp: pd.Timestamp, *, overnight: bool = False) -> pd.Timestamp:
    """The time itself while the market is open, else the close before it. A bare date is its close."""
    day = stamp.normalize()
    if stamp != day:
        if not exchange.calendar or (overnight and is_overnight(exchange, stamp)):
            return stamp
        if stamp < hours(exchange, day)[0]:
            day -= DAY
    close = hours(exchange, session_from(exchange, day, -1))[1]
    return close if stamp == stamp.normalize() else min(stamp, close)


def settlement_time(
    exchange: Exchange, day: pd.Timestamp, underlying: str = "", *, am_settled: bool | None = None
) -> pd.Timestamp:
    """When an option of that day expires. `am_settled` says at the open or at the close, where that is known."""
    opens, closes = hours(exchange, day)
    if am_settled is not None or exchange.settles is None:
        return opens if am_settled else closes
    return min(closes, day + pd.Timedelta(hours=SPECIAL_SETTLEMENT_HOURS.get(underlying, exchange.settles)))


@functools.lru_cache(maxsize=4096)
def monthly_expiry(exchange: Exchange, month: pd.Timestamp) -> pd.Timestamp:
    """The standard expiry in the month that begins on that day, moved if it is a holiday."""
    week, weekday = exchange.monthly
    days = pd.date_range(month, periods=month.days_in_month)
    if weekday < 0:  # It is the session before the month's last.
        return session_from(exchange, session_from(exchange, days[-1], -1) - DAY, -1)
    if exchange.code == "XNSE" and month >= MUMBAI_TUESDAYS_SINCE:
        weekday = 1
    return session_from(
        exchange, days[days.day_of_week == weekday][week - (week > 0)], 1 if exchange.postpones else -1
    )


def counted_from(expiry: pd.Series, years: pd.Series) -> pd.Timestamp | None:
    """The day from which these maturities were counted, if nearly all of them agree on one.

    A count to a Saturday expiry is taken to end on the Friday, when the option settles, unless it would then
    begin on a weekend or disagree with the other expiries.
    """
    saturday = is_old_saturday(expiry)
    if saturday.any():
        start = _common_start(expiry.mask(saturday, expiry - DAY), years)
        if start and start.day_of_week < 5:
            return start
    return _common_start(expiry, years)


def _common_start(expiry: pd.Series, years: pd.Series) -> pd.Timestamp | None:
    known = expiry.notna() & years.notna()
    expiry, days = expiry[known], years[known].clip(-50, 50) * 365.125
    if expiry.empty:
        return None
    # Maturities that include the hours of the day are all some way from a whole number of days.
    shift = np.angle(np.exp(2j * np.pi * days.to_numpy()).sum()) / (2 * np.pi)
    starts = expiry - pd.to_timedelta((days - shift).round(), unit="D")
    agree = (starts == (start := starts.mode().iloc[0])) & (years[known].abs() < 50)
    return start if min(agree.mean(), agree.groupby(expiry).mean().mean()) > 0.8 else None


def is_monthly(expiry: pd.Series) -> pd.Series:
    """Whether each expiry is a third Friday, the Thursday before it (for holidays) or the Saturday after it."""
    days = pd.DatetimeIndex(expiry)
    after_friday = days.day_of_week.to_numpy() - 4
    friday = days.day.to_numpy() - after_friday
    return pd.Series((np.abs(after_friday) <= 1) & (friday >= 15) & (friday <= 21), expiry.index)


def is_old_saturday(expiry: pd.Series) -> pd.Series:
    """Whether each expiry is a Saturday up to 2015, when monthlies were dated on the day after they settled."""
    days = pd.DatetimeIndex(expiry)
    return pd.Series((days.day_of_week == 5) & (days.year <= 2015), expiry.index)
