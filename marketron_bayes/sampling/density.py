"""What the sampler needs to know of a posterior. Scores are its unconstrained coordinates."""

from typing import Any, Protocol, Self, runtime_checkable

import numpy as np


class Density(Protocol):
    """A JAX pytree. Its energy needs positive `outputs` that are costly, and that an emulator can learn."""

    @property
    def cut(self) -> int:
        """How many leading scores keep their own distribution, whatever the data say."""

    @property
    def n_forward(self) -> int:
        """How many leading scores reach the outputs."""

    def energy(self, scores: Any, outputs: Any = None) -> Any:
        """Minus the log density at scores (..., score) in NumPy or JAX, less the standard normal's constant."""

    def outputs(self, scores: np.ndarray) -> np.ndarray: ...

    def features(self, scores: np.ndarray) -> np.ndarray:
        """Coordinates for the costly scores, in which the log outputs are nearly polynomial."""

    def emulated(self, emulator: Any) -> Self:
        """The density whose outputs are `emulator(features)`."""


@runtime_checkable
class LeastSquares(Density, Protocol):
    """Normal errors and a standard normal prior, whose modes Gauss-Newton finds without compiling a gradient."""

    def residuals(self, scores: np.ndarray) -> np.ndarray: ...

    def variances(self, scores: np.ndarray) -> np.ndarray: ...


@runtime_checkable
class Composite(Density, Protocol):
    """Normal errors, and other observations beside them, under a standard normal prior.

    Each kind of data has an emulator of its own: `features` gives a list, and `emulated` takes a `Several`.
    """

    def parts(self) -> list[slice]:
        """Which outputs belong to each kind."""

    def least_squares(self) -> tuple[LeastSquares, slice]:
        """The density given the normal errors alone, and which of the scores it takes."""

    def log_densities(self, scores: np.ndarray) -> np.ndarray:
        """Of each other observation, given those before it. No error scale reaches them."""


class RefinableProblem(Protocol):
    """A density whose outputs come from a grid, which is refined until they are near reference values."""

    target: Any  # the Density
    refinement: int
    tolerance: float
    discrepancy: str  # a template that says how large an error is

    def starts(self, rng: np.random.Generator) -> np.ndarray: ...

    def finer(self) -> "RefinableProblem | None": ...

    def coarse(self) -> Density | None:
        """The density on a grid that is several times cheaper, if there is one."""

    def reference(self, scores: np.ndarray) -> np.ndarray: ...

    def error(self, scores: np.ndarray, reference: np.ndarray) -> float: ...


def evaluate(density: Density, scores: np.ndarray) -> tuple[np.ndarray, float]:
    """The outputs and the energy at one point. Where they fail, the energy is infinite."""
    outputs = density.outputs(scores)
    energy = float(density.energy(scores, outputs))
    return outputs, energy if np.isfinite(energy) else np.inf
