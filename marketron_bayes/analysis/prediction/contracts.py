"""The options to price: a grid of strikes and expiries, or a portfolio, placed in a run's market."""

import datetime
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market.portfolio import maturity, read_portfolio
from marketron_bayes.market.surface import Surface

Expiry = float | str | datetime.date
# The default strikes lie this many at-the-money standard deviations from the forward.
DEFAULT_DEVIATIONS = np.array([-2.0, -1.0, 0.0, 1.0])


def market_at(surface: Surface, T: float) -> dict[str, float]:
    """Rates, forward and at-the-money vol, interpolated between the expiries and constant beyond them."""
    expiries = surface.expiries
    market = {name: float(np.interp(T, expiries["T"], expiries[name])) for name in ("r", "q", "atm_iv")}
    return market | {
        "forward": surface.spot * np.exp((market["r"] - market["q"]) * T),
        "discount": np.exp(-market["r"] * T),
    }


def grid(
    surface: Surface, strikes: Sequence[float] | None, expiries: Sequence[Expiry] | None
) -> pd.DataFrame:
    """The out-of-the-money option at each strike and expiry; by default a few within the fitted range."""
    listed = surface.expiries["T"].to_numpy()
    maturities = (
        listed[[0, len(listed) // 2, -1]] if expiries is None else [maturity(surface, e) for e in expiries]
    )
    rows = []
    for T in np.unique(maturities):
        market = market_at(surface, T)
        usual = market["forward"] * np.exp(DEFAULT_DEVIATIONS * market["atm_iv"] * np.sqrt(T))
        for strike in [float(f"{level:.4g}") for level in usual] if strikes is None else strikes:
            rows.append(
                {
                    "T": T,
                    "strike": strike,
                    "type": "put" if strike < market["forward"] else "call",
                    "quantity": 1.0,
                }
            )
    return _checked(pd.DataFrame(rows, columns=["T", "strike", "type", "quantity"]))


def portfolio(surface: Surface, source: str | Path | pd.DataFrame) -> pd.DataFrame:
    """From a table with the columns `expiry` (or `T`), `strike`, `type` and `quantity`."""
    return _checked(read_portfolio(surface, source))


def _checked(options: pd.DataFrame) -> pd.DataFrame:
    if options.empty:
        raise InputError("There is no option to price. Give at least one strike and expiry.")
    bad = ~((options["strike"] > 0) & np.isfinite(options[["strike", "quantity"]].astype(float)).all(axis=1))
    if bad.any():
        raise InputError(
            f"Option {bad.to_numpy().argmax() + 1} needs a positive strike and a quantity, both as numbers."
        )
    return options
