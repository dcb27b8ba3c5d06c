"""The columns of a table that hold dates, times and expiries, read into timestamps."""

import contextlib
import dataclasses
import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import ReadOptions
from marketron_bayes.market.quotes import reconcile, symbols, units
from marketron_bayes.market.quotes.layout import titles
from marketron_bayes.market.quotes.layout.columns import ChainColumns
from marketron_bayes.market.quotes.layout.vocabulary import GIVES_EXPIRY, QUOTE_TIMES
from marketron_bayes.tables import cells, dates

DATES = ("expiry", "date", "downloaded", "last_trade")
TIMES = ("expires", "date", "other_date", "downloaded", "last_trade")
TIMESTAMP = "datetime64[ns]"
MOST_EXPIRIES = 200


def date_order(sheet: ChainColumns, chain: pd.DataFrame, by_symbol: pd.Series) -> str:
    """`mdy` or `dmy`, by the dates themselves, or else by the symbols or the day counts.

    The user is asked only if a date that the chain needs is ambiguous.
    """
    raw = sheet.columns
    source = next((meaning for meaning in ("date", "downloaded", "last_trade") if meaning in raw), "")
    needed = [raw[m] for m in (source, "expiry" if by_symbol.isna().all() else "") if m in raw]
    with contextlib.suppress(InputError):
        return dates.date_order(sheet.grid.name, [raw[m] for m in DATES if m in raw])
    if "expiry" in raw:
        fitting = []
        for order in ("mdy", "dmy"):
            days = pd.Series(cells.each(raw["expiry"], lambda cell: dates.day(cell, order), TIMESTAMP))  # noqa: B023
            counted = days.nunique() > 1 and any(clock.counted_from(days, n) for n in units.counts(chain))
            fitting += [order] * bool(counted or ((days - by_symbol).abs() <= 2 * clock.DAY).mean() > 0.9)
        if len(fitting) == 1:
            return fitting[0]
    return dates.date_order(sheet.grid.name, needed)


def read_times(sheet: ChainColumns, order: str) -> pd.DataFrame:
    """Each of `TIMES` with its offset from UTC, and flags for how far `timing` can rely on them."""
    stated: dict[str, tuple[str, Any]] = {
        m: (sheet.labels[m], sheet.columns[m]) for m in DATES if m in sheet.columns
    }
    stated["expires"] = stated.pop("expiry", ("", None))
    others = list(sheet.statements("date").items())[1:]
    if others:
        stated["other_date"] = max(others, key=lambda other: ":" in cells.text(other[1][0]))
    if "date" in stated and "time" in sheet.columns:
        label = f"{sheet.labels['date']} {sheet.labels['time']}"
        stated["date"] = label, _join_date_and_time(sheet.columns["date"], sheet.columns["time"], order)

    size, table = len(sheet.malformed), {}
    for name in TIMES:
        label, column = stated.get(name, ("", None))
        zone = dates.zone_in(label)
        if column is None:
            table[name], table[f"{name}_offset"] = np.full(size, "NaT", TIMESTAMP), np.full(size, np.nan)
            continue
        parts = cells.each(column, lambda cell: _split_offset(dates.moment(cell, order), zone))  # noqa: B023
        table[name] = cells.each(parts[:, 0], lambda found: found, TIMESTAMP)
        table[f"{name}_offset"] = parts[:, 1].astype(float)
    return pd.DataFrame(table).assign(
        dated="date" in stated,
        dated_by_titles=sheet.dated_by_titles,
        before_close=sheet.labels.get("bid", "").endswith("1545"),  # DataShop quotes 15 minutes early.
        # A title that also has the underlying's level is a quote header; any other may date something else.
        title_is_weak=not sheet.labels.get("downloaded") and "" not in sheet.statements("spot"),
        quote_times=cells.key(sheet.labels.get("last_trade")) in QUOTE_TIMES,
    )


def _split_offset(found: dt.datetime | None, zone: dt.tzinfo | None) -> tuple[dt.datetime | None, float]:
    """A time without its zone, and its offset from UTC in seconds. `zone` is the one that the header names."""
    if found is None:
        return None, np.nan
    offset = (found if found.tzinfo else found.replace(tzinfo=zone)).utcoffset()
    return found.replace(tzinfo=None, microsecond=0), np.nan if offset is None else offset.total_seconds()


