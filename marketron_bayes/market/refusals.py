"""Refusals that show a way out: everything that a source still needs, and how its columns were understood."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from marketron_bayes.errors import InputError
from marketron_bayes.market.options import ReadOptions

MOST_NEEDS = 8
MOST_COLUMNS_SHOWN = 40
WAY_OUT = (
    "To correct this reading, give --columns, with pairs such as strike=#3 or date=none, or for a matrix "
    "strike=rows,T=columns,iv=cells. A CSV with the headers date,expiry,strike,type,bid,ask needs no such help; "
    'the manual shows how to write one under "The plain layout".'
)


class Refusal(InputError):
    """A source that cannot be read without more from the user.

    Attributes:
        trial: Plausible values for the options that the message asks for. They serve only to find out what
            else the source needs, and never reach a result.
        shows_columns: False where the columns are not in question, as in a choice among several dates.
    """

    def __init__(self, message: str, *, shows_columns: bool = True, **trial: Any) -> None:
        super().__init__(message)
        self.trial, self.shows_columns = trial, shows_columns


def further_needs(
    error: InputError, reading: ReadOptions, load: Callable[[ReadOptions], object]
) -> list[Refusal]:
    """The refusals that would follow `error` one by one, found by answering each with its trial values."""
    needs: list[Refusal] = []
    tried = []
    while isinstance(error, Refusal) and error.trial and len(needs) < MOST_NEEDS:
        tried.append(error.trial)
        try:
            trial = dict(error.trial)
            if "columns" in trial:
                trial["columns"] = reading.mapping | trial["columns"]
            reading = dataclasses.replace(reading, **trial)
            load(reading)
            break
        except InputError as following:
            # A refusal that asks for no option may be the fault of a trial value.
            if not isinstance(following, Refusal) or not following.trial or following.trial in tried:
                break
            if set(following.trial) == set(error.trial) != {"columns"}:
                break
            needs.append(following)
            error = following
    return needs


def explained(error: InputError, needs: Sequence[Refusal], columns: str) -> InputError:
    """One error whose first line is that of `error`, followed by the further needs and the reading of the columns."""
    lines = [str(error), *(f"Also: {need}" for need in needs)]
    if columns and any(getattr(each, "shows_columns", True) for each in (error, *needs)):
        lines += ["", columns, WAY_OUT]
    return InputError("\n".join(lines))


def describe_columns(name: str, rows: Sequence[tuple[str, str, str, str]]) -> str:
    """A small table with each column's position, header, a sample value and meaning."""
    shown = [row for i, row in enumerate(rows) if row[3] or i < MOST_COLUMNS_SHOWN]
    table = [("column", "header", "example", "read as")]
    table += [
        (place, header[:28], sample[:28], meaning or "not used") for place, header, sample, meaning in shown
    ]
    widths = [max(len(row[j]) for row in table) for j in range(4)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    if len(shown) < len(rows):
        lines.append(f"  and {len(rows) - len(shown)} more that are not used")
    return "\n".join([f"{name} was understood as follows.", *lines])
