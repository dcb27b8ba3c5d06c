"""Plain densities: a standard normal prior, and normal errors on a map from z to a few outputs."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pytest

from marketron_bayes.arrays import backend


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadratic:
    """Outputs 0.5 + slopes @ x + bends @ x^2."""

    slopes: Any
    bends: Any

    def __call__(self, x):
        return 0.5 + x @ self.slopes.T + x**2 @ self.bends.T


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plain:
    forward: Any
    observed: Any
    noise: Any
    cut: int = dataclasses.field(metadata={"static": True})
    n_forward: int = dataclasses.field(metadata={"static": True})

    def energy(self, z, outputs=None):
        misfit = (self.forward(z) if outputs is None else outputs) - self.observed
        constant = len(self.observed) * backend(self.noise)[0].log(self.noise * np.sqrt(2 * np.pi))
        return (z**2).sum(axis=-1) / 2 + (misfit**2).sum(axis=-1) / (2 * self.noise**2) + constant

    def outputs(self, z):
        return np.asarray(self.forward(z))

    def parameters(self, z):
        return {f"z{index}": column for index, column in enumerate(np.moveaxis(z, -1, 0))}

    def features(self, z):
        return z

    def emulated(self, emulator):
        return dataclasses.replace(self, forward=emulator)


@pytest.fixture(scope="session")
def plain():
    """`plain(slopes, residual)` is the density whose observations are 0.5 + `residual`."""

    def density(slopes, residual, *, bends=0.0, noise=0.01, cut=0):
        forward = Quadratic(slopes, bends + np.zeros_like(slopes))
        return Plain(forward, 0.5 + np.asarray(residual), np.float64(noise), cut, slopes.shape[1])

    return density
