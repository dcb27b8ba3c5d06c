"""Refuse a table that lacks columns, in one message that names them all and those that seem to hold them."""

from typing import Any

import numpy as np

from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import ReadOptions
from marketron_bayes.market.quotes.layout import titles
from marketron_bayes.market.quotes.layout.guesses import guess_columns
from marketron_bayes.market.quotes.layout.headers import SIDE_PREFIXES, Table, listing, parse_meaning
from marketron_bayes.market.quotes.layout.vocabulary import GIVES_EXPIRY, PRICES, STRIKES, VOLS
from marketron_bayes.market.refusals import Refusal

OTHER_LAYOUTS = (
    "With calls beside puts, or one type only, the meanings are call_bid, call_ask, put_bid and put_ask; for vols "
    "they are iv, or iv_bid and iv_ask."
)


class NotAChain(Refusal):
    """A table without the columns of an option chain. It is passed over if the file has another that is one."""


def check_complete(
    table: Table,
    body: np.ndarray,
    names: list[str],
    has: set[str],
    reading: ReadOptions,
    log: LoadLog,
    *,
    has_quotes: bool,
    has_types: bool,
) -> None:
    """Raise unless the table has what every chain needs.

    Args:
        table: The table, with the meanings that were recognised.
        body: Its rows of data.
        names: What `--columns` calls each of its columns.
        has: The meanings that its columns and titles give for every option.
        reading: What the user said about it.
        log: Receives a column that may hold a missing quote date.
        has_quotes: Whether it has prices or vols that can be used.
        has_types: Whether anything in it tells calls from puts.
    """
    name, sides = table.grid.name, has & {"bid", "ask"}
    has_prices = len(sides) == 2 or (not sides and bool(has & {"price", "last"}))
    lacks = {
        "date": not has & {"date", "downloaded", "last_trade"} and reading.date is None,
        "expiry": not has & GIVES_EXPIRY and not reading.expiry,
        "strike": not has & {*STRIKES, "symbol"},
        "type": not has_quotes and not has_types,
        "quotes": not has_quotes and not has_prices,
    }
    needs = {need for need, is_lacking in lacks.items() if is_lacking}
    known = {meaning: position for (meaning, _), position in table.positions.items()}
    known |= {
        SIDE_PREFIXES[side] + meaning: position for (meaning, side), position in table.positions.items()
    }
    unused = [j for j in range(body.shape[1]) if j not in table.positions.values()]
    guessed = guess_columns(body, known, unused, needs) if needs else {}
    if "date" in guessed:
        log.likely_date_column = names[guessed["date"]]

    # A chain of one expiry may have it in its file's name, or get it from --expiry, so a guess must be strong.
    is_usable = has_quotes and "strike" not in needs
    if is_usable and not guessed.keys() & GIVES_EXPIRY:
        return
    if is_usable:
        strikes = next((body[:, known[meaning]] for meaning in STRIKES if meaning in known), body[:, 0])
        options_per_expiry = len(set(map(str, strikes))) * (2 if "type" in has else 1)
        several_expiries = len(body) > 1.3 * options_per_expiry
        if not several_expiries and ("expiry" not in guessed or titles.date_in_name(name)):
            return

    pairs = {
        meaning: names[position] for meaning, position in guessed.items() if known.get(meaning) != position
    }
    guessed_quotes = {meaning for meaning in pairs if parse_meaning(meaning)[0] in (*PRICES, *VOLS)}
    type_is_open = "type" in needs and (not guessed_quotes or bool(guessed_quotes & {"bid", "ask", "price"}))
    faults = []
    if guessed.keys() & GIVES_EXPIRY:
        faults.append("no column for the expiry")
    if "strike" in needs:
        faults.append("no column for the strike")
        pairs.setdefault("strike", "HEADER")
    if "quotes" in needs:
        lacking = sorted({"bid", "ask"} - sides, reverse=True)
        faults.append(
            f"no {lacking[0]} for some or all options" if sides else "no bid and ask, price or implied vol"
        )
        pairs |= {} if guessed_quotes else dict.fromkeys(lacking, "HEADER")
    if type_is_open or ("type" in needs and has_prices):
        faults.append("no column that says which options are calls and which puts")
        pairs |= {"type": "HEADER"} if type_is_open else {}
    if not faults:
        raise NotAChain(
            f"{name} has only last prices ({table.header[known['last']]}), which may be hours or months old. "
            "Download bids and asks, or accept them with --use-last.",
            use_last=True,
        )

    flag = "--columns " + ",".join(f"{meaning}={column}" for meaning, column in pairs.items())
    trial: dict[str, Any] = {} if "HEADER" in pairs.values() else {"columns": pairs}
    remedy = (
        f"To judge by its cells, it needs {flag}. Check that against the columns below."
        if trial
        else f"If it is an option chain, name the columns: {flag}. {OTHER_LAYOUTS}"
    )
    headers = f"its headers are {listing(table.header)}" if any(table.header) else "it has no header"
    raise (Refusal if is_usable else NotAChain)(
        f"{name} has {', and '.join(faults)}; {headers}. {remedy}", **trial
    )
