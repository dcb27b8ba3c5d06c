"""Find a table's header, and what each of its columns means."""

import dataclasses
import functools
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from marketron_bayes.errors import InputError
from marketron_bayes.market import exchanges
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.quotes.layout.vocabulary import (
    FILLER_WORDS,
    GIVES_EXPIRY,
    HEADERS,
    INHERITED,
    PER_SIDE,
    PER_SIDE_OR_SHARED,
    STRIKES,
    VAGUE,
)
from marketron_bayes.tables import cells, dates
from marketron_bayes.tables import columns as named_columns
from marketron_bayes.tables.grids import TOP_ROWS, RawTable
from marketron_bayes.tables.nested import PARENT

SIDES = {"C": symbols.CALL_WORDS, "P": symbols.PUT_WORDS}
SIDE_PREFIXES = {"C": "call_", "P": "put_", "": ""}
_MERGE_SUFFIX = re.compile(
    r"(?<=\D)\.\d$|(?<=..)[._](x|y|left|right)$"
)  # pandas and R rename a second Bid so.
_VALUE_LIKE = re.compile(r"\d{5}|\d[.,:/-]\d|^[-+]?\d+$")  # Values have such digits, and headers do not.
SAMPLE_SIZE = 60  # How many cells are tested to see whether a column holds what its header suggests.
# A match has a rank, and the lowest rank wins. These are added to a header's place in the vocabulary.
RANK_OF_SIDE_WORD, RANK_OF_TRIMMED, RANK_OF_UNCONFIRMED, RANK_OF_INHERITED = 99, 100, 500, 1000


@dataclasses.dataclass(frozen=True)
class Table:
    """A raw table with its header found and its columns recognised.

    Attributes:
        header_row: The index of the header, or -1 if the table has none.
        positions: The column of each meaning and side. A side is `C`, `P`, or empty for a column of both.
        alternatives: The other columns that have that meaning too.
        sides_by_order: Whether nothing but their order tells the columns of calls from those of puts.
    """

    grid: RawTable
    header_row: int
    positions: dict[tuple[str, str], int]
    alternatives: dict[tuple[str, str], list[int]]
    sides_by_order: bool

    @property
    def header(self) -> list[str]:
        return _header_texts(self.grid, self.header_row)


def _header_texts(grid: RawTable, row: int) -> list[str]:
    return [cells.text(cell) if row >= 0 else "" for cell in grid.cells[row]]


def _is_name(cell: Any) -> bool:
    """Whether a cell is a plain name. An option's symbol is not, since it has the digits of a date and a strike."""
    return sum(map(str.isdigit, cells.text(cell))) < 5 and not cells.is_number(cell)


_CELL_TESTS: dict[str, Callable[[Any], Any]] = {
    "symbol": symbols.contract,
    "type": symbols.option_type,
    "root": _is_name,
    "underlying": _is_name,
    "style": _is_name,
    "settlement": lambda cell: symbols.is_am_settled(cell) >= 0,
    "exchange": exchanges.known,
    "currency": exchanges.known,
    "price": lambda cell: cells.magnitude(cell) > 0,
    "time": lambda cell: not dates.is_date(cell) and dates.time_of_day(cell),
    "expiry": lambda cell: dates.is_date(cell) or dates.month(cell) or cells.is_number(cell),
    **dict.fromkeys(("date", "downloaded", "last_trade"), dates.is_date),
}


def _index(vocabulary: dict[str, list[str]]) -> dict[str, list[tuple[str, int]]]:
    index = defaultdict(list)
    for meaning, names in vocabulary.items():
        for rank, name in enumerate(names):
            index[name].append((meaning, rank))
    return dict(index)


_BY_HEADER, _BY_PARENT_FIELD = _index(HEADERS), _index(INHERITED)


