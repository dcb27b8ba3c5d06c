"""Dates and times in the spellings that downloads and spreadsheets use."""

import datetime as dt
import math
import re
from collections.abc import Iterable
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from marketron_bayes.errors import InputError
from marketron_bayes.tables import cells

YEARS = range(1900, 2200)  # Narrow, so that a strike or a price is seldom taken for a year.
HISTORICAL_YEARS = range(1700, 2200)

_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Portuguese, Dutch, Polish, Russian
    "january januar janner janvier enero gennaio janeiro januari stycznia января",
    "february februar fevrier febrero febbraio fevereiro februari lutego февраля",
    "march marz mrz mars marzo marco maart mrt marca марта",
    "april avril abril aprile kwietnia апреля",
    "may mai mayo maggio maio mei maja мая",
    "june juni juin junio giugno junho czerwca июня",
    "july juli juillet julio luglio julho lipca июля",
    "august aout agosto augustus sierpnia августа",
    "september septembre septiembre settembre setembro wrzesnia сентября",
    "october oktober octobre octubre ottobre outubro pazdziernika октября",
    "november novembre noviembre novembro listopada ноября",
    "december dezember decembre diciembre dicembre dezembro grudnia декабря",
)
_MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3], name[:4])
}
_NAME = rf"(?<![^\W\d])(?P<m>{'|'.join(_MONTHS)})(?![^\W\d])"
_DAY, _YEAR = r"(?P<d>\d\d?)(?:st|nd|rd|th|er)?", r"'?(?P<y>\d{4}|\d\d)(?!\d)"
_GAP = r"[ ,./-]*(?:de )?"
_UNAMBIGUOUS = [
    re.compile(r"(?<!\d)" + pattern)
    for pattern in (
        r"(?P<y>\d{4}) ?[-/.年] ?(?P<m>\d\d?) ?[-/.月] ?(?P<d>\d\d?)(?!\d)",
        r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)(?!\d)",
        rf"(?P<y>\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}(?!\d)",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}[ ,./'-]+{_YEAR}",
    )
]
_EITHER_ORDER = re.compile(rf"(?<![\d./-])(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?{_YEAR}")
_MONTH_ALONE = [
    re.compile(pattern)
    for pattern in (
        rf"{_NAME}{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}",
        r"(?P<y>(?:19|20)\d\d)[-/.]?(?P<m>0[1-9]|1[0-2])(?:\.0)?",
        r"(?P<m>0?[1-9]|1[0-2])[-/.](?P<y>(?:19|20)\d\d)",
        rf"{_NAME}{_GAP}(?P<y>\d?)",
    )
]
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d|w|m|y)(?:ays?|eeks?|k|onths?|o|ears?|r)?")
_TENOR_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_TIME = re.compile(r"(?<![\d+-])(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.? ?m\b\.?)?")
_OFFSET = re.compile(r"(?:gmt|utc|@) ?([-+])(\d\d?):?(\d\d)?\b")
_ZONES = {
    "America/New_York": "et est edt",
    "America/Chicago": "ct cst cdt",
    "America/Denver": "mt mst mdt",
    "America/Los_Angeles": "pt pst pdt",
    "Europe/London": "bst",
    "Europe/Berlin": "cet cest mez mesz",
    "Asia/Tokyo": "jst",
    "Asia/Seoul": "kst",
    "Asia/Hong_Kong": "hkt",
    "Asia/Singapore": "sgt",
    "Asia/Kolkata": "ist",
    "Australia/Sydney": "aest aedt",
    "UTC": "z utc gmt",
}


def moment(cell: Any, order: str = "mdy", years: range = YEARS) -> dt.datetime | None:
    """The date and time in a cell, with its zone if it names one. Midnight stands for no time of day."""
    try:
        found = _read(cell, order)
    except (ValueError, OverflowError):
        return None
    return found if found and found.year in years else None


def past_moment(cell: Any, order: str = "mdy") -> dt.datetime | None:
    """Like `moment`, for a history: it may go back centuries, and a two-digit year is never far in the future."""
    found = moment(cell, order, HISTORICAL_YEARS)
    if (
        found
        and found.year > dt.date.today().year + 1
        and isinstance(cell, str)
        and not re.search(r"\d{4}", cell)
    ):
        return found.replace(year=found.year - 100)
    return found


def day(cell: Any, order: str = "mdy") -> dt.date | None:
    """The calendar date as written, whatever the zone."""
    found = moment(cell, order)
    return found.date() if found else None


def is_date(cell: Any) -> bool:
    return bool(moment(cell, "mdy") or moment(cell, "dmy"))


def days_in(text: str) -> list[dt.date]:
    """The dates among other words, as in a file's name. Those that can be read in two ways are left out."""
    words = cells.plain_letters(text).replace("_", "-")
    found: list[dt.date | None] = []
    for pattern in (*_UNAMBIGUOUS, _EITHER_ORDER):
        for match in pattern.finditer(words):
            readings = {day(match[0], order) for order in ("mdy", "dmy")} - {None}
            found += readings if len(readings) == 1 else []
        words = pattern.sub(" x ", words)
    return [each for each in found if each]


