"""The law of one day's return, and of the next day's memory and signal, given their values at the day's start.

Three things differ from `model.history.day`, whose treatment of volatility within the day this follows.

- The signal is small, so that sin(theta) = theta and cos(theta) = 1. The state is then linear, and its step exact.
- The potential is replaced by its tangent, V(x) = -x, which has the same slope at every level of the price.
- The return's shock may have Student's t distribution. It is then a normal shock times an independent scale. Only
  the normal shock moves the state, so a jump in the price need not be followed by high volatility.

The memory is measured from its resting level. The signal is measured by its pull on the memory, b2 theta.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import exprel, gammaln

from marketron_bayes.dynamics.params import Value

SMALLEST_EPS = 1e-6  # a smaller relative move of volatility within the day is raised to this, to divide by it


class Coefficients(NamedTuple):
    """All that a day's law needs and that does not change from day to day. Each has one entry a parameter set."""

    log_variance: Value  # of a day's return with the memory at rest
    alpha: Value
    beta: Value
    power: Value
    drift: Value  # a day's expected return with the memory at rest
    drift_per_memory: Value
    memory_decay: Value
    memory_per_pull: Value
    memory_per_price: Value
    pull_decay: Value
    memory_sd: Value  # of a day's noise in the memory
    rho: Value  # the correlation of that noise with the return's shock
    pull_per_shock: Value
    hidden_memory: Value  # this and the next two: the covariance of the noise that the shock does not reveal
    hidden_cross: Value
    hidden_pull: Value
    degrees: Value  # of freedom of Student's t; this and the next two are unused with normal returns
    log_constant: Value
    root_mean: Value  # the mean of the square root of the shock's precision, over the root of its mean


class Day(NamedTuple):
    """The return's standardized shock and log density, and the means of the next state given the return.

    `shock_variance` is what the return leaves unknown of the normal shock. It is zero with normal returns.
    """

    shock: Array
    log_density: Array
    memory: Array
    pull: Array
    shock_variance: Value


def coefficients(values: Mapping[str, Value], dt: float, carry: float) -> Coefficients:
    """The coefficients of a day of `dt` years, for parameters that are vectors or numbers."""
    mu, k, rho, rho_signal = (np.asarray(values[name]) for name in ("mu", "k", "rho", "rho_x_theta"))
    pull_vol = values["b2"] * values["sigma_z"]

    def relayed(lag: Value) -> np.ndarray:
        """The memory's response to a unit of pull `lag` years earlier. It is smooth through k = mu."""
        return lag * np.exp(-np.minimum(k, mu) * lag) * exprel(-np.abs(k - mu) * lag)

    # The day's noise is an integral of the responses to the memory's and the signal's Brownian motions.
    nodes, weights = np.polynomial.legendre.leggauss(8)
    lags = (dt * (nodes + 1) / 2)[:, None]
    own, through_signal, signal = np.exp(-mu * lags), pull_vol * relayed(lags), pull_vol * np.exp(-k * lags)

    def integral(response: np.ndarray) -> np.ndarray:
        return dt / 2 * weights @ response

    memory_variance = integral(own**2 + through_signal**2)
    memory_per_shock = integral(rho * own + rho_signal * through_signal) / math.sqrt(dt)
    pull_per_shock = integral(rho_signal * signal) / math.sqrt(dt)
    degrees = values.get("tail_degrees", 100.0)
    half = degrees / 2
    fields = Coefficients(
        log_variance=np.log(values["sigma0"] ** 2 * dt),
        alpha=values["alpha"],
        beta=values["beta"],
        power=values["power"],
        drift=(carry + values["fbar"] + values["c_x"] * values["ybar"]) * dt,
        drift_per_memory=values["c_x"] * dt,
        memory_decay=np.exp(-mu * dt),
        memory_per_pull=relayed(dt),
        memory_per_price=values["c_y"] * integral(own),
        pull_decay=np.exp(-k * dt),
        memory_sd=np.sqrt(memory_variance),
        rho=memory_per_shock / np.sqrt(memory_variance),
        pull_per_shock=pull_per_shock,
        hidden_memory=memory_variance - memory_per_shock**2,
        hidden_cross=integral(through_signal * signal) - memory_per_shock * pull_per_shock,
        hidden_pull=integral(signal**2) - pull_per_shock**2,
        degrees=degrees,
        log_constant=gammaln(half + 0.5) - gammaln(half) - np.log(np.pi * (degrees - 2)) / 2,
        root_mean=np.exp(gammaln(half + 1) - gammaln(half + 0.5)) / np.sqrt(half + 0.5),
    )
    return Coefficients(*np.broadcast_arrays(*fields))


def _shock(standardized: Array, eps: Array, rho: Array) -> tuple[Array, Array]:
    """The w at which sinh(eps w) + rho cosh(eps w), standardized, has this value; and the slope of that inverse.

    The moments are expanded in eps, and no two nearly equal numbers are subtracted, so single precision suffices.
    """
    spread = 1 + eps**2 * (0.5 + rho**2 / 4)
    excess = eps * (rho * eps / 2 + spread * standardized)
    root = jnp.sqrt(1 + excess * (2 * rho + excess))
    growth = excess * (root + 1 + 2 * rho + excess) / ((root + 1) * (1 + rho))
    return jnp.log1p(jnp.maximum(growth, -0.9999)) / eps, spread / root


def one_day(c: Coefficients, memory: Array, pull: Array, x: Value, change: Value, fat_tails: bool) -> Day:
    """The day on which the log price moves from `x` by `change`."""
    expected = c.memory_decay * memory + c.memory_per_pull * pull + c.memory_per_price * x
    midday = (memory + expected) / 2
    quadratic = 1 + midday * (c.alpha + c.beta * midday)
    slope = (c.alpha + 2 * c.beta * midday) / quadratic
    # Over the day the memory's variance averages half of its final value, which raises the mean of sigma^2.
    curvature = c.power * (2 * c.beta / quadratic + (c.power - 1) * slope**2)
    log_variance = c.log_variance + c.power * jnp.log(quadratic) + curvature * c.memory_sd**2 / 4
    precision = jnp.exp(-log_variance / 2)
    eps = c.power * slope * c.memory_sd / 2
    eps = jnp.where(jnp.abs(eps) < SMALLEST_EPS, SMALLEST_EPS, eps)
    standardized = (change - c.drift - c.drift_per_memory * memory) * precision + 0.5 / precision
    shock, stretch = _shock(standardized, eps, c.rho)
    if fat_tails:
        spread = 1 + shock**2 / (c.degrees - 2)
        log_density = c.log_constant - (c.degrees + 1) / 2 * jnp.log(spread)
        shrinkage = (c.degrees + 1) / ((c.degrees - 2) * spread)
        normal, square = shock * c.root_mean * jnp.sqrt(shrinkage), shock**2 * shrinkage
        shock_variance = square * (1 - c.root_mean**2)
    else:
        normal, square, shock_variance = shock, shock**2, 0.0
        log_density = -(square + math.log(2 * math.pi)) / 2
    # A large move of either sign is a hint that the hidden noise raised the volatility during the day.
    hint = eps * (square - 1) / (2 * c.memory_sd)
    return Day(
        shock=shock,
        log_density=log_density + jnp.log(stretch * precision),
        memory=expected + c.memory_sd * c.rho * normal + c.hidden_memory * hint,
        pull=c.pull_decay * pull + c.pull_per_shock * normal + c.hidden_cross * hint,
        shock_variance=shock_variance,
    )
