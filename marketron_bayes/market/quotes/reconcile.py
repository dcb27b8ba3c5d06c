"""Compare the columns of a table that state the same thing: an option's type, its expiry or its settlement.

Columns that agree fill each other's gaps, and the few rows on which they differ are dropped. Where they differ
widely, the rest of the table decides, or else a majority does. Failing both, the user is asked.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.quotes.layout.columns import ChainColumns
from marketron_bayes.tables import cells

# The values that each column gives, by its header, the most trusted first. A missing value is NA.
Statements = dict[str, pd.Series]

FEW_ROWS = 0.05
# A column's support is the share of the table's other evidence that bears it out. To win a conflict, it needs
# this much support, and this margin over every column that differs from it.
CONVINCING, MARGIN = 0.75, 0.02
FEWEST_STEPS = 6


def _reconcile(
    sheet: ChainColumns,
    meaning: str,
    stated: Statements,
    differ: Callable[[pd.Series, pd.Series], pd.Series],
    support: Callable[[pd.Series], float],
    log: LoadLog,
) -> tuple[pd.Series, pd.Series]:
    """Choose among the columns that state `meaning`.

    Returns:
        The values to use, and a mask of the rows on which the columns that were accepted differ.
    """
    values = next(iter(stated.values()))
    if all(values.equals(other) for other in stated.values()):
        return values, pd.Series(False, values.index)
    differs = {
        (a, b): stated[a].notna() & stated[b].notna() & differ(stated[a], stated[b])
        for a in stated
        for b in stated
    }
    agreeing = {a: [b for b in stated if differs[a, b].mean() <= FEW_ROWS] for a in stated}
    best = first = next(iter(stated))
    if len(agreeing[first]) < len(stated):
        supports = {label: support(values) for label, values in stated.items()}
        for score, least, lead in (
            (supports, CONVINCING, MARGIN),
            ({a: len(agreeing[a]) for a in stated}, 2, 1),
        ):
            best = max(stated, key=score.__getitem__)
            others = [label for label in stated if label not in agreeing[best]]
            if score[best] >= least and all(score[best] >= score[label] + lead for label in others):
                break
        else:
            other = next(label for label in stated if label not in agreeing[first])
            row = differs[first, other].idxmax()
            shown = [str(stated[label][row]).removesuffix(" 00:00:00") for label in (first, other)]
            flags = [f"--columns {meaning}={sheet.names[label]}" for label in stated if label in sheet.names]
            raise InputError(
                f"In {sheet.grid.name}, {first!r} and {other!r} disagree about the {meaning}: {shown[0]} against "
                f"{shown[1]}, for one. Say which is right: {' or '.join(flags) or f'add a column {meaning!r}'}."
            )
        if others:
            log.warn(
                f"{best!r} and {others[0]!r} disagree about the {meaning}; the rest of the source bears out "
                f"{best!r}, which is used."
            )
    values = stated[best]
    for label in agreeing[best]:
        values = values.fillna(stated[label])
    return values, pd.concat([differs[best, label] for label in agreeing[best]], axis=1).any(axis=1)


def _without_empty(stated: Statements) -> Statements:
    return {label: values for label, values in stated.items() if values.notna().any()}


def expiries(
    sheet: ChainColumns, columns: Statements, by_symbol: pd.Series, counts: list[pd.Series], log: LoadLog
) -> tuple[pd.Series, pd.Series]:
    """Each option's expiry, and whether it is in doubt. `counts` are the table's maturities in years.

    A day's difference is no conflict: it is the last trading day, a Saturday or another time zone. The symbol
    is the contract's own name, so it then holds.
    """
    stated = _without_empty(
        columns if "expiry" in sheet.mapped else {sheet.labels.get("symbol", ""): by_symbol} | columns
    )
    if not stated:
        return by_symbol, pd.Series(False, by_symbol.index)

    def differ(a: pd.Series, b: pd.Series) -> pd.Series:
        return (a - b).abs().dt.days > 1 + (clock.is_old_saturday(a) | clock.is_old_saturday(b))

    def support(days: pd.Series) -> float:
        return float(days.nunique() > 1 and any(clock.counted_from(days, years) for years in counts))

    expiry, conflicting = _reconcile(sheet, "expiry", stated, differ, support, log)
    for label, days in stated.items():
        if days.equals(expiry):
            continue
        near = (
            ((days - expiry).abs() == clock.DAY)
            & ~clock.is_old_saturday(days)
            & ~clock.is_old_saturday(expiry)
        )
        if near.mean() > FEW_ROWS:
            log.warn(
                f"{label!r} has expiries a day from those used, such as {days[near].iloc[0]:%Y-%m-%d} for "
                f"{expiry[near].iloc[0]:%Y-%m-%d}. If it is right, say "
                f"--columns expiry={sheet.names.get(label, 'HEADER')}."
            )
    return expiry, conflicting


def types(
    sheet: ChainColumns, chain: pd.DataFrame, by_symbol: pd.Series, log: LoadLog
) -> tuple[pd.Series, pd.Series]:
    """Each option's type, C, P or empty, and whether it is in doubt. Prices show which statement is right."""

    def support(kinds: pd.Series) -> float:
        return _share_monotonic(chain, kinds)

    def better_way_round(kinds: pd.Series) -> pd.Series:
        return max(kinds, kinds.map({"C": "P", "P": "C"}).astype(object), key=support)

    stated, codes = {}, {}
    for label, column in sheet.statements("type").items():
        stated[label] = _types(cells.each(column, _flag if cells.key(label) == "iscall" else _type))
        found = pd.Series(cells.each(column, cells.text))
        if stated[label].isna().all() and len(two := found[found != ""].unique()) == 2:
            codes[label] = found.map(dict(zip(two, "CP", strict=True))).astype(object)
    if "type" not in sheet.mapped:
        stated[sheet.labels.get("symbol", "")] = by_symbol
    stated = _without_empty(stated)
    # A header such as PBid, or a file's name, may be a leftover. Rows of both types show that it is.
    if not (stated and "type" in sheet.mapped) and not any(kinds.nunique() == 2 for kinds in stated.values()):
        implied = {label: _types(kinds) for label, kinds in sheet.implied_types.items()}
        stated |= {
            label: better_way_round(kinds) if sheet.sides_by_order else kinds
            for label, kinds in implied.items()
        }
    for label, kinds in codes.items() if not stated else ():  # Vendors use codes such as 0 and 1 both ways.
        if support(kinds := better_way_round(kinds)) >= CONVINCING:
            stated[label] = kinds
    if not stated:
        return pd.Series("", chain.index, object), pd.Series(False, chain.index)
    if not chain["has_prices"].any():  # A call and a put have the same vol.
        return next(iter(stated.values())).fillna(""), pd.Series(False, chain.index)

    kinds, conflicting = _reconcile(sheet, "type", stated, pd.Series.ne, support, log)
    if support(kinds) < 1 - CONVINCING:
        raise InputError(
            f"In {sheet.grid.name}, calls rise in price with the strike or puts fall, so the two look swapped. "
            + (
                "Exchange the two types in the file."
                if sheet.columns.keys() & {"type", "symbol"}
                else "Name the sides with --columns call_bid=HEADER,call_ask=HEADER, and put_bid and put_ask likewise."
            )
        )
    return kinds.fillna(""), conflicting


