"""The sampled parameters of a spec: from a vector of unconstrained coordinates to named values."""

import dataclasses
import math
from collections.abc import Callable, Container
from typing import Any

import jax
import numpy as np

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.coefficients import memory_variance
from marketron_bayes.dynamics.parameter_table import ERROR_SCALES, FOLLOWS, MAX_TILT, ROWS, STAND_INS
from marketron_bayes.dynamics.params import Params, Value, among, has_signal, smallest_g, unchecked
from marketron_bayes.errors import InputError
from marketron_bayes.model.priors import Prior, Shape, TabulatedShape, stack
from marketron_bayes.model.spec import Spec


def _memory_deviation(v: dict[str, Value]) -> Value:
    return memory_variance(as_params(v)) ** 0.5


# A stand-in is sampled in place of a parameter, as `tilt` is in place of `alpha`. Each rule gives that parameter, and
# may read the results of the rules above it.
IMPLIED: dict[str, Callable[[dict[str, Value]], Value]] = {
    "vol_of_vol": lambda v: (v["vol_of_vol"] / (v["power"] * v["sigma0"])) ** 2,
    "drive": lambda v: v["drive"] * (v["k"] * (v["k"] + v["mu"])) ** 0.5 / v["sigma_z"],
    "swing": lambda v: (v["swing"] / v["power"] / _memory_deviation(v)) ** 2,
    "feedback": lambda v: v["feedback"] * v["mu"],
    "displacement": lambda v: v["ybar"] + v["displacement"] * _memory_deviation(v),
    "tilt": lambda v: 2 * v["tilt"] * v["beta"] ** 0.5,
    "lean": lambda v: v["lean"] * (1 - v["rho"] ** 2) ** 0.5,
    "excitation": lambda v: v["excitation"] * v["sigma_z"] / (2 * v["k"]) ** 0.5,
    "sharpe": lambda v: v["sharpe"] * v["sigma0"] - v["c_x"] * v["ybar"],
}
# The same rules the other way: each gives a stand-in of the spec from the parameters.
DEFINED: dict[str, Callable[[dict[str, Value]], Value]] = {
    "tilt": lambda v: v["alpha"] / (2 * v["beta"] ** 0.5),
    "swing": lambda v: v["power"] * v["beta"] ** 0.5 * _memory_deviation(v),
    "feedback": lambda v: v["c_y"] / v["mu"],
    "displacement": lambda v: (v["y_0"] - v["ybar"]) / _memory_deviation(v),
    "drive": lambda v: v["b2"] * v["sigma_z"] / (v["k"] * (v["k"] + v["mu"])) ** 0.5,
    "lean": lambda v: v["rho_x_theta"] / (1 - v["rho"] ** 2) ** 0.5,
    "excitation": lambda v: v["theta_0"] * (2 * v["k"]) ** 0.5 / v["sigma_z"],
}
# The transforms by which an emulator sees the parameters. Where prices stop depending on a parameter at one end of its
# range, its transform stays bounded there.
COORDINATES: dict[str, Callable[[Any, Value, dict[str, Value]], Value]] = {
    "linear": lambda xp, value, _: value,
    "log": lambda xp, value, _: xp.log(value),
    "soft log": lambda xp, value, _: xp.log(value + 0.5),
    "asinh": lambda xp, value, _: xp.arcsinh(value / 0.1),
    "inverse": lambda xp, value, _: xp.log1p(1 / value),
    "inverse if averaged": lambda xp, value, v: xp.log(value) if has_signal(v) else xp.log1p(1 / value),
    # Prices feel `fbar`, `ybar` and `c_x` mostly through the Sharpe ratio of a market at rest.
    "sharpe": lambda xp, value, v: (value + v["c_x"] * v["ybar"]) / v["sigma0"],
    "angle": lambda xp, _, v: xp.arcsin(v["alpha"] / (2 * xp.sqrt(v["beta"]))),
}


