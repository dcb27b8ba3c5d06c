"""Between the model's parameters and the stand-ins on which a spec may put its priors."""

from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from marketron_bayes.dynamics.parameter_table import ERROR_SCALES, SIGNAL, SPEC_NAMES, STAND_INS
from marketron_bayes.dynamics.params import NAMES, Params, Value, among
from marketron_bayes.errors import InputError
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.space import DEFINED, completed
from marketron_bayes.model.spec import Spec, load_spec


def superseded_by(names: Mapping[str, object] | set[str]) -> set[str]:
    """The stand-in of each parameter among `names`, and the parameter of each stand-in, unless both are there."""
    pairs = [{name, STAND_INS[name]} for name in DEFINED]
    return {name for pair in pairs if pair & set(names) for name in pair - set(names)}


def to_params(values: Mapping[str, Value], spec: Spec | str | Path | dict | None = None) -> Params:
    """The `Params` that these values imply. It works under `jit`, `grad` and `vmap`.

    Args:
        values: Numbers or arrays by name. A stand-in such as `tilt` may take the place of its parameter, and decides
            if both are given. Error scales are ignored.
        spec: Gives the values that it fixes. All that has a prior in it must be among `values`.

    Returns:
        The parameters. Concrete values are checked for admissibility.

    Example:
        >>> import marketron_bayes as mb
        >>> p = mb.to_params({"sigma0": 0.1, "tilt": 0.5, "swing": 1.0, "mu": 8.0, "c": 0.0, "k": 2.0})
        >>> p.alpha, p.beta
        (4.0, 16.0)
    """
    if unknown := set(values) - {*SPEC_NAMES, *ERROR_SCALES}:
        raise InputError(f"{', '.join(sorted(unknown))} is no parameter. They are {', '.join(SPEC_NAMES)}.")
    superseded = superseded_by(values)
    settings = {name: each for name, each in load_spec(spec).settings().items() if name not in superseded}
    merged = settings | dict(values)
    if missing := [name for name in SPEC_NAMES if isinstance(merged.get(name), Prior)]:
        raise InputError(f"No value is given for {', '.join(missing)}. Give one, or a spec that fixes it.")
    return Params(**among(completed(merged)))


def stand_ins(params: Params) -> dict[str, Value]:
    """The stand-ins at these parameters: the inverse of `to_params`. docs/model.md defines them.

    Args:
        params: One point, or vectors of them as from `Run.params`.

    Returns:
        `tilt`, `swing`, `feedback` and `displacement`; with the signal also `drive`, `lean` and `excitation`. One that
        is not defined, as `tilt` is not at `beta` = 0, is NaN.

    Example:
        >>> import marketron_bayes as mb
        >>> found = mb.stand_ins(mb.Params(sigma0=0.1, alpha=4.0, beta=16.0, mu=8.0, c=0.0, k=2.0))
        >>> float(found["tilt"]), float(found["swing"])
        (0.5, 1.0)
    """
    values = by_name(params)
    with np.errstate(all="ignore"):
        return {
            name: rule(values)
            for name, rule in DEFINED.items()
            if params.has_signal or STAND_INS[name] not in SIGNAL
        }


def by_name(params: Params) -> dict[str, Value]:
    """The parameters in force, as arrays."""
    given = among({name: params.value(name) for name in NAMES})
    return {
        name: value if isinstance(value, jax.Array) else np.asarray(value, float)
        for name, value in given.items()
    }