def _types(letters: np.ndarray) -> pd.Series:
    return pd.Series(letters, dtype=object).mask(~cells.filled(letters))


def _type(cell: object) -> str:
    """The type in a word, in a symbol, or in the ASCII code of C or P."""
    named = symbols.contract(cell)
    return (
        named.type
        if named
        else symbols.option_type(cell) or {67.0: "C", 80.0: "P"}.get(cells.number(cell), "")
    )


def _flag(cell: object) -> str:
    """The type in a column such as `is_call`, which holds true and false."""
    letter = cells.key(cell)[:1]
    return "" if not letter else "C" if letter in "1ty" else "P" if letter in "0fn" else ""


def _share_monotonic(chain: pd.DataFrame, kinds: pd.Series) -> float:
    """Of the steps from one strike to the next, the share on which calls fall and puts rise; 0.5 if they are few."""
    price = chain["ask"].where(chain["ask"] > 0, chain["last"])
    strike = chain["strike"].fillna(chain["moneyness"]).fillna(chain["log_moneyness"])
    series = chain[["underlying", "date", "expiry", "month"]].assign(
        T=chain["T"].where(chain["expiry"].isna())
    )
    sign = np.select([kinds == "C", kinds == "P"], [-1.0, 1.0], np.nan)
    table = np.array(
        [series.groupby(list(series), dropna=False).ngroup(), sign, strike, price.where(price > 0)]
    )
    table = table[:, np.isfinite(table).all(axis=0)]
    table = table[:, np.lexsort(table[2::-1])]
    other_series, other_type, step, change = np.diff(table)
    moves = (table[1, 1:] * change)[(other_series == 0) & (other_type == 0) & (step > 0) & (change != 0)]
    return float((moves > 0).mean()) if len(moves) >= FEWEST_STEPS else 0.5


def am_settlement(sheet: ChainColumns, chain: pd.DataFrame, by_symbol: pd.Series) -> pd.Series:
    """1 or 0 where a column says whether an option settles at the open. `by_symbol` has the symbols' roots."""
    if "settlement" not in sheet.columns:
        return pd.Series(np.nan, chain.index)
    label, column = sheet.labels["settlement"], sheet.columns["settlement"]
    if label == sheet.labels.get("symbol"):  # The user has left it to the symbols.
        return pd.Series(np.nan, chain.index)
    stated = pd.Series(cells.each(column, symbols.is_am_settled, float))
    if cells.key(label).startswith("pm") and not cells.distinct([column]) & {"AM", "PM", "am", "pm"}:
        stated = 1 - stated
    monthly = clock.is_monthly(chain["expiry"])
    named = by_symbol.isin(symbols.AM_SETTLED_INDICES) & monthly
    conflict = ((stated == 0) & named) | ((stated == 1) & by_symbol.isin(symbols.PM_SETTLED_ROOTS))
    if conflict.mean() <= FEW_ROWS or "settlement" in sheet.mapped:
        return stated
    if not (stated == 1).any() and not {*map(cells.key, cells.distinct([column]))} & {"pm", "close"}:
        return pd.Series(np.nan, chain.index)  # A column of zeros, or of P for physical, says nothing.
    row = conflict.idxmax()
    raise InputError(
        f"In {sheet.grid.name}, {label!r} has {cells.text(column[row])} for {by_symbol[row]} options of "
        f"{chain['expiry'][row]:%Y-%m-%d}, which settle at the {'open' if named[row] else 'close'}. Say which is "
        f"right: --columns settlement={sheet.name_of('settlement')} or "
        f"--columns settlement={sheet.name_of('symbol')}."
    )
