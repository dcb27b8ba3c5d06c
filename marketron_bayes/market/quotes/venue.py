"""Which exchange the quotes are from. Its clock and calendar set the time of the quotes and of each expiry."""

import dataclasses
import datetime as dt

import pandas as pd

from marketron_bayes.market import clock, exchanges
from marketron_bayes.market.exchanges import DERIBIT, NEW_YORK, Exchange
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import ReadOptions
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.quotes.subset import most_common
from marketron_bayes.market.refusals import Refusal


def find_exchange(chain: pd.DataFrame, reading: ReadOptions, log: LoadLog) -> Exchange:
    """The exchange that the user gave, or else the one that the source names, or else the one that its times show."""
    if reading.exchange:
        return exchanges.named(reading.exchange)
    family = symbols.family(most_common(chain["underlying"]))
    word = most_common(chain["index_named"])
    if named := (
        exchanges.known(most_common(chain["venue"]))
        or (exchanges.of_index(family) if family != word else None)
        or exchanges.known(most_common(chain["currency"]))
    ):
        return named
    if named := exchanges.of_index(word) or exchanges.known(word):
        log.warn(
            f"The source's name or text mentions {word}, so the clock and calendar of {named.code} "
            f"({named.zone}) are used. --exchange overrides it."
        )
        return named
    expiring = _instants(chain, "expires", timed=True)[:20]
    at_expiry = exchanges.expiring_at(expiring) if expiring else []
    if family in symbols.COINS or chain["in_coins"].any():
        if DERIBIT in at_expiry:
            return DERIBIT
        log.warn(
            "The source does not say when in the day these options expire, so 16:00 in New York is assumed. "
            "If it is 08:00 UTC, as on Deribit, say --exchange DERIBIT."
        )
        return dataclasses.replace(NEW_YORK, calendar="")
    if not chain["has_prices"].any() and chain["T"].notna().all() and not clock.is_timed(chain["date"]).any():
        return NEW_YORK  # Vols hold for the maturities beside them, on any clock.

    stamps = _instants(chain, "date") or _instants(chain, "downloaded") or _instants(chain, "last_trade")
    found = exchanges.in_zone_of(stamps[-1]) if stamps else []
    if found and NEW_YORK not in found and stamps[-1] != stamps[-1].normalize():
        # The zone may be the exchange's or the user's. It shows which only if just one of the two is open.
        open_there, open_in_new_york = (
            exchanges.is_daytime(e, exchanges.hour_at(e, stamps[-1])) for e in (found[0], NEW_YORK)
        )
        if open_there == open_in_new_york and not set(found) & set(at_expiry) and NEW_YORK not in at_expiry:
            raise Refusal(
                f"The source does not name its exchange, and its time, {stamps[-1]:%Y-%m-%d %H:%M%z}, does not "
                f"show it. Say which: --exchange {found[0].code} or --exchange {NEW_YORK.code}, for instance.",
                shows_columns=False,
                exchange=found[0].code,
            )
        found = found if open_there and not open_in_new_york else [e for e in found if e in at_expiry]
    found = [each for each in found if each in at_expiry] or found or at_expiry
    if found and NEW_YORK not in found:
        log.warn(
            f"The source does not name its exchange; {found[0].code} ({found[0].zone}) follows from its times, "
            "and sets the hour of expiry. --exchange overrides it."
        )
        return found[0]
    times = clock.on_wall_clock(NEW_YORK, chain["date"], chain["date_offset"])
    latest = times[clock.is_timed(times) & chain["has_prices"]].max()
    if pd.notna(latest) and not exchanges.is_daytime(NEW_YORK, latest.hour + latest.minute / 60):
        log.warn(
            f"The source does not name its exchange, so New York's hours are assumed, although {latest:%H:%M} "
            "lies outside them. If it is another, say so with --exchange."
        )
    return NEW_YORK


def _instants(chain: pd.DataFrame, name: str, *, timed: bool = False) -> list[pd.Timestamp]:
    """The last of the distinct times that have a zone, in order and each in its own zone."""
    table = chain[[name, f"{name}_offset"]].dropna().drop_duplicates().sort_values(name)
    table = table[clock.is_timed(table[name])] if timed else table
    return [
        written.tz_localize(dt.timezone(dt.timedelta(seconds=offset)))
        for written, offset in table.tail(50).itertuples(index=False)
    ]
