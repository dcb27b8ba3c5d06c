"""The paper's pricer, as the yardstick for speed: explicit Euler on 70 x 50 nodes in 500 steps, a solve a quote.

It is written to be fair: compiled as one program, with second-order differences on the paper's box, `C0` shared
by the quotes of an expiry, and coefficients that do not change in time taken out of the loop.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import marketron_bayes as mb
from marketron_bayes.dynamics.coefficients import market_price_of_risk, memory_drift, ramp, variance
from marketron_bayes.pricing.inversion import guarded_total_vol
from marketron_bayes.pricing.stencils import interpolation


def _extend(field: Array) -> Array:
    """Add boundary nodes by linear extrapolation in x, and by reflection in y."""
    field = jnp.concatenate([2 * field[:1] - field[1:2], field, 2 * field[-1:] - field[-2:-1]])
    return jnp.hstack([field[:, :1], field, field[:, -1:]])


def certainty_equivalent(
    p: mb.Params,
    T: Array,
    r: Array,
    q: Array,
    payoff: Callable[[np.ndarray], Array],
    *,
    nodes: tuple[int, int] = (70, 50),
    steps: int = 500,
    half_widths: tuple[float, float] = (1.0, 1.5),
) -> Array:
    """`C` at today's state, from `payoff(x)` at expiry."""
    xs, zs = (np.linspace(-half, half, n) for half, n in zip(half_widths, nodes, strict=True))
    dx, dy, dt = xs[1] - xs[0], zs[1] - zs[0], T / steps
    x, y = xs[1:-1, None], p.value("y_0") + zs[1:-1]
    local, pull = variance(p, y), memory_drift(p, x, y)
    sigma, today = jnp.sqrt(local), market_price_of_risk(p, 0.0, x, y)
    times = T - dt * (np.arange(steps) + 0.5)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # faster in reverse mode than storing each term
    def step(C: Array, ramped: Array) -> tuple[Array, None]:
        E = _extend(C)
        sharpe = today + ramped / sigma
        C_y = (E[1:-1, 2:] - E[1:-1, :-2]) / (2 * dy)
        rate = (
            local / 2 * (E[2:, 1:-1] - 2 * C + E[:-2, 1:-1]) / dx**2
            + p.rho * sigma * (E[2:, 2:] - E[2:, :-2] - E[:-2, 2:] + E[:-2, :-2]) / (4 * dx * dy)
            + (E[1:-1, 2:] - 2 * C + E[1:-1, :-2]) / (2 * dy**2)
            + (r - q - local / 2) * (E[2:, 1:-1] - E[:-2, 1:-1]) / (2 * dx)
            + (pull - p.rho * sharpe + p.gamma * (1 - p.rho**2) / 2 * C_y) * C_y
            - sharpe**2 / (2 * p.gamma)
            - r * C
        )
        return C + dt * rate, None

    C, _ = lax.scan(step, jnp.broadcast_to(payoff(x), pull.shape), ramp(p, times) - ramp(p, 0.0))
    along_x, along_y = (interpolation(n, np.array((n - 1) / 2)) for n in C.shape)
    return along_x @ C @ along_y


def explicit_pricer(surface: mb.Surface, **grid: object) -> Callable[[mb.Params], Array]:
    """Implied vols of the writer's price at size 1, one a quote. `grid` goes to `certainty_equivalent`."""
    expiries = surface.expiries
    terms = expiries[["T", "r", "q"]].to_numpy()
    owner = np.searchsorted(terms[:, 0], surface.column("T"))
    T, r, q = terms[owner].T
    k = surface.column("log_moneyness")

    def vols(p: mb.Params) -> Array:
        @jax.checkpoint  # reverse mode would otherwise hold every step of every quote
        def solve(row: Array) -> Array:
            T, r, q, k, size = row
            strike, sign = jnp.exp(k + (r - q) * T), jnp.where(k < 0, -1.0, 1.0)
            return certainty_equivalent(
                p, T, r, q, lambda x: size * jnp.maximum(sign * (jnp.exp(x) - strike), 0.0), **grid
            )

        claims = np.stack([T, r, q, k, np.ones_like(k)], axis=1)
        values = lax.map(solve, np.concatenate([claims, np.pad(terms, ((0, 0), (0, 2)))]))
        prices = (values[: len(k)] - values[len(k) :][owner]) * np.exp(q * T)
        return guarded_total_vol(k, prices, 1e-9) / np.sqrt(T)

    return vols
