"""Narrow a chain to the rows that name an option, then to one underlying, then to one time."""

import datetime as dt

import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock
from marketron_bayes.market.exchanges import Exchange
from marketron_bayes.market.ledger import Ledger
from marketron_bayes.market.options import Reading
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.quotes.headers import listing
from marketron_bayes.tables import cells, dates

INDIRECT = {  # what a user should hear about a date that the source does not state
    "last trade": "is that of its latest trade",
    "title": "follows from its title",
    "maturities": "follows from its day counts",
}
MOST_LISTED = 8  # dates in a message


def readable(chain: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """The rows that name an option."""
    chain = ledger.drop(chain, chain["ragged"], "malformed line")
    relative = chain["strike"].isna().groupby(chain["sheet"]).transform("all")
    placed = (chain["strike"] > 0) | (relative & ((chain["moneyness"] > 0) | chain["log_moneyness"].notna()))
    chain = ledger.drop(chain, ~placed, "unreadable strike")
    timeless = (
        chain["expiry"].isna() & chain["T"].isna() & (chain["month"] == "") & (chain["undated_source"] == "")
    )
    chain = ledger.drop(chain, timeless, "unreadable expiry")
    chain = ledger.drop(chain, chain["priced"] & (chain["type"] == ""), "neither call nor put")
    chain = ledger.drop(chain, chain["doubtful"], "conflicting labels")
    if chain.empty:
        reason = max(ledger.dropped, key=ledger.dropped.__getitem__)
        meaning = "type" if reason == "neither call nor put" else reason.partition("unreadable ")[2]
        remedy = f"If another column has the {meaning}, name it: --columns {meaning}=HEADER."
        raise ledger.refusal("No row names an option", remedy if meaning else "Download or export it again.")
    return chain


def families(chain: pd.DataFrame) -> pd.Series:
    return pd.Series(cells.each(chain["underlying"].to_numpy(object), symbols.family), index=chain.index)


def volatility_index(chain: pd.DataFrame) -> str | None:
    """The one volatility index among several underlyings."""
    named = set(families(chain)) - {""}
    found = named & symbols.VOLATILITY_INDICES
    return found.pop() if len(found) == 1 < len(named) else None


def one_underlying(chain: pd.DataFrame, wanted: str | None, ledger: Ledger) -> pd.DataFrame:
    family = families(chain)
    counts = family[family != ""].value_counts()
    if counts.empty:
        return chain.assign(underlying=wanted or "")
    if wanted is None:
        if len(counts) > 1 and counts.iloc[1:].sum() > max(2, 0.002 * len(chain)):
            raise InputError(
                f"The source has {len(counts)} underlyings: {listing(list(counts.index), 10)}. "
                "Choose one with --underlying."
            )
        return ledger.drop(chain, ~family.isin([counts.index[0], ""]), "other underlying")
    if symbols.family(wanted) not in counts:
        raise InputError(f"--underlying is {wanted}, but the source has {listing(list(counts.index), 10)}.")
    return chain[family == symbols.family(wanted)]


def days(chain: pd.DataFrame) -> list[str]:
    return [f"{day:%Y-%m-%d}" for day in sorted(chain["quoted"].dropna().dt.normalize().unique())]


def check_conflicts(chain: pd.DataFrame) -> None:
    if conflict := chain["conflict"].max():
        raise InputError(f"{conflict} Say which is right with --date.")


def one_time(chain: pd.DataFrame, exchange: Exchange, reading: Reading, ledger: Ledger) -> pd.DataFrame:
    """The options of one date, with the same `quoted` in every row."""
    found, sources = days(chain), set(chain["dated_by"])
    span = f"{len(found)} dates, from {found[0]} to {found[-1]}" if len(found) > 1 else "".join(found)
    span += f" ({', '.join(found)})" if 2 < len(found) <= MOST_LISTED else ""
    weekend = len(found) == 1 and pd.Timestamp(span).day_of_week > 4 and bool(exchange.calendar)
    if reading.date is None:
        check_conflicts(chain)
        if len(found) > 1:
            raise InputError(
                f"The source has quotes of {span}. Choose one with --date, or use the batch command."
            )
        for source in sorted(sources & set(INDIRECT)):
            if source != "maturities" or chain["priced"].any():
                ledger.warn(f"The source has no quote date; {span} {INDIRECT[source]}. --date overrides it.")
        if weekend and chain["priced"].any() and _is_closed(exchange, chain["quoted"].max()):
            ledger.warn(f"{span} falls on a weekend. If these are Friday's quotes, say so with --date.")
        _remark(chain, ledger)
        return _latest(chain, chain["quoted"].max(), ledger)

    wanted = pd.Timestamp(dates.given("--date", reading.date, exchange.tz))
    has_time = wanted.time() != dt.time()
    if f"{wanted:%Y-%m-%d}" in found:
        chain = chain[chain["quoted"].isna() | (chain["quoted"].dt.date == wanted.date())]
        if not has_time:
            _remark(chain, ledger)
        if has_time and chain["quoted"].nunique() > 1 and (chain["quoted"] <= wanted).any():
            chain = ledger.drop(chain, chain["quoted"] > wanted, "quoted at another time")
            has_time = False
        return _latest(chain, wanted if has_time else chain["quoted"].max(), ledger)
    in_doubt = weekend or chain["conflict"].max() or chain["remark"].max()
    if len(found) > 1 or ("column" in sources and not in_doubt):
        raise InputError(
            f"--date is {wanted:%Y-%m-%d}, but the source has quotes of {span}. Choose one of those."
        )
    if found and not sources & {"last trade", "title"} and not chain["conflict"].max():
        ledger.warn(f"The source points to {span}, but --date {wanted:%Y-%m-%d} is used as given.")
    return _latest(chain, wanted if has_time else clock.hours(exchange, wanted)[1], ledger)


def _is_closed(exchange: Exchange, stamp: pd.Timestamp) -> bool:
    return not clock.is_overnight(exchange, stamp) and not clock.is_session(exchange, stamp.normalize())


def _remark(chain: pd.DataFrame, ledger: Ledger) -> None:
    if remark := chain["remark"].max():
        ledger.warn(remark)


def _latest(chain: pd.DataFrame, quoted: dt.datetime, ledger: Ledger) -> pd.DataFrame:
    """Of an option quoted several times in the day, the last quote."""
    if chain["quoted"].nunique() > 1:
        keys = ["expiry", "strike", "type", "root", "morning", "moneyness", "log_moneyness"]
        earlier = chain["quoted"] < chain.groupby(keys, dropna=False)["quoted"].transform("max")
        if (earlier := earlier & chain["expiry"].notna()).any():
            ledger.warn(
                f"The source has several times of day; the latest quotes up to {quoted:%H:%M} are used."
            )
        chain = ledger.drop(chain, earlier, "quoted at another time")
    return chain.assign(
        quoted=pd.Series(pd.Timestamp(quoted).floor("min"), chain.index, chain["quoted"].dtype)
    )
