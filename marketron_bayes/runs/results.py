"""The result of an analysis: a dict that also gives tidy tables.

The tables follow from the shape of the values, so a new key needs no code here.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from marketron_bayes.display import card
from marketron_bayes.errors import InputError

WORDS = ("conclusion", "warnings")
MAIN = ("table", "parameters", "options", "runs", "curves", "scalars")  # the first that exists is the default
BY_MODE = "_by_mode"
# Lists that are as long as their neighbours, but run along another axis: the table's name, and its keys.
OTHER_AXES = {
    "potential": ("x", "effective_potential"),
    "widths": ("parameters", "coordinates", "widths", "width_band", "posterior_widths"),
}

Path = tuple[str, ...]
Found = Iterator[tuple[Path, Any]]  # tables and single values


class Result(dict[str, Any]):
    """What an analysis returns. It is a dict of plain values, and equals what `--json` prints."""

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every table by name, which is its path of keys, as in `left_out_expiries.expiries`.

        A row is one parameter, option or point of a curve, and nested keys join with `_` to name a column.
        `curves` holds the lists at the top level, and `scalars` is one row of all single values.
        """
        tables, scalars = {}, {}
        for path, value in _walk(self, (), {}):
            if isinstance(value, pd.DataFrame):
                tables[".".join(path) or "curves"] = value
            else:
                scalars["_".join(path)] = value
        return tables | ({"scalars": pd.DataFrame([scalars])} if scalars else {})

    def to_frame(self, name: str | None = None) -> pd.DataFrame:
        """One of `frames()`; by default the main one."""
        frames = self.frames()
        name = name or next((main for main in (*MAIN, *frames) if main in frames), "")
        if name not in frames:
            raise InputError(f"This result has no table {name!r}. It has: {', '.join(frames) or 'none'}.")
        return frames[name]

    def _repr_html_(self) -> str:
        contents = f"A dict of {', '.join(self)}. to_frame(name) gives: {', '.join(self.frames())}."
        return card("", [*self.get("conclusion", []), contents], self.get("warnings", []))


def _flat(node: Mapping[str, Any]) -> dict[str, Any]:
    """Nested keys joined, without the words."""
    flat: dict[str, Any] = {}
    for key, value in node.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}_{inner}": leaf for inner, leaf in _flat(value).items()}
        elif key not in WORDS:
            flat[key] = value
    return flat


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, Mapping) for row in value)


def _is_curve(value: Any) -> bool:
    """A list of values, or a band of such lists."""
    if isinstance(value, Mapping):
        return bool(value) and all(isinstance(each, list) and _is_curve(each) for each in value.values())
    return isinstance(value, list) and bool(value) and not _is_records(value)


def _is_keyed(node: Mapping[str, Any]) -> bool:
    """Whether each value is a row, and its key the row's name."""
    rows = list(node.values())
    alike = _is_records(rows) and all(row.keys() == rows[0].keys() for row in rows)
    return alike and any(not isinstance(value, list | Mapping) for value in rows[0].values())


def _walk(node: Any, path: Path, axis: dict[str, list]) -> Found:
    """`axis` is the first list of the enclosing table, for curves that have none of their own."""
    if isinstance(node, pd.DataFrame):
        yield path, node.copy()
    elif _is_records(node):
        yield from (_modes(node, path, axis) if path[-1].endswith(BY_MODE) else _records(node, path))
    elif isinstance(node, Mapping) and path and _is_keyed(node):
        yield from _records([{"name": name, **row} for name, row in node.items()], path)
    elif isinstance(node, Mapping):
        yield from _branch({key: value for key, value in node.items() if key not in WORDS}, path, axis)
    elif not isinstance(node, list):
        yield path, node
    elif all(isinstance(word, str) for word in node):
        yield path, ", ".join(node)
    else:
        yield path, pd.DataFrame(node if isinstance(node[0], list) else {path[-1]: node})


def _branch(node: dict[str, Any], path: Path, axis: dict[str, list]) -> Found:
    labels = node.get("coordinates", [])
    for name, keys in OTHER_AXES.items():
        if all(_is_curve(node.get(key)) for key in keys[:2]):
            yield (*path, name), _table(_flat({key: node.pop(key) for key in keys if key in node}), labels)
    curves = {key: value for key, value in node.items() if _is_curve(value)}
    own = {key: value for key, value in curves.items() if isinstance(value, list)}
    numeric = [len(value) for value in own.values() if not isinstance(value[0], str)]
    lengths = numeric or ([len(value) for value in _flat(curves).values()] if curves == node else [])
    if lengths:
        rows = max(sorted(lengths), key=lengths.count)
        fitting = [
            key
            for key, value in curves.items()
            if all(len(each) == rows + (key == "edges") for each in _flat({key: value}).values())
        ]
        columns = _flat({key: node.pop(key) for key in fitting})
        inherited = {key: value for key, value in axis.items() if not own and len(value) == rows}
        yield path, _table(inherited | columns, labels)
        axis = dict(list(columns.items())[:1])
    for key, value in node.items():
        yield from _walk(value, (*path, key), axis)


def _table(columns: dict[str, list], labels: list[str]) -> pd.DataFrame:
    """A histogram's edges become two columns, and a matrix one for each of its own, which `labels` name."""
    table: dict[str, list] = {}
    for key, column in columns.items():
        if key == "edges":
            table |= {"left": column[:-1], "right": column[1:]}
        elif isinstance(column[0], list):
            names = labels if len(labels) == len(column[0]) else range(len(column[0]))
            table |= {f"{key}_{name}": [row[i] for row in column] for i, name in enumerate(names)}
        else:
            table[key] = column
    return pd.DataFrame({key: pd.Series(column) for key, column in table.items()})


def _records(records: list[Mapping[str, Any]], path: Path) -> Found:
    """One row a record. Their lists go into a long table, beside each record's first value."""
    rows, long = [], []
    for record in map(_flat, records):
        rows.append({key: value for key, value in record.items() if not isinstance(value, list)})
        if curves := {key: value for key, value in record.items() if _is_curve(value)}:
            table = _table(curves, [])
            for key, value in list(rows[-1].items())[:1]:
                table.insert(0, key, value)
            long.append(table)
    wide = pd.DataFrame(rows)
    if not long or wide.shape[1] > 1:
        yield path, wide
    if long:
        yield (*path, "curves") if wide.shape[1] > 1 else path, pd.concat(long, ignore_index=True)


def _modes(modes: list[Mapping[str, Any]], path: Path, axis: dict[str, list]) -> Found:
    """The modes' tables end to end, with a column `mode` that counts from 1."""
    parts: dict[Path, list[pd.DataFrame]] = {}
    for number, mode in enumerate(modes, 1):
        for inner, value in _walk(mode, path, axis):
            table = value if isinstance(value, pd.DataFrame) else pd.DataFrame({inner[-1]: [value]})
            parts.setdefault(inner, []).append(table.assign(mode=number)[["mode", *table.columns]])
    for inner, tables in parts.items():
        yield inner, pd.concat(tables, ignore_index=True)
