"""The staged model: a long history gives the dynamics, and the options set today's state and the flow block."""

from collections.abc import Mapping

import numpy as np

from marketron_bayes.dynamics.parameter_table import DYNAMICS, STAND_INS
from marketron_bayes.dynamics.params import DEFAULTS
from marketron_bayes.model.long_history.models import SIGMA_Z, Model
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.space import build_space
from marketron_bayes.model.spec import Spec, load_spec

# The values at which the long history holds what it does not estimate.
HELD = {"sigma_z": SIGMA_Z} | {name: DEFAULTS[name] for name in ("g", "ybar", "D")}
FROM_HISTORY = (*DYNAMICS, *(STAND_INS[name] for name in DYNAMICS if name in STAND_INS), *HELD)


def _matched(prior: Prior, draws: np.ndarray) -> Prior:
    """A prior with the bounds of `prior`, and the location and spread of the draws. It only sets the coordinates."""
    bounds = {"lower": prior.lower, "upper": prior.upper}
    if prior.prior in ("lognormal", "halfnormal"):
        return Prior(
            prior="lognormal", median=float(np.median(draws)), sigma=float(np.log(draws).std()), **bounds
        )
    return Prior(prior="normal", mean=float(np.median(draws)), sd=float(draws.std()), **bounds)


def with_dynamics(spec: Spec, history: Mapping[str, np.ndarray]) -> tuple[Spec, np.ndarray]:
    """The staged `spec` with the dynamics of a long history's draws, and those draws in the spec's coordinates.

    The second result has the shape (draw, parameter), and is the pool from which the cut posterior draws.
    """
    draws, priors = {name: np.ravel(history[name]) for name in DYNAMICS}, Model().priors
    kept = {name: setting for name, setting in spec.parameters.items() if name not in FROM_HISTORY}
    matched = {name: _matched(priors[name], draws[name]) for name in DYNAMICS}
    linked = load_spec(spec.as_dict() | {"equilibrium": False, "parameters": kept | HELD | matched})
    space = build_space(linked)
    columns = [space.marginal(name, draws).unconstrained(draws[name]) for name in space.names[: space.cut]]
    return linked, np.stack(columns, axis=1)


def replaced(spec: Spec) -> list[str]:
    """A warning that names the entries of a staged spec which the history overrides, if it has any."""
    shipped = load_spec("staged").parameters
    names = [name for name in FROM_HISTORY if spec.parameters.get(name) != shipped.get(name)]
    names += ["equilibrium"] * spec.equilibrium
    names += [f"physical.{name}" for name, setting in spec.physical if name != "mode" and setting is not None]
    if not names:
        return []
    return [
        f"A staged calibration takes its dynamics from the closes, so it ignores the spec's {', '.join(names)}."
    ]
