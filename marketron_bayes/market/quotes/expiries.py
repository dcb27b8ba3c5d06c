"""Each option's expiry, from its row, its file's name or the user, and the years until it settles."""

import re
from typing import Any

import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock, settlement
from marketron_bayes.market.exchanges import Exchange
from marketron_bayes.market.ledger import Ledger
from marketron_bayes.market.options import Reading
from marketron_bayes.market.quotes.narrow import families
from marketron_bayes.tables import cells, dates

LONGEST_LISTING = 10  # years
OTHER_DAY_COUNT = (
    0.1  # how far a stated maturity may be from ACT/365, as a share, before it is in another unit
)


def wanted_expiries(reading: Reading) -> list[pd.Timestamp]:
    """The dates of `--expiry`. A comma parts them, unless it is the one in "April 5, 2024"."""
    given = reading.expiry
    items: Any = re.split(r",(?! ?\d{4} *(?:,|$))", given) if isinstance(given, str) else given
    items = items if isinstance(items, list | tuple) else [] if items is None else [items]
    return [pd.Timestamp(dates.given("--expiry", item).date()) for item in items]


def with_maturities(
    chain: pd.DataFrame, exchange: Exchange, reading: Reading, ledger: Ledger
) -> pd.DataFrame:
    """Fill in `morning`, `expiry` and `T`, and drop what has expired. Options of one series share one `T`."""
    quoted, wanted = chain["quoted"].iloc[0], wanted_expiries(reading)
    if pd.isna(quoted) and (chain["T"].isna().all() or wanted):
        undated = chain["undated_source"][(chain["undated_source"] != "") & chain["named_expiry"].isna()]
        if len(undated) and not wanted:
            raise InputError(
                f"{undated.iloc[0]} has neither an expiry nor a quote date. Give both: --expiry YYYY-MM-DD and "
                "--date YYYY-MM-DD. If a column has the expiry, name it: --columns expiry=HEADER."
            )
        raise InputError("The source has expiry dates but no quote date. Give it: --date YYYY-MM-DD.")
    expiry = _on_local_day(chain, exchange).fillna(_from_outside(chain, quoted, wanted, ledger))
    expiry = _from_months(chain, expiry, exchange, wanted, ledger, of_vix=reading.of_vix)

    days = chain["T"] * 365  # whole days name the day of expiry, and leave its hour to the clock
    whole = chain["priced"] & ((days - days.round()).abs() < 0.01) & days.between(0, 36500)
    if pd.notna(quoted) and expiry.isna().any() and whole[expiry.isna()].all():
        expiry = expiry.fillna(quoted.normalize() + pd.to_timedelta(days.where(whole).round(), unit="D"))

    family, written = families(chain), expiry
    stamped = clock.on_wall_clock(exchange, chain["expires"], chain["expires_offset"])
    at_the_open = chain["morning"].isna() & (stamped == expiry + pd.Timedelta(hours=exchange.hours[0]))
    options = {"expiry": expiry, "root": chain["root"], "index": family}
    options["am_settled"] = chain["morning"].mask(at_the_open, 1.0)
    resolved = settlement.resolve(pd.DataFrame(options), exchange, of_vix=reading.of_vix)
    expiry, morning = resolved["expiry"], resolved["am_settled"]
    if (moved := resolved["was_last_trading_day"]).any():
        ledger.warn(
            f"The source names AM-settled options by their last trading day, such as {written[moved].min():%Y-%m-%d}. "
            f"They are taken to settle at the next open, on {expiry[moved].min():%Y-%m-%d}."
        )
    # --expiry may name an option by the day that the source writes, or by the day on which it settles.
    wanted = [day if (expiry == day).any() else next(iter(expiry[written == day]), day) for day in wanted]

    series = pd.DataFrame({"expiry": expiry, "morning": morning}).groupby(["expiry", "morning"], dropna=False)
    settles = pd.Series(pd.NaT, chain.index, expiry.dtype)
    for (day, early), rows in series.indices.items() if pd.notna(quoted) else ():
        if pd.notna(day):
            settles.iloc[rows] = clock.settlement_time(
                exchange, pd.Timestamp(day), family.iloc[0], morning=None if pd.isna(early) else bool(early)
            )
    years = _years(chain, (settles - chain["quoted"]) / clock.YEAR, series.ngroup(), expiry.notna(), ledger)
    days_left = pd.to_timedelta((years.clip(0, 100) * 365).round(), unit="D")
    chain = chain.assign(
        T=years, expiry=expiry.fillna(chain["quoted"].dt.normalize() + days_left), morning=morning > 0
    )
    chain = ledger.drop(chain, chain["T"].isna(), "unreadable expiry")
    return _unexpired(_chosen(chain, wanted, ledger), ledger)


def _on_local_day(chain: pd.DataFrame, exchange: Exchange) -> pd.Series:
    """An expiry stamped in UTC may be the evening before its own day. The end of a day is no such stamp."""
    local = clock.on_wall_clock(exchange, chain["expires"], chain["expires_offset"])
    in_utc = (chain["expires_offset"] == 0) & (chain["expires"].dt.normalize() == chain["expiry"])
    moved = in_utc & ~chain["by_symbol"] & (chain["expires"].dt.minute != 59) & (local.dt.hour < 18)
    return chain["expiry"].mask(moved, local.dt.normalize())


