"""The forward recursion of a hidden Markov model on a lattice, with its adjoint.

On day t the weight of node j is multiplied by `density[t, j]`, carried to the real position `target[t, j]`,
and spread over the nodes near it as a normal law. Positions count nodes, and `spacing` is the distance
between two of them in standard deviations of that law. Weight that leaves the lattice is lost.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

TAIL = 5.0  # standard deviations at which the normal law is cut off
TINY = 1e-100  # keeps an impossible day costly but finite


def _band(target: Array, spacing: float) -> tuple[Array, Array, Array]:
    """For each target: its first node on the padded lattice, and its nodes' distances and shares."""
    half = math.ceil(TAIL / spacing)
    target = jnp.clip(target, -half - 1, target.size + half - 1)
    cell = jnp.floor(target)
    distance = np.arange(1.0 - half, half + 1) - (target - cell)[:, None]
    share = jnp.exp(-(spacing**2) / 2 * distance**2) * (spacing / math.sqrt(2 * math.pi))
    return (cell.astype(jnp.int32) + half + 1)[:, None], distance, share


def forward(start: Array, density: Array, target: Array, spacing: float) -> tuple[Array, Array]:
    """Each day's weights before its observation, and the density of that observation given the past."""
    windows = jax.lax.ScatterDimensionNumbers((1,), (), (0,))

    def step_forward(weights: Array, day: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        joint = weights * day[0]
        total = joint.sum()
        first, _, share = _band(day[1], spacing)
        pad = share.shape[1]
        padded = jax.lax.scatter_add(
            jnp.zeros(weights.size + 2 * pad),
            first,
            joint[:, None] * share,
            windows,
            mode="promise_in_bounds",
        )
        return padded[pad:-pad] / total + TINY, (weights, total)

    return jax.lax.scan(step_forward, start, (density, target))[1]


@partial(jax.custom_vjp, nondiff_argnums=(3,))
def log_evidence(start: Array, density: Array, target: Array, spacing: float) -> Array:
    """The log density of all the observations. Its gradient is one backward pass."""
    return jnp.log(forward(start, density, target, spacing)[1]).sum()


def _evidence_forward(start: Array, density: Array, target: Array, spacing: float) -> tuple[Array, tuple]:
    weights, totals = forward(start, density, target, spacing)
    return jnp.log(totals).sum(), (weights, totals, density, target)


def _evidence_backward(spacing: float, saved: tuple, cotangent: Array) -> tuple[Array, Array, Array]:
    weights, totals, density, target = saved
    windows = jax.lax.GatherDimensionNumbers((1,), (), (0,))
    scaled = density / totals[:, None]

    def step_back(later: Array, day: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        """`later` is the relative likelihood of the days after tomorrow, from each of tomorrow's nodes."""
        first, distance, share = _band(day[1], spacing)
        pad = share.shape[1]
        terms = share * jax.lax.gather(jnp.pad(later, pad), first, windows, (pad,), mode="promise_in_bounds")
        value = terms.sum(axis=1)
        return day[0] * value, (value, spacing**2 * (terms * distance).sum(axis=1))

    value: Array
    slope: Array
    first, (value, slope) = jax.lax.scan(step_back, scaled[-1], (scaled[:-1], target[:-1]), reverse=True)
    value, slope = jnp.pad(value, ((0, 1), (0, 0)), constant_values=1.0), jnp.pad(slope, ((0, 1), (0, 0)))
    return (
        cotangent * first,
        cotangent * weights * value / totals[:, None],
        cotangent * weights * scaled * slope,
    )


log_evidence.defvjp(_evidence_forward, _evidence_backward)
