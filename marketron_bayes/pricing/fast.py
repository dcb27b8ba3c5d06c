"""The fast pricer: a whole surface at a cost that does not depend on how many quotes it has.

The PDE is solved at a few maturities, on grids scaled by the market's own volatility, for a fixed ladder of
strikes. The implied vols of that lattice are interpolated to the quotes by a constant matrix, polynomially in
log T and in standard deviations from the forward.
"""

import dataclasses
import math
import warnings
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from marketron_bayes.arrays import Either, Payoffs, Scalar
from marketron_bayes.dynamics.params import Params, with_followers
from marketron_bayes.pricing.grid_rule import (
    HIGH_VOL,
    LONG_MATURITY,
    GridSizes,
    grid_sizes,
    refinement_by_maturity,
)
from marketron_bayes.pricing.inversion import guarded_total_vol
from marketron_bayes.pricing.pde.equation import Equation, Maturities, Resolution
from marketron_bayes.pricing.pde.price_axis import PriceAxis
from marketron_bayes.pricing.pde.stencils import chebyshev, lagrange
from marketron_bayes.runtime import compiled, require_float64

PRICE_FLOOR = 1e-7  # in units of the market's total volatility
STRONG_RHO = (
    0.7  # beyond it, as beyond a long maturity or a high vol, one more refinement keeps the error under 10 bp
)


@runtime_checkable
class Quotes(Protocol):
    @property
    def expiries(self) -> pd.DataFrame: ...
    def column(self, name: str) -> Float[np.ndarray, "quote"]: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lattice:
    """Options at a few maturities and strikes. Its shape is all that compiled code depends on."""

    maturities: Maturities
    log_moneyness: Float[Either, "maturity strike"]
    payoffs: Payoffs
    size: Scalar | None
    resolution: Resolution = dataclasses.field(metadata={"static": True})
    one_by_one: bool = dataclasses.field(default=False, metadata={"static": True})  # which takes less memory

    @compiled
    def vols(self, p: Params) -> Float[Array, "point"]:
        """Implied vols, maturity by maturity, as one vector. They are finite for any admissible `p`."""
        at = self.maturities

        def solve(part: tuple[Maturities, Payoffs]) -> Array:
            return Equation(p, part[0], self.resolution).prices(part[1], self.size)

        if self.one_by_one:
            each = (
                Maturities(*(column[:, None] for column in at)),
                jnp.moveaxis(self.payoffs, 1, 0)[:, :, None],
            )
            prices = lax.map(solve, each)[:, 0]
        else:
            prices = solve((at, self.payoffs))
        s = guarded_total_vol(self.log_moneyness, prices, PRICE_FLOOR * at.scale[:, None])
        return (s / jnp.sqrt(at.T[:, None])).ravel()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tiers:
    """A lattice whose maturities are on different grids."""

    tiers: list[Lattice]

    def vols(self, p: Params) -> Float[Array, "point"]:
        return jnp.concatenate([tier.vols(p) for tier in self.tiers])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SurfacePricer:
    """`pricer(params)` gives one implied vol a quote. It works under `jit`, `grad`, `jacfwd` and `vmap`."""

    lattice: Lattice | Tiers
    to_quotes: Float[Either, "quote point"]
    assumes_mild_rho: bool = dataclasses.field(default=False, metadata={"static": True})

    def __call__(self, params: Params) -> Float[Array, "quote"]:
        require_float64()
        known = not isinstance(params.rho, jax.core.Tracer)
        if self.assumes_mild_rho and known and abs(float(params.rho)) > STRONG_RHO:
            warnings.warn(
                f"This pricer's grid suits |rho| up to {STRONG_RHO}; beyond, calls can be 10 bp off or more. "
                "Build it with surface_pricer(surface, near=params).",
                stacklevel=2,
            )
        return jnp.matmul(self.to_quotes, self.lattice.vols(with_followers(params)))


def suited_refinement(surface: Quotes, rho: Scalar = 0.0) -> int:
    """The refinement that these quotes need at this correlation, judged without pricing them."""
    longest, vol = surface.expiries[["T", "atm_iv"]].max()
    return int(longest > LONG_MATURITY) + int(vol > HIGH_VOL) + int(abs(rho) > STRONG_RHO)


