"""Bring any layout to one form: a column of raw cells for each meaning, with a row for each option."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import AS_VIX, ReadOptions
from marketron_bayes.market.quotes.layout import titles
from marketron_bayes.market.quotes.layout.headers import SIDE_PREFIXES, Table, find_table, parse_meaning
from marketron_bayes.market.quotes.layout.matrix import PARTS, Matrix, find_matrix
from marketron_bayes.market.quotes.layout.missing import NotAChain, check_complete
from marketron_bayes.market.quotes.layout.vocabulary import GIVES_EXPIRY, PER_SIDE_OR_SHARED, PRICES, VOLS
from marketron_bayes.market.refusals import describe_columns
from marketron_bayes.tables import cells
from marketron_bayes.tables import columns as named_columns
from marketron_bayes.tables.grids import TOP_ROWS, RawTable

TITLE_MEANINGS = {"downloaded": "date", "index_named": "exchange"}  # Users know them by these names.


@dataclasses.dataclass(frozen=True)
class ChainColumns:
    """The raw cells of one table by meaning, with a row for each option. It has prices or vols, never both.

    Attributes:
        grid: The table that they come from.
        columns: The cells of each meaning.
        labels: The header of each of `columns`; empty for what a title says.
        names: What `--columns` calls the column under each header, which may be its position.
        alternatives: By meaning and header, the other columns that say the same thing.
        implied_types: The option types that the headers, the title or the file's name imply, by where they do.
        sides_by_order: Whether nothing but their order tells the columns of calls from those of puts.
        mapped: The meanings that the user named.
        malformed: Marks the options whose line had too many or too few cells.
        says_vols: Whether a header or a title says that the quotes are vols.
        dated_by_titles: Whether the quote dates come from the titles of stacked tables.
        first_row: All the cells of the first row of data, used or not.
    """

    grid: RawTable
    columns: dict[str, np.ndarray]
    labels: dict[str, str]
    names: dict[str, str]
    alternatives: dict[str, dict[str, np.ndarray]]
    implied_types: dict[str, np.ndarray]
    sides_by_order: bool
    mapped: set[str]
    malformed: np.ndarray
    says_vols: bool
    dated_by_titles: bool
    first_row: np.ndarray

    def statements(self, meaning: str) -> dict[str, np.ndarray]:
        """Every column with this meaning by its header, the best match first."""
        if meaning not in self.columns:
            return {}
        return {self.labels[meaning]: self.columns[meaning]} | self.alternatives.get(meaning, {})

    def parse(self, meaning: str, parse: Callable[[Any], Any], dtype: Any = object) -> pd.Series:
        """`parse` of each cell with this meaning, or of None for each option if the table has no such column."""
        column = self.columns.get(meaning)
        if column is None:
            return pd.Series(np.full(len(self.malformed), np.array(parse(None), dtype)), dtype=dtype)
        return pd.Series(cells.each(column, parse, dtype), dtype=dtype)

    def name_of(self, meaning: str) -> str:
        """What `--columns` calls the column that has this meaning now."""
        return self.names.get(self.labels.get(meaning, ""), "HEADER")


def read_columns(stack: list[RawTable], reading: ReadOptions, log: LoadLog) -> ChainColumns:
    """Find the meaning of each column of a table, or of several stacked tables with one layout."""
    log.columns_described = ""
    table, matrix = _find_layout(stack[0], reading, log)
    body, from_titles = _body_and_titles(stack, table, matrix)
    header = table.header
    names = matrix.names if matrix else [named_columns.name_of(header, j) for j in range(len(header))]
    log.columns_described = _describe(table, matrix, body, from_titles)
    if not len(body):
        raise NotAChain(f"{table.grid.name} has no rows below its header. Download or export it again.")

    sided = {side for meaning, side in table.positions if side and meaning in (*PRICES, *VOLS)}
    if {("bid", ""), ("ask", "")} <= set(table.positions) and ("bid", "C") not in table.positions:
        sided = set()  # A lone CallMid does not make the bid and the ask those of calls.
    sides = sorted(sided) or [""]
    columns, labels, alternatives, first_position = {}, {}, {}, {}
    for meaning in dict.fromkeys(meaning for meaning, _ in table.positions):
        if None not in (positions := _positions(table, meaning, sides)):
            first_position[meaning] = positions[0] or 0
            columns[meaning] = np.concatenate([body[:, position] for position in positions])
            labels[meaning] = header[first_position[meaning]] or names[first_position[meaning]]
            others = table.alternatives.get((meaning, ""), []) if len(set(positions)) == 1 else []
            alternatives[meaning] = {header[j]: np.tile(body[:, j], len(sides)) for j in others}

    mapped = {parse_meaning(meaning)[0] for meaning in reading.mapping}
    from_titles = {meaning: np.tile(column, len(sides)) for meaning, column in from_titles.items()}
    implied_types = {"the headers": np.repeat(np.array(sides, object), len(body))} if sided else {}
    if "type" in from_titles:
        implied_types["the title"] = from_titles.pop("type")
    if not implied_types and (kind := titles.type_in_name(table.grid.name)):
        implied_types["the name"] = np.full(len(body), kind, dtype=object)
    dated_by_titles = len(stack) > 1 and "date" not in columns and "downloaded" in from_titles
    if dated_by_titles:
        from_titles["date"] = from_titles.pop("downloaded")
    for meaning, column in from_titles.items():
        if meaning not in columns and meaning not in mapped:
            columns[meaning], labels[meaning] = column, ""
        elif meaning == "spot" and meaning not in mapped:
            alternatives[meaning][""] = column

    says_vols = matrix.says_vols if matrix else bool(set(VOLS) & set(columns))
    has_types = bool(implied_types or {"type", "symbol"} & set(columns))
    if (
        {"bid", "ask", "forward"} <= set(columns)
        and not has_types
        and _are_vols(table, columns["ask"], reading)
    ):
        for side in (
            "bid",
            "ask",
        ):  # Gatheral's files have one bid and one ask for each strike, which are vols.
            columns[f"iv_{side}"], labels[f"iv_{side}"] = columns.pop(side), labels[side]
    kept = _choose_quotes(table, set(columns), reading, mapped, has_types=has_types)
    check_complete(table, body, names, set(columns), reading, log, has_quotes=bool(kept), has_types=has_types)
    for meaning in {*PRICES, *VOLS} & set(columns) - kept:
        del columns[meaning]
        if meaning in first_position:
            log.unused_quotes[meaning] = names[first_position[meaning]]

    return ChainColumns(
        grid=table.grid,
        columns=columns,
        labels=labels,
        names={label or name: name for label, name in reversed(list(zip(header, names, strict=True)))},
        alternatives=alternatives,
        implied_types=implied_types,
        sides_by_order=table.sides_by_order,
        mapped=mapped,
        malformed=np.tile(_malformed_lines(table, body), len(sides)),
        says_vols=says_vols,
        dated_by_titles=dated_by_titles,
        first_row=body[0],
    )


def _find_layout(grid: RawTable, reading: ReadOptions, log: LoadLog) -> tuple[Table, Matrix | None]:
    """The table with its columns' meanings. For a matrix, that is the long table with a row for each cell."""
    mapping = reading.mapping
    quotes = {*PRICES, *VOLS}
    if not set(mapping.values()) & set(PARTS):
        if any(parse_meaning(meaning)[0] in quotes and name != "none" for meaning, name in mapping.items()):
            return find_table(grid, mapping), None
        if {meaning for meaning, _ in find_table(grid, {}).positions} & quotes:
            return find_table(grid, mapping), None
    if not (matrix := find_matrix(grid, mapping, reading.spot)):
        return find_table(grid, mapping), None
    if matrix.warning:
        log.warn(matrix.warning)
    long = RawTable(grid.name, np.vstack([np.array([matrix.header], object), matrix.unpivot(grid.cells)]))
    return find_table(long, matrix.long_mapping(grid, mapping), header_row=0), matrix