def static(**options: Any) -> Any:
    """A dataclass field that compiled code depends on, rather than takes as data."""
    return dataclasses.field(metadata={"static": True}, **options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """The coordinates z run over `names`: first the `cut` ones that the options do not update, last the error scales.

    A prior on `alpha` is truncated, for each `beta`, to a tilt of at most MAX_TILT.
    """

    shape: Shape
    fixed: dict[str, Value]
    names: tuple[str, ...] = static()
    cut: int = static()
    tabulated: dict[str, TabulatedShape] = dataclasses.field(
        default_factory=dict
    )  # priors that `shape` cannot hold

    @classmethod
    def of(cls, priors: dict[str, Prior], fixed: dict[str, float], cut: int = 0) -> "Space":
        numbers = {name: np.float64(value) for name, value in fixed.items()}
        tabulated = {
            name: shape for name, prior in priors.items() if isinstance(shape := prior.shape, TabulatedShape)
        }
        return cls(stack(list(priors.values())), numbers, tuple(priors), cut, tabulated)

    @property
    def n_forward(self) -> int:
        """How many leading coordinates the prices depend on. The others are error scales."""
        return sum(name not in ERROR_SCALES for name in self.names)

    def values(self, z: Value) -> dict[str, Value]:
        """Every parameter and error scale, at z (..., name) in NumPy or JAX."""
        drawn = self.shape.value(z)
        values = self.fixed | {name: drawn[..., index] for index, name in enumerate(self.names)}
        for name in (*sorted(self.tabulated.keys() - {"alpha"}), "alpha"):  # its bounds depend on beta
            if name in self.names:
                values[name] = self.marginal(name, values).value(z[..., self.names.index(name)])
        return completed(values)

    def prior_sample(self, count: int = 40_000, unknown: Container[str] = ()) -> dict[str, Value]:
        """Draws from the prior. They are NaN for the `unknown` names, and for all that depends on those."""
        z = np.random.default_rng(0).standard_normal((count, len(self.names)))
        return self.values(np.where([name in unknown for name in self.names], np.nan, z))

    def unconstrained(self, values: dict[str, Value]) -> np.ndarray:
        """The inverse of `values`."""
        columns = [self.marginal(name, values).unconstrained(values[name]) for name in self.names]
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def marginal(self, name: str, values: dict[str, Value]) -> Shape | TabulatedShape:
        """The prior of one sampled parameter, given the others."""
        shape = self.tabulated.get(name) or Shape(*(field[self.names.index(name)] for field in self.shape))
        if name != "alpha":
            return shape
        xp, _ = backend(values["beta"], shape.lower)
        limit = 2 * MAX_TILT * xp.sqrt(values["beta"])
        upper = xp.where(shape.log, xp.log(limit), limit)
        lower = xp.where(shape.log, shape.lower, xp.maximum(shape.lower, -limit))
        return shape._replace(lower=lower, upper=xp.minimum(shape.upper, upper))

    def log_priors(self, values: dict[str, Value]) -> dict[str, np.ndarray]:
        return {name: self.marginal(name, values).log_density(values[name]) for name in self.names}

    def reported(self) -> tuple[str, ...]:
        """The sampled names, and those of `Params` that vary because they derive from them."""
        values = self.values(np.eye(2, len(self.names)) + np.arange(2)[:, None])
        following = set(FOLLOWS) - {STAND_INS.get(name) for name in (*self.names, *self.fixed)}
        derived = [
            name
            for name in (*STAND_INS.values(), "k")
            if np.ptp(values.get(name, 0)) > 0 and name not in following
        ]
        return tuple(name for name in ROWS if name in (*self.names, *derived))


def completed(values: dict[str, Value]) -> dict[str, Value]:
    """`values` with what they imply: the parameters behind stand-ins, and unset ones, such as c_x = c or k = mu."""
    values = {name: values[leader] for name, leader in FOLLOWS.items()} | {"k": values["mu"]} | values
    for name, rule in IMPLIED.items():
        if name in values:
            values[STAND_INS[name]] = rule(values)
    return values


def features(names: tuple[str, ...], values: dict[str, Value]) -> Value:
    """The coordinates (..., name) for an emulator, which do not depend on the priors."""
    xp, _ = backend(*values.values())
    return xp.stack([COORDINATES[ROWS[name].coordinate](xp, values[name], values) for name in names], axis=-1)


def as_params(values: dict[str, Value]) -> Params:
    return unchecked(among(values))


def admissible_settings(spec: Spec) -> dict[str, float | Prior]:
    """The spec's settings, with every prior truncated to where the model exists."""
    settings = spec.settings()

    def extreme(name: str, z: float) -> float:
        setting = settings[name]
        return float(setting.shape.value(np.array(z))) if isinstance(setting, Prior) else setting

    limits = {name: (round(row.bounds[0], 12), row.bounds[1]) for name, row in ROWS.items()}
    limits["g"] = (1.001 * smallest_g(extreme("D", 8.0)), math.inf)
    if "alpha" in settings:
        nearest = max(0.0, extreme("alpha", -8.0), -extreme("alpha", 8.0))
        limits["beta"] = ((nearest / (2 * MAX_TILT)) ** 2, math.inf)
    for name, (least, most) in limits.items():
        setting = settings.get(name)
        if isinstance(setting, Prior) and (setting.support[0] < least or setting.support[1] > most):
            lower, upper = max(least, setting.support[0]), min(most, setting.support[1])
            if setting.prior == "beta":  # other bounds would stretch it, not truncate it
                raise InputError(
                    f"The prior of {name}, {setting}, reaches beyond where the model is admissible. Set its lower and "
                    f"upper between {least:.4g} and {most:.4g}."
                )
            bounds = {"lower": lower, "upper": upper if upper < math.inf else None}
            try:
                settings[name] = Prior.model_validate(setting.model_dump() | bounds)
            except ValueError as error:
                raise InputError(
                    f"The prior of {name}, {setting}, has no mass between {least:.4g} and {most:.4g}, where the "
                    "model is admissible. Move it there."
                ) from error
    return settings


def _ends(setting: float | Prior) -> tuple[float, float]:
    return setting.support if isinstance(setting, Prior) else (setting, setting)


def build_space(spec: Spec) -> Space:
    settings = admissible_settings(spec)
    priors = {name: setting for name, setting in settings.items() if isinstance(setting, Prior)}
    cut = [name for name in spec.cut_names() if name in priors]
    names = (*cut, *(name for name in priors if name not in cut))
    if not set(names) - {*cut, *ERROR_SCALES}:
        raise InputError("The spec fixes every parameter, so nothing is left to fit. Give one a prior.")
    fixed = {name: value for name, value in settings.items() if not isinstance(value, Prior)}
    if any(fixed.get(name, 0.0) < 0 for name in ERROR_SCALES):
        raise InputError(
            "The spec's errors.scale and errors.roughness, and those of [vix], must not be negative."
        )
    if "alpha" in priors and fixed.get("beta") == 0:
        raise InputError("With beta = 0, only alpha = 0 is admissible. Fix alpha at 0, or raise beta.")
    if fixed.get("mu") == 0 and {"swing", "displacement"} & set(settings):
        raise InputError("swing and displacement need a positive mu. Raise it, or give beta and y_0 instead.")
    space = Space.of({name: priors[name] for name in names}, fixed, len(cut))
    centre = space.values(np.zeros(len(names)))
    Params(**among(centre))  # refuses fixed values that are not admissible
    if "rho_x_theta" in settings:
        farthest = [max(abs(end) for end in _ends(settings[name])) for name in ("rho", "rho_x_theta")]
        if math.hypot(*farthest) > 1:
            raise InputError(
                "The spec lets rho^2 + rho_x_theta^2 exceed 1. Bound both priors, or give lean, which is "
                "rho_x_theta / sqrt(1 - rho^2), in place of rho_x_theta."
            )
    return space
