"""The exchanges whose hours are known by name, and what in a file points to one."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.tables import cells

WEDNESDAY, THURSDAY, FRIDAY = 2, 3, 4


@dataclasses.dataclass(frozen=True)
class Exchange:
    """Where options trade. Times are hours since midnight on its own wall clock.

    Attributes:
        code: What `--exchange` and `Surface.exchange` call it.
        calendar: The cash market's name in `exchange_calendars`; empty if it never closes.
        hours: The usual open and close, which stand in on days that the calendar lacks.
        settles: When index options settle, if not at the close.
        monthly: The week (-1 is the last) and the weekday on which monthly options expire.
        night: When its overnight session begins and ends.
        postpones: Whether an expiry that falls on a holiday moves to the session after, and not the one before.
        names: Other names for it and for its city.
        currency: Its currency, if that points to this exchange.
        indices: The tickers of what is traded there.
    """

    code: str
    zone: str
    calendar: str
    hours: tuple[float, float]
    settles: float | None = None
    monthly: tuple[int, int] = (3, FRIDAY)
    night: tuple[float, float] | None = None
    postpones: bool = False
    names: str = ""
    currency: str = ""
    indices: str = ""

    @property
    def tz(self) -> ZoneInfo:
        return ZoneInfo(self.zone)


NEW_YORK = Exchange(
    "XNYS", "America/New_York", "XNYS", (9.5, 16), night=(20.25, 9.5),
    names="nyse cboe xcbo nasdaq opra newyork chicago us",
    indices="SPX XSP NDX RUT DJX MNX RUI XEO OEX XND NQX MRUT VIX SPY QQQ IWM DIA",
)  # fmt: skip
DERIBIT = Exchange("DERIBIT", "UTC", "", (0, 8), settles=8, monthly=(-1, FRIDAY), names="okx bybit binance")
# Of those that share a time zone, the one with the busiest index options comes first.
EXCHANGES = (
    NEW_YORK,
    Exchange("XEUR", "Europe/Berlin", "XETR", (9, 17.5), settles=12, names="eurex frankfurt xetr xfra", currency="eur",
             indices="DAX ODAX GDAXI DAX40 OESX SX5E ESTX50 STOXX50E EUROSTOXX50 EUROSTOXX STOXX50 VSTOXX V2X"),
    Exchange("XSWX", "Europe/Zurich", "XSWX", (9, 17.5), settles=9, names="zurich", currency="chf",
             indices="SMI OSMI SSMI"),
    Exchange("XPAR", "Europe/Paris", "XPAR", (9, 17.5), settles=16, names="paris", indices="CAC CAC40 PXA FCHI"),
    Exchange("XAMS", "Europe/Amsterdam", "XAMS", (9, 17.5), settles=16, names="amsterdam", indices="AEX"),
    Exchange("XLON", "Europe/London", "XLON", (8, 16.5), settles=10.25, names="london lse", currency="gbp",
             indices="UKX FTSE FTSE100"),
    Exchange("XNSE", "Asia/Kolkata", "XBOM", (9.25, 15.5), monthly=(-1, THURSDAY),
             names="nse nfo bse xbom mumbai", currency="inr",
             indices="NIFTY NIFTY50 NSEI BANKNIFTY FINNIFTY MIDCPNIFTY SENSEX"),
    Exchange("XTKS", "Asia/Tokyo", "XTKS", (9, 15.5), settles=9, monthly=(2, FRIDAY), night=(17, 6),
             names="tokyo osaka ose xose jpx", currency="jpy",
             indices="N225 NK225 NK225E NKY NIKKEI NIKKEI225 TOPIX TPX"),
    Exchange("XKRX", "Asia/Seoul", "XKRX", (9, 15.5), monthly=(2, THURSDAY), night=(18, 6),
             names="krx seoul", currency="krw", indices="KOSPI KOSPI2 KOSPI200 K200 KS200"),
    Exchange("XHKG", "Asia/Hong_Kong", "XHKG", (9.5, 16), monthly=(-1, -1), night=(17.25, 3),
             names="hkex hkfe hongkong", currency="hkd", indices="HSI HSCEI HHI HANGSENG"),
    Exchange("XTAI", "Asia/Taipei", "XTAI", (9, 13.5), monthly=(3, WEDNESDAY), night=(15, 5),
             names="taifex taipei", currency="twd", postpones=True, indices="TXO TAIEX TWII"),
    Exchange("XSHG", "Asia/Shanghai", "XSHG", (9.5, 15), names="shanghai cffex", currency="cny",
             postpones=True, indices="CSI300 CSI1000 SSE50"),
    Exchange("XASX", "Australia/Sydney", "XASX", (10, 16), settles=10, monthly=(3, THURSDAY),
             names="asx sydney", currency="aud", indices="XJO AXJO AS51 ASX200"),
    DERIBIT,
)  # fmt: skip
# Options on these indices settle at another hour than the rest of their exchange's.
SPECIAL_SETTLEMENT_HOURS = dict.fromkeys(("DAX", "ODAX", "GDAXI", "DAX40"), 13.0)
_BY_NAME = {name: each for each in EXCHANGES for name in (each.code.lower(), *each.names.split())}
_BY_CURRENCY = {each.currency: each for each in EXCHANGES if each.currency}
_BY_INDEX = {cells.key(index): each for each in EXCHANGES for index in each.indices.split()}


def known(name: Any) -> Exchange | None:
    """The exchange that a name, a market identifier or a currency points to."""
    return by_proper_name(name) or _BY_CURRENCY.get(cells.key(name))


def by_proper_name(name: Any) -> Exchange | None:
    return _BY_NAME.get(cells.key(name))


def of_index(ticker: Any) -> Exchange | None:
    """The exchange on which options on this index trade, if it is known."""
    return _BY_INDEX.get(cells.key(ticker))


@functools.cache
def named(name: str) -> Exchange:
    """The exchange that `--exchange` names: one of ours, or any calendar of `exchange_calendars`."""
    if exchange := known(name):
        return exchange
    import exchange_calendars

    if name.upper() not in exchange_calendars.get_calendar_names():
        raise InputError(
            f"--exchange is {name!r}. Give one of {', '.join(each.code for each in EXCHANGES)}, "
            "or the four-letter market identifier of another stock exchange, such as XSTO."
        )
    calendar = exchange_calendars.get_calendar(name.upper())
    opens, closes = (times[-1][1] for times in (calendar.open_times, calendar.close_times))
    hours = opens.hour + opens.minute / 60, (closes.hour + closes.minute / 60) or 24
    return known(calendar.name) or Exchange(calendar.name, str(calendar.tz), calendar.name, hours)


def hour_at(exchange: Exchange, instant: pd.Timestamp) -> float:
    """The hours since midnight on the exchange's clock."""
    local = instant.tz_convert(exchange.tz)
    return local.hour + local.minute / 60


def is_daytime(exchange: Exchange, hour: float) -> bool:
    """Whether quotes of this hour would be those of the day's session, or of just after it."""
    return exchange.hours[0] <= hour <= exchange.hours[1] + 1


def in_zone_of(instant: pd.Timestamp) -> list[Exchange]:
    """The exchanges whose clock this time is written in. UTC is everybody's, so it points to none."""
    offset = instant.utcoffset()
    return [each for each in EXCHANGES if offset and instant.tz_convert(each.tz).utcoffset() == offset]


def expiring_at(instants: Iterable[pd.Timestamp]) -> list[Exchange]:
    """The exchanges at which all of these times are a midnight, or the hour at which options settle."""
    return [
        each
        for each in EXCHANGES
        if {hour_at(each, instant) for instant in instants} <= {0, each.settles or each.hours[1]}
    ]
