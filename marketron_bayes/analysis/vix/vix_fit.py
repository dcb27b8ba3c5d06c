"""The model's VIX futures and smiles beside the market's, whether or not those were fitted."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.dynamics.params import Params
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.terms.vix_options import mean_quotes, misses
from marketron_bayes.pricing import black
from marketron_bayes.pricing.vix_pricer import LEVELS, PRICE_FLOOR, VixPricer, VixQuotes, share_of_tolerance
from marketron_bayes.runs.draws import band

AUDITED_DRAWS = 3  # The pricer's grid is checked on this many draws.
CEILING_DRAWS = 8  # The effect of the VIX's ceiling is measured on this many.
MAX_CEILING_EFFECT = (
    1.0  # A ceiling whose doubling moves the smiles by more vol points than this gets a warning.
)


def tabulated(market: Surface, model: VixQuotes) -> dict[str, Any]:
    """A row for each future and each option, with the band of the model's draws, and the errors of their mean."""
    futures = market.expiries[["expiry", "T", "forward"]].rename(columns={"forward": "market"})
    smiles = market.quotes[["expiry", "T", "strike", "log_moneyness", "iv", "iv_bid", "iv_ask"]]
    return misses(market, model) | {
        "futures": futures.assign(**band(model.futures)).to_dict("records"),
        "smiles": smiles.assign(**band(model.vols)).to_dict("records"),
    }


def in_words(tables: dict[str, Any]) -> str:
    """How far off the model is, and where."""
    futures, smiles = (pd.DataFrame(tables[name]) for name in ("futures", "smiles"))
    spread, residuals = (
        100 * (smiles["iv_ask"] - smiles["iv_bid"]).mean(),
        100 * (smiles["median"] - smiles["iv"]),
    )
    worst = smiles.iloc[residuals.abs().argmax()]
    return (
        f"The model misses the {len(futures)} VIX futures by {tables['vix_futures_rmse']:.2f} index points, and the "
        f"{len(smiles)} VIX options by {tables['vix_rmse_vol_points']:.1f} vol points (RMSE)"
        + (f", against a mean bid-ask spread of {spread:.1f}. " if spread else ". ")
        + f"Its vols lie from {residuals.min():+.1f} to {residuals.max():+.1f} points off, and furthest at the strike "
        f"{worst['strike']:g}, {worst['T']:.2f} years out."
    )


def beside_market(points: list[Params], market: Surface, index: Surface, ceiling: float) -> dict[str, Any]:
    """The model's VIX at the parameters `points` beside the `market`: the `tabulated` rows, words and warnings.

    It is priced on the first grid that passes its audit.
    """
    pricer, error = _audited(
        points[:: max(1, len(points) // AUDITED_DRAWS)][:AUDITED_DRAWS], market, index, ceiling
    )
    model = pricer.each(points)
    result = tabulated(market, model) | {"ceiling": _ceiling(pricer, points)}
    result |= {"futures_pricing_error": error[0], "pricing_error_vol_points": 100 * error[1]}
    return {"conclusion": [in_words(result)], "warnings": _warnings(market, model, result, error)} | result


def _audited(
    points: list[Params], market: Surface, index: Surface, ceiling: float
) -> tuple[VixPricer, tuple[float, float]]:
    """The coarsest pricer that is accurate at these points, and its errors in a future and in a vol."""
    pricers = [VixPricer.of(market, index, ceiling, level) for level in range(1, len(LEVELS))]
    accurate = pricers[0].accurate(points, stride=len(points))
    for pricer in pricers:
        if share_of_tolerance(*(error := pricer.errors(points, accurate))) <= 1:
            break
    return pricer, error


def _ceiling(pricer: VixPricer, points: list[Params]) -> dict[str, float]:
    """What twice the ceiling would change, as root mean squares."""
    few = points[:: max(1, len(points) // CEILING_DRAWS)][:CEILING_DRAWS]
    current, raised = (
        mean_quotes(each.each(few))
        for each in (pricer, dataclasses.replace(pricer, ceiling=2 * pricer.ceiling))
    )
    futures, vols = (np.sqrt(np.mean((high - low) ** 2)) for low, high in zip(current, raised, strict=True))
    return {"level": float(pricer.ceiling), "futures_change": futures, "change_vol_points": 100 * vols}


def _warnings(
    market: Surface, model: VixQuotes, result: dict[str, Any], error: tuple[float, float]
) -> list[str]:
    warnings, ceiling = [], result["ceiling"]
    if share_of_tolerance(*error) > 1:
        warnings.append(
            f"Even the finest grid is off by {error[0]:.2f} index points in a VIX future, and by "
            f"{100 * error[1]:.1f} vol points in an option. Smaller differences mean nothing."
        )
    if ceiling["change_vol_points"] > MAX_CEILING_EFFECT:
        warnings.append(
            f"The model can crash, which leaves its VIX at the ceiling of {ceiling['level']:g}. That is a convention: "
            f"at the same parameters, twice that ceiling moves the VIX smiles by {ceiling['change_vol_points']:.1f} "
            f"vol points and the futures by {ceiling['futures_change']:.2f} index points."
        )
    total = np.median(model.vols, axis=0) * np.sqrt(market.column("T"))
    if count := int(np.sum(black.otm_price(market.column("log_moneyness"), total) < 2 * PRICE_FLOOR)):
        warnings.append(
            f"{count} of the VIX options are all but worthless in the model. They count as worth {PRICE_FLOOR:g} of "
            "the future, so their vols understate the model's error."
        )
    return warnings
