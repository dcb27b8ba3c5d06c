"""Whether the model is meant for these options, and whether any model could fit them."""

import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from marketron_bayes.market.exchanges import NEW_YORK, of_index
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import AS_VIX
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.refusals import Refusal
from marketron_bayes.market.smiles.arrays import arrays, rows_by_maturity
from marketron_bayes.market.smiles.forwards import LOWEST_INDEX
from marketron_bayes.pricing import black

FEWEST_QUOTES, FEW_QUOTES = 3, 30
AMERICAN = "Early exercise is ignored, which biases forwards and vols; prefer a European chain such as SPX's."
USUAL_VOLS = (0.03, 2.0)
HIGHEST_FUTURE, LOWEST_VIX_VOL = 150, 0.25
TOLERANCE = 1e-4  # How far rounding may move a vol.


class Smile(NamedTuple):
    """The quotes of one expiry, by rising strike."""

    years: float
    log_moneyness: np.ndarray
    iv: np.ndarray
    iv_bid: np.ndarray
    iv_ask: np.ndarray


def _smiles(quotes: pd.DataFrame) -> list[Smile]:
    years, *columns = arrays(quotes, "T", *Smile._fields[1:])
    return [Smile(years[rows[0]], *(column[rows] for column in columns)) for rows in rows_by_maturity(years)]


def refuse_volatility_index(underlying: str) -> None:
    if (family := symbols.family(underlying)) in symbols.VOLATILITY_INDICES:
        raise Refusal(
            f"These are options on {family}, a volatility index. The model describes the price of an equity "
            f"index. {AS_VIX}",
            shows_columns=False,
        )


def check_product(chain: pd.DataFrame, underlying: str, log: LoadLog, *, of_vix: bool = False) -> None:
    family = symbols.family(underlying)
    if of_vix:
        if family and family not in symbols.VOLATILITY_INDICES:
            raise Refusal(
                f"These are options on {family}, which is no volatility index. {AS_VIX}", shows_columns=False
            )
        return
    refuse_volatility_index(underlying)
    if (chain["american"] == 1).any():
        log.warn(f"These options are American. {AMERICAN}")
    elif (
        chain["american"].isna().all()
        and re.fullmatch("[A-Z]{1,5}", family)
        and family not in symbols.EUROPEAN
        and of_index(family) in (None, NEW_YORK)
    ):
        log.warn(f"Options on {family} are probably American, as those on shares and funds are. {AMERICAN}")


def check_quotes(quotes: pd.DataFrame, log: LoadLog, *, of_vix: bool = False) -> None:
    """Refuse or warn about the selected quotes, which are sorted by `T` and strike."""
    if len(quotes) < FEWEST_QUOTES:
        raise log.refusal(
            f"Too few usable quotes: {len(quotes)}",
            "Give a fuller chain, or widen --min-maturity, --max-maturity, --min-sd and --max-sd.",
        )
    if len(quotes) < FEW_QUOTES and not of_vix:
        log.warn(f"Only {len(quotes)} quotes are selected, so a calibration will lean on its priors.")
    smiles = _smiles(quotes)
    if len(smiles) == 1 and not of_vix:
        log.warn(
            "There is a single expiry, so the term structure and the model's rates of mean reversion are undetermined."
        )
    if quotes["in_the_money"].any() and quotes["has_prices"].any():
        log.warn("Some expiries have only calls or only puts, so in-the-money prices are used there.")
    check_shape(quotes, log, of_vix=of_vix)

    problems = {
        "between strikes": [smile for smile in smiles if _has_strike_arbitrage(smile)],
        "against the expiry before": [
            late for early, late in itertools.pairwise(smiles) if _has_calendar_arbitrage(early, late)
        ]
        if not of_vix  # Each expiry of the VIX has an underlying of its own.
        else [],
    }
    for kind, found in problems.items():
        if found:
            where = ", ".join(f"{smile.years:.3f}" for smile in found)
            log.warn(
                f"Static arbitrage {kind}, beyond the spreads, at T = {where}: no model fits all of these."
            )


def check_shape(quotes: pd.DataFrame, log: LoadLog, *, of_vix: bool) -> None:
    """Whether these are the smiles of an equity index or of the VIX, by their level and their slope at the money."""
    smiles, rows = _smiles(quotes), []
    for smile in smiles:
        k, vol = smile.log_moneyness, smile.iv
        deviation = np.interp(0.0, k, vol) * np.sqrt(smile.years)
        rows.append(np.interp(deviation * np.array([-0.5, 0.0, 1.0]), k, vol))
    front_forward = quotes["forward"].iloc[int(quotes["T"].argmin())]
    below, at, above = np.median(rows, axis=0)
    if of_vix:
        if front_forward > HIGHEST_FUTURE or at < LOWEST_VIX_VOL:
            raise Refusal(
                f"With a forward of {front_forward:.6g} and vols of about {at:.0%}, these are no VIX options. {AS_VIX}",
                shows_columns=False,
            )
        if above < below:
            log.warn("The vols fall with the strike, which those of VIX options do not. Check the file.")
        return
    low_level = front_forward < LOWEST_INDEX
    rising = all(smile.iv.min() > 0.4 and (np.diff(smile.iv) >= 0).all() for smile in smiles)
    if rising or (low_level and at > 0.35 and above > 1.05 * below):
        log.warn(
            f"Vols are high and rise with the strike, as for VIX options; the model is for equity indices. {AS_VIX}"
        )
    elif not USUAL_VOLS[0] < at < USUAL_VOLS[1]:
        log.warn(
            f"At-the-money vols are about {at:.1%}, which no index has. Check the date, the expiries and --vol-unit."
        )


def _call_prices(smile: Smile, vol: np.ndarray) -> np.ndarray:
    """Undiscounted call prices at these vols, as shares of the forward."""
    k = smile.log_moneyness
    total = np.maximum(vol, TOLERANCE) * np.sqrt(smile.years)
    return black.otm_price(k, total) + np.maximum(1 - np.exp(k), 0)


def _has_strike_arbitrage(smile: Smile) -> bool:
    """Whether a vertical spread or a butterfly can be bought for less than nothing."""
    strike = np.exp(smile.log_moneyness)
    bid, ask = _call_prices(smile, smile.iv_bid - TOLERANCE), _call_prices(smile, smile.iv_ask + TOLERANCE)
    bid, step = bid - 1e-12, np.diff(strike)
    wings = (ask[:-2] * step[1:] + ask[2:] * step[:-1]) / (step[1:] + step[:-1])
    return bool(np.any(bid[1:] > ask[:-1]) or np.any(bid[:-1] - ask[1:] > step) or np.any(bid[1:-1] > wings))


def _has_calendar_arbitrage(early: Smile, late: Smile) -> bool:
    """Whether total variance falls with maturity at some moneyness that both expiries cover."""
    later = np.interp(early.log_moneyness, late.log_moneyness, late.iv_ask, left=np.inf, right=np.inf)
    return bool(np.any((early.iv_bid - TOLERANCE) * np.sqrt(early.years / late.years) > later))
