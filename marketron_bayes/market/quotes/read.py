"""From raw cells to a chain: one row for each option, with the same typed columns whatever the source.

What the source lacks is NaN, NaT or empty. Besides the meanings of `--columns`, a chain has these columns:

- `has_prices`: whether `bid`, `ask` and `last` hold its quotes, or else `iv`, `iv_bid` and `iv_ask` as decimals.
- `expires`, `date`, `other_date`, `downloaded` and `last_trade`: times as they were written, each beside its
  `_offset` from UTC in seconds, since the exchange is not yet known.
- `month`, `named_expiry` and `undated_source`: for an option without a full expiry date, the month that it gives,
  the date in its file's name, and that name.
- `am_settled` and `american`: 1, 0, or NaN if the source does not say.
- `venue`, `currency` and `index_named`: what points to the exchange.
- `other_spot`: the statement of the spot that is furthest from `spot`.
- `malformed` and `conflicting`: whether its line was damaged, and whether its labels contradict each other.
"""

import contextlib

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import exchanges
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import ReadOptions
from marketron_bayes.market.quotes import date_columns, reconcile, symbols, units
from marketron_bayes.market.quotes.layout import blocks, titles
from marketron_bayes.market.quotes.layout.columns import ChainColumns, read_columns
from marketron_bayes.market.quotes.layout.missing import NotAChain
from marketron_bayes.market.quotes.layout.vocabulary import PRICES, VOLS
from marketron_bayes.market.refusals import Refusal
from marketron_bayes.tables import cells
from marketron_bayes.tables.grids import RawTable

NUMBERS = (
    *PRICES, *VOLS, "T", "days", "strike", "moneyness", "log_moneyness", "spot", "spot_bid", "spot_ask",
    "forward", "discount", "rate", "dividend_yield", "chain_vix",
)  # fmt: skip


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
                    _parse_table(read_columns(stack, reading, log), reading, log).assign(sheet=len(frames))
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


def _parse_table(sheet: ChainColumns, reading: ReadOptions, log: LoadLog) -> pd.DataFrame:
    """The cells of one table as numbers, dates and names, in decimals and currency units."""
    read = sheet.parse
    try:
        mark = reading.decimal_mark or _decimal_mark(sheet)
    except InputError as error:
        raise Refusal(str(error), decimal_mark="point") from None
    chain = pd.DataFrame({m: read(m, lambda cell: cells.number(cell, mark), float) for m in NUMBERS})
    chain = chain.assign(
        malformed=sheet.malformed, has_prices=any(meaning in sheet.columns for meaning in PRICES)
    )
    chain["spot"], chain["other_spot"] = _spots(sheet, chain, mark)

    by_symbols = _contracts(sheet)
    if not (
        (chain["strike"] / by_symbols["strike"] - 1).abs() > 1e-6
    ).any():  # Vendors scale strikes differently.
        chain["strike"] = chain["strike"].fillna(by_symbols["strike"])
    root = _without_symbols(read("root", symbols.ticker), chain["strike"])
    chain["root"] = root.where(
        (root != "") & (("root" in sheet.mapped) | (by_symbols["root"] == "")), by_symbols["root"]
    )
    underlying = _without_symbols(
        read("underlying", lambda cell: cells.text(cell).removeprefix("'")), chain["strike"]
    )
    chain["underlying"] = underlying.where(
        underlying != "", cells.each(chain["root"].to_numpy(), symbols.family)
    )
    chain["american"] = read("style", lambda cell: {"a": 1, "e": 0}.get(cells.key(cell)[:1], np.nan), float)
    chain["venue"] = read("exchange", lambda cell: getattr(exchanges.known(cell), "code", ""))
    chain["venue"] = chain["venue"].mask(
        (chain["venue"] == "") & by_symbols["listed_in_us"], exchanges.NEW_YORK.code
    )
    chain["index_named"] = read("index_named", lambda cell: cell or _index_named(sheet))
    chain["currency"] = read("currency", lambda cell: getattr(exchanges.known(cell), "code", ""))

    chain["T"] = read("T", lambda cell: date_columns.years(cell, mark), float)
    try:
        order = reading.date_order or date_columns.date_order(sheet, chain, by_symbols["expiry"])
    except InputError as error:
        raise Refusal(str(error), date_order="mdy") from None
    sheet = date_columns.with_last_trading_days(sheet, by_symbols["expiry"], order, reading)
    chain = chain.join(date_columns.read_times(sheet, order))
    chain = chain.join(date_columns.read_expiries(sheet, chain, by_symbols["expiry"], order, mark, log))
    chain["T"] = units.maturities(sheet, chain)
    if "price" in sheet.columns:
        chain["bid"] = chain["ask"] = chain["price"]
    chain["type"], conflicting = reconcile.types(sheet, chain, by_symbols["type"], log)
    chain["conflicting"] |= conflicting
    chain["am_settled"] = reconcile.am_settlement(sheet, chain, by_symbols["root"])
    units.rescale(chain, by_symbols["strike"], sheet, reading, log)
    return chain.drop(columns=["price", "days", "spot_bid", "spot_ask", "term"])


