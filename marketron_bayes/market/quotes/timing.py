"""Which exchange the quotes are from, and when they were made, from all that a source says about it."""

import dataclasses
import datetime as dt

import numpy as np
import pandas as pd

from marketron_bayes.market import clock, exchanges
from marketron_bayes.market.exchanges import DERIBIT, NEW_YORK, Exchange
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import ReadOptions
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.refusals import Refusal

NEAR = pd.Timedelta(
    minutes=5
)  # a latest trade this soon before the close shows that the quotes are the close's
BUSY, BUSY_TRADES = (
    pd.Timedelta(minutes=15),
    10,
)  # so many trades so soon before the latest show a live market
SOURCES = {  # what may date the quotes, the most direct first
    "column": "date column",
    "other column": "second date column",
    "quote times": "quotes' own times",
    "download": "time of download",
    "last trade": "latest trade",
    "maturities": "day counts",
    "title": "title",
}
OWN = {"column", "other column", "quote times"}  # those that are the quotes' own stamps


def find_exchange(chain: pd.DataFrame, reading: ReadOptions, log: LoadLog) -> Exchange:
    """The user's, else the one that the source names or trades on, else the one whose clock it is written in."""
    if reading.exchange:
        return exchanges.named(reading.exchange)
    family = symbols.family(commonest(chain["underlying"]))
    word = commonest(chain["index_named"])
    if named := (
        exchanges.known(commonest(chain["venue"]))
        or (exchanges.of_index(family) if family != word else None)
        or exchanges.known(commonest(chain["currency"]))
    ):
        return named
    if named := exchanges.of_index(word) or exchanges.known(word):
        log.warn(
            f"The source's name or text mentions {word}, so the clock and calendar of {named.code} "
            f"({named.zone}) are used. --exchange overrides it."
        )
        return named
    expiring = _instants(chain, "expires", timed=True)[:20]
    at_expiry = exchanges.expiring_at(expiring) if expiring else []
    if family in symbols.COINS or chain["in_coins"].any():
        if DERIBIT in at_expiry:
            return DERIBIT
        log.warn(
            "The source does not say when in the day these options expire, so 16:00 in New York is assumed. "
            "If it is 08:00 UTC, as on Deribit, say --exchange DERIBIT."
        )
        return dataclasses.replace(NEW_YORK, calendar="")
    if not chain["has_prices"].any() and chain["T"].notna().all() and not clock.is_timed(chain["date"]).any():
        return NEW_YORK  # vols hold for the maturities beside them, on any clock

    stamps = _instants(chain, "date") or _instants(chain, "downloaded") or _instants(chain, "last_trade")
    found = exchanges.in_zone_of(stamps[-1]) if stamps else []
    if found and NEW_YORK not in found and stamps[-1] != stamps[-1].normalize():
        # The zone may be the exchange's or the user's. It shows which only if just one of the two is open.
        there, here = (
            exchanges.is_daytime(e, exchanges.hour_at(e, stamps[-1])) for e in (found[0], NEW_YORK)
        )
        if there == here and not set(found) & set(at_expiry) and NEW_YORK not in at_expiry:
            raise Refusal(
                f"The source does not name its exchange, and its time, {stamps[-1]:%Y-%m-%d %H:%M%z}, does not "
                f"show it. Say which: --exchange {found[0].code} or --exchange {NEW_YORK.code}, for instance.",
                shows_columns=False,
                exchange=found[0].code,
            )
        found = found if there and not here else [e for e in found if e in at_expiry]
    found = [each for each in found if each in at_expiry] or found or at_expiry
    if found and NEW_YORK not in found:
        log.warn(
            f"The source does not name its exchange; {found[0].code} ({found[0].zone}) follows from its times, "
            "and sets the hour of expiry. --exchange overrides it."
        )
        return found[0]
    times = clock.on_wall_clock(NEW_YORK, chain["date"], chain["date_offset"])
    latest = times[clock.is_timed(times) & chain["has_prices"]].max()
    if pd.notna(latest) and not exchanges.is_daytime(NEW_YORK, latest.hour + latest.minute / 60):
        log.warn(
            f"The source does not name its exchange, so New York's hours are assumed, although {latest:%H:%M} "
            "lies outside them. If it is another, say so with --exchange."
        )
    return NEW_YORK


