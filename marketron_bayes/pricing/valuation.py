"""Prices with their derivatives, densities and position prices at one maturity, for a unit forward."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from marketron_bayes.arrays import Either, Scalar, Strikes
from marketron_bayes.dynamics.params import Params
from marketron_bayes.pricing.accurate import equation
from marketron_bayes.pricing.pde import Resolution
from marketron_bayes.pricing.price_axis import PriceAxis
from marketron_bayes.runtime import compiled

# Half the accurate pricer's nodes each way, since this runs for a hundred draws.
MEDIUM = Resolution(
    PriceAxis(61, -55.0, 30.0, 0.5, 1.0, 2.5), PriceAxis(17, -14.0, 8.0, 0.0, 4.0), 39, 5.2, 32
)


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
def value(p: Params, T: Scalar, k: Strikes, r: Scalar, q: Scalar) -> Valuation:
    pde = equation(p, T, r, q, MEDIUM)
    readouts = jnp.stack([pde.readout(order) for order in range(3)] + pde.hidden_readouts())
    masses = lax.map(pde.masses, readouts)[:, 0]
    prices = masses @ MEDIUM.prices.payoffs(pde.grid.scale[0], k)
    price, by_x, by_xx, by_y, by_signal = jnp.pad(prices, ((0, 5 - len(prices)), (0, 0)))
    return Valuation(price, by_x, by_xx, by_y, by_signal, pde.grid.x[0], masses[0], pde.grid.scale[0, 0])


@compiled
def risk_premium(
    p: Params, T: Scalar, k: Strikes, quantities: Strikes, r: Scalar, q: Scalar, size: Scalar
) -> Scalar:
    """What the writer of `size` baskets of options asks per basket above its marginal price, undiscounted.

    Calls and puts of one strike differ by a forward, which is hedged, so they carry the same premium.
    """
    pde = equation(p, T, r, q, MEDIUM)
    basket = (MEDIUM.prices.payoffs(pde.grid.scale, k[None]) @ quantities)[..., None]
    sized, marginal = lax.map(lambda held: pde.prices(basket, held)[0, 0], jnp.stack([size, 0.0]))
    return sized - marginal
