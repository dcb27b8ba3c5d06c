"""The models that a long history is fitted to, and their priors.

The priors describe the size of volatility's moves by `swing` and `drive`, which do not depend on the rates. So the
rival models expect the same spread of volatility, and differ only in how it relaxes. As in `model.history.variant`,
`alpha` and `b2` are kept positive, which removes the mirror images of the memory and of the signal.
"""

import dataclasses
import functools
from typing import Any, Literal

import numpy as np

from marketron_bayes.dynamics.params import DEFAULTS, NAMES, Value
from marketron_bayes.model.history import variant
from marketron_bayes.model.history.filter import History
from marketron_bayes.model.long_history import filter as long_filter
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.space import Space

# One prior for both rates. Its central 95% spans half-lives from two days to a year.
RATE = Prior(prior="lognormal", median=10.0, sigma=1.3)
# An index's rho lies near -0.9, and nearer -1 with k = mu. A bound of 0.95 would count against that model.
CORRELATION = Prior(prior="uniform", lower=-0.99, upper=0.99)
WITHOUT_SIGNAL = {
    "sigma0": variant.PRIORS["sigma0"],
    "tilt": variant.PRIORS["tilt"],
    "swing": Prior(prior="lognormal", median=1.0, sigma=0.7),
    "power": Prior(prior="lognormal", median=1.8, sigma=0.4, lower=0.8, upper=4.0),
    "mu": RATE,
    "rho": CORRELATION,
    "sharpe": variant.PRIORS["sharpe"],
}
SIGNAL = {"drive": Prior(prior="halfnormal", sd=1.5), "lean": CORRELATION}
TAIL_DEGREES = Prior(prior="lognormal", median=10.0, sigma=1.0, lower=3.0)
# Prices see only the product b2 sigma_z of a small signal. At this sigma_z and a rate of 1 a year, theta's standard
# deviation is 0.035, where its sine differs from it by 0.02%.
SIGMA_Z = 0.05

Kind = Literal["free", "equal", "no signal", "coupled"]
PRIORS: dict[Kind, dict[str, Prior]] = {
    "free": WITHOUT_SIGNAL | SIGNAL | {"k": RATE},
    "equal": WITHOUT_SIGNAL | SIGNAL,
    "no signal": WITHOUT_SIGNAL,
    "coupled": WITHOUT_SIGNAL | SIGNAL | {"k": RATE} | variant.SEPARATE_COUPLINGS,
}
# The pairs (mu, k) from which searches start. They lie on both sides of k = mu, since the rates can trade places.
STARTING_RATES = ((30.0, 2.0), (10.0, 0.7), (10.0, 10.0), (3.0, 30.0))
NODES = (
    long_filter.FAST.nodes,
    13,
    25,
)  # of the filter, tried in turn until its audit passes


@dataclasses.dataclass(frozen=True)
class Model:
    """`free` has two rates, `equal` has k = mu, and `coupled` adds the two couplings to `free`."""

    kind: Kind = "free"
    fat_tails: bool = False

    @property
    def priors(self) -> dict[str, Prior]:
        return PRIORS[self.kind] | ({"tail_degrees": TAIL_DEGREES} if self.fat_tails else {})

    @functools.cached_property
    def space(self) -> Space:
        fixed = DEFAULTS | {"c": 0.0, "sigma_z": SIGMA_Z, "drive": 0.0, "lean": 0.0}
        return Space.of(
            self.priors, {name: value for name, value in fixed.items() if name not in self.priors}
        )

    @property
    def estimated(self) -> tuple[str, ...]:
        """The fields of `Params` that vary."""
        return tuple(name for name in NAMES if name in self.space.reported())

    def sampled(self, point: np.ndarray) -> dict[str, Value]:
        """The values at a point of the quantities that have priors."""
        values = self.space.values(point)
        return {name: values[name] for name in self.priors}

    def stored(self) -> dict[str, Any]:
        """What a run's summary holds under `model`."""
        return {"signal": True}


@dataclasses.dataclass(frozen=True)
class LongProblem:
    """One model and one history. Points are arrays (point, parameter) of the prior's normal scores."""

    model: Model
    history: History
    nodes: int = NODES[0]

    @property
    def accuracy(self) -> long_filter.Accuracy:
        return long_filter.FAST._replace(nodes=self.nodes)

    def under(self, model: Model) -> "LongProblem":
        return dataclasses.replace(self, model=model)

    def finer(self) -> "LongProblem | None":
        """The problem with more nodes in its filter, unless it has the most."""
        more = [nodes for nodes in NODES if nodes > self.nodes]
        return dataclasses.replace(self, nodes=more[0]) if more else None

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        return long_filter.log_likelihood(self.model.space.values(points), self.history, self.accuracy)

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        return long_filter.log_densities(self.model.space.values(points), self.history, self.accuracy)

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """The sampled quantities themselves, or their logs where the prior is lognormal."""
        shape = self.model.space.shape
        return shape._replace(log=False).value(points)

    def points_at(self, coordinates: np.ndarray) -> np.ndarray:
        shape = self.model.space.shape
        inside = np.all((coordinates > shape.lower) & (coordinates < shape.upper), axis=-1)
        return shape._replace(log=False).unconstrained(coordinates[inside])

    def log_slopes(self, points: np.ndarray) -> np.ndarray:
        prior = self.model.space.shape._replace(log=False).log_density(self.coordinates(points))
        return -(points**2 + np.log(2 * np.pi)) / 2 - prior

    def filter_error(self, points: np.ndarray) -> float:
        """How much more nodes and double precision change the log likelihood's differences between the points."""
        values = self.model.space.values(points)
        reference = long_filter.log_likelihood(values, self.history, long_filter.REFERENCE)
        return float(np.std(self.log_likelihood(points) - reference))

    def starts(self, near: dict[str, Value] | None = None) -> np.ndarray:
        """Points at several rates. Their other parameters are those `near`, such as a larger model's best fit."""
        realized = np.std(np.diff(self.history.x)) / np.sqrt(self.history.dt)
        centre = self.model.space.values(np.zeros(len(self.model.priors)))
        shape = centre | {"sigma0": 0.8 * realized, "rho": -0.4} | (near or {})
        changes: list[dict[str, Value]]
        if "k" in self.model.priors:
            changes = [{"mu": mu, "k": k} for mu, k in STARTING_RATES] + ([{}] if near else [])
        else:
            changes = [{"mu": rate} for rate in (3.0, 10.0, 30.0)]
        if self.model.kind == "equal":  # the signal can then shape the one decay in either direction
            changes += [{"mu": 10.0, "drive": 0.5, "lean": lean} for lean in (-0.6, 0.6)]
        points = [self.model.space.unconstrained(shape | change) for change in changes]
        return np.clip(points, -3.0, 3.0)