def commonest(names: pd.Series) -> str:
    named = names[names != ""]
    return str(named.mode().iloc[0]) if len(named) else ""


def _instants(chain: pd.DataFrame, name: str, *, timed: bool = False) -> list[pd.Timestamp]:
    """The last of the distinct times that have a zone, in order and each in its own zone."""
    table = chain[[name, f"{name}_offset"]].dropna().drop_duplicates().sort_values(name)
    table = table[clock.is_timed(table[name])] if timed else table
    return [
        written.tz_localize(dt.timezone(dt.timedelta(seconds=offset)))
        for written, offset in table.tail(50).itertuples(index=False)
    ]


def with_quote_times(chain: pd.DataFrame, exchange: Exchange, log: LoadLog) -> pd.DataFrame:
    """Add `quoted_at`, `dated_by` (a key of `SOURCES`), and a `remark` or a `conflict` that the user should hear."""
    local = {
        name: clock.on_wall_clock(exchange, chain[name], chain[f"{name}_offset"])
        for name in ("date", "other_date", "downloaded", "last_trade")
    }
    chain = log.drop(chain.assign(**local), chain["dated"] & chain["date"].isna(), "unreadable date")
    if chain.empty:
        raise log.refusal("No row has a readable date", "Check --date-order, or the column named as date.")
    parts = [_dated(sheet, exchange) for _, sheet in chain.groupby("sheet")]
    chain = pd.concat(parts)
    chain["quoted_at"] = chain["quoted_at"].astype(chain["date"].dtype)

    traded = chain["dated_by"] == "last trade"
    contract = ["expiry", "named_expiry", "month", "strike", "type", "root"]
    if traded.any() and not chain[traded].drop_duplicates([*contract, "sheet"]).duplicated(contract).any():
        # Files with no option in common are parts of one download, however long ago each part last traded.
        chain = chain.assign(quoted_at=chain["quoted_at"].mask(traded, chain["quoted_at"][traded].max()))
    return chain


def _dated(sheet: pd.DataFrame, exchange: Exchange) -> pd.DataFrame:
    """One table with its time. A date column holds row by row; any other statement holds for all its rows."""
    if sheet["dated_by_titles"].iloc[0]:
        # A title has the time of the download. Vols under a bare date keep it, even on a holiday.
        stamps = sheet["date"][sheet["has_prices"] | clock.is_timed(sheet["date"])].unique()
        traded = {stamp: clock.last_trading_moment(exchange, stamp) for stamp in stamps}
        if traded:
            sheet = sheet.assign(date=sheet["date"].map(traded).fillna(sheet["date"]))
    if sheet["date"].dt.normalize().nunique() > 1:
        same_day = sheet["other_date"].dt.normalize() == sheet["date"]
        quoted = _with_usual_time(sheet["date"].mask(same_day, sheet["other_date"]), sheet, exchange)
        return sheet.assign(quoted_at=quoted, dated_by="column", remark="", conflict="")
    said, remark = _statements(sheet, exchange)
    if not said:
        return sheet.assign(quoted_at=pd.NaT, dated_by="", remark="", conflict="")

    days = {source: stamp.normalize() for source, stamp in said.items()}
    told = ", ".join(f"its {SOURCES[source]} {day:%Y-%m-%d}" for source, day in days.items())
    source, conflict = _choose(days, exchange), ""
    if source is None:
        source, conflict = next(iter(said)), f"The source disagrees about the date of its quotes: {told}."
    day, backers = days[source], [each for each in said if days[each] == days[source]]
    slack = {"maturities": 1, "last trade": 5 if day >= days.get("last trade", day) else 0}
    if any(abs((other - day).days) > slack.get(each, 0) for each, other in days.items()):
        remark = f"The source gives several dates ({told}); {day:%Y-%m-%d} is used. --date overrides it."

    if "column" in backers and clock.is_timed(sheet["date"]).any():
        quoted = sheet["date"]
        if "other column" in backers and _hours_apart(said["column"], said["other column"], exchange):
            zoned = sheet[["date_offset", "other_date_offset"]].notna().any()
            if zoned.sum() != 1:
                hours = " and ".join(f"{said[each]:%Y-%m-%d %H:%M}" for each in ("column", "other column"))
                conflict = f"The source disagrees about the time of its quotes: {hours}."
            elif zoned["other_date_offset"]:  # the time without a zone is on some other clock
                quoted = pd.Series(said["other column"], sheet.index)
    else:
        trades = (sheet["last_trade"] > sheet["last_trade"].max() - BUSY).sum()
        telling = [b for b in backers if b != "last trade" or b == source or trades >= BUSY_TRADES]
        timed = [said[each] for each in telling if said[each] != day]
        quoted = pd.Series(timed[0] if timed else day, sheet.index)
    quoted = _with_usual_time(quoted, sheet, exchange)
    return sheet.assign(quoted_at=quoted, dated_by=source, remark=remark, conflict=conflict)