def _candidates(header: Any) -> Iterator[tuple[str, str, int]]:
    """Each meaning that a header may have, with its side and a rank that is lower for a better match."""
    label = _MERGE_SUFFIX.sub("", cells.text(header))
    if label.startswith(PARENT):
        for meaning, rank in _BY_PARENT_FIELD.get(cells.key(label.rpartition(".")[2]), ()):
            yield meaning, "", RANK_OF_INHERITED + rank
        return
    without_unit = re.sub(
        r"(?<=\S) ?[(\[].*[)\]]$|[ _](utc|gmt|et|est|cet|jst)$", "", label, flags=re.IGNORECASE
    )
    for penalty, spelling in enumerate((cells.text(header), label, without_unit, label.rpartition(".")[2])):
        name = cells.key(spelling)
        found = [(meaning, "", rank) for meaning, rank in _BY_HEADER.get(name, ())]
        for side, words in SIDES.items() if not found else ():
            if name in words:  # Cboe has symbols under "Calls", and a plain table has prices there
                found += [("symbol", side, RANK_OF_SIDE_WORD), ("price", side, RANK_OF_SIDE_WORD)]
            for rest in {cut for word in words for cut in (name.removeprefix(word), name.removesuffix(word))}:
                found += [
                    (m, side, rank)
                    for m, rank in _BY_HEADER.get(rest, ())
                    if m in (*PER_SIDE, *PER_SIDE_OR_SHARED)
                ]
        if found:
            yield from ((m, side, RANK_OF_TRIMMED * max(penalty - 1, 0) + rank) for m, side, rank in found)
            return


def meanings_of(header: Any) -> set[str]:
    """Every meaning that a header may have."""
    return {meaning for meaning, _, _ in _candidates(header)}


def _loose_candidates(header: str) -> Iterator[tuple[str, str, int]]:
    """The meanings of a header without its filler words, as few of them as possible being left out."""
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", header)]
    fillers = [i for i, word in enumerate(words) if word in FILLER_WORDS][:4]
    for count in range(1, len(fillers) + 1):
        for left_out in itertools.combinations(fillers, count):
            yield from _candidates("".join(word for i, word in enumerate(words) if i not in left_out))


def find_header(rows: np.ndarray, mapping: dict[str, str]) -> int:
    """The row with the most known headers; failing that, the row of words above the data; failing that, -1."""
    named = {cells.key(name) for name in mapping.values() if named_columns.position(name) is None}

    @functools.cache
    def is_known(word: str) -> bool:
        return cells.key(word) in named or any(_candidates(word))

    def is_value(cell: Any) -> bool:
        return cell is not None and (not isinstance(cell, str) or bool(_VALUE_LIKE.search(cell)))

    z = [sum(is_known(cell) for cell in row if cell and not is_value(cell)) for row in _text_cells(rows)]
    if max(z, default=0) >= 3:
        return int(np.argmax(z))
    # A row of data may have a word such as "call", so one or two known words prove little.
    value_counts = [sum(map(is_value, row)) for row in rows[:TOP_ROWS]]
    first_data = next(
        (i for i, count in enumerate(value_counts) if count >= max(3, max(value_counts) / 2)), None
    )
    if first_data is None:
        return int(np.argmax(z or [0]))
    if max(z[:first_data], default=0) >= 2:
        return int(np.argmax(z[:first_data]))
    if first_data == 0 and _counts_columns(rows[0]):
        return 0
    is_full = (
        first_data > 0 and cells.filled(rows[first_data - 1]).sum() > cells.filled(rows[first_data]).sum() / 2
    )
    return first_data - 1 if is_full else -1


def _text_cells(rows: np.ndarray) -> list[list[str]]:
    return [[cell for cell in row if isinstance(cell, str)] for row in rows[:TOP_ROWS]]


def _counts_columns(row: np.ndarray) -> bool:
    """Whether a row reads 0, 1, 2 and so on, as the header of a DataFrame without names does."""
    labels = [cells.text(cell) for cell in row if cells.text(cell)]
    return labels == [str(j) for j in range(len(labels))]


def has_quotes(header: np.ndarray) -> bool:
    """Whether a header names a bid or a vol, which that of a matrix does not."""
    return any(meaning in ("bid", "iv", "iv_bid") for cell in header for meaning, _, _ in _candidates(cell))


