"""The grid in the signal theta: Gauss-Hermite nodes, which move and spread with its law.

The signal stays nearly normal, and prices are smooth in it, so the polynomial through a few such nodes is as good
as dozens of differences, and needs no boundary. The coordinate is w = (theta - mean(t)) / sigma_z, whose noise is 1.
On nodes that spread as w does, its generator is self-adjoint. On fixed ones, errors can grow without bound.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e

from marketron_bayes.arrays import Column, Field, Numbers
from marketron_bayes.dynamics.params import Params
from marketron_bayes.dynamics.simulation import relaxation

HEAD_START = 0.1  # the nodes spread as if the signal had set out this share of the maturity before today
# The nodes' spread as a share of that law's. With a much smaller one, or with over 13 nodes, the generator no longer
# damps every mode.
NODE_SPREAD = 0.85


class Hermite(NamedTuple):
    """Matrices on the nodes of a standard normal. The `modes` of f'' - w f' have the eigenvalues 0, -1, -2, ..."""

    nodes: np.ndarray
    first: np.ndarray
    second: np.ndarray
    modes: np.ndarray
    inverse: np.ndarray


@functools.cache
def hermite(n: int) -> Hermite:
    nodes, weights = hermite_e.hermegauss(n)
    modes = hermite_e.hermevander(nodes, n - 1) / np.sqrt(np.cumprod([1.0, *range(1, n)]))
    inverse = modes.T * weights / weights.sum()
    first = modes @ np.diag(np.sqrt(np.arange(1, n)), 1) @ inverse
    return Hermite(nodes, first, first @ first, modes, inverse)


def along_theta(matrix: Float[np.ndarray, "theta theta"], field: Field) -> Field:
    rows = field.reshape(*field.shape[:2], -1)
    return jnp.matmul(np.broadcast_to(matrix, (len(field), *matrix.shape)), rows).reshape(field.shape)


def signal_mean(p: Params, t: Numbers, pull: Numbers) -> Array:
    """The mean of theta at `t`, if the pricing measure adds the drift `sigma_z * pull`."""
    return p.theta_0 * jnp.exp(-p.k * t) + p.sigma_z * pull * relaxation(p.k, t)[0]


class SignalAxis:
    """An odd number `n` of nodes for each maturity `T`, so that today's signal is the middle one."""

    def __init__(self, p: Params, T: Column, n: int, pull: Column) -> None:
        self.p, self.T, self.pull, self.basis = p, T, pull, hermite(n)
        self.nodes = self.basis.nodes[:, None, None]
        self.start = np.eye(n)[n // 2, :, None, None]

    def spread(self, t: Numbers) -> Array:
        """The distance in w that one unit of the nodes stands for."""
        return NODE_SPREAD * relaxation(self.p.k, t + HEAD_START * self.T)[1]

    def theta(self, t: Numbers, dt: Numbers) -> Array:
        """The nodes' theta in the step `dt` around `t`. A fast signal relaxes within it, so its mean is averaged."""
        k = self.p.k
        typical = t - dt / 2 - jnp.log(relaxation(k, dt)[0] / dt) / k
        return signal_mean(self.p, typical, self.pull) + self.p.sigma_z * self.spread(t) * self.nodes

    def reversion(self, spread: Numbers) -> Array:
        """The drift of w past its nodes, when the pricing measure adds just `pull`."""
        return jnp.asarray(-(NODE_SPREAD**2) * self.nodes / (2 * spread))

    def slope(self, field: Field, spread: Numbers) -> Field:
        return along_theta(self.basis.first, field) / spread

    def curvature(self, field: Field, spread: Numbers) -> Field:
        return along_theta(self.basis.second, field) / spread**2

    def eigenvalues(self, spread: Numbers) -> Array:
        """The eigenvalues of the approximate generator that a time step inverts."""
        return jnp.asarray(-np.arange(len(self.nodes))[:, None, None] / (2 * spread**2))
