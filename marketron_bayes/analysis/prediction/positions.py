"""What a writer asks, and a buyer bids, beyond the marginal price of options and of a book of them."""

import numpy as np
from scipy.interpolate import CubicSpline

from marketron_bayes.dynamics.params import Params
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing import black, valuation

PREMIUM_DRAWS = 9
# Each strike takes a nonlinear solve, so only this many of an expiry are solved, and any others are interpolated.
SOLVED_STRIKES = 7
SIDES = ("writer_price", "buyer_price")


def _solved_strikes(deviations: np.ndarray) -> np.ndarray:
    """The indices of up to SOLVED_STRIKES of these sorted distances from the money: both ends, and spread between."""
    chosen, position = [0, len(deviations) - 1], np.arcsinh(deviations)
    for target in np.linspace(position[0], position[-1], SOLVED_STRIKES)[1:-1]:
        distance = np.abs(position - target)
        distance[chosen] = np.inf
        chosen.append(int(distance.argmin()))
    return np.unique(chosen)


def position_premiums(
    points: list[Params],
    scales: np.ndarray,
    T: float,
    k: np.ndarray,
    vols: np.ndarray,
    quantities: np.ndarray | None,
    market: dict[str, float],
    size: float,
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The writer's and the buyer's price less the marginal one: of each option of one expiry, and of their book.

    Args:
        points: Posterior draws, over PREMIUM_DRAWS of which the median is taken.
        scales: The scale of each draw's price axis, as `valuation.value` gives it.
        T: The expiry, in years.
        k: Each option's log(K / F).
        vols: The model's vol of each option, or NaN where the grid does not resolve its price.
        quantities: How many of each the book holds; None if there is no book.
        market: From `contracts.market_at`.
        size: The position, in options or in books.
    """
    rows = np.arange(len(points))[:: max(1, len(points) // PREMIUM_DRAWS)][:PREMIUM_DRAWS]
    strikes, first, strike_of_option = np.unique(k, return_index=True, return_inverse=True)
    payoffs = {row: valuation.strike_payoffs(scales[row], strikes) for row in rows}
    terms = np.float64(T), market["r"], market["q"], np.float64(size)

    def premiums(basket: np.ndarray) -> np.ndarray:
        """The writer's and the buyer's premium for a `basket` that holds so many of each strike."""
        each = in_threads(
            lambda row: valuation.risk_premiums(points[row], payoffs[row] @ basket, *terms), rows
        )
        return market["discount"] * market["forward"] * np.median(each, axis=0)

    def single_option_premiums(indices: np.ndarray) -> np.ndarray:
        return np.array([premiums(1.0 * (np.arange(len(strikes)) == index)) for index in indices])

    by_strike, resolved = np.zeros((len(strikes), 2)), np.flatnonzero(np.isfinite(vols[first]))
    if len(resolved) > SOLVED_STRIKES:
        # Divided by vega, a premium is a change of implied vol, which varies slowly with the strike.
        deviations = strikes[resolved] / (market["atm_iv"] * np.sqrt(T))
        vega = black.vega(strikes[resolved], vols[first][resolved] * np.sqrt(T))[:, None]
        solved, position = _solved_strikes(deviations), np.arcsinh(deviations)
        in_vol = CubicSpline(position[solved], single_option_premiums(resolved[solved]) / vega[solved])(
            position
        )
        by_strike[resolved] = vega * np.column_stack([in_vol[:, 0].clip(min=0), in_vol[:, 1].clip(max=0)])
    elif len(resolved):
        by_strike[resolved] = single_option_premiums(resolved)
    book = np.zeros(2) if quantities is None else premiums(np.bincount(strike_of_option, quantities))
    return dict(zip(SIDES, by_strike[strike_of_option].T, strict=True)), dict(zip(SIDES, book, strict=True))
