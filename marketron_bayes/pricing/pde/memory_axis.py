"""The grid in the memory y. It covers where the process goes, and is densest where the volatility is least."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from marketron_bayes.arrays import ByMaturity, Either, Numbers
from marketron_bayes.dynamics.coefficients import excess_return, memory_drift, quadratic
from marketron_bayes.dynamics.params import Params
from marketron_bayes.dynamics.simulation import relaxation
from marketron_bayes.pricing.pde.signal_axis import signal_mean
from marketron_bayes.pricing.pde.stencils import angle_of, interpolation, stretch

ENVELOPE_STEPS = 8  # time steps of the two paths that bracket the mean of y
VARIANCE_FLOOR = 0.6  # in units of the typical variance; a lower one gathers more nodes where sigma is least
MAX_X_VARIANCE = (
    4.0  # the estimate of the variance of x is cut off here, since its feedback on itself can explode
)
TAIL_THINNING = 0.2  # a larger value spreads the nodes faster in the tails
FAR_TAIL_ONSET = 2.5  # a smaller value spreads them faster in the far tails
# The grid covers the move of y in a crash of this many standard deviations of x, but of at most MAX_CRASH in x.
CRASH_DEVIATIONS, MAX_CRASH = 38.0, 3.0
MAX_TOTAL_VARIANCE = (
    3e3  # beyond it prices no longer depend on the volatility, so the grid need not go further
)
ESCAPE_DEVIATIONS = 40.0  # of y: the added room on the side where the forward can be lost
SIGNAL_VARIANCE_MARGIN = (
    1.5  # multiplies the variance that the signal gives y, which adds to the feedback in a fall
)
SIDES = np.array([[-1.0], [1.0]])


class Reach(NamedTuple):
    """Roughly where the process goes under the pricing measure."""

    low: ByMaturity  # the least and the greatest that the mean of y can be
    high: ByMaturity
    y_variance: ByMaturity
    x_variance: ByMaturity
    sharpe: ByMaturity  # its mean up to the maturity


class MemoryAxis(NamedTuple):
    nodes: Float[Array, "y maturity"]
    start: Float[Array, "y maturity"]  # weights that interpolate at y_0


def _feedback(p: Params, t: ByMaturity) -> ByMaturity:
    """How far y has moved after a time `t` at which V(x) is 1."""
    mu = p.mu + 1e-6
    return p.value("c_y") * jnp.expm1(-mu * t) / mu


def _driven_variance(p: Params, t: ByMaturity) -> Numbers:
    """About the variance that the signal gives y: right for a long `t`, and too large by half for a short one.

    It also leaves room for the detour on which today's signal sends the mean of y.
    """
    if not p.has_signal:
        return 0.0
    signal = (p.sigma_z * relaxation(p.k, t)[1]) ** 2 + p.theta_0**2 / 4
    return (
        p.b2**2 * signal / jnp.hypot(1.0, 2 * signal) * relaxation(p.mu, t)[0] * relaxation(p.mu + p.k, t)[0]
    )


def reach(p: Params, T: ByMaturity) -> Reach:
    """Follow two paths that bracket the mean of y.

    Beside the physical drift and -rho lambda, risk aversion pushes y towards a lower Sharpe ratio, by at most
    sqrt(1 - rho^2) |lambda|. One path takes that push upwards, the other downwards.
    """
    side, mu = SIDES, p.mu + 1e-6

    def y_variance(t: Array, x_variance: Array) -> Array:
        from_noise = -jnp.expm1(-2 * mu * t) / (2 * mu)
        return (
            from_noise
            + 2 * _feedback(p, t) ** 2 * x_variance
            + SIGNAL_VARIANCE_MARGIN * _driven_variance(p, t)
        )

    def advance(state: tuple, span: Float[Either, "2"]) -> tuple[tuple, None]:
        y, x_variance, mean_sharpe = state
        t, dt = T * span[0], T * span[1]
        local = p.sigma0**2 * quadratic(p, y, y_variance(t, x_variance)) ** p.power
        sharpe = excess_return(p, t, 0.0, y) / jnp.sqrt(local)
        pull = (1 - p.rho**2) * sharpe**2 * (T - t)
        push = pull / jnp.sqrt(1 + pull * (T - t))
        mean_sharpe += (sharpe.mean(axis=0) - mean_sharpe) * span[1] / (span[0] + span[1] / 2)
        theta = signal_mean(p, t, -p.rho_x_theta * mean_sharpe) if p.has_signal else None
        y = y - jnp.expm1(-mu * dt) / mu * (memory_drift(p, 0.0, y, theta) - p.rho * sharpe + side * push)
        return (y, jnp.minimum(x_variance + local.mean(axis=0) * dt, MAX_X_VARIANCE), mean_sharpe), None

    edges = np.linspace(0, 1, ENVELOPE_STEPS + 1) ** 2
    spans = np.stack([(edges[1:] + edges[:-1]) / 2, np.diff(edges)], axis=1)
    y_0 = jnp.full((2, len(T)), p.value("y_0"), dtype=float)
    (y, x_variance, sharpe), _ = lax.scan(advance, (y_0, jnp.zeros_like(T), jnp.zeros_like(T)), spans)
    spread = y_variance(T, x_variance)
    low, high = (
        y_0 + side * jnp.sqrt(spread) * jnp.logaddexp(0.0, 4 * side * (y - y_0) / jnp.sqrt(spread)) / 4
    )
    return Reach(low, high, spread, x_variance, sharpe)


def _ends(
    p: Params, T: ByMaturity, span: Reach, deviations: float, escape: Numbers
) -> Float[Array, "2 maturity"]:
    """The grid's two ends: `deviations` beyond the paths of `span`, and as far as a crash pulls y.

    They stop near the memory at which the total variance reaches `MAX_TOTAL_VARIANCE`.
    """
    side, sd = SIDES, jnp.sqrt(span.y_variance)
    crash = _feedback(p, T) * jnp.expm1(jnp.minimum(CRASH_DEVIATIONS * jnp.sqrt(span.x_variance), MAX_CRASH))
    wanted = jnp.hypot(deviations * sd, jnp.maximum(side * crash, 0.0))
    wanted += escape * ESCAPE_DEVIATIONS * sd * (side * p.rho > 0)
    paths, beta = jnp.stack([span.low, span.high]), p.beta + 1e-9
    saturation = jnp.sqrt(
        jnp.exp(jnp.minimum(jnp.log(MAX_TOTAL_VARIANCE / (T * p.sigma0**2)) / p.power, 50.0)) / beta
    )
    room = jnp.hypot(jnp.maximum(saturation - side * (paths - p.ybar + p.alpha / (2 * beta)), 0.0), sd)
    return paths + side * wanted / (1 + (wanted / room) ** 4) ** 0.25


def memory_axis(
    p: Params, T: ByMaturity, span: Reach, n: int, deviations: float, escape: Numbers = 0.0
) -> MemoryAxis:
    """`n` nodes; where `escape` is 1, they also cover the side on which the forward can be lost.

    Their spacing is the root of a quadratic in y: that of the variance, floored, plus a term that thins
    the tails. That resolves lambda, which peaks sharply where sigma is least.
    """
    middle = (span.low + span.high) / 2
    typical = quadratic(p, middle, span.y_variance)
    at = [quadratic(p, middle + step) / typical for step in (-1.0, 0.0, 1.0)]
    bend = (at[0] + at[2]) / 2 - at[1] + TAIL_THINNING / (span.y_variance + (span.high - middle) ** 2)
    shift = (at[0] - at[2]) / (4 * bend)
    centre, width = middle + shift, jnp.sqrt((at[1] + VARIANCE_FLOOR) / bend - shift**2)
    first, last, start = (
        angle_of((y - centre) / width, FAR_TAIL_ONSET)
        for y in (*_ends(p, T, span, deviations, escape), p.value("y_0"))
    )
    nodes = centre + width * stretch(first + (last - first) * np.linspace(0, 1, n)[:, None], FAR_TAIL_ONSET)
    return MemoryAxis(nodes, interpolation(n, (n - 1) * (start - first) / (last - first)).T)
