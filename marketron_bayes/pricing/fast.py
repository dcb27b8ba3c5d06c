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
from jaxtyping import Array, Float

from marketron_bayes.arrays import Either, Payoffs, Scalar
from marketron_bayes.dynamics.params import Params
from marketron_bayes.pricing.inversion import guarded_total_vol
from marketron_bayes.pricing.pde import Equation, Maturities, Resolution
from marketron_bayes.pricing.price_axis import NARROW, PriceAxis
from marketron_bayes.pricing.stencils import chebyshev, lagrange
from marketron_bayes.runtime import compiled, require_float64

# By refinement: nodes in x, nodes in x for C0, nodes in y, time steps, lattice strikes, extra maturities.
LEVELS = ((26, 8, 20, 12, 14, 0), (38, 10, 34, 34, 16, 0), (50, 13, 46, 54, 20, 1), (68, 18, 58, 80, 24, 3))
# From refinement 1, in place of the first four, where vols are high: they fall fast, over a wide range.
FALLING = {1: (38, 20, 48, 51), 2: (42, 12, 64, 100), 3: (68, 36, 81, 140)}
# In place of LEVELS, for a spec that keeps the signal. A third factor makes nodes dear, and its second rate bends
# the term structure, which takes more maturities. `C0` then takes a third of the time steps. With fewer nodes in
# y, a fast memory is not resolved, and the error then oscillates with the parameters, which no emulator can learn.
WITH_SIGNAL = (
    (24, 8, 27, 18, 14, 0),
    (34, 8, 34, 30, 16, 2),
    (36, 8, 42, 48, 16, 2),
    (48, 12, 54, 72, 20, 3),
)
SIGNAL_NODES = (3, 5, 7, 7)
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

    @compiled
    def vols(self, p: Params) -> Float[Array, "point"]:
        """Implied vols, maturity by maturity, as one vector. They are finite for any admissible `p`."""
        at = self.maturities
        prices = Equation(p, at, self.resolution).prices(self.payoffs, self.size)
        s = guarded_total_vol(self.log_moneyness, prices, PRICE_FLOOR * at.scale[:, None])
        return (s / jnp.sqrt(at.T[:, None])).ravel()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SurfacePricer:
    """`pricer(params)` gives one implied vol a quote. It works under `jit`, `grad`, `jacfwd` and `vmap`."""

    lattice: Lattice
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
    x_nodes, premium_nodes, y_nodes, steps, strikes, extra = (WITH_SIGNAL if signal else LEVELS)[refinement]
    expiries = surface.expiries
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

    low, high = (
        min(-9 - refinement, math.floor(ladder[0]) - 6),
        max(5 + refinement, math.ceil(ladder[-1]) + 3),
    )
    # The potential bends over a fixed distance in x, so a wider distribution needs more nodes for C0.
    premium_nodes = min(x_nodes, premium_nodes * (1 + int(scale(listed).max() / 0.25)))
    prices, deviations_of_y = PriceAxis(x_nodes, low, high, 0.6, 1.0), (4.6, 4.4, 4.8, 5.2)[refinement]
    if refinement:
        # Feedback can turn a fall into a crash, and a crash into a rebound that calls feel. Both span a distance
        # in x, however narrow the distribution is. It is rounded, so that surfaces share compiled code.
        far = (20 + 5 * refinement) * (2.0 if scale(listed).max() < NARROW else 0.7)
        if expiries["atm_iv"].max() > HIGH_VOL:
            x_nodes, premium_nodes, y_nodes, steps = FALLING[refinement]
            if refinement == 2:  # time steps limit it, so it spends nothing on reaching further than 1 does
                far, deviations_of_y = far * 25 / 30, 4.3
        prices = PriceAxis(x_nodes, min(low, -far), max(high, far / 2), 0.6, 0.9, 1.5)
    resolution = Resolution(
        prices,
        PriceAxis(premium_nodes, low, high, 0.0, 4.0),
        y_nodes,
        deviations_of_y,
        steps,
        SIGNAL_NODES[refinement],
        steps // 3 if signal else None,
    )
    r, q = (np.interp(log_T, listed, expiries[name]) for name in "rq")
    at = Maturities(np.exp(log_T), r, q, scale(log_T))
    k = at.scale[:, None] * ladder
    payoffs = resolution.prices.payoffs(at.scale[:, None], k)
    return SurfacePricer(Lattice(at, k, payoffs, float(size) if size else None, resolution), to_quotes)
