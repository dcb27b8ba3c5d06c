"""The price of flow risk: how the flow block differs between the measures, and what that does to volatility."""

from collections.abc import Mapping
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from marketron_bayes.analysis.time_scales.posterior import FEWEST_EFFECTIVE_DRAWS
from marketron_bayes.analysis.wedge import data_support
from marketron_bayes.analysis.wedge.data_support import SAMPLE, UNMEASURED, resampled
from marketron_bayes.analysis.wedge.measures import SIDES, Arrays, Pairs, physical_space, source
from marketron_bayes.analysis.wedge.result import Fit, Flow, Sides, Verdict
from marketron_bayes.analysis.wedge.sturdiness import FREE_DRIFTS, Refit, refits, sets_other_drifts
from marketron_bayes.analysis.words import listing
from marketron_bayes.dynamics.coefficients import memory_variance, variance
from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.dynamics.potential import potential
from marketron_bayes.market.smiles.vix import HORIZON
from marketron_bayes.runs.draws import Draws, band
from marketron_bayes.runtime import compiled

PARAMETERS = ("feedback", "c_y", "c_x", "fbar")
MOVES = np.arange(-8, 9) / 40  # of the index, as fractions
FALL = list(MOVES).index(-0.1)
SLOWEST = 1e-6  # the rate that stands in for a mu of 0, at which the memory has no resting level
OWN_FIT = "all maturities"
DRIFTS_UNTESTED = (
    "a slow second factor in volatility could stand in for the feedback, and this spec does not fit one to the quotes. "
    "The spec staged tests that"
)


def flow_block(values: Mapping[str, Value], oriented: bool) -> Arrays:
    """Each of PARAMETERS. If `oriented`, the memory is negated where needed, so that a higher one raises volatility."""
    c_y = values["c_y"] * (np.where(values["alpha"] < 0, -1, 1) if oriented else 1)
    return {
        "feedback": c_y / np.maximum(values["mu"], SLOWEST),
        "c_y": c_y,
        "c_x": values["c_x"],
        "fbar": values["fbar"],
    }


@compiled
def _response(p: Params) -> Array:
    spread = memory_variance(p)
    settled = p.ybar - p.c_y / p.mu * potential(p, np.log1p(MOVES)[:, None])
    return 100 * (jnp.sqrt(variance(p, settled, spread)) - jnp.sqrt(variance(p, p.ybar, spread))).T


def volatility_response(values: Mapping[str, Value]) -> np.ndarray:
    """The lasting change of volatility (SAMPLE, move), in vol points, if the index moves and then stays.

    The memory's resting level moves by -feedback V(x). Volatility is the root of the mean variance over the memory's
    spread around that level. So it does not depend on the memory's sign or scale, and compares across models.
    """
    return np.asarray(_response(resampled({**values, "mu": np.maximum(values["mu"], SLOWEST)})))


_potential = compiled(lambda p: potential(p, np.log1p(MOVES)[:, None]).T)


def _sides(implied: np.ndarray, physical: np.ndarray) -> Sides:
    bands = {
        "option_implied": band(implied),
        "physical": band(physical),
        "difference": band(implied - physical),
    }
    return cast(Sides, bands)


def _spread_evenly(column: np.ndarray) -> np.ndarray:
    """The rows that `resampled` takes."""
    return column[np.linspace(0, len(column), SAMPLE, endpoint=False).astype(int)]


