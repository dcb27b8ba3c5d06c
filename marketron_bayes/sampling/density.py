"""What the sampler needs to know of a posterior.

It works in unconstrained coordinates `z`, in which the prior is a standard normal.
"""

import dataclasses
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np


class Density(Protocol):
    """A JAX pytree. Its energy depends on the positive `outputs` of a forward map, which an emulator can learn."""

    @property
    def cut(self) -> int:
        """How many leading coordinates keep their own distribution, whatever the data say."""

    @property
    def n_forward(self) -> int:
        """How many leading coordinates the forward map reads. The others are scales of the errors."""

    def energy(self, z: Any, outputs: Any = None) -> Any:
        """Minus the log density at z (..., coordinate) in NumPy or JAX, less the standard normal's constant."""

    def outputs(self, z: np.ndarray) -> np.ndarray:
        """The forward map at one point, which is the expensive step."""

    def parameters(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """The quantities that are reported, and whose convergence is therefore checked."""

    def features(self, z: np.ndarray) -> np.ndarray:
        """The emulator's inputs: coordinates in which the log outputs are nearly polynomial."""

    def emulated(self, emulator: Any) -> Self:
        """The density whose outputs are `emulator(features)`."""


@runtime_checkable
class LeastSquares(Density, Protocol):
    """Normal errors and a standard normal prior, whose modes Gauss-Newton finds without compiling a gradient."""

    def residuals(self, z: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray: ...

    def variances(self, z: np.ndarray) -> np.ndarray: ...


@runtime_checkable
class Composite(Density, Protocol):
    """Normal errors, and other observations beside them, under a standard normal prior.

    Each kind of data has an emulator of its own: `features` gives a list, and `emulated` takes a `Several`.
    """

    def parts(self) -> list[slice]:
        """Which outputs belong to each kind."""

    def least_squares(self) -> tuple[LeastSquares, slice]:
        """The density given the normal errors alone, and which of the coordinates it takes."""

    def log_densities(self, z: np.ndarray) -> np.ndarray:
        """The log density of each other observation, given those before it. No error scale reaches them."""


class RefinableProblem(Protocol):
    """A density whose outputs come from a grid, which is refined until they are near reference values."""

    target: Any  # the Density
    refinement: int
    tolerance: float
    discrepancy: str  # a template that says how large an error is

    def starts(self, rng: np.random.Generator) -> np.ndarray:
        """The points from which to search for modes."""

    def finer(self) -> "RefinableProblem | None":
        """The same problem on the next finer grid, if there is one."""

    def coarse(self) -> Density | None:
        """The density on the coarsest grid, if that is another one and several times cheaper."""

    def reference(self, z: np.ndarray) -> np.ndarray:
        """Accurate values at the points z, from a solver that does not depend on the refinement."""

    def error(self, z: np.ndarray, reference: np.ndarray) -> float:
        """How far this grid is from `reference` at those points, in the unit of `tolerance`."""


@dataclasses.dataclass
class Unaudited:
    """A `RefinableProblem` whose grid is taken on trust, for side computations near a posterior that was audited."""

    target: Any
    coarse_target: Density | None = None
    refinement: int = 0
    tolerance: float = 0.0
    discrepancy: str = ""

    def starts(self, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError("An unaudited density is sampled from a given mode, with no search.")

    def finer(self) -> None:
        return None

    def coarse(self) -> Density | None:
        return self.coarse_target

    def reference(self, z: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    def error(self, z: np.ndarray, reference: np.ndarray) -> float:
        return 0.0


def evaluate(density: Density, z: np.ndarray) -> tuple[np.ndarray, float]:
    """The outputs and the energy at one point. Where they fail, the energy is infinite."""
    outputs = density.outputs(z)
    energy = float(density.energy(z, outputs))
    return outputs, energy if np.isfinite(energy) else np.inf
