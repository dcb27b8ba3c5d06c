"""The level of the underlying: what the user or the source states, held against what the forwards imply."""

import numpy as np
import pandas as pd

from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import ReadOptions
from marketron_bayes.market.refusals import Refusal
from marketron_bayes.market.smiles.arrays import arrays, median

STALE_SPOT = 0.001  # A spot is stale if it is further than this share from what the forwards imply.
CONFLICTING_SPOTS = 0.002  # Two statements of the spot conflict if they differ by more than this share.
CARRY_ERROR = 0.03  # The yearly carry from the first forward back to the spot may be wrong by this much.
SHORTEST_STEP = 0.015  # Forwards fewer years apart than this, under a week, show no carry.
USUAL_YIELD = 0.02
HIGHEST_YIELD = 0.06  # A higher yield between two expiries shows a season of dividends.


def _stated(chain: pd.DataFrame) -> tuple[float, float]:
    """The source's spot, and a second statement of it, which is the same number unless the two conflict."""
    first, other = map(median, arrays(chain, "spot", "other_spot"))
    return first, other if abs(np.log(other / first)) > CONFLICTING_SPOTS else first


def stated_spot(chain: pd.DataFrame, reading: ReadOptions) -> float:
    """The user's spot, else the source's, else NaN. Nothing else is at hand to settle a conflict."""
    first, other = _stated(chain)
    if reading.spot is None and first != other > 0:
        raise Refusal(
            f"The source gives the spot as {first:g} and as {other:g}, and has no forward to show which is "
            f"right. Say which: --spot {first:g} or --spot {other:g}.",
            spot=first,
        )
    return float(reading.spot or first)


def find_spot(
    quotes: pd.DataFrame,
    forward: pd.Series,
    rate: pd.Series,
    reading: ReadOptions,
    log: LoadLog,
    *,
    trusted: bool,
) -> float:
    """The stated spot, unless it is missing or the forwards, extended back to today, contradict it.

    `forward` and `rate` are by maturity. A `trusted` spot is kept, since the forwards are no better known.
    """
    if forward.empty:
        return stated_spot(quotes, reading)
    years, level = forward.index.to_numpy(float), np.log(forward.to_numpy())
    implied, uncertainty = _implied_spot(years, level, rate[years[0]])
    stated = reading.spot or min(_stated(quotes), key=lambda spot: abs(np.log(spot / implied)))
    if np.isnan(stated):
        return implied
    gap = abs(np.log(stated / implied)) - uncertainty
    if reading.spot is not None or trusted:
        if gap > 20 * STALE_SPOT:
            log.warn(f"The spot is {stated:g}, but the forwards imply {implied:.2f}. Check --spot.")
    elif gap > STALE_SPOT:
        log.warn(f"The source's spot, {stated:g}, is stale: the forwards imply {implied:.2f}, which is used.")
        return implied
    return float(stated)


def _implied_spot(years: np.ndarray, level: np.ndarray, rate: float) -> tuple[float, float]:
    """The first forwards extended back to today, and how far off that may be, as a share.

    Where dividends come in a season, no carry holds from one expiry to the next. Only the first forward then
    shows the spot, and the season may have begun before it.
    """
    front = max(2, int(np.sum(years <= years[0] + 0.25)))
    if np.ptp(years[:front]) <= SHORTEST_STEP:
        carry = 0.0 if np.isnan(rate) else rate - USUAL_YIELD
        return float(np.exp(np.median((level - carry * years)[: min(front, 3)]))), 3 * CARRY_ERROR * years[0]
    carry = np.polyfit(years[:front], level[:front], 1)[0]
    steps = np.diff(years)
    dividends = rate * steps - np.diff(level)
    has_dividends = ((dividends > HIGHEST_YIELD * steps + 2 * STALE_SPOT) & (steps > SHORTEST_STEP))[
        : front - 1
    ]
    if not has_dividends.any():
        return float(np.exp(np.median((level - carry * years)[: min(front, 3)]))), CARRY_ERROR * years[0]
    first = (
        USUAL_YIELD if has_dividends[0] or steps[0] <= SHORTEST_STEP else max(dividends[0] / steps[0], 0.0)
    )
    most = (dividends / steps)[: front - 1][has_dividends].max() if has_dividends[0] else CARRY_ERROR
    return float(np.exp(level[0] - (rate - first) * years[0])), most * years[0]