def _index_named(sheet: ChainColumns) -> str:
    """The index or exchange outside the US that the file's name or the text in its first row of data mentions."""
    first_row = [cell for cell in sheet.first_row if isinstance(cell, str) and any(map(str.isdigit, cell))]
    in_symbol = titles.index_in(" ".join(cell.partition(" ")[0] for cell in first_row))
    return titles.index_in_name(sheet.grid.name) or (in_symbol if exchanges.of_index(in_symbol) else "")


def _without_symbols(names: pd.Series, strike: pd.Series) -> pd.Series:
    """Blank out names that each belong to a single strike: they are option symbols of a form that is not known."""
    if names.nunique() > 4 and strike.groupby(names).nunique().median() == 1:
        return pd.Series("", names.index, object)
    return names


def _decimal_mark(sheet: ChainColumns) -> str:
    """Decide by all the numbers. If they leave it open, ask the user only if the essential columns are ambiguous."""

    def among(*meanings: str) -> str:
        columns = [sheet.columns[meaning] for meaning in meanings if meaning in sheet.columns]
        return cells.decimal_mark(sheet.grid.name, columns, sheet.grid.separator)

    with contextlib.suppress(InputError):
        return among(*NUMBERS)
    return among(*PRICES, *VOLS, "strike", "moneyness", "log_moneyness", "spot", "forward")


def _spots(sheet: ChainColumns, chain: pd.DataFrame, mark: str) -> tuple[pd.Series, pd.Series]:
    """The first statement of the spot, and of the others the one furthest from it."""
    stated = [
        # A title does not always follow the table's decimal mark.
        pd.Series(cells.each(column, lambda cell: cells.number(cell, mark), float)).fillna(
            np.nan if label else pd.Series(cells.each(column, cells.magnitude, float))
        )
        for label, column in sheet.statements("spot").items()
    ]
    if "spot" not in sheet.mapped:
        stated.append((chain["spot_bid"].where(chain["spot_bid"] > 0) + chain["spot_ask"]) / 2)
    table = pd.concat(stated, axis=1, ignore_index=True).where(lambda spots: spots > 0)
    spot = table.bfill(axis=1)[0]
    return spot, table[table.sub(spot, axis=0).abs().mean().fillna(-1).idxmax()]


def _contracts(sheet: ChainColumns) -> pd.DataFrame:
    """What each option's symbol says."""
    column = sheet.columns.get("symbol", np.full(len(sheet.malformed), None))
    parts = cells.each(column, lambda cell: symbols.contract(cell) or ("", None, None, np.nan, False)).T
    return pd.DataFrame(
        {
            "root": pd.Series(parts[0], dtype=object),
            "expiry": cells.each(parts[1], lambda day: day, date_columns.TIMESTAMP),
            "type": pd.Series(parts[2], dtype=object),
            "strike": parts[3].astype(float),
            "listed_in_us": parts[4].astype(bool),
        }
    )
