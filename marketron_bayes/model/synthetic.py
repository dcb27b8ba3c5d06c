"""Surfaces whose truth is known: from the model, or flat."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from marketron_bayes.dynamics.params import Params
from marketron_bayes.errors import InputError
from marketron_bayes.market.surface import Surface
from marketron_bayes.pricing.accurate import implied_vols

QUOTED_AT = pd.Timestamp("2024-01-02 16:00")
SPOT = 100.0


def build_surface(
    T: np.ndarray, k: np.ndarray, iv: np.ndarray, *, r: float, q: float, spread: float
) -> Surface:
    """A surface from arrays that broadcast to (expiry, strike). `spread` is ask less bid, in vol."""
    T, k, iv = (array.ravel() for array in np.broadcast_arrays(T, k, iv))
    forward = SPOT * np.exp((r - q) * T)
    quotes = {
        "expiry": (QUOTED_AT + pd.to_timedelta(np.round(T * 365), unit="D")).strftime("%Y-%m-%d"),
        "T": T,
        "forward": forward,
        "discount": np.exp(-r * T),
        "strike": forward * np.exp(k),
        "log_moneyness": k,
        "iv": iv,
        "iv_bid": iv - spread / 2,
        "iv_ask": iv + spread / 2,
    }
    stamp = QUOTED_AT.strftime("%Y-%m-%d %H:%M")
    return Surface(quotes=pd.DataFrame(quotes), spot=SPOT, quoted_at=stamp, underlying="SIMULATED")


def simulate_surface(
    params: Params,
    *,
    maturities: ArrayLike = (0.05, 0.08, 0.12, 0.17, 0.25, 0.33, 0.41, 0.49),
    strikes: int = 10,
    r: float = 0.02,
    q: float = 0.01,
    size: float = 0.0,
    noise: float = 0.001,
    spread: float = 0.001,
    seed: int = 0,
) -> Surface:
    """The model's own surface, by the accurate pricer, plus independent errors.

    Args:
        params: The truth.
        maturities: Years to each expiry.
        strikes: How many to an expiry, from -2.4 to 1.4 at-the-money standard deviations.
        r: The rate.
        q: The dividend yield.
        size: As in `implied_vols`.
        noise: The standard deviation of the errors, in vol (0.001 is 10 bp).
        spread: Ask less bid, in vol.
        seed: Seeds the errors.

    Returns:
        A `Surface` with a spot of 100, ready for `calibrate`.

    Example:
        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
        >>> len(mb.simulate_surface(p, maturities=(0.06, 0.2, 0.45)))
        30
    """
    if strikes < 2 or noise < 0 or spread < 0:
        raise InputError("A simulated surface needs at least 2 strikes, and no negative noise or spread.")
    if isinstance(seed, int | np.integer) and seed < 0:
        raise InputError(f"--seed must be a whole number of at least 0, not {seed!r}.")
    T = np.unique(np.asarray(maturities, dtype=float))[:, None]
    k = np.asarray(implied_vols(params, T, 0.0, r, q)) * np.sqrt(T) * np.linspace(-2.4, 1.4, strikes)
    iv = np.asarray(implied_vols(params, T, np.nan_to_num(k), r, q, size))
    iv = iv + noise * np.random.default_rng(seed).standard_normal(iv.shape)
    if not np.all(iv > spread / 2):
        raise InputError(
            "Some simulated vols are unresolved or not positive. Lower --noise and --spread (they are "
            "decimals: 0.001 is 0.1 vol points), or choose less extreme parameters."
        )
    return build_surface(T, k, iv, r=r, q=q, spread=spread)


def flat_surface() -> Surface:
    """The paper's Black-Scholes surface: 25% at strikes 90 to 110 and 0.25 to 1 year, r = 5%, q = 2%.

    Returns:
        A `Surface` with five strikes at each of four expiries, and no bid-ask spread.

    Example:
        >>> import marketron_bayes as mb
        >>> surface = mb.flat_surface()
        >>> len(surface), surface.quotes["iv"].unique().tolist()
        (20, [0.25])
    """
    r, q = 0.05, 0.02
    T = np.array([[0.25], [0.5], [0.75], [1.0]])
    k = np.log(np.linspace(90, 110, 5) / SPOT) - (r - q) * T
    return build_surface(T, k, np.array(0.25), r=r, q=q, spread=0.0)
