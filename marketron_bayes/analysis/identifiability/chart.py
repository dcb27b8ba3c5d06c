"""Coordinates for the local analyses: logs of the positive parameters, and the others as they are."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.parameter_table import FOLLOWS, ROWS
from marketron_bayes.dynamics.params import Value, smallest_g
from marketron_bayes.model.space import as_params, completed
from marketron_bayes.pricing.fast import Lattice, Tiers


@dataclasses.dataclass(frozen=True)
class Chart:
    """A coordinate chart for the parameters `names`, while all others keep their values in `base`.

    `base` holds only parameters that no other implies. The coordinate of a parameter in `logged` is its logarithm.
    """

    names: tuple[str, ...]
    base: dict[str, float]
    logged: tuple[str, ...]

    @classmethod
    def at(cls, values: dict[str, Value], names: tuple[str, ...], independent: set[str]) -> "Chart":
        """The chart around the point `values`.

        By default c_x and c_y follow c, y_0 follows ybar, and k follows mu. `independent` names those that do not.
        """
        implied = {*FOLLOWS, "k"} - independent - set(names) | {"alpha" if "tilt" in names else "tilt"}
        tilt = {"tilt": values["alpha"] / (2 * math.sqrt(values["beta"]) or 1.0)}
        base = {name: float(value) for name, value in (tilt | values).items() if name not in implied}
        return cls(names, base, tuple(name for name in names if ROWS[name].logged and base[name] > 0))

    @property
    def origin(self) -> np.ndarray:
        return np.array([self.coordinate(name, self.base[name]) for name in self.names])

    @property
    def labels(self) -> list[str]:
        return [f"log {name}" if name in self.logged else name for name in self.names]

    def coordinate(self, name: str, value: Value) -> Value:
        """One parameter's value as a coordinate."""
        return np.log(np.maximum(value, 1e-300)) if name in self.logged else value

    def natural(self, name: str, coordinate: Value) -> Value:
        """One coordinate as the parameter's value."""
        return backend(coordinate)[0].exp(coordinate) if name in self.logged else coordinate

    def values(self, coordinates: Value) -> dict[str, Value]:
        """Every parameter at the point with these coordinates."""
        moved = {name: self.natural(name, coordinates[i]) for i, name in enumerate(self.names)}
        return completed({name: np.float64(value) for name, value in self.base.items()} | moved)

    def limits(self, name: str) -> tuple[float, float]:
        """Where the coordinate is admissible, whatever the others are."""
        if name == "g":
            return math.log(1.01 * smallest_g(self.base["D"])), math.inf
        largest = max(ROWS[name].bounds[1], abs(self.base[name]))
        return (0.0 if ROWS[name].logged and name not in self.logged else -largest), largest

    def margins(self, coordinates: np.ndarray) -> dict[str, float]:
        """How far inside each edge of the admissible region a point lies; negative outside."""
        values = self.values(coordinates)
        return {
            "alpha^2 = 4 beta": 0.99 - abs(values["alpha"]) / (2 * math.sqrt(values["beta"]) or 1.0),
            "|rho| = 1": 1.0 + 1e-9 - abs(values["rho"]),
            "rho^2 + rho_x_theta^2 = 1": 1.0
            + 1e-8
            - math.hypot(values["rho"], values.get("rho_x_theta", 0.0)),
            "the least admissible g": values["g"] / smallest_g(values["D"]) - 1.01,
        }


def residuals(
    chart: Chart, lattice: Lattice | Tiers, design: np.ndarray, observed: Value
) -> Callable[[Value], Value]:
    """`design @ lattice vols - observed` as a function of the chart's coordinates, in NumPy or JAX."""

    def function(coordinates: Value) -> Value:
        xp, _ = backend(coordinates)
        values = chart.values(coordinates)
        limit = 1.995 * xp.sqrt(values["beta"] + 1e-30)  # optimizers may step outside the admissible region
        values["alpha"] = xp.clip(values["alpha"], -limit, limit)
        return design @ xp.asarray(lattice.vols(as_params(values))) - observed

    return function