def _body_and_titles(
    stack: list[RawTable], table: Table, matrix: Matrix | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rows of data, and by meaning what the titles and headings above each row say about it."""
    header_row = matrix.label_row if matrix else table.header_row
    bodies = [matrix.unpivot(grid.cells) if matrix else grid.cells[header_row + 1 :] for grid in stack]
    bodies = [body[cells.filled(body).any(axis=1)] for body in bodies]
    title_rows = [grid.cells[: max(header_row, 0)] for grid in stack]

    meanings = {meaning for meaning, _ in table.positions}
    lacking = set() if meanings & GIVES_EXPIRY else {"expiry"}
    if not meanings & {"type", "symbol"} and not any(side for _, side in table.positions):
        lacking.add("type")
    from_headings: dict[str, np.ndarray] = {}
    if lacking and not matrix and len(stack) == 1:
        title_rows[0], bodies[0], from_headings = titles.read_headings(title_rows[0], bodies[0], lacking)

    found = [titles.read_title(rows) for rows in title_rows]
    from_titles = {
        meaning: np.repeat(np.array([title.get(meaning) for title in found], object), list(map(len, bodies)))
        for meaning in dict.fromkeys(meaning for title in found for meaning in title)
    }
    return np.vstack(bodies), from_titles | from_headings


def _describe(
    table: Table, matrix: Matrix | None, body: np.ndarray, from_titles: dict[str, np.ndarray]
) -> str:
    def example(column: np.ndarray) -> str:
        return next(filter(None, map(cells.text, column[:TOP_ROWS])), "")

    meanings: dict[int, list[str]] = {}
    for (meaning, side), position in table.positions.items():
        meanings.setdefault(position, []).append(SIDE_PREFIXES[side] + meaning)
    for (meaning, _), positions in table.alternatives.items():
        for position in positions:
            meanings.setdefault(position, [f"a check of {meaning}"])
    rows = [
        (
            matrix.names[j] if matrix else f"#{j + 1}",
            "" if matrix and j < len(PARTS) else label,
            example(body[:, j]),
            ", ".join(meanings.get(j, ())),
        )
        for j, label in enumerate(table.header)
    ]
    rows += [
        ("title", "", example(column), TITLE_MEANINGS.get(meaning, meaning))
        for meaning, column in from_titles.items()
    ]
    return describe_columns(table.grid.name, [row for row in rows if row[1] or row[2]])


def _positions(table: Table, meaning: str, sides: list[str]) -> list[int | None]:
    """The column of each side. One column can serve both, unless it holds quotes or names a single option."""
    shared = table.positions.get((meaning, ""))
    if meaning in PER_SIDE_OR_SHARED and shared is None:
        shared = next(position for (each, _), position in table.positions.items() if each == meaning)
    if meaning in (*PRICES, *VOLS) or (meaning == "type" and len(sides) > 1):
        shared = None
    return [table.positions.get((meaning, side), shared) for side in sides]


def _malformed_lines(table: Table, body: np.ndarray) -> np.ndarray:
    """In a text file, lines that were cut short or ran over: their cells may be in the wrong columns."""
    if not table.grid.separator:
        return np.zeros(len(body), dtype=bool)
    lengths = np.not_equal(body, np.array(None)).sum(axis=1)
    usual = int(np.bincount(lengths).argmax())
    named = max((j + 1 for j, label in enumerate(table.header) if label), default=usual)
    return (lengths < min(usual, named)) | cells.filled(body[:, max(usual, named) :]).any(axis=1)


def _choose_quotes(
    table: Table, has: set[str], reading: ReadOptions, mapped: set[str], *, has_types: bool
) -> set[str]:
    """The meanings of the quotes to use: those that the user named, else bid and ask, else a price, else vols."""
    found = {meaning for meaning, _ in table.positions} & {"bid", "ask"}
    is_needless = len(found) == 1 and has & {"price", "iv"}  # A lone bid may stand beside a price.
    if len(has & {"bid", "ask"}) == 1 and not is_needless and not mapped & {"price", *VOLS}:
        return set()
    last = {"last"} & has if reading.use_last else set()
    kinds = [
        {"bid", "ask"} | last if has >= {"bid", "ask"} and has_types else set(),
        {"price"} & has if has_types else set(),
        last if has_types else set(),
        set(VOLS) & has if "iv" in has or has >= {"iv_bid", "iv_ask"} else set(),
    ]
    return next((kind for kind in kinds if kind & mapped), None) or next(filter(None, kinds), set())


def _are_vols(table: Table, column: np.ndarray, reading: ReadOptions) -> bool:
    """Whether these numbers have the size of decimal vols, and not of prices.

    The VIX's vols are as large as its prices, but those prices fall to a tick far from the money.
    """
    sizes = cells.each(column, cells.magnitude, float)
    sizes = sizes[~np.isnan(sizes)]
    below_two, below_five = ((sizes < most).sum() > 4 * (sizes >= most).sum() for most in (2, 5))
    like_vix = below_five and np.mean(sizes < 0.25) < 0.02
    if like_vix and not below_two and not reading.of_vix:
        raise NotAChain(
            f"The bids and asks of {table.grid.name} look like the implied vols of VIX options. {AS_VIX} If they "
            "are prices, name the column of their types: --columns type=HEADER."
        )
    return bool(like_vix if reading.of_vix else below_two)
