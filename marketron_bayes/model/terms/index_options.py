"""The index's options: implied vols from the fast PDE pricer, which the accurate one audits."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np
import xarray as xr

from marketron_bayes.dynamics.coefficients import market_price_of_risk
from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.error_model import ErrorModel
from marketron_bayes.model.space import as_params
from marketron_bayes.model.terms import stored_quotes
from marketron_bayes.model.terms.term import Groups, StoredTerm, TermDraws, TermSummary, Values
from marketron_bayes.pricing import audit
from marketron_bayes.pricing.accurate import forward_defect
from marketron_bayes.pricing.fast import Lattice, Tiers, build_pricer

AUDIT_STRIDE = 3  # at several draws, the accurate pricer checks every third expiry of each
POOR_FIT = 0.5  # vol points
MAX_FORWARD_DEFECT = 1e-4  # as a share of the forward; beyond it, the price is no martingale


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pde:
    """The forward map: from the parameters to the implied vols on the fast pricer's lattice."""

    lattice: Lattice | Tiers

    def __call__(self, values: Values) -> Value:
        return self.lattice.vols(as_params(values))


@dataclasses.dataclass(frozen=True, eq=False)
class IndexOptions(StoredTerm):
    """The first term of every problem."""

    surface: Surface

    name = "quotes"
    tolerances: ClassVar = {"pricing_error_bp": audit.TOLERANCE_BP}

    @functools.cached_property
    def pricer(self) -> Any:
        return build_pricer(self.surface, self.spec.size, self.refinement, self.spec.keeps_signal)

    @functools.cached_property
    def errors(self) -> ErrorModel:
        return ErrorModel(self.surface, self.spec.errors)

    def extend(self, earlier: Any) -> Any:
        forward = Pde(jax.device_put(self.pricer.lattice))
        return dataclasses.replace(
            earlier, forward=forward, likelihood=self.errors.on_lattice(self.pricer.to_quotes)
        )

    def quote_vols(self, lattice_vols: np.ndarray) -> np.ndarray:
        return lattice_vols @ self.pricer.to_quotes.T

    def rmse(self, vols: np.ndarray) -> float:
        """The root mean square distance of model vols from the mids, in vol points."""
        return float(100 * np.sqrt(np.mean((vols - self.errors.iv) ** 2)))

    @property
    def reference_size(self) -> int:
        return len(self.surface)

    def reference(self, points: list[Params]) -> np.ndarray:
        stride = AUDIT_STRIDE * (2 if self.spec.size else 1) if len(points) > 1 else 2
        return audit.accurate_vols(self.surface, points, self.spec.size, stride)

    def audit(self, points: list[Params], reference: np.ndarray) -> dict[str, float]:
        return {"pricing_error_bp": audit.error_bp(self.pricer, points, reference)}

    def audit_failure(self, errors: Mapping[str, float], typical: Params) -> str:
        defect = forward_defect(typical, *self.surface.expiries[["T", "r", "q"]].iloc[-1])
        if defect > MAX_FORWARD_DEFECT:
            return (
                f"At these parameters the price is no martingale: its mean at the last expiry falls {defect:.2%} "
                "short of the forward. Lower the prior of power, or keep rho and c_y negative."
            )
        return (
            f"Even on a finer grid the fast pricer is {errors['pricing_error_bp']:.1f} bp from the accurate one, "
            f"above {audit.TOLERANCE_BP:g}. Narrow the strikes or maturities, or keep rho, tilt, power and c less "
            "extreme."
        )

    def groups(self, draws: TermDraws, rng: np.random.Generator) -> Groups:
        values, vols = draws.values, self.quote_vols(draws.outputs)
        return {
            "model_vols": {"iv": vols},
            "log_likelihood": {"iv": self.errors.pointwise(vols, values)},
            "posterior_predictive": {"iv": self.errors.simulate(vols, values, rng)},
        }

    def summarize(self, modes: list[TermDraws], weights: np.ndarray, mixed: Groups) -> TermSummary:
        by_mode = [self._mode_facts(draws) for draws in modes]
        rmse = float(weights @ [facts["rmse_vol_points"] for facts in by_mode])
        return TermSummary(
            facts={"quotes": len(self.surface), "rmse_vol_points": rmse},
            facts_by_mode=by_mode,
            warnings=poor_fit_warnings(self.surface, rmse, "the quotes"),
            data_warnings=self.surface.warnings,
        )

    def _mode_facts(self, draws: TermDraws) -> dict[str, float]:
        typical = as_params(draws.target.space.values(np.median(draws.z, axis=(0, 1))))
        return {
            "rmse_vol_points": self.rmse(draws.term.quote_vols(draws.outputs).mean(axis=(0, 1))),
            "sharpe_ratio": float(market_price_of_risk(typical, 0.0, 0.0, typical.y_0)),
        }

    def digest(self) -> str:
        return stored_quotes.digest_of(self.surface)

    def store(self, tree: xr.DataTree) -> None:
        observed = xr.Dataset(
            {"iv": ("quote", self.errors.iv)}, coords={"quote": np.arange(len(self.surface))}
        )
        tree["observed_data"] = xr.DataTree(observed)
        stored_quotes.put(tree, stored_quotes.INDEX, self.surface)

    @classmethod
    def load(cls, tree: xr.DataTree) -> Self:
        return cls(stored_quotes.get(tree, stored_quotes.INDEX))


def _mean_spread(surface: Surface) -> float:
    return 100 * float(np.mean(surface.column("iv_ask") - surface.column("iv_bid")))


def fits_poorly(surface: Surface, rmse: float) -> bool:
    """Whether an RMSE in vol points exceeds both `POOR_FIT` and the mean bid-ask spread."""
    return rmse > max(POOR_FIT, _mean_spread(surface))


def poor_fit_warnings(surface: Surface, rmse: float, quotes: str) -> list[str]:
    """One warning if the fit is poor, and else none. `quotes` is what to call them."""
    if not fits_poorly(surface, rmse):
        return []
    spread = _mean_spread(surface)
    against = f", against a mean bid-ask spread of {spread:.2f}" if spread else ""
    return [
        f"The model fits poorly: it misses {quotes} by {rmse:.2f} vol points{against}. The intervals "
        "describe the best approximation that this spec allows, not a model that explains the quotes."
    ]
