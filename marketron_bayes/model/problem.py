"""The posterior of a spec given a surface: the PDE as the forward map, its audit, and where to start."""

import dataclasses

import jax
import numpy as np

from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.error_model import ErrorModel
from marketron_bayes.model.space import as_params, build_space
from marketron_bayes.model.spec import Spec
from marketron_bayes.model.starts import spread_starts
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.pricing import audit
from marketron_bayes.pricing.fast import Lattice, Tiers, build_pricer
from marketron_bayes.pricing.grid_rule import REFINEMENTS

STARTS = 8
AUDIT_STRIDE = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pde:
    lattice: Lattice | Tiers

    def __call__(self, values: dict[str, Value]) -> Value:
        return self.lattice.vols(as_params(values))


class Problem:
    """A surface and a spec, priced at one refinement: a `sampling.density.RefinableProblem`."""

    tolerance, discrepancy = audit.TOLERANCE_BP, "The fast pricer is off by {:.1f} bp"

    def __init__(self, surface: Surface, spec: Spec, refinement: int = 0) -> None:
        self.surface, self.spec, self.refinement = surface, spec, refinement
        self.space = build_space(spec)
        self.earlier: np.ndarray | None = None  # the modes of another day, as scores
        self.pricer = build_pricer(surface, spec.size, refinement, spec.keeps_signal)
        self.errors = ErrorModel(surface, spec.errors)
        forward = Pde(jax.device_put(self.pricer.lattice))
        self.target = QuoteTarget(self.space, forward, self.errors.on_lattice(self.pricer.to_quotes))

    def params(self, scores: np.ndarray) -> Params:
        return as_params({name: np.float64(value) for name, value in self.space.values(scores).items()})

    def quote_vols(self, scores: np.ndarray) -> np.ndarray:
        return self.vols_of(self.target.outputs(scores))

    def vols_of(self, outputs: np.ndarray) -> np.ndarray:
        return outputs @ self.pricer.to_quotes.T

    def rmse(self, vols: np.ndarray) -> float:
        """Of model vols against the mids, in vol points."""
        return float(100 * np.sqrt(np.mean((vols - self.errors.iv) ** 2)))

    def under(self, spec: Spec, refinement: int = 0) -> "Problem":
        """The same data with another spec or grid."""
        return Problem(self.surface, spec, refinement)

    def finer(self) -> "Problem | None":
        return self.under(self.spec, self.refinement + 1) if self.refinement + 1 < REFINEMENTS else None

    def coarse(self) -> QuoteTarget | None:
        return self.under(self.spec).target if self.refinement else None

    def reference(self, scores: np.ndarray) -> np.ndarray:
        stride = AUDIT_STRIDE * (2 if self.spec.size else 1) if len(scores) > 1 else 2
        return audit.accurate_vols(self.surface, list(map(self.params, scores)), self.spec.size, stride)

    def error(self, scores: np.ndarray, reference: np.ndarray) -> float:
        return audit.error_bp(self.pricer, list(map(self.params, scores)), reference)

    def starts(self, rng: np.random.Generator, count: int | None = None) -> np.ndarray:
        """Where the search for modes sets out. Given `earlier` modes, only two other points join them."""
        space = self.space
        ends = space.values(np.outer([-3.0, 3.0], np.ones(len(space.names))))
        count = count or STARTS * (2 if "rho" in space.names[space.cut :] and np.prod(ends["rho"]) < 0 else 1)
        own = spread_starts(
            space, self.surface, self.spec.keeps_signal and not self.spec.equilibrium, count, rng
        )
        return own if self.earlier is None else np.vstack([own[[0, -1]], self.earlier])
