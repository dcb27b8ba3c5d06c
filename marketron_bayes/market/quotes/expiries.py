"""Each option's expiry, from its row, its file's name or the user, and the years until it settles."""

import re
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock, settlement
from marketron_bayes.market.exchanges import NEW_YORK, Exchange
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import ReadOptions
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.quotes.subset import families
from marketron_bayes.market.refusals import Refusal
from marketron_bayes.tables import cells, dates

LONGEST_LISTING_YEARS = 10
# A stated maturity that is further from ACT/365 than this share is in some other unit.
OTHER_DAY_COUNT = 0.1
TRIAL_MATURITY = pd.Timedelta(days=35)


def wanted_expiries(reading: ReadOptions) -> list[pd.Timestamp]:
    """The dates of `--expiry`. A comma separates them, unless it is the one in "April 5, 2024"."""
    given = reading.expiry
    items: Any = re.split(r",(?! ?\d{4} *(?:,|$))", given) if isinstance(given, str) else given
    items = items if isinstance(items, list | tuple) else [] if items is None else [items]
    return [pd.Timestamp(dates.given("--expiry", item).date()) for item in items]


def with_maturities(
    chain: pd.DataFrame, exchange: Exchange, reading: ReadOptions, log: LoadLog
) -> pd.DataFrame:
    """Fill in `am_settled`, `expiry` and `T`, and drop what has expired. Options of one series share one `T`."""
    quoted, wanted = chain["quoted_at"].iloc[0], wanted_expiries(reading)
    if pd.isna(quoted) and (chain["T"].isna().all() or wanted):
        raise _no_quote_date(chain, wanted, log)
    if _has_only_maturities(chain):
        expiry, am_settled, years = chain["expiry"], chain["am_settled"], chain["T"]
        am_settled = am_settled.mask(
            np.full(len(chain), reading.of_vix and exchange.code == NEW_YORK.code), 1.0
        )
    else:
        written = _written_expiries(chain, exchange, wanted, log, of_vix=reading.of_vix)
        expiry, am_settled = _days_of_settlement(chain, written, exchange, log, of_vix=reading.of_vix)
        # --expiry may name an option by the day that the source writes, or by the day on which it settles.
        wanted = [day if (expiry == day).any() else next(iter(expiry[written == day]), day) for day in wanted]
        years = _years(chain, expiry, am_settled, exchange, log)
    days_left = pd.to_timedelta((years.clip(0, 100) * 365).round(), unit="D")
    chain = chain.assign(
        T=years,
        expiry=expiry.fillna(chain["quoted_at"].dt.normalize() + days_left),
        am_settled=am_settled > 0,
    )
    chain = log.drop(chain, chain["T"].isna(), "unreadable expiry")
    return _unexpired(_chosen(chain, wanted, log), log)


def _has_only_maturities(chain: pd.DataFrame) -> bool:
    """Whether these are vols by maturity in years, for which no calendar is needed."""
    has_dates = (
        chain["expiry"].notna().any() or (chain["month"] != "").any() or (chain["undated_source"] != "").any()
    )
    return not has_dates and not chain["has_prices"].any()


def _written_expiries(
    chain: pd.DataFrame, exchange: Exchange, wanted: list[pd.Timestamp], log: LoadLog, *, of_vix: bool
) -> pd.Series:
    """The expiry dates that the rows, the file's name, the months, the day counts or the user give."""
    quoted = chain["quoted_at"].iloc[0]
    expiry = _on_local_day(chain, exchange).fillna(_from_name_or_user(chain, quoted, wanted, log))
    expiry = _from_months(chain, expiry, exchange, wanted, log, of_vix=of_vix)
    if pd.notna(quoted) and expiry.isna().any():
        days = (
            chain["T"] * 365
        )  # A whole number of days names the day of expiry, and leaves its hour to the clock.
        whole = chain["has_prices"] & ((days - days.round()).abs() < 0.01) & days.between(0, 36500)
        if whole[expiry.isna()].all():
            return expiry.fillna(quoted.normalize() + pd.to_timedelta(days.where(whole).round(), unit="D"))
    return expiry


