"""Paths of the model under the physical measure."""

import math
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from marketron_bayes.arrays import Either, Numbers, Scalar, checks_its_input
from marketron_bayes.dynamics.coefficients import excess_return, memory_drift, variance
from marketron_bayes.dynamics.params import Params
from marketron_bayes.dynamics.potential import barrier
from marketron_bayes.errors import InputError
from marketron_bayes.runtime import require_float64


class Paths(NamedTuple):
    """Log price and memory, each of shape (time, path).

    `alive` turns false for good once a path is at or below the barrier on a time step. From then on `x` is
    the barrier and `y` stands still.
    """

    x: Float[Array, "*time path"]
    y: Float[Array, "*time path"]
    alive: Bool[Array, "*time path"]


class FullPaths(NamedTuple):
    """As `Paths`, with the signal, which moves on after a path has crossed the barrier."""

    x: Float[Array, "*time path"]
    y: Float[Array, "*time path"]
    theta: Float[Array, "*time path"]
    alive: Bool[Array, "*time path"]


class Step(NamedTuple):
    """The normal law of (x, y) one step ahead."""

    x_mean: Array
    x_sd: Array
    y_mean: Array
    y_sd: Array
    correlation: Array


def _mean_decay(a: Numbers) -> Array:
    """(1 - exp(-a)) / a, with value and slope right at a = 0."""
    small = a < 1e-6
    safe = jnp.where(small, 1.0, a)
    return jnp.where(small, 1 - a / 2, -jnp.expm1(-safe) / safe)


def relaxation(rate: Numbers, dt: Numbers) -> tuple[Array, Array, Array]:
    """The exact step of a process that reverts at `rate` and has unit noise.

    Returns the time for which its present drift acts, the standard deviation that it gains, and the
    correlation of that gain with the Brownian increment.
    """
    once, twice = _mean_decay(rate * dt), _mean_decay(2 * rate * dt)
    return once * dt, jnp.sqrt(twice * dt), jnp.minimum(once / jnp.sqrt(twice), 1.0)


def step(
    p: Params,
    t: Numbers,
    dt: Numbers,
    x: Numbers,
    y: Numbers,
    carry: Numbers = 0.0,
    theta: Numbers | None = None,
) -> Step:
    """Euler's step in x, and the exact one in y with V(x) and theta held fixed, which is stable at any `mu dt`."""
    span, y_sd, overlap = relaxation(p.mu, dt)
    sigma2 = variance(p, y)
    return Step(
        x_mean=x + (carry + excess_return(p, t, x, y, theta) - sigma2 / 2) * dt,
        x_sd=jnp.sqrt(sigma2 * dt),
        y_mean=y + memory_drift(p, x, y, theta) * span,
        y_sd=y_sd,
        correlation=p.rho * overlap,
    )


def complement(share: Numbers) -> Array:
    """sqrt(1 - share): the weight of a shock's independent part. Its derivative stays finite at share = 1."""
    left = share < 1
    return jnp.where(left, jnp.sqrt(jnp.where(left, 1 - share, 1.0)), 0.0)


def signal_step(
    p: Params, dt: Numbers, theta: Array, with_y: Numbers, shocks: Float[Either, "3 path"]
) -> Array:
    """The exact step of the signal about its mean. `with_y` is the correlation of y's shock with that of x."""
    span, sd, overlap = relaxation(p.k, dt)
    with_x, y_independent = p.rho_x_theta * overlap, complement(with_y**2)
    offset = (
        -with_y * with_x / jnp.where(y_independent > 0, y_independent, 1.0)
    )  # leaves y and theta uncorrelated
    shock = with_x * shocks[0] + offset * shocks[1] + complement(with_x**2 + offset**2) * shocks[2]
    return theta - p.k * theta * span + p.sigma_z * sd * shock


def factors(p: Params) -> int:
    """The number of Brownian motions, and so of shocks in each step."""
    return 3 if p.has_signal else 2


def absorb(before: Paths, x: Numbers, y: Numbers, floor: Scalar) -> Paths:
    """Move the living paths to (x, y), and stop those that reach `floor`."""
    alive = before.alive & (x > floor)
    return Paths(jnp.where(alive, x, floor), jnp.where(before.alive, y, before.y), alive)


