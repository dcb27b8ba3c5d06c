"""The grid in log(S / F), in units of a total volatility, and option payoffs on it."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from marketron_bayes.arrays import Batch, Either, Numbers, backend
from marketron_bayes.pricing.pde.stencils import (
    REACH,
    angle_of,
    differences,
    interpolation,
    lagrange,
    stretch,
)

NARROW = 0.2  # a total volatility below which a crash reaches far more deviations than ordinary moves do


@dataclasses.dataclass(frozen=True)
class PriceAxis:
    """`n` nodes from `low` to `high`, spaced evenly within `width` of `centre`, and beyond it by `stretch`."""

    n: int
    low: float | int
    high: float | int
    centre: float
    width: float
    tail: float = 1e3  # by default a plain sinh

    def node(self, index: Numbers) -> Batch:
        first, step = self._angles
        return self.centre + self.width * stretch(first + step * index, self.tail)

    def index(self, x: Numbers) -> Batch:
        first, step = self._angles
        return (angle_of((x - self.centre) / self.width, self.tail) - first) / step

    @functools.cached_property
    def _angles(self) -> tuple[float, float]:
        first, last = angle_of((np.array([self.low, self.high]) - self.centre) / self.width, self.tail)
        return first, (last - first) / (self.n - 1)

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        return self.node(np.arange(self.n))

    @functools.cached_property
    def spacing(self) -> np.ndarray:
        return differences(self.n)[0] @ self.nodes

    @functools.cached_property
    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Matrices of the first and second derivative. Their end rows are zero: the ends absorb."""
        first, second = differences(self.n)
        slope, bend = self.spacing[:, None], (second @ self.nodes)[:, None]
        first, second = first / slope, (second - bend / slope * first) / slope**2
        first[[0, -1]] = second[[0, -1]] = 0.0
        return first, second

    @functools.cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Eigenvalues, eigenvectors and their inverse for the second derivative: they serve every solve.

        It is made self-adjoint first, which keeps them real and well conditioned.
        """
        root = np.sqrt(self.spacing)
        inner = (root[:, None] * self.derivatives[1] / root)[1:-1, 1:-1]
        values, vectors = np.zeros(self.n), np.eye(self.n)
        values[1:-1], vectors[1:-1, 1:-1] = np.linalg.eigh((inner + inner.T) / 2)
        return np.minimum(values, 0.0), vectors / root[:, None], vectors.T * root

    def weights(self, x: Float[np.ndarray, "*point"]) -> Float[np.ndarray, "*point {self.n}"]:
        """Weights that interpolate at `x`, and hold the end values beyond the ends."""
        return interpolation(self.n, self.index(x.clip(self.low, self.high)))

    def payoffs(self, scale: Numbers, k: Numbers) -> Float[Either, "{self.n} *#batch"]:
        """Out-of-the-money payoffs of a unit forward at log strikes `k`, on the grid times `scale`.

        Sampling a kink would cost all but two orders of accuracy. So near it, each node takes the payoff's
        average under that node's interpolation kernel.
        """
        xp, _ = backend(scale, k)
        scale, k = (a[..., None, None] for a in xp.broadcast_arrays(scale, k))
        half = REACH + 1
        window = np.arange(1 - half, half + 1)
        kink = xp.clip(self.index(k / scale), 0, self.n - 1)
        inside = (kink > 0) & (kink < self.n - 1)
        near = xp.floor(kink) + window[:, None]  # (..., node, 1)
        above = window[:, None] > 0
        # The part of each cell of a node's kernel that lies across the kink from the node.
        cells = near + window - 1
        cut = xp.clip(kink - cells, 0.0, 1.0)
        start, length = xp.where(above, 0.0, cut), xp.where(above, cut, 1 - cut)
        points, quadrature = np.polynomial.legendre.leggauss(half + 1)
        t = start[..., None] + length[..., None] * (points + 1) / 2
        kernel = (lagrange(window, t) * np.eye(2 * half)[::-1, None, :]).sum(axis=-1)
        across = xp.abs(xp.exp(scale[..., None] * self.node(cells[..., None] + t)) - xp.exp(k[..., None]))
        gain = ((kernel * across * quadrature / 2).sum(axis=-1) * length * inside).sum(axis=-1, keepdims=True)
        sampled = xp.maximum(xp.where(k < 0, -1.0, 1.0) * (xp.exp(scale * self.nodes) - xp.exp(k)), 0.0)
        return xp.moveaxis(sampled[..., 0, :] + (gain * (near == np.arange(self.n))).sum(axis=-2), -1, 0)