def _rests_on(draws: Draws, pairs: Pairs, given: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """By parameter and side, how much of its prior's variance the data removed."""
    measured, labels = source(draws.run) != "assumed", {}
    spaces = draws.space, physical_space(draws.run) if measured else draws.space
    for side, values, space in zip(SIDES, pairs[:2], spaces, strict=True):
        posterior, prior = (flow_block(each, measured) for each in (values, space.prior_sample(SAMPLE)))
        labels[side] = {name: data_support.label(posterior[name], prior[name]) for name in PARAMETERS}
        if labels[side]["c_y"] == "assumed":  # the feedback then varies only with mu
            labels[side]["feedback"] = "assumed"
    for name in PARAMETERS:
        if not measured or ("fbar" if name == "fbar" else "c") in given:
            labels["physical"][name] = "assumed"
    if "fbar" in draws.space.names[: draws.space.cut]:  # the options took it from the physical side
        labels["option_implied"]["fbar"] = labels["physical"]["fbar"]
    return {name: {side: labels[side][name] for side in SIDES} for name in PARAMETERS}


def _fit(refit: Refit, physical: Arrays, prior_feedback: np.ndarray) -> Fit:
    feedback = flow_block(refit.values, True)["feedback"]
    response = volatility_response(refit.values) - volatility_response(physical)
    return {
        "fit": refit.name,
        "shortest": refit.maturities.min(),
        "longest": refit.maturities.max(),
        "rmse_vol_points": refit.rmse,
        "rests_on": data_support.label(feedback, prior_feedback),
        "feedback": cast(Any, band(feedback - flow_block(physical, True)["feedback"])),
        "after_fall": cast(Any, band(response[:, FALL])),
    }


def _sign(fit: Fit) -> int:
    """That of the wedge in the feedback, or 0 if its interval holds zero or only a prior sets it."""
    if fit["rests_on"] in UNMEASURED:
        return 0
    return int(fit["feedback"]["lower"] > 0) - int(fit["feedback"]["upper"] < 0)


def verdict(fits: list[Fit], drifts_freed: bool) -> tuple[Verdict, list[str]]:
    """The sign on which all the fits agree, or else the reason for claiming none.

    The run's own fit is the first. `drifts_freed` says whether any of them has the other drifts free.
    """
    sign = _sign(fits[0])
    if not sign:
        return "none shows", []
    if len(fits) == 1:
        return "undetermined", ["one expiry cannot show how it depends on the maturity"]
    if dissenting := [fit["fit"] for fit in fits[1:] if _sign(fit) != sign]:
        return "undetermined", [f"its sign does not hold with {listing(dissenting)}"]
    if not drifts_freed:
        return "undetermined", [DRIFTS_UNTESTED]
    return ("positive" if sign > 0 else "negative"), []


def _obstacles(draws: Draws, rests_on: Mapping[str, str]) -> list[str]:
    """Why this run cannot measure a wedge in the feedback, whatever its size."""
    reasons = [
        f"the {side.replace('_', '-')} feedback rests on {'an assumption' if label == 'assumed' else 'a prior'}"
        for side, label in rests_on.items()
        if label in UNMEASURED
    ]
    if not draws.run.spec.sets("c_y"):
        reasons.append("the spec ties the feedback to the coupling c, which also sets the expected return")
    return reasons


def flow(
    draws: Draws,
    pooled: Pairs,
    heaviest: Pairs,
    along_paths: Mapping[str, Any],
    given: Mapping[str, Any],
    rng: np.random.Generator,
) -> Flow:
    """The wedge in the flow block.

    Args:
        draws: Those of the heaviest mode, from which the refits start.
        pooled: Pairs from all the modes.
        heaviest: Pairs from the heaviest mode.
        along_paths: The price of memory risk along simulated paths.
        given: The physical `c` and `fbar` that the user set.
        rng: For the refits' draws.
    """
    run, measured = draws.run, source(draws.run) != "assumed"
    implied, physical = (flow_block(values, measured) for values in pooled[:2])
    rests_on, responses = _rests_on(draws, pooled, given), [volatility_response(side) for side in pooled[:2]]
    gap = _spread_evenly(implied["c_y"] - physical["c_y"])
    result: dict[str, Any] = {
        name: _sides(implied[name], physical[name])
        | {"probability_negative": np.mean(implied[name] < physical[name]), "rests_on": rests_on[name]}
        for name in PARAMETERS
    }
    result |= {
        "after_fall": _sides(*(response[:, FALL] for response in responses)),
        "response": {"move": MOVES, **_sides(*responses)},
        "market": {
            "spot": run.surface.spot,
            "at_the_money_vol": 100 * np.interp(HORIZON, *run.surface.expiries[["T", "atm_iv"]].to_numpy().T),
        },
        "memory_risk": {
            "by_move": {
                "move": MOVES,
                **band(gap[:, None] * np.asarray(_potential(resampled(pooled.implied)))),
            },
            "along_paths": along_paths,
        },
    }
    if reasons := _obstacles(draws, rests_on["feedback"]):
        return cast(Flow, {"verdict": "undetermined", "reasons": reasons, **result, "sturdiness": []})

    prior = flow_block(draws.space.prior_sample(SAMPLE), True)["feedback"]
    own = Refit(OWN_FIT, run.surface.column("T"), run.summary["rmse_vol_points"], pooled.implied)
    fits = [_fit(own, pooled.physical, prior)]
    fits += [_fit(refit, heaviest.physical, prior) for refit in refits(draws, heaviest.size, rng)]
    drifts_freed = fits[-1]["fit"] == FREE_DRIFTS or sets_other_drifts(draws.space)
    found, reasons = verdict(fits, drifts_freed)
    spans = {
        name: {"lower": min(each["lower"] for each in bands), "upper": max(each["upper"] for each in bands)}
        for name, bands in (
            ("feedback", [fit["feedback"] for fit in fits]),
            ("after_fall", [fit["after_fall"] for fit in fits]),
        )
    }
    if not (run.summary["converged"] and run.physical and run.physical.summary["converged"]):
        found, reasons = "undetermined", ["the draws failed their diagnostics", *reasons]
    elif run.spec.is_staged and run.physical.summary["couplings"]["effective_draws"] < FEWEST_EFFECTIVE_DRAWS:
        found, reasons = "undetermined", ["the history's feedback rests on too few effective draws", *reasons]
    return cast(Flow, {"verdict": found, "reasons": reasons, **result, "sturdiness": fits, "range": spans})
