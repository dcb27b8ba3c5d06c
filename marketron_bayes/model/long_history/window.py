"""Which closes a long history takes, and whether they are enough to test k = mu."""

import numpy as np
import pandas as pd

from marketron_bayes.model.history.window import FEWEST_RETURNS, LONGEST_GAP, last_years

MOST_YEARS = 40.0
LEAST_YEARS, LEAST_RETURNS = 10, 2500  # either is enough for a verdict


def years_of(dates: pd.Index) -> float:
    return (dates[-1] - dates[0]).days / 365.25


def long_enough(dates: pd.Index) -> bool:
    """Whether closes on these dates can give a verdict on k = mu."""
    return years_of(dates) >= LEAST_YEARS - LONGEST_GAP / 365.25 or len(dates) > LEAST_RETURNS


def long_window(closes: pd.Series, years: float | None = None) -> pd.Series:
    """The closes of the last `years` years. By default all those since the last gap, up to MOST_YEARS."""
    if years is not None:
        return last_years(closes, years)
    gaps = np.flatnonzero((closes.index[1:] - closes.index[:-1]).days > LONGEST_GAP)
    if not gaps.size or len(closes) - gaps[-1] - 1 <= FEWEST_RETURNS:
        return last_years(closes, MOST_YEARS)
    window = last_years(closes.iloc[gaps[-1] + 1 :], MOST_YEARS)
    before, after = closes.index[gaps[-1] : gaps[-1] + 2]
    if window.index[0] == after:
        note = f"There is no close between {before:%Y-%m-%d} and {after:%Y-%m-%d}, so the history starts after that."
        window.attrs["warnings"] = [*window.attrs["warnings"], note]
    return window
