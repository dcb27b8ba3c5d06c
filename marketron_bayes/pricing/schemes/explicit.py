"""The paper's explicit scheme: central differences, and Euler steps. It is differentiable, as the paper's is."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from marketron_bayes.arrays import Scalar
from marketron_bayes.pricing.schemes.grid import Coefficients, Plane, Planes
from marketron_bayes.runtime import compiled


def _extend(C: Plane) -> Float[Array, "x+2 y+2"]:
    """Add the box's edges by linear extrapolation in x, and by reflection in y."""
    wide = jnp.concatenate([2 * C[:1] - C[1:2], C, 2 * C[-1:] - C[-2:-1]])
    return jnp.hstack([wide[:, :1], wide, wide[:, -1:]])


@compiled
def march(at: Coefficients, payoff: Plane) -> Plane:
    """Today's `C`, from `payoff` at expiry."""
    dx, dy, variance = at.dx, at.dy, at.sigma**2

    @functools.partial(jax.checkpoint, prevent_cse=False)  # faster in reverse mode than storing each term
    def step(C: Plane, ramped: Scalar) -> tuple[Plane, None]:
        E = _extend(C)
        drift, source = at.drift_and_source(ramped)
        C_y = (E[1:-1, 2:] - E[1:-1, :-2]) / (2 * dy)
        rate = (
            variance / 2 * (E[2:, 1:-1] - 2 * C + E[:-2, 1:-1]) / dx**2
            + at.rho * at.sigma * (E[2:, 2:] - E[2:, :-2] - E[:-2, 2:] + E[:-2, :-2]) / (4 * dx * dy)
            + (E[1:-1, 2:] - 2 * C + E[1:-1, :-2]) / (2 * dy**2)
            + at.x_drift * (E[2:, 1:-1] - E[:-2, 1:-1]) / (2 * dx)
            + (drift + at.aversion / 2 * C_y) * C_y
            - source
            - at.r * C
        )
        return C + at.dt * rate, None

    return lax.scan(step, payoff, at.ramps)[0]


def solve(at: Coefficients, payoffs: Planes) -> Planes:
    return np.stack([march(at, payoff) for payoff in payoffs])


def longest_step(at: Coefficients) -> float:
    """Von Neumann's limits for the diffusion and for the drift of y. The quadratic term can lower them."""
    diffusion = (at.sigma.max() / at.dx) ** 2 + 1 / at.dy**2
    return float(1 / max(diffusion, np.max(at.drift_and_source(0.0)[0] ** 2)))
