"""The posterior density in normal scores: a prior, a map from parameters to vols, and a likelihood."""

import dataclasses
from typing import Any

import jax
import numpy as np

from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.market.surface import Surface
from marketron_bayes.posterior.error_model import ErrorModel, Likelihood
from marketron_bayes.posterior.space import Space, as_params, build_space
from marketron_bayes.posterior.spec import Spec
from marketron_bayes.pricing.audit import surface_pricer
from marketron_bayes.pricing.fast import Lattice


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pde:
    lattice: Lattice

    def __call__(self, values: dict[str, Value]) -> Value:
        return self.lattice.vols(as_params(values))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """`forward` maps named values to lattice vols: the PDE, or an emulator of it."""

    space: Space
    forward: Any
    likelihood: Likelihood

    def energy(self, scores: Value, vols: Value = None) -> Value:
        """Minus the log posterior density, up to the standard normal's constant. Pass `vols` if known."""
        values = self.space.values(scores)
        return (scores**2).sum(axis=-1) / 2 - self.likelihood(
            self.forward(values) if vols is None else vols, values
        )

    def vols(self, scores: np.ndarray) -> np.ndarray:
        """Lattice vols at one point. Only the pricer is compiled, so every spec shares that code."""
        return np.asarray(
            self.forward({name: np.float64(v) for name, v in self.space.values(scores).items()})
        )

    def price(self, scores: np.ndarray) -> tuple[np.ndarray, float]:
        """Lattice vols and the energy at one point; a failed price has infinite energy."""
        vols = self.vols(scores)
        energy = float(self.energy(scores, vols))
        return vols, energy if np.isfinite(energy) else np.inf


class Problem:
    """A surface and a spec, priced at one refinement."""

    def __init__(self, surface: Surface, spec: Spec, refinement: int = 0) -> None:
        self.surface, self.spec, self.refinement = surface, spec, refinement
        self.space = build_space(spec)
        self.pricer = surface_pricer(surface, size=spec.size, refinement=refinement)
        self.errors = ErrorModel(surface, spec.errors)
        forward = Pde(jax.device_put(self.pricer.lattice))
        self.target = Target(self.space, forward, self.errors.on_lattice(self.pricer.to_quotes))

    def params(self, scores: np.ndarray) -> Params:
        return as_params({name: np.float64(value) for name, value in self.space.values(scores).items()})

    def quote_vols(self, scores: np.ndarray) -> np.ndarray:
        return self.pricer.to_quotes @ self.target.vols(scores)

    def rmse(self, vols: np.ndarray) -> float:
        """Of model vols against the mids, in vol points."""
        return float(100 * np.sqrt(np.mean((vols - self.errors.iv) ** 2)))
