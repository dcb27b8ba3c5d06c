"""The expected mean variance under the pricing measure, from the price of the log contract.

With x = log(S_T / F), Ito's formula gives E[integral of sigma^2 dt] = 2 E[e^x - 1 - x].
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from marketron_bayes.arrays import Scalar
from marketron_bayes.dynamics.params import Params
from marketron_bayes.pricing.accurate import equation
from marketron_bayes.pricing.pde import Resolution
from marketron_bayes.pricing.price_axis import PriceAxis
from marketron_bayes.runtime import compiled

# A smooth payoff needs few nodes.
SMOOTH = Resolution(
    PriceAxis(41, -55.0, 30.0, 0.5, 1.0, 2.5), PriceAxis(11, -14.0, 8.0, 0.0, 4.0), 31, 5.2, 20
)
HALVED = math.log(0.5)


@compiled
def mean_variance(p: Params, T: Scalar, r: Scalar, q: Scalar) -> Float[Array, "2"]:
    """Its marginal price up to `T`, and the part of that which lies in strikes below half the forward."""
    pde = equation(p, T, r, q, SMOOTH)
    x, mass = pde.grid.x[0], pde.masses(pde.readout())[0]
    below = jnp.minimum(x - HALVED, 0.0)
    # E[e^x] is 1, and the grid's far calls would only add noise to it.
    return 2 * jnp.stack([-x, jnp.expm1(below) - below]) @ mass / T
