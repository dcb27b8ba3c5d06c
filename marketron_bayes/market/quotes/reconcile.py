"""A table may state an option's type, expiry or settlement several times. These are compared, never ranked.

Statements that agree fill each other's gaps, and a few rows on which they differ are dropped. Where they differ
widely, the rest of the table decides or else a majority does; failing both, the user is asked.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.quotes.layout import ChainColumns
from marketron_bayes.tables import cells

Statements = dict[str, pd.Series]  # by the header that makes them, the most trusted first; missing is NA

FEW_ROWS = 0.05
CONVINCING, MARGIN = 0.75, 0.02  # the least merit that decides, and its lead over a statement that differs
FEWEST_STEPS = 6


def _settle(
    sheet: ChainColumns,
    meaning: str,
    said: Statements,
    differ: Callable[[pd.Series, pd.Series], pd.Series],
    merit: Callable[[pd.Series], float],
    log: LoadLog,
) -> tuple[pd.Series, pd.Series]:
    """The values that hold, and the rows on which the statements that were believed differ."""
    values = next(iter(said.values()))
    if all(values.equals(other) for other in said.values()):
        return values, pd.Series(False, values.index)
    clash = {(a, b): said[a].notna() & said[b].notna() & differ(said[a], said[b]) for a in said for b in said}
    allies = {a: [b for b in said if clash[a, b].mean() <= FEW_ROWS] for a in said}
    best = first = next(iter(said))
    if len(allies[first]) < len(said):
        merits = {label: merit(values) for label, values in said.items()}
        for score, least, lead in ((merits, CONVINCING, MARGIN), ({a: len(allies[a]) for a in said}, 2, 1)):
            best = max(said, key=score.__getitem__)
            others = [label for label in said if label not in allies[best]]
            if score[best] >= least and all(score[best] >= score[label] + lead for label in others):
                break
        else:
            other = next(label for label in said if label not in allies[first])
            row = clash[first, other].idxmax()
            shown = [str(said[label][row]).removesuffix(" 00:00:00") for label in (first, other)]
            flags = [f"--columns {meaning}={sheet.names[label]}" for label in said if label in sheet.names]
            raise InputError(
                f"In {sheet.grid.name}, {first!r} and {other!r} disagree about the {meaning}: {shown[0]} against "
                f"{shown[1]}, for one. Say which is right: {' or '.join(flags) or f'add a column {meaning!r}'}."
            )
        if others:
            log.warn(
                f"{best!r} and {others[0]!r} disagree about the {meaning}; the rest of the source bears out "
                f"{best!r}, which is used."
            )
    values = said[best]
    for label in allies[best]:
        values = values.fillna(said[label])
    return values, pd.concat([clash[best, label] for label in allies[best]], axis=1).any(axis=1)


def _given(said: Statements) -> Statements:
    return {label: values for label, values in said.items() if values.notna().any()}


def expiries(
    sheet: ChainColumns, columns: Statements, by_symbol: pd.Series, counts: list[pd.Series], log: LoadLog
) -> tuple[pd.Series, pd.Series]:
    """Each option's expiry, and whether it is in doubt. `counts` are the years that the table may count to it.

    A day's difference is no conflict: it is the last trading day, a Saturday or another time zone. The symbol
    is the contract's own name, so it then holds.
    """
    said = _given(
        columns if "expiry" in sheet.mapped else {sheet.labels.get("symbol", ""): by_symbol} | columns
    )
    if not said:
        return by_symbol, pd.Series(False, by_symbol.index)

    def differ(a: pd.Series, b: pd.Series) -> pd.Series:
        return (a - b).abs().dt.days > 1 + (clock.is_old_saturday(a) | clock.is_old_saturday(b))

    def merit(days: pd.Series) -> float:
        return float(days.nunique() > 1 and any(clock.counted_from(days, years) for years in counts))

    expiry, doubtful = _settle(sheet, "expiry", said, differ, merit, log)
    for label, days in said.items():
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
    return expiry, doubtful


def types(
    sheet: ChainColumns, chain: pd.DataFrame, by_symbol: pd.Series, log: LoadLog
) -> tuple[pd.Series, pd.Series]:
    """Each option's type, C, P or empty, and whether it is in doubt. Prices show which statement is right."""

    def merit(kinds: pd.Series) -> float:
        return _share_in_order(chain, kinds)

    def better_way_round(kinds: pd.Series) -> pd.Series:
        return max(kinds, kinds.map({"C": "P", "P": "C"}).astype(object), key=merit)

    said, codes = {}, {}
    for label, column in sheet.statements("type").items():
        said[label] = _types(cells.each(column, _flag if cells.key(label) == "iscall" else _type))
        found = pd.Series(cells.each(column, cells.text))
        if said[label].isna().all() and len(two := found[found != ""].unique()) == 2:
            codes[label] = found.map(dict(zip(two, "CP", strict=True))).astype(object)
    if "type" not in sheet.mapped:
        said[sheet.labels.get("symbol", "")] = by_symbol
    said = _given(said)
    # A header such as PBid, or a file's name, may be a leftover. Rows of both types show that it is.
    if not (said and "type" in sheet.mapped) and not any(kinds.nunique() == 2 for kinds in said.values()):
        stated = {label: _types(kinds) for label, kinds in sheet.implied_types.items()}
        said |= {
            label: better_way_round(kinds) if sheet.sides_by_order else kinds
            for label, kinds in stated.items()
        }
    for label, kinds in codes.items() if not said else ():  # such as 0 and 1, which vendors use both ways
        if merit(kinds := better_way_round(kinds)) >= CONVINCING:
            said[label] = kinds
    if not said:
        return pd.Series("", chain.index, object), pd.Series(False, chain.index)
    if not chain["has_prices"].any():  # a call and a put have the same vol
        return next(iter(said.values())).fillna(""), pd.Series(False, chain.index)

    kinds, doubtful = _settle(sheet, "type", said, pd.Series.ne, merit, log)
    if merit(kinds) < 1 - CONVINCING:
        raise InputError(
            f"In {sheet.grid.name}, calls get dearer with the strike or puts cheaper, so the two look swapped. "
            + (
                "Exchange the two types in the file."
                if sheet.columns.keys() & {"type", "symbol"}
                else "Name the sides with --columns call_bid=HEADER,call_ask=HEADER, and put_bid and put_ask likewise."
            )
        )
    return kinds.fillna(""), doubtful


