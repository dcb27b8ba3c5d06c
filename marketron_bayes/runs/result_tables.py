"""How a result declares its tables, and how they become DataFrames.

A declaration names its place in the result as keys joined by dots, such as `left_out_expiries.expiries`. The empty
place is the result itself, and `*` stands for any key. Lists share a table only where a declaration says so.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

PROSE_KEYS = ("conclusion", "warnings")  # these go into no table

Place = tuple[str, ...]
Frames = Iterator[tuple[Place, pd.DataFrame]]


@dataclasses.dataclass(frozen=True)
class Table:
    """A list at the place `at` that is a table by itself: a vector gives one column, and a matrix several."""

    at: str

    def is_at(self, place: Place) -> bool:
        keys = self.at.split(".") if self.at else []
        return len(keys) == len(place) and all(
            key in ("*", part) for key, part in zip(keys, place, strict=True)
        )

    def frames(self, node: Any, place: Place, result: Mapping[str, Any]) -> Frames:
        """The DataFrames that `node`, the value at `place` in `result`, gives."""
        if isinstance(node, pd.DataFrame):
            yield place, node.copy()
        else:
            yield place, pd.DataFrame(node if isinstance(node[0], list) else {place[-1]: node})

    def remainder(self, node: Any) -> Mapping[str, Any]:
        """What `frames` leaves of `node` for other tables."""
        return {}

    def within(self, key: str) -> "Table":
        """The same table, where the whole result is held under `key` of another."""
        return dataclasses.replace(self, at=f"{key}.{self.at}" if self.at else key)


@dataclasses.dataclass(frozen=True)
class Curves(Table):
    """Lists that run along one axis, and so are the columns of one table.

    Attributes:
        keys: The keys of those lists. A key may hold a band or a matrix, which give several columns, or be absent.
        name: Is added to the table's name, where one place has lists along two axes.
        matrix_labels: The key of the list that names a matrix's columns. By default they are numbered.
        axis: A key of the result itself, whose list comes first.
    """

    keys: tuple[str, ...]
    name: str = ""
    matrix_labels: str = ""
    axis: str = ""

    def frames(self, node: Any, place: Place, result: Mapping[str, Any]) -> Frames:
        if columns := _flattened({key: value for key, value in node.items() if key in self.keys}):
            axis = {self.axis: result[self.axis]} if self.axis else {}
            frame = _from_columns(axis | columns, node.get(self.matrix_labels))
            yield (*place, self.name) if self.name else place, frame

    def remainder(self, node: Any) -> Mapping[str, Any]:
        return {key: value for key, value in node.items() if key not in self.keys}


@dataclasses.dataclass(frozen=True)
class Rows(Table):
    """Dicts that are a row each. They stand in a list, or in a dict whose keys become the column `name`.

    Attributes:
        curves: The keys of the lists within a row that run along one axis. They go into a second, long table, in
            which the row's first value repeats. If the rows hold nothing else, it takes the place of the first.
    """

    curves: tuple[str, ...] = ()

    def frames(self, node: Any, place: Place, result: Mapping[str, Any]) -> Frames:
        named = [{"name": name, **row} for name, row in node.items()] if isinstance(node, Mapping) else node
        rows = []
        long_tables: dict[str, list[pd.DataFrame]] = {}
        for row in map(_flattened, named):
            lists = {key: value for key, value in row.items() if isinstance(value, list)}
            rows.append({key: value for key, value in row.items() if key not in lists})
            groups: dict[str, dict[str, list]] = {}
            for key, column in lists.items():
                if column:
                    groups.setdefault("curves" if key in self.curves else key, {})[key] = column
            for name, columns in groups.items():
                table = _from_columns(columns)
                for key, value in list(rows[-1].items())[:1]:
                    table.insert(0, key, value)
                long_tables.setdefault(name, []).append(table)
        wide = pd.DataFrame(rows)
        if wide.shape[1] <= 1 and "curves" in long_tables:
            wide = pd.concat(long_tables.pop("curves"), ignore_index=True)
        yield place, wide
        for name, tables in long_tables.items():
            yield (*place, name), pd.concat(tables, ignore_index=True)


@dataclasses.dataclass(frozen=True)
class ByMode(Table):
    """A list with one entry for each mode. Their tables stand end to end, with a column `mode` that counts from 1.

    Attributes:
        each: The table of one entry. Its own place is not used.
    """

    each: Table

    def frames(self, node: Any, place: Place, result: Mapping[str, Any]) -> Frames:
        parts: dict[Place, list[pd.DataFrame]] = {}
        for number, mode in enumerate(node, 1):
            for name, table in self.each.frames(mode, place, result):
                parts.setdefault(name, []).append(table.assign(mode=number)[["mode", *table.columns]])
        for name, tables in parts.items():
            yield name, pd.concat(tables, ignore_index=True)


def frames_of(result: Mapping[str, Any], declared: Sequence[Table]) -> dict[str, pd.DataFrame]:
    """The `declared` tables of a result by name, and last `scalars`, one row of all its other values.

    A list that no declaration covers gets a table to itself, unless it is of words, which are joined into one value.
    """
    frames: dict[str, pd.DataFrame] = {}
    scalars: dict[str, Any] = {}

    def visit(node: Any, place: Place) -> None:
        has_content = isinstance(node, pd.DataFrame) or (isinstance(node, list | Mapping) and len(node) > 0)
        if has_content:
            tables = [table for table in declared if table.is_at(place)] or _undeclared(node)
            for table in tables:
                for name, frame in table.frames(node, place, result):
                    frames[".".join(name) or "curves"] = frame
            for table in tables:
                node = table.remainder(node)
        if isinstance(node, Mapping):
            for key, value in node.items():
                if key not in PROSE_KEYS:
                    visit(value, (*place, key))
        else:
            scalars["_".join(place)] = ", ".join(node) if isinstance(node, list) else node

    visit(result, ())
    return frames | ({"scalars": pd.DataFrame([scalars])} if scalars else {})


def _undeclared(node: Any) -> list[Table]:
    """The table, if any, of a value that no declaration covers. Only its type counts."""
    if isinstance(node, pd.DataFrame):
        return [Table("")]
    if isinstance(node, Mapping) or all(isinstance(item, str) for item in node):
        return []
    return [Rows("") if all(isinstance(item, Mapping) for item in node) else Table("")]


def _flattened(node: Mapping[str, Any]) -> dict[str, Any]:
    """The values of nested dicts, under their keys joined by `_`."""
    flat: dict[str, Any] = {}
    for key, value in node.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}_{inner}": leaf for inner, leaf in _flattened(value).items()}
        elif key not in PROSE_KEYS:
            flat[key] = value
    return flat


def _from_columns(columns: Mapping[str, list], matrix_labels: Sequence[str] | None = None) -> pd.DataFrame:
    """A histogram's `edges` become the columns `left` and `right`, and a matrix gives each of its own columns."""
    table: dict[str, list] = {}
    for key, column in columns.items():
        if key == "edges":
            table |= {"left": column[:-1], "right": column[1:]}
        elif isinstance(column[0], list):
            labels = matrix_labels or range(len(column[0]))
            table |= {f"{key}_{label}": [row[i] for row in column] for i, label in enumerate(labels)}
        else:
            table[key] = column
    return pd.DataFrame({key: pd.Series(column) for key, column in table.items()})
