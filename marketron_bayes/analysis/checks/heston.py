"""Heston's model fitted to the same quotes, as a benchmark. It needs the optional QuantLib."""

import importlib.util
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.optimize

from marketron_bayes.market.surface import Surface
from marketron_bayes.pricing.black import implied_total_vol

NAMES = ("v0", "kappa", "theta", "sigma", "rho")
LOWER, UPPER = np.array([1e-4, 0.01, 1e-4, 0.01, -0.999]), np.array([4.0, 60.0, 4.0, 15.0, 0.999])


def available() -> bool:
    return importlib.util.find_spec("QuantLib") is not None


def pricer(surface: Surface) -> Callable[..., np.ndarray]:
    """A function `vols(parameters, engine)` that gives Heston's implied vol of each quote.

    `engine(ql, model)` makes QuantLib's pricing engine, by default the analytic one. QuantLib counts whole days, so
    each vol is that of the nearest whole day.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # from its SWIG bindings
        import QuantLib as ql

    today, k = ql.Settings.instance().evaluationDate, surface.column("log_moneyness")
    days = np.maximum(np.round(365 * surface.column("T")), 1)
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    options = [
        ql.VanillaOption(
            ql.PlainVanillaPayoff(
                ql.Option.Put if moneyness < 0 else ql.Option.Call, float(np.exp(moneyness))
            ),
            ql.EuropeanExercise(today + int(day)),
        )
        for moneyness, day in zip(k, days, strict=True)
    ]

    def vols(
        parameters: np.ndarray, engine: Callable = lambda ql, model: ql.AnalyticHestonEngine(model, 96)
    ) -> np.ndarray:
        process = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(1.0)), *map(float, parameters))
        chosen = engine(ql, ql.HestonModel(process))
        for option in options:
            option.setPricingEngine(chosen)
        prices = np.maximum([option.NPV() for option in options], 1e-12)
        return np.nan_to_num(implied_total_vol(k, prices), nan=5.0) / np.sqrt(days / 365)

    return vols


def fit(surface: Surface, rows: Any = slice(None)) -> dict[str, Any]:
    """The least-squares fit in implied vol to the quotes `rows`, and its vols at all quotes."""
    vols, iv = pricer(surface), surface.column("iv")
    first, last = surface.expiries["atm_iv"].iloc[[0, -1]] ** 2
    guess = [first, 4.0, 1.3 * last, 6 * last**0.5, -0.7]
    start = np.clip(guess, 1.01 * LOWER.clip(0) + LOWER.clip(None, 0), 0.99 * UPPER)
    best = scipy.optimize.least_squares(
        lambda parameters: 100 * (vols(parameters) - iv)[rows],
        start,
        bounds=(LOWER, UPPER),
        x_scale=np.abs(start),
        diff_step=1e-5,
        ftol=1e-4,
        max_nfev=60,
    )
    return {
        "parameters": dict(zip(NAMES, best.x, strict=True)),
        "rmse_vol_points": np.sqrt(np.mean(best.fun**2)),
        "vols": vols(best.x),
    }


def refit_variance(parameters: Mapping[str, float], surface: Surface) -> dict[str, float]:
    """`parameters` with the least-squares `v0` of these quotes, and the other four as they are."""
    vols, iv, others = pricer(surface), surface.column("iv"), [parameters[name] for name in NAMES[1:]]
    best = scipy.optimize.minimize_scalar(
        lambda log_v0: np.sum((vols(np.array([np.exp(log_v0), *others])) - iv) ** 2),
        bounds=(np.log(LOWER[0]), np.log(UPPER[0])),
        options={"xatol": 1e-3},
    )
    return {**parameters, "v0": float(np.exp(best.x))}
