"""The results of analyses: dicts of plain values, whose classes declare their keys and their tables.

A `TypedDict` cannot have methods such as `to_frame`. So the class of a result is a real subclass of `dict`, and
declares its keys as overloads of `__getitem__`, which editors and type checkers read. Nested dicts are `TypedDict`s.
Accepting only some keys narrows the method of `dict`, which is why each class ignores mypy's `override` error.
"""

import typing
from collections.abc import Mapping
from typing import Any, ClassVar, TypedDict

import pandas as pd

from marketron_bayes.display import card
from marketron_bayes.errors import InputError
from marketron_bayes.runs.result_tables import PROSE_KEYS, Table, frames_of

BAND_KEYS = ("median", "lower", "upper")


class Band(TypedDict):
    """A median and the ends of its central 90% interval."""

    median: float
    lower: float
    upper: float


class CurveBand(TypedDict):
    """A `Band` at each point of a curve."""

    median: list[float]
    lower: list[float]
    upper: list[float]


class Result(dict[str, Any]):
    """What an analysis returns. It is a dict of plain values, and equals what `--json` prints.

    A number that is not finite is None, as in the JSON.

    Attributes:
        analysis: The name under which a run stores results of this class, if it does.
        tables: The tables that `frames` gives.
        main_table: The name of the one that `to_frame` gives by default.
    """

    analysis: ClassVar[str] = ""
    tables: ClassVar[tuple[Table, ...]] = ()
    main_table: ClassVar[str] = "scalars"

    @classmethod
    def key_types(cls) -> dict[str, Any]:
        """The type of the value under each key that the class declares."""
        overloads = typing.get_overloads(cls.__getitem__) if cls is not Result else []
        hints = map(typing.get_type_hints, overloads)
        return {key: hint["return"] for hint in hints for key in typing.get_args(hint["key"])}

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every table by name, which is its path of keys, as in `left_out_expiries.expiries`.

        A row is one parameter, option or point of a curve, and nested keys join with `_` to name a column.
        `curves` holds the lists at the top level, and `scalars` is one row of all single values.
        """
        return frames_of(self, self.tables)

    def to_frame(self, name: str | None = None) -> pd.DataFrame:
        """The table of `frames()` that has this `name`, or else the first under it; by default the main one."""
        frames = self.frames()
        name = name or (self.main_table if self.main_table in frames else next(iter(frames), ""))
        under = [path for path in frames if path.startswith(f"{name}.")]
        if name not in frames and not under:
            raise InputError(f"This result has no table {name!r}. It has: {', '.join(frames) or 'none'}.")
        return frames[name if name in frames else under[0]]

    def _repr_html_(self) -> str:
        contents = f"A dict of {', '.join(self)}. to_frame(name) gives: {', '.join(self.frames())}."
        return card("", [*self.get("conclusion", []), contents], self.get("warnings", []))


def result_class(analysis: str) -> type[Result]:
    """The class of the results that runs store under this name, or `Result` if none claims it."""
    return next((kind for kind in Result.__subclasses__() if kind.analysis == analysis), Result)


def as_result(content: Mapping[str, Any]) -> Result:
    """A result as it is. A plain dict, such as parsed `--json`, gets the class that declares most of its keys."""
    if isinstance(content, Result):
        return content
    keys = set(content) - set(PROSE_KEYS)
    kinds: list[type[Result]] = [Result, *Result.__subclasses__()]
    closest = max(kinds, key=lambda kind: len(keys & set(kind.key_types())))
    return closest(content)
