"""A book of options, read from a table as a chain is, with maturities counted from a surface's quotes."""

import functools
import os
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock, exchanges, settlement
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.quotes.layout.vocabulary import HEADERS
from marketron_bayes.market.surface import Surface
from marketron_bayes.tables import cells, dates
from marketron_bayes.tables.grids import TOP_ROWS, RawTable, read_grids

LONGEST_YEARS = 10
SAME_SERIES = 3 / 24 / 365  # The open and the close of a day are more years apart than this.
NAMES = {
    "expiry": [*HEADERS["expiry"], *HEADERS["T"]],
    "days": HEADERS["days"],
    "strike": HEADERS["strike"],
    "type": HEADERS["type"],
    "symbol": HEADERS["symbol"],
    "root": HEADERS["root"],
    "settlement": ["settlement", "settlementtype", "settlementtime", "ampm"],
    "quantity": [
        "quantity",
        "qty",
        "position",
        "pos",
        "contracts",
        "lots",
        "units",
        "amount",
        "size",
        "weight",
    ],
    "side": ["side", "action", "direction", "buysell", "bs", "longshort", "ls", "position", "trade"],
}
SIGNS = dict.fromkeys(
    ("buy", "b", "long", "l", "bought", "bot", "bto", "btc", "buytoopen", "buytoclose"), 1.0
)
SIGNS |= dict.fromkeys(
    ("sell", "s", "short", "sold", "sld", "sto", "stc", "selltoopen", "selltoclose", "write"), -1.0
)
# Tests of a column's cells, for the headers that can have several meanings.
_HOLDS = {
    "type": symbols.option_type,
    "symbol": symbols.contract,
    "side": lambda cell: cells.key(cell) in SIGNS,
    "quantity": cells.is_number,
    "root": lambda cell: cells.text(cell).isalpha(),
}


def maturity(
    surface: Surface,
    expiry: Any,
    order: str | None = None,
    mark: str = "point",
    *,
    root: str = "",
    am_settled: bool | None = None,
) -> float:
    """Years to an expiry that is given as a date, a tenor or years.

    `order` says how to read a date like 01/02/2024. The `root`, such as SPX or SPXW, or `am_settled` decides
    between the open and the close. Without them, a date means the series that the surface has for it.
    """
    days = {day for each in ([order] if order else ["mdy", "dmy"]) if (day := dates.day(expiry, each))}
    years = dates.tenor(expiry) if dates.tenor(expiry) > 0 else cells.number(expiry, mark)
    if len(days) == 1:
        years = _years_to(surface, pd.Timestamp(days.pop()), root, am_settled)
    elif days or np.isnan(years):
        raise InputError(f"Cannot read the expiry {expiry!r}. Give years (0.25) or a date (2019-09-20).")
    if not 0 < years <= LONGEST_YEARS:
        raise InputError(
            f"The expiry {expiry} must lie within 10 years after the quotes. Dates are YYYY-MM-DD."
        )
    return years


def _years_to(surface: Surface, day: pd.Timestamp, root: str, am_settled: bool | None) -> float:
    day, settles, is_known = _settlement(surface.exchange, surface.underlying, day, root, am_settled)
    listed = surface.quotes.loc[surface.quotes["expiry"] == f"{day:%Y-%m-%d}", "T"]
    years = (settles - pd.Timestamp(surface.quoted_at)) / clock.YEAR if surface.quoted_at else np.nan
    if len(listed) and not (is_known and abs(listed.iloc[0] - years) > SAME_SERIES):
        return float(listed.iloc[0])
    if not surface.quoted_at:
        raise InputError("This run's quotes have no date. Give expiries in years.")
    return years


@functools.lru_cache(maxsize=1024)
def _settlement(
    exchange_code: str, underlying: str, day: pd.Timestamp, root: str, am_settled: bool | None
) -> tuple[pd.Timestamp, pd.Timestamp, bool]:
    """The day and the time at which a leg settles, and whether the leg shows which series it belongs to."""
    exchange, index = exchanges.named(exchange_code), symbols.family(root or underlying)
    stated = np.nan if am_settled is None else float(am_settled)
    leg = pd.DataFrame({"expiry": [day], "root": root, "index": index, "am_settled": stated})
    day, at_open, _ = settlement.resolve(leg, exchange).iloc[0]
    am_settled = None if np.isnan(at_open) else bool(at_open)
    is_known = am_settled is not None or root in symbols.PM_SETTLED_ROOTS
    return day, clock.settlement_time(exchange, day, index, am_settled=am_settled), is_known


