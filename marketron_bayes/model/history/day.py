"""The law of one day's return and of the next day's memory, given the memory at its start.

The volatility moves within the day, by some 25% for an index. Euler's step ignores that, and so pulls rho towards
zero. With `w` the day's standardized Brownian increment and `eps = sigma'(y) sqrt(dt) / sigma(y)`, the next term
of the Ito-Taylor expansion adds `rho eps (w^2 - 1) / 2` to the standardized return, and gives the memory's noise
the mean `rho w + (1 - rho^2) eps (w^2 - 1) / 2`. The return is taken as `sinh(eps w) + rho cosh(eps w)`,
standardized: that agrees to first order, can take any value, and has its moments and inverse in closed form.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marketron_bayes.dynamics.coefficients import memory_drift, variance
from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.dynamics.simulation import relaxation, step

MIN_EPS = 1e-6  # below this eps the return is normal, and the inverse would be lost to rounding


class Day(NamedTuple):
    """The return's normal score and its density; and, given the return, the normal law of the next memory."""

    score: Array
    density: Array
    y_mean: Array
    y_sd: Array


def _normal_score(z: Array, eps: Array, rho: Value) -> Array:
    """The `w` that gives the standardized return `z`."""
    is_normal = jnp.abs(eps) < MIN_EPS
    eps = jnp.where(is_normal, 1.0, eps)
    mean = rho * jnp.exp(eps**2 / 2)
    sd = jnp.sqrt((jnp.expm1(2 * eps**2) + (rho * jnp.expm1(eps**2)) ** 2) / 2)
    angle = jnp.arcsinh((mean + jnp.sign(eps) * sd * z) / jnp.sqrt(1 - rho**2))
    return jnp.where(is_normal, z, (angle - jnp.arctanh(rho)) / eps)


def hidden_sd(p: Params, dt: Value) -> Array:
    """The part of a day's noise in the memory that the return does not reveal."""
    _, y_sd, overlap = relaxation(p.mu, dt)
    return y_sd * jnp.sqrt(1 - (p.rho * overlap) ** 2)


def one_day(p: Params, x: Value, y: Array, next_x: Value, dt: Value, carry: Value = 0.0) -> Day:
    law = step(p, jnp.inf, dt, x, y, carry)  # t is infinite: in a long history, fbar(t) has reached its limit
    rho = law.correlation
    midday = y + memory_drift(p, 0.0, y) * dt / 2
    sigma2, slope = jax.jvp(lambda at: variance(p, at, dt / 2), (midday,), (jnp.ones_like(midday),))
    sd, eps = jnp.sqrt(sigma2 * dt), slope / (2 * sigma2) * jnp.sqrt(dt)
    z = (next_x - law.x_mean) / sd
    w, stretch = jax.jvp(lambda z: _normal_score(z, eps, rho), (z,), (jnp.ones_like(z),))
    return Day(
        score=w,
        density=jnp.exp(-(w**2) / 2) * stretch / (math.sqrt(2 * math.pi) * sd),
        y_mean=law.y_mean + law.y_sd * (rho * w + (1 - rho**2) * eps * (w**2 - 1) / 2),
        y_sd=hidden_sd(p, dt),
    )
