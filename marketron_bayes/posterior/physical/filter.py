"""The likelihood of a price history, with the hidden memory integrated out on a grid.

A day is one `step` of the simulator. Given the memory, the day's return is normal; given both, so is the next
memory. The memory's law is held as weights on nodes, with no shape assumed: the variance is quadratic, so two
memories give the same volatility and the law can have two peaks. The spacing follows the part of a day's
noise that the return does not reveal, because sums over the nodes converge exponentially below that scale.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from marketron_bayes.dynamics.coefficients import memory_drift
from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.dynamics.simulation import step
from marketron_bayes.posterior.physical.lattice import TINY, forward, log_evidence


class History(NamedTuple):
    """Log prices `x`, `dt` years apart, and the constant r - q."""

    x: Value
    dt: Value
    carry: Value = 0.0


class Grid(NamedTuple):
    """`reach` nodes on each side of ybar, `spacing` standard deviations of the unrevealed noise apart."""

    reach: int
    spacing: float = 1.25

    def refined(self) -> "Grid":
        """Twice as fine and twice as wide."""
        return Grid(4 * self.reach, self.spacing / 2)


class Filtered(NamedTuple):
    """Nodes `y`; per day, their weights given earlier returns, and the chance of a lower return."""

    y: Array
    weights: Array
    probability: Array
    log_likelihood: Array


def _chain(p: Params, history: History, grid: Grid) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """The nodes, each day's standardized return at each node, and the lattice's three inputs."""
    x, dt, carry = history
    rest = step(p, jnp.inf, dt, 0.0, p.ybar)  # t is infinite: in a long history the ramp of fbar is over
    width = grid.spacing * rest.y_sd * jnp.sqrt(1 - rest.correlation**2)
    y = p.ybar + width * np.arange(-grid.reach, grid.reach)
    law = step(p, jnp.inf, dt, x[:-1, None], y, carry)
    shock = (x[1:, None] - law.x_mean) / law.x_sd
    density = jnp.exp(-(shock**2) / 2) / (math.sqrt(2 * math.pi) * law.x_sd) + TINY
    target = (law.y_mean + law.correlation * law.y_sd * shock - y[0]) / width
    start = jax.nn.softmax(-(memory_drift(p, x[0], y) ** 2) / p.mu)  # stationary, were x to stay at x[0]
    return y, shock, (start, density, target)


def log_likelihood(p: Params, history: History, grid: Grid) -> Array:
    """The log density of the history's returns. It needs mu > 0 and |rho| < 1."""
    return log_evidence(*_chain(p, history, grid)[2], grid.spacing)


@partial(jax.jit, static_argnames="grid")
def filter_memory(p: Params, history: History, grid: Grid) -> Filtered:
    """What the returns before each day say about the memory on that day."""
    y, shock, inputs = _chain(p, history, grid)
    weights, totals = forward(*inputs, grid.spacing)
    weights /= weights.sum(axis=1, keepdims=True)
    return Filtered(y, weights, (weights * ndtr(shock)).sum(axis=1), jnp.log(totals).sum())