def _hours_apart(first: pd.Timestamp, second: pd.Timestamp, exchange: Exchange) -> bool:
    """Whether the market traded for long between two times of one day."""
    if second == second.normalize():
        return False
    early, late = (clock.last_trading_moment(exchange, each) for each in sorted((first, second)))
    return abs(first - second) > BUSY and late - early > BUSY


def _with_usual_time(stamps: pd.Series, sheet: pd.DataFrame, exchange: Exchange) -> pd.Series:
    early = pd.Timedelta(minutes=15 if sheet["before_close"].iloc[0] else 0)
    bare = ~clock.is_timed(stamps)
    closes = {day: clock.hours(exchange, day)[1] - early for day in stamps[bare].unique()}
    return stamps.mask(bare, stamps.map(closes)) if closes else stamps


def _statements(sheet: pd.DataFrame, exchange: Exchange) -> tuple[dict[str, pd.Timestamp], str]:
    """When each of `SOURCES` says that the quotes were made, and a remark if the hour is open to doubt."""
    first, said = sheet.iloc[0], {"column": sheet["date"].max()}
    # A session without quotes is not under way, and Cboe's overnight one is for a few indices only.
    quoted = not first["has_prices"] or (sheet["ask"] > 0).mean() > 0.5
    family = symbols.family(commonest(sheet["underlying"]))
    overnight = quoted and (exchange.code != NEW_YORK.code or family in clock.NIGHT_INDICES)

    def trading(stamp: pd.Timestamp) -> pd.Timestamp:
        if pd.isna(stamp):
            return stamp
        moment = clock.last_trading_moment(exchange, stamp, overnight=overnight)
        return moment.normalize() if stamp == stamp.normalize() else moment

    other = sheet["other_date"].max()
    # Beside a bare date it may be the time of saving, on the night after.
    saved = pd.notna(other) and other.normalize() > trading(other).normalize() == said["column"]
    said["other column"] = trading(other) if saved else other
    if pd.notna(other) and clock.is_overnight(exchange, other) and said["column"] == other.ceil("D"):
        del said["column"]  # an evening's quotes are booked to the next day's session
    traded = _latest_trade(sheet, exchange)
    timed_days = {each.floor("D") for each in said.values() if each > each.floor("D")}
    if traded.floor("D") not in timed_days:
        traded = trading(traded)
    if pd.notna(traded) and exchange.calendar:
        close = clock.hours(exchange, traded.normalize())[1]
        traded = close if close - NEAR <= traded <= close else traded
    said["quote times" if first["quote_times"] else "last trade"] = traded

    stamp, remark = sheet["downloaded"].max(), ""
    downloaded = trading(stamp)
    if pd.notna(downloaded) and traded > downloaded == clock.last_trading_moment(exchange, traded):
        downloaded = traded  # the index stopped at the close, and its options traded on overnight
    counted = clock.counted_from(sheet["expiry"], sheet["T"])
    if first["has_prices"] or not counted:
        said["title" if first["title_is_weak"] else "download"] = downloaded
    # One count may be in any convention, so it only stands in for a date. Vols hold whatever theirs says.
    if counted and (
        all(map(pd.isna, said.values())) or (first["has_prices"] and sheet["expiry"].nunique() > 1)
    ):
        said["maturities"] = counted
    said = {source: said[source] for source in SOURCES if pd.notna(said.get(source))}

    if counted and set(said) == {"maturities"} and clock.is_old_saturday(sheet["expiry"]).all():
        following = counted + clock.DAY
        if (
            following.day_of_week < 5
            and clock.counted_from(sheet["expiry"] - clock.DAY, sheet["T"]) == counted
        ):
            remark = (
                f"The source's maturities are taken to run to the Fridays before its Saturday expiries, which dates "
                f"it {counted:%Y-%m-%d}. If they run to the Saturdays, say --date {following:%Y-%m-%d}."
            )
    if pd.notna(stamp) and not OWN & set(said) and stamp != stamp.normalize():
        close = clock.last_trading_moment(exchange, stamp)
        if clock.is_overnight(exchange, stamp) and quoted and (overnight or not family):
            used, instead = (stamp, close) if overnight else (close, stamp)
            remark = (
                f"The source was saved during the overnight session, and is taken to hold quotes of "
                f"{used:%Y-%m-%d %H:%M}. If they are {'the close' if overnight else 'that session'}'s, say "
                f'--date "{instead:%Y-%m-%d %H:%M}".'
            )
    return said, remark


