"""Whether the model is meant for these options, and whether any model could fit them."""

import itertools
import re

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market.exchanges import NEW_YORK, of_index
from marketron_bayes.market.ledger import Ledger
from marketron_bayes.market.options import AS_VIX
from marketron_bayes.market.quotes import symbols
from marketron_bayes.market.smiles.forwards import LOWEST_INDEX
from marketron_bayes.pricing import black

FEWEST_QUOTES, FEW_QUOTES = 3, 30
AMERICAN = "Early exercise is ignored, which biases forwards and vols; prefer a European chain such as SPX's."
USUAL_VOLS = (0.03, 2.0)
HIGHEST_FUTURE, LOWEST_VIX_VOL = 150, 0.25
TOLERANCE = 1e-4  # in vol: how far rounding may move a quote


def refuse_volatility_index(underlying: str) -> None:
    if (family := symbols.family(underlying)) in symbols.VOLATILITY_INDICES:
        raise InputError(
            f"These are options on {family}, a volatility index. The model describes the price of an equity "
            f"index. {AS_VIX}"
        )


def check_product(chain: pd.DataFrame, underlying: str, ledger: Ledger, *, of_vix: bool = False) -> None:
    family = symbols.family(underlying)
    if of_vix:
        if family and family not in symbols.VOLATILITY_INDICES:
            raise InputError(f"These are options on {family}, which is no volatility index. {AS_VIX}")
        return
    refuse_volatility_index(underlying)
    if (chain["american"] == 1).any():
        ledger.warn(f"These options are American. {AMERICAN}")
    elif (
        chain["american"].isna().all()
        and re.fullmatch("[A-Z]{1,5}", family)
        and family not in symbols.EUROPEAN
        and of_index(family) in (None, NEW_YORK)
    ):
        ledger.warn(
            f"Options on {family} are probably American, as those on shares and funds are. {AMERICAN}"
        )


def check_quotes(quotes: pd.DataFrame, ledger: Ledger, *, of_vix: bool = False) -> None:
    """Refuse or warn about the selected quotes, which are sorted by `T` and strike."""
    if len(quotes) < FEWEST_QUOTES:
        raise ledger.refusal(
            f"Too few usable quotes: {len(quotes)}",
            "Give a fuller chain, or widen --min-maturity, --max-maturity, --min-sd and --max-sd.",
        )
    if len(quotes) < FEW_QUOTES and not of_vix:
        ledger.warn(f"Only {len(quotes)} quotes are selected, so a calibration will lean on its priors.")
    smiles = [smile for _, smile in quotes.groupby("T")]
    if len(smiles) == 1 and not of_vix:
        ledger.warn(
            "There is a single expiry, so the term structure and the memory's rates are undetermined."
        )
    if quotes["inside"].any() and quotes["priced"].any():
        ledger.warn("Some expiries have only calls or only puts, so in-the-money prices are used there.")
    check_shape(quotes, ledger, of_vix=of_vix)

    problems = {
        "between strikes": [smile for smile in smiles if _across_strikes(smile)],
        "against the expiry before": [
            late for early, late in itertools.pairwise(smiles) if _calendar(early, late)
        ]
        if not of_vix  # each of its expiries has an underlying of its own
        else [],
    }
    for kind, found in problems.items():
        if found:
            where = ", ".join(f"{smile['T'].iloc[0]:.3f}" for smile in found)
            ledger.warn(
                f"Static arbitrage {kind}, beyond the spreads, at T = {where}: no model fits all of these."
            )


def check_shape(quotes: pd.DataFrame, ledger: Ledger, *, of_vix: bool) -> None:
    """Whether these are the smiles of an equity index or of the VIX, by their level and their slope at the money."""
    smiles, rows = [smile for _, smile in quotes.groupby("T")], []
    for smile in smiles:
        k, vol = smile["log_moneyness"], smile["iv"]
        deviation = np.interp(0.0, k, vol) * np.sqrt(smile["T"].iloc[0])
        rows.append(np.interp(deviation * np.array([-0.5, 0.0, 1.0]), k, vol))
    below, at, above = np.median(rows, axis=0)
    if of_vix:
        if (future := smiles[0]["forward"].iloc[0]) > HIGHEST_FUTURE or at < LOWEST_VIX_VOL:
            raise InputError(
                f"With a forward of {future:.6g} and vols of about {at:.0%}, these are no VIX options. {AS_VIX}"
            )
        if above < below:
            ledger.warn("The vols fall with the strike, which those of VIX options do not. Check the file.")
        return
    low_level = smiles[0]["forward"].iloc[0] < LOWEST_INDEX
    rising = all(smile["iv"].min() > 0.4 and smile["iv"].is_monotonic_increasing for smile in smiles)
    if rising or (low_level and at > 0.35 and above > 1.05 * below):
        ledger.warn(
            f"Vols are high and rise with the strike, as for VIX options; the model is for equity indices. {AS_VIX}"
        )
    elif not USUAL_VOLS[0] < at < USUAL_VOLS[1]:
        ledger.warn(
            f"At-the-money vols are about {at:.1%}, which no index has. Check the date, the expiries and --vol-unit."
        )


def _calls(smile: pd.DataFrame, vol: pd.Series) -> np.ndarray:
    k = smile["log_moneyness"].to_numpy()
    total = np.maximum(vol.to_numpy(), TOLERANCE) * np.sqrt(smile["T"].to_numpy())
    return black.otm_price(k, total) + np.maximum(1 - np.exp(k), 0)


def _across_strikes(smile: pd.DataFrame) -> bool:
    """Whether a vertical spread or a butterfly can be bought for less than nothing."""
    strike = np.exp(smile["log_moneyness"].to_numpy())
    bid, ask = _calls(smile, smile["iv_bid"] - TOLERANCE), _calls(smile, smile["iv_ask"] + TOLERANCE)
    bid, step = bid - 1e-12, np.diff(strike)
    wings = (ask[:-2] * step[1:] + ask[2:] * step[:-1]) / (step[1:] + step[:-1])
    return bool(np.any(bid[1:] > ask[:-1]) or np.any(bid[:-1] - ask[1:] > step) or np.any(bid[1:-1] > wings))


def _calendar(early: pd.DataFrame, late: pd.DataFrame) -> bool:
    """Whether total variance falls with maturity at some moneyness that both expiries cover."""
    later = np.interp(
        early["log_moneyness"], late["log_moneyness"], late["iv_ask"], left=np.inf, right=np.inf
    )
    return bool(np.any((early["iv_bid"] - TOLERANCE) * np.sqrt(early["T"] / late["T"].iloc[0]) > later))
