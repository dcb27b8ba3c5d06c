"""Coefficients in the state x = log(S / S_0), the memory y and the signal theta.

Where no `theta` is given, or `b2` is unset, the signal is averaged out.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from marketron_bayes.arrays import Numbers
from marketron_bayes.dynamics.params import Params
from marketron_bayes.dynamics.potential import potential, potential_slope


def quadratic(p: Params, y: Numbers, y_variance: Numbers = 0.0) -> Array:
    """1 + alpha z + beta z^2, with z = y - ybar; with `y_variance`, its mean over a memory spread around `y`."""
    z = y - p.ybar
    return jnp.asarray(1 + p.alpha * z + p.beta * (z**2 + y_variance))


def variance(p: Params, y: Numbers, y_variance: Numbers | None = None) -> Array:
    """sigma(y)^2; with `y_variance`, its mean over a normal memory of that variance around `y`.

    The mean is by Gauss-Hermite quadrature, which is exact at whole powers up to 4.
    """
    if y_variance is None:
        return p.sigma0**2 * quadratic(p, y) ** p.power
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    values = [variance(p, y + node * y_variance**0.5) for node in nodes]
    return jnp.stack(values, axis=-1) @ (weights / weights.sum())


def volatility(p: Params, y: Numbers) -> Array:
    """sigma(y) = sigma0 (1 + alpha z + beta z^2)^(power / 2)."""
    return jnp.sqrt(variance(p, y))


def signal_variance(p: Params) -> Numbers:
    """v = sigma_z^2 / 2k, the stationary variance of the signal."""
    return p.sigma_z**2 / (2 * p.k)


def memory_variance(p: Params) -> Numbers:
    """The memory's variance in the long run without feedback: from its own noise, and a small signal's pull."""
    driven = (p.b2 * p.sigma_z) ** 2 / (p.k * (p.k + p.mu)) if p.has_signal else 0.0
    return (1 + driven) / (2 * p.mu)


def ramp(p: Params, t: Numbers) -> Array:
    """fbar(t) = fbar exp(v/2 exp(-2kt)): the mean signal drift, relaxing to `fbar` in calendar time."""
    return p.fbar * jnp.exp(signal_variance(p) / 2 * jnp.exp(-2 * p.k * t))


def signal_drift(p: Params, t: Numbers, theta: Numbers | None = None) -> Array:
    """b1 cos(theta), with b1 = fbar exp(v/2); without `theta`, its mean at time `t`."""
    if not p.has_signal:
        return ramp(p, t)
    if theta is None:
        return ramp(p, t) * jnp.cos(p.theta_0 * jnp.exp(-p.k * t))
    return ramp(p, 0.0) * jnp.cos(theta)


def excess_return(p: Params, t: Numbers, x: Numbers, y: Numbers, theta: Numbers | None = None) -> Array:
    """The expected return over the carry: b1 cos(theta) - c_x y V'(x)."""
    return signal_drift(p, t, theta) - p.value("c_x") * y * potential_slope(p, x)


def market_price_of_risk(
    p: Params, t: Numbers, x: Numbers, y: Numbers, theta: Numbers | None = None
) -> Array:
    """lambda, the instantaneous Sharpe ratio. Its other components are `rho` and `rho_x_theta` times this."""
    return excess_return(p, t, x, y, theta) / volatility(p, y)


def memory_drift(p: Params, x: Numbers, y: Numbers, theta: Numbers | None = None) -> Array:
    """mu_y = b2 sin(theta) - mu (y - ybar) - c_y V(x), under the physical measure."""
    averaged = -p.mu * (y - p.ybar) - p.value("c_y") * potential(p, x)
    return averaged if not p.has_signal or theta is None else averaged + p.b2 * jnp.sin(theta)
