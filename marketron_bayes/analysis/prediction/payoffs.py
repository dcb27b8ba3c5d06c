"""The price of any European payoff, over a posterior's draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from marketron_bayes.analysis.prediction import contracts
from marketron_bayes.analysis.prediction.predict import extrapolation, points_of, quoted_range, valued_at
from marketron_bayes.analysis.prediction.result import PriceResult
from marketron_bayes.analysis.words import with_interval
from marketron_bayes.dynamics.params import Params
from marketron_bayes.errors import InputError
from marketron_bayes.market.portfolio import maturity
from marketron_bayes.market.surface import Surface
from marketron_bayes.pricing.accurate import EDGE_NODES
from marketron_bayes.pricing.payoffs import cells, probabilities
from marketron_bayes.pricing.valuation import MEDIUM
from marketron_bayes.runs.draws import band, draws_of
from marketron_bayes.runs.stored import Calibration
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.storage import plain

# A payoff gets a warning if more than these shares of its value come from such levels of the index.
MAX_SHARE_BEYOND_STRIKES = 0.5
MAX_SHARE_AT_GRID_ENDS = 0.01
Payoff = Callable[[Any], Any]


def _evaluated(payoff: Payoff, levels: np.ndarray) -> np.ndarray:
    """The payoff at each level of the index, whether or not the function is vectorized."""
    with np.errstate(all="ignore"):
        try:
            paid = payoff(levels.copy())
        except (TypeError, ValueError):  # as `max(S - K, 0)` does with an array
            paid = None
        if np.shape(paid) != levels.shape:
            paid = [payoff(level) for level in levels]
    paid = np.asarray(paid)
    if paid.shape != levels.shape or paid.dtype.kind not in "biuf":
        raise InputError("The payoff must return one real number for each level of the index.")
    if not np.isfinite(paid).all():
        raise InputError(
            f"The payoff is not finite at the level {levels[~np.isfinite(paid)][0]:.6g}. Define it at every "
            "positive level, or cap it."
        )
    return paid.astype(float)


def payoff_draws(
    points: list[Params], payoff: Payoff, T: float, market: dict[str, float], surface: Surface
) -> tuple[np.ndarray, list[str]]:
    """Each draw's price, and warnings if its value comes from where `surface` or the grid says little."""
    valued, axis = valued_at(points, T, np.zeros(1), market), MEDIUM.prices
    edges, paid = cells(
        lambda x: _evaluated(payoff, market["forward"] * np.exp(x)), axis, float(valued.scale.max())
    )
    x, (low, high) = (edges[1:] + edges[:-1]) / 2, quoted_range(surface, T)
    prices, weights, at_ends = [], np.zeros(len(x)), 0.0
    for mass, scale in zip(np.asarray(valued.mass), valued.scale, strict=True):
        worth = probabilities(axis, mass, float(scale), edges) * paid
        prices.append(market["discount"] * worth.sum())
        weights += np.abs(worth)
        ends = scale * axis.nodes[[EDGE_NODES, -1 - EDGE_NODES]]
        at_ends += np.abs(worth[(x < ends[0]) | (x > ends[1])]).sum()
    total, warnings = weights.sum() or 1.0, []
    if "maturity" in extrapolation(surface, T, 0.0):
        warnings.append("The expiry lies outside the fitted ones, so the price extrapolates.")
    if (share := weights[(x < low) | (x > high)].sum() / total) > MAX_SHARE_BEYOND_STRIKES:
        warnings.append(
            f"{share:.0%} of the value comes from levels beyond the fitted strikes, so it extrapolates."
        )
    if (share := at_ends / total) > MAX_SHARE_AT_GRID_ENDS:
        warnings.append(
            f"{share:.0%} of the value comes from the ends of the grid, so the price is unreliable and may be "
            "infinite. Cap the payoff."
        )
    return np.array(prices), warnings


def price(run: Calibration, payoff: Payoff, T: contracts.Expiry, *, draws: int = 100) -> PriceResult:
    """Today's marginal price of `payoff(S_T)`, paid at `T`; see docs/predict.md. It does not join the run.

    Args:
        run: A calibration.
        payoff: Of the index level at expiry, in any currency. It may have kinks and jumps.
        T: Years, or an ISO date.
        draws: How many posterior draws to price.

    Returns:
        The price's `median`, `lower` and `upper` ends of its 90% interval, `mean` and `sd`, and each draw's in
        `prices`. Beside them stand `T`, the `forward`, the `discount` factor, a `conclusion` and `warnings`.

    Example:
        >>> import marketron_bayes as mb
        >>> digital = mb.price(mb.load_run("my-run"), lambda S: S > 100, T=0.2, draws=4)
        >>> round(digital["median"], 1), len(digital["prices"])
        (0.5, 4)
    """
    if not isinstance(run, Calibration):
        raise InputError(f"price needs a calibration, not {type(run).__name__}. Use calibrate or load_run.")
    if not callable(payoff):
        raise InputError("The payoff must be a function of the index level, as in lambda S: S > 3000.")
    if not draws >= 2:
        raise InputError("draws must be at least 2.")
    years = maturity(run.surface, T)
    market = contracts.market_at(run.surface, years)
    cache_compiled_code()
    prices, warnings = payoff_draws(points_of(draws_of(run), draws), payoff, years, market, run.surface)
    if not run.summary["converged"]:
        warnings.insert(0, "This run failed its diagnostics. Its summary says how.")
    if run.spec.size:
        warnings.append(
            f"The run matched quotes to prices at size {run.spec.size:g}, but this is the marginal one."
        )
    result = band(prices) | {"mean": prices.mean(), "sd": prices.std(ddof=1)}
    conclusion = (
        f"The payoff, due in {years:.3g} years, is worth {with_interval(result, '.5g')}. That interval is of the "
        "parameters alone, without the model's error."
    )
    terms = {"T": years, "forward": market["forward"], "discount": market["discount"]}
    return PriceResult(
        plain({"conclusion": [conclusion], "warnings": warnings} | terms | result | {"prices": prices})
    )
