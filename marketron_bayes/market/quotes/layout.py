"""Bring any layout to one: a column of raw cells for each meaning, with a row for each option."""

import dataclasses
import re

import numpy as np

from marketron_bayes.errors import InputError
from marketron_bayes.market.options import AS_VIX, Reading
from marketron_bayes.market.quotes import matrix, titles
from marketron_bayes.market.quotes.headers import Table, find_table, listing
from marketron_bayes.market.quotes.vocabulary import PER_SIDE_OR_SHARED
from marketron_bayes.tables import cells
from marketron_bayes.tables.grids import Grid

PRICES = ("bid", "ask", "price", "last")
STRIKES = ("strike", "moneyness", "log_moneyness")
VOLS = ("iv", "iv_bid", "iv_ask")


class NotAChain(InputError):
    """A sheet that has not the columns of a chain. Beside one that has, it is passed over."""


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Raw cells and their headers, by meaning. It has prices or vols, never both.

    Attributes:
        labels: The header of each of `columns`; empty for what the title says.
        rivals: By meaning and header, the further statements of the same thing.
        sides: The types that the headers, the title or the name imply, by where they are implied.
        guessed: Whether `sides` follow only from the order of the columns.
        mapped: The meanings that the user named.
        unused: The headers of the kinds of quote that were passed over.
        ragged: The options whose line had too many or too few cells.
    """

    grid: Grid
    headers: list[str]
    columns: dict[str, np.ndarray]
    labels: dict[str, str]
    rivals: dict[str, dict[str, np.ndarray]]
    sides: dict[str, np.ndarray]
    guessed: bool
    mapped: set[str]
    unused: dict[str, str]
    ragged: np.ndarray

    def statements(self, meaning: str) -> dict[str, np.ndarray]:
        """Every column with this meaning by its header, the best match first."""
        if meaning not in self.columns:
            return {}
        return {self.labels[meaning]: self.columns[meaning]} | self.rivals.get(meaning, {})


def read_sheet(grid: Grid, reading: Reading) -> Sheet:
    table = find_table(grid, reading.mapping)
    if not {meaning for meaning, _ in table.places} & {*PRICES, *VOLS} and (
        long := matrix.unpivot(grid, reading.spot)
    ):
        table = find_table(long, {})
    body = table.grid.cells[table.header_row + 1 :]
    body = body[cells.filled(body).any(axis=1)]
    if not len(body):
        raise NotAChain(f"{grid.name} has no rows below its header. Download or export it again.")

    sided = {side for meaning, side in table.places if side and meaning in (*PRICES, *VOLS)}
    if {("bid", ""), ("ask", "")} <= set(table.places) and ("bid", "C") not in table.places:
        sided = set()  # a lone CallMid does not make the bid and ask those of calls
    sides = sorted(sided) or [""]
    size, header = len(body) * len(sides), table.header
    columns, labels, rivals = {}, {}, {}
    for meaning in dict.fromkeys(meaning for meaning, _ in table.places):
        if None not in (places := _places(table, meaning, sides)):
            columns[meaning] = np.concatenate([body[:, place] for place in places])
            labels[meaning] = header[places[0] or 0]
            others = table.rivals.get((meaning, ""), []) if len(set(places)) == 1 else []
            rivals[meaning] = {header[place]: np.tile(body[:, place], len(sides)) for place in others}

    mapped = {re.sub("^(call|put)_", "", meaning.lower()) for meaning in reading.mapping}
    title = titles.read_title(table.grid.cells[: table.header_row])
    implied = {"the headers": sides if sided else "", "the title": title.pop("type", "")}
    implied = {where: kind for where, kind in implied.items() if kind} or {
        "the name": titles.type_in_name(grid.name)
    }
    types = {
        where: np.repeat(np.array([*kind], object), size // len(kind))
        for where, kind in implied.items()
        if kind
    }
    for meaning, cell in title.items():
        if meaning not in columns:
            columns[meaning], labels[meaning] = np.full(size, cell, dtype=object), ""
        elif meaning == "spot" and meaning not in mapped:
            rivals[meaning][""] = np.full(size, cell, dtype=object)

    unused = _keep_one_kind_of_quote(table, columns, labels, reading, mapped, typed=bool(types))
    _require(table, columns, *STRIKES)
    ragged = np.tile(_ragged(table, body), len(sides))
    return Sheet(table.grid, header, columns, labels, rivals, types, table.guessed, mapped, unused, ragged)


def _places(table: Table, meaning: str, sides: list[str]) -> list[int | None]:
    """The column of each side. One column can serve both, unless it holds quotes or names a single option."""
    shared = table.places.get((meaning, ""))
    if meaning in PER_SIDE_OR_SHARED and shared is None:
        shared = next(place for (each, _), place in table.places.items() if each == meaning)
    if meaning in (*PRICES, *VOLS) or (meaning == "type" and len(sides) > 1):
        shared = None
    return [table.places.get((meaning, side), shared) for side in sides]


def _ragged(table: Table, body: np.ndarray) -> np.ndarray:
    """In a text file, lines that were cut short or ran over: their cells may be in the wrong columns."""
    if not table.grid.separator:
        return np.zeros(len(body), dtype=bool)
    lengths = np.not_equal(body, np.array(None)).sum(axis=1)
    usual = int(np.bincount(lengths).argmax())
    named = max(j for j, label in enumerate(table.header) if label) + 1
    return (lengths < min(usual, named)) | cells.filled(body[:, max(usual, named) :]).any(axis=1)


def _require(table: Table, columns: dict[str, np.ndarray], what: str, *others: str) -> None:
    if not {what, *others, "symbol"} & set(columns):
        raise NotAChain(
            f"{table.grid.name} has no column for the {what}; its headers are {listing(table.header)}. "
            f"If it is an option chain, name the column: --columns {what}=HEADER."
        )


def _keep_one_kind_of_quote(
    table: Table,
    columns: dict[str, np.ndarray],
    labels: dict[str, str],
    reading: Reading,
    mapped: set[str],
    *,
    typed: bool,
) -> dict[str, str]:
    """Bid and ask if there are any, else a price, else vols. What the user mapped comes before all.

    Returns:
        The headers of the kinds that were removed from `columns`.
    """
    name, has = table.grid.name, set(columns)
    typed = typed or bool(has & {"type", "symbol"})
    if has >= {"bid", "ask", "forward"} and not typed and _are_vols(name, columns["ask"], reading):
        for side in ("bid", "ask"):  # Gatheral's files: one bid and ask a strike, which are vols
            columns[f"iv_{side}"], labels[f"iv_{side}"] = columns.pop(side), labels[side]
        has = set(columns)

    quoted = {meaning for meaning, _ in table.places} & {"bid", "ask"}
    spare = len(quoted) == 1 and has & {"price", "iv"}  # a lone bid beside whole quotes is needless
    if len(has & {"bid", "ask"}) == 1 and not spare and not mapped & {"price", *VOLS}:
        lacking = "ask" if "bid" in has else "bid"
        raise NotAChain(
            f"{name} has no {lacking} for some or all options; its headers are {listing(table.header)}. "
            f"Name the column: --columns {lacking}=HEADER, or call_{lacking}=HEADER,put_{lacking}=HEADER."
        )
    last = {"last"} & has if reading.use_last else set()
    kinds = [
        {"bid", "ask"} | last if has >= {"bid", "ask"} and typed else set(),
        {"price"} & has if typed else set(),
        last if typed else set(),
        set(VOLS) & has if "iv" in has or has >= {"iv_bid", "iv_ask"} else set(),
    ]
    kept = next((kind for kind in kinds if kind & mapped), None) or next(filter(None, kinds), None)
    if kept is None and has & set(PRICES):
        _require(table, columns, *STRIKES)
        if not typed:
            raise NotAChain(
                f"{name} has prices, but does not say which are calls and which puts. Name that column with "
                "--columns type=HEADER; if the quotes are vols, use --columns iv_bid=HEADER,iv_ask=HEADER."
            )
        if "last" in has:
            raise NotAChain(
                f"{name} has only last prices ({labels['last']}), which may be hours or months old. "
                "Download bids and asks, or accept them with --use-last."
            )
    if kept is None:
        raise NotAChain(
            f"{name} has no bid and ask, price or implied vol; its headers are {listing(table.header)}. "
            "If it is an option chain, name the columns: --columns bid=HEADER,ask=HEADER, or with calls beside "
            "puts, call_bid=HEADER,call_ask=HEADER,put_bid=HEADER,put_ask=HEADER."
        )
    unused = {meaning: labels[meaning] for meaning in {*PRICES, *VOLS} & has - kept}
    for meaning in unused:
        del columns[meaning]
    return unused


def _are_vols(name: str, column: np.ndarray, reading: Reading) -> bool:
    """Whether these numbers have the size of decimal vols, and not of prices.

    The VIX's vols reach the size of its prices, but those fall to a tick far from the money.
    """
    sizes = cells.each(column, cells.magnitude, float)
    sizes = sizes[~np.isnan(sizes)]
    small, high = ((sizes < most).sum() > 4 * (sizes >= most).sum() for most in (2, 5))
    like_vix = high and np.mean(sizes < 0.25) < 0.02
    if like_vix and not small and not reading.of_vix:
        raise NotAChain(
            f"The bids and asks of {name} look like the implied vols of VIX options. {AS_VIX} If they are "
            "prices, name the column of their types: --columns type=HEADER."
        )
    return bool(like_vix if reading.of_vix else small)
