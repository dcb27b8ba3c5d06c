"""One time step of the diffusion in two or three factors, by the Hundsdorfer-Verwer scheme.

The scheme is of second order whatever operator it inverts. So it evaluates the equation with eighth-order
differences, and inverts only cheap approximations: a tridiagonal upwind operator in y, and in x and the signal ones
whose eigenvectors are constants.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from marketron_bayes.arrays import ByMaturity, Column, Field, Numbers, Scalar
from marketron_bayes.dynamics.coefficients import variance
from marketron_bayes.dynamics.params import Params
from marketron_bayes.pricing.pde.price_axis import PriceAxis
from marketron_bayes.pricing.pde.signal_axis import NODE_SPREAD, SignalAxis, along_theta
from marketron_bayes.pricing.pde.stencils import differences, roughness, tridiagonal_solver

# The tridiagonal operator diffuses this much more, to match the high-order one on the shortest waves.
DIFFUSION_MARGIN = 1.45
FAST_DRIFT_WEIGHT = 0.9  # the implicit weight of a drift that outruns the time step
# Where the quadratic term's drift times the node spacing passes these, the grid does not resolve it. Viscosity
# and then a cap keep the solution finite there; both vanish as the grid is refined.
VISCOUS_PECLET = 1.0
CAPPED_PECLET = 20.0
SIGNAL_PECLET = 1.0  # the same cap for the signal, in its deviations: beyond, its highest modes grow
# A drift that outruns diffusion between nodes leaves a sawtooth that can grow. Beyond this Peclet number it
# is differenced with an upwind bias, of fifth order.
UPWIND_PECLET = 2.0
MAX_STEP_VARIANCE = 8.0  # with more variance in one step, the explicit drift of x is unstable

Solver = Callable[[Field], Field]
Kind = Literal["claim", "volatility", "premium"]


def _along_y(matrix: Float[np.ndarray, "y y"], field: Field) -> Field:
    """Written so that its transpose, which carries a density, is the plain product that XLA does fastest."""
    return jnp.tensordot(matrix.T.copy(), field.reshape(len(field), -1), axes=(0, 0)).reshape(field.shape)


class Drift(NamedTuple):
    """The drifts of the hidden factors at one time or at every step, and the `spread` of the signal's nodes then."""

    y: Array
    signal: Array | None = None
    spread: Array | None = None

    def plus(self, push: tuple[Array, ...], share: float = 1.0) -> "Drift":
        signal = None if self.signal is None else self.signal + share * push[1]
        return Drift(self.y + share * push[0], signal, self.spread)


def capped(drift: Numbers, spacing: Numbers, peclet: float) -> Array:
    """`drift`, levelling off smoothly at that Peclet number."""
    return drift / jnp.sqrt(jnp.sqrt(1 + (drift * spacing / peclet) ** 4))


