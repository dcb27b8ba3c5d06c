"""The posterior given both markets of one day: the index's options, and VIX futures and options.

The VIX's smiles are compared at equal log(K / future), each side with its own futures, so that an error of level
counts once. They have an error model like the index's, with scales of their own. The futures err independently.
"""

import dataclasses
from typing import Self

import jax
import numpy as np

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.params import Value
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.error_model import ErrorModel, Likelihood, log_density
from marketron_bayes.model.problem import AUDIT_STRIDE, Problem
from marketron_bayes.model.space import as_params, static
from marketron_bayes.model.spec import Spec, Vix
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.pricing import audit
from marketron_bayes.pricing.vix_pricer import VixPricer, VixQuotes, share_of_tolerance

FUTURES_NOISE = 0.02  # index points: what parity and the pricer leave open
# An emulator fits all log outputs alike. VIX vols are needed less precisely, so they enter by this root.
ROOT = 4


def own_scales(values: dict[str, Value]) -> dict[str, Value]:
    """The scales of the VIX's smiles, under the names that an `ErrorModel` knows."""
    return {name: values[f"vix_{name}"] for name in ("error_scale", "error_roughness")}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BothPdes:
    """Its outputs are the index's, then the futures, then the roots of the VIX's vols."""

    index: Value
    vix: VixPricer

    def __call__(self, values: dict[str, Value]) -> Value:
        own, (futures, vols) = self.index(values), self.vix(as_params(values))
        xp, _ = backend(*values.values())
        return xp.concatenate([own, futures, xp.asarray(vols) ** (1 / ROOT)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BothMarkets:
    """The product of the index's likelihood, the futures' and that of the VIX's smiles."""

    index: Likelihood
    futures: Value
    smiles: Likelihood
    quotes: int = static()  # of the VIX

    def split(self, outputs: Value) -> tuple[Value, VixQuotes]:
        first = -self.quotes - len(self.futures)
        return outputs[..., :first], VixQuotes(
            outputs[..., first : -self.quotes], outputs[..., -self.quotes :] ** ROOT
        )

    def futures_variance(self, values: dict[str, Value]) -> Value:
        return FUTURES_NOISE**2 + values["vix_futures_scale"][..., None] ** 2 * np.ones(len(self.futures))

    def variance(self, values: dict[str, Value]) -> np.ndarray:
        parts = (
            self.index.variance(values),
            self.futures_variance(values),
            self.smiles.variance(own_scales(values)),
        )
        return np.concatenate(parts)

    def residuals(self, outputs: np.ndarray) -> np.ndarray:
        lattice, (futures, vols) = self.split(outputs)
        return np.concatenate(
            [self.index.residuals(lattice), self.futures - futures, self.smiles.residuals(vols)]
        )

    def __call__(self, outputs: Value, values: dict[str, Value]) -> Value:
        lattice, (futures, vols) = self.split(outputs)
        of_futures = log_density(self.futures - futures, self.futures_variance(values), self.smiles.df)
        return self.index(lattice, values) + of_futures.sum(axis=-1) + self.smiles(vols, own_scales(values))


class Audit(float):
    """The largest of the pricers' errors as a share of its tolerance. `parts` has each in its own unit."""

    PARTS = ("pricing_error_bp", "vix_futures_pricing_error", "vix_pricing_error_vol_points")
    parts: dict[str, float]

    @classmethod
    def of(cls, bp: float, futures: float, vols: float) -> Self:
        worst = cls(max(bp / audit.TOLERANCE_BP, share_of_tolerance(futures, vols)))
        worst.parts = dict(zip(cls.PARTS, (bp, futures, 100 * vols), strict=True))
        return worst


def mean_quotes(draws: VixQuotes) -> VixQuotes:
    return VixQuotes(*(field.reshape(-1, field.shape[-1]).mean(axis=0) for field in draws))


def misses(market: Surface, draws: VixQuotes) -> dict[str, float]:
    """The root mean square errors of the draws' mean."""
    model = mean_quotes(draws)
    futures, vols = model.futures - market.expiries["forward"].to_numpy(), model.vols - market.column("iv")
    return {
        "vix_futures_rmse": float(np.sqrt(np.mean(futures**2))),
        "vix_rmse_vol_points": float(100 * np.sqrt(np.mean(vols**2))),
    }


class VixProblem(Problem):
    """The index's problem with the VIX's quotes beside it. One refinement sets the grids of both."""

    tolerance, discrepancy = 1.0, "A fast pricer is off by {:.1f} times its tolerance"

    def __init__(self, surface: Surface, vix: Surface, spec: Spec, refinement: int = 0) -> None:
        super().__init__(surface, spec.with_vix(True), refinement)
        settings, index = self.spec.vix or Vix(), self.target
        self.vix, self.vix_errors = vix, ErrorModel(vix, settings)
        self.vix_pricer = VixPricer.of(vix, surface, settings.ceiling, refinement)
        futures = vix.expiries["forward"].to_numpy()
        self.markets = BothMarkets(index.likelihood, futures, self.vix_errors.of_quotes, len(vix))
        forward = BothPdes(index.forward, jax.device_put(self.vix_pricer))
        self.target = QuoteTarget(self.space, forward, self.markets)

    def under(self, spec: Spec, refinement: int = 0) -> "VixProblem":
        return VixProblem(self.surface, self.vix, spec, refinement)

    def vols_of(self, outputs: np.ndarray) -> np.ndarray:
        return super().vols_of(self.markets.split(outputs)[0])

    def reference(self, scores: np.ndarray) -> np.ndarray:
        own = self.vix_pricer.accurate(list(map(self.params, scores)), AUDIT_STRIDE if len(scores) > 1 else 1)
        return np.hstack([super().reference(scores), *own])

    def error(self, scores: np.ndarray, reference: np.ndarray) -> Audit:
        own, futures, vols = np.split(reference, [len(self.surface), -len(self.vix)], axis=1)
        errors = self.vix_pricer.errors(list(map(self.params, scores)), VixQuotes(futures, vols))
        return Audit.of(super().error(scores, own), *errors)


def problem_of(surface: Surface, vix: Surface | None, spec: Spec, refinement: int = 0) -> Problem:
    return Problem(surface, spec, refinement) if vix is None else VixProblem(surface, vix, spec, refinement)
