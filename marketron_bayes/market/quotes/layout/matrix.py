"""Matrices of implied vols or prices, with maturities along one edge and strikes along the other."""

import dataclasses
import re
from typing import Any

import numpy as np

from marketron_bayes.market.quotes.layout import orientation
from marketron_bayes.market.quotes.layout.headers import meanings_of, standard_spelling
from marketron_bayes.market.quotes.layout.orientation import MATURITIES, is_maturity
from marketron_bayes.market.quotes.layout.vocabulary import STRIKES
from marketron_bayes.market.refusals import Refusal
from marketron_bayes.tables import cells, dates
from marketron_bayes.tables import columns as named_columns
from marketron_bayes.tables.grids import TOP_ROWS, RawTable

PARTS = ("rows", "columns", "cells")  # What `--columns` calls the parts of a matrix.
_VOL_WORD = re.compile(r"(?<![a-z])(ivs?|vols?|volatility|volatilities)(?![a-z])")


@dataclasses.dataclass(frozen=True)
class Matrix:
    """Where the parts of a matrix are, and what they mean.

    Attributes:
        label_row: The row with the labels of the columns.
        label_column: The column with the labels of the rows.
        value_columns: The columns of vols or prices.
        side_columns: The header of each other column, such as one of forwards, by position.
        meanings: The meanings of the `PARTS`, in that order.
        months_along: The part whose numbers are maturities in months, if any.
        says_vols: Whether its title or its corner says that it holds vols.
        warning: What to tell the user if the orientation is a guess.
    """

    label_row: int
    label_column: int
    value_columns: list[int]
    side_columns: dict[int, Any]
    meanings: tuple[str, str, str]
    months_along: str
    says_vols: bool
    warning: str

    @property
    def header(self) -> list[Any]:
        """The header of the long table that `unpivot` makes."""
        return [*self.meanings, *self.side_columns.values()]

    @property
    def names(self) -> list[str]:
        """What `--columns` calls each column of that long table."""
        return [*PARTS, *(f"#{j + 1}" for j in self.side_columns)]

    def unpivot(self, rows: np.ndarray) -> np.ndarray:
        """The rows of the long table, one for each cell of the matrix."""
        body = rows[self.label_row + 1 :]
        body = body[[any(map(cells.is_number, row)) for row in body[:, self.value_columns]]]
        down = self._labels(body[:, self.label_column], "rows")
        across = self._labels(rows[self.label_row, self.value_columns], "columns")
        sides = body[:, list(self.side_columns)]
        for (
            column
        ) in sides.T:  # A date or a spot may be written once, beside the first row that it holds for.
            present = cells.filled(column)
            if present.sum() <= len(column) / 2:
                column[:] = column[np.maximum.accumulate(np.where(present, np.arange(len(column)), 0))]
        return np.column_stack(
            [
                np.repeat(down, len(across)),
                np.tile(across, len(down)),
                body[:, self.value_columns].ravel(),
                np.repeat(sides, len(across), axis=0),
            ]
        )

    def _labels(self, labels: np.ndarray, part: str) -> np.ndarray:
        if part == self.months_along:
            return np.array([f"{cells.magnitude(label):g}M" for label in labels], dtype=object)
        if self.meanings[PARTS.index(part)] != "log_moneyness":
            labels = np.array([*map(_as_number, labels)], dtype=object)
        is_atm = np.array(
            [isinstance(label, str) and label.strip().lower() == "atm" for label in labels], bool
        )
        if not is_atm.any():
            return labels
        in_percent = np.nanmedian([*cells.each(labels, cells.magnitude, float), 1]) > 5
        at_the_money = {"moneyness": 100 if in_percent else 1, "log_moneyness": 0}
        return np.where(is_atm, at_the_money.get(self.meanings[PARTS.index(part)], ""), labels)

    def long_mapping(self, grid: RawTable, mapping: dict[str, str]) -> dict[str, str]:
        """The user's `--columns`, in positions of the long table."""
        header = [self.side_columns.get(j, cell) for j, cell in enumerate(grid.cells[self.label_row])]
        result = {}
        for meaning, name in mapping.items():
            places = [f"#{j + 1}" for j in named_columns.find(header, name) if j in self.side_columns]
            place = next((each for each in (name, *places) if each in self.names), None)
            if place is None and name != "none":
                raise Refusal(
                    f"--columns names {name!r}, but {grid.name} is a matrix, whose parts are called "
                    f"{', '.join(self.names)}. Write, for instance, --columns {self.as_flag}."
                )
            result[meaning] = name if place is None else f"#{self.names.index(place) + 1}"
        return result

    @property
    def as_flag(self) -> str:
        return ",".join(f"{meaning}={part}" for meaning, part in zip(self.meanings, PARTS, strict=True))