def month(cell: Any) -> tuple[int, int] | None:
    """The month in a cell that is no whole date, and the number beside it, which is a year, a day or 0."""
    words = cells.plain_letters(cell)
    match = next(filter(None, (pattern.fullmatch(words) for pattern in _MONTH_ALONE)), None)
    if match is None or 99 < int(match["y"] or 0) not in YEARS:
        return None
    return _MONTHS.get(match["m"]) or int(match["m"]), int(match["y"] or 0)


def tenor(cell: Any) -> float:
    """The years in `30D`, `2W`, `3M` or `1Y`, or NaN."""
    match = _TENOR.fullmatch(cells.plain_letters(cell))
    return float(match[1].replace(",", ".")) * _TENOR_YEARS[match[2]] if match else math.nan


def on_clock(found: dt.datetime, zone: dt.tzinfo | None) -> dt.datetime:
    """The wall clock in `zone`. A time without a zone is taken to be that already, and a bare date stays."""
    if zone and found.tzinfo and found.time() != dt.time():
        found = found.astimezone(zone)
    return found.replace(tzinfo=None, microsecond=0)


def time_of_day(cell: Any) -> str:
    """The clock time in a cell, with its zone, as text; empty if it has none. A number is in milliseconds."""
    if _TIME.search(words := cells.plain_letters(cell)):
        return words
    value = cells.number(cell)
    return str(dt.timedelta(seconds=value // 1000)) if 3.6e6 <= value < 8.64e7 else ""


def _clock(match: re.Match[str], afternoon: bool = False) -> dt.timedelta:
    hour = int(match[1])
    if match[4] or afternoon:
        hour = hour % 12 + (12 if afternoon or match[4] == "p" else 0)
    return dt.timedelta(hours=hour, minutes=int(match[2]), seconds=int(match[3] or 0))


def _read(cell: Any, order: str) -> dt.datetime | None:
    if isinstance(cell, dt.datetime):
        return dt.datetime.combine(cell.date(), cell.timetz())
    words = cells.plain_letters(cell)
    if re.fullmatch(r"\d[\d, ]{4,}(\.\d+)?|\d\.\d+e\+?\d+", words):
        return _from_number(cells.number(words))
    if re.fullmatch(r"\d{4}-\d\d-\d\d([t ][\d:.+z-]+)?", words):
        return dt.datetime.fromisoformat(words.upper())

    clock = dt.timedelta()
    if time := _TIME.search(words):
        clock = _clock(time, afternoon="下午" in words or "午後" in words)
        words = f"{words[: time.start()]} @{words[time.end() :]}"
    if match := next(filter(None, (pattern.search(words) for pattern in _UNAMBIGUOUS)), None):
        month, date = _MONTHS.get(match["m"]) or int(match["m"]), int(match["d"])
    elif match := _EITHER_ORDER.search(words):
        month, date = int(match["a"]), int(match["b"])
        if order == "dmy":
            month, date = date, month
    else:
        return None
    year = int(match["y"])
    year += 0 if year >= 100 else 2000 if year < 70 else 1900
    return dt.datetime(year, month, date, tzinfo=zone_in(words) if time else None) + clock


def _from_number(value: float) -> dt.datetime | None:
    if 17000101 <= value < 22000101:
        return dt.datetime.strptime(str(int(value)), "%Y%m%d")
    if 20_000 <= value < 80_000:  # Spreadsheets count days from the end of 1899.
        return dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(value * 86400))
    for unit in (1, 1e3, 1e6, 1e9):  # Unix time may be in seconds or down to nanoseconds.
        if 1e8 <= value / unit < 7e9:
            return dt.datetime.fromtimestamp(value // unit, dt.UTC)
    return None


def zone_in(text: str) -> dt.tzinfo | None:
    """The time zone that a text names, such as the header `Time (UTC)`."""
    words = text.lower()
    if offset := _OFFSET.search(words):
        shift = dt.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return dt.timezone(-shift if offset[1] == "-" else shift)
    found = set(re.findall("[a-z]+", words))
    return next((ZoneInfo(zone) for zone, names in _ZONES.items() if found & set(names.split())), None)


def date_order(
    name: str, columns: Iterable[np.ndarray], remedy: str = "Say which: --date-order dmy or --date-order mdy."
) -> str:
    """`dmy` or `mdy`, by the dates that can be read in only one way. Dots mean that the day is first."""
    votes, doubtful = {"mdy": 0, "dmy": 0}, []
    for cell in cells.distinct(columns):
        if match := _EITHER_ORDER.search(cells.text(cell)):
            first, second = int(match["a"]), int(match["b"])
            if second > 12:
                votes["mdy"] += 1
            elif first > 12 or match["mark"] == ".":
                votes["dmy"] += 1
            elif first != second:
                doubtful.append(match[0])
    if doubtful and votes["mdy"] == votes["dmy"]:
        raise InputError(f"In {name}, {min(doubtful)!r} may have the day or the month first. {remedy}")
    return "dmy" if votes["dmy"] > votes["mdy"] else "mdy"


def given(flag: str, value: str | dt.date, zone: dt.tzinfo | None = None) -> dt.datetime:
    """The date in an option, on the clock of `zone` or else as written. It must be readable in only one way."""
    readings = {found for order in ("mdy", "dmy") if (found := moment(value, order))}
    if len(readings) != 1:
        raise InputError(f"{flag} is {str(value)!r}; write it as YYYY-MM-DD.")
    return on_clock(readings.pop(), zone)
