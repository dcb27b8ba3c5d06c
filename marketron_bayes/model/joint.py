"""One posterior given an option chain and the closes that lead up to it.

A change of measure keeps the noise and the function sigma(y), and may move any drift. So both likelihoods share that
function, `rho` and today's memory. The closes get drifts of their own: `mu`, the couplings, `fbar` and the resting
level `ybar`. Since `sigma0`, `alpha` and `beta` describe sigma(y) around the resting level, they move with it. The
closes' level is sampled as their own `tilt`, which says how far it lies from the memory of least volatility.
With `y_0` today's memory,

    p(parameters | quotes, returns)  ~  p(quotes | .) p(returns | .) p(y_0 | returns, .) prior(all but y_0).

The filter's law of `y_0` thus takes the place of its prior.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.parameter_table import MAX_TILT
from marketron_bayes.dynamics.params import Value
from marketron_bayes.errors import InputError
from marketron_bayes.model.history.filter import History, MemoryGrid, filter_to_last_close
from marketron_bayes.model.history.returns import history_features
from marketron_bayes.model.history.variant import UNUSED_BY_CLOSES, Variant
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.space import Space, as_params, static
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.runtime import compiled

PHYSICAL = "physical_"  # begins the names of the parameters that only the closes read
DRIFTS = ("mu", "sharpe", "c", "c_x", "feedback")
AT_REST = ("sigma0", "alpha", "beta", "ybar")  # these move with the resting level
SHARED = (*AT_REST, "power", "rho", "g", "D")  # what the filter reads of the options' parameters
# The closes' tilt may have either sign, since the spec may allow both mirror images.
PHYSICAL_TILT = Prior(prior="uniform", lower=-MAX_TILT, upper=MAX_TILT)
Values = dict[str, Value]


def joint_spec(spec: Spec) -> Spec:
    """`spec` with today's memory sampled. Its standard normal prior only sets a coordinate, and is divided out."""
    if spec.keeps_signal:
        raise InputError(
            "The closes' model averages the signal out, so it cannot share parameters with a spec that keeps it. "
            "Leave out --physical joint, or use a spec without the signal, such as index."
        )
    table = spec.as_dict()
    table["parameters"].pop("y_0", None)
    table["parameters"]["displacement"] = Prior(prior="normal", mean=0.0, sd=1.0)
    return load_spec(table)


def resting_at(values: Values, tilt: Value) -> Values:
    """The `sigma0`, `alpha`, `beta` and `ybar` that give the same sigma(y) around the resting level of this `tilt`.

    The quadratic is `beta (y - vertex)^2 + 1 - tilt^2`, whose vertex lies `tilt / sqrt(beta)` below `ybar`.
    """
    root = values["beta"] ** 0.5
    given_tilt = values["alpha"] / (2 * root)
    ratio = (1 - given_tilt**2) / (1 - tilt**2)  # the given quadratic, at the new level
    new_root = root / ratio**0.5
    return {
        "sigma0": values["sigma0"] * ratio ** (values["power"] / 2),
        "alpha": 2 * tilt * new_root,
        "beta": new_root**2,
        "ybar": values["ybar"] - given_tilt / root + tilt / new_root,
    }


def closes_priors(options: Space, variant: Variant) -> dict[str, Prior]:
    """The priors of the parameters that only the closes read: their drifts, and the tilt of their resting level."""
    priors = {name: prior for name, prior in variant.priors.items() if name in DRIFTS}
    if options.fixed.get("beta") != 0:  # a constant volatility is the same at every level
        priors["tilt"] = PHYSICAL_TILT
    return priors