def _days_of_settlement(
    chain: pd.DataFrame, written: pd.Series, exchange: Exchange, log: LoadLog, *, of_vix: bool
) -> tuple[pd.Series, pd.Series]:
    """The day on which each option settles, and 1 or 0 where it is known whether it does so at the open."""
    stamped = clock.on_wall_clock(exchange, chain["expires"], chain["expires_offset"])
    at_the_open = chain["am_settled"].isna() & (stamped == written + pd.Timedelta(hours=exchange.hours[0]))
    options = {"expiry": written, "root": chain["root"], "index": families(chain)}
    options["am_settled"] = chain["am_settled"].mask(at_the_open, 1.0)
    resolved = settlement.resolve(pd.DataFrame(options), exchange, of_vix=of_vix)
    if (moved := resolved["was_last_trading_day"]).any():
        log.warn(
            f"The source names AM-settled options by their last trading day, such as {written[moved].min():%Y-%m-%d}. "
            f"They are taken to settle at the next open, on {resolved['expiry'][moved].min():%Y-%m-%d}."
        )
    return resolved["expiry"], resolved["am_settled"]


def _no_quote_date(chain: pd.DataFrame, wanted: list[pd.Timestamp], log: LoadLog) -> Refusal:
    known = [*wanted, *chain["expiry"].dropna().unique(), *chain["named_expiry"].dropna().unique()]
    trial = min(known, default=pd.Timestamp.today()) - TRIAL_MATURITY
    column = log.likely_date_column
    hint = (
        f" If its column {column} holds the quote date, say --columns date={column} instead."
        if column
        else ""
    )
    undated = chain["undated_source"][(chain["undated_source"] != "") & chain["named_expiry"].isna()]
    if len(undated) and not wanted:
        return Refusal(
            f"{undated.iloc[0]} has neither an expiry nor a quote date. Give both: --expiry YYYY-MM-DD and "
            f"--date YYYY-MM-DD.{hint}",
            date=trial.date(),
            expiry=(trial + TRIAL_MATURITY).date(),
        )
    return Refusal(
        f"The source has expiry dates but no quote date. Give it: --date YYYY-MM-DD.{hint}", date=trial.date()
    )


def _on_local_day(chain: pd.DataFrame, exchange: Exchange) -> pd.Series:
    """The expiry's date on the exchange's clock. In UTC it may be the evening before, unless it reads 23:59."""
    if chain["expires_offset"].isna().all():
        return chain["expiry"]
    local = clock.on_wall_clock(exchange, chain["expires"], chain["expires_offset"])
    in_utc = (chain["expires_offset"] == 0) & (chain["expires"].dt.normalize() == chain["expiry"])
    moved = in_utc & ~chain["by_symbol"] & (chain["expires"].dt.minute != 59) & (local.dt.hour < 18)
    return chain["expiry"].mask(moved, local.dt.normalize())


def _from_name_or_user(
    chain: pd.DataFrame, quoted: pd.Timestamp, wanted: list[pd.Timestamp], log: LoadLog
) -> pd.Series:
    """For tables without any expiry: the date in the name if it lies ahead, or the one that the user gave."""
    lacking, named = chain["undated_source"] != "", chain["named_expiry"]
    if not lacking.any():
        return named
    named = named.where((named > quoted) & (named.dt.day_of_week < 5))
    if len(wanted) == 1 and not (named == wanted[0]).any() and named.nunique() <= 1:
        return named.mask(lacking, wanted[0])
    if (unknown := lacking & named.isna()).any():
        raise Refusal(
            f"{chain['undated_source'][unknown].iloc[0]} has no column for the expiry. Give the one date with "
            "--expiry YYYY-MM-DD, or put each file's in its name.",
            expiry=(quoted + TRIAL_MATURITY).date(),
        )
    if not wanted:
        log.warn(f"The source has no expiry column, so the dates in its names are used: {_listing(named)}.")
    return named


