"""The likelihood of a price history, with the hidden memory integrated out on a grid.

The memory's law is held as weights on nodes, with no shape assumed: the variance is quadratic, so two memories
give the same volatility and the law can have two peaks. The spacing follows the part of a day's noise that the
return does not reveal, because sums over the nodes converge exponentially below that scale.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr
from jax.scipy.stats import norm

from marketron_bayes.dynamics.coefficients import memory_drift
from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.model.history.day import hidden_sd, one_day
from marketron_bayes.model.history.recursion import TINY, forward, log_evidence


class History(NamedTuple):
    """Log prices `x`, `dt` years apart, and the constant r - q."""

    x: Value
    dt: Value
    carry: Value = 0.0


class MemoryGrid(NamedTuple):
    """Twice `reach` nodes around ybar, `spacing` standard deviations of the unrevealed noise apart."""

    reach: int
    spacing: float = 1.25

    @property
    def offsets(self) -> np.ndarray:
        """Each node's distance from ybar, in nodes. More lie above it, where a crisis takes the memory."""
        return np.arange(2 * self.reach) - round(0.8 * self.reach)


class Filtered(NamedTuple):
    """Nodes `y`; per day, their weights given earlier returns, and the chance of a lower return."""

    y: Array
    weights: Array
    probability: Array
    log_likelihood: Array


class LastClose(NamedTuple):
    """Each day's log density given the days before, and the memory after the last close: a mixture of normals."""

    log_densities: Array
    weights: Array
    means: Array
    sd: Array

    def log_density(self, y: Value) -> Array:
        return logsumexp(norm.logpdf(y, self.means, self.sd) + jnp.log(self.weights + TINY))


def _days(p: Params, history: History, grid: MemoryGrid) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """The nodes, the normal score of each day's return at each node, and the recursion's three inputs."""
    x, dt, carry = history
    width = grid.spacing * hidden_sd(p, dt)
    y = p.ybar + width * grid.offsets
    days = one_day(p, x[:-1, None], y, x[1:, None], dt, carry)
    start = jax.nn.softmax(-(memory_drift(p, x[0], y) ** 2) / p.mu)  # stationary, were x to stay at x[0]
    return y, days.score, (start, days.density + TINY, (days.y_mean - y[0]) / width)


def log_likelihood(p: Params, history: History, grid: MemoryGrid) -> Array:
    """The log density of the history's returns. It needs mu > 0 and |rho| < 1."""
    return log_evidence(*_days(p, history, grid)[2], grid.spacing)


@partial(jax.jit, static_argnames="grid")
def filter_memory(p: Params, history: History, grid: MemoryGrid) -> Filtered:
    """What the returns before each day say about the memory on that day."""
    y, score, inputs = _days(p, history, grid)
    weights, totals = forward(*inputs, grid.spacing)
    weights /= weights.sum(axis=1, keepdims=True)
    return Filtered(y, weights, (weights * ndtr(score)).sum(axis=1), jnp.log(totals).sum())


def filter_to_last_close(p: Params, history: History, grid: MemoryGrid) -> LastClose:
    """What all the returns say about the memory at the last close."""
    y, _, (start, density, target) = _days(p, history, grid)
    weights, totals = forward(start, density, target, grid.spacing)
    last, width = weights[-1] * density[-1] / totals[-1], y[1] - y[0]
    return LastClose(jnp.log(totals), last, y[0] + width * target[-1], width / grid.spacing)
