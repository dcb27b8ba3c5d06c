"""Text and numbers as people and spreadsheets write them."""

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError

LONGEST_CELL = 200  # No cell that matters has more characters.
LARGEST = 1e20  # A larger number is some vendor's way to mark a missing value.
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])?(?:[$€£¥₹]|usd|eur)? ?(?P<minus>-)?(?P<digits>[.,]?\d[\d.,' ]*?)"
    r"(?P<power>e[-+]?\d+)?(?P<trailing>-)? ?(?:[%$€£¥₹]|[a-z]{1,7})?\)?"
)
_PLAIN = {
    "point": re.compile(r"-?[0-9]{1,18}(?:\.[0-9]{1,30})?"),
    "comma": re.compile(r"-?[0-9]{1,18}(?:,[0-9]{1,30})?"),
}
# For each decimal mark: digits in groups of thousands, and then the decimals.
_WRITTEN_WITH = {
    "point": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:[, ']\d{2,3})*[, ']\d{3})(?:\.\d*)?"),
    "comma": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:[. ']\d{3})+)(?:,\d*)?"),
}


def text(cell: Any) -> str:
    """A cell as trimmed text, with full-width letters, odd spaces and typographic signs made plain."""
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    value = str(cell)[:LONGEST_CELL]
    if not (value.isascii() and value.isprintable()):
        value = unicodedata.normalize("NFKC", value).replace("\u2212", "-").replace("\u2019", "'")
        value = "".join(letter for letter in value if letter.isprintable())
    return value.strip()


def plain_letters(cell: Any) -> str:
    """`text` in lower case and without accents."""
    value = text(cell).casefold()
    if value.isascii():
        return value
    return "".join(c for c in unicodedata.normalize("NFD", value) if not unicodedata.combining(c))


def key(cell: Any) -> str:
    """Only the letters and digits, so that `Strike Price` and `[STRIKE_PRICE]` are one name."""
    return re.sub(r"[\W_]", "", plain_letters(cell))


def is_total(cell: Any) -> bool:
    """Whether a cell labels the row of sums that a spreadsheet puts below its data."""
    return key(cell) in ("total", "totals", "grandtotal", "subtotal", "sum", "summe", "gesamt")


def filled(cells: np.ndarray) -> np.ndarray:
    """A mask of the cells that are not empty."""
    return np.not_equal(cells, np.array(None)) & (cells != "")


def each(column: np.ndarray, parse: Callable[[Any], Any], dtype: Any = object) -> np.ndarray:
    """`parse` of every cell, called once for each distinct value."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # A DataFrame may hold lists.
        codes, values = pd.factorize(np.array([text(cell) for cell in column], dtype=object))
    return np.array([*map(parse, values), parse(None)], dtype=dtype)[codes]


def distinct(columns: Iterable[np.ndarray]) -> set[str]:
    """The different texts in these columns. Cells that are already numbers or dates cannot be ambiguous."""
    texts: set[str] = set()
    for column in columns:
        try:
            values = set(column.tolist())
        except TypeError:  # A DataFrame may hold lists.
            values = {cell for cell in column if isinstance(cell, str)}
        texts.update(cell for cell in values if isinstance(cell, str))
    return texts


def number(cell: Any, mark: str = "point") -> float:
    """The finite number in a cell, or NaN. A currency, unit or percent sign beside it is ignored."""
    if isinstance(cell, str) and _PLAIN[mark].fullmatch(cell):  # Nearly all cells take this quick path.
        return float(cell.replace(",", "."))
    if isinstance(cell, numbers.Real):
        value = math.nan if isinstance(cell, int) and cell.bit_length() > 1000 else float(cell)
    elif (match := _NUMBER.fullmatch(text(cell).lower())) and _WRITTEN_WITH[mark].fullmatch(match["digits"]):
        digits = re.sub(r"[, ']" if mark == "point" else r"[. ']", "", match["digits"]).replace(",", ".")
        negative = match["open"] or match["minus"] or match["trailing"] or match["sign"] == "-"
        value = float(digits + (match["power"] or "")) * (-1 if negative else 1)
    else:
        value = math.nan
    return value if abs(value) < LARGEST else math.nan


def magnitude(cell: Any) -> float:
    """The number in a cell before the decimal mark is known: good for judging what a column holds."""
    value = number(cell)
    return number(cell, "comma") if math.isnan(value) else value


def is_number(cell: Any) -> bool:
    return not math.isnan(magnitude(cell))


def decimal_mark(
    name: str,
    columns: Iterable[np.ndarray],
    separator: str,
    remedy: str = "Say which mark begins the decimals: --decimal-mark point or --decimal-mark comma.",
) -> str:
    """`point` or `comma`, by the cells that can be read in only one way."""
    votes, doubtful = dict.fromkeys(_WRITTEN_WITH, 0), []
    for cell in distinct(columns):
        match = _NUMBER.fullmatch(text(cell).lower())
        if match and ("," in cell or "." in cell):
            fits = [mark for mark, form in _WRITTEN_WITH.items() if form.fullmatch(match["digits"])]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits:
                doubtful.append(text(cell))
    if doubtful and votes["point"] == votes["comma"] and separator != ",":
        raise InputError(f"In {name}, {min(doubtful)!r} may have decimals or a thousands separator. {remedy}")
    return "comma" if votes["comma"] > votes["point"] else "point"
