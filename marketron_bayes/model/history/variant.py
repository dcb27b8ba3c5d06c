"""Which model the closes are fitted to, and its priors.

Negating the memory negates `alpha`, `rho`, `c` and `ybar` and leaves prices alone. The priors keep `alpha`
positive, which removes that mirror mode and leaves the sign of `rho` to the data.
"""

import dataclasses
import functools
from typing import Any, Self

from marketron_bayes.dynamics.params import DEFAULTS, NAMES
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.space import Space, admissible_settings
from marketron_bayes.model.spec import Spec

PRIORS = {
    "sigma0": Prior(prior="lognormal", median=0.15, sigma=0.8),
    "vol_of_vol": Prior(prior="lognormal", median=0.3, sigma=1.0),
    "tilt": Prior(prior="uniform", lower=0.0, upper=0.97),
    "mu": Prior(prior="lognormal", median=5.0, sigma=1.0),
    "rho": Prior(prior="uniform", lower=-0.95, upper=0.95),
    "sharpe": Prior(prior="normal", mean=0.4, sd=0.5),
    "c": Prior(prior="halfnormal", sd=0.25),
    "ybar": Prior(prior="lognormal", median=1.5, sigma=0.5),
    "g": Prior(prior="lognormal", median=0.3, sigma=0.5, lower=0.05),
    "sigma_z": Prior(prior="lognormal", median=0.5, sigma=0.5),
}
# These priors replace that of c where the two couplings differ. That of the feedback is narrow, since prices trend for
# years under a steady volatility.
SEPARATE_COUPLINGS = {
    "c_x": Prior(prior="normal", mean=0.0, sd=0.25),
    "feedback": Prior(prior="normal", mean=0.0, sd=0.5),
}
# Nothing reads c once the couplings are separate, and k only sets how fast fbar(t) reaches its limit.
UNUSED_BY_CLOSES = {"c": 0.0, "k": 1.0}


@dataclasses.dataclass(frozen=True)
class Variant:
    """The paper's model by default. It may have an exponent on the variance, and two couplings in place of one."""

    power: float | Prior = 1.0
    couplings_apart: bool = False

    @classmethod
    def of(cls, spec: Spec) -> Self:
        """The variant with this spec's `power` and couplings. The spec's other priors are not used."""
        return cls(admissible_settings(spec)["power"], spec.sets("c_x") or spec.sets("c_y"))

    @classmethod
    def restored(cls, stored: dict[str, Any] | None) -> Self:
        if stored is None:
            return cls()
        power = stored["power"]
        return cls(Prior(**power) if isinstance(power, dict) else power, stored["couplings_apart"])

    def stored(self) -> dict[str, Any] | None:
        """As plain data. The paper's model is None, which is what a release that knew no other stored."""
        power = self.power.model_dump(exclude_none=True) if isinstance(self.power, Prior) else self.power
        return None if self == Variant() else {"power": power, "couplings_apart": self.couplings_apart}

    @property
    def priors(self) -> dict[str, Prior]:
        priors = {name: prior for name, prior in PRIORS.items() if name != "c" or not self.couplings_apart}
        priors |= SEPARATE_COUPLINGS if self.couplings_apart else {}
        return priors | ({"power": self.power} if isinstance(self.power, Prior) else {})

    @functools.cached_property
    def space(self) -> Space:
        fixed: dict[str, Any] = DEFAULTS | UNUSED_BY_CLOSES | {"power": self.power}
        return Space.of(self.priors, {name: fixed[name] for name in fixed if name not in self.priors})

    @property
    def estimated(self) -> tuple[str, ...]:
        """The fields of `Params` that vary."""
        return tuple(name for name in NAMES if name in self.space.reported())


PAPER = Variant()
