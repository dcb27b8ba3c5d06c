"""The 30-day VIX of a chain, by Cboe's method: a strip of options for each of two expiries, interpolated."""

import numpy as np
import pandas as pd

from marketron_bayes.market.smiles.arrays import rows_by_maturity
from marketron_bayes.market.smiles.cleaning import bid_and_ask
from marketron_bayes.market.smiles.selection import deviations
from marketron_bayes.pricing import black

HORIZON = 30 / 365
USABLE_YEARS = (5 / 365, 70 / 365)
FEWEST_STRIKES = 15
REACH = (-3.0, 1.5)  # The at-the-money standard deviations that a strip must span.


def chain_vix(smiles: pd.DataFrame, chain: pd.DataFrame) -> float | None:
    """The VIX in points, or None without a full strip on each side of 30 days.

    `smiles` has the cleaned out-of-the-money quotes, and `chain` every option, even those that nobody bids for.
    """
    maturity, sd = smiles["T"].to_numpy(), deviations(smiles)
    strips = {
        maturity[rows[0]]: smiles.take(rows)
        for rows in rows_by_maturity(maturity)
        if USABLE_YEARS[0] <= maturity[rows[0]] <= USABLE_YEARS[1]
        and len(rows) >= FEWEST_STRIKES
        and sd[rows].min() <= REACH[0]
        and sd[rows].max() >= REACH[1]
    }
    fridays = [
        T for T in strips if strips[T]["expiry"].iloc[0].day_of_week == 4 and abs(T - HORIZON) < 7.5 / 365
    ]
    for years in (fridays, list(strips)):
        before, after = [T for T in years if T <= HORIZON], [T for T in years if T >= HORIZON]
        if before and after:
            terms = [max(before), min(after)]
            bidless = chain[~(bid_and_ask(chain)[0] > 0)]
            variances = [_total_variance(strips[T], bidless[bidless["T"] == T]) for T in terms]
            variance = np.interp(HORIZON, terms, variances)
            return float(100 * np.sqrt(variance / HORIZON)) if variance > 0 else None
    return None


def _total_variance(smile: pd.DataFrame, bidless: pd.DataFrame) -> float:
    """Cboe's sum over the strikes of one expiry, which is its variance times its maturity."""
    forward, years = smile["forward"].iloc[0], smile["T"].iloc[0]
    puts = bidless["strike"][(bidless["type"] != "C") & (bidless["strike"] < forward)].to_numpy()
    calls = bidless["strike"][(bidless["type"] != "P") & (bidless["strike"] > forward)].to_numpy()
    quoted = smile["strike"].to_numpy()
    lowest, highest = (
        -_end_of_strip(-quoted[quoted < forward], -puts),
        _end_of_strip(quoted[quoted > forward], calls),
    )
    smile = smile[smile["strike"].between(lowest, highest)]
    strike = smile["strike"].to_numpy() / forward
    if len(strike) < FEWEST_STRIKES or strike[0] >= 1:
        return np.nan
    price = black.otm_price(np.log(strike), smile["iv"].to_numpy() * np.sqrt(years))
    pivot = np.flatnonzero(strike < 1)[-1]
    price[pivot] += (1 - strike[pivot]) / 2  # By parity, this gives the mean of the put and the call.
    return float(2 * np.sum(np.gradient(strike) / strike**2 * price) - (1 / strike[pivot] - 1) ** 2)


def _end_of_strip(quoted: np.ndarray, bidless: np.ndarray) -> float:
    """Going up through the strikes, the first of two in a row without a bid."""
    strikes = np.union1d(quoted, bidless)
    empty = ~np.isin(strikes, quoted)
    return float(strikes[:-1][empty[:-1] & empty[1:]].min(initial=np.inf))
