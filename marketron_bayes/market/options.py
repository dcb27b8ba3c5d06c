"""What a user can say about a source, and about which of its quotes to keep."""

import dataclasses
import datetime as dt
import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

from marketron_bayes.errors import InputError

LARGEST_RATE = 0.25
AS_VIX = "Give a chain such as SPX's, and VIX options beside it with --vix."


def _one_of(flag: str, value: str | None, *choices: str) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{flag} is {value!r}; give {' or '.join(choices)}.")


def check_rate(name: str, value: float | None) -> None:
    """Refuse a rate that is more likely a percentage than a decimal."""
    if value is not None and not abs(value) < LARGEST_RATE:
        hint = f" If you mean {value:g}%, give {value / 100:g}." if math.isfinite(value) else ""
        raise InputError(f"{name} is {value:g}, but must be a decimal under {LARGEST_RATE} a year.{hint}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the source does not say, or says ambiguously. `load_surface` describes each field."""

    date: str | dt.date | None = None
    underlying: str | None = None
    expiry: str | dt.date | Sequence[str | dt.date] | None = None
    exchange: str | None = None
    columns: Mapping[str, str | int] | str | None = None
    spot: float | None = None
    rate: float | None = None
    dividend_yield: float | None = None
    date_order: str | None = None
    decimal_mark: str | None = None
    vol_unit: str | None = None
    use_last: bool = False
    of_vix: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _one_of("--date-order", self.date_order, "dmy", "mdy")
        _one_of("--decimal-mark", self.decimal_mark, "point", "comma")
        _one_of("--vol-unit", self.vol_unit, "decimal", "percent")
        check_rate("--rate", self.rate)
        check_rate("--dividend-yield", self.dividend_yield)
        if self.spot is not None and not 0 < self.spot < math.inf:
            raise InputError(f"--spot is {self.spot:g}; give the level of the underlying, a positive number.")

    @property
    def mapping(self) -> dict[str, str]:
        """`columns` as a dictionary from meaning to header."""
        if not isinstance(self.columns, str):
            return {meaning: str(header) for meaning, header in (self.columns or {}).items()}
        pairs = [item.partition("=") for item in self.columns.split(",") if item.strip()]
        if not all(meaning.strip() and header.strip() for meaning, _, header in pairs):
            raise InputError(
                f"--columns is {self.columns!r}; write MEANING=HEADER pairs, as in strike=K,bid=B."
            )
        return {meaning.strip(): header.strip() for meaning, _, header in pairs}


class VixReadOptions(ReadOptions):
    """The same for options on a volatility index, whose vols are high and whose forwards follow no carry."""

    of_vix = True


@dataclasses.dataclass(frozen=True, kw_only=True)
class Selection:
    """Which expiries and strikes make the surface. `load_surface` describes each field."""

    min_maturity: float = 0.04
    max_maturity: float = 0.5
    max_expiries: int = 14
    min_expiry_gap: float = 0.01
    strikes: int = 10
    min_sd: float = -2.5
    max_sd: float = 1.5

    def __post_init__(self) -> None:
        rules = {
            "--min-maturity must be 0 or more, and not above --max-maturity": (
                0 <= self.min_maturity <= self.max_maturity
            ),
            "--max-expiries must be at least 1": self.max_expiries >= 1,
            "--min-expiry-gap must be 0 or more": self.min_expiry_gap >= 0,
            "--strikes must be at least 1": self.strikes >= 1,
            "--min-sd must be below --max-sd": self.min_sd < self.max_sd,
        }
        for rule, holds in rules.items():
            if not holds:
                raise InputError(f"{rule}.")


# Puts on the VIX are worthless a little below the money, and its calls trade far above.
VIX_SELECTION = Selection(max_expiries=7, min_sd=-1.0, max_sd=3.0)
# A run is scored on maturities well beyond those that it fits.
SCORING_SELECTION = Selection(max_maturity=3.0)
