"""What the schemes share: a uniform grid on a box, and the equation's coefficients on it.

With tau = T - t, each scheme takes the certainty equivalent C from expiry to today under

    C_tau = sigma^2/2 C_xx + rho sigma C_xy + 1/2 C_yy + (r - q - sigma^2/2) C_x
            + drift C_y + aversion/2 C_y^2 - source - r C,
    drift = mu_y - rho lambda,    aversion = gamma (1 - rho^2),    source = lambda^2 / (2 gamma).
"""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from marketron_bayes.arrays import Either, Scalar, backend
from marketron_bayes.dynamics.coefficients import market_price_of_risk, memory_drift, ramp, volatility
from marketron_bayes.dynamics.params import ANCHOR, Params
from marketron_bayes.pricing.pde.stencils import interpolation

Box: TypeAlias = tuple[tuple[Scalar, Scalar], tuple[Scalar, Scalar]]  # the limits of x, and of y - y_0
Plane: TypeAlias = Float[Either, "x y"]
Planes: TypeAlias = Float[np.ndarray, "claim x y"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SchemeGrid:
    """`nodes` counts those on the box's edges. Fields leave them out, since they follow from the others."""

    box: Box
    nodes: tuple[int, int] = dataclasses.field(metadata={"static": True})
    steps: int = dataclasses.field(metadata={"static": True})

    def spacing(self, axis: int) -> Scalar:
        low, high = self.box[axis]
        return (high - low) / (self.nodes[axis] - 1)

    def inner(self, axis: int) -> Float[Either, "node"]:
        return self.box[axis][0] + self.spacing(axis) * np.arange(1, self.nodes[axis] - 1)

    def refined(self, factor: float) -> "SchemeGrid":
        """`factor` times the nodes each way, and its square times the steps, so that all errors fall alike."""
        nx, ny = (round(n * factor) for n in self.nodes)
        return SchemeGrid(self.box, (nx, ny), max(round(self.steps * factor**2), 1))

    def widened(self) -> "SchemeGrid":
        """The same nodes, and a quarter as many again beyond each edge."""
        (mx, my), (nx, ny) = (n // 4 for n in self.nodes), self.nodes
        (left, right), (low, high) = self.box
        wx, wy = mx * self.spacing(0), my * self.spacing(1)
        return SchemeGrid(
            ((left - wx, right + wx), (low - wy, high + wy)), (nx + 2 * mx, ny + 2 * my), self.steps
        )

    def payoff(self, strike: Scalar, sign: Scalar) -> Plane:
        """A call (`sign` 1) or a put (-1), averaged over the cell of its kink.

        Without that average, the error would jump about with the strike's place between two nodes.
        """
        xp, _ = backend(strike, sign)
        spot = np.exp(self.inner(0))
        gain, half = sign * (spot - strike), spot * self.spacing(0) / 2
        value = xp.where(xp.abs(gain) < half, (gain + half) ** 2 / (4 * half), xp.maximum(gain, 0.0))
        return xp.broadcast_to(value[:, None], (len(spot), self.nodes[1] - 2))

    def today(self, C: Float[Either, "*claim x y"]) -> Float[Either, "*claim"]:
        """Interpolate at today's state."""
        along_x, along_y = (
            interpolation(self.nodes[axis] - 2, np.array(-self.inner(axis)[0] / self.spacing(axis)))
            for axis in (0, 1)
        )
        return backend(C)[0].asarray(along_x @ C @ along_y)


PAPER = SchemeGrid(((-1.0, 1.0), (-1.5, 1.5)), (70, 50), 500)


class Coefficients(NamedTuple):
    """The coefficients at one expiry. Time enters only through `ramps`."""

    dx: Scalar
    dy: Scalar
    dt: Scalar
    r: Scalar
    rho: Scalar
    gamma: Scalar
    sigma: Float[Either, "y"]
    x_drift: Float[Either, "y"]
    physical_drift: Plane
    sharpe_today: Plane
    ramps: Float[Either, "step"]  # fbar(t) - fbar(0) in the middle of each step, latest first

    @property
    def aversion(self) -> Scalar:
        return self.gamma * (1 - self.rho**2)

    def drift_and_source(self, ramped: Scalar) -> tuple[Plane, Plane]:
        sharpe = self.sharpe_today + ramped / self.sigma
        return self.physical_drift - self.rho * sharpe, sharpe**2 / (2 * self.gamma)


def terms(p: Params, grid: SchemeGrid, T: Scalar, r: Scalar, q: Scalar) -> Coefficients:
    """The coefficients on `grid`. Below the potential's anchor they stay constant, as in the other pricers."""
    x, y = jnp.maximum(grid.inner(0), ANCHOR)[:, None], p.value("y_0") + grid.inner(1)
    sigma, dt = volatility(p, y), T / grid.steps
    return Coefficients(
        dx=grid.spacing(0),
        dy=grid.spacing(1),
        dt=dt,
        r=r,
        rho=p.rho,
        gamma=p.gamma,
        sigma=sigma,
        x_drift=r - q - sigma**2 / 2,
        physical_drift=memory_drift(p, x, y),
        sharpe_today=market_price_of_risk(p, 0.0, x, y),
        ramps=ramp(p, T - dt * (np.arange(grid.steps) + 0.5)) - ramp(p, 0.0),
    )
