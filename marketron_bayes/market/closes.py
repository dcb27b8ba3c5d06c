"""Daily closes of the underlying, from a download of its price history."""

import datetime as dt
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import exchanges, jumps, trading_days
from marketron_bayes.market.options import ReadOptions
from marketron_bayes.tables import cells, dates
from marketron_bayes.tables import columns as named_columns
from marketron_bayes.tables.grids import TOP_ROWS, RawTable, read_grids

# The best header comes first. "zamknicie" is the Polish word once a wrong code page has mangled its accent.
HEADERS = {
    "date": "date data datum fecha day tradedate observationdate caldt datetime timestamp time",
    "close": "close zamkniecie zamknicie closelast closeprice closingprice closeclosepriceadjustedforsplits "
    "adjclose adjustedclose schluss schlusskurs cierre cloture pxlast last price value",
}
NO_CLOSE = ("open", "high", "low", "volume", "vol", "change", "return", "returns", "dividends")
# Vendors mark a holiday with these, once their punctuation is removed.
NO_VALUE = ("", "null", "na", "nan", "none", "nd")
SUSPECT_RETURN = 0.15  # A lasting jump among calm days gets a warning from this log return on.


def load_closes(
    source: str | os.PathLike[str] | pd.DataFrame | pd.Series,
    *,
    until: str | dt.date | None = None,
    exchange: str | None = None,
    columns: dict[str, str | int] | str | None = None,
    date_order: str | None = None,
    decimal_mark: str | None = None,
) -> pd.Series:
    """Read daily closes from a table of dates and prices, such as a Yahoo or Stooq download.

    Holidays, notes and monthly rows before the daily ones are left out. So is, with a `UserWarning`, a row that is
    unreadable, a close far from all its neighbours, and a last row that was taken before that day's close. A
    jump that looks like a split gets a warning too, and a calibration refuses it if it lies in its window.

    Args:
        source: A path, in any format that `load_surface` reads, or a DataFrame or Series.
        until: The last date to keep.
        exchange: The exchange on whose clock the days are counted, where the stamps do not show it.
        columns: The header or the position, such as `#5`, of `date` and `close`, where they are not recognised.
        date_order: `dmy` or `mdy`, where the dates do not show it.
        decimal_mark: `point` or `comma`, where the numbers do not show it.

    Returns:
        The closes, named `close`, on an ascending `DatetimeIndex` named `date`. Its `attrs["warnings"]` lists
        what a user should know about them.

    Example:
        >>> import pandas as pd
        >>> import marketron_bayes as mb
        >>> days = ["2024-03-13", "2024-03-12", "2024-03-11"]
        >>> table = pd.DataFrame({"Date": days, "Close": [5020.0, 5010.0, 4990.0]})
        >>> mb.load_closes(table, until="2024-03-12").tolist()
        [4990.0, 5010.0]
    """
    market = exchanges.named(exchange) if exchange else None
    reading = ReadOptions(columns=columns, date_order=date_order, decimal_mark=decimal_mark)
    if unknown := set(reading.mapping) - set(HEADERS):
        raise InputError(f"--columns names {min(unknown)!r}; a price history has only date and close.")
    grids = read_grids(source.to_frame("close") if isinstance(source, pd.Series) else source)
    found = [(grid, pair) for grid in grids if (pair := _find_columns(grid, reading.mapping))]
    if not found:
        first_row = ", ".join(
            f"#{j} {cells.text(cell)[:20]!r}"
            for j, cell in enumerate(grids[0].cells[0][:12], 1)
            if cells.text(cell)
        )
        raise InputError(
            f"{grids[0].name} has no columns for the date and the close; its first row is {first_row}. Head them "
            "date and close, or name them by header or position: --columns date=HEADER,close=HEADER."
        )
    grid, (days, prices) = found[0]
    order = date_order or dates.date_order(grid.name, [days])
    mark = decimal_mark or cells.decimal_mark(grid.name, [prices], grid.separator)
    moments = cells.each(days, lambda cell: dates.past_moment(cell, order))
    values = cells.each(prices, lambda cell: cells.number(cell, mark), float)
    dated, priced = np.not_equal(moments, np.array(None)), values > 0
    blank = np.isin(cells.each(prices, cells.key), NO_VALUE)
    if not (dated & priced).any():
        raise InputError(f"{grid.name} has no row with a date and a positive close. Download it again.")
    notes: list[str] = list(getattr(source, "attrs", {}).get("warnings", ()))  # Closes may be read twice.
    faults: list[str] = []

    rows = sorted(np.flatnonzero(dated & priced), key=lambda row: moments[row].replace(tzinfo=None))
    if start := trading_days.first_daily_row(moments[rows]):
        rows = rows[start:]
        notes.append(
            f"The {start} rows of {grid.name} before {moments[rows[0]]:%Y-%m-%d} are not daily, and are left out."
        )
    last_day = None if until is None else dates.given("--until", until)
    live = (
        trading_days.live_row_time(moments[rows], market, _time_of_saving(source)) if len(rows) > 1 else None
    )
    if live is not None:
        rows = rows[:-1]
        if last_day is None or last_day >= live.normalize():
            faults.append(
                f"The last row of {grid.name} was taken on {live:%Y-%m-%d at %H:%M}, before that day's close, and "
                "is left out. If the market had closed by then, name it with --exchange."
            )
    stamps = trading_days.trading_days(grid.name, moments[rows], market, notes)
    table = pd.DataFrame({"date": stamps, "close": values[rows]}).drop_duplicates()
    closes = table.set_index("date")["close"].sort_index()
    if closes.index.has_duplicates:
        raise InputError(
            f"{grid.name} has several closes for {closes.index[closes.index.duplicated()][0]:%Y-%m-%d}. "
            "Give one close a day, of one underlying."
        )
    if last_day is not None and last_day < closes.index[0]:
        raise InputError(f"{grid.name} starts on {closes.index[0]:%Y-%m-%d}. Give a later --until.")

    # The days after `until` help to judge those before it.
    stray = jumps.stray_closes(closes)
    wanted = closes.index <= (last_day or closes.index[-1])
    if len(strays := closes[stray & wanted]):
        count = "1 close is" if len(strays) == 1 else f"{len(strays)} closes are"
        faults.append(
            f"In {grid.name}, {count} far from the neighbouring days and left out; the first is "
            f"{strays.iloc[0]:g} on {strays.index[0]:%Y-%m-%d}. Correct or delete such rows."
        )
    closes = closes[~stray & wanted]
    if closes.empty:
        raise InputError(faults[-1])
    if shift := jumps.level_shift(closes, SUSPECT_RETURN):
        faults.append(f"{shift} Unless it is a true crash, give adjusted closes of one series.")

    unreadable = (dated & ~priced & ~blank) | (~dated & priced & ~cells.each(days, cells.is_total, bool))
    if unreadable.any():
        fault = _left_out(grid.name, "an unreadable date or close", days[unreadable], prices[unreadable])
        faults.append(f"{fault} Correct or delete such rows.")
    for fault in faults:
        if fault not in notes:
            notes.append(fault)
            warnings.warn(fault, UnreadableCloses, stacklevel=2)
    if (empty := dated & blank).any():
        notes.append(_left_out(grid.name, "no close, as on a holiday", days[empty], prices[empty]))
    closes.attrs["warnings"] = notes
    return closes


