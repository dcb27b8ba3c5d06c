"""What option symbols and tickers say."""

import datetime as dt
import math
import re
from typing import Any, NamedTuple

import pandas as pd

from marketron_bayes.market import clock, exchanges
from marketron_bayes.tables import cells, dates

# Monthly options whose root is one of these names settle at the open.
AM_SETTLED_INDICES = {"SPX", "NDX", "RUT", "DJX", "MNX", "RUI"}
PM_SETTLED_ROOTS = {"SPXW", "SPXQ", "SPXPM", "RUTW", "RUTQ", "NDXP"}
COINS = {"BTC", "XBT", "ETH", "SOL", "XRP", "BNB"}
# Options on these are European, as are those on every index outside America.
EUROPEAN = AM_SETTLED_INDICES | COINS | {"XSP", "XEO", "XND", "NQX", "MRUT"}
VOLATILITY_INDICES = {"VIX", "VRO", "VXN", "RVX", "VSTOXX", "V2X"}
_ROOTS = {"SPX": "SPXW SPXQ SPXPM GSPC", "RUT": "RUTW RUTQ", "NDX": "NDXP", "VIX": "VIXW"}
_FAMILIES = {root: index for index, roots in _ROOTS.items() for root in roots.split()}

_ROOT = r"(?P<root>[A-Z]{1,6}\d??)"
_YMD = r"(?P<y>\d\d)(?P<m>\d\d)(?P<d>\d\d)"
_MDY = r"(?P<m>\d\d?)/(?P<d>\d\d?)/(?P<y>\d\d)"
_STRIKE = r"(?P<strike>\d+(?:\.\d+)?)"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTH = f"(?P<m>{'|'.join(_MONTHS)})"
_TYPE = r"(?P<type>[CP])(?:ALL|UT|E)?"
_PAIR = r"(?P<root>[A-Z]{2,6})(?:[-_]USD[CT]?)?"
_AMERICAN_FORMS = (
    rf"{_ROOT}_(?P<m>\d\d)(?P<d>\d\d)(?P<y>\d\d){_TYPE}(?P<strike>\d{{1,5}}(?:\.\d+)?)",  # TD Ameritrade
    rf"(?:O:|[.+-])?{_ROOT}[ _]*{_YMD}_?{_TYPE}_?{_STRIKE}(?:\.U)?",  # OCC, padded or not
    rf".*\({_ROOT}(?P<y>\d\d)(?P<d>\d\d)(?P<letter>[A-X]){_STRIKE}(?:-\w+)?\)",  # Cboe up to 2018
    rf"\$?{_ROOT}\|20{_YMD}\|{_STRIKE}(?P<weekly>W)?{_TYPE}",  # Barchart
)
_OTHER_FORMS = (
    rf"(?P<root>[A-Z][A-Z\d]{{0,5}})(?: [A-Z]{{2}})? {_MDY} {_TYPE}{_STRIKE}(?: \w+)?",  # Bloomberg
    rf"{_PAIR}-(?P<d>\d\d?){_MONTH}(?P<y>\d\d)-{_STRIKE}-{_TYPE}(?:-USD[CT])?",  # Deribit, Bybit
    rf"{_PAIR}-{_YMD}-{_STRIKE}-{_TYPE}",  # OKX, Binance
)
# China's index options name only their month, as in IO2404-C-4400.
_CHINESE_FORM = re.compile(
    rf"(?P<root>IO|HO|MO)(?P<y>\d\d)(?P<m>0[1-9]|1[0-2])-?{_TYPE}-?{_STRIKE}(?:\.[A-Z]+)?"
)
_CHINESE_INDICES = {"IO": "CSI300", "HO": "SSE50", "MO": "CSI1000"}
_FORMS = [re.compile(pattern) for pattern in (*_AMERICAN_FORMS, *_OTHER_FORMS)]
# A broker's description has the root, a date in any spelling, and then the strike and the type in either order.
_ENDINGS = [
    re.compile(rf"\$?(?P<root>[A-Z][A-Z\d]{{0,8}})[ _-]+(?P<date>.{{6,20}}?)[ _-]+{ending}")
    for ending in (rf"\$?{_STRIKE}[ _-]*{_TYPE}", rf"{_TYPE}[ _-]*{_STRIKE}")
]


class Contract(NamedTuple):
    """What an option's symbol says. `type` is C or P."""

    root: str
    expiry: dt.date
    type: str
    strike: float
    listed_in_us: bool


def contract(cell: Any) -> Contract | None:
    """The option that a symbol names, if it names one."""
    symbol = cells.text(cell).upper()
    for index, form in enumerate(_FORMS):
        if (match := form.fullmatch(symbol)) and (
            found := _named(match.groupdict(), index < len(_AMERICAN_FORMS))
        ):
            return found
    if match := _CHINESE_FORM.fullmatch(symbol):
        month = pd.Timestamp(2000 + int(match["y"]), int(match["m"]), 1)
        day = clock.monthly_expiry(exchanges.named("XSHG"), month).date()
        return Contract(_CHINESE_INDICES[match["root"]], day, match["type"], float(match["strike"]), False)
    for form in _ENDINGS:
        if (match := form.fullmatch(symbol)) and (expiry := dates.day(match["date"].replace("_", "-"))):
            return Contract(match["root"], expiry, match["type"], float(match["strike"]), False)
    return None


def _named(parts: dict[str, Any], listed_in_us: bool) -> Contract | None:
    if "letter" in parts:  # A to L are the months of calls, and M to X those of puts.
        is_put, month = divmod(ord(parts["letter"]) - ord("A"), 12)
        parts |= {"type": "CP"[is_put], "m": month + 1}
    elif parts["m"].isalpha():
        parts["m"] = _MONTHS.index(parts["m"]) + 1
    if parts.get("weekly") and parts["root"] + "W" in _FAMILIES:
        parts["root"] += "W"
    in_thousandths = listed_in_us and len(parts["strike"]) >= 6 and "." not in parts["strike"]
    try:
        expiry = dt.date(2000 + int(parts["y"]), int(parts["m"]), int(parts["d"]))
    except ValueError:
        return None
    strike = float(parts["strike"]) / (1000 if in_thousandths else 1)
    return Contract(parts["root"], expiry, parts["type"], strike, listed_in_us)


def ticker(cell: Any) -> str:
    """A ticker without the marks that vendors give to indices: `^SPX`, `$SPX.X`, `I:SPX`, `SPX Index`."""
    return re.sub(r"^(I:|[$^_.])|(\.X| INDEX|\.0|\.)$", "", cells.text(cell).upper())


def family(cell: Any) -> str:
    """The underlying of a root: SPX for SPXW."""
    name = ticker(cell)
    return _FAMILIES.get(name, name)


def option_type(cell: Any) -> str:
    """`C`, `P`, or nothing."""
    word = cells.key(cell)
    return "C" if word in CALL_WORDS else "P" if word in PUT_WORDS else ""


def is_am_settled(cell: Any) -> float:
    """1 where a cell says that an option settles at the open, 0 at the close, else NaN."""
    word = cells.key(cell).removesuffix("settled")
    if word in ("am", "a", "open", "opening", "1", "10", "true", "yes", "y"):
        return 1.0
    return 0.0 if word in ("pm", "p", "close", "closing", "0", "00", "false", "no", "n") else math.nan


CALL_WORDS = ("calloptions", "calloption", "calls", "call", "ce", "c", "认购", "看涨")
PUT_WORDS = ("putoptions", "putoption", "puts", "put", "pe", "p", "认沽", "看跌")
