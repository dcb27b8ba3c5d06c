"""The expected mean variance under the pricing measure, which the log contract replicates.

With x = log(S_T / F), Ito's formula gives E[integral of sigma^2 dt] = 2 E[e^x - 1 - x]. Where feedback turns a fall
into a crash, the index reaches zero and both sides are infinite, so a grid's answer would say only where the grid ends.
Volatility therefore counts only up to the ceiling that the model's VIX has, and the integral is solved for directly.
"""

import functools
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from marketron_bayes.arrays import Scalar
from marketron_bayes.dynamics.params import Params
from marketron_bayes.pricing.pde.equation import Equation, Resolution
from marketron_bayes.pricing.pde.price_axis import PriceAxis
from marketron_bayes.pricing.vix_law import CEILING, counted_variance, volatility_maturities
from marketron_bayes.runtime import compiled

# An integral without a kink needs few nodes.
RESOLUTION = Resolution(
    PriceAxis(28, -50.0, 20.0, 0.5, 1.5, 2.0), PriceAxis(9, -16.0, 9.0, 0.0, 4.0), 36, 4.6, 18
)
LOG_HALF = math.log(0.5)


@functools.partial(compiled, static_argnames="resolution")
def mean_variance(
    p: Params, T: Scalar, r: Scalar, q: Scalar, ceiling: Scalar = CEILING, resolution: Resolution = RESOLUTION
) -> Float[Array, "2"]:
    """The marginal price of the mean variance up to `T`, and the part of that which accrues below half the forward.

    The `ceiling` is in index points.
    """
    at = volatility_maturities(p, *(jnp.reshape(value, 1) for value in (T, r, q)))
    pde = Equation(p, at, resolution, during=(0 * at.T, at.T))
    x, rate = pde.grid.x, counted_variance(p, pde.grid.y, ceiling) / 100**2
    crashed = jnp.clip(0.5 + (LOG_HALF - x) / (pde.grid.scale * resolution.prices.spacing), 0.0, 1.0)
    rates = jnp.stack([rate * jnp.ones_like(x), rate * crashed])
    return lax.map(lambda part: (pde.readout() * pde.accrued(part)).sum(), rates) / T