def closes_space(options: Space, variant: Variant) -> Space:
    priors = closes_priors(options, variant)
    return Space.of(priors, {name: UNUSED_BY_CLOSES[name] for name in UNUSED_BY_CLOSES if name not in priors})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JointSpace:
    """The coordinates are those of `closes_space`, followed by those of the spec."""

    closes: Space
    options: Space

    @classmethod
    def of(cls, options: Space, variant: Variant) -> Self:
        return cls(closes_space(options, variant), options)

    @property
    def names(self) -> tuple[str, ...]:
        return (*(PHYSICAL + name for name in self.closes.names), *self.options.names)

    def split(self, z: Value) -> tuple[Value, Value]:
        return z[..., : len(self.closes.names)], z[..., len(self.closes.names) :]

    def by_measure(self, z: Value) -> tuple[Values, Values]:
        """The parameters that the closes see, and those that the options see."""
        closes_z, options_z = self.split(z)
        implied = self.options.values(options_z)
        fixed = self.closes.fixed | {name: implied[name] for name in (*SHARED, "y_0")}
        if "tilt" in self.closes.names:
            fixed |= resting_at(
                implied, self.closes.shape.value(closes_z)[..., self.closes.names.index("tilt")]
            )
        return dataclasses.replace(self.closes, fixed=fixed).values(closes_z), implied

    def values(self, z: Value) -> Values:
        physical, implied = self.by_measure(z)
        return implied | {PHYSICAL + name: value for name, value in physical.items()}

    def reported(self) -> tuple[str, ...]:
        derived = ["fbar", "c_y"] if "feedback" in self.closes.names else ["fbar"]
        derived += AT_REST if "tilt" in self.closes.names else ()
        return (*self.options.reported(), *(PHYSICAL + name for name in (*self.closes.names, *derived)))

    def log_priors(self, values: Values) -> dict[str, np.ndarray]:
        logs = self.closes.log_priors({name: values[PHYSICAL + name] for name in self.closes.names})
        return self.options.log_priors(values) | {PHYSICAL + name: log for name, log in logs.items()}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Returns:
    history: History
    grid: MemoryGrid = static()

    @compiled
    def __call__(self, physical: Values) -> Value:
        """The log density of each return given those before it, and last that of today's memory."""
        law = filter_to_last_close(as_params(physical), self.history, self.grid)
        return jnp.append(law.log_densities, law.log_density(physical["y_0"]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JointTarget:
    """A `sampling.density.Composite`. The options' outputs follow the days' geometric mean density."""

    space: JointSpace
    options: Any  # the density given the options alone
    returns: Returns
    closes_emulator: Any = None  # if given, it replaces the filter

    cut = property(lambda _: 0)
    n_forward = property(lambda self: len(self.space.closes.names) + self.options.n_forward)
    days = property(lambda self: len(self.returns.history.x) - 1)

    def _closes_log_densities(self, z: Value) -> Value:
        physical, xp = self.space.by_measure(z)[0], backend(z)[0]
        return xp.asarray(self.returns({name: xp.float64(value) for name, value in physical.items()}))

    def _log_prior_of_memory(self, z: Value) -> Value:
        """The density that the spec's space gives `y_0`, which the filter's law replaces."""
        implied, xp = self.space.options.values(self.space.split(z)[1]), backend(z)[0]
        return (xp.log(implied["mu"] / np.pi) - implied["displacement"] ** 2) / 2

    def log_densities(self, z: Value) -> Value:
        return backend(z)[0].append(self._closes_log_densities(z), -self._log_prior_of_memory(z))

    def _first_output(self, z: Value) -> Value:
        if self.closes_emulator is not None:
            return self.closes_emulator(self._features(z))
        return backend(z)[0].exp(self._closes_log_densities(z).sum() / self.days)[None]

    def _features(self, z: Value) -> Value:
        physical, xp = self.space.by_measure(z)[0], backend(z)[0]
        today = (physical["y_0"] - physical["ybar"]) * xp.sqrt(2 * physical["mu"])
        return xp.concatenate([history_features(physical), xp.asarray(today)[..., None]], axis=-1)

    def energy(self, z: Value, outputs: Value = None) -> Value:
        closes_z, options_z = self.space.split(z)
        first, others = (self._first_output(z), None) if outputs is None else (outputs, outputs[..., 1:])
        closes = self.days * backend(first)[0].log(first[..., 0]) - self._log_prior_of_memory(z)
        return (closes_z**2).sum(axis=-1) / 2 + self.options.energy(options_z, others) - closes

    def outputs(self, z: np.ndarray) -> np.ndarray:
        return np.append(self._first_output(z), self.options.outputs(self.space.split(z)[1]))

    def parameters(self, z: np.ndarray) -> dict[str, np.ndarray]:
        values = self.space.values(z)
        return {name: values[name] for name in self.space.reported()}

    def features(self, z: np.ndarray) -> list[np.ndarray]:
        return [self._features(z), self.options.features(self.space.split(z)[1])]

    def parts(self) -> list[slice]:
        return [slice(0, 1), slice(1, None)]

    def emulated(self, emulator: Any) -> Self:
        closes, options = emulator.emulators
        return dataclasses.replace(self, closes_emulator=closes, options=self.options.emulated(options))

    def least_squares(self) -> tuple[Any, slice]:
        return self.options, slice(len(self.space.closes.names), None)
