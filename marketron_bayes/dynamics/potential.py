"""The market potential V, through which price and memory act on each other."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc, erfinv
from jaxtyping import Array

from marketron_bayes.arrays import Numbers
from marketron_bayes.dynamics.params import ANCHOR, Params


def regularizer(p: Params) -> tuple[Array, Array]:
    """`(eps, b)`: `eps` makes V' equal `D` at the anchor, and `b` places the regularizer's step."""
    depth = math.exp(ANCHOR)
    eps = jnp.asarray(1 / (1 + p.D * depth) - depth / p.g)
    # The `cond` stops XLA from inlining erfinv into every kernel, which would double the time to compile.
    quantile = 1 - 2 / (1 + p.g * eps / depth)
    return eps, -ANCHOR - lax.cond(jnp.all(jnp.isnan(quantile)), lambda nan: nan, erfinv, quantile)


def potential(p: Params, x: Numbers) -> Array:
    """V(x), with V(0) = 0."""
    eps, b = regularizer(p)
    step = erfc(b) - jnp.exp(-x) * erfc(b + x) + jnp.exp(b + 0.25) * (erfc(b + x + 0.5) - erfc(b + 0.5))
    return jnp.expm1(-x) + step / (2 * eps)


def potential_slope(p: Params, x: Numbers) -> Array:
    """V'(x) = -exp(-x) (1 - erfc(x + b) / (2 eps))."""
    eps, b = regularizer(p)
    return -jnp.exp(-x) * (1 - erfc(x + b) / (2 * eps))


def barrier(p: Params) -> Array:
    """The log price at the top of V, below which lies the default region."""
    eps, b = regularizer(p)
    return erfinv(1 - 2 * eps) - b
