"""When the quotes were made. A source may say so in several ways, and these are compared with each other."""

import numpy as np
import pandas as pd

from marketron_bayes.market import clock
from marketron_bayes.market.exchanges import NEW_YORK, Exchange
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.quotes.subset import most_common

# A latest trade this soon before the close shows that the quotes are those of the close.
JUST_BEFORE_CLOSE = pd.Timedelta(minutes=5)
# This many trades within this time of the latest show that the market was live when the file was saved.
LIVE_TRADES, SHORT_WHILE = 10, pd.Timedelta(minutes=15)
# What may date the quotes, the most direct first, and what a message calls it.
SOURCES = {
    "column": "date column",
    "other column": "second date column",
    "quote times": "quotes' own times",
    "download": "time of download",
    "last trade": "latest trade",
    "maturities": "day counts",
    "title": "title",
}
QUOTE_STAMPS = {"column", "other column", "quote times"}  # These are the timestamps of the quotes themselves.


def with_quote_times(chain: pd.DataFrame, exchange: Exchange, log: LoadLog) -> pd.DataFrame:
    """Add `quoted_at`, `dated_by` (a key of `SOURCES`), and a `remark` or a `conflict` that the user should hear."""
    local = {
        name: clock.on_wall_clock(exchange, chain[name], chain[f"{name}_offset"])
        for name in ("date", "other_date", "downloaded", "last_trade")
    }
    chain = log.drop(chain.assign(**local), chain["dated"] & chain["date"].isna(), "unreadable date")
    if chain.empty:
        raise log.refusal("No row has a readable date", "Check --date-order, or the column named as date.")
    parts = [_with_time(table, exchange) for _, table in chain.groupby("sheet")]
    chain = pd.concat(parts)
    chain["quoted_at"] = chain["quoted_at"].astype(chain["date"].dtype)

    traded = chain["dated_by"] == "last trade"
    contract = ["expiry", "named_expiry", "month", "strike", "type", "root"]
    if traded.any() and not chain[traded].drop_duplicates([*contract, "sheet"]).duplicated(contract).any():
        # Files with no option in common are parts of one download, however long ago each part last traded.
        chain = chain.assign(quoted_at=chain["quoted_at"].mask(traded, chain["quoted_at"][traded].max()))
    return chain


def _with_time(table: pd.DataFrame, exchange: Exchange) -> pd.DataFrame:
    """One table with its time. A date column holds row by row; any other statement holds for all its rows."""
    if table["dated_by_titles"].iloc[0]:
        # A title has the time of the download. Vols under a bare date keep it, even on a holiday.
        stamps = table["date"][table["has_prices"] | clock.is_timed(table["date"])].unique()
        traded = {stamp: clock.last_trading_moment(exchange, stamp) for stamp in stamps}
        if traded:
            table = table.assign(date=table["date"].map(traded).fillna(table["date"]))
    if table["date"].dt.normalize().nunique() > 1:
        same_day = table["other_date"].dt.normalize() == table["date"]
        quoted = _with_usual_time(table["date"].mask(same_day, table["other_date"]), table, exchange)
        return table.assign(quoted_at=quoted, dated_by="column", remark="", conflict="")
    stated, remark = _statements(table, exchange)
    if not stated:
        return table.assign(quoted_at=pd.NaT, dated_by="", remark="", conflict="")

    days = {source: stamp.normalize() for source, stamp in stated.items()}
    listed = ", ".join(f"its {SOURCES[source]} {day:%Y-%m-%d}" for source, day in days.items())
    source, conflict = _best_source(days, exchange), ""
    if source is None:
        source, conflict = next(iter(stated)), f"The source disagrees about the date of its quotes: {listed}."
    day, agreeing = days[source], [each for each in stated if days[each] == days[source]]
    slack = {"maturities": 1, "last trade": 5 if day >= days.get("last trade", day) else 0}
    if any(abs((other - day).days) > slack.get(each, 0) for each, other in days.items()):
        remark = f"The source gives several dates ({listed}); {day:%Y-%m-%d} is used. --date overrides it."

    if "column" in agreeing and clock.is_timed(table["date"]).any():
        quoted = table["date"]
        if "other column" in agreeing and _hours_apart(stated["column"], stated["other column"], exchange):
            zoned = table[["date_offset", "other_date_offset"]].notna().any()
            if zoned.sum() != 1:
                hours = " and ".join(f"{stated[each]:%Y-%m-%d %H:%M}" for each in ("column", "other column"))
                conflict = f"The source disagrees about the time of its quotes: {hours}."
            elif zoned["other_date_offset"]:  # The time without a zone is on some other clock.
                quoted = pd.Series(stated["other column"], table.index)
    else:
        trades = (table["last_trade"] > table["last_trade"].max() - SHORT_WHILE).sum()
        informative = [b for b in agreeing if b != "last trade" or b == source or trades >= LIVE_TRADES]
        timed = [stated[each] for each in informative if stated[each] != day]
        quoted = pd.Series(timed[0] if timed else day, table.index)
    quoted = _with_usual_time(quoted, table, exchange)
    return table.assign(quoted_at=quoted, dated_by=source, remark=remark, conflict=conflict)


