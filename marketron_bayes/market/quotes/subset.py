"""Narrow a chain to the rows that name an option, then to one underlying, then to one time."""

import datetime as dt

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock, exchanges
from marketron_bayes.market.exchanges import Exchange
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import ReadOptions
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.quotes.layout.headers import listing
from marketron_bayes.market.refusals import Refusal
from marketron_bayes.tables import cells, dates

# How a warning explains a quote date that the source does not state.
INDIRECT = {
    "last trade": "is that of its latest trade",
    "title": "follows from its title",
    "maturities": "follows from its day counts",
}
MOST_LISTED = 8


def readable(chain: pd.DataFrame, log: LoadLog) -> pd.DataFrame:
    """The rows that identify an option: by its strike, its expiry and, for a price, its type."""
    chain = log.drop(chain, chain["malformed"], "malformed line")
    relative = chain["strike"].isna().groupby(chain["sheet"]).transform("all")
    placed = (chain["strike"] > 0) | (relative & ((chain["moneyness"] > 0) | chain["log_moneyness"].notna()))
    chain = log.drop(chain, ~placed, "unreadable strike")
    timeless = (
        chain["expiry"].isna() & chain["T"].isna() & (chain["month"] == "") & (chain["undated_source"] == "")
    )
    chain = log.drop(chain, timeless, "unreadable expiry")
    chain = log.drop(chain, chain["has_prices"] & (chain["type"] == ""), "neither call nor put")
    chain = log.drop(chain, chain["conflicting"], "conflicting labels")
    if chain.empty:
        reason = max(log.dropped, key=log.dropped.__getitem__)
        meaning = "type" if reason == "neither call nor put" else reason.partition("unreadable ")[2]
        remedy = f"If another column has the {meaning}, name it: --columns {meaning}=HEADER."
        raise log.refusal(
            "No row identifies an option", remedy if meaning else "Download or export it again."
        )
    return chain


def most_common(names: pd.Series) -> str:
    """The most frequent of the names that are not empty."""
    named = names[names != ""]
    return str(named.mode().iloc[0]) if len(named) else ""


def families(chain: pd.DataFrame) -> pd.Series:
    """Each option's underlying in its standard spelling, such as SPX for `^SPX` and SPXW."""
    return pd.Series(cells.each(chain["underlying"].to_numpy(object), symbols.family), index=chain.index)


def volatility_index(chain: pd.DataFrame) -> str | None:
    """The one volatility index among several underlyings."""
    named = set(families(chain)) - {""}
    found = named & symbols.VOLATILITY_INDICES
    return found.pop() if len(found) == 1 < len(named) else None


def one_underlying(chain: pd.DataFrame, wanted: str | None, log: LoadLog) -> pd.DataFrame:
    """The options on the underlying that is `wanted`, or on the only one that the source has but for stray rows."""
    family = families(chain)
    counts = family[family != ""].value_counts()
    if counts.empty:
        named = chain["index_named"].iloc[0]
        return chain.assign(underlying=wanted or (named if exchanges.of_index(named) else ""))
    if wanted is None:
        if len(counts) > 1 and counts.iloc[1:].sum() > max(2, 0.002 * len(chain)):
            raise Refusal(
                f"The source has {len(counts)} underlyings: {listing(list(counts.index), 10)}. "
                "Choose one with --underlying.",
                underlying=counts.index[0],
            )
        return log.drop(chain, ~family.isin([counts.index[0], ""]), "other underlying")
    if symbols.family(wanted) not in counts:
        raise InputError(f"--underlying is {wanted}, but the source has {listing(list(counts.index), 10)}.")
    return chain[family == symbols.family(wanted)]


def days(chain: pd.DataFrame) -> list[str]:
    """The quote dates in order, as YYYY-MM-DD."""
    found = np.unique(quote_days(chain))
    return [str(day) for day in found[~np.isnat(found)]]


def quote_days(chain: pd.DataFrame) -> np.ndarray:
    return chain["quoted_at"].to_numpy().astype("datetime64[D]")


