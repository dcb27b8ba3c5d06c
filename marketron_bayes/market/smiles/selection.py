"""Choose expiries and strikes that cover the surface evenly, so that no dense corner outweighs the rest."""

import dataclasses

import numpy as np
import pandas as pd

from marketron_bayes.market import clock
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import SCORING_SELECTION, Selection
from marketron_bayes.market.smiles.arrays import arrays, count_by_maturity, rows_by_maturity

ROUNDING = 1e-9
FEWEST_STRIKES = 3
# Monthlies trade most, so one is chosen unless the gap that it fills is less than half as large as another's.
MONTHLY_PREFERENCE = 2.0
# The longer expiries that are kept to score a fit lie nearest to these multiples of its last maturity.
LONGER_MULTIPLES = np.array([1.5, 2.0, 4.0])


def deviations(smiles: pd.DataFrame) -> np.ndarray:
    """Log-moneyness in at-the-money standard deviations."""
    years, k, iv = arrays(smiles, "T", "log_moneyness", "iv")
    at_the_money = np.empty(len(smiles))
    for rows in rows_by_maturity(years):
        at_the_money[rows] = np.interp(0.0, k[rows], iv[rows])
    return k / (at_the_money * np.sqrt(years))


def select(smiles: pd.DataFrame, selection: Selection, log: LoadLog, *, of_vix: bool = False) -> pd.DataFrame:
    """The quotes that make the surface. `smiles` is sorted by `T` and strike."""
    years, sd = smiles["T"].to_numpy(), deviations(smiles)
    low, high = selection.min_maturity, selection.max_maturity
    in_maturity_window = (low - ROUNDING <= years) & (years <= high + ROUNDING)
    if len(smiles) and not in_maturity_window.any():
        span = " to ".join(dict.fromkeys(f"{T:.3g}" for T in (years.min(), years.max())))
        raise log.refusal(
            f"No usable expiry is {low:g} to {high:g} years away; the source's are at {span} years",
            "Widen the window with --min-maturity and --max-maturity.",
            shows_columns=not 1 / 365 < np.median(years) < 10,
        )
    in_strike_window = (selection.min_sd - ROUNDING <= sd) & (sd <= selection.max_sd + ROUNDING)
    fewest = min(FEWEST_STRIKES, selection.strikes)
    faults = {
        "outside the maturity window": ~in_maturity_window,
        "no quote near the money": count_by_maturity(years, np.abs(sd) <= 1) == 0,
        "outside the strike window": ~in_strike_window,
        "too few strikes in the expiry": count_by_maturity(years, in_strike_window) < fewest,
    }
    usable = np.flatnonzero(~np.any(list(faults.values()), axis=0))
    if len(usable):
        expiries = [usable[rows] for rows in rows_by_maturity(years[usable])]
        first_rows = [rows[0] for rows in expiries]
        # The VIX's monthlies expire 30 days before the index's.
        monthly = clock.is_monthly(smiles["expiry"].iloc[first_rows] + 30 * of_vix * clock.DAY)
        chosen_years = _spread_expiries(years[first_rows], monthly.to_numpy(), selection)
        chosen = np.zeros(len(smiles), dtype=bool)
        for rows in (rows for rows in expiries if years[rows[0]] in chosen_years):
            chosen[rows[_spread_strikes(sd[rows], selection.strikes)]] = True
        faults |= {
            "between selected expiries": ~np.isin(years, chosen_years),
            "between selected strikes": ~chosen,
        }
    return log.drop_each(smiles, faults)


def select_longer(smiles: pd.DataFrame, selection: Selection) -> pd.DataFrame:
    """The quotes of a few expiries beyond the selection's window, with its strikes. There may be none.

    Those expiries lie within the scoring window, unless even the first is beyond it.
    """
    longer = smiles[smiles["T"] > selection.max_maturity + ROUNDING]
    every_expiry = dataclasses.replace(
        selection, max_maturity=np.inf, max_expiries=len(smiles) + 1, min_expiry_gap=0.0
    )
    if longer.empty or (usable := select(longer, every_expiry, LoadLog())).empty:
        return smiles[:0]
    years = usable["T"].unique()
    years = years[years <= max(SCORING_SELECTION.max_maturity, years[0])]
    distance = np.abs(np.log(years[:, None] / (selection.max_maturity * LONGER_MULTIPLES)))
    return usable[usable["T"].isin(years[distance.argmin(axis=0)])]


def _spread_expiries(years: np.ndarray, monthly: np.ndarray, selection: Selection) -> np.ndarray:
    """The first and the last, and then always the one furthest in sqrt(T) from those already chosen."""
    chosen = [years[0]]
    while len(chosen) < selection.max_expiries:
        gap = np.abs(years[:, None] - chosen).min(axis=1)
        free = (gap > 0) & (gap >= selection.min_expiry_gap - ROUNDING)
        if not free.any():
            break
        distance = np.abs(np.sqrt(years)[:, None] - np.sqrt(chosen)).min(axis=1)
        if len(chosen) > 1:
            distance *= np.where(monthly, MONTHLY_PREFERENCE, 1.0)
        chosen.append(years[np.argmax(distance * free)])
    return np.array(chosen)


def _spread_strikes(sd: np.ndarray, count: int) -> np.ndarray:
    """The positions nearest to `count` even steps, the step closest to the money being moved onto it."""
    if len(sd) <= count:
        return np.arange(len(sd))
    targets = np.linspace(sd[0], sd[-1], count)
    if sd[0] < 0 < sd[-1] and count != 2:
        inner = slice(1, -1) if count > 2 else slice(None)
        targets[inner][np.argmin(np.abs(targets[inner]))] = 0.0
    free = np.ones(len(sd), dtype=bool)
    for target in sorted(targets, key=lambda target: np.abs(sd - target).min()):
        free[np.argmin(np.where(free, np.abs(sd - target), np.inf))] = False
    return np.flatnonzero(~free)