def find_table(grid: RawTable, mapping: dict[str, str], header_row: int | None = None) -> Table:
    """Find the header and what its columns mean; `mapping` adds to the known headers and overrides them."""
    header_row = find_header(grid.cells, mapping) if header_row is None else header_row
    header, body = _header_texts(grid, header_row), grid.cells[header_row + 1 :]
    chosen = _mapped(grid.name, header, mapping)
    ignored = {parse_meaning(meaning) for meaning, name in mapping.items() if name == "none"}

    ranked: dict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)
    for column, label in enumerate(header):
        candidates = [
            each for each in _candidates(label) if column not in chosen.values() or each[0] == "symbol"
        ]
        sample = _sample(body[:, column]) if candidates else []
        for meaning, side, rank in candidates:
            if _holds(meaning, cells.key(label), sample):
                ranked[meaning, side].append((rank, column))
            elif meaning in ("bid", "ask"):  # Nothing may stand in for a column of empty quotes.
                ranked[meaning, side].append((rank + RANK_OF_UNCONFIRMED, column))
            elif (
                meaning == "type"
                and rank < RANK_OF_INHERITED
                and len({cells.text(cell) for cell in sample}) == 2
            ):
                ranked[meaning, side].append(
                    (rank + RANK_OF_UNCONFIRMED, column)
                )  # The prices may explain these codes.
    _add_unrecognised(ranked, chosen, header, body)

    positions: dict[tuple[str, str], int] = {}
    alternatives: dict[tuple[str, str], list[int]] = {}
    order, by_order = _side_order(grid.cells[max(header_row - 1, 0) : header_row + 1]), False
    best = {key: [column for rank, column in found if rank == min(found)[0]] for key, found in ranked.items()}
    doubled = any(len(best.get((meaning, ""), ())) == 2 for meaning in PER_SIDE)
    for (meaning, side), columns in best.items():
        if len(columns) == 2 and not side and doubled and meaning in (*PER_SIDE, *PER_SIDE_OR_SHARED):
            positions |= {
                (meaning, each): column for each, column in zip(order or "CP", columns, strict=True)
            }
            by_order = not order
        else:
            positions.setdefault((meaning, side), columns[0])
            # What a parent object says may be about something else, unless it is the type.
            alternatives[meaning, side] = [
                column
                for rank, column in sorted(ranked[meaning, side])[1:]
                if (rank < RANK_OF_INHERITED or meaning == "type") and cells.key(header[column]) not in VAGUE
            ]
    named = {side for meaning, side in positions if meaning == "bid"}
    if (
        len(named) == 2 and "" in named and ("type", "") not in positions
    ):  # Beside bid_put, bid is the calls'.
        (other,) = {"C", "P"} - named
        positions = {
            (m, side or (other if m in PER_SIDE else "")): column for (m, side), column in positions.items()
        }
    if ("date", "") in positions and "biddate" in map(cells.key, header):
        del positions["date", ""]  # Beside a bid_date, Tradier's trade_date is that of the last trade.
    overridden = {meaning for meaning, side in (*chosen, *ignored) if not side}
    positions = {
        key: column for key, column in positions.items() if key[0] not in overridden and key not in ignored
    } | chosen
    alternatives = {key: columns for key, columns in alternatives.items() if key[0] not in overridden}
    return Table(grid, header_row, positions, alternatives, by_order and not any(side for _, side in chosen))


