"""Choose expiries and strikes that cover the surface evenly, so that no dense corner outweighs the rest."""

import numpy as np
import pandas as pd

from marketron_bayes.market import clock
from marketron_bayes.market.ledger import Ledger
from marketron_bayes.market.options import Selection

ROUNDING = 1e-9
FEWEST_STRIKES = 3
MONTHLY_PREFERENCE = 2.0  # monthlies trade most, so one wins unless it fills a gap less than half as large


def deviations(smiles: pd.DataFrame) -> pd.Series:
    """Log-moneyness in at-the-money standard deviations."""
    at_the_money = {T: np.interp(0.0, s["log_moneyness"], s["iv"]) for T, s in smiles.groupby("T")}
    return smiles["log_moneyness"] / (smiles["T"].map(at_the_money).astype(float) * np.sqrt(smiles["T"]))


def select(
    smiles: pd.DataFrame, selection: Selection, ledger: Ledger, *, of_vix: bool = False
) -> pd.DataFrame:
    low, high = selection.min_maturity, selection.max_maturity
    inside = smiles["T"].between(low - ROUNDING, high + ROUNDING)
    if len(smiles) and not inside.any():
        span = " to ".join(dict.fromkeys(f"{T:.3g}" for T in (smiles["T"].min(), smiles["T"].max())))
        raise ledger.refusal(
            f"No usable expiry is {low:g} to {high:g} years away; the source's are at {span} years",
            "Widen the window with --min-maturity and --max-maturity.",
        )
    smiles = ledger.drop(smiles, ~inside, "outside the maturity window")
    smiles = smiles.assign(sd=deviations(smiles))
    anchored = smiles["sd"].abs().groupby(smiles["T"]).transform("min") <= 1
    smiles = ledger.drop(smiles, ~anchored, "no quote near the money")
    inside = smiles["sd"].between(selection.min_sd - ROUNDING, selection.max_sd + ROUNDING)
    smiles = ledger.drop(smiles, ~inside, "outside the strike window")
    thin = smiles.groupby("T")["T"].transform("size") < min(FEWEST_STRIKES, selection.strikes)
    smiles = ledger.drop(smiles, thin, "too few strikes in the expiry")
    if smiles.empty:
        return smiles

    series = smiles.drop_duplicates("T")
    # The VIX's monthlies expire 30 days before the index's.
    monthly = clock.is_monthly(series["expiry"] + 30 * of_vix * clock.DAY)
    years = _spread_expiries(series["T"].to_numpy(), monthly.to_numpy(), selection)
    smiles = ledger.drop(smiles, ~smiles["T"].isin(years), "between selected expiries")
    kept = [
        sd.index[_spread_strikes(sd.to_numpy(), selection.strikes)] for _, sd in smiles.groupby("T")["sd"]
    ]
    return ledger.drop(smiles, ~smiles.index.isin(np.concatenate(kept)), "between selected strikes")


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
