"""The indifference PDE on a grid. Both pricers call this, at different resolutions.

Fields have the shape (y, theta, maturity, x), where x is log(S / F): the carry moves the grid, not the field. The
hidden factors h are y and, if it is kept, the signal in units of sigma_z; R holds their correlations with x, and
M = 1 - R R' is the noise that cannot be hedged. First `u = gamma C0` is solved backwards. That gives the drift
under which the undiscounted price P solves

    P_tau = sigma^2/2 (P_xx - P_x) + sigma R . P_xh + 1/2 tr P_hh + drift . P_h + aversion/2 P_h . M P_h,
    drift = mu_h - R lambda + M u_h,    aversion = gamma size exp(r t - q T).

At size 0 this is linear, and its transpose carries one density forward for all strikes.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.interpolate import make_interp_spline

from marketron_bayes.arrays import ByMaturity, Column, Either, Field, Payoffs, Scalar
from marketron_bayes.dynamics.coefficients import market_price_of_risk, memory_drift, volatility
from marketron_bayes.dynamics.params import ANCHOR, Params
from marketron_bayes.pricing.pde.memory_axis import memory_axis, reach
from marketron_bayes.pricing.pde.price_axis import PriceAxis
from marketron_bayes.pricing.pde.signal_axis import SignalAxis
from marketron_bayes.pricing.pde.stepper import SIGNAL_PECLET, Drift, Kind, Stepper, capped

GRADING = 1.3  # steps lengthen away from expiry, where payoffs have kinks and C0 starts from nothing
SIGNAL_GRADING = 1.3  # with the signal they shorten again towards today, when its law changes fastest
# The weights of the implicit part of a time step. For prices it is near the smallest stable one, where the splitting
# error is least. With a third factor, mixed derivatives make the scheme unstable below 0.402. C0 needs more damping,
# since its source term can be stiff.
PRICE_WEIGHT, PRICE_WEIGHT_WITH_SIGNAL, DAMPED_WEIGHT = 0.3, 0.41, 0.8
HALF_DAMPED_SHARPE = (
    3.5  # at this Sharpe ratio times sqrt(T), the weight for prices is halfway to the damped one
)
# Far down in x, a coupling makes lambda^2 T run to thousands, and the signal's polynomial cannot follow `C0` there.
# Under the pricing measure, paths avoid that region already at a few units. So with the signal, lambda^2 levels off
# smoothly at SHARPE_SQUARED_CAP / T + TYPICAL_SHARPE_MULTIPLE times its typical value.
SHARPE_SQUARED_CAP, TYPICAL_SHARPE_MULTIPLE = 40.0, 30.0
# Reverse mode repeats a step instead of storing its intermediate fields, which is faster as well as smaller.
_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)


@dataclasses.dataclass(frozen=True)
class Resolution:
    """How finely to solve. `C0` is smooth in x, so it has a coarser axis of its own."""

    prices: PriceAxis
    premium: PriceAxis
    memory_nodes: int
    memory_deviations: float
    steps: int
    signal_nodes: int = 7  # where the signal is kept
    premium_steps: int | None = None  # if `C0` takes fewer steps than prices do


def _graded(steps: int, late: float = 1.0) -> np.ndarray:
    """The midpoints and the lengths of the time steps, as shares of the time, counted back from expiry."""
    edges = 1 - (1 - np.linspace(0, 1, steps + 1) ** GRADING) ** late
    return np.array([(edges[1:] + edges[:-1]) / 2, np.diff(edges)])


class Maturities(NamedTuple):
    """The expiries of one solve. `scale` is the total volatility that stretches each one's price axis."""

    T: ByMaturity
    r: ByMaturity
    q: ByMaturity
    scale: ByMaturity


