"""Units that differ between vendors: percent or decimal, days or years, thousandths, billionths and coins."""

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market import clock
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import LARGEST_RATE, ReadOptions
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.quotes.layout.columns import ChainColumns
from marketron_bayes.market.quotes.layout.vocabulary import VOLS
from marketron_bayes.market.refusals import Refusal
from marketron_bayes.tables import cells

DOUBTFUL_VOLS = (1.5, 5.0)  # A median in between is neither a likely decimal nor a likely percentage.
HIGHEST_VIX_VOL = 10.0  # No median of the VIX's vols is this high as a decimal, or this low as a percentage.
LONGEST_MEDIAN_YEARS = 10
WIDEST_SMILE = 50  # No expiry's highest vol is so many times its lowest.
QUOTED = ["bid", "ask", "last"]
BILLION = 1e9


def _median(values: pd.Series | np.ndarray) -> float:
    """The median of the positive values, or NaN."""
    positive = np.asarray(values)[np.asarray(values) > 0]
    return float(np.median(positive)) if positive.size else np.nan


def _marked_percent(sheet: ChainColumns, meaning: str) -> bool:
    return meaning in sheet.columns and any(
        "%" in text for text in (sheet.labels[meaning], *cells.distinct([sheet.columns[meaning]]))
    )


def counts(chain: pd.DataFrame) -> list[pd.Series]:
    """The table's maturities in years: first as their headers say, and then as if days and years were mixed up."""
    return [n for n in (chain["T"], chain["days"] / 365, chain["T"] / 365, chain["days"]) if n.notna().any()]


def maturities(sheet: ChainColumns, chain: pd.DataFrame) -> pd.Series:
    """Maturities in years. Beside expiry dates they are needless, and kept only in a unit that fits those."""
    stated = "T" if chain["T"].notna().any() else "days" if chain["days"].notna().any() else "expiry"
    years = chain["T"].fillna(chain["days"] / 365).fillna(chain["term"])
    too_long = _median(years) > LONGEST_MEDIAN_YEARS
    too_short = stated == "days" and _median(chain["days"]) < 1 and chain["days"].max() < LONGEST_MEDIAN_YEARS
    if chain["expiry"].nunique() > 1:
        fitting = [n for n in counts(chain) if clock.counted_from(chain["expiry"], n)]
        if fitting:
            return fitting[0]
    if chain["expiry"].notna().any():
        needless = chain["has_prices"].any() and chain["expiry"].nunique() > 1
        return years * np.nan if too_long or too_short or needless else years
    if too_long and chain["days"].notna().any():
        return chain["days"] / 365
    name = sheet.name_of(stated)
    where = f"the {name} have" if name in ("rows", "columns") else f"{sheet.labels.get(stated)!r} has"
    if too_long:
        raise Refusal(
            f"In {sheet.grid.name}, {where} maturities like {_median(years):g}, which are neither dates nor "
            f"likely years. If they are days, say --columns days={name}.",
            columns={"days": name},
        )
    if too_short and "days" not in sheet.mapped:
        raise Refusal(
            f"In {sheet.grid.name}, {where} maturities like {_median(chain['days']):.3g}, which may be years "
            f"or parts of a day. Say which: --columns T={name} or --columns days={name}.",
            columns={"T": name},
        )
    return years


