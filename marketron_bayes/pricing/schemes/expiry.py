"""One scheme at one expiry: its default box and steps, and its unchecked prices."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from marketron_bayes.arrays import Scalar, Strikes
from marketron_bayes.dynamics.params import Params
from marketron_bayes.pricing import black
from marketron_bayes.pricing.pde.memory_axis import reach
from marketron_bayes.pricing.schemes import explicit, rbf, split
from marketron_bayes.pricing.schemes.grid import PAPER, Box, Coefficients, Planes, SchemeGrid, terms
from marketron_bayes.runtime import compiled

MARGINAL = 1e-4  # the size that stands for 0; its risk premium is about 0.01 bp
X_DEVIATIONS, Y_DEVIATIONS = (-7.0, 5.0), 4.5
MOST_DOUBLINGS = 5


class Scheme(NamedTuple):
    solve: Callable[[Coefficients, Planes], Planes]
    longest_step: Callable[[Coefficients], float]
    nodes: tuple[int, int]
    steps: int


SCHEMES = {
    "explicit": Scheme(explicit.solve, explicit.longest_step, PAPER.nodes, PAPER.steps),
    "split": Scheme(split.solve, split.longest_step, PAPER.nodes, PAPER.steps),
    "rbf": Scheme(rbf.solve, rbf.longest_step, (70, 34), 200),
}
_terms, _reach = compiled(terms), compiled(reach)


@dataclasses.dataclass(frozen=True)
class Expiry:
    scheme: Scheme
    p: Params
    T: Scalar
    r: Scalar = 0.0
    q: Scalar = 0.0

    def terms(self, grid: SchemeGrid) -> Coefficients:
        return jax.tree.map(np.asarray, _terms(self.p, grid, self.T, self.r, self.q))

    def holding_box(self) -> Box:
        """A box that the process is unlikely to leave."""
        span = _reach(self.p, np.array([self.T], dtype=float))
        low, high = (float(mean[0]) - self.p.value("y_0") for mean in (span.low, span.high))
        x_sd, y_sd = math.sqrt(span.x_variance[0]), math.sqrt(span.y_variance[0])
        carry = float((self.r - self.q) * self.T)
        return (
            (min(carry, 0.0) + X_DEVIATIONS[0] * x_sd, max(carry, 0.0) + X_DEVIATIONS[1] * x_sd),
            (low - Y_DEVIATIONS * y_sd, high + Y_DEVIATIONS * y_sd),
        )

    def stable(self, grid: SchemeGrid, most_doublings: int = MOST_DOUBLINGS) -> SchemeGrid:
        """`grid`, with its steps doubled until they meet the scheme's limit, or would take too long."""
        longest = self.scheme.longest_step(self.terms(grid))
        doublings = sum(longest * grid.steps * 2**n < self.T for n in range(most_doublings))
        return dataclasses.replace(grid, steps=grid.steps * 2 ** int(doublings))

    def grid(self, box: Box | None = None, counts: tuple[int, int, int] | None = None) -> SchemeGrid:
        """The given box, nodes and steps, and the defaults for those left out."""
        box = box or self.holding_box()
        if counts:
            return SchemeGrid(box, counts[:2], counts[2])
        return self.stable(SchemeGrid(box, self.scheme.nodes, self.scheme.steps))

    def prices(self, grid: SchemeGrid, k: Strikes, signs: Strikes, size: Scalar) -> Strikes:
        """Undiscounted prices on a unit forward, of calls where `signs` is 1 and of puts where it is -1."""
        with np.errstate(all="ignore"):  # an unstable solve overflows
            size, strikes = size or MARGINAL, np.exp(k + (self.r - self.q) * self.T)
            claims = [size * grid.payoff(strike, sign) for strike, sign in zip(strikes, signs, strict=True)]
            values = grid.today(self.scheme.solve(self.terms(grid), np.stack([0 * claims[0], *claims])))
            return (values[1:] - values[0]) / size * np.exp(self.q * self.T)

    def vols(self, grid: SchemeGrid, k: Strikes, size: Scalar) -> Strikes:
        prices = self.prices(grid, k, np.where(k < 0, -1.0, 1.0), size)
        return black.implied_total_vol(k, prices) / np.sqrt(self.T)