def _as_number(label: Any) -> Any:
    """A label such as `97.5%` is often text that keeps its own decimal mark, whatever that of the cells."""
    if not isinstance(label, str):
        return label
    readings = [value for mark in ("point", "comma") if not np.isnan(value := cells.number(label, mark))]
    return readings[0] if len(readings) == 1 and not label[-1].isalpha() else label


def is_label(cell: Any) -> bool:
    """Whether a cell could label a row or a column of a matrix."""
    if cell is None or cell == "":
        return False
    return cells.is_number(cell) or is_maturity(cell) or cells.key(cell) == "atm"


def find_labels(rows: np.ndarray, *, is_certain: bool = False) -> tuple[int, list[int], list[int]] | None:
    """A matrix's row of labels, the columns that have a label, and its other columns of numbers or dates.

    Of several rows of labels, such as strikes above moneyness, it is the one nearest to the values. If the user
    `is_certain` that there is a matrix, even its corner may hold a number.
    """
    for top, row in enumerate(rows[: min(TOP_ROWS, len(rows) - 1)]):
        across = [j for j, cell in enumerate(row) if is_label(cell)]
        if len(across) < 2 or (len(across) < 5 and len(across) < sum(bool(cells.text(c)) for c in row) / 2):
            continue
        others = [j for j in range(len(row)) if j not in across]
        edges = [j for j in others if any(map(is_label, rows[top + 1 : top + TOP_ROWS, j]))]
        if not edges or (edges[0] > across[0] and not any(map(orientation.meaning_of_name, row[edges]))):
            return (top, across[1:], [across[0], *edges]) if is_certain else None
        below = rows[top + 1]
        if is_label(below[edges[0]]) or sum(map(is_label, below[across])) < len(across) / 2:
            return top, across, edges
    return None


def find_matrix(grid: RawTable, mapping: dict[str, str], spot: float | None) -> Matrix | None:
    """The matrix in `grid`, if there is one. `mapping` may give meanings to its rows, columns and cells."""
    given = {part: standard_spelling(m) for m, part in mapping.items() if part in PARTS}
    if not (found := find_labels(grid.cells, is_certain=bool(given))):
        return None
    top, across, edges = found
    body = grid.cells[top + 1 : top + 1 + TOP_ROWS]
    has_values = np.array([any(map(cells.is_number, row)) for row in body[:, across]])
    if not has_values.any():
        return None
    below_corner = [cell if not has_values[0] and cells.key(cell) else None for cell in body[0]]
    body = body[has_values]

    def heading(column: int) -> Any:
        return next(filter(cells.text, [below_corner[column], *grid.cells[top::-1, column]]), "")

    left = [j for j in edges if j < across[0]] or edges
    edge = max(left, key=lambda j: _merit_as_labels(heading(j), body[:, j]))
    sides = {j: heading(j) for j in edges if j != edge}
    for j, header in sides.items():
        if not meanings_of(header) and j in left and _is_one_date(body[:, j]):
            sides[j] = "date"

    # pandas and spreadsheets write the name of the rows below the corner, and that of the columns beside or above.
    row_name = below_corner[edge] if cells.text(below_corner[edge]) else grid.cells[top, edge]
    beside = [
        grid.cells[top, j] for j in range(across[0]) if j not in sides and grid.cells[top, j] is not row_name
    ]
    above = list(grid.cells[top - 1, across]) if top else []
    column_name = next(filter(orientation.meaning_of_name, [*beside, *above]), "")
    axes = orientation.orient(
        grid.name, body[:, edge], grid.cells[top, across], (row_name, column_name), given, spot
    )
    words = " ".join(cells.plain_letters(cell) for cell in grid.cells[: top + 1].ravel())
    meanings = (axes.rows, axes.columns, given.get("cells", "iv"))
    return Matrix(
        top, edge, across, sides, meanings, axes.months_along, bool(_VOL_WORD.search(words)), axes.warning
    )


def _merit_as_labels(header: Any, column: np.ndarray) -> tuple[bool, bool]:
    """Row labels differ from row to row, and their header names a strike or a maturity, or nothing."""
    labels = [cell for cell in column if is_label(cell)]
    varies = len(labels) > len(column) / 2 and len(set(labels)) > 1
    meanings = meanings_of(header)
    return not meanings or bool(meanings & {*MATURITIES, *STRIKES}), varies


def _is_one_date(column: np.ndarray) -> bool:
    values = set(column[cells.filled(column)])
    return len(values) == 1 and all(is_maturity(value) and dates.is_date(value) for value in values)