def rescale(
    chain: pd.DataFrame, by_symbol: pd.Series, sheet: ChainColumns, reading: ReadOptions, log: LoadLog
) -> None:
    """Bring the numeric columns of `chain` to decimals and currency units, in place. `by_symbol` has strikes."""
    for meaning in ("rate", "dividend_yield", "log_moneyness"):
        if _marked_percent(sheet, meaning):
            chain[meaning] /= 100
    _rates_as_decimals(chain, sheet, reading, log)
    if chain[["strike", "log_moneyness"]].isna().all(axis=None) and (chain["moneyness"] < 0).mean() > 0.1:
        raise Refusal(
            f"In {sheet.grid.name}, the moneyness is often negative, so it is not strike over spot. "
            f"If it is log(strike / forward), say --columns log_moneyness={sheet.name_of('moneyness')}.",
            columns={"log_moneyness": sheet.name_of("moneyness")},
        )
    if _median(chain["moneyness"]) > 5:
        chain["moneyness"] /= 100
    surely_vols = reading.vol_unit or sheet.mapped & set(VOLS) or any(_marked_percent(sheet, m) for m in VOLS)
    if not surely_vols and (kind := _prices_for_vols(chain, says_vols=sheet.says_vols)):
        words = f"{sheet.grid.name} holds {'call' if kind == 'C' else 'put'} prices, to judge by their shape"
        log.assumption = f"{words}, and not vols; --vol-unit overrides this."
        log.warn(log.assumption)
        chain["bid"], chain["ask"] = (chain[side].fillna(chain["iv"]) for side in ("iv_bid", "iv_ask"))
        chain[list(VOLS)], chain["type"], chain["has_prices"] = np.nan, kind, True
    if _vols_in_percent(chain, sheet, reading):
        chain[list(VOLS)] /= 100

    # Databento counts in billionths, and its largest integer means none.
    for columns in (["strike"], ["spot", "other_spot"], ["forward"], QUOTED):
        least = max(BILLION / 1000, _median(chain["strike"])) if columns == QUOTED else BILLION / 10
        if _median(np.array([chain[name].to_numpy() for name in columns])) > least:
            chain[columns] = chain[columns].where(chain[columns] < 9e18) / BILLION
    chain["in_coins"] = _convert_coin_premiums(chain, log)
    if not chain["in_coins"].any():
        levels = [*(_median(chain[name]) for name in ("spot", "other_spot", "forward")), _median(by_symbol)]
        chain["strike"] /= _strike_scale(
            chain, [level for level in (*levels, reading.spot or 0) if level > 0]
        )


def _rates_as_decimals(chain: pd.DataFrame, sheet: ChainColumns, reading: ReadOptions, log: LoadLog) -> None:
    """Beside vols, a rate or a yield too large for a decimal is a percentage. If the yield is one, so is the rate."""
    if chain["has_prices"].any():
        return  # Put-call parity gives the rates.
    in_percent = [
        m for m in ("rate", "dividend_yield") if LARGEST_RATE <= _median(chain[m].abs()) < 100 * LARGEST_RATE
    ]
    if "dividend_yield" in in_percent and chain["rate"].notna().any() and not _marked_percent(sheet, "rate"):
        in_percent = ["rate", "dividend_yield"]
    for meaning in in_percent:
        chain[meaning] /= 100
    if used := [repr(sheet.labels[meaning]) for meaning in in_percent if getattr(reading, meaning) is None]:
        log.warn(f"The values of {' and '.join(used)} are taken to be percentages.")


def _prices_for_vols(chain: pd.DataFrame, *, says_vols: bool) -> str:
    """C or P if the supposed vols behave as only prices do, else empty.

    Prices move one way with the strike, and far from the money they grow faster than the square root of the
    maturity. The vols of a calm day may do the first, but not the second. Against a header that says vols, the
    shortest expiry must also span a range that no smile has.
    """
    if chain["has_prices"].any() or chain["type"].nunique() > 1:
        return ""
    if chain["date"].nunique() > 1:
        chain = chain[chain["date"] == chain["date"].max()]
    table = pd.DataFrame(
        {
            "strike": chain["strike"].fillna(chain["moneyness"]).fillna(chain["log_moneyness"]),
            "term": _rough_maturities(chain),
            "value": chain["iv"].fillna(chain["iv_ask"]),
        }
    )
    values = table[table["value"] > 0].dropna().groupby(["term", "strike"])["value"].first()
    across = values.groupby("term").diff().dropna()
    if len(across) < 4 or max((across < 0).mean(), (across > 0).mean()) < 0.9:
        return ""
    shortest = values[values.index[0][0]]
    falling, span = across.median() < 0, shortest.max() / shortest.min()
    common = values.unstack("strike").dropna(axis=1)
    if says_vols or len(common) == 1:
        are_prices = span > WIDEST_SMILE
    elif common.size:
        cheapest = common.iloc[:, -1 if falling else 0]
        growth, longer = (
            cheapest.iloc[-1] / cheapest.iloc[0],
            cheapest.index[-1] / max(cheapest.index[0], 1e-3),
        )
        rising = (values.groupby("strike").diff().dropna() >= 0).mean() > 0.8
        # Near the money, a price moves by about half as much as the strike.
        steep = chain["strike"].isna().all() or np.ptp(shortest.to_numpy()) > 0.05 * np.ptp(
            shortest.index.to_numpy()
        )
        are_prices = rising and (
            (span > 3.5 and steep and growth > longer**0.4) or (span > 15 and growth > 1.5)
        )
    else:
        are_prices = False
    return ("C" if falling else "P") if are_prices else ""