def _latest_trade(sheet: pd.DataFrame, exchange: Exchange) -> pd.Timestamp:
    """A spreadsheet drops the zone of times in UTC. Many trades outside the day's session show that."""
    trades = sheet["last_trade"]
    timed = trades[clock.is_timed(trades)]
    if sheet["last_trade_offset"].isna().all() and timed.nunique() >= 5:
        as_utc = clock.on_wall_clock(exchange, timed, pd.Series(0.0, timed.index))
        opens, closes = exchange.hours
        here, there = (
            np.mean((times.dt.hour + times.dt.minute / 60).between(opens, closes + 0.3))
            for times in (timed, as_utc)
        )
        if there > here + 0.2:
            return as_utc.max()
    return trades.max()


def _choose(days: dict[str, pd.Timestamp], exchange: Exchange) -> str | None:
    """The most direct source whose day all the others allow, else one of a majority, else None."""

    def allows(witness: str, source: str) -> bool:
        own, day = days[witness], days[source]
        if own == day or witness == "title":
            return True
        if witness == "last trade":  # an option may not have traded lately, but a whole chain has
            return own < day and (source in {*OWN, "download"} or day <= following(own))
        if witness == "maturities":  # counted on a later day, or with the first day included
            return own >= day - clock.DAY and (source != "last trade" or own <= following(day))
        return witness == "download" and source in OWN and own > day

    def following(day: pd.Timestamp) -> pd.Timestamp:
        return clock.session_from(exchange, day + clock.DAY, 1)

    for source in days:
        if all(allows(witness, source) for witness in days) and (source != "title" or len(days) == 1):
            return source
    votes = {source: list(days.values()).count(day) for source, day in days.items()}
    best = max(votes, key=votes.__getitem__)
    return best if votes[best] > len(days) / 2 else None