def _from_months(
    chain: pd.DataFrame,
    expiry: pd.Series,
    exchange: Exchange,
    wanted: list[pd.Timestamp],
    log: LoadLog,
    *,
    of_vix: bool,
) -> pd.Series:
    """Expiries given as months are those of `wanted` that fall in them, or else the exchange's monthlies."""
    labels, today = chain["month"], chain["quoted_at"].iloc[0]
    # A spreadsheet turns a month into its first day.
    if expiry.nunique() > 1 and (expiry.dropna().dt.day == 1).all() and chain["T"].isna().all():
        labels, expiry = expiry.dt.strftime("%Y-%m").fillna(""), expiry.where(expiry.isna())
    found = {label: dates.month(label) for label in labels.unique() if label}
    months = {label: parts for label, parts in found.items() if parts}
    if not months or pd.isna(today):
        return expiry

    def as_month(month: int, number: int) -> pd.Timestamp:
        number = number or today.year + (month < today.month)
        start = pd.Timestamp(number if number > 99 else 2000 + number, month, 1)
        given = [day for day in wanted if day.replace(day=1) == start]
        listed = (
            today.replace(day=1).normalize() <= start < today + LONGEST_LISTING_YEARS * clock.YEAR
            or number > 99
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
    if len(possible) > 1 and len(set(numbers)) > len(numbers) / 2:  # A year would repeat from month to month.
        first = next(iter(months))
        raise Refusal(
            f"The expiry {first!r} may be a month and a year, or a month and a day. List the dates: "
            + " or ".join(f"--expiry {_listing(pd.Series(days), ',')}" for days in possible)
            + ".",
            expiry=_listing(pd.Series(possible[-1]), ","),
        )
    days = labels.map(possible[0]).astype(expiry.dtype)
    if not wanted:
        log.warn(
            f"The expiries are incomplete, like {cells.text(next(iter(months)))!r}, and are taken to be "
            f"{_listing(days)}. --expiry gives other dates."
        )
    return expiry.fillna(days)


def _years(
    chain: pd.DataFrame, expiry: pd.Series, am_settled: pd.Series, exchange: Exchange, log: LoadLog
) -> pd.Series:
    """The years to settlement, by the clock for prices.

    A vol was computed for the maturity that stands beside it, so it keeps that, unless it cannot be in years.
    """
    groups = pd.DataFrame({"expiry": expiry, "am_settled": am_settled}).groupby(
        ["expiry", "am_settled"], dropna=False
    )
    settles, index = np.full(len(chain), "NaT", expiry.dtype), symbols.family(chain["underlying"].iloc[0])
    for (day, at_open), rows in groups.indices.items():
        if pd.notna(day):
            known = None if pd.isna(at_open) else bool(at_open)
            settles[rows] = clock.settlement_time(
                exchange, pd.Timestamp(day), index, am_settled=known
            ).to_datetime64()
    counted, stated = (settles - chain["quoted_at"]) / clock.YEAR, chain["T"]
    if stated.isna().all():
        return counted
    if chain["discount"].isna().any():  # A vendor's maturities may differ a little from row to row.
        stated = stated.groupby(groups.ngroup()).transform("median").where(expiry.notna(), stated)
    vols = ~chain["has_prices"] & (chain["dated_by"] == "column") & (counted > 0) & stated.notna()
    if vols.any() and ((stated - counted).abs() > OTHER_DAY_COUNT * counted + 3 / 365)[vols].mean() > 0.5:
        log.warn("The source's maturities do not fit its dates, so they are counted from the dates.")
        return counted.fillna(stated)
    return counted.fillna(stated).where(chain["has_prices"], stated.fillna(counted))


def _chosen(chain: pd.DataFrame, wanted: list[pd.Timestamp], log: LoadLog) -> pd.DataFrame:
    if absent := [day for day in wanted if not (chain["expiry"] == day).any()]:
        raise InputError(
            f"--expiry has {absent[0]:%Y-%m-%d}, but the source's expiries are {_listing(chain['expiry'])}. "
            "Choose among those."
        )
    return log.drop(chain, ~chain["expiry"].isin(wanted), "other expiry") if wanted else chain


def _unexpired(chain: pd.DataFrame, log: LoadLog) -> pd.DataFrame:
    if chain.empty:
        raise log.refusal("No expiry is readable", "Write the expiries as YYYY-MM-DD.")
    alive = log.drop(chain, chain["T"] <= 0, "expired")
    if alive.empty:
        flag = "the date column" if (chain["dated_by"] == "column").any() else "--date"
        raise log.refusal(
            "Every option has expired by the quote date",
            f"Check {flag}, and --date-order if the dates have slashes.",
        )
    return alive


def _listing(days: pd.Series, separator: str = ", ") -> str:
    return separator.join(f"{day:%Y-%m-%d}" for day in sorted(days.dropna().unique()))
