"""From quotes to smiles: drop what is not a real two-sided market, and find the implied vols of the rest."""

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.smiles.arrays import arrays, count_by_maturity, or_else
from marketron_bayes.market.smiles.plausibility import FEWEST_QUOTES
from marketron_bayes.pricing import black

OUT_OF_HOURS = "Download the chain during trading hours or soon after."
HIGHEST_VOL = 10.0
MOST_IMPOSSIBLE = 0.15  # The share of the prices that may lie far outside their bounds.
WIDEST_SPREAD = 0.5  # Ask minus bid, as a share of the vol.


def with_last_prices(chain: pd.DataFrame, log: LoadLog) -> pd.DataFrame:
    """Let last prices stand in for missing markets. The chain has last prices only if the user asked for that."""
    bid, ask, last = arrays(chain, "bid", "ask", "last")
    stands_in = (last > 0) & ~((bid > 0) & (ask > 0))
    if not stands_in.any():
        return chain
    log.warn(f"Last prices stand in for {stands_in.sum()} quotes; they may be old and have no spread.")
    return chain.assign(bid=np.where(stands_in, last, bid), ask=np.where(stands_in, last, ask))


def bid_and_ask(chain: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's bid and ask, in prices or in vols. A vol without a spread is both."""
    has_prices, bid, ask, iv, iv_bid, iv_ask = arrays(
        chain, "has_prices", "bid", "ask", "iv", "iv_bid", "iv_ask"
    )
    lone_vol = np.where(np.isnan(iv_bid) | np.isnan(iv_ask), iv, np.nan)
    return np.where(has_prices, bid, or_else(lone_vol, iv_bid)), np.where(
        has_prices, ask, or_else(lone_vol, iv_ask)
    )


def two_sided(chain: pd.DataFrame, log: LoadLog) -> pd.DataFrame:
    """The quotes with a positive bid and an ask that is not below it. From here on, `bid` and `ask` may be vols."""
    bid, ask = bid_and_ask(chain)
    empty = ~(bid > 0) & ~(ask > 0)
    out_of_hours = OUT_OF_HOURS + log.other_quotes("price", "last")
    if len(chain) >= FEWEST_QUOTES and empty.mean() > 0.5:
        log.likely_cause = f"{empty.mean():.0%} of the options have no quote. {out_of_hours}"
        log.warn(log.likely_cause)
    faults = {
        "no quote": empty,
        "missing bid": np.isnan(bid),
        "zero bid": bid <= 0,
        "zero or missing ask": ~(ask > 0),
        "crossed": bid > ask,
    }
    quotes = log.drop_each(chain.assign(bid=bid, ask=ask), faults)
    if len(quotes) < FEWEST_QUOTES:
        remedy = "Give a fuller chain." if len(chain) < FEWEST_QUOTES else out_of_hours
        raise log.refusal(f"Too few usable quotes: {len(quotes)}", remedy)
    return quotes


def implied_vols(quotes: pd.DataFrame, log: LoadLog) -> pd.DataFrame:
    """One quote for each strike, out of the money wherever its expiry has both types, sorted by `T` and strike."""
    years, strike, forward, discount, kind = arrays(quotes, "T", "strike", "forward", "discount", "type")
    has_prices, bid, ask = arrays(quotes, "has_prices", "bid", "ask")
    sign = np.select([kind == "C", kind == "P"], [1.0, -1.0], 0.0)
    intrinsic = np.maximum(sign * (forward - strike), 0) * discount
    in_the_money = np.where(strike < forward, sign > 0, sign < 0)

    # Stale quotes miss their bounds a little. Many that miss them by far are of another underlying.
    impossible = has_prices & ((ask < intrinsic / 2) | (bid > np.where(sign > 0, forward, strike)))
    if len(quotes) and impossible.mean() > MOST_IMPOSSIBLE:
        raise InputError(
            f"{log.assumption} {impossible.mean():.0%} of the prices are far from possible with a forward of "
            f"{np.median(forward):.6g}. If the source mixes underlyings, give it a column named underlying and "
            "choose one with --underlying; otherwise check --spot and the units of the strikes.".lstrip()
        )
    quotes = quotes.assign(
        log_moneyness=np.log(strike / forward), intrinsic=intrinsic, in_the_money=in_the_money
    )
    quotes = log.drop(quotes, has_prices & (ask < intrinsic), "below intrinsic value")
    quotes = _out_of_the_money(quotes, log)

    years, strike, k, forward, discount = arrays(
        quotes, "T", "strike", "log_moneyness", "forward", "discount"
    )
    has_prices, bid, ask, iv, intrinsic = arrays(quotes, "has_prices", "bid", "ask", "iv", "intrinsic")
    mid = (bid + ask) / 2
    vols = np.array([np.where(iv > 0, iv, mid), bid, ask])
    for row, price in enumerate((mid, bid, ask) if has_prices.any() else ()):
        total_vol = black.implied_total_vol(k, (price - intrinsic) / (discount * forward))
        vols[row] = np.where(has_prices, total_vol / np.sqrt(years), vols[row])
    order = np.lexsort((strike, years))
    quotes = quotes.assign(iv=vols[0], iv_bid=vols[1], iv_ask=vols[2]).take(order)
    return log.drop(quotes, ~(vols[:, order] < HIGHEST_VOL).all(axis=0), "no implied vol")


def _out_of_the_money(quotes: pd.DataFrame, log: LoadLog) -> pd.DataFrame:
    """Drop the options in the money for which the other type can stand, and bids without time value."""
    years, kind, has_prices, in_the_money = arrays(quotes, "T", "type", "has_prices", "in_the_money")
    replaceable = sum(count_by_maturity(years, kind == each) > 0 for each in ("C", "P", "")) > 1
    if (in_the_money & ~has_prices).any():
        replaceable = np.where(has_prices, replaceable, quotes.duplicated(["T", "strike"], keep=False))
    bid, intrinsic = arrays(quotes, "bid", "intrinsic")
    faults = {
        "in the money": in_the_money & replaceable,
        "below intrinsic value": has_prices & (bid <= intrinsic),
    }
    return log.drop_each(quotes, faults)


def without_outliers(smiles: pd.DataFrame, log: LoadLog) -> pd.DataFrame:
    """Drop very wide quotes, and those that have not moved with their neighbours."""
    iv, iv_bid, iv_ask = arrays(smiles, "iv", "iv_bid", "iv_ask")
    smiles = log.drop(smiles, iv_ask - iv_bid > WIDEST_SPREAD * iv, "spread too wide")
    while (stale := _off_the_smile(smiles)).any():
        smiles = log.drop(smiles, stale, "stale (off the smile)")
    return smiles


def _off_the_smile(smiles: pd.DataFrame) -> np.ndarray:
    """Mark the quotes that lie further from the line between their neighbours than spreads, skew and curvature explain.

    Of adjacent ones only the worst is marked, since a stale quote also spoils the lines of its neighbours.
    """
    years, k, iv, iv_bid, iv_ask = arrays(smiles, "T", "log_moneyness", "iv", "iv_bid", "iv_ask")
    left, middle, right = slice(None, -2), slice(1, -1), slice(2, None)
    spread = iv_ask - iv_bid
    below, above = k[middle] - k[left], k[right] - k[middle]
    with np.errstate(divide="ignore", invalid="ignore"):
        line = (iv[left] * above + iv[right] * below) / (below + above)
        curvature = 0.2 * below * above / (line * years[middle])
    spreads = spread[middle] / 2 + np.maximum(spread[left], spread[right]) / 2
    allowed = 0.04 * line + spreads + np.abs(iv[right] - iv[left]) / 2 + curvature
    excess = np.zeros(len(smiles))
    excess[middle] = np.where(
        years[left] == years[right], or_else(np.abs(iv[middle] - line) - allowed, 0.0), 0.0
    )
    return (excess > 0) & (excess >= np.roll(excess, 1)) & (excess >= np.roll(excess, -1))