def _rough_maturities(chain: pd.DataFrame) -> pd.Series:
    """Years to expiry. Without a quote date, the first expiry is as far away as it is from the second."""
    expiries = chain["expiry"].drop_duplicates().dropna().sort_values()
    if expiries.empty:
        return chain["T"]
    start = chain["date"].fillna(chain["downloaded"]).max()
    if not start < expiries.iloc[0]:
        start = expiries.iloc[0] - (expiries.iloc[1] - expiries.iloc[0] if len(expiries) > 1 else clock.DAY)
    return (chain["expiry"] - start) / clock.YEAR


def _vols_in_percent(chain: pd.DataFrame, sheet: ChainColumns, reading: ReadOptions) -> bool:
    if reading.vol_unit:
        return reading.vol_unit == "percent"
    typical = _median(chain[list(VOLS)].to_numpy())
    if reading.of_vix:
        return typical > HIGHEST_VIX_VOL
    if any(_marked_percent(sheet, meaning) for meaning in VOLS) and typical > DOUBTFUL_VOLS[0]:
        return True
    if DOUBTFUL_VOLS[0] < typical < DOUBTFUL_VOLS[1]:
        raise Refusal(
            f"In {sheet.grid.name}, the implied vols are around {typical:.3g}, which may mean "
            f"{typical:.3g}% or {typical:.0%}. Say which: --vol-unit percent or --vol-unit decimal.",
            vol_unit="percent",
        )
    return typical >= DOUBTFUL_VOLS[1]


def _convert_coin_premiums(chain: pd.DataFrame, log: LoadLog) -> bool:
    """Convert premiums that are in units of the underlying, and say whether they were.

    Call minus put is then 1 - K / F, so that each pair gives the forward, and all of them the same.
    """
    mid = chain[["bid", "ask"]].mean(axis=1).fillna(chain["last"])
    if (
        not (mid[chain["type"] == "C"].fillna(0) < 1.05).all()
        or not _median(mid) < 1 < _median(chain["strike"]) / 10
    ):
        return False
    keys = chain[["underlying", "date", "expiry", "month"]].assign(T=chain["T"].where(chain["expiry"].isna()))
    series = keys.groupby(list(keys), dropna=False).ngroup()
    sides = mid.where(chain["bid"].fillna(1) > 0).groupby([series, chain["strike"], chain["type"]]).first()
    sides = sides.unstack().reindex(columns=["C", "P"]).dropna()
    implied = sides.index.get_level_values(1).to_numpy() / (1 - sides["C"] + sides["P"])
    forward = implied.groupby(level=0).median()
    scatter = (implied / implied.groupby(level=0).transform("median") - 1).abs().median()
    is_coin = (
        pd.Series(cells.each(chain["underlying"].to_numpy(object), symbols.family)).isin(symbols.COINS).all()
    )
    if not (is_coin or (len(implied) >= len(forward) + 4 and scatter < 0.005 and sides["C"].max() > 0.02)):
        return False
    level = series.map(forward).astype(float).fillna(chain["forward"]).fillna(chain["spot"])
    if level.isna().all():
        raise InputError(
            "The premiums are in coins, but there is neither a price of the coin nor a call and a put of one "
            "strike. Add a column named forward, or download both types."
        )
    chain[QUOTED] = chain[QUOTED].mul(level, axis=0)
    log.warn("The premiums are in units of the underlying, and are converted at each expiry's forward.")
    return True


def _strike_scale(chain: pd.DataFrame, levels: list[float]) -> float:
    """The power of ten by which the strikes are too large for the prices and for these levels of the underlying.

    OptionMetrics and ThetaData multiply strikes by 1000, and some of their users divide again.
    """
    strike = _median(chain["strike"])
    scales = {10.0 ** round(np.log10(strike / level)) for level in levels} if strike >= 1000 else {1.0}
    prices = chain[QUOTED].max(axis=1)[(chain["strike"] > 0) & ((chain["bid"] > 0) | (chain["last"] > 0))]
    strikes = chain["strike"][prices.index]
    if strikes.nunique() <= 3 or strike < 1000:
        return 1000.0 if 1000 in scales and 1 not in scales else 1.0
    # Near the money, a price moves by about half as much as the strike.
    moves = np.ptp(np.quantile(prices.to_numpy(), [0.02, 0.98])) / max(
        np.ptp(np.quantile(strikes.to_numpy(), [0.1, 0.9])), 1e-9
    )
    fitting = [scale for scale in scales if scale >= 100 and 0.2 < moves * scale < 2]
    if fitting:
        return fitting[0]
    return 1000.0 if moves < 0.003 and (1000 in scales or 1 not in scales) else 1.0
