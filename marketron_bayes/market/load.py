"""From a source to a `Surface`: the public loaders, and the steps that they run in order."""

import copy
import dataclasses
import datetime as dt
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import exchanges, refusals
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import (
    SCORING_SELECTION,
    VIX_SELECTION,
    ReadOptions,
    Selection,
    VixReadOptions,
)
from marketron_bayes.market.quotes import expiries, subset, timing, venue
from marketron_bayes.market.quotes.read import read_chain
from marketron_bayes.market.smiles import cleaning, duplicates, forwards, plausibility, vix
from marketron_bayes.market.smiles.selection import select, select_longer
from marketron_bayes.market.surface import COLUMNS, Surface
from marketron_bayes.tables import dates
from marketron_bayes.tables.grids import RawTable, Source, each_source, read_grids

# The columns that `quotes/` hands to `smiles/`.
QUOTE_COLUMNS = (
    "quoted_at", "expiry", "T", "am_settled", "root", "type", "strike", "moneyness", "log_moneyness",
    "has_prices", "bid", "ask", "last", "iv", "iv_bid", "iv_ask", "spot", "other_spot", "forward", "discount",
    "rate", "dividend_yield", "chain_vix",
)  # fmt: skip
LARGEST_SURFACE = 1000  # A table with more quotes is a chain to select from, whatever its columns.


def load_surface(
    source: Source,
    *,
    date: str | dt.date | None = None,
    underlying: str | None = None,
    expiry: str | dt.date | Sequence[str | dt.date] | None = None,
    exchange: str | None = None,
    columns: Mapping[str, str | int] | str | None = None,
    spot: float | None = None,
    rate: float | None = None,
    dividend_yield: float | None = None,
    date_order: str | None = None,
    decimal_mark: str | None = None,
    vol_unit: str | None = None,
    use_last: bool = False,
    min_maturity: float = Selection.min_maturity,
    max_maturity: float = Selection.max_maturity,
    max_expiries: int = Selection.max_expiries,
    min_expiry_gap: float = Selection.min_expiry_gap,
    strikes: int = Selection.strikes,
    min_sd: float = Selection.min_sd,
    max_sd: float = Selection.max_sd,
) -> Surface:
    """Read an option chain in any layout, and select the out-of-the-money implied vols to calibrate to.

    Messages name options as the command line does: `--dividend-yield` is `dividend_yield` here. A surface
    that was written out earlier comes back whole, unless one of the selection options is changed.

    Args:
        source: A path, a DataFrame, or several of them that together make one chain.
        date: The quote date, `YYYY-MM-DD` or `YYYY-MM-DD HH:MM` on the exchange's clock. It picks one of
            several in the source, or supplies the one that is missing.
        underlying: The symbol to pick from a source that has several.
        expiry: The expiry date, for a source that lacks it or has only the month. Otherwise it picks expiries.
            Several are a list, or one text with commas.
        exchange: The exchange whose clock and calendar hold, such as `XEUR` or `tokyo`, where the source does
            not show it.
        columns: The column of each meaning, by header or by position, such as `{"strike": "K"}` or
            `"strike=K,bid=#4"`. `none` ignores a meaning. The parts of a matrix are `rows`, `columns` and `cells`.
        spot: The level of the underlying, in place of the source's.
        rate: The continuously compounded rate, as a decimal, in place of the one from parity.
        dividend_yield: The continuous yield, as a decimal, for expiries that have no forward otherwise.
        date_order: `dmy` or `mdy`, where the dates do not show it.
        decimal_mark: `point` or `comma`, where the numbers do not show it.
        vol_unit: `decimal` or `percent`, where the size of the vols does not show it.
        use_last: Let last prices stand in where there is no bid and ask.
        min_maturity: The shortest maturity, in years.
        max_maturity: The longest maturity, in years.
        max_expiries: How many expiries to keep at most, spread evenly in sqrt(T).
        min_expiry_gap: The least distance between kept expiries, in years.
        strikes: How many strikes to keep in an expiry, spread evenly in standard deviations.
        min_sd: The lowest log(strike / forward), in at-the-money standard deviations.
        max_sd: The highest, in the same unit.

    Returns:
        The selected quotes, with the counts of those that were dropped and any warnings.

    Raises:
        InputError: If the source is unreadable, ambiguous or unusable. The message lists what it needs.

    Example:
        >>> import pandas as pd
        >>> import marketron_bayes as mb
        >>> vols = pd.DataFrame({"T": 0.25, "strike": [4800, 5000, 5200], "iv": [0.19, 0.17, 0.15]})
        >>> surface = mb.load_surface(vols, spot=5000, rate=0.04, dividend_yield=0.015)
        >>> surface
        <Surface: spot 5000.00, 3 quotes in 1 expiry>
        >>> surface.expiries["forward"].round(2).tolist()
        [5031.35]
    """
    reading, selection = _options(locals())
    return _load(source, reading, lambda read, reading: _surface(read, reading, selection))