class UnreadableCloses(UserWarning):
    """Rows of a price history were left out, or look wrong."""


def _left_out(name: str, fault: str, days: np.ndarray, prices: np.ndarray) -> str:
    count = "1 row has" if len(days) == 1 else f"{len(days)} rows have"
    return f"In {name}, {count} {fault}; the first is {cells.text(days[0])!r} with {cells.text(prices[0])!r}."


def _time_of_saving(source: object) -> dt.datetime:
    """The latest time at which the source can have been downloaded."""
    if isinstance(source, str | os.PathLike):
        return dt.datetime.fromtimestamp(Path(source).expanduser().stat().st_mtime, dt.UTC)
    return dt.datetime.now(dt.UTC)


def _is_date(cell: object) -> bool:
    return bool(dates.past_moment(cell, "mdy") or dates.past_moment(cell, "dmy"))


def _find_columns(grid: RawTable, mapping: dict[str, str]) -> tuple[np.ndarray, np.ndarray] | None:
    """The cells below the date and close headers. yfinance spreads its header over three rows."""
    head = [[cells.key(cell) for cell in row] for row in grid.cells[:TOP_ROWS]]
    filled = [j for j in range(grid.cells.shape[1]) if any(row[j] for row in head)]

    def find(meaning: str) -> list[tuple[int, int]]:
        holds = _is_date if meaning == "date" else cells.is_number
        for name in [cells.key(mapping[meaning])] if meaning in mapping else HEADERS[meaning].split():
            positions = [(i, j) for i, row in enumerate(head) for j, cell in enumerate(row) if cell == name]
            positions = [(i, j) for i, j in positions if any(map(holds, grid.cells[i + 1 : i + TOP_ROWS, j]))]
            if positions and not str(mapping.get(meaning)).startswith("#"):
                return [place for place in positions if place[0] == positions[-1][0]]
        if meaning in mapping:  # It may be a position, and the table may have no header.
            by_position = named_columns.find([""] * grid.cells.shape[1], mapping[meaning])
            return [(-1, j) for j in by_position if any(map(holds, grid.cells[:TOP_ROWS, j]))]
        return []

    days, prices = find("date"), find("close")
    if not days and "date" not in mapping and filled and any(map(_is_date, grid.cells[:TOP_ROWS, filled[0]])):
        days = [(-1, filled[0])]
    if days and not prices and "close" not in mapping and len(filled) == 2:
        prices = [(days[0][0], j) for j in filled if j != days[0][1]]
        if any(row[prices[0][1]] in NO_CLOSE for row in head):
            return None
    if len(prices) > 1:
        raise InputError(f"{grid.name} has closes of {len(prices)} underlyings. Keep only one of them.")
    if not days or not prices or days[0][1] == prices[0][1]:
        return None
    body = grid.cells[prices[0][0] + 1 :]
    return body[:, days[0][1]], body[:, prices[0][1]]
