"""From raw cells to a chain: one typed row an option, with the same columns whatever the source.

`type` is C, P or empty. `bid`, `ask` and `last` are prices, and `iv`, `iv_bid` and `iv_ask` decimals. Each of
`TIMES` is as it was written, beside its `_offset` from UTC in seconds, since the exchange is not yet known. What the
source lacks is NaN, NaT or empty.
"""

import contextlib
import dataclasses
import datetime as dt
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock, exchanges
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import ReadOptions
from marketron_bayes.market.quotes import blocks, reconcile, symbols, titles, units
from marketron_bayes.market.quotes.layout import ChainColumns, read_columns
from marketron_bayes.market.quotes.missing import NotAChain
from marketron_bayes.market.quotes.vocabulary import GIVES_EXPIRY, PRICES, QUOTE_TIMES, VOLS
from marketron_bayes.market.refusals import Refusal
from marketron_bayes.tables import cells, dates
from marketron_bayes.tables.grids import RawTable

NUMBERS = (
    *PRICES, *VOLS, "T", "days", "strike", "moneyness", "log_moneyness", "spot", "spot_bid", "spot_ask",
    "forward", "discount", "rate", "dividend_yield", "chain_vix",
)  # fmt: skip
DATES = ("expiry", "date", "downloaded", "last_trade")
TIMES = ("expires", "date", "other_date", "downloaded", "last_trade")
STAMP = "datetime64[ns]"
MOST_EXPIRIES = 200


def read_chain(files: list[list[RawTable]], reading: ReadOptions, log: LoadLog) -> pd.DataFrame:
    """Every option in the tables of these files, of all dates and underlyings. `sheet` numbers the tables."""
    frames: list[pd.DataFrame] = []
    first_description = ""
    for tables in files:
        stacks = [stack for table in tables for stack in blocks.split(table, reading)]
        passed_over = []
        for stack in stacks:
            try:
                frames.append(
                    _typed(read_columns(stack, reading, log), reading, log).assign(sheet=len(frames))
                )
                first_description = first_description or log.columns_described
            except NotAChain as error:
                passed_over.append((stack[0], error, log.columns_described))
        if len(passed_over) == len(stacks):
            _, refusal, log.columns_described = max(passed_over, key=lambda each: each[0].cells.size)
            raise refusal
        for table, _, _ in passed_over:
            log.warn(f"{cells.text(table.name)} is not an option chain and was passed over.")
    log.columns_described = first_description
    return pd.concat(frames, ignore_index=True)


def _typed(sheet: ChainColumns, reading: ReadOptions, log: LoadLog) -> pd.DataFrame:
    def read(meaning: str, parse: Callable[[Any], Any], dtype: Any = object) -> pd.Series:
        return _parsed(sheet.columns.get(meaning), len(sheet.malformed), parse, dtype)

    try:
        mark = reading.decimal_mark or _decimal_mark(sheet)
    except InputError as error:
        raise Refusal(str(error), decimal_mark="point") from None
    chain = pd.DataFrame({m: read(m, lambda cell: cells.number(cell, mark), float) for m in NUMBERS})
    chain = chain.assign(
        malformed=sheet.malformed, has_prices=any(meaning in sheet.columns for meaning in PRICES)
    )
    chain["spot"], chain["other_spot"] = _spots(sheet, chain, mark)

    named = _contracts(sheet)
    if not ((chain["strike"] / named["strike"] - 1).abs() > 1e-6).any():  # vendors scale strikes variously
        chain["strike"] = chain["strike"].fillna(named["strike"])
    root = _shared(read("root", symbols.ticker), chain["strike"])
    chain["root"] = root.where(
        (root != "") & (("root" in sheet.mapped) | (named["root"] == "")), named["root"]
    )
    underlying = _shared(read("underlying", lambda cell: cells.text(cell).removeprefix("'")), chain["strike"])
    chain["underlying"] = underlying.where(
        underlying != "", cells.each(chain["root"].to_numpy(), symbols.family)
    )
    chain["american"] = read("style", lambda cell: {"a": 1, "e": 0}.get(cells.key(cell)[:1], np.nan), float)
    chain["venue"] = read("exchange", lambda cell: getattr(exchanges.known(cell), "code", ""))
    chain["venue"] = chain["venue"].mask(
        (chain["venue"] == "") & named["listed_in_us"], exchanges.NEW_YORK.code
    )
    chain["index_named"] = read("index_named", lambda cell: cell or _index_named(sheet))
    chain["currency"] = read("currency", lambda cell: getattr(exchanges.known(cell), "code", ""))

    chain["T"] = read("T", lambda cell: _years(cell, mark), float)
    try:
        order = reading.date_order or _date_order(sheet, chain, named["expiry"])
    except InputError as error:
        raise Refusal(str(error), date_order="mdy") from None
    sheet = _with_last_trading_days(sheet, named["expiry"], order, reading)
    chain = chain.join(_times(sheet, order))
    chain = chain.join(_expiries(sheet, chain, named["expiry"], order, mark, log))
    chain["T"] = units.maturities(sheet, chain)
    if "price" in sheet.columns:
        chain["bid"] = chain["ask"] = chain["price"]
    chain["type"], doubtful = reconcile.types(sheet, chain, named["type"], log)
    chain["conflicting"] |= doubtful
    chain["am_settled"] = reconcile.mornings(sheet, chain, named["root"])
    units.rescale(chain, named["strike"], sheet, reading, log)
    return chain.drop(columns=["price", "days", "spot_bid", "spot_ask", "term"])


