"""VIX futures and options of the same day as the index's options.

The VIX's smiles are compared at equal log(K / future), model and market each with their own futures, so that an error
of level counts once. They have an error model like the index's, with separate scales. The futures err independently.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import ClassVar, Self

import jax
import numpy as np
import xarray as xr

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.error_model import ErrorModel, Likelihood, log_density
from marketron_bayes.model.space import as_params, static
from marketron_bayes.model.spec import Spec, Vix
from marketron_bayes.model.terms import stored_quotes
from marketron_bayes.model.terms.index_options import AUDIT_STRIDE, poor_fit_warnings
from marketron_bayes.model.terms.term import (
    Groups,
    PricedTerm,
    TermDraws,
    TermSummary,
    Values,
    share_of_tolerance,
)
from marketron_bayes.pricing.vix_pricer import FUTURES_TOLERANCE, VOLS_TOLERANCE, VixPricer, VixQuotes

FUTURES_NOISE = 0.02  # in index points: the uncertainty that put-call parity and the pricer leave
# An emulator fits all log outputs equally well. VIX vols are needed less precisely, so it gets this root of them.
ROOT = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class VixPde:
    """The forward map: the futures, and then the roots of the options' vols."""

    pricer: VixPricer

    def __call__(self, values: Values) -> Value:
        futures, vols = self.pricer(as_params(values))
        xp, _ = backend(*values.values())
        return xp.concatenate([futures, xp.asarray(vols) ** (1 / ROOT)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FuturesLikelihood:
    observed: Value
    df: float | None = static()

    @property
    def size(self) -> int:
        return len(self.observed)

    def residuals(self, futures: Value) -> Value:
        return self.observed - futures

    def variance(self, values: Values) -> Value:
        return FUTURES_NOISE**2 + values["vix_futures_scale"][..., None] ** 2 * np.ones(self.size)

    def __call__(self, futures: Value, values: Values) -> Value:
        return log_density(self.residuals(futures), self.variance(values), self.df).sum(axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SmilesLikelihood:
    """An error model's likelihood, given the roots of the vols and the VIX's error scales."""

    of_vols: Likelihood

    @property
    def size(self) -> int:
        return len(self.of_vols.observed)

    def residuals(self, roots: Value) -> Value:
        return self.of_vols.residuals(roots**ROOT)

    def variance(self, values: Values) -> Value:
        return self.of_vols.variance(_vix_scales(values))

    def __call__(self, roots: Value, values: Values) -> Value:
        return self.of_vols(roots**ROOT, _vix_scales(values))


def _vix_scales(values: Values) -> Values:
    """The error scales of the VIX's smiles, under the names that an `ErrorModel` reads."""
    return {name: values[f"vix_{name}"] for name in ("error_scale", "error_roughness")}


@dataclasses.dataclass(frozen=True, eq=False)
class VixOptions(PricedTerm):
    """The quotes `vix`. The `index` surface gives the interest rates and dividend yields."""

    vix: Surface
    index: Surface

    name = "VIX quotes"
    tolerances: ClassVar = {
        "vix_futures_pricing_error": FUTURES_TOLERANCE,
        "vix_pricing_error_vol_points": 100 * VOLS_TOLERANCE,
    }
    axes: ClassVar = {"vix_futures": "vix_expiry", "vix_iv": "vix_quote"}

    def complete_spec(self, spec: Spec) -> Spec:
        return spec.with_vix(True)

    @functools.cached_property
    def pricer(self) -> VixPricer:
        return VixPricer.of(self.vix, self.index, (self.spec.vix or Vix()).ceiling, self.refinement)

    @property
    def forward(self) -> VixPde:
        return VixPde(jax.device_put(self.pricer))

    @functools.cached_property
    def errors(self) -> ErrorModel:
        return ErrorModel(self.vix, self.spec.vix or Vix())

    @property
    def factors(self) -> tuple[FuturesLikelihood, SmilesLikelihood]:
        smiles = self.errors.of_quotes
        return FuturesLikelihood(self.vix.expiries["forward"].to_numpy(), smiles.df), SmilesLikelihood(smiles)

    def model_quotes(self, outputs: np.ndarray) -> VixQuotes:
        """The model's futures and vols, from the outputs of the density that this term extended."""
        futures, roots = np.split(self.added_outputs(outputs), [-len(self.vix)], axis=-1)
        return VixQuotes(futures, roots**ROOT)

    @property
    def reference_size(self) -> int:
        return self.n_outputs

    def reference(self, points: list[Params]) -> np.ndarray:
        return np.hstack(self.pricer.accurate(points, AUDIT_STRIDE if len(points) > 1 else 1))

    def audit(self, points: list[Params], reference: np.ndarray) -> dict[str, float]:
        futures, vols = self.pricer.errors(points, VixQuotes(*np.split(reference, [-len(self.vix)], axis=1)))
        return {"vix_futures_pricing_error": futures, "vix_pricing_error_vol_points": 100 * vols}

    def audit_failure(self, errors: Mapping[str, float], typical: Params) -> str:
        return (
            f"Even on a finer grid the VIX's fast pricer is off by {share_of_tolerance(errors, self.tolerances):.1f} "
            "times its tolerance. Select fewer low strikes or long expiries with surface --vix, or keep rho, tilt "
            "and power less extreme."
        )

    def groups(self, draws: TermDraws, rng: np.random.Generator) -> Groups:
        model = self.model_quotes(draws.outputs)
        return {"model_vix": {"vix_futures": model.futures, "vix_iv": model.vols}}

    def summarize(self, modes: list[TermDraws], weights: np.ndarray, mixed: Groups) -> TermSummary:
        errors = misses(self.vix, VixQuotes(mixed["model_vix"]["vix_futures"], mixed["model_vix"]["vix_iv"]))
        return TermSummary(
            facts=errors | {"vix_quotes": len(self.vix)},
            warnings=poor_fit_warnings(self.vix, errors["vix_rmse_vol_points"], "the VIX options"),
            data_warnings=[f"VIX quotes: {warning}" for warning in self.vix.warnings],
        )

    def digest(self) -> str:
        return stored_quotes.digest_of(self.vix)

    def store(self, tree: xr.DataTree) -> None:
        stored_quotes.put(tree, stored_quotes.VIX, self.vix)

    @classmethod
    def load(cls, tree: xr.DataTree) -> Self | None:
        if stored_quotes.VIX.group not in tree:
            return None
        return cls(stored_quotes.get(tree, stored_quotes.VIX), stored_quotes.get(tree, stored_quotes.INDEX))


def mean_quotes(draws: VixQuotes) -> VixQuotes:
    """The futures and vols, averaged over all leading axes."""
    return VixQuotes(*(field.reshape(-1, field.shape[-1]).mean(axis=0) for field in draws))


def misses(market: Surface, draws: VixQuotes) -> dict[str, float]:
    """The root mean square errors of the draws' mean against the market, for the futures and for the vols."""
    model = mean_quotes(draws)
    futures, vols = model.futures - market.expiries["forward"].to_numpy(), model.vols - market.column("iv")
    return {
        "vix_futures_rmse": float(np.sqrt(np.mean(futures**2))),
        "vix_rmse_vol_points": float(100 * np.sqrt(np.mean(vols**2))),
    }
