"""What a table's name, its title rows and the headings between its rows say about its options."""

import datetime as dt
import functools
import re
from typing import Any

import numpy as np

from marketron_bayes.market import exchanges
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.quotes.layout.orientation import is_maturity
from marketron_bayes.tables import cells, dates

_LEVEL = re.compile(
    r"(?:last|spot|underlying|index)(?: price| level| value| spot)? ?[:=]? ?(.*)", re.IGNORECASE
)
_CBOE_NAME = re.compile(r"(\^?[A-Z]{1,6}) \(.*\)")
_DAY_COUNT = re.compile(r"(?<![\w.])(\d{1,4}) ?(?:d|days?|dte)\b", re.IGNORECASE)
MOST_HEADING_CELLS = 4


def read_title(rows: np.ndarray) -> dict[str, Any]:
    """Cells for the meanings that the title gives, which hold for every row of the table."""
    found: dict[str, Any] = {}
    for row in rows:
        filled = [cell for cell in row if cell is not None and cells.text(cell)]
        words = [i for i, cell in enumerate(filled) if not cells.is_number(cell)]
        for cell, following in ((filled[i], [*filled, None][i + 1]) for i in words):
            if name := _CBOE_NAME.fullmatch(cells.text(cell)):
                if cells.is_number(following):
                    found |= {"underlying": name[1], "spot": following}
            elif (level := _LEVEL.fullmatch(cells.text(cell))) and cells.is_number(level[1] or following):
                found.setdefault("spot", level[1] or following)
        line = " ".join(map(cells.text, filled))
        if index := index_in(" ".join(cells.text(filled[i]) for i in words)):
            found.setdefault("index_named", index)
        if kind := symbols.option_type(line):
            found["type"] = kind
        elif not cells.is_number(line) and dates.is_date(line):
            found = _dates_in(filled) | found
    return found


def read_headings(
    title: np.ndarray, body: np.ndarray, lacking: set[str]
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Read the headings that give the expiry or the type of the group of rows below them.

    Args:
        title: The rows above the header. The first group may have its heading there.
        body: The rows below the header.
        lacking: Which of `expiry` and `type` the table has no column for.

    Returns:
        The title and the body without those headings, and a column for each meaning that they give.
    """
    counts = cells.filled(body).sum(axis=1)
    sparse = np.flatnonzero(
        (counts <= MOST_HEADING_CELLS) & (counts < np.median(counts) if len(body) else False)
    )
    headings = {row: found for row in sparse.tolist() if (found := heading(body[row], lacking))}
    is_data = ~np.isin(np.arange(len(body)), list(headings))
    headings = {
        row: found for row, found in headings.items() if is_data[row:].any()
    }  # The others are footnotes.
    if not headings:
        return title, body, {}

    meanings = {meaning for found in headings.values() for meaning in found}
    first_group = {m for row, found in headings.items() if row < is_data.argmax() for m in found}
    for row in reversed(range(len(title))):
        found = heading(title[row], lacking & meanings - first_group)
        if found:
            headings, first_group = {row - len(title): found} | headings, first_group | set(found)
            title = np.delete(title, row, axis=0)
    columns = {meaning: np.full(len(body), None, dtype=object) for meaning in meanings}
    for row, found in headings.items():
        for meaning in meanings & set(found):
            columns[meaning][max(row, 0) :] = found[meaning]
    return title, body[is_data], {meaning: column[is_data] for meaning, column in columns.items()}


def heading(row: np.ndarray, lacking: set[str]) -> dict[str, str]:
    """What one row of text says of the meanings that the table is `lacking`."""
    filled = [cell for cell in row if cells.text(cell)]
    line = " ".join(map(cells.text, filled))
    if not filled or (cells.is_number(filled[0]) and not is_maturity(filled[0])):
        return {}
    found = {}
    kinds = {symbols.option_type(word) for word in re.findall("[A-Za-z]{3,}", line)} - {""}
    if "type" in lacking and len(kinds) == 1:
        found["type"] = kinds.pop()
    if "expiry" in lacking and (dates.is_date(line) or dates.month(line)):
        found["expiry"] = _dates_in(filled).get("expiry", line)
        if days := _DAY_COUNT.search(line):
            found["days"] = days[1]
    return found


@functools.lru_cache(maxsize=256)
def index_in(text: str) -> str:
    """The one index outside the US, or failing that the exchange, that these words name; else nothing."""
    words = re.findall(r"[^\W\d_]+|\d+", text.upper())[:40]
    starts = [i for i, word in enumerate(words) if word.isalpha()]
    phrases = ["".join(words[i : i + size]) for size in (3, 2, 1) for i in starts]
    indices = [phrase for phrase in phrases if exchanges.of_index(phrase)]
    named = indices or [phrase for phrase in phrases if exchanges.by_proper_name(phrase)]
    venues = {exchanges.of_index(phrase) or exchanges.known(phrase) for phrase in named}
    return named[0] if len(venues) == 1 and exchanges.NEW_YORK not in venues else ""


def index_in_name(name: str) -> str:
    return index_in(_own_name(name))


def _dates_in(row: list[Any]) -> dict[str, str]:
    """A date after a word for the expiry is one, and any other is the time of the download."""
    line = " ".join(map(cells.text, row))
    word = re.search(r"expir|maturity|\bexp\b|verfall", line, re.IGNORECASE)
    if word is None:
        return {"downloaded": line}
    before, after = line[: word.start()], line[word.start() :]
    if not dates.is_date(after):
        return {"expiry": line}
    if later := re.search(r"\b(as of|as on|quoted|downloaded)\b", after, re.IGNORECASE):
        before, after = after[later.start() :], after[: later.start()]
    return {
        meaning: text for meaning, text in (("downloaded", before), ("expiry", after)) if dates.is_date(text)
    }


def _own_name(name: str) -> str:
    """A file's name without its folder, or a sheet's without its workbook."""
    return re.split(r"[:/\\]", name)[-1]


def type_in_name(name: str) -> str:
    """A file or sheet called `calls` or `spx_puts.csv` holds one type."""
    words = re.findall("[a-z]+", _own_name(name).lower())
    types = {symbols.option_type(word) for word in words if len(word) > 2} - {""}
    return types.pop() if len(types) == 1 else ""


def date_in_name(name: str) -> dt.date | None:
    """What may be the expiry: of two dates, the earlier would be that of the download."""
    return max(dates.days_in(_own_name(name)), default=None)