def on_day(chain: pd.DataFrame, day: str) -> pd.DataFrame:
    """The quotes of that day, and those that have no date."""
    found = quote_days(chain)
    kept = np.isnat(found) | (found == np.datetime64(day))
    return chain if kept.all() else chain.iloc[np.flatnonzero(kept)]


def check_conflicts(chain: pd.DataFrame) -> None:
    """Refuse a source whose statements of the quote date contradict each other."""
    if conflict := chain["conflict"].max():
        raise Refusal(f"{conflict} Say which is right with --date.", date=days(chain)[-1])


def one_time(chain: pd.DataFrame, exchange: Exchange, reading: ReadOptions, log: LoadLog) -> pd.DataFrame:
    """The options of one date, with the same `quoted_at` in every row."""
    found, sources = days(chain), set(chain["dated_by"].unique())
    span = f"{len(found)} dates, from {found[0]} to {found[-1]}" if len(found) > 1 else "".join(found)
    span += f" ({', '.join(found)})" if 2 < len(found) <= MOST_LISTED else ""
    weekend = len(found) == 1 and pd.Timestamp(span).day_of_week > 4 and bool(exchange.calendar)
    if reading.date is None:
        check_conflicts(chain)
        if len(found) > 1:
            raise Refusal(
                f"The source has quotes of {span}. Choose one with --date, or use the batch command.",
                shows_columns=False,
                date=found[-1],
            )
        for source in sorted(sources & set(INDIRECT)):
            if source != "maturities" or chain["has_prices"].any():
                log.warn(f"The source has no quote date; {span} {INDIRECT[source]}. --date overrides it.")
        if weekend and chain["has_prices"].any() and _is_closed(exchange, chain["quoted_at"].max()):
            log.warn(f"{span} falls on a weekend. If these are Friday's quotes, say so with --date.")
        _remark(chain, log)
        return _latest(chain, chain["quoted_at"].max(), log)

    wanted = pd.Timestamp(dates.given("--date", reading.date, exchange.tz))
    has_time = wanted.time() != dt.time()
    if f"{wanted:%Y-%m-%d}" in found:
        chain = on_day(chain, f"{wanted:%Y-%m-%d}")
        if not has_time:
            _remark(chain, log)
        if has_time and chain["quoted_at"].nunique() > 1 and (chain["quoted_at"] <= wanted).any():
            chain = log.drop(chain, chain["quoted_at"] > wanted, "quoted at another time")
            has_time = False
        return _latest(chain, wanted if has_time else chain["quoted_at"].max(), log)
    in_doubt = weekend or chain["conflict"].max() or chain["remark"].max()
    if len(found) > 1 or ("column" in sources and not in_doubt):
        raise Refusal(
            f"--date is {wanted:%Y-%m-%d}, but the source has quotes of {span}. Choose one of those.",
            shows_columns=len(found) == 1,
        )
    if found and not sources & {"last trade", "title"} and not chain["conflict"].max():
        log.warn(f"The source points to {span}, but --date {wanted:%Y-%m-%d} is used as given.")
    return _latest(chain, wanted if has_time else clock.hours(exchange, wanted)[1], log)


def _is_closed(exchange: Exchange, stamp: pd.Timestamp) -> bool:
    return not clock.is_overnight(exchange, stamp) and not clock.is_session(exchange, stamp.normalize())


def _remark(chain: pd.DataFrame, log: LoadLog) -> None:
    if remark := chain["remark"].max():
        log.warn(remark)


def _latest(chain: pd.DataFrame, quoted: dt.datetime, log: LoadLog) -> pd.DataFrame:
    """Of an option quoted several times in the day, the last quote."""
    if chain["quoted_at"].nunique() > 1:
        keys = ["expiry", "strike", "type", "root", "am_settled", "moneyness", "log_moneyness"]
        earlier = chain["quoted_at"] < chain.groupby(keys, dropna=False)["quoted_at"].transform("max")
        if (earlier := earlier & chain["expiry"].notna()).any():
            log.warn(f"The source has several times of day; the latest quotes up to {quoted:%H:%M} are used.")
        chain = log.drop(chain, earlier, "quoted at another time")
    return chain.assign(
        quoted_at=pd.Series(pd.Timestamp(quoted).floor("min"), chain.index, chain["quoted_at"].dtype)
    )
