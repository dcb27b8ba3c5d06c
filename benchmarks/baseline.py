"""The yardstick for speed: the paper's explicit scheme, on its box and grid, with a solve for each quote.

It is put together to be fair: compiled as one program, with `C0` shared by the quotes of an expiry, and without
the checks that `implied_vols` adds to a scheme.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import marketron_bayes as mb
from marketron_bayes.pricing.inversion import guarded_total_vol
from marketron_bayes.pricing.schemes.explicit import march
from marketron_bayes.pricing.schemes.grid import PAPER, SchemeGrid, terms


def explicit_pricer(surface: mb.Surface, grid: SchemeGrid = PAPER) -> Callable[[mb.Params], Array]:
    """Implied vols of the writer's price at size 1, one a quote."""
    expiries = surface.expiries[["T", "r", "q"]].to_numpy()
    owner = np.searchsorted(expiries[:, 0], surface.column("T"))
    T, r, q = expiries[owner].T
    k = surface.column("log_moneyness")

    def vols(p: mb.Params) -> Array:
        @jax.checkpoint  # reverse mode would otherwise hold every step of every quote
        def solve(row: Array) -> Array:
            T, r, q, k, size = row
            payoff = size * grid.payoff(jnp.exp(k + (r - q) * T), jnp.where(k < 0, -1.0, 1.0))
            return grid.today(march(terms(p, grid, T, r, q), payoff))

        claims = np.stack([T, r, q, k, np.ones_like(k)], axis=1)
        values = lax.map(solve, np.concatenate([claims, np.pad(expiries, ((0, 0), (0, 2)))]))
        prices = (values[: len(k)] - values[len(k) :][owner]) * np.exp(q * T)
        return guarded_total_vol(k, prices, 1e-9) / np.sqrt(T)

    return vols