def _from_outside(
    chain: pd.DataFrame, quoted: pd.Timestamp, wanted: list[pd.Timestamp], ledger: Ledger
) -> pd.Series:
    """For tables without any expiry: the date in the name if it lies ahead, or the one that the user gave."""
    lacking, named = chain["undated_source"] != "", chain["named_expiry"]
    if not lacking.any():
        return named
    named = named.where((named > quoted) & (named.dt.day_of_week < 5))
    if len(wanted) == 1 and not (named == wanted[0]).any() and named.nunique() <= 1:
        return named.mask(lacking, wanted[0])
    if (unknown := lacking & named.isna()).any():
        raise InputError(
            f"{chain['undated_source'][unknown].iloc[0]} has no column for the expiry. Give the one date with "
            "--expiry YYYY-MM-DD, put each file's in its name, or name the column: --columns expiry=HEADER."
        )
    if not wanted:
        ledger.warn(
            f"The source has no expiry column, so the dates in its names are used: {_listing(named)}."
        )
    return named


def _from_months(
    chain: pd.DataFrame,
    expiry: pd.Series,
    exchange: Exchange,
    wanted: list[pd.Timestamp],
    ledger: Ledger,
    *,
    of_vix: bool,
) -> pd.Series:
    """Expiries given as months are those of `wanted` that fall in them, or else the exchange's monthlies."""
    labels, today = chain["month"], chain["quoted"].iloc[0]
    if expiry.nunique() > 1 and (expiry.dropna().dt.day == 1).all() and chain["T"].isna().all():
        labels, expiry = (
            expiry.dt.strftime("%Y-%m").fillna(""),
            expiry.where(expiry.isna()),
        )  # a spreadsheet's months
    found = {label: dates.month(label) for label in labels.unique() if label}
    months = {label: parts for label, parts in found.items() if parts}
    if not months or pd.isna(today):
        return expiry

    def as_month(month: int, number: int) -> pd.Timestamp:
        number = number or today.year + (month < today.month)
        start = pd.Timestamp(number if number > 99 else 2000 + number, month, 1)
        given = [day for day in wanted if day.replace(day=1) == start]
        listed = (
            today.replace(day=1).normalize() <= start < today + LONGEST_LISTING * clock.YEAR or number > 99
        )
        monthly_expiry = settlement.monthly_vix_expiry if of_vix else clock.monthly_expiry
        return given[0] if given else monthly_expiry(exchange, start) if listed else pd.NaT

    def as_day(month: int, number: int) -> pd.Timestamp:
        year = today.year + ((month, number) < (today.month, today.day))
        day = pd.Timestamp(dates.day(f"{year}-{month}-{number}") if number <= 31 else None)
        return day if pd.notna(day) and clock.is_session(exchange, day) else pd.NaT

    readings = [{label: read(*parts) for label, parts in months.items()} for read in (as_month, as_day)]
    possible = [days for days in readings if all(map(pd.notna, days.values()))] or readings[:1]
    possible = [days for days in possible if set(wanted) & set(days.values())] or possible
    numbers = [number for _, number in months.values()]
    if len(possible) > 1 and len(set(numbers)) > len(numbers) / 2:  # a year repeats from month to month
        first = next(iter(months))
        raise InputError(
            f"The expiry {first!r} may be a month and a year, or a month and a day. List the dates: "
            + " or ".join(f"--expiry {_listing(pd.Series(days), ',')}" for days in possible)
            + "."
        )
    days = labels.map(possible[0]).astype(expiry.dtype)
    if not wanted:
        ledger.warn(
            f"The expiries are incomplete, like {cells.text(next(iter(months)))!r}, and are taken to be "
            f"{_listing(days)}. --expiry gives other dates."
        )
    return expiry.fillna(days)


def _years(
    chain: pd.DataFrame, counted: pd.Series, series: pd.Series, dated: pd.Series, ledger: Ledger
) -> pd.Series:
    """Prices hold whatever the day count. Vols hold for the maturity beside them, if it can be in years."""
    stated = chain["T"]
    if chain["discount"].isna().any():  # a vendor's maturities may differ a little from row to row
        stated = stated.groupby(series).transform("median").where(dated, stated)
    vols = ~chain["priced"] & (chain["dated_by"] == "column") & (counted > 0) & stated.notna()
    if vols.any() and ((stated - counted).abs() > OTHER_DAY_COUNT * counted + 3 / 365)[vols].mean() > 0.5:
        ledger.warn("The source's maturities do not fit its dates, so they are counted from the dates.")
        return counted.fillna(stated)
    return counted.fillna(stated).where(chain["priced"], stated.fillna(counted))


def _chosen(chain: pd.DataFrame, wanted: list[pd.Timestamp], ledger: Ledger) -> pd.DataFrame:
    if absent := [day for day in wanted if not (chain["expiry"] == day).any()]:
        raise InputError(
            f"--expiry has {absent[0]:%Y-%m-%d}, but the source's expiries are {_listing(chain['expiry'])}. "
            "Choose among those."
        )
    return ledger.drop(chain, ~chain["expiry"].isin(wanted), "other expiry") if wanted else chain


def _unexpired(chain: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    if chain.empty:
        raise ledger.refusal("No expiry is readable", "Write the expiries as YYYY-MM-DD.")
    alive = ledger.drop(chain, chain["T"] <= 0, "expired")
    if alive.empty:
        flag = "the date column" if (chain["dated_by"] == "column").any() else "--date"
        raise ledger.refusal(
            "Every option has expired by the quote date",
            f"Check {flag}, and --date-order if the dates have slashes.",
        )
    return alive


def _listing(days: pd.Series, separator: str = ", ") -> str:
    return separator.join(f"{day:%Y-%m-%d}" for day in sorted(days.dropna().unique()))