def paths(
    p: Params,
    times: Float[Either, "time"],
    shocks: Float[Either, "time-1 factor path"],
    *,
    carry: Scalar = 0.0,
) -> Paths | FullPaths:
    """Paths from x = 0, y = y_0 and theta = theta_0, on `times`, driven by standard normal `shocks`.

    Row 0 of each step's shocks drives x, row 1 the part of y that is independent of it, and row 2, if the signal
    is kept, the rest of that. `carry` is r - q. `jit`, `grad` and `vmap` work on every argument.
    """
    if shocks.shape[1] < factors(p):
        raise InputError(f"Each step takes {factors(p)} rows of shocks, but there are {shocks.shape[1]}.")
    times, floor = jnp.asarray(times, dtype=float), barrier(p)

    def advance(state: tuple[Paths, Array | None], inputs: tuple[Array, Array, Array]) -> tuple[tuple, tuple]:
        (now, theta), (t, dt, shock) = state, inputs
        law = step(p, t, dt, now.x, now.y, carry, theta)
        y_shock = law.correlation * shock[0] + complement(law.correlation**2) * shock[1]
        after = absorb(now, law.x_mean + law.x_sd * shock[0], law.y_mean + law.y_sd * y_shock, floor)
        return ((after, None if theta is None else signal_step(p, dt, theta, law.correlation, shock)),) * 2

    zero = jnp.zeros(shocks.shape[-1])
    start = Paths(zero, zero + p.value("y_0"), zero == 0), zero + p.theta_0 if p.has_signal else None
    _, rest = jax.lax.scan(advance, start, (times[:-1], jnp.diff(times), shocks))
    walk, theta = jax.tree.map(lambda first, later: jnp.concatenate([first[None], later]), start, rest)
    return walk if theta is None else FullPaths(walk.x, walk.y, theta, walk.alive)


@checks_its_input
def draw_shocks(
    p: object, *, horizon: float, steps: int, factors: int, count: int, seed: int, carry: float
) -> tuple[np.ndarray, np.ndarray]:
    """Check the arguments of a public simulator, and return its times and shocks."""
    require_float64()
    if any(np.ndim(value) for value in vars(p).values()):
        raise InputError("A simulation takes one parameter set, but some parameters are arrays. Pick a draw.")
    if not (isinstance(horizon, numbers.Real) and 0 < float(horizon) < math.inf):
        raise InputError(f"horizon must be a positive number of years, but is {horizon!r}.")
    if not (isinstance(carry, numbers.Real) and math.isfinite(carry)):
        raise InputError(f"carry must be a finite yearly rate, but is {carry!r}.")
    for name, value, least in (("steps", steps, 1), ("paths", count, 1), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    shocks = np.random.default_rng(seed).standard_normal((steps, factors, count))
    return np.linspace(0.0, horizon, steps + 1), shocks


_compiled_paths = jax.jit(paths)


@checks_its_input
def simulate_paths(
    p: Params, *, horizon: float, steps: int, paths: int, seed: int = 0, carry: float = 0.0
) -> Paths | FullPaths:
    """Simulate the model under the physical measure.

    Args:
        p: The parameters, one number each.
        horizon: The length of the paths, in years.
        steps: The number of equal time steps.
        paths: The number of paths.
        seed: The same seed gives the same shocks for any parameters, so that differences between parameter sets
            carry little noise.
        carry: The interest rate less the dividend yield.

    Returns:
        Arrays of shape (steps + 1, paths): the log price `x`, the memory `y`, and `alive`, which turns false once a
        path has reached the default barrier. If `p` keeps the signal, there is `theta` too.

    Example:
        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
        >>> walk = mb.simulate_paths(p, horizon=1.0, steps=50, paths=4)
        >>> walk.x.shape, bool(walk.alive.all())
        ((51, 4), True)
    """
    times, shocks = draw_shocks(
        p, horizon=horizon, steps=steps, factors=factors(p), count=paths, seed=seed, carry=carry
    )
    return _compiled_paths(p, times, shocks, carry=carry)