class Equation:
    """The pricing equation of one parameter set at a few maturities, with `C0` solved.

    `x_0` moves today's log price away from the level at which the potential is centred. Where `in_shares` is 1,
    claims are counted in shares of the index, not in money. It is a number, so that both share compiled code.
    `during` is for claims on the volatility: the equation then
    runs only between those two times, with `C0` starting at the second, on the nodes of the whole maturity.
    """

    def __init__(
        self,
        p: Params,
        at: Maturities,
        resolution: Resolution,
        x_0: Scalar = 0.0,
        in_shares: Scalar = 0.0,
        during: tuple[ByMaturity, ByMaturity] | None = None,
    ) -> None:
        self.p, self.x_0 = p, x_0
        self.T, self.r, self.q = at.T[:, None], at.r[:, None], at.q[:, None]
        start, end = (0.0, self.T) if during is None else (time[:, None] for time in during)
        price_times = _graded(resolution.steps, SIGNAL_GRADING if p.has_signal else 1.0)
        premium_times = _graded(resolution.premium_steps) if resolution.premium_steps else price_times
        back, self.lengths = (end - start) * price_times[..., None, None]
        self.times = end - back  # each step's middle, latest first
        span = reach(p, at.T)
        self.memory = memory_axis(
            p, at.T, span, resolution.memory_nodes, resolution.memory_deviations, in_shares
        )
        pull = -p.rho_x_theta * span.sharpe[:, None]
        self.signal = SignalAxis(p, self.T, resolution.signal_nodes, pull) if p.has_signal else None
        # The small weight is stable only while diffusion dominates. A large Sharpe ratio makes y drift instead.
        drifting = (
            market_price_of_risk(p, 0.0, 0.0, p.value("y_0")) ** 2 * self.T / HALF_DAMPED_SHARPE**2
        ) ** 2
        undamped = PRICE_WEIGHT if self.signal is None else PRICE_WEIGHT_WITH_SIGNAL
        weight = undamped + (DAMPED_WEIGHT - undamped) * drifting / (1 + drifting)
        y, dt = self.memory.nodes, (end - start) / resolution.steps
        kind: Kind = "claim" if during is None else "volatility"
        self.grid = Stepper(p, y, self.signal, resolution.prices, at.scale, weight, dt, kind, in_shares)
        back, lengths = (end - start) * premium_times[..., None, None]
        coarse = Stepper(
            p, y, self.signal, resolution.premium, at.scale, DAMPED_WEIGHT, lengths.mean(axis=0), "premium"
        )
        pushes = self._risk_aversion_drift(coarse, end - back, lengths, span.sharpe[:, None])
        if resolution.premium_steps:
            between = make_interp_spline(premium_times[0], np.eye(len(back)), k=1)(price_times[0])
            pushes = tuple(jnp.tensordot(between, push, axes=1) for push in pushes)
        finer = resolution.premium.weights(resolution.prices.nodes).T
        self.drifts = self._hedged_drift(self.grid, self.times, self.lengths)[0].plus(
            tuple(push @ finer for push in pushes)
        )

    def _hedged_drift(self, grid: Stepper, times: Array, lengths: Array) -> tuple[Drift, Array]:
        """`mu_h - R lambda`, and lambda, at every step. Below the potential's anchor both stay constant."""
        p, signal, t = self.p, self.signal, times[:, None, None]
        x = jnp.maximum(self.x_0 + grid.x + (self.r - self.q) * t, ANCHOR)
        theta = None if signal is None else signal.theta(t, lengths[:, None, None])
        sharpe = market_price_of_risk(p, t, x, grid.y, theta)
        hedged = grid.in_shares * volatility(p, grid.y) - sharpe
        of_y = memory_drift(p, x, grid.y, theta) + p.rho * hedged
        if signal is None:
            return Drift(of_y), sharpe
        spread = signal.spread(t)
        added = capped(p.rho_x_theta * hedged - signal.pull, spread, SIGNAL_PECLET)
        return Drift(of_y, signal.reversion(spread) + added, spread), sharpe

    def _risk_aversion_drift(
        self, grid: Stepper, times: Array, lengths: Array, typical: Column
    ) -> tuple[Array, ...]:
        """`M u_h`, the drift that risk aversion adds to the hidden factors, at every step."""
        drifts, sharpe = self._hedged_drift(grid, times, lengths)
        squared = sharpe**2
        if self.signal is not None:
            squared = capped(
                squared, 1 / (SHARPE_SQUARED_CAP / self.T + TYPICAL_SHARPE_MULTIPLE * typical**2), 1.0
            )

        @_recomputed
        def step_back(u: Field, step: tuple[Column, Drift, Field]) -> tuple[Field, tuple[Field, ...]]:
            dt, drift, source = step
            earlier = grid.nonlinear_step(u, dt, drift, 1.0, lambda u: -source - self.r * u)
            return earlier, grid.push((u + earlier) / 2, 1.0, drift.spread)

        return lax.scan(step_back, jnp.zeros(sharpe.shape[1:]), (lengths, drifts, squared / 2))[1]

    def readout(self, x_order: int = 0) -> Field:
        """Weights that read a field at today's state, or its derivative of order up to 2 in x."""
        axis = self.grid.axis
        along_x = axis.weights(np.array(0.0)) @ (np.eye(axis.n), *axis.derivatives)[x_order]
        weights = self.memory.start[:, None, :, None] * along_x / self.grid.scale**x_order
        return weights if self.signal is None else weights * self.signal.start

    def hidden_readouts(self) -> list[Field]:
        """Weights that read the derivative in each hidden factor."""
        here, signal, slopes = self.readout(), self.signal, [self.grid.slope]
        if signal is not None:
            slopes.append(lambda field: signal.slope(field, signal.spread(0.0)))
        return [jax.linear_transpose(slope, here)(here)[0] for slope in slopes]

    def masses(self, readout: Field) -> Float[Array, "maturity x"]:
        """`density`, for payoffs that depend on x alone."""
        return self.density(readout).sum(axis=(0, 1))

    def density(self, readout: Field) -> Field:
        """The weights that turn a payoff into `readout` of its marginal price."""

        @_recomputed
        def step_forward(mass: Field, step: tuple[Column, Drift]) -> tuple[Field, None]:
            return jax.linear_transpose(lambda P: self.grid.linear_step(P, *step), mass)(mass)[0], None

        return lax.scan(step_forward, readout, (self.lengths, self.drifts), reverse=True)[0]

    def accrued(self, rate: Field) -> Field:
        """The expected integral of `rate` over the equation's time, as a field at its start."""

        @_recomputed
        def step_back(total: Field, step: tuple[Column, Drift]) -> tuple[Field, None]:
            return self.grid.linear_step(total, *step, rate), None

        return lax.scan(step_back, jnp.zeros(self.drifts.y.shape[1:]), (self.lengths, self.drifts))[0]

    def position(self, payoff: Float[Either, "maturity x"], size: Scalar) -> Field:
        """Today's field of the price per unit for the writer of `size` times `payoff`."""
        aversions = self.p.gamma * size * jnp.exp(self.r * self.times - self.q * self.T)

        @_recomputed
        def step_back(P: Field, step: tuple[Column, Drift, Column]) -> tuple[Field, None]:
            return self.grid.nonlinear_step(P, *step), None

        terminal = jnp.broadcast_to(payoff, self.drifts.y.shape[1:])
        return lax.scan(step_back, terminal, (self.lengths, self.drifts, aversions))[0]

    def prices(self, payoffs: Payoffs, size: Scalar | None) -> Float[Array, "maturity strike"]:
        """Undiscounted prices of `payoffs`; marginal if no `size`."""
        readout = self.readout()
        if size is None:
            return jnp.einsum("mx,xmk->mk", self.masses(readout), payoffs)
        return lax.map(
            lambda payoff: (readout * self.position(payoff, size)).sum(axis=(0, 1, 3)), payoffs.T
        ).T
