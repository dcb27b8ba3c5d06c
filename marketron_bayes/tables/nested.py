"""From nested JSON to one flat table: a row for each innermost record, with what its parents say about it."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from marketron_bayes.errors import InputError
from marketron_bayes.tables import limits
from marketron_bayes.tables.cells import LONGEST_CELL

PARENT = "parent."  # This marks an inherited field, so that it is never taken for the record's own.


def looks_like_json(start: str) -> bool:
    return re.match(r'(?:(?:```|//).*\s*)?(?:\{|\[\s*[\[{"\]])', start) is not None


def flatten(name: str, text: str, budget: limits.Budget) -> np.ndarray:
    """The cells of the table, under a row of its field names."""
    containers = text.count("{") + text.count("[")
    limits.Budget(name).spend(containers * limits.BYTES_PER_ROW + text.count(",") * limits.BYTES_PER_CELL)
    columns: dict[str, int] = {}
    rows, stored = [], 0
    try:
        for row in _rows(_parse(text), {}):
            budget.spend(len(row) * limits.BYTES_PER_CELL)
            rows.append(([columns.setdefault(key, len(columns)) for key in row], list(row.values())))
            stored += sum(not key.startswith(PARENT) for key in row)
            limits.check_shape(name, len(rows), len(columns), stored)
    except limits.TooLarge:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Save the download unchanged.") from None
    budget.spend(sum(len(columns) - len(positions) for positions, _ in rows) * limits.BYTES_PER_CELL)
    cells = np.full((len(rows) + 1, len(columns)), None, dtype=object)
    cells[0] = list(columns)
    for index, (positions, values) in enumerate(rows, 1):
        cells[index, positions] = np.fromiter(values, object)
    return cells


def _parse(text: str) -> Any:
    decode = json.JSONDecoder(parse_constant=lambda _: None).decode
    try:
        return _as_records(decode(text))
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    return [decode(line) for line in text.splitlines() if line.strip()]


def _as_records(node: Any) -> Any:
    """Rewrite a table stored by column, or as names beside rows, as records."""
    if not isinstance(node, dict) or _is_keyed(node):
        return node
    header = node.get("header")
    names = header.get("format") if isinstance(header, dict) else node.get("columns")
    rows = node.get("data", node.get("response"))
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        return [dict(zip(map(str, names), row, strict=False)) for row in rows]
    columns = {
        key: dict(enumerate(value)) if isinstance(value, list) else value
        for key, value in node.items()
        if isinstance(value, list | dict) and value and not _has_records(value)
    }
    if len(columns) < 3 or len({tuple(column) for column in columns.values()}) > 1:
        return node
    return [{key: column[row] for key, column in columns.items()} for row in next(iter(columns.values()))]


def _is_keyed(node: dict[str, Any]) -> bool:
    """Whether these are records under their keys. A key has digits, and the name of a field has letters."""
    return bool(node) and all(
        isinstance(row, dict) and any(map(str.isdigit, key)) and any(name[:1].isalpha() for name in row)
        for key, row in node.items()
    )


def _has_records(node: Any) -> bool:
    if isinstance(node, list):
        return any(isinstance(item, dict) or _has_records(item) for item in node)
    return isinstance(node, dict) and (_is_keyed(node) or any(map(_has_records, node.values())))


def _scalars(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    fields = {}
    for key, value in node.items():
        if not isinstance(value, dict | list):
            fields[(prefix + key)[:LONGEST_CELL]] = value
        elif isinstance(value, dict) and not _has_records(value):
            fields |= _scalars(value, f"{prefix}{key}."[:LONGEST_CELL])
    return fields


def _rows(node: Any, inherited: dict[str, Any], depth: int = 0) -> Iterator[dict[str, Any]]:
    if isinstance(node, list):
        for item in node:
            yield from _rows(item, inherited, depth)
    elif isinstance(node, dict):
        keyed = _is_keyed(node)
        children = node if keyed else {key: child for key, child in node.items() if _has_records(child)}
        if not children:
            yield _scalars(node) | inherited
            return
        inherited = inherited if keyed else inherited | _scalars(node, PARENT)
        numbered = keyed and all(map(str.isdigit, node)) and ("0" in node or "1" in node)
        for key, child in children.items():
            name, value = ("datekey", key[:10]) if re.match(r"\d{4}-\d\d-\d\d", key) else ("key", key)
            label = {} if numbered else {f"{PARENT}{depth}.{name}": value}
            yield from _rows(child, inherited | label, depth + 1)
