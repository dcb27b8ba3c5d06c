"""A physical run as the cut distribution of a calibration's P-block."""

import numpy as np

from marketron_bayes.dynamics.parameter_table import P_BLOCK, ROWS
from marketron_bayes.dynamics.params import DEFAULTS
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.space import build_space
from marketron_bayes.model.spec import Spec

Arrays = dict[str, np.ndarray]


def _matching_prior(name: str, draws: np.ndarray) -> dict[str, float | str]:
    """A prior with the draws' location and spread. It only sets the coordinates: the draws themselves are used."""
    if ROWS[name].bounds[0] >= 0:
        return {"prior": "lognormal", "median": float(np.median(draws)), "sigma": float(np.log(draws).std())}
    return {"prior": "normal", "mean": float(draws.mean()), "sd": float(draws.std())}


def link(spec: Spec, physical_draws: Arrays) -> tuple[Spec, np.ndarray | None, Arrays]:
    """The spec in cut mode, the P-block's draws in the sampler's coordinates, and each draw's `c` and `fbar`."""
    draws = {name: physical_draws[name].ravel() for name in P_BLOCK}
    draws["c"] = physical_draws["c" if "c" in physical_draws else "c_x"].ravel()
    spec = spec.with_physical(
        mode="cut", **{name: _matching_prior(name, values) for name, values in draws.items()}
    )
    space = build_space(spec)
    columns = [space.marginal(name, draws).unconstrained(draws[name]) for name in space.names[: space.cut]]
    return spec, np.stack(columns, axis=1) if columns else None, {name: draws[name] for name in ("c", "fbar")}


def replaced(spec: Spec) -> list[str]:
    """A warning that names any entries of the spec that `link` replaces with the physical run's draws."""
    entries = {
        f"parameters.{name}": setting
        for name in P_BLOCK
        if not isinstance(setting := spec.parameters[name], Prior) and setting != DEFAULTS[name]
    }
    entries |= {
        f"physical.{name}": setting
        for name, setting in spec.physical
        if setting not in (None, "fixed", "cut")
    }
    if not entries:
        return []
    listed = "; ".join(f"{name} = {setting}" for name, setting in entries.items())
    return [
        f"The physical run, as a cut posterior, replaces what the spec assumes: {listed}. To keep those, pass "
        "--physical fixed. The wedge alone takes other values from --physical-c and --physical-fbar."
    ]


def unused(spec: Spec) -> list[str]:
    """Warnings of the entries in `physical` that neither the fit nor the wedge reads."""
    return [
        f"The fit takes {name} from the spec's parameters, and not from physical.{name}. That entry applies only "
        f"under --physical cut or joint, and only if parameters gives {name} no prior."
        for name in P_BLOCK
        if name != "fbar" and getattr(spec.physical, name) is not None and name not in spec.physical_names()
    ]
