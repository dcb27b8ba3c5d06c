"""Prices with their derivatives, densities and position prices at one maturity, for a unit forward."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.interpolate import make_interp_spline

from marketron_bayes.arrays import Either, Scalar, Strikes
from marketron_bayes.dynamics.params import Params
from marketron_bayes.pricing.accurate import equation
from marketron_bayes.pricing.pde.equation import Resolution
from marketron_bayes.pricing.pde.price_axis import PriceAxis
from marketron_bayes.runtime import compiled

# Half the accurate pricer's nodes each way, since this runs for a hundred draws.
MEDIUM = Resolution(
    PriceAxis(61, -55.0, 30.0, 0.5, 1.0, 2.5), PriceAxis(17, -14.0, 8.0, 0.0, 4.0), 39, 5.2, 32
)


# Payoffs are computed in blocks of strikes, so that one compiled function serves any book.
STRIKE_BLOCK = 16
PRICED_STRIKES = 48  # the most on each side of the forward; further prices are interpolated


class IndexDistribution(NamedTuple):
    """The index at expiry. Each row of `masses` turns a payoff into one field of a `Valuation`, in their order."""

    masses: Float[Either, "5 x"]
    x: Float[Either, "x"]
    scale: Float[Either, ""]


class Valuation(NamedTuple):
    """Undiscounted marginal prices of out-of-the-money options, and their derivatives in today's state."""

    price: Strikes
    by_x: Strikes
    by_xx: Strikes
    by_y: Strikes
    by_signal: Strikes  # sigma_z times the derivative in theta; zero where the signal is averaged out
    x: Float[Either, "x"]  # nodes in log(S_T / F)
    mass: Float[Either, "x"]  # the risk-neutral probability of each
    scale: Float[Either, ""]


@compiled
def _distribution(p: Params, T: Scalar, r: Scalar, q: Scalar) -> IndexDistribution:
    pde = equation(p, T, r, q, MEDIUM)
    readouts = jnp.stack([pde.readout(order) for order in range(3)] + pde.hidden_readouts())
    masses = lax.map(pde.masses, readouts)[:, 0]
    return IndexDistribution(
        jnp.pad(masses, ((0, 5 - len(masses)), (0, 0))), pde.grid.x[0], pde.grid.scale[0, 0]
    )


_block_payoffs = compiled(lambda scale, k: MEDIUM.prices.payoffs(scale, k))


def strike_payoffs(scale: Scalar, k: Strikes) -> Float[np.ndarray, "x strike"]:
    """Out-of-the-money payoffs on the price axis of that `scale`."""
    blocks = np.pad(k, (0, -len(k) % STRIKE_BLOCK)).reshape(-1, STRIKE_BLOCK)
    return np.hstack([_block_payoffs(np.float64(scale), block) for block in blocks])[:, : len(k)]


def _at_strikes(masses: Float[np.ndarray, "5 x"], scale: Scalar, k: Strikes) -> Float[np.ndarray, "5 strike"]:
    """`masses` times the payoffs, which are costly. Their product is smooth in the strike, but for a kink at 0."""
    if len(k) <= PRICED_STRIKES:
        return masses @ strike_payoffs(scale, k)
    found = np.empty((len(masses), len(k)))
    for side in filter(np.any, (k < 0, k >= 0)):
        strikes, strike_index = np.unique(k[side], return_inverse=True)
        if len(strikes) <= PRICED_STRIKES:
            found[:, side] = (masses @ strike_payoffs(scale, strikes))[:, strike_index]
            continue
        position = np.arcsinh(k[side] / scale)
        knots = np.linspace(position.min(), position.max(), PRICED_STRIKES)
        exact = masses @ strike_payoffs(scale, scale * np.sinh(knots))
        found[:, side] = make_interp_spline(knots, exact, k=5, axis=1)(position)
    return found


def value(p: Params, T: Scalar, k: Strikes, r: Scalar, q: Scalar) -> Valuation:
    """One solve gives the law of the index, which prices any number of strikes."""
    masses, x, scale = map(np.asarray, _distribution(p, T, r, q))
    price, by_x, by_xx, by_y, by_signal = _at_strikes(masses, scale, k)
    return Valuation(price, by_x, by_xx, by_y, by_signal, x, masses[0], scale)


@compiled
def risk_premiums(
    p: Params, payoff: Float[Either, "x"], T: Scalar, r: Scalar, q: Scalar, size: Scalar
) -> Float[Array, "2"]:
    """The writer's and the buyer's price of `size` times `payoff`, per unit, less its marginal price; undiscounted.

    `payoff` is a sum of `strike_payoffs`. Calls and puts of one strike differ by a forward, which is hedged, so they
    carry the same premium.
    """
    pde = equation(p, T, r, q, MEDIUM)
    prices = lax.map(
        lambda held: pde.prices(payoff[:, None, None], held)[0, 0], jnp.stack([size, -size, 0.0])
    )
    return prices[:2] - prices[2]
