"""The model as a generalized Langevin equation for x alone, with the memory solved for.

    dx/dt + integral of K(t, s) dx(s) = -U'(x) + forcing

Every function broadcasts its arguments against the parameters, which may be arrays of draws.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from marketron_bayes.arrays import Numbers, checks_its_input
from marketron_bayes.dynamics.coefficients import memory_variance, signal_variance, variance
from marketron_bayes.dynamics.params import Params
from marketron_bayes.dynamics.potential import potential, potential_slope
from marketron_bayes.dynamics.simulation import relaxation
from marketron_bayes.errors import InputError


def _feedback(p: Params, rate: Numbers, c_y: Numbers) -> Array:
    """c_x c_y / mu: how strongly one mode of the memory feeds past prices back into the drift."""
    if not isinstance(rate, jax.core.Tracer) and not np.all(np.asarray(rate) > 0):
        raise InputError(
            f"The Langevin form needs a memory that relaxes: mu must be positive, but is {rate}."
        )
    return jnp.asarray(p.value("c_x") * c_y / rate)


@checks_its_input
def memory_kernel(
    p: Params,
    lag: Numbers,
    *,
    x_now: Numbers = 0.0,
    x_then: Numbers = 0.0,
    modes: Sequence[tuple[Numbers, Numbers]] | None = None,
) -> Array:
    """The friction kernel of the price's Langevin equation, without its delta function at lag 0.

        K = V'(x_now) V'(x_then) times the sum over the memory's modes of c_x c_y / mu exp(-mu |lag|)

    Args:
        p: The parameters.
        lag: The time between the two moments, in years.
        x_now: The log price at the later moment.
        x_then: The log price at the earlier moment.
        modes: The pairs `(mu, c_y)` of a memory with several modes, in place of the single one in `p`.

    Returns:
        K, in the shape to which the arguments and the parameters broadcast.

    Example:
        The kernel halves in log(2) / mu years.

        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
        >>> round(float(mb.memory_kernel(p, 0.6931 / 8) / mb.memory_kernel(p, 0.0)), 3)
        0.5
    """
    if modes is None:
        modes = [(p.mu, p.value("c_y"))]
    lag = jnp.abs(jnp.asarray(lag))
    tail = sum(_feedback(p, rate, c_y) * jnp.exp(-rate * lag) for rate, c_y in modes)
    return potential_slope(p, jnp.asarray(x_now)) * potential_slope(p, jnp.asarray(x_then)) * tail


@checks_its_input
def effective_potential(p: Params, x: Numbers, *, carry: Numbers = 0.0) -> Array:
    """The potential in which the log price moves once the memory is solved for.

        U(x) = -(fbar + carry - sigma0^2 / 2) x + c_x ybar V(x) - c_x c_y / (2 mu) V(x)^2

    Args:
        p: The parameters.
        x: The log price, measured from today's.
        carry: The interest rate less the dividend yield.

    Returns:
        U, in the shape to which the arguments and the parameters broadcast.

    Example:
        Without coupling it is a straight line, whose slope is minus the drift.

        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.2, alpha=0.0, beta=0.0, mu=8.0, c=0.0, k=2.0, fbar=0.1)
        >>> round(float(mb.effective_potential(p, 1.0)), 3)
        -0.08
    """
    x = jnp.asarray(x)
    level = potential(p, x)
    tilt = p.fbar + carry - variance(p, p.ybar) / 2
    return -tilt * x + p.value("c_x") * p.ybar * level - _feedback(p, p.mu, p.value("c_y")) / 2 * level**2


@checks_its_input
def forcing_autocovariance(p: Params, lag: Numbers, *, theta_hat: Numbers = 0.0) -> Array:
    """The stationary autocovariance of the signal's drift b1 cos(theta), whose mean is `fbar`.

    It is fbar^2 (cosh(u) - 1 + tan(theta_hat)^2 sinh(u)), with u = sigma_z^2 / (2 k) exp(-k |lag|).

    Args:
        p: The parameters.
        lag: In years.
        theta_hat: The signal's mean, which the reduced model does not know. At 0 the autocovariance decays at the
            rate 2 k, and elsewhere that rate tends to k.

    Returns:
        The autocovariance, in the shape to which the arguments and the parameters broadcast.

    Example:
        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
        >>> round(float(mb.forcing_autocovariance(p, 0.25) / mb.forcing_autocovariance(p, 0.0)), 2)  # about 1 / e
        0.37
    """
    u = signal_variance(p) * jnp.exp(-p.k * jnp.abs(jnp.asarray(lag)))
    return p.fbar**2 * (2 * jnp.sinh(u / 2) ** 2 + jnp.tan(theta_hat) ** 2 * jnp.sinh(u))


def temperature(p: Params) -> Array:
    """Half the mean variance: the strength of the price's white noise, against the kernel's delta function."""
    return variance(p, p.ybar, memory_variance(p)) / 2


def whole_forcing(p: Params, lag: Numbers) -> Array:
    """The stationary autocovariance of the whole forcing at x = 0, without the white noise's delta at lag 0.

    Beside b1 cos(theta), the forcing holds -c_x V' times what the memory's noise and b2 sin(theta) have added to
    the memory. Both are correlated with the price's earlier noise, whose size is taken at its root mean square.
    """
    lag, v = jnp.abs(jnp.asarray(lag)), signal_variance(p)
    decay = jnp.exp(-p.mu * lag)

    def memory_response(rate: Numbers) -> Array:
        """The memory's response to a pull that decays at `rate`."""
        return jnp.exp(-jnp.minimum(rate, p.mu) * lag) * relaxation(jnp.abs(rate - p.mu), lag)[0]

    of_memory, with_noise = decay / (2 * p.mu), p.rho * decay
    if p.has_signal:
        for n in range(1, 16, 2):  # the series of sinh(v exp(-k lag)), which is the sine's autocovariance
            share = p.b2**2 * jnp.exp(-v) * v**n / math.factorial(n)
            of_memory += share * (decay + p.mu * memory_response(n * p.k)) / (p.mu * (p.mu + n * p.k))
        with_noise += p.rho_x_theta * p.sigma_z * p.b2 * jnp.exp(-v / 2) * memory_response(p.k)
    pull = -p.value("c_x") * potential_slope(p, jnp.asarray(0.0))
    return (
        forcing_autocovariance(p, lag)
        + pull**2 * of_memory
        + pull * jnp.sqrt(2 * temperature(p)) * with_noise
    )