def _parsed(column: np.ndarray | None, size: int, parse: Callable[[Any], Any], dtype: Any) -> pd.Series:
    values = (
        np.full(size, np.array(parse(None), dtype)) if column is None else cells.each(column, parse, dtype)
    )
    return pd.Series(values, dtype=dtype)


def _index_named(sheet: ChainColumns) -> str:
    """The index or exchange outside the US that the file's name or the text in its first row of data mentions."""
    first_row = [cell for cell in sheet.first_row if isinstance(cell, str) and any(map(str.isdigit, cell))]
    in_symbol = titles.index_in(" ".join(cell.partition(" ")[0] for cell in first_row))
    return titles.index_in_name(sheet.grid.name) or (in_symbol if exchanges.of_index(in_symbol) else "")


def _with_last_trading_days(
    sheet: ChainColumns, by_symbol: pd.Series, order: str, reading: ReadOptions
) -> ChainColumns:
    """Recognise a "last trade date" that is the contract's last trading day, and not the day of its latest trade.

    It then lies after the quote date, or follows the expiry from row to row. It serves as the expiry where the
    table has only months, or no expiry at all.
    """
    if "last_trade" not in sheet.columns or "last_trade" in sheet.mapped:
        return sheet

    def days(meaning: str) -> pd.Series:
        return _parsed(
            sheet.columns.get(meaning), len(sheet.malformed), lambda cell: dates.day(cell, order), STAMP
        )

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
        months = _parsed(
            sheet.columns.get("expiry"), len(last), lambda cell: (dates.month(cell) or [0])[0], int
        )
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


def _shared(names: pd.Series, strike: pd.Series) -> pd.Series:
    """Names that each belong to a single strike are those of options, in a form that we cannot read."""
    if names.nunique() > 4 and strike.groupby(names).nunique().median() == 1:
        return pd.Series("", names.index, object)
    return names


def _decimal_mark(sheet: ChainColumns) -> str:
    """By all the numbers; if they leave it open, only those that every chain needs can call for the flag."""

    def among(*meanings: str) -> str:
        columns = [sheet.columns[meaning] for meaning in meanings if meaning in sheet.columns]
        return cells.decimal_mark(sheet.grid.name, columns, sheet.grid.separator)

    with contextlib.suppress(InputError):
        return among(*NUMBERS)
    return among(*PRICES, *VOLS, "strike", "moneyness", "log_moneyness", "spot", "forward")


def _spots(sheet: ChainColumns, chain: pd.DataFrame, mark: str) -> tuple[pd.Series, pd.Series]:
    """The first statement of the spot, and of the others the one furthest from it."""
    said = [
        # A title does not always follow the table's decimal mark.
        pd.Series(cells.each(column, lambda cell: cells.number(cell, mark), float)).fillna(
            np.nan if label else pd.Series(cells.each(column, cells.magnitude, float))
        )
        for label, column in sheet.statements("spot").items()
    ]
    if "spot" not in sheet.mapped:
        said.append((chain["spot_bid"].where(chain["spot_bid"] > 0) + chain["spot_ask"]) / 2)
    table = pd.concat(said, axis=1, ignore_index=True).where(lambda spots: spots > 0)
    spot = table.bfill(axis=1)[0]
    return spot, table[table.sub(spot, axis=0).abs().mean().fillna(-1).idxmax()]


def _contracts(sheet: ChainColumns) -> pd.DataFrame:
    """What each option's symbol says."""
    column = sheet.columns.get("symbol", np.full(len(sheet.malformed), None))
    parts = cells.each(column, lambda cell: symbols.contract(cell) or ("", None, None, np.nan, False)).T
    return pd.DataFrame(
        {
            "root": pd.Series(parts[0], dtype=object),
            "expiry": cells.each(parts[1], lambda day: day, STAMP),
            "type": pd.Series(parts[2], dtype=object),
            "strike": parts[3].astype(float),
            "listed_in_us": parts[4].astype(bool),
        }
    )


