"""Forwards and rates from put-call parity, C - P = D (F - K).

The level of that line gives the forward precisely. Its slope gives the discount factor, but an error of 0.1%
in it is 2.5% a year at two weeks, so each expiry's rate borrows from the others by their precision.
"""

import dataclasses

import numpy as np
import pandas as pd

FEWEST_PAIRS, MOST_PAIRS = 2, 150
RATE_DRIFT = 0.01  # Rates of maturities one year apart are expected to differ by this much.
ERROR_INFLATION = (
    3.0  # The errors of mids are correlated, so a slope is less certain than its regression says.
)
PLAUSIBLE_RATES = (-0.05, 0.25)


@dataclasses.dataclass(frozen=True)
class Pairs:
    """The calls and puts near the money of one series that agree with each other.

    Attributes:
        strike: The strike of each pair.
        difference: The call's mid less the put's.
        spread: The sum of their bid-ask spreads.
    """

    strike: np.ndarray
    difference: np.ndarray
    spread: np.ndarray

    def forward(self, discount: float) -> float:
        """The forward, given the discount factor. The strikes nearest the money depend on that least."""
        near = np.argsort(np.abs(self.difference), kind="stable")[:20]
        implied = self.strike[near] + self.difference[near] / discount
        return float(np.average(implied, weights=self.spread[near] ** -2.0))

    def discount(self) -> tuple[float, float]:
        """Minus the slope, by weighted least squares, and its standard error."""
        weight = self.spread**-2.0
        x = self.strike - np.average(self.strike, weights=weight)
        y = self.difference - np.average(self.difference, weights=weight)
        slope = np.sum(weight * x * y) / np.sum(weight * x * x)
        scatter = np.sum(weight * (y - slope * x) ** 2) / max(len(x) - 2, 1)  # This is in squared spreads.
        scatter = max(scatter, 0.1 / len(x) ** 2)  # A few prices on a tick grid can line up by chance.
        return float(-slope), float(ERROR_INFLATION * np.sqrt(scatter / np.sum(weight * x * x)))


def find_pairs(series: pd.DataFrame) -> Pairs | None:
    """The usable pairs of one series. A stale leg shows as a pair far from the line through the others."""
    strike, bid, ask = (series[name].to_numpy(float) for name in ("strike", "bid", "ask"))
    calls, puts = (np.flatnonzero(series["type"] == side) for side in "CP")
    strike, i, j = np.intersect1d(strike[calls], strike[puts], return_indices=True)
    if len(strike) < FEWEST_PAIRS:
        return None
    call, put, mid, width = calls[i], puts[j], (bid + ask) / 2, ask - bid
    difference, straddle = mid[call] - mid[put], mid[call] + mid[put]
    spread = np.maximum(width[call] + width[put], 1e-7 * np.median(strike))

    cheapest = np.argsort(straddle, kind="stable")[:7]
    distance = np.abs(strike - np.median((strike + difference)[cheapest]))
    count = np.clip(np.sum(distance < 2.5 * np.median(straddle[cheapest])), 6, MOST_PAIRS)
    near = np.argsort(distance, kind="stable")[:count]
    strike, difference, spread = strike[near], difference[near], spread[near]

    # Siegel's repeated median: a line that up to half of the pairs cannot move.
    run = strike[:, None] - strike
    np.fill_diagonal(run, np.nan)
    slope = np.median(np.nanmedian((difference[:, None] - difference) / run, axis=1))
    level = difference - slope * strike
    miss = np.abs(level - np.median(level))
    agree = miss <= np.maximum(spread / 2, 4 * np.median(miss))
    return Pairs(strike[agree], difference[agree], spread[agree]) if agree.sum() >= FEWEST_PAIRS else None


def pooled_rates(pairs: dict[float, Pairs], maturities: np.ndarray) -> np.ndarray | None:
    """A rate for each of `maturities`, or None if the pairs do not determine one to within 2% a year."""
    years = np.array(list(pairs))
    discount, error = np.array([pair.discount() for pair in pairs.values()]).reshape(-1, 2).T
    rate, error = -np.log(np.maximum(discount, 1e-9)) / years, error / years
    plausible = (rate > PLAUSIBLE_RATES[0]) & (rate < PLAUSIBLE_RATES[1])
    years, rate, error = years[plausible], rate[plausible], error[plausible]
    if not plausible.any() or np.sum(error**-2.0) < 0.02**-2:
        return None
    variance = error**2 + RATE_DRIFT**2 * np.abs(maturities[:, None] - years)
    order = np.argsort(rate)
    share = np.cumsum(1 / variance[:, order], axis=1)
    centre = rate[order][np.argmax(share >= share[:, -1:] / 2, axis=1)]  # This is the weighted median.
    weight = 1 / (variance + (rate - centre[:, None]) ** 2)
    return np.sum(weight * rate, axis=1) / np.sum(weight, axis=1)
