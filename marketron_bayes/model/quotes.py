"""The posterior of a spec given a surface: the PDE as the forward map, its audit, and where to start."""

import dataclasses

import jax
import numpy as np
import scipy.special

from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.error_model import ErrorModel
from marketron_bayes.model.space import as_params, build_space
from marketron_bayes.model.spec import Spec
from marketron_bayes.model.target import Target
from marketron_bayes.pricing import audit
from marketron_bayes.pricing.fast import LEVELS, Lattice, Tiers, build_pricer

STARTS = 8
AUDIT_STRIDE = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pde:
    lattice: Lattice | Tiers

    def __call__(self, values: dict[str, Value]) -> Value:
        return self.lattice.vols(as_params(values))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QuoteTarget(Target):
    """A `sampling.density.LeastSquares`, whose outputs are the vols of the pricer's lattice."""

    def residuals(self, scores: np.ndarray) -> np.ndarray:
        return self.likelihood.residuals(self.outputs(scores))

    def variances(self, scores: np.ndarray) -> np.ndarray:
        return self.likelihood.variance(self.space.values(scores))


class Problem:
    """A surface and a spec, priced at one refinement: a `sampling.density.RefinableProblem`."""

    tolerance, discrepancy = audit.TOLERANCE_BP, "The fast pricer is off by {:.1f} bp"

    def __init__(self, surface: Surface, spec: Spec, refinement: int = 0) -> None:
        self.surface, self.spec, self.refinement = surface, spec, refinement
        self.space = build_space(spec)
        self.earlier: np.ndarray | None = None  # the modes of another day, as scores
        self.pricer = build_pricer(surface, spec.size, refinement, spec.sets("b2"))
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
        return self.under(self.spec, self.refinement + 1) if self.refinement + 1 < len(LEVELS) else None

    def coarse(self) -> QuoteTarget | None:
        return self.under(self.spec).target if self.refinement else None

    def reference(self, scores: np.ndarray) -> np.ndarray:
        stride = AUDIT_STRIDE * (2 if self.spec.size else 1) if len(scores) > 1 else 2
        return audit.accurate_vols(self.surface, list(map(self.params, scores)), self.spec.size, stride)

    def error(self, scores: np.ndarray, reference: np.ndarray) -> float:
        return audit.error_bp(self.pricer, list(map(self.params, scores)), reference)

    def starts(self, rng: np.random.Generator, count: int | None = None) -> np.ndarray:
        """Spread over the prior, but at the market's vol and a modest coupling.

        Successive starts take each sign of alpha and rho in turn, since mirror modes differ in those. Where the
        signal is kept, k and mu can nearly trade places, so starts also take each side of k = mu. Given
        `earlier` modes, only two of these starts join them.
        """
        space = self.space
        ends = space.values(np.outer([-3.0, 3.0], np.ones(len(space.names))))
        count = count or STARTS * (2 if "rho" in space.names[space.cut :] and np.prod(ends["rho"]) < 0 else 1)
        strata = np.argsort(rng.random((count, len(space.names))), axis=0)
        scores = 0.8 * scipy.special.ndtri((strata + 0.5) / count)
        values = space.values(scores)
        wanted = {
            "sigma0": np.full(count, 0.85 * self.surface.expiries["atm_iv"].mean()),
            "c": values["c"] * 0.2 ** (np.arange(count) < 0.75 * count),
        }
        for index, name in enumerate(space.names):
            if name in wanted:
                scores[:, index] = np.clip(space.marginal(name, values).score(wanted[name]), -2.5, 2.5)
            elif name in ("k", "mu") and self.spec.sets("b2") and not self.spec.equilibrium:
                turns = np.arange(count) // 2 + (name == "k")
                scores[:, index] = (0.3 + np.abs(scores[:, index])) * (-1.0) ** turns
            elif name in ("tilt", "alpha", "rho"):
                turns = np.arange(count) + 1 + (np.arange(count) // 4 if name == "rho" else 1)
                scores[:, index] = (0.5 + np.abs(scores[:, index]) / 2) * (-1.0) ** turns
        return scores if self.earlier is None else np.vstack([scores[[0, -1]], self.earlier])