def read_portfolio(surface: Surface, source: str | os.PathLike[str] | pd.DataFrame) -> pd.DataFrame:
    """One row for each leg: `T`, `type` (call or put), `strike` and a signed `quantity`, which may be NaN."""
    grid, raw = max(((grid, _columns(grid)) for grid in read_grids(source)), key=lambda found: len(found[1]))
    has = {*raw, *(("expiry", "strike", "type") if "symbol" in raw else ()), "expiry" * ("days" in raw)}
    if missing := [name for name in ("expiry", "strike", "type", "quantity") if name not in has]:
        raise InputError(
            f"The portfolio has no column {', '.join(missing)}. It needs expiry, strike, type and quantity."
        )
    table = pd.DataFrame(raw, dtype=object)
    table = table.loc[[_is_leg(row) for row in table.to_dict("records")]]
    mark, order = _decimal_mark(grid, table, surface), _date_order(grid, table, surface)
    legs = [_leg(surface, row, order, mark) for row in table.to_dict("records")]
    return pd.DataFrame(legs, columns=["T", "type", "strike", "quantity"])


def _is_leg(row: dict[Any, Any]) -> bool:
    """False for blank rows, totals, notes and repeats of the header. A leg that lacks something is still one."""
    filled = {name: cell for name, cell in row.items() if cells.text(cell)}
    if any(map(cells.is_total, filled.values())) or set(filled) <= {"quantity"}:
        return False
    if len(filled) == 1:
        return any(cells.is_number(cell) or symbols.contract(cell) for cell in filled.values())
    return cells.key(row["quantity"]) not in NAMES["quantity"]


def _columns(grid: RawTable) -> dict[str, np.ndarray]:
    """The cells below the row with the most known headers, by meaning."""
    known = {name for names in NAMES.values() for name in names}
    keys = [[cells.key(cells.text(cell).partition(" (")[0]) for cell in row] for row in grid.cells[:TOP_ROWS]]
    top = int(np.argmax([len(known & set(row)) for row in keys] or [0]))
    body, found = grid.cells[top + 1 :], {}
    for meaning, names in NAMES.items() if keys else ():
        for name in (name for name in names if name in keys[top]):
            column = body[:, keys[top].index(name)]
            if name == meaning not in ("symbol", "side") or any(map(_HOLDS.get(meaning, cells.text), column)):
                found[meaning] = column
                break
    return found


def _decimal_mark(grid: RawTable, table: pd.DataFrame, surface: Surface) -> str:
    """The decimal mark that puts the strikes near the spot, or else the one that the numbers show."""
    columns = [table[name].to_numpy() for name in ("strike", "quantity", "days") if name in table]
    columns += [np.array([cell for cell in table.get("expiry", ()) if not dates.is_date(cell)], object)]
    near = [
        mark
        for mark in ("point", "comma")
        if "strike" in table
        and all(0.1 < cells.number(cell, mark) / surface.spot < 10 for cell in table["strike"])
    ]
    if len(near) == 1:
        return near[0]
    return cells.decimal_mark(
        grid.name, columns, grid.separator, "Write the numbers without thousands separators."
    )


def _date_order(grid: RawTable, table: pd.DataFrame, surface: Surface) -> str:
    """The order that makes every date an expiry of the surface, or else the one that the dates show."""
    column = table["expiry"].to_numpy() if "expiry" in table else np.array([])
    listed = set(surface.quotes["expiry"])
    fitting = [
        order for order in ("mdy", "dmy") if all(str(dates.day(cell, order)) in listed for cell in column)
    ]
    if len(fitting) == 1:
        return fitting[0]
    return dates.date_order(grid.name, [column], "Write the expiries as YYYY-MM-DD.")


def _leg(surface: Surface, row: dict[Any, Any], order: str, mark: str) -> tuple[float, str, float, float]:
    """One leg's maturity, type, strike and quantity. Its symbol fills the row's gaps, and must agree with the rest."""
    row = {name: cell for name, cell in row.items() if cells.text(cell)}
    named = symbols.contract(row.get("symbol"))
    kind = symbols.option_type(row.get("type", named.type if named else None))
    if not kind:
        raise InputError(f"The portfolio's type {cells.text(row.get('type'))!r} must be call or put.")
    strike = cells.number(row.get("strike", named.strike if named else None), mark)
    expiry = row.get(
        "expiry", named.expiry if named else cells.number(row["days"], mark) / 365 if "days" in row else ""
    )
    root = named.root if named else symbols.ticker(row.get("root"))
    am_settled = {"am": True, "pm": False}.get(cells.key(row.get("settlement"))[:2])
    years = maturity(surface, expiry, order, mark, root=root, am_settled=am_settled)
    if named and (kind, strike, dates.day(expiry, order) or named.expiry) != (
        named.type,
        named.strike,
        named.expiry,
    ):
        raise InputError(
            f"In the portfolio, {row['symbol']!r} disagrees with the rest of its row. Correct one of them."
        )

    quantity = cells.number(row.get("quantity"), mark)
    if "side" in row:
        sign = SIGNS.get(cells.key(row["side"]))
        if sign is None or (sign > 0 > quantity):
            raise InputError(
                f"The portfolio has the side {cells.text(row['side'])!r} with the quantity {quantity:g}. "
                "Write buy or sell beside a positive quantity."
            )
        quantity = sign * abs(quantity)
    return years, {"C": "call", "P": "put"}[kind], strike, quantity
