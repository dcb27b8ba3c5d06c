"""On which day an option settles, and whether at the open. Chains and portfolios share these rules."""

import functools

import pandas as pd

from marketron_bayes.market import clock
from marketron_bayes.market.exchanges import NEW_YORK, WEDNESDAY, Exchange
from marketron_bayes.market.quotes import symbols

VIX_TERM = pd.Timedelta(days=30)


@functools.lru_cache(maxsize=4096)
def vix_expiry_in_week(day: pd.Timestamp) -> pd.Timestamp:
    """The day on which the VIX options of this week settle.

    That is Wednesday, or the session before if either Wednesday or the Friday 30 days later is a holiday.
    """
    wednesday = day + (WEDNESDAY - day.day_of_week) * clock.DAY
    if clock.is_session(NEW_YORK, wednesday) and clock.is_session(NEW_YORK, wednesday + VIX_TERM):
        return wednesday
    return clock.session_from(NEW_YORK, wednesday - clock.DAY, -1)


def monthly_vix_expiry(exchange: Exchange, month: pd.Timestamp) -> pd.Timestamp:
    """Options on a volatility index settle 30 days before the next month's options on its equity index."""
    index_expiry = clock.monthly_expiry(exchange, month + pd.offsets.MonthBegin())
    return clock.session_from(exchange, index_expiry - VIX_TERM, -1)


def resolve(options: pd.DataFrame, exchange: Exchange, *, of_vix: bool = False) -> pd.DataFrame:
    """Find the true day of settlement of each option, and whether it settles at the open.

    Args:
        options: The `expiry` as the source writes it, the `root`, the `index` that the option is on, and
            `am_settled`, which is 1, 0, or NaN where the source does not say.
        exchange: Where the options trade.
        of_vix: Whether they are options on the VIX.

    Returns:
        The corrected `expiry`, `am_settled` filled in where the rules decide it, and `was_last_trading_day`,
        which marks the options that the source dated by the session before they settle.
    """
    expiry, root, am_settled = options["expiry"], options["root"], options["am_settled"]
    in_new_york = exchange.code == NEW_YORK.code
    has_am_series = options["index"].isin(symbols.AM_SETTLED_INDICES) & ~root.isin(symbols.PM_SETTLED_ROOTS)

    moved = pd.Series(pd.NaT, options.index, expiry.dtype)
    if in_new_york:
        may_be_am = (has_am_series | of_vix) & (am_settled != 0) & expiry.notna()
        for (name, is_am), days in expiry[may_be_am].groupby([root, am_settled == 1]):
            surely_am = of_vix or is_am or name in symbols.AM_SETTLED_INDICES
            if later := _after_last_trading_days(set(days.unique()), surely_am=surely_am, of_vix=of_vix):
                moved = moved.fillna(days.map(later))
    expiry = moved.fillna(expiry)

    # A root that is the index's own name marks its AM-settled monthlies, as does a Saturday expiry.
    saturday = clock.is_old_saturday(expiry) & in_new_york
    by_root = clock.is_monthly(expiry) & root.isin(symbols.AM_SETTLED_INDICES)
    by_saturday = saturday & options["index"].isin(symbols.AM_SETTLED_INDICES) & (root != "SPXPM")
    am_settled = am_settled.mask(am_settled.isna() & (by_root | by_saturday | moved.notna()), 1.0)
    if of_vix and in_new_york:  # Every VIX series settles on the opening prices.
        am_settled = pd.Series(1.0, options.index)
    if saturday.any():
        session_before = {day: clock.session_from(exchange, day, -1) for day in expiry[saturday].unique()}
        expiry = expiry.mask(saturday, expiry.map(session_before))
    return pd.DataFrame({"expiry": expiry, "am_settled": am_settled, "was_last_trading_day": moved.notna()})


def _after_last_trading_days(
    days: set[pd.Timestamp], *, surely_am: bool, of_vix: bool
) -> dict[pd.Timestamp, pd.Timestamp]:
    """Map the expiries of one root to their days of settlement, if they are last trading days.

    An AM-settled option stops trading on the day before it settles, and some brokers name it by that day.
    A PM-settled daily option can expire on the same Thursday, so every expiry of the root must fit the pattern.
    """

    def settlement_near(day: pd.Timestamp) -> pd.Timestamp:
        return vix_expiry_in_week(day) if of_vix else clock.monthly_expiry(NEW_YORK, day.replace(day=1))

    later = {}
    for day in days:
        settles = settlement_near(day)
        if day == clock.session_from(NEW_YORK, settles - clock.DAY, -1) and settles not in days:
            later[day] = settles
        elif day != settles:
            return {}
    return later if surely_am or len(later) > 1 else {}