def _types(letters: np.ndarray) -> pd.Series:
    return pd.Series(letters, dtype=object).mask(~cells.filled(letters))


def _type(cell: object) -> str:
    """By a word, a symbol, or the ASCII code of C or P."""
    named = symbols.contract(cell)
    return (
        named.type
        if named
        else symbols.option_type(cell) or {67.0: "C", 80.0: "P"}.get(cells.number(cell), "")
    )


def _flag(cell: object) -> str:
    letter = cells.key(cell)[:1]
    return "" if not letter else "C" if letter in "1ty" else "P" if letter in "0fn" else ""


def _share_in_order(chain: pd.DataFrame, kinds: pd.Series) -> float:
    """Of the steps from one strike to the next, the share on which calls fall and puts rise; else a half."""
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


def mornings(sheet: ChainColumns, chain: pd.DataFrame, by_symbol: pd.Series) -> pd.Series:
    """1 or 0 where a column says whether an option settles at the open. `by_symbol` has the symbols' roots."""
    if "settlement" not in sheet.columns:
        return pd.Series(np.nan, chain.index)
    label, column = sheet.labels["settlement"], sheet.columns["settlement"]
    if label == sheet.labels.get("symbol"):  # the user has left it to the symbols
        return pd.Series(np.nan, chain.index)
    stated = pd.Series(cells.each(column, symbols.is_morning, float))
    if cells.key(label).startswith("pm") and not cells.distinct([column]) & {"AM", "PM", "am", "pm"}:
        stated = 1 - stated
    monthly = clock.is_monthly(chain["expiry"])
    named = by_symbol.isin(symbols.AM_SETTLED_INDICES) & monthly
    conflict = ((stated == 0) & named) | ((stated == 1) & by_symbol.isin(symbols.PM_SETTLED_ROOTS))
    if conflict.mean() <= FEW_ROWS or "settlement" in sheet.mapped:
        return stated
    if not (stated == 1).any() and not {*map(cells.key, cells.distinct([column]))} & {"pm", "close"}:
        return pd.Series(np.nan, chain.index)  # a column of zeros or of P, for physical, says nothing
    row = conflict.idxmax()
    raise InputError(
        f"In {sheet.grid.name}, {label!r} has {cells.text(column[row])} for {by_symbol[row]} options of "
        f"{chain['expiry'][row]:%Y-%m-%d}, which settle at the {'open' if named[row] else 'close'}. Say which is "
        f"right: --columns settlement={sheet.name_of('settlement')} or "
        f"--columns settlement={sheet.name_of('symbol')}."
    )
