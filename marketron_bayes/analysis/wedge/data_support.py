"""What each side of each component of the wedge rests on: the data, a prior, or an assumption."""

import math
from collections.abc import Container
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marketron_bayes.analysis.wedge.measures import (
    SIDES,
    from_closes,
    from_couplings,
    from_joint,
    physical_space,
)
from marketron_bayes.analysis.words import listing
from marketron_bayes.dynamics.coefficients import excess_return, variance
from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.market.smiles.vix import HORIZON
from marketron_bayes.model.priors import contraction_label, implied_unconstrained
from marketron_bayes.model.space import Space, as_params
from marketron_bayes.runs.draws import Draws
from marketron_bayes.runs.own_model import own_priors
from marketron_bayes.runs.stored import is_joint
from marketron_bayes.runtime import compiled

UNMEASURED = ("assumed", "prior-dominated")
LABELS = (*UNMEASURED, "weak", "identified")  # from the least that the data say to the most
NAMES = {"x": "the x component", "y": "the y component", "theta": "the signal's component"}
SAMPLE = 4000


def label(posterior: Value, prior: Value) -> str:
    """Of a quantity that is known through draws, by the share of its prior's variance that the data remove."""
    if np.ptp(np.asarray(prior)) == 0:
        return "assumed"
    if np.isnan(prior).any():  # the prior was the user's own, so nothing shows that the data narrowed it
        return "prior-dominated"
    return contraction_label(1 - implied_unconstrained(np.ravel(posterior), np.ravel(prior)).var())


def resampled(values: dict[str, Value]) -> Params:
    """SAMPLE evenly spread draws of every parameter: one shape, so that one compiled function serves all."""
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    rows = np.linspace(0, math.prod(shape), SAMPLE, endpoint=False).astype(int)
    return as_params({name: np.broadcast_to(value, shape).ravel()[rows] for name, value in values.items()})


@compiled
def _quantities(p: Params) -> dict[str, Value]:
    decay = jnp.exp(-p.mu * HORIZON / 2)
    return {
        "excess": excess_return(p, 0.0, 0.0, p.y_0),
        "sharpe": (p.fbar + p.c_x * p.ybar) / p.sigma0,
        "rho": p.rho,
        "rho_x_theta": p.rho_x_theta,
        # Halfway to 30 days, were the memory only to relax.
        "variance_premium": variance(
            p, p.ybar + (p.y_0 - p.ybar) * decay, (1 - decay**2) / (2 * p.mu + 1e-12)
        ),
    }


def _labels(
    values: dict[str, Value], space: Space, drift: str, unknown: Container[str] = ()
) -> dict[str, str]:
    posterior, prior = (
        jax.device_get(_quantities(resampled(own))) for own in (values, space.prior_sample(SAMPLE, unknown))
    )
    labels = {name: label(posterior[name], prior[name]) for name in posterior}
    return labels | {"x": labels[drift]}


def rests_on(draws: Draws, drift_is_given: bool) -> dict[str, dict[str, str]]:
    """By component and side, one of LABELS. A component is lambda times a correlation, and as weak as the weaker."""
    run, space = draws.run, draws.space
    implied = _labels(draws.flat(), space, "excess", own_priors(run.summary))
    if not {"c", "c_x", "fbar"} & set(space.names):
        implied["x"] = "assumed"
    physical = implied | {"x": "assumed", "variance_premium": "assumed"}
    if run.physical:
        alone = from_couplings if run.spec.is_staged else from_closes
        values = from_joint(draws) if is_joint(run) else alone(run.physical)
        # The closes' prior is on this Sharpe ratio. That of the excess return would shrink with sigma0's.
        physical = _labels(values, physical_space(run), "sharpe")
        shared = (physical if run.spec.is_staged else implied)["rho_x_theta"]
        physical["rho_x_theta"] = implied["rho_x_theta"] = shared
        if "rho" in space.names[: space.cut]:
            implied["rho"] = physical["rho"]
    if drift_is_given:
        physical["x"] = "assumed"
    factors = {"x": ("x",), "y": ("x", "rho")} | (
        {"theta": ("x", "rho_x_theta")} if draws.run.spec.keeps_signal else {}
    )
    return {
        component: {
            side: min((labels[name] for name in names), key=LABELS.index)
            for side, labels in zip(SIDES, (implied, physical), strict=True)
        }
        for component, names in (factors | {"variance_premium": ("variance_premium",)}).items()
    }


def in_words(support: dict[str, Any]) -> str:
    phrases = ("rests on an assumption", "rests on a prior", "rests partly on a prior", "is measured")
    alike: dict[tuple[str, ...], list[str]] = {}
    for component, sides in support.items():
        said = tuple(phrases[LABELS.index(sides[side])] for side in SIDES)
        alike.setdefault(said, []).append(NAMES.get(component, "the variance premium"))
    return " ".join(
        f"In {listing(names)}, each side {implied}."
        if implied == physical
        else f"In {listing(names)}, the options' side {implied} and the physical side {physical}."
        for (implied, physical), names in alike.items()
    )
