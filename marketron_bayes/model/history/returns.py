"""The posterior given a history's returns: the filter as the forward map, and its audit."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.params import Value
from marketron_bayes.model.history.filter import History, MemoryGrid, log_likelihood
from marketron_bayes.model.history.variant import PAPER, PRIORS, Variant
from marketron_bayes.model.space import as_params, static
from marketron_bayes.model.target import Target
from marketron_bayes.runtime import compiled

REACHES = (24, 32, 40, 48, 64, 96, 128)  # the grid's reach at each refinement; each is compiled anew
REFERENCE = MemoryGrid(300, 0.625)  # the audit's grid: twice as fine as those, and wider than any
MAX_FILTER_ERROR = 0.25  # in the log likelihood


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Filter:
    """The forward map. Its one output is the geometric mean of the days' densities."""

    history: History
    grid: MemoryGrid = static()

    @compiled
    def __call__(self, values: dict[str, Value]) -> Value:
        return jnp.exp(
            log_likelihood(as_params(values), self.history, self.grid) / (len(self.history.x) - 1)
        )[None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DaysLikelihood:
    """The log likelihood of `count` returns, from the geometric mean of their densities."""

    count: Value

    def __call__(self, outputs: Value, _: dict[str, Value]) -> Value:
        return self.count * backend(outputs)[0].log(outputs[..., 0])


def history_features(values: dict[str, Value]) -> Value:
    """The coordinates (..., feature) in which the log likelihood is nearly quadratic: those that returns measure.

    They are the volatility at rest and at its least, the vol of vol, and the terms of the two drifts.
    """
    xp, _ = backend(*values.values())
    sigma0, beta, power, c_x = (values[name] for name in ("sigma0", "beta", "power", "c_x"))
    least = xp.log(sigma0) + power / 2 * xp.log1p(-(values["alpha"] ** 2) / (4 * beta + 1e-12))
    volatility = sigma0, least, xp.log(power * sigma0 * xp.sqrt(beta) + 0.01), 1 / power
    memory = xp.log(values["mu"]), xp.arctanh(values["rho"]), values["c_y"] / values["mu"]
    price = values["sharpe"] * sigma0, c_x * values["ybar"], c_x, xp.log1p(1 / values["g"])
    return xp.stack(xp.broadcast_arrays(*volatility, *memory, *price), axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Emulated:
    emulator: Any

    def __call__(self, values: dict[str, Value]) -> Value:
        return self.emulator(history_features(values))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HistoryTarget(Target):
    def features(self, z: np.ndarray) -> np.ndarray:
        return history_features(self.space.values(z))

    def emulated(self, emulator: Any) -> Self:
        return dataclasses.replace(self, forward=_Emulated(emulator))


class HistoryProblem:
    """A history, filtered on one grid: a `sampling.density.RefinableProblem`."""

    tolerance, discrepancy = 0.05, "The filter's log likelihood is off by {:.2f}"

    def __init__(self, history: History, refinement: int = 0, variant: Variant = PAPER) -> None:
        self.history, self.refinement, self.grid = history, refinement, MemoryGrid(REACHES[refinement])
        self.variant, self.space = variant, variant.space
        self.target = HistoryTarget(
            self.space, Filter(history, self.grid), DaysLikelihood(len(history.x) - 1.0)
        )

    def finer(self) -> "HistoryProblem | None":
        widest = self.grid.reach == REACHES[-1]
        return None if widest else HistoryProblem(self.history, self.refinement + 1, self.variant)

    def coarse(self) -> None:
        """There is none: a narrower grid would cost nearly as much, and would miss the memory in a crisis."""

    def reference(self, z: np.ndarray) -> np.ndarray:
        accurate = dataclasses.replace(self.target, forward=Filter(self.history, REFERENCE))
        return np.array([accurate.outputs(point) for point in z])

    def error(self, z: np.ndarray, reference: np.ndarray) -> float:
        on_grid = np.array([self.target.outputs(point) for point in z])
        return float(np.sqrt(np.mean(self.target.likelihood(on_grid / reference, {}) ** 2)))

    def starts(self, _: np.random.Generator) -> np.ndarray:
        """Two points at the realized volatility, one for each sign of rho."""
        realized = np.std(np.diff(self.history.x)) / np.sqrt(self.history.dt)
        level = float(PRIORS["sigma0"].shape.unconstrained(realized))
        starts = [{"sigma0": level, "rho": rho} for rho in (-0.5, 0.5)]
        return np.array([[start.get(name, 0.0) for name in self.space.names] for start in starts])
