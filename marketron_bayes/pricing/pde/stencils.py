"""High-order differences, interpolation and tridiagonal solves on a uniform index grid."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Real

from marketron_bayes.arrays import Batch, Either, Field, Numbers, backend

REACH = 4  # nodes on each side of a stencil; the order is twice this


@functools.cache
def differences(n: int) -> tuple[Float[np.ndarray, "{n} {n}"], Float[np.ndarray, "{n} {n}"]]:
    """Central first and second differences on `n` unit-spaced nodes.

    The order falls towards the ends. The end rows hold a one-sided first difference and no second one.
    """
    first, second = np.zeros((n, n)), np.zeros((n, n))
    for row in range(1, n - 1):
        reach = min(REACH, row, n - 1 - row)
        offsets = np.arange(-reach, reach + 1)
        taylor = np.linalg.inv(np.vander(offsets, increasing=True))
        first[row, row + offsets], second[row, row + offsets] = taylor[1], 2 * taylor[2]
    first[0, :2] = first[-1, -2:] = -1.0, 1.0
    return first, second


@functools.cache
def roughness(n: int) -> Float[np.ndarray, "{n} {n}"]:
    """Minus the sixth difference: it removes a sawtooth and spares smooth fields. Its end rows are zero."""
    third = np.diff(np.eye(n), 3, axis=0)
    return np.pad((third.T @ third)[1:-1], ((1, 1), (0, 0)))


def stretch(angle: Numbers, tail: float) -> Batch:
    """A sinh, which grows faster still once its argument passes `tail`."""
    xp, _ = backend(angle)
    return xp.sinh(tail * xp.sinh(angle / tail))


def angle_of(distance: Numbers, tail: float) -> Batch:
    """The inverse of `stretch`."""
    xp, _ = backend(distance)
    return tail * xp.arcsinh(xp.arcsinh(distance) / tail)


def lagrange(nodes: Real[np.ndarray, "node"], at: Float[Either, "*point"]) -> Float[Either, "*point node"]:
    """Weights of the polynomial through `nodes`, evaluated at `at`."""
    xp, _ = backend(at)
    diagonal = np.eye(len(nodes), dtype=bool)
    gaps = np.where(diagonal, 1.0, nodes[:, None] - nodes).prod(axis=1)
    return xp.where(diagonal, 1.0, at[..., None, None] - nodes).prod(axis=-1) / gaps


def interpolation(n: int, at: Float[Either, "*point"]) -> Float[Either, "*point {n}"]:
    """Weights that interpolate values on `n` unit-spaced nodes at the fractional index `at`."""
    xp, _ = backend(at)
    width = min(2 * REACH + 2, n)
    left = xp.clip(xp.floor(at) - (width // 2 - 1), 0, n - width)
    placed = (left[..., None] + np.arange(width))[..., None] == np.arange(n)
    return (lagrange(np.arange(width), at - left)[..., None] * placed).sum(axis=-2)


def chebyshev(low: float, high: float, n: int) -> Float[np.ndarray, "{n}"]:
    """`n` nodes from `low` to `high`, the ends included, on which polynomial interpolation is stable."""
    roots = -np.cos(math.pi * (np.arange(n) + 0.5) / n)
    return (low + high) / 2 + (high - low) / 2 * roots / roots[-1]


def _sweep(rhs: Field, before: Numbers, scale: Numbers, after: Numbers, reverse: bool) -> Field:
    """Solves a bidiagonal system: each row is `scale` times its `rhs`, less `before` times the last row's `after`."""
    given = {
        name: rows for name, rows in (("before", before), ("scale", scale), ("after", after)) if np.ndim(rows)
    }

    def substitute(last: Array, row: dict[str, Numbers]) -> tuple[Array, Array]:
        new = (row["rhs"] - row.get("before", 1.0) * last) * row.get("scale", 1.0)
        return new * row.get("after", 1.0), new

    return lax.scan(substitute, jnp.zeros_like(rhs[0]), given | {"rhs": rhs}, reverse=reverse)[1]


def tridiagonal_solver(below: Field, diagonal: Field, above: Field) -> Callable[[Field], Field]:
    """Solves diagonally dominant systems along the first axis; `below[0]` and `above[-1]` must be zero.

    Sweeping all systems at once is three times faster here than LAPACK's one at a time.
    """

    def multiply(v: Array) -> Array:
        zero = jnp.zeros_like(v[:1])
        return diagonal * v + below * jnp.concatenate([zero, v[:-1]]) + above * jnp.concatenate([v[1:], zero])

    def eliminate(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        pivot = 1 / (row[1] - row[0] * last)
        return row[2] * pivot, pivot

    low, middle, high = lax.stop_gradient((below, diagonal, above))  # derivatives go through `multiply`
    pivots = lax.scan(eliminate, jnp.zeros_like(middle[0]), (low, middle, high))[1]
    high = high * pivots
    return lambda rhs: lax.custom_linear_solve(
        multiply,
        rhs,
        lambda _, v: _sweep(_sweep(v, low, pivots, 1.0, False), high, 1.0, 1.0, True),
        lambda _, v: _sweep(_sweep(v, 1.0, 1.0, high, False), 1.0, pivots, low, True),
    )
