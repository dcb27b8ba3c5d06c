"""How a user names a column: by its header, or by its position as in `#3`."""

import re
from collections.abc import Sequence
from typing import Any

from marketron_bayes.tables import cells


def position(name: Any) -> int | None:
    """The index of the column that a name such as `#3` counts to, starting from 1."""
    match = re.fullmatch(r"#([1-9]\d{0,3})", cells.text(name))
    return int(match[1]) - 1 if match else None


def find(header: Sequence[Any], name: Any) -> list[int]:
    """The columns that `name` may mean. A header is matched exactly, or else without case and punctuation.

    A plain number that is no header is a position too.
    """
    if (index := position(name)) is None:
        for spelling in (cells.text, cells.key):
            wanted = spelling(name)
            matches = [j for j, cell in enumerate(header) if spelling(cell) == wanted]
            if matches and (wanted or not cells.text(name)):
                return matches
        index = position(f"#{cells.text(name)}")
    return [index] if index is not None and index < len(header) else []


def name_of(header: Sequence[Any], index: int) -> str:
    """What to call a column in advice: its header if that is unique and needs no quoting, else its position."""
    label = cells.text(header[index])
    is_plain = re.fullmatch(r"[A-Za-z_](?:[\w.]*\w)?", label, re.ASCII) and find(header, label) == [index]
    return label if is_plain else f"#{index + 1}"
