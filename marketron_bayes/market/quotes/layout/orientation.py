"""Which edge of a matrix has the strikes and which the maturities, and in what units."""

import re
from typing import Any, NamedTuple

import numpy as np

from marketron_bayes.market.quotes.layout.vocabulary import HEADERS, STRIKES
from marketron_bayes.market.refusals import Refusal
from marketron_bayes.tables import cells, dates

MATURITIES = ("expiry", "T", "days")
WIDER = 1.5  # How much wider, in logs, the range of maturities must be than that of strikes to show which is which.


class Axes(NamedTuple):
    """The meanings of the row and column labels, the part that is in months, and a warning if they are a guess."""

    rows: str
    columns: str
    months_along: str
    warning: str


def is_maturity(cell: Any) -> bool:
    """Whether a label can only be a maturity. A number alone might be a strike."""
    dated = dates.is_date(cell) or dates.month(cell)
    return dates.tenor(cell) > 0 or bool(dated and not cells.number(cell) < 1e7)


def meaning_of_name(name: Any) -> str:
    """The meaning of an edge that is called `name`, as in `Strike` or `Maturity (days)`; empty if unknown."""
    words = re.findall("[a-z]+", cells.plain_letters(name))
    if "months" in words:
        return "months"
    for key in (cells.key(name), *(reversed(words) if len(words) <= 2 else ())):
        for meaning in (*STRIKES, *MATURITIES):
            if key in HEADERS[meaning]:
                return meaning
    return ""


def _names(row_name: Any, column_name: Any) -> list[str]:
    """The meanings that the names of the two edges give. A corner such as `K\\T` names the rows first."""
    halves = re.split(r"\\|/|\|| vs\.? | by | x ", cells.plain_letters(row_name))
    for cut in range(1, len(halves)):
        pair = [meaning_of_name(" ".join(half)) for half in (halves[:cut], halves[cut:])]
        if all(pair) and (pair[0] in STRIKES) != (pair[1] in STRIKES):
            return pair
    return [meaning_of_name(row_name), meaning_of_name(column_name)]


def _sizes(labels: np.ndarray) -> np.ndarray:
    sizes = cells.each(labels, cells.magnitude, float)
    return np.unique(sizes[~np.isnan(sizes)]) if not np.isnan(sizes).all() else np.ones(1)


def _is_marked_as_strikes(labels: np.ndarray) -> bool:
    return any("%" in label or cells.key(label) == "atm" for label in cells.distinct([labels]))


def _is_marked_as_maturities(labels: np.ndarray) -> bool:
    sizes = _sizes(labels)
    spreadsheet_dates = len(sizes) > 1 and 30_000 < sizes[0] < sizes[-1] < min(60_000, 1.05 * sizes[0])
    return bool(np.mean([is_maturity(label) for label in labels]) > 0.5 or spreadsheet_dates)


def _may_be_strikes(labels: np.ndarray) -> bool:
    if _is_marked_as_strikes(labels) or _is_marked_as_maturities(labels):
        return _is_marked_as_strikes(labels)
    low, high = _sizes(labels)[[0, -1]]
    around_one = (0.05 <= low < 1 < high <= 5) or (0.6 < low <= high < 1.6)
    return bool(low < 0 or around_one or low >= 5)


def _may_be_maturities(labels: np.ndarray) -> bool:
    if _is_marked_as_strikes(labels) or _is_marked_as_maturities(labels):
        return not _is_marked_as_strikes(labels)
    low, high = _sizes(labels)[[0, -1]]
    return bool(0 <= low <= 400 and high <= 11_000)


def _look_like(strikes: np.ndarray, maturities: np.ndarray) -> bool:
    """Whether these have the usual proportions: strikes are close together, and maturities span a wide range."""
    strike_sizes, maturity_sizes = _sizes(strikes), _sizes(maturities)
    strike_range, maturity_range = (
        np.ptp(np.log(np.maximum(s, 1e-9))) for s in (strike_sizes, maturity_sizes)
    )
    enough_strikes = len(strike_sizes) >= max(3, len(maturity_sizes)) or (
        strike_range < 0.6 and len(strike_sizes) >= 3
    )
    return bool(maturity_range > WIDER * strike_range and enough_strikes)