def build_pricer(surface: Quotes, size: Scalar, refinement: int, signal: bool = False) -> SurfacePricer:
    expiries = surface.expiries
    high_vols = bool(expiries["atm_iv"].max() > HIGH_VOL)
    sizes = grid_sizes(refinement, high_vols=high_vols, signal=signal)
    listed = np.log(expiries["T"].to_numpy())
    count = math.ceil(2.2 + 0.95 * np.ptp(listed)) + sizes.extra_maturities
    log_T = chebyshev(listed[0], listed[-1], count) if count < len(listed) else listed
    log_vol = np.polyfit(listed, np.log(expiries["atm_iv"]), min(2, len(listed) - 1))

    def scale(log_T: np.ndarray) -> np.ndarray:
        return np.exp(np.polyval(log_vol, log_T) + log_T / 2)

    quoted = np.log(surface.column("T"))
    deviations = surface.column("log_moneyness") / scale(quoted)
    ladder = chebyshev(min(deviations.min(), -0.5), max(deviations.max(), 0.5), sizes.strikes)
    across = lagrange(log_T, quoted) if count < len(listed) else quoted[:, None] == listed
    to_quotes = (across[:, :, None] * lagrange(ladder, deviations)[:, None, :]).reshape(len(quoted), -1)

    r, q = (np.interp(log_T, listed, expiries[name]) for name in "rq")
    at, widest = Maturities(np.exp(log_T), r, q, scale(log_T)), scale(listed).max()
    k = at.scale[:, None] * ladder

    def lattice(level: int, rows: np.ndarray | slice) -> Lattice:
        chosen = Maturities(*(column[rows] for column in at))
        grid = grid_sizes(level, high_vols=high_vols, signal=signal, total_vol=widest)
        resolution = _resolution(grid, refinement, ladder, widest, signal)
        payoffs = resolution.prices.payoffs(chosen.scale[:, None], k[rows])
        return Lattice(
            chosen, k[rows], payoffs, float(size) if size else None, resolution, signal and bool(refinement)
        )

    if signal and refinement:
        levels = refinement_by_maturity(refinement, np.asarray(at.T))
        return SurfacePricer(
            Tiers([lattice(int(level), levels == level) for level in np.unique(levels)]), to_quotes
        )
    return SurfacePricer(lattice(refinement, slice(None)), to_quotes)


def pricer_on_same_grid(pricer: SurfacePricer, surface: Quotes) -> SurfacePricer:
    """A pricer for other quotes that shares the compiled code of `pricer`, and so its grid, or its coarsest one.

    Each expiry is solved for, in batches of that lattice's size. Nothing says that the grid suits these quotes,
    so the caller must audit it.
    """
    lattice = pricer.lattice.tiers[0] if isinstance(pricer.lattice, Tiers) else pricer.lattice
    batch, strikes = lattice.log_moneyness.shape
    T, r, q, vol = surface.expiries[["T", "r", "q", "atm_iv"]].to_numpy().T
    listed, position = Maturities(T, r, q, vol * np.sqrt(T)), np.searchsorted(T, surface.column("T"))
    deviations = surface.column("log_moneyness") / listed.scale[position]
    ladder = chebyshev(min(deviations.min(), -0.5), max(deviations.max(), 0.5), strikes)
    padded = np.pad(np.arange(len(T)), (0, -len(T) % batch), mode="edge")

    def lattice_at(rows: np.ndarray) -> Lattice:
        at = Maturities(*(column[rows] for column in listed))
        k = at.scale[:, None] * ladder
        payoffs = lattice.resolution.prices.payoffs(at.scale[:, None], k)
        return dataclasses.replace(lattice, maturities=at, log_moneyness=k, payoffs=payoffs)

    to_quotes = np.zeros((len(position), len(padded), strikes))
    to_quotes[np.arange(len(position)), position] = lagrange(ladder, deviations)
    tiers = Tiers([lattice_at(rows) for rows in padded.reshape(-1, batch)])
    return SurfacePricer(tiers, to_quotes.reshape(len(position), -1))


def _resolution(
    grid: GridSizes, refinement: int, ladder: np.ndarray, widest: float, signal: bool
) -> Resolution:
    """For strikes at the deviations `ladder`, and total volatilities up to `widest`."""
    low = min(-9 - refinement, math.floor(ladder[0]) - 6)
    high = max(5 + refinement, math.ceil(ladder[-1]) + 3)
    prices = PriceAxis(grid.x, low, high, 0.6, 1.0)
    if grid.crash_reach:
        prices = PriceAxis(
            grid.x, min(low, -grid.crash_reach), max(high, grid.crash_reach / 2), 0.6, 0.9, 1.5
        )
    premium = PriceAxis(grid.premium, low, high, 0.0, 4.0)
    premium_steps = grid.steps // 3 if signal else None
    return Resolution(prices, premium, grid.y, grid.y_reach, grid.steps, grid.signal, premium_steps)