class Stepper:
    """Steps fields towards today, by steps that are about `dt` long. `implicit` is the scheme's weight.

    The field is a `claim` on the price; one on the `volatility`, which does not vanish with the price; or the
    `premium` C0. Where `in_shares` is 1, the claim is counted in shares, under whose measure x drifts up.
    """

    def __init__(
        self,
        p: Params,
        y: Float[Array, "y maturity"],
        signal: SignalAxis | None,
        axis: PriceAxis,
        scale: ByMaturity,
        implicit: Numbers,
        dt: Column,
        kind: Kind,
        in_shares: Scalar = 0.0,
    ) -> None:
        self.p, self.signal, self.axis, self.kind, self.in_shares = p, signal, axis, kind, in_shares
        self.y, self.scale = y[:, None, :, None], scale[:, None]
        self.x = self.scale * axis.nodes
        self.first, self.second = differences(len(y))
        self.end = np.zeros((len(y), 1, 1, 1))
        self.end[0], self.end[-1] = -1.0, 1.0
        # Coefficients per node, in the grid's own units. Each is formed once: time loops are costly to compile.
        self.spacing = _along_y(self.first, self.y)
        sigma2 = variance(p, self.y)
        self.implicit = 1 - (1 - implicit) / (1 + (sigma2 * dt) ** 2)  # 1 where a step's variance is huge
        self.x_diffusion = sigma2 / jnp.hypot(1.0, sigma2 * dt / MAX_STEP_VARIANCE) / (2 * self.scale**2)
        self.y_diffusion = 1 / (2 * self.spacing**2)
        self.x_noise = jnp.sqrt(2 * self.x_diffusion)
        self.mixed = p.rho * self.x_noise / self.spacing * (self.end == 0)
        self.bend = _along_y(self.second, self.y) / self.spacing * self.y_diffusion

    def slope(self, field: Field) -> Field:
        """The derivative in y."""
        return _along_y(self.first, field) / self.spacing

    def push(self, field: Field, aversion: Numbers, spread: Array | None) -> tuple[Field, ...]:
        """The drift that the quadratic term stands for: `aversion` times the gradient that x cannot hedge."""
        p, by_y = self.p, self.slope(field)
        if self.signal is None:
            return (capped(aversion * (1 - p.rho**2) * by_y, self.spacing, CAPPED_PECLET),)
        by_w = self.signal.slope(field, spread)
        hedged = p.rho * by_y + p.rho_x_theta * by_w
        return (
            capped(aversion * (by_y - p.rho * hedged), self.spacing, CAPPED_PECLET),
            capped(aversion * (by_w - p.rho_x_theta * hedged), spread, SIGNAL_PECLET),
        )

    def linear_step(self, field: Field, dt: Column, drift: Drift, source: Numbers = 0.0) -> Field:
        solve = self._solver(dt, drift)
        return self._step(field, dt, lambda f: (self._generator(f, drift) + source, solve))

    def nonlinear_step(
        self, field: Field, dt: Column, drift: Drift, aversion: Numbers, source: Callable | None = None
    ) -> Field:
        """A step with the terms `push(field) . gradient / 2 + source(field)` as well."""

        def rate(f: Field) -> tuple[Field, Solver]:
            push = self.push(f, aversion, drift.spread)
            viscosity = jnp.sqrt(jnp.sqrt(1 + (push[0] * self.spacing / VISCOUS_PECLET) ** 4)) - 1
            curvature = jnp.pad(f[2:] - 2 * f[1:-1] + f[:-2], ((1, 1), (0, 0), (0, 0), (0, 0)))
            change = self._generator(f, drift.plus(push, 0.5)) + viscosity * self.y_diffusion * curvature
            return change + (source(f) if source else 0.0), self._solver(dt, drift.plus(push))

        return self._step(field, dt, rate)

    def _step(self, field: Field, dt: Column, rate: Callable[[Field], tuple[Field, Solver]]) -> Field:
        """`rate` gives a field's derivative in tau, and the solver for its linearization."""
        change, solve = rate(field)
        first = solve(dt * change)
        change, solve = rate(field + first / 2)
        return field + first + solve(dt * change - first)

    def _velocity(self, drift: Field) -> Field:
        """The drift in nodes a year. On the end nodes only an inward drift acts: nothing lies beyond them."""
        return jnp.where(self.end * drift > 0, 0.0, drift) / self.spacing - self.bend

    def _generator(self, field: Field, drift: Drift) -> Field:
        (first_x, second_x), velocity = self.axis.derivatives, self._velocity(drift.y)
        dy, diffusive = _along_y(self.first, field), UPWIND_PECLET * self.y_diffusion
        change = (
            self.x_diffusion * (field @ second_x.T)
            + self.y_diffusion * _along_y(self.second, field)
            + velocity * dy
            - (jnp.sqrt(velocity**2 + diffusive**2) - diffusive) * _along_y(roughness(len(field)) / 60, field)
        )
        # The terms of first order in x, before that derivative is taken.
        flux = self.mixed * dy + (2 * self.in_shares - 1) * self.x_diffusion * self.scale * field
        if self.signal is not None:
            dw = self.signal.slope(field, drift.spread)
            change += self.signal.curvature(field, drift.spread) / 2 + drift.signal * dw
            flux += self.p.rho_x_theta * self.x_noise * dw
        return change + flux @ first_x.T

    def _solve_x_and_signal(self, change: Field, weight: Field, spread: Array | None) -> Field:
        values, vectors, inverse = self.axis.modes
        rates, modal = self.x_diffusion * values, change @ inverse.T
        if self.signal is None:
            return modal / (1 - weight * rates) @ vectors.T
        basis, rates = self.signal.basis, rates + self.signal.eigenvalues(spread)
        return along_theta(basis.modes, along_theta(basis.inverse, modal) / (1 - weight * rates)) @ vectors.T

    def _approximate_y_operator(self, weight: Field, drift: Drift) -> tuple[Field, Field]:
        """The velocity and the diffusion of the tridiagonal operator in y.

        A fast signal turns round within a step, so its pull on y then acts less as a drift and more as a noise.
        """
        if self.signal is None:
            return self._velocity(drift.y), self.y_diffusion
        lasting, middle = 1 / (1 + weight * self.p.k), drift.y[:, drift.y.shape[1] // 2, None]
        pull = self.p.b2 * self.p.sigma_z * drift.spread / NODE_SPREAD / self.spacing
        return (
            self._velocity(middle + lasting * (drift.y - middle)),
            self.y_diffusion + weight * lasting * (1 - lasting) * pull**2,
        )

    def _solver(self, dt: Column, drift: Drift) -> Solver:
        """The function that inverts the approximate operators, one axis after another."""
        weight = self.implicit * dt
        velocity, diffusion = self._approximate_y_operator(weight, drift)
        # Where y crosses several nodes in a step, as it does far out in x when a coupling is large, only a more
        # implicit drift and more damping are stable.
        fast_drift = 1 - 1 / (1 + (weight * velocity) ** 4)
        velocity = velocity * (1 + (FAST_DRIFT_WEIGHT / self.implicit - 1) * fast_drift)
        spread = jnp.sqrt((DIFFUSION_MARGIN * diffusion) ** 2 + velocity**2 / 4) * (1 + fast_drift)
        down = weight * jnp.where(self.end == 0, spread - velocity / 2, (self.end > 0) * -velocity)
        up = weight * jnp.where(self.end == 0, spread + velocity / 2, (self.end < 0) * velocity)
        along_y = tridiagonal_solver(-down, 1 + down + up, -up)
        return lambda change: self._with_lower_boundary(
            along_y(self._solve_x_and_signal(change, weight, drift.spread))
        )

    def _with_lower_boundary(self, change: Field) -> Field:
        """Far below the forward, a claim's time value is in proportion to S. A crash can leave much of it."""
        if self.kind != "claim":
            return change
        lowest = jnp.exp(self.x[:, :1] - self.x[:, 1:2]) * change[..., 1:2]
        return jnp.where((np.arange(self.axis.n) == 0) & (self.in_shares == 0), lowest, change)
