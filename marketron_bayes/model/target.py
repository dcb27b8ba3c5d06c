"""A posterior density in normal scores, as `sampling.density.Density` describes one."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from marketron_bayes.dynamics.params import Value
from marketron_bayes.model.space import Space, features, static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Emulated:
    """A forward map that is an emulator of the parameters `names`."""

    emulator: Any
    names: tuple[str, ...] = static()

    def __call__(self, values: dict[str, Value]) -> Value:
        return self.emulator(features(self.names, values))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """`forward(values)` is the expensive step, and `likelihood(outputs, values)` the log density of the data."""

    space: Space
    forward: Any
    likelihood: Any

    cut = property(lambda self: self.space.cut)
    n_forward = property(lambda self: self.space.n_forward)

    def energy(self, z: Value, outputs: Value = None) -> Value:
        values = self.space.values(z)
        outputs = self.forward(values) if outputs is None else outputs
        return (z**2).sum(axis=-1) / 2 - self.likelihood(outputs, values)

    def outputs(self, z: np.ndarray) -> np.ndarray:
        """Only `forward` is compiled, so every spec shares that code."""
        return np.asarray(self.forward({name: np.float64(v) for name, v in self.space.values(z).items()}))

    def parameters(self, z: np.ndarray) -> dict[str, np.ndarray]:
        values = self.space.values(z)
        return {name: values[name] for name in self.space.reported()}

    def features(self, z: np.ndarray) -> np.ndarray:
        return features(self.space.names[: self.n_forward], self.space.values(z))

    def emulated(self, emulator: Any) -> Self:
        return dataclasses.replace(self, forward=Emulated(emulator, self.space.names[: self.n_forward]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QuoteTarget(Target):
    """A `sampling.density.LeastSquares`, whose outputs are the vols of the pricer's lattice."""

    def residuals(self, z: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        return self.likelihood.residuals(self.outputs(z) if outputs is None else outputs)

    def variances(self, z: np.ndarray) -> np.ndarray:
        return self.likelihood.variance(self.space.values(z))
