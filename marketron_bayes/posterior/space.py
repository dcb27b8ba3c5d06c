"""The sampled parameters of a spec: from a vector of normal scores to named values."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.params import FOLLOWS, NAMES, Params, Value, smallest_g, unchecked
from marketron_bayes.errors import InputError
from marketron_bayes.posterior.priors import Prior, Shape, stack
from marketron_bayes.posterior.spec import MAX_TILT, Spec

ERROR_SCALES = ("error_scale", "error_roughness")
POSITIVE = ("sigma0", "beta", "mu", "k", "sigma_z", "gamma", "D", *ERROR_SCALES)


def static(**options: Any) -> Any:
    """A dataclass field that compiled code depends on, rather than takes as data."""
    return dataclasses.field(metadata={"static": True}, **options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """Scores run over `names`: first the `cut` ones that the options do not update, last the error scales.

    A prior on `alpha` is truncated, for each `beta`, to a tilt of at most MAX_TILT.
    """

    shape: Shape
    fixed: dict[str, Value]
    names: tuple[str, ...] = static()
    cut: int = static()

    @property
    def priced(self) -> int:
        """How many leading scores reach prices."""
        return sum(name not in ERROR_SCALES for name in self.names)

    def values(self, scores: Value) -> dict[str, Value]:
        """Every parameter and error scale, for scores (..., name) in NumPy or JAX."""
        drawn = self.shape.value(scores)
        values = self.fixed | {name: drawn[..., index] for index, name in enumerate(self.names)}
        if "alpha" in self.names:
            values["alpha"] = self.marginal("alpha", values).value(scores[..., self.names.index("alpha")])
        return completed(values)

    def scores(self, values: dict[str, Value]) -> np.ndarray:
        """The inverse of `values`."""
        columns = [self.marginal(name, values).score(values[name]) for name in self.names]
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def marginal(self, name: str, values: dict[str, Value]) -> Shape:
        """The prior of one sampled parameter, given the others."""
        shape = Shape(*(field[self.names.index(name)] for field in self.shape))
        if name != "alpha":
            return shape
        xp, _ = backend(values["beta"], shape.lower)
        limit = 2 * MAX_TILT * xp.sqrt(values["beta"])
        upper = xp.where(shape.log, xp.log(limit), limit)
        lower = xp.where(shape.log, shape.lower, xp.maximum(shape.lower, -limit))
        return shape._replace(lower=lower, upper=xp.minimum(shape.upper, upper))

    def reported(self) -> tuple[str, ...]:
        """The sampled names, and those of `Params` that vary because they derive from them."""
        names = set(self.names)
        if "tilt" in names or ("beta" in names and self.fixed.get("tilt")):
            names.add("alpha")
        if "mu" in names and "k" not in self.fixed:
            names.add("k")
        return tuple(name for name in (*NAMES, "tilt", *ERROR_SCALES) if name in names)


def completed(values: dict[str, Value]) -> dict[str, Value]:
    """`values` with the parameters that others imply: alpha from the tilt, k from mu, and c_x, c_y, y_0."""
    root = values["beta"] ** 0.5
    implied = {"alpha": 2 * values["tilt"] * root} if "tilt" in values else {}
    return {name: values[leader] for name, leader in FOLLOWS.items()} | {"k": values["mu"]} | implied | values


def as_params(values: dict[str, Value]) -> Params:
    return unchecked({name: values[name] for name in NAMES})


def admissible_settings(spec: Spec) -> dict[str, float | Prior]:
    """The spec's settings, with every prior truncated to where the model exists."""
    settings = spec.settings()

    def extreme(name: str, score: float) -> float:
        setting = settings[name]
        return float(setting.shape.value(np.array(score))) if isinstance(setting, Prior) else setting

    limits = dict.fromkeys(POSITIVE, (0.0, math.inf)) | {"rho": (-1.0, 1.0), "tilt": (-MAX_TILT, MAX_TILT)}
    limits["g"] = (1.001 * smallest_g(extreme("D", 8.0)), math.inf)
    if "alpha" in settings:
        nearest = max(0.0, extreme("alpha", -8.0), -extreme("alpha", 8.0))
        limits["beta"] = ((nearest / (2 * MAX_TILT)) ** 2, math.inf)
    for name, (least, most) in limits.items():
        setting = settings.get(name)
        if isinstance(setting, Prior) and (setting.support[0] < least or setting.support[1] > most):
            lower, upper = max(least, setting.support[0]), min(most, setting.support[1])
            bounds = {"lower": lower, "upper": upper if upper < math.inf else None}
            try:
                settings[name] = Prior.model_validate(setting.model_dump() | bounds)
            except ValueError as error:
                raise InputError(
                    f"The prior of {name}, {setting}, has no mass between {least:.4g} and {most:.4g}, where the "
                    "model is admissible. Move it there."
                ) from error
    return settings


def build_space(spec: Spec) -> Space:
    settings = admissible_settings(spec)
    priors = {name: setting for name, setting in settings.items() if isinstance(setting, Prior)}
    cut = [name for name in spec.physical_names() if name in priors] if spec.physical.mode == "cut" else []
    names = (*cut, *(name for name in priors if name not in cut))
    if not set(names) - {*cut, *ERROR_SCALES}:
        raise InputError("The spec fixes every parameter, so nothing is left to fit. Give one a prior.")
    fixed = {name: np.float64(value) for name, value in settings.items() if not isinstance(value, Prior)}
    if any(fixed.get(name, 0.0) < 0 for name in ERROR_SCALES):
        raise InputError("The spec's errors.scale and errors.roughness must not be negative.")
    if "alpha" in priors and fixed.get("beta") == 0:
        raise InputError("With beta = 0, only alpha = 0 is admissible. Fix alpha at 0, or raise beta.")
    space = Space(stack([priors[name] for name in names]), fixed, names, len(cut))
    centre = space.values(np.zeros(len(names)))
    Params(**{name: centre[name] for name in NAMES})  # refuses fixed values that are not admissible
    return space