def _hours_apart(first: pd.Timestamp, second: pd.Timestamp, exchange: Exchange) -> bool:
    """Whether the market traded for long between two times of one day."""
    if second == second.normalize():
        return False
    early, late = (clock.last_trading_moment(exchange, each) for each in sorted((first, second)))
    return abs(first - second) > SHORT_WHILE and late - early > SHORT_WHILE


def _with_usual_time(stamps: pd.Series, table: pd.DataFrame, exchange: Exchange) -> pd.Series:
    """Give each date without a time the time of that day's close."""
    early = pd.Timedelta(minutes=15 if table["before_close"].iloc[0] else 0)
    bare = ~clock.is_timed(stamps)
    closes = {day: clock.hours(exchange, day)[1] - early for day in stamps[bare].unique()}
    return stamps.mask(bare, stamps.map(closes)) if closes else stamps


def _statements(table: pd.DataFrame, exchange: Exchange) -> tuple[dict[str, pd.Timestamp], str]:
    """When each of `SOURCES` says that the quotes were made, and a remark if the hour is open to doubt."""
    first, stated = table.iloc[0], {"column": table["date"].max()}
    # An overnight session counts only if most options have quotes, and Cboe holds one for a few indices only.
    is_live = not first["has_prices"] or (table["ask"] > 0).mean() > 0.5
    family = symbols.family(most_common(table["underlying"]))
    overnight = is_live and (exchange.code != NEW_YORK.code or family in clock.NIGHT_INDICES)

    def last_traded(stamp: pd.Timestamp) -> pd.Timestamp:
        if pd.isna(stamp):
            return stamp
        moment = clock.last_trading_moment(exchange, stamp, overnight=overnight)
        return moment.normalize() if stamp == stamp.normalize() else moment

    other = table["other_date"].max()
    # Beside a date without a time, a second date column may hold the time of saving, on the night after.
    saved = pd.notna(other) and other.normalize() > last_traded(other).normalize() == stated["column"]
    stated["other column"] = last_traded(other) if saved else other
    if pd.notna(other) and clock.is_overnight(exchange, other) and stated["column"] == other.ceil("D"):
        del stated["column"]  # An evening's quotes are booked to the next day's session.
    traded = _latest_trade(table, exchange)
    timed_days = {each.floor("D") for each in stated.values() if each > each.floor("D")}
    if traded.floor("D") not in timed_days:
        traded = last_traded(traded)
    if pd.notna(traded) and exchange.calendar:
        close = clock.hours(exchange, traded.normalize())[1]
        traded = close if close - JUST_BEFORE_CLOSE <= traded <= close else traded
    stated["quote times" if first["quote_times"] else "last trade"] = traded

    stamp, remark = table["downloaded"].max(), ""
    downloaded = last_traded(stamp)
    if pd.notna(downloaded) and traded > downloaded == clock.last_trading_moment(exchange, traded):
        downloaded = traded  # The index stopped at the close, and its options traded on overnight.
    counted = clock.counted_from(table["expiry"], table["T"])
    if first["has_prices"] or not counted:
        stated["title" if first["title_is_weak"] else "download"] = downloaded
    # The day count of a single expiry may follow any convention, and so may those beside vols. They are used only
    # if nothing else dates the quotes.
    if counted and (
        all(map(pd.isna, stated.values())) or (first["has_prices"] and table["expiry"].nunique() > 1)
    ):
        stated["maturities"] = counted
    stated = {source: stated[source] for source in SOURCES if pd.notna(stated.get(source))}

    if counted and set(stated) == {"maturities"} and clock.is_old_saturday(table["expiry"]).all():
        following = counted + clock.DAY
        if (
            following.day_of_week < 5
            and clock.counted_from(table["expiry"] - clock.DAY, table["T"]) == counted
        ):
            remark = (
                f"The source's maturities are taken to run to the Fridays before its Saturday expiries, which dates "
                f"it {counted:%Y-%m-%d}. If they run to the Saturdays, say --date {following:%Y-%m-%d}."
            )
    if pd.notna(stamp) and not QUOTE_STAMPS & set(stated) and stamp != stamp.normalize():
        close = clock.last_trading_moment(exchange, stamp)
        if clock.is_overnight(exchange, stamp) and is_live and (overnight or not family):
            used, instead = (stamp, close) if overnight else (close, stamp)
            remark = (
                f"The source was saved during the overnight session, and is taken to hold quotes of "
                f"{used:%Y-%m-%d %H:%M}. If they are {'the close' if overnight else 'that session'}'s, say "
                f'--date "{instead:%Y-%m-%d %H:%M}".'
            )
    return stated, remark


