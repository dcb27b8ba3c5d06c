"""The mean of any payoff under the masses that the PDE leaves on its price axis.

Summing a payoff over the nodes is accurate only if it is smooth: a jump between two nodes would be misplaced by up
to their distance. So the masses are interpolated into a distribution function, with the kernel by which
`PriceAxis.payoffs` averages a kink, and that is integrated over small cells whose edges close in on every jump.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline, PPoly

from marketron_bayes.pricing.pde.price_axis import PriceAxis
from marketron_bayes.pricing.pde.stencils import REACH, interpolation

CELLS_PER_NODE = 256
SAMPLES_PER_NODE = 32  # at which the interpolated density is evaluated
MAX_BEND = 1e-7  # how far, relative to its values, a payoff may bend within a cell
MAX_CELLS = 500_000
MAX_HALVINGS = 30


def cells(
    payoff: Callable[[np.ndarray], np.ndarray], axis: PriceAxis, scale: float
) -> tuple[Float[np.ndarray, "edge"], Float[np.ndarray, "edge-1"]]:
    """Edges in log(S / F), between which `payoff` of that is nearly straight, and its value in each middle."""
    edges = scale * axis.node(np.linspace(0, axis.n - 1, CELLS_PER_NODE * (axis.n - 1) + 1))
    found, left, right = [edges], edges[:-1], edges[1:]
    sizes = np.abs(payoff(edges))
    # Without this floor, rounding near a zero of the payoff would look like a bend.
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    for _ in range(MAX_HALVINGS):
        middle = (left + right) / 2
        low, mid, high = payoff(left), payoff(middle), payoff(right)
        bent = np.abs(low + high - 2 * mid) > MAX_BEND * (np.abs(low) + np.abs(high) + typical)
        if not bent.any() or sum(map(len, found)) + bent.sum() > MAX_CELLS:
            break
        found.append(middle[bent])
        left, right = np.concatenate([left[bent], middle[bent]]), np.concatenate([middle[bent], right[bent]])
    edges = np.unique(np.concatenate(found))
    return edges, payoff((edges[1:] + edges[:-1]) / 2)


@functools.cache
def _distribution(n: int) -> PPoly:
    """At a fractional index, the share of each of `n` nodes' mass that lies below it."""
    margin = 2 * (REACH + 1)  # of empty nodes, so that every node has the same kernel
    index = np.linspace(-margin / 2, n - 1 + margin / 2, SAMPLES_PER_NODE * (n - 1 + margin) + 1)
    kernels = interpolation(n + 2 * margin, index + margin)[:, margin:-margin]
    return CubicSpline(index, kernels).antiderivative()


def probabilities(
    axis: PriceAxis, mass: Float[np.ndarray, "x"], scale: float, edges: Float[np.ndarray, "edge"]
) -> Float[np.ndarray, "edge-1"]:
    """Each cell's probability, from `mass` on the nodes of `axis` times `scale`. The outer cells hold the tails."""
    shares = _distribution(axis.n)
    below = PPoly.construct_fast(shares.c @ mass, shares.x)
    index = axis.index(edges[1:-1] / scale)
    inner = np.where(index <= 0, 0.0, np.where(index >= axis.n - 1, mass.sum(), below(index)))
    return np.diff(inner, prepend=0.0, append=mass.sum())