def _add_unrecognised(
    ranked: dict[tuple[str, str], list[tuple[int, int]]],
    chosen: dict[tuple[str, str], int],
    header: list[str],
    body: np.ndarray,
) -> None:
    """Look among the other columns for what every chain needs and the known headers do not give.

    Symbols and the words call and put speak for themselves. Anything else needs a header that is known once
    its filler words are left out.
    """
    found = {meaning for meaning, _ in (*ranked, *chosen)}
    wanted = {"bid", "ask"} - found
    wanted |= set() if found & GIVES_EXPIRY else {"expiry"}
    wanted |= set() if found & {*STRIKES, "symbol"} else {"strike"}
    wanted |= (
        set()
        if found & {"type", "symbol"} or any(side and m in PER_SIDE for m, side in (*ranked, *chosen))
        else {"type"}
    )
    if not wanted:
        return
    taken = {*chosen.values(), *(column for matches in ranked.values() for _, column in matches)}
    for column, label in enumerate(header):
        if column in taken or label.startswith(PARENT) or not (sample := _sample(body[:, column])):
            continue
        candidates = [
            (m, side) for m, side, _ in _loose_candidates(label) if m in wanted and _holds(m, "", sample)
        ]
        words = [symbols.option_type(cell) for cell in sample]
        if "type" in wanted and {"C", "P"} <= set(words) and words.count("") <= len(words) / 10:
            candidates = [("type", "")]
        elif "symbol" not in found and wanted - {"bid", "ask"} and _holds("symbol", "", sample[:12]):
            candidates = [("symbol", "")]
        for key in candidates[:1]:
            ranked[key].append((RANK_OF_UNCONFIRMED, column))


def _holds(meaning: str, header: str, sample: list[Any]) -> bool:
    """Whether a column holds what its header suggests: `type` may say "option", and `Vol` is often volume."""
    if header in ("secid", "iscall"):  # These hold codes, which look like any number.
        return True
    if meaning == "iv" and re.fullmatch("(c|p|calls?|puts?)?vol[12]?", header):
        sample = [cell if cells.magnitude(cell) % 1 else None for cell in sample]
    if meaning == "settlement" and not re.match("(is)?[ap]m", header):  # Otherwise 0 may be a price.
        sample = [cell if cells.text(cell)[:1].lower() in "apoc" else None for cell in sample]
    if header == "month":
        return all(map(dates.month, sample))
    return sum(bool(_CELL_TESTS.get(meaning, cells.is_number)(cell)) for cell in sample) > len(sample) / 4


def _sample(column: np.ndarray) -> list[Any]:
    """Filled cells from all over a column."""
    filled = column[cells.filled(column)]
    return list(filled[np.random.default_rng(0).permutation(len(filled))[:SAMPLE_SIZE]])


def _side_order(rows: np.ndarray) -> str:
    """Which side comes first among repeated columns, if the header or the row above it says so."""
    for row in rows[::-1]:
        sides = [symbols.option_type(cell) for cell in row if symbols.option_type(cell)]
        if len(set(sides)) == 2:
            return "CP" if sides[0] == "C" else "PC"
    return ""


def parse_meaning(name: str) -> tuple[str, str]:
    """The meaning and the side in a name that the user gave, as `bid` and `C` in `call_bid`."""
    prefix, _, rest = name.lower().partition("_")
    if rest in PER_SIDE and (side := symbols.option_type(prefix)):
        return rest, side
    for meaning in HEADERS:
        if meaning.lower() == name.lower():
            return meaning, ""
    raise InputError(
        f"--columns has no meaning {name!r}. Write MEANING=HEADER, with meanings from "
        f"{', '.join(HEADERS)}; call_ or put_ goes before those of one side, as in call_bid."
    )


def standard_spelling(name: str) -> str:
    meaning, side = parse_meaning(name)
    return SIDE_PREFIXES[side] + meaning


def _mapped(name: str, header: list[str], mapping: dict[str, str]) -> dict[tuple[str, str], int]:
    """The columns that the user named."""
    chosen = {}
    for given, label in mapping.items():
        meaning, side = parse_meaning(given)
        if label == "none":
            continue
        if not (matches := named_columns.find(header, label)):
            raise InputError(
                f"--columns names {label!r}, but the headers of {name} are {listing(header) or 'missing'}. "
                "Give one of those, or a position such as #3."
            )
        chosen[meaning, side] = matches[-1 if side == "P" else 0]
    return chosen


def listing(labels: list[str], most: int = 25) -> str:
    """Names from a file, short enough for a message."""
    shown = [label[:30] for label in labels if label]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