def _latest_trade(table: pd.DataFrame, exchange: Exchange) -> pd.Timestamp:
    """The time of the latest trade.

    A spreadsheet drops the zone of times in UTC, which shows as many trades outside the day's session.
    """
    trades = table["last_trade"]
    timed = trades[clock.is_timed(trades)]
    if table["last_trade_offset"].isna().all() and timed.nunique() >= 5:
        as_utc = clock.on_wall_clock(exchange, timed, pd.Series(0.0, timed.index))
        opens, closes = exchange.hours
        in_session, in_session_if_utc = (
            np.mean((times.dt.hour + times.dt.minute / 60).between(opens, closes + 0.3))
            for times in (timed, as_utc)
        )
        if in_session_if_utc > in_session + 0.2:
            return as_utc.max()
    return trades.max()


def _best_source(days: dict[str, pd.Timestamp], exchange: Exchange) -> str | None:
    """The most direct source whose day all the others allow; failing that, one of a majority; failing that, None."""

    def allows(other_source: str, source: str) -> bool:
        other_day, day = days[other_source], days[source]
        if other_day == day or other_source == "title":
            return True
        if other_source == "last trade":  # One option may not have traded lately, but a whole chain has.
            return other_day < day and (source in {*QUOTE_STAMPS, "download"} or day <= following(other_day))
        if other_source == "maturities":  # They may be counted on a later day, or include the first day.
            return other_day >= day - clock.DAY and (source != "last trade" or other_day <= following(day))
        return other_source == "download" and source in QUOTE_STAMPS and other_day > day

    def following(day: pd.Timestamp) -> pd.Timestamp:
        return clock.session_from(exchange, day + clock.DAY, 1)

    for source in days:
        if all(allows(other_source, source) for other_source in days) and (
            source != "title" or len(days) == 1
        ):
            return source
    votes = {source: list(days.values()).count(day) for source, day in days.items()}
    best = max(votes, key=votes.__getitem__)
    return best if votes[best] > len(days) / 2 else None
