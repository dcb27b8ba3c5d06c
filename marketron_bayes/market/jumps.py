"""Tell errors in a price history, such as a split or a misplaced decimal point, from true crashes.

A crash comes with turbulent days around it, and no major index has lost more than about 40% in a day. An error
is larger than that, or stands alone among calm days. All sizes here are absolute log returns.
"""

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError

IMPOSSIBLE_RETURN = 1.0
BEYOND_ANY_CRASH = 0.55  # A 2:1 split is 0.69.
BEYOND_1987 = 0.27  # The S&P 500's worst day is 0.23, and a 4:3 split is 0.29.
LARGE_RETURN = 0.1
NEIGHBOURING_DAYS = 10
FEWEST_DAYS_AFTER = 5  # With fewer, it is too early to say that the market stayed calm.
TIMES_USUAL, TIMES_USUAL_IF_HUGE = (
    12,
    8,
)  # How many of its neighbours' typical returns make a return isolated.
MOST_STRAYS_IN_A_ROW = 5
LONGEST_CLOSURE_DAYS = 10


def _returns(closes: pd.Series) -> np.ndarray:
    """Log returns, with 0 across a gap in the history, where any change is possible."""
    gaps = np.asarray((closes.index[1:] - closes.index[:-1]).days)
    return np.where(gaps <= LONGEST_CLOSURE_DAYS, np.diff(np.log(closes.to_numpy(float))), 0.0)


def _typical_size(returns: np.ndarray) -> float:
    """The root mean square without the largest return, which may be the other half of an error."""
    sizes = np.sort(np.abs(returns))[:-1]
    return float(np.sqrt(np.mean(sizes**2))) if len(sizes) else 0.0


def _isolated(returns: np.ndarray) -> list[int]:
    """The positions of the large returns that the days around them do not explain."""
    if len(returns) < NEIGHBOURING_DAYS:
        return []
    found = []
    for day in np.flatnonzero(np.abs(returns) > LARGE_RETURN):
        before = returns[max(day - NEIGHBOURING_DAYS, 0) : day]
        after = returns[day + 1 : day + 1 + NEIGHBOURING_DAYS]
        size, usual = abs(returns[day]), max(_typical_size(before), _typical_size(after))
        multiple = TIMES_USUAL_IF_HUGE if size > BEYOND_ANY_CRASH else TIMES_USUAL
        if size > IMPOSSIBLE_RETURN or size > multiple * usual:
            found.append(int(day))
    return found


def stray_closes(closes: pd.Series) -> np.ndarray:
    """Mark the closes that leave the level of their neighbours for a few days at most, and then come back."""
    returns, stray = _returns(closes), np.zeros(len(closes), dtype=bool)
    jumps = _isolated(returns)
    while jumps:
        away = jumps.pop(0)
        back = jumps[0] if jumps else away
        cancels = abs(returns[away] + returns[back]) < abs(returns[away]) / 4
        if cancels and back - away <= MOST_STRAYS_IN_A_ROW:
            stray[away + 1 : jumps.pop(0) + 1] = True
        elif abs(returns[away]) > IMPOSSIBLE_RETURN and away in (0, len(returns) - 1):
            stray[0 if away == 0 else -1] = True
    return stray


def level_shift(closes: pd.Series, least: float = BEYOND_1987) -> str:
    """A sentence on the latest lasting jump of at least that size which is no crash; empty if there is none."""
    returns = _returns(closes)
    for day in reversed(_isolated(returns)):
        size, days_after = abs(returns[day]), len(returns) - 1 - day
        if size > least and (size > BEYOND_ANY_CRASH or days_after >= FEWEST_DAYS_AFTER):
            return (
                f"The close goes from {closes.iloc[day]:g} to {closes.iloc[day + 1]:g} on "
                f"{closes.index[day + 1]:%Y-%m-%d}, a factor of {np.exp(size):.3g} that the days around it do not "
                "explain, as after a split, a change of units or a join of two series."
            )
    return ""


def check_returns(closes: pd.Series) -> None:
    """Refuse closes with a jump that a model of returns would mistake for volatility."""
    if shift := level_shift(closes):
        raise InputError(f"{shift} Give adjusted closes of one series, or only those from that day on.")