def load_vix_surface(source: Source | Surface, *, beside: Surface | None = None, **options: Any) -> Surface:
    """Read a chain of VIX options, in any layout that `load_surface` reads.

    In the result, `forward` is each expiry's own future, and `spot` the VIX if the source states it, else the
    nearest future.

    Args:
        source: As in `load_surface`. A `Surface` is only checked.
        beside: The index's quotes of the same day. They give the date, the exchange and the rate, and pick
            the VIX from a source that has the index's options too.
        **options: Those of `load_surface`, except `spot` and `dividend_yield`. By default it keeps 7 expiries,
            and strikes from -1 to 3 standard deviations.

    Returns:
        The selected quotes of the VIX options.

    Raises:
        InputError: If the source is unusable, holds other options, or is of another day than `beside`.

    Example:
        >>> import pandas as pd
        >>> import marketron_bayes as mb
        >>> vols = pd.DataFrame({"T": 0.1, "forward": 16.0, "strike": [15, 18, 22], "iv": [0.8, 0.9, 1.05]})
        >>> mb.load_vix_surface(vols)
        <Surface: VIX, spot 16.00, 3 quotes in 1 expiry>
    """
    if isinstance(source, Surface):
        if options:
            raise InputError(
                f"A Surface is selected already. Leave out {', '.join(options)}, or give its file."
            )
        plausibility.check_product(source.quotes, source.underlying, LoadLog(), of_vix=True)
        plausibility.check_shape(source.quotes, LoadLog(), of_vix=True)
        return _of_one_day(beside, source) if beside else source
    if unused := {name for name in ("spot", "dividend_yield") if options.get(name) is not None}:
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in sorted(unused))
        raise InputError(f"VIX futures follow from no spot or yield. Leave out {flags}.")
    given = {name: value for name, value in _known(options).items() if value is not None}
    if beside is not None:
        given = {"exchange": beside.exchange} | given
    reading, selection = _options(vars(VIX_SELECTION) | given, VixReadOptions)
    return _load(source, reading, lambda read, reading: _vix_surface(read, reading, selection, beside))


def load_scoring_surface(source: Source, options: dict[str, Any]) -> Surface:
    """Like `load_surface` with these `options`, except that by default it selects maturities of up to three years."""
    reading, selection = _options(vars(SCORING_SELECTION) | _known(options))
    return _load(source, reading, lambda read, reading: _surface(read, reading, selection, SCORING_SELECTION))


def _vix_surface(
    read: "_Quotes", reading: ReadOptions, selection: Selection, beside: Surface | None
) -> Surface:
    if beside is None:
        return _surface(read, reading, selection)
    day, stated = beside.quoted_at[:10], subset.days(read.chain)
    if day and reading.date is None and (not stated or day in stated):
        reading = dataclasses.replace(reading, date=day if stated else beside.quoted_at)
    if (
        reading.rate is None
        and read.chain["discount"].isna().all()
        and (rate := beside.expiries["r"].median())
    ):
        # The ticks of VIX options are too coarse for parity to show the rate.
        reading = dataclasses.replace(reading, rate=float(rate))
    return _of_one_day(beside, _surface(read, reading, selection))


