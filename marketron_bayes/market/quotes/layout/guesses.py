"""What columns with unknown headers seem to hold. A guess is only offered as advice, and never acted on."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from marketron_bayes.market.quotes.layout.orientation import is_maturity
from marketron_bayes.tables import cells, dates

SAMPLE_ROWS = 600


def guess_columns(
    body: np.ndarray, known: dict[str, int], unused: list[int], needs: set[str]
) -> dict[str, int]:
    """Guess the position of each meaning that is needed.

    Args:
        body: The rows below the header.
        known: The positions of the meanings that were recognised.
        unused: The positions of the columns that have no meaning yet.
        needs: Some of `date`, `expiry`, `strike`, `type` and `quotes`.
    """
    sample = body[:SAMPLE_ROWS]
    filled = {j: sample[:, j][cells.filled(sample[:, j])] for j in unused}
    dated = [j for j in unused if len(filled[j]) and cells.each(filled[j], is_maturity, bool).mean() > 0.8]
    found = _guess_dates({j: filled[j] for j in dated}, needs)
    if needs <= {"date", *found}:
        return found

    def numbers(j: int) -> pd.Series:
        """The column's numbers, by the decimal mark with which more of them are readable."""
        parsers = (functools.partial(cells.number, mark=mark) for mark in ("point", "comma"))
        return max(
            (pd.Series(cells.each(sample[:, j], parse, float)) for parse in parsers), key=pd.Series.count
        )

    free = {j: numbers(j) for j in unused if j not in dated}
    free |= {j: numbers(j) for meaning, j in known.items() if meaning.endswith(("bid", "ask"))}
    free = {j: values for j, values in free.items() if values.notna().mean() > 0.5}
    pairs = _bid_ask_pairs(free) if needs & {"quotes", "type"} else []
    free = {j: values for j, values in free.items() if j not in {*itertools.chain(*pairs), *known.values()}}

    if "strike" in needs and (grids := [j for j in free if free[j].nunique() >= 3 and free[j].min() > 0]):
        found["strike"] = max(grids, key=lambda j: (_merit_as_strikes(free[j]), free[j].median()))
        del free[found["strike"]]
    if "expiry" in needs and "expiry" not in found:
        terms = [j for j in free if 2 <= free[j].nunique() <= len(sample) / 5 and 0 <= free[j].min() < 400]
        if terms:
            term = min(terms, key=lambda j: (free[j].diff() != 0).sum())
            found["T" if free.pop(term).max() <= 10 else "days"] = term
    if needs & {"quotes", "type"}:
        strike = (known | found).get("strike")
        by_side = "type" in needs or any(meaning.startswith(("call_", "put_")) for meaning in known)
        strikes = numbers(strike) if by_side and strike is not None else None
        found |= _guess_quotes(pairs, free, numbers, strikes, needs)
    return found


def _guess_dates(columns: dict[int, np.ndarray], needs: set[str]) -> dict[str, int]:
    """Of the columns of dates and tenors, the latest has the expiries and the earliest the quote date."""

    def typical_day(j: int) -> float:
        days = [dates.day(cell, "mdy") or dates.day(cell, "dmy") for cell in set(columns[j])]
        return float(np.median([day.toordinal() if day else np.inf for day in days]))

    ordered, found = sorted(columns, key=typical_day), {}
    if (
        "expiry" in needs
        and ordered
        and (len(ordered) > 1 or "date" not in needs or len(set(columns[ordered[0]])) > 1)
    ):
        found["expiry"] = ordered.pop()
    if "date" in needs and ordered and np.isfinite(typical_day(ordered[0])):
        found["date"] = ordered[0]
    return found


def _bid_ask_pairs(columns: dict[int, pd.Series]) -> list[tuple[int, int]]:
    """Pairs of columns that move together, one a little below the other. The widest pair encloses any mid."""
    varied = [j for j, values in columns.items() if values.nunique() > 5][:40]
    widths = {}
    for bid, ask in itertools.permutations(varied, 2):
        width = ((columns[ask] - columns[bid]) / (columns[ask] + columns[bid])).dropna()
        if (
            (width >= 0).mean() > 0.95
            and 0 < width.median() < 0.25
            and columns[bid].corr(columns[ask]) > 0.98
        ):
            widths[bid, ask] = width.median()
    pairs: list[tuple[int, int]] = []
    for pair in sorted(widths, key=widths.__getitem__, reverse=True):
        if not set(pair) & set(itertools.chain(*pairs)):
            pairs.append(pair)
    return pairs


def _merit_as_strikes(values: pd.Series) -> float:
    """Strikes are many, evenly spaced and within a few times each other, and they are no row numbers."""
    gaps = pd.Series(np.diff(np.unique(values.dropna())).round(6))
    is_counter = (values.diff() == 1).mean() > 0.99
    evenness = gaps.value_counts(normalize=True).iloc[0]
    return float(evenness + (values.max() < 5 * values.min()) + (len(gaps) >= 4) - 3 * is_counter)


def _look_like_vols(values: pd.Series) -> bool:
    """Vols stay within a few times each other, while prices fall to nothing far from the money."""
    return bool(values.max() < 200 and values.quantile(0.95) < 6 * values.quantile(0.05))


def _guess_quotes(
    pairs: list[tuple[int, int]],
    free: dict[int, pd.Series],
    numbers: Callable[[int], pd.Series],
    strike: pd.Series | None,
    needs: set[str],
) -> dict[str, int]:
    """The columns of prices or vols. `strike` is given where the prices must also show their types."""

    def side(j: int) -> str:
        """The prefix for one column of prices: calls fall with the strike, and puts rise."""
        trend = 0.0 if strike is None else numbers(j).rank().corr(strike.rank())
        return "call_" if trend < -0.6 else "put_" if trend > 0.6 else ""

    if prices := [pair for pair in pairs if not _look_like_vols(numbers(pair[1]))]:
        found: dict[str, int] = {}
        for bid, ask in reversed(prices):
            found |= {f"{side(ask)}bid": bid, f"{side(ask)}ask": ask}
        return found
    if pairs:
        return dict(zip(("iv_bid", "iv_ask"), pairs[0], strict=True))
    fractional = [j for j, values in free.items() if (values % 1 > 0).any() and values.nunique() > 5]
    if not fractional or "quotes" not in needs:
        return {}
    best = max(fractional, key=lambda j: free[j].nunique())
    return {"iv" if _look_like_vols(free[best]) else f"{side(best)}price": best}