def _join_date_and_time(days: np.ndarray, times: np.ndarray, order: str) -> np.ndarray:
    """Bare dates with the time of day from another column, as text."""

    def bare(cell: Any) -> str:
        found = dates.moment(cell, order)
        return f"{found:%Y/%m/%d} " if found and found.time() == dt.time() else ""

    day, time = cells.each(days, bare), cells.each(times, dates.time_of_day)
    return np.where((day != "") & (time != ""), day + time, days)


def read_expiries(
    sheet: ChainColumns, chain: pd.DataFrame, by_symbol: pd.Series, order: str, mark: str, log: LoadLog
) -> pd.DataFrame:
    """Each option's expiry as a date, or else as a `month` or a `term` in years, or else from the file's name."""
    columns = {}
    for label, column in sheet.statements("expiry").items():
        columns[label] = pd.Series(cells.each(column, lambda cell: _expiry(cell, order), TIMESTAMP))
        if np.mean(cells.each(column, cells.text) == "") > 0.5:  # It is written once for each group.
            columns[label] = columns[label].ffill()
    expiry, conflicting = reconcile.expiries(sheet, columns, by_symbol, units.counts(chain), log)
    undated = "expiry" if expiry.isna().all() else ""
    month = sheet.parse(undated, lambda cell: cells.text(cell) if dates.month(cell) else "")
    lacking = not GIVES_EXPIRY & set(sheet.columns)
    return pd.DataFrame(
        {
            "expiry": expiry,
            "conflicting": conflicting,
            "by_symbol": by_symbol == expiry,
            "month": month,
            "term": sheet.parse(undated, lambda cell: years(cell, mark), float).where(month == ""),
            "undated_source": sheet.grid.name if lacking else "",
            "named_expiry": pd.Series(
                titles.date_in_name(sheet.grid.name) if lacking else None, chain.index, TIMESTAMP
            ),
        }
    )


def _expiry(cell: Any, order: str) -> dt.date | None:
    named = symbols.contract(cell)  # The user may name the column of symbols as that of the expiry.
    return named.expiry if named else dates.day(cell, order)


def years(cell: Any, mark: str) -> float:
    """The years in a tenor such as `3M`, or in a plain number."""
    tenor = dates.tenor(cell)
    return tenor if tenor > 0 else cells.number(cell, mark)


def with_last_trading_days(
    sheet: ChainColumns, by_symbol: pd.Series, order: str, reading: ReadOptions
) -> ChainColumns:
    """Recognise a "last trade date" that is the contract's last trading day, and not the day of its latest trade.

    It then lies after the quote date, or follows the expiry from row to row. It serves as the expiry where the
    table has only months, or no expiry at all.
    """
    if "last_trade" not in sheet.columns or "last_trade" in sheet.mapped:
        return sheet

    def days(meaning: str) -> pd.Series:
        return sheet.parse(meaning, lambda cell: dates.day(cell, order), TIMESTAMP)

    column = sheet.columns["last_trade"]
    if len(cells.distinct([column[:5000]])) > MOST_EXPIRIES:
        return sheet
    last, expiry = days("last_trade"), days("expiry").fillna(by_symbol)
    if expiry.notna().any():
        is_last_day = expiry.nunique() > 1 and (expiry - last).dt.days.between(0, 4).mean() > 0.9
    else:
        quoted = days("date").fillna(
            pd.Timestamp(dates.given("--date", reading.date).date()) if reading.date else pd.NaT
        )
        months = sheet.parse("expiry", lambda cell: (dates.month(cell) or [0])[0], int)
        in_its_month = months.nunique() > 1 and (last.dt.month == months).mean() > 0.9
        # Latest trades are scattered over many days, while each expiry has a whole smile.
        groups_smiles = quoted.isna().all() and last.nunique() > 1 and last.value_counts().min() >= 10
        groups_smiles &= not GIVES_EXPIRY & set(sheet.columns) and ":" not in cells.text(column[0])
        is_last_day = (
            in_its_month or groups_smiles or ((last >= quoted).mean() > 0.9 and (last > quoted).mean() > 0.5)
        )
    if not is_last_day:
        return sheet
    columns, labels = dict(sheet.columns), dict(sheet.labels)
    del columns["last_trade"], labels["last_trade"]
    if expiry.isna().all() and "expiry" not in sheet.mapped:
        columns["expiry"], labels["expiry"] = column, sheet.labels["last_trade"]
    return dataclasses.replace(sheet, columns=columns, labels=labels)
