"""The fast pricer: a whole surface at a cost that does not depend on how many quotes it has.

The PDE is solved at a few maturities, on grids scaled by the market's own volatility, for a fixed ladder of
strikes. The implied vols of that lattice are interpolated to the quotes by a constant matrix, polynomially in
log T and in standard deviations from the forward.
"""

import dataclasses
import math
import warnings
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from marketron_bayes.arrays import Either, Payoffs, Scalar
from marketron_bayes.dynamics.params import Params
from marketron_bayes.pricing.inversion import guarded_total_vol
from marketron_bayes.pricing.pde import Equation, Maturities, Resolution
from marketron_bayes.pricing.price_axis import NARROW, PriceAxis
from marketron_bayes.pricing.stencils import chebyshev, lagrange
from marketron_bayes.runtime import compiled, require_float64


class Grid(NamedTuple):
    """Counts of nodes, and how far they reach from the forward and the memory's mean, in deviations."""

    x: int
    premium: int  # in x, for C0
    y: int
    steps: int
    y_reach: float
    x_reach: tuple[float, float] | None = (
        None  # where a crash is followed: for narrow and for wide distributions
    )
    signal: int = 7


# By refinement: the lattice's strikes and extra maturities, and its grid.
LEVELS = (
    (14, 0, Grid(26, 8, 20, 14, 4.6, signal=3)),
    (16, 0, Grid(38, 10, 34, 34, 4.4, (50, 17.5), 5)),
    (20, 1, Grid(48, 13, 46, 54, 4.8, (60, 21))),
    (24, 3, Grid(68, 18, 58, 80, 5.2, (70, 24.5))),
)
# In their place where vols are high: they fall fast, over a wide range, which also bends the far calls' term structure.
FALLING = (
    LEVELS[0],
    (16, 0, Grid(38, 20, 48, 51, 4.4, (50, 17.5), 5)),
    (20, 2, Grid(48, 16, 58, 80, 4.3, (50, 17.5))),
    (24, 3, Grid(68, 36, 81, 140, 5.2, (70, 24.5))),
)
# In place of LEVELS, for a spec that keeps the signal. Its second rate bends the term structure, which takes more
# maturities. With fewer nodes in y, a fast memory is not resolved, and the error then oscillates with the
# parameters, which no emulator can learn.
WITH_SIGNAL = (
    (14, 0, Grid(24, 8, 27, 18, 4.6, signal=3)),
    (16, 2, Grid(32, 8, 34, 30, 4.4, (50, 28), 5)),
    (16, 2, Grid(40, 8, 44, 48, 4.6, (50, 28))),
    (20, 3, Grid(48, 12, 56, 72, 4.8, (60, 33))),
)
# A third factor makes nodes dear, and errors grow with the maturity. So from refinement 1, maturities below the
# first of these take the grid before theirs, though never the coarsest, and those beyond the second the one after.
SHORT_AND_LONG = 0.06, 0.75
BEYOND = Grid(56, 12, 68, 102, 5.2, (70, 38))  # the one after the last
PRICE_FLOOR = 1e-7  # in units of the market's total volatility
# Passing any of these takes one more refinement to stay under 10 bp: benchmarks/accuracy.py measures it.
LONG_MATURITY, HIGH_VOL, STRONG_RHO = 0.75, 0.4, 0.7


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

        def solve(own: tuple[Maturities, Payoffs]) -> Array:
            return Equation(p, own[0], self.resolution).prices(own[1], self.size)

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
        return jnp.matmul(self.to_quotes, self.lattice.vols(params))


def suited_refinement(surface: Quotes, rho: Scalar = 0.0) -> int:
    """The refinement that these quotes need at this correlation, judged without pricing them."""
    longest, vol = surface.expiries[["T", "atm_iv"]].max()
    return int(longest > LONG_MATURITY) + int(vol > HIGH_VOL) + int(abs(rho) > STRONG_RHO)


def build_pricer(surface: Quotes, size: Scalar, refinement: int, signal: bool = False) -> SurfacePricer:
    expiries = surface.expiries
    levels = WITH_SIGNAL if signal else FALLING if expiries["atm_iv"].max() > HIGH_VOL else LEVELS
    strikes, extra, grid = levels[refinement]
    listed = np.log(expiries["T"].to_numpy())
    count = math.ceil(2.2 + 0.95 * np.ptp(listed)) + extra
    log_T = chebyshev(listed[0], listed[-1], count) if count < len(listed) else listed
    log_vol = np.polyfit(listed, np.log(expiries["atm_iv"]), min(2, len(listed) - 1))

    def scale(log_T: np.ndarray) -> np.ndarray:
        return np.exp(np.polyval(log_vol, log_T) + log_T / 2)

    quoted = np.log(surface.column("T"))
    deviations = surface.column("log_moneyness") / scale(quoted)
    ladder = chebyshev(min(deviations.min(), -0.5), max(deviations.max(), 0.5), strikes)
    across = lagrange(log_T, quoted) if count < len(listed) else quoted[:, None] == listed
    to_quotes = (across[:, :, None] * lagrange(ladder, deviations)[:, None, :]).reshape(len(quoted), -1)

    r, q = (np.interp(log_T, listed, expiries[name]) for name in "rq")
    at, widest = Maturities(np.exp(log_T), r, q, scale(log_T)), scale(listed).max()
    k = at.scale[:, None] * ladder

    def lattice(grid: Grid, rows: np.ndarray | slice) -> Lattice:
        own = Maturities(*(column[rows] for column in at))
        resolution = _resolution(grid, refinement, ladder, widest, signal)
        payoffs = resolution.prices.payoffs(own.scale[:, None], k[rows])
        return Lattice(
            own, k[rows], payoffs, float(size) if size else None, resolution, signal and bool(refinement)
        )

    if signal and refinement:
        grids = (*(level[-1] for level in WITH_SIGNAL), BEYOND)
        tiers = np.maximum(refinement - 1 + np.searchsorted(SHORT_AND_LONG, at.T), 1)
        lattices = [lattice(grids[tier], tiers == tier) for tier in np.unique(tiers)]
        return SurfacePricer(Tiers(lattices), to_quotes)
    return SurfacePricer(lattice(grid, slice(None)), to_quotes)


def _resolution(grid: Grid, refinement: int, ladder: np.ndarray, widest: float, signal: bool) -> Resolution:
    """For strikes at the deviations `ladder`, and total volatilities up to `widest`."""
    low = min(-9 - refinement, math.floor(ladder[0]) - 6)
    high = max(5 + refinement, math.ceil(ladder[-1]) + 3)
    prices = PriceAxis(grid.x, low, high, 0.6, 1.0)
    if grid.x_reach:
        # Feedback can turn a fall into a crash, and a crash into a rebound that calls feel. Both span a distance
        # in x, however narrow the distribution is. It is rounded, so that surfaces share compiled code.
        far = float(grid.x_reach[0] if widest < NARROW else grid.x_reach[1])
        prices = PriceAxis(grid.x, min(low, -far), max(high, far / 2), 0.6, 0.9, 1.5)
    # The potential bends over a fixed distance in x, so a wider distribution needs more nodes for C0.
    # The grids for high vols have them already.
    has_them = grid in (level[-1] for level in FALLING[1:])
    premium_nodes = grid.premium * (1 if has_them else 1 + int(widest / 0.25))
    premium = PriceAxis(min(grid.x, premium_nodes), low, high, 0.0, 4.0)
    premium_steps = grid.steps // 3 if signal else None
    return Resolution(prices, premium, grid.y, grid.y_reach, grid.steps, grid.signal, premium_steps)