def _strike_meaning(labels: np.ndarray, name: str, spot: float | None) -> str:
    """Moneyness if the labels are marked as percentages, or lie around 1, or around 100 and not the spot."""
    if name in ("moneyness", "log_moneyness"):
        return name
    sizes = _sizes(labels)
    holds_spot = bool(spot and sizes[0] <= spot <= sizes[-1])
    around_hundred = 100 in sizes and sizes[-1] <= 300 and (name != "strike" or bool(spot))
    is_relative = (sizes[-1] < 5 or around_hundred) and not holds_spot
    return "moneyness" if is_relative or any("%" in label for label in cells.distinct([labels])) else "strike"


def _is_by_delta(names: tuple[Any, Any], down: np.ndarray, across: np.ndarray) -> bool:
    """Whether an edge is named delta or has labels like `25DP`. Those like `25D` make both edges look like tenors."""
    is_named = any("delta" in cells.key(name) for name in names)
    is_labelled = any(re.fullmatch(r"\d\d?(d[pc]|delta.*)", cells.key(label)) for label in (*down, *across))
    return is_named or is_labelled or (_is_marked_as_maturities(down) and _is_marked_as_maturities(across))


def orient(
    table: str,
    down: np.ndarray,
    across: np.ndarray,
    names: tuple[Any, Any],
    given: dict[str, str],
    spot: float | None,
) -> Axes:
    """Decide by what the user said, else by what the labels can be, else by their names, else by their ranges.

    Args:
        table: The name of the table, for messages.
        down: The labels of the rows.
        across: The labels of the columns.
        names: What the table calls its rows and its columns, if anything.
        given: The meanings that the user gave to `rows` and `columns`.
        spot: The spot that the user gave.
    """
    labels, named = {"rows": down, "columns": across}, _names(*names)
    other = {"rows": "columns", "columns": "rows"}

    def meanings(strikes: str) -> dict[str, str]:
        """The meaning of each edge if the strikes are along this one. A lone name may be that of either edge."""
        strike_name = next((name for name in named if name in STRIKES), "")
        in_days = "days" in named and not _is_marked_as_maturities(labels[other[strikes]])
        found = {
            strikes: _strike_meaning(labels[strikes], strike_name, spot),
            other[strikes]: "days" if in_days else "expiry",
        }
        return {part: given.get(part, found[part]) for part in labels}

    def flag(strikes: str) -> dict[str, str]:
        unit = "days" if _sizes(labels[other[strikes]])[-1] > 30 else "T"
        unit = "expiry" if _is_marked_as_maturities(labels[other[strikes]]) else unit
        return {(unit if m == "expiry" else m): part for part, m in meanings(strikes).items()}

    def written(strikes: str) -> str:
        return "--columns " + ",".join(f"{meaning}={part}" for meaning, part in flag(strikes).items())

    by_user = {part if given[part] in STRIKES else other[part] for part in labels if part in given}
    possible = {
        part for part in labels if _may_be_strikes(labels[part]) and _may_be_maturities(labels[other[part]])
    }
    by_name = {
        part if name in STRIKES else other[part] for part, name in zip(labels, named, strict=True) if name
    }
    by_range = {part for part in possible if _look_like(labels[part], labels[other[part]])}
    if not by_user and _is_by_delta(names, down, across):
        raise Refusal(
            f"{table} is a matrix by delta, whose strikes depend on the dealer's conventions. Export it by strike "
            "or by moneyness."
        )
    evidence = (by_user, possible, by_name | by_range if possible else set())
    chosen = next((each for each in evidence if len(each) == 1), None)
    if chosen is None or len(by_user) > 1:
        raise Refusal(
            f"{table} is a matrix that does not show which edge has the strikes: its rows begin with "
            f"{cells.text(down[0])!r} and its columns with {cells.text(across[0])!r}. Say which: {written('rows')} "
            f"or {written('columns')}.",
            columns=flag("rows"),
        )
    (strikes,) = chosen
    warning = ""
    if len(possible) == 2 and not by_user and not by_name:
        warning = (
            f"{table} does not name the edges of its matrix; to judge by their ranges, the {strikes} are strikes. "
            f"If they are maturities, say {written(other[strikes])}."
        )
    maturities = other[strikes]
    in_months = (
        "months" in named and maturities not in given and not _is_marked_as_maturities(labels[maturities])
    )
    found = meanings(strikes)
    return Axes(found["rows"], found["columns"], maturities if in_months else "", warning)