def _of_one_day(index: Surface, vix: Surface) -> Surface:
    days = [surface.quoted_at[:10] for surface in (index, vix)]
    if all(days) and days[0] != days[1]:
        raise refusals.Refusal(
            f"The index's quotes are of {days[0]}, and the VIX's of {days[1]}. Give both markets of one day.",
            shows_columns=False,
        )
    return vix


class _Quotes(NamedTuple):
    """The quotes of one underlying, of every date in a source."""

    chain: pd.DataFrame
    exchange: exchanges.Exchange
    log: LoadLog


def _load(source: Source, reading: ReadOptions, finish: Callable[[_Quotes, ReadOptions], Surface]) -> Surface:
    """Read a source and `finish` it. A refusal lists all that the source needs, and how it was understood."""
    files, log = [read_grids(item) for item in each_source(source)], LoadLog()
    read = None

    def attempt(trial: ReadOptions) -> Surface:
        nonlocal read
        # A trial date, spot or rate changes only what follows the reading, which is the slow part.
        changed = {name for name, value in vars(trial).items() if value != getattr(reading, name)}
        if read is None or changed - {"date", "spot", "rate", "dividend_yield"}:
            return finish(_read(files, trial, LoadLog()), trial)
        return finish(read, trial)

    try:
        read = _read(files, reading, log)
        return dataclasses.replace(finish(read, reading), source=_file_names(each_source(source)))
    except InputError as error:
        needs = refusals.further_needs(error, reading, attempt)
        raise refusals.explained(error, needs, log.columns_described) from None
    except MemoryError:
        raise InputError("The source does not fit in memory. Split it by date or by underlying.") from None


def _file_names(sources: Sequence[Any]) -> str:
    return ", ".join(Path(item).name for item in sources if not isinstance(item, pd.DataFrame))


def _read(files: list[list[RawTable]], reading: ReadOptions, log: LoadLog) -> _Quotes:
    """Parse the tables, keep one underlying, and find its exchange and the time of each quote."""
    chain = subset.readable(read_chain(files, reading, log), log)
    wanted = reading.underlying or (subset.volatility_index(chain) if reading.of_vix else None)
    chain = subset.one_underlying(chain, wanted, log)
    exchange = venue.find_exchange(chain, reading, log)
    return _Quotes(timing.with_quote_times(chain, exchange, log), exchange, log)


def _surface(
    read: _Quotes, reading: ReadOptions, selection: Selection, default: Selection | None = None
) -> Surface:
    """Choose one date of the quotes, clean them, and select the implied vols to fit.

    Quotes that were selected before stay whole if `selection` is the `default`.
    """
    exchange, log = read.exchange, copy.deepcopy(read.log)
    chain = subset.one_time(read.chain, exchange, reading, log)
    name = subset.most_common(chain["underlying"])
    plausibility.check_product(chain, name, log, of_vix=reading.of_vix)
    was_selected = _was_selected_before(chain)

    chain = expiries.with_maturities(chain, exchange, reading, log)
    chain = forwards.with_strikes(chain[list(QUOTE_COLUMNS)].copy(), reading, log)
    chain = cleaning.with_last_prices(duplicates.one_quote_each(chain, log), log)
    quotes, level = forwards.with_forwards(cleaning.two_sided(chain, log), reading, log)
    smiles = cleaning.implied_vols(quotes, log)
    if was_selected:
        stated = chain["chain_vix"].dropna()
        chain_vix = float(stated.iloc[0]) if len(stated) else None
    else:
        smiles = duplicates.one_series_a_date(cleaning.without_outliers(smiles, log), log)
        chain_vix = None if reading.of_vix else vix.chain_vix(smiles, chain)
    longer = smiles[:0]
    if not was_selected or selection != (default or (VIX_SELECTION if reading.of_vix else Selection())):
        smiles, unselected = select(smiles, selection, log, of_vix=reading.of_vix), smiles
        longer = longer if reading.of_vix else select_longer(unselected, selection)
    plausibility.check_quotes(smiles, log, of_vix=reading.of_vix)

    quoted = chain["quoted_at"].iloc[0]
    return Surface(
        quotes=_quote_table(smiles),
        spot=level,
        quoted_at=f"{quoted:%Y-%m-%d %H:%M}" if pd.notna(quoted) else "",
        underlying=name or ("VIX" if reading.of_vix else ""),
        dropped=dict(log.dropped),
        warnings=tuple(log.warnings),
        chain_vix=chain_vix,
        exchange=exchange.code,
        longer_quotes=_quote_table(longer) if len(longer) else None,
    )


