"""The VIX at a future date as a function of the state, and the futures and options on it.

    VIX_T^2 = 100^2 / D  E[integral of sigma^2 from T to T + D | the state at T],    D = 30 days,

which is what a strip of index options that expire at T + D replicates. So that expectation is solved backwards
under their pricing measure, whose `C0` starts at T + D. A claim on the VIX expires at T, and its own `C0` starts
there: its density is carried forward on the same nodes, and prices all strikes.

Where feedback turns a fall into a crash, the index reaches zero and the integral is infinite. So volatility counts
only up to a ceiling, at which a crash leaves the VIX. That is a convention, and long calls depend on it.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from marketron_bayes.arrays import ByMaturity, Either, Field, Numbers, Scalar
from marketron_bayes.dynamics.coefficients import variance
from marketron_bayes.dynamics.params import Params
from marketron_bayes.pricing.pde.equation import Equation, Maturities, Resolution
from marketron_bayes.pricing.pde.memory_axis import reach
from marketron_bayes.pricing.pde.signal_axis import hermite
from marketron_bayes.pricing.pde.stencils import lagrange

WINDOW = 30 / 365
CEILING = 300.0  # in index points: over three times the VIX's highest close
MAX_PRICE_SCALE = 0.08  # the price axis grows no wider, since feedback acts over a fixed distance in x
POINTS_PER_CELL = 3  # payoffs are summed on a finer grid than the PDE's
STENCIL_REACH = 3  # the nodes on each side from which those points are interpolated


class VixGrid(NamedTuple):
    resolution: Resolution  # its steps are those up to the expiry
    window_steps: int

    @property
    def window(self) -> Resolution:
        return dataclasses.replace(self.resolution, steps=self.window_steps)


class VixDistribution(NamedTuple):
    """The VIX in points at each expiry, on points of the state, and the probability of each."""

    level: Float[Array, "maturity point"]
    mass: Float[Array, "maturity point"]

    def futures(self) -> ByMaturity:
        return (self.mass * self.level).sum(axis=1)

    def options(self, k: Float[Either, "maturity strike"]) -> Float[Array, "maturity strike"]:
        """Undiscounted out-of-the-money prices at log(K / future) = `k`, as shares of the future."""
        gain = (self.level / self.futures()[:, None])[:, None] - jnp.exp(k)[..., None]
        return (jnp.maximum(jnp.where(k < 0, -1.0, 1.0)[..., None] * gain, 0.0) * self.mass[:, None]).sum(
            axis=2
        )


def counted_variance(p: Params, y: Numbers, ceiling: Scalar) -> Array:
    """sigma^2 in squared index points, levelling off smoothly at the ceiling."""
    square = 100**2 * variance(p, y)
    return square / jnp.sqrt(jnp.hypot(1.0, (square / ceiling**2) ** 2))


def volatility_maturities(p: Params, T: ByMaturity, r: ByMaturity, q: ByMaturity) -> Maturities:
    """These maturities, with the scale of the price axis that suits a claim on the volatility."""
    x_variance = reach(p, T).x_variance
    return Maturities(T, r, q, jnp.sqrt(x_variance / (1 + x_variance / MAX_PRICE_SCALE**2)))


def _vix_level(strip: Equation, ceiling: Scalar) -> Field:
    accrued = strip.accrued(counted_variance(strip.p, strip.grid.y, ceiling))
    return jnp.sqrt(jnp.clip(accrued / WINDOW, 0.01, ceiling**2))


def law(
    p: Params, T: ByMaturity, r: ByMaturity, q: ByMaturity, ceiling: Scalar, grid: VixGrid
) -> VixDistribution:
    later = volatility_maturities(p, T + WINDOW, r, q)
    claim = Equation(p, later, grid.resolution, during=(0 * T, T))
    logs = jnp.log(_vix_level(Equation(p, later, grid.window, during=(T, later.T)), ceiling))
    mass = claim.density(claim.readout())
    # An option's kink crosses the grid at no fixed place, so both fields are interpolated to finer points.
    for axis, refine in ((0, _refine_uniform_axis), (1, _refine_signal_axis), (3, _refine_uniform_axis)):
        logs, mass = (
            jnp.moveaxis(jnp.tensordot(weights, field, axes=(1, axis)), 0, axis)
            for weights, field in zip(refine(mass.shape[axis]), (logs, mass), strict=True)
        )
    return VixDistribution(
        *(jnp.moveaxis(field, 2, 0).reshape(len(T), -1) for field in (jnp.exp(logs), mass))
    )


def today(p: Params, x_0: Scalar, r: Scalar, q: Scalar, ceiling: Scalar, grid: VixGrid) -> Scalar:
    """The VIX now, when the log price is `x_0` above the level at which the potential is centred."""
    at = volatility_maturities(p, *(jnp.reshape(value, 1) for value in (WINDOW, r, q)))
    strip = Equation(p, at, grid.window, x_0, during=(0 * at.T, at.T))
    return (strip.readout() * _vix_level(strip, ceiling)).sum()


@functools.cache
def _refine_uniform_axis(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices (point, node) for values and for masses. The points pass the ends, so that no mass is lost."""
    cell, part = np.divmod(
        np.arange(-STENCIL_REACH * POINTS_PER_CELL, (n - 1 + STENCIL_REACH) * POINTS_PER_CELL),
        POINTS_PER_CELL,
    )
    window = np.arange(1 - STENCIL_REACH, STENCIL_REACH + 1)
    weights, nodes = lagrange(window, part / POINTS_PER_CELL)[..., None], (cell[:, None] + window)[..., None]
    values = (weights * (nodes.clip(0, n - 1) == np.arange(n))).sum(axis=1)
    return values, (weights * (nodes == np.arange(n))).sum(axis=1) / POINTS_PER_CELL


@functools.cache
def _refine_signal_axis(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The same for the signal's nodes, on which a density is a polynomial times a normal one."""
    if n == 1:
        return np.eye(1), np.eye(1)
    nodes = hermite(n).nodes
    points = np.linspace(nodes[0] - 1, nodes[-1] + 1, POINTS_PER_CELL * n)
    masses = lagrange(nodes, points) * np.exp(-(points[:, None] ** 2) / 2)
    return lagrange(nodes, points.clip(nodes[0], nodes[-1])), masses / masses.sum(axis=0)
