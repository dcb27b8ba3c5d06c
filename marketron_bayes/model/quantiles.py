"""Gamma, beta and Student-t distributions as functions of a standard normal, in NumPy and in JAX.

JAX has no quantile functions for them. So SciPy's are tabulated once, and interpolated by cubics with the exact slopes.
The table holds a transform of the quantile that is unbounded and grows slowly: its log, logit or inverse sinh.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from marketron_bayes.arrays import backend

NORMAL_KNOTS = np.linspace(-8.0, 8.0, 513)  # beyond them lies a probability of 1e-15


def _hermite(at: Any, knots: Any, values: Any, slopes: Any) -> Any:
    """The piecewise cubic with these values and slopes. Beyond the knots it is constant."""
    xp, _ = backend(at, knots, values)
    knots, values, slopes = map(xp.asarray, (knots, values, slopes))
    at = xp.clip(at, knots[0], knots[-1])
    search = {} if xp is np else {"method": "compare_all"}  # JAX's bisection takes long to compile
    left = xp.clip(xp.searchsorted(knots, at, **search) - 1, 0, len(knots) - 2)
    width, rise = knots[left + 1] - knots[left], values[left + 1] - values[left]
    t = (at - knots[left]) / width
    bend = (1 - t) * (width * slopes[left] - rise) - t * (width * slopes[left + 1] - rise)
    return values[left] + t * rise + t * (1 - t) * bend


def _log_density(family: str, shapes: tuple[Any, ...], y: Any) -> tuple[Any, Any]:
    """The log density of the transform y of a standardized value, and the log of that value's slope in y."""
    xp, special = backend(y, *shapes)
    if family == "gamma":
        return shapes[0] * y - xp.exp(y) - special.gammaln(shapes[0]), y
    if family == "beta":
        log_share, log_rest = -xp.logaddexp(0.0, -y), -xp.logaddexp(0.0, y)
        log_beta = special.gammaln(shapes[0]) + special.gammaln(shapes[1]) - special.gammaln(sum(shapes))
        return shapes[0] * log_share + shapes[1] * log_rest - log_beta, log_share + log_rest
    (df,), log_slope = shapes, xp.log(xp.cosh(y))
    constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - xp.log(df * np.pi) / 2
    return constant - (df + 1) / 2 * xp.log1p(xp.sinh(y) ** 2 / df) + log_slope, log_slope


def _transformed_quantiles(family: str, shapes: tuple[float, ...]) -> np.ndarray:
    """At NORMAL_KNOTS. Each tail is inverted from its own side, which keeps its precision."""
    _, special = backend()
    tail, is_left = special.ndtr(-np.abs(NORMAL_KNOTS)), NORMAL_KNOTS < 0

    def quantiles(of_left_tail: Any, of_right_tail: Any, *arguments: float) -> np.ndarray:
        return np.where(is_left, of_left_tail(*arguments, tail), of_right_tail(*arguments, tail))

    if family == "gamma":
        return np.log(quantiles(special.gammaincinv, special.gammainccinv, *shapes))
    if family == "beta":
        share = quantiles(special.betaincinv, special.betainccinv, *shapes)
        return np.log(share / quantiles(special.betainccinv, special.betaincinv, *shapes[::-1]))
    return np.arcsinh(np.sign(NORMAL_KNOTS) * np.abs(special.stdtrit(*shapes, tail)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Quantiles:
    """The map from a standard normal to `loc + scale * x`, where x has the family's standard distribution."""

    family: str = dataclasses.field(metadata={"static": True})
    shapes: tuple[Any, ...]
    loc: Any
    scale: Any
    table: Any  # the transform of x at NORMAL_KNOTS
    slopes: Any

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def of(family: str, *numbers: float) -> "Quantiles":
        """`numbers` are the family's fields in a spec, in the order of `priors.FIELDS`."""
        if family == "gamma":
            shapes, loc, scale = numbers[:1], 0.0, 1 / numbers[1]
        elif family == "beta":
            shapes, loc, scale = numbers[:2], numbers[2], numbers[3] - numbers[2]
        else:
            shapes, loc, scale = numbers[:1], numbers[1], numbers[2]
        table = _transformed_quantiles(family, shapes)
        log_normal = -(NORMAL_KNOTS**2 + np.log(2 * np.pi)) / 2
        slopes = np.exp(log_normal - _log_density(family, shapes, table)[0])
        return Quantiles(family, shapes, loc, scale, table, slopes)

    def __call__(self, normal: Any) -> Any:
        y = _hermite(normal, NORMAL_KNOTS, self.table, self.slopes)
        xp, special = backend(y)
        return self.loc + self.scale * {"gamma": xp.exp, "beta": special.expit, "student_t": xp.sinh}[
            self.family
        ](y)

    def inverse(self, value: Any) -> Any:
        return _hermite(self._transformed(value), self.table, NORMAL_KNOTS, 1 / self.slopes)

    def log_density(self, value: Any) -> Any:
        """Within the support."""
        log_density, log_slope = _log_density(self.family, self.shapes, self._transformed(value))
        return log_density - log_slope - backend(self.scale)[0].log(self.scale)

    def _transformed(self, value: Any) -> Any:
        xp, _ = backend(value, self.loc)
        x = (xp.clip(value, -1e100, 1e100) - self.loc) / self.scale
        if self.family == "student_t":
            return xp.arcsinh(x)
        log = xp.log(xp.maximum(x, 1e-300))
        return log if self.family == "gamma" else log - xp.log(xp.maximum(1 - x, 1e-300))