def _date_order(sheet: ChainColumns, chain: pd.DataFrame, by_symbol: pd.Series) -> str:
    """By the dates themselves, else by the symbols or the day counts. Needless dates cannot call for the flag."""
    raw = sheet.columns
    source = next((meaning for meaning in ("date", "downloaded", "last_trade") if meaning in raw), "")
    needed = [raw[m] for m in (source, "expiry" if by_symbol.isna().all() else "") if m in raw]
    with contextlib.suppress(InputError):
        return dates.date_order(sheet.grid.name, [raw[m] for m in DATES if m in raw])
    if "expiry" in raw:
        fitting = []
        for order in ("mdy", "dmy"):
            days = pd.Series(cells.each(raw["expiry"], lambda cell: dates.day(cell, order), STAMP))  # noqa: B023
            counted = days.nunique() > 1 and any(clock.counted_from(days, n) for n in units.counts(chain))
            fitting += [order] * bool(counted or ((days - by_symbol).abs() <= 2 * clock.DAY).mean() > 0.9)
        if len(fitting) == 1:
            return fitting[0]
    return dates.date_order(sheet.grid.name, needed)


def _times(sheet: ChainColumns, order: str) -> pd.DataFrame:
    """Each of `TIMES`, and what kind of statement the columns for the time of the quotes make."""
    said: dict[str, tuple[str, Any]] = {
        m: (sheet.labels[m], sheet.columns[m]) for m in DATES if m in sheet.columns
    }
    said["expires"] = said.pop("expiry", ("", None))
    others = list(sheet.statements("date").items())[1:]
    if others:
        said["other_date"] = max(others, key=lambda other: ":" in cells.text(other[1][0]))
    if "date" in said and "time" in sheet.columns:
        label = f"{sheet.labels['date']} {sheet.labels['time']}"
        said["date"] = label, _with_times(sheet.columns["date"], sheet.columns["time"], order)

    size, table = len(sheet.malformed), {}
    for name in TIMES:
        label, column = said.get(name, ("", None))
        zone = dates.zone_in(label)
        if column is None:
            table[name], table[f"{name}_offset"] = np.full(size, "NaT", STAMP), np.full(size, np.nan)
            continue
        parts = cells.each(column, lambda cell: _written(dates.moment(cell, order), zone))  # noqa: B023
        table[name] = cells.each(parts[:, 0], lambda found: found, STAMP)
        table[f"{name}_offset"] = parts[:, 1].astype(float)
    return pd.DataFrame(table).assign(
        dated="date" in said,
        dated_by_titles=sheet.dated_by_titles,
        before_close=sheet.labels.get("bid", "").endswith("1545"),  # DataShop's quotes of 15 minutes before
        # A title that also has the underlying's level is a quote header; any other may date something else.
        title_is_weak=not sheet.labels.get("downloaded") and "" not in sheet.statements("spot"),
        quote_times=cells.key(sheet.labels.get("last_trade")) in QUOTE_TIMES,
    )


def _written(found: dt.datetime | None, zone: dt.tzinfo | None) -> tuple[dt.datetime | None, float]:
    if found is None:
        return None, np.nan
    offset = (found if found.tzinfo else found.replace(tzinfo=zone)).utcoffset()
    return found.replace(tzinfo=None, microsecond=0), np.nan if offset is None else offset.total_seconds()


def _with_times(days: np.ndarray, times: np.ndarray, order: str) -> np.ndarray:
    """Bare dates with the time of day from another column, as text."""

    def bare(cell: Any) -> str:
        found = dates.moment(cell, order)
        return f"{found:%Y/%m/%d} " if found and found.time() == dt.time() else ""

    day, time = cells.each(days, bare), cells.each(times, dates.time_of_day)
    return np.where((day != "") & (time != ""), day + time, days)


def _expiries(
    sheet: ChainColumns, chain: pd.DataFrame, by_symbol: pd.Series, order: str, mark: str, log: LoadLog
) -> pd.DataFrame:
    """The expiry as a date or else as a `month` or a `term` in years, and the dates in the source's name."""
    columns = {}
    for label, column in sheet.statements("expiry").items():
        columns[label] = pd.Series(cells.each(column, lambda cell: _expiry(cell, order), STAMP))
        if np.mean(cells.each(column, cells.text) == "") > 0.5:  # written once above each group
            columns[label] = columns[label].ffill()
    expiry, doubtful = reconcile.expiries(sheet, columns, by_symbol, units.counts(chain), log)
    undated = sheet.columns.get("expiry") if expiry.isna().all() else None
    month = _parsed(undated, len(chain), lambda cell: cells.text(cell) if dates.month(cell) else "", object)
    lacking = not GIVES_EXPIRY & set(sheet.columns)
    return pd.DataFrame(
        {
            "expiry": expiry,
            "conflicting": doubtful,
            "by_symbol": by_symbol == expiry,
            "month": month,
            "term": _parsed(undated, len(chain), lambda cell: _years(cell, mark), float).where(month == ""),
            "undated_source": sheet.grid.name if lacking else "",
            "named_expiry": pd.Series(
                titles.date_in_name(sheet.grid.name) if lacking else None, chain.index, STAMP
            ),
        }
    )


def _expiry(cell: Any, order: str) -> dt.date | None:
    named = symbols.contract(cell)  # the user may name the symbols as the expiry
    return named.expiry if named else dates.day(cell, order)


def _years(cell: Any, mark: str) -> float:
    years = dates.tenor(cell)
    return years if years > 0 else cells.number(cell, mark)