def _quote_table(smiles: pd.DataFrame) -> pd.DataFrame:
    table = smiles.assign(expiry=smiles["expiry"].dt.strftime("%Y-%m-%d").fillna(""))
    return table[list(COLUMNS)].reset_index(drop=True)


class DatedChains:
    """The chains in files of one date or of many, by date. `options` are those of `load_surface`.

    Attributes:
        dates: For each ISO date in order, the files that have quotes of it. With a `date` option, that alone.
        unreadable: For each file that gave no date, the reason.
    """

    def __init__(self, source: Source, options: dict[str, Any]) -> None:
        self.reading, self.selection = _options(_known(options))
        sources = self._sources = each_source(source)
        # A file of many dates is parsed once, and not once for each date.
        self._read = functools.lru_cache(1)(
            lambda files: _read([read_grids(sources[i]) for i in files], self.reading, LoadLog())
        )
        found: dict[str, tuple[int, ...]] = {}
        self.unreadable: dict[str, str] = {}
        for index, item in enumerate(sources):
            name = f"DataFrame {index + 1}" if isinstance(item, pd.DataFrame) else str(item)
            try:
                for day in self._days(index, name):
                    found[day] = (*found.get(day, ()), index)
            except InputError as error:
                self.unreadable[name] = str(error)
        self.dates = dict(sorted(found.items()))

    def _days(self, index: int, name: str) -> list[str]:
        chain, exchange, _ = self._read((index,))
        if self.reading.date is None:
            subset.check_conflicts(chain)
        else:
            chain = subset.one_time(chain, exchange, self.reading, LoadLog())
        days = subset.days(chain)
        if not days:
            raise InputError(
                f"{name} has no quote date. Add a date column, or calibrate it alone with --date."
            )
        return days

    def surface(self, date: str) -> Surface:
        """The surface of one of `dates`."""
        reading = dataclasses.replace(self.reading, date=self.reading.date or date)
        read = self._read(self.dates[date])
        if self.reading.date is None:
            read = read._replace(chain=subset.on_day(read.chain, date))
        source = _file_names([self._sources[index] for index in self.dates[date]])
        return dataclasses.replace(_surface(read, reading, self.selection), source=source)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := set(options) - {*vars(ReadOptions()), *vars(Selection())}:
        raise InputError(f"{', '.join(sorted(unknown))} is no option of load_surface. Check the spelling.")
    return options


def _options(given: dict[str, Any], reader: type[ReadOptions] = ReadOptions) -> tuple[ReadOptions, Selection]:
    read_options, selection_options = (
        {k: given[k] for k in vars(kind()) if k in given} for kind in (ReadOptions, Selection)
    )
    reading = reader(**read_options)
    # A mistyped option should not wait for a large file.
    if reading.date is not None:
        dates.given("--date", reading.date)
    if reading.exchange is not None:
        exchanges.named(reading.exchange)
    expiries.wanted_expiries(reading)
    return reading, Selection(**selection_options)


def _was_selected_before(chain: pd.DataFrame) -> bool:
    """Whether these quotes were selected before: a short table with the columns that only a surface has."""
    needed = ("discount", "log_moneyness", "T", "forward", "strike", "iv")
    return len(chain) <= LARGEST_SURFACE and all(chain[name].notna().any() for name in needed)
