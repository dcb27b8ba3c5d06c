"""The summary of a physical run: its figures, and in words what a reader must not miss."""

from typing import Any

import numpy as np
import xarray as xr

from marketron_bayes.analysis.closes.residuals import residual_tests
from marketron_bayes.dynamics.coefficients import volatility
from marketron_bayes.dynamics.parameter_table import STAND_INS
from marketron_bayes.model.history.returns import MAX_FILTER_ERROR
from marketron_bayes.model.history.variant import Variant
from marketron_bayes.model.long_history.models import Model
from marketron_bayes.model.priors import contraction_label, implied_unconstrained
from marketron_bayes.model.space import Space, as_params
from marketron_bayes.runs.draws import band

SIGNIFICANCE = 0.01
OUTLIER_RESIDUAL = 5.5  # Under the model, a residual this large comes once in 100,000 years.


def describe(space: Space, z: np.ndarray) -> dict[str, dict[str, Any]]:
    """Per parameter: median, 90% interval, and the contraction of its normal score with a label for it."""
    values, normal = space.values(z), dict(zip(space.names, np.moveaxis(z, -1, 0), strict=True))
    sampled_as, prior = (
        {STAND_INS[name]: name for name in space.names if name in STAND_INS},
        space.prior_sample(),
    )
    normal |= {name: implied_unconstrained(values[name], prior[name]) for name in sorted(sampled_as)}
    contraction = {name: 1 - np.var(score) for name, score in normal.items()}
    # Beside its wide implied prior, a derived parameter can look better known than the one that is sampled for it.
    return {
        name: band(values[name], None)
        | {
            "contraction": contracted,
            "label": contraction_label(min(contracted, contraction[sampled_as.get(name, name)])),
        }
        for name, contracted in contraction.items()
    }


def today(values: dict[str, np.ndarray], memory: np.ndarray) -> dict[str, Any]:
    """Bands of the memory, less ybar, and of the volatility after the last close."""
    vol = np.asarray(volatility(as_params(values), memory))
    return {"memory": band(memory - values["ybar"], None), "volatility": band(vol, None)}


def summarize(
    variant: Variant | Model,
    z: np.ndarray,
    sampling: dict[str, Any],
    filtered: xr.Dataset,
    filter_error: float,
) -> dict[str, Any]:
    """`sampling`'s diagnostics, parameters and residual tests. `converged` covers the sampler and the filter's grid."""
    values = variant.space.values(z)
    warnings = list(sampling["warnings"])
    if not filter_error <= MAX_FILTER_ERROR:
        warnings.append(
            f"A finer grid moves the log likelihood by {filter_error:.2f}, above {MAX_FILTER_ERROR}, so the "
            "posterior is inexact. Check the closes for errors, or try another window."
        )
    converged = not warnings

    parameters, tests = describe(variant.space, z), residual_tests(filtered["residual"].to_numpy())
    if prior_dominated := [
        name for name in variant.estimated if parameters[name]["label"] == "prior-dominated"
    ]:
        warnings.append(
            f"Prices say little about {', '.join(prior_dominated)}: those draws reflect the prior."
        )
    if failed := [name.replace("_", " ") for name, p_value in tests.items() if p_value < SIGNIFICANCE]:
        warnings.append(
            f"The residuals fail these checks at {SIGNIFICANCE:.0%}: {', '.join(failed)}. The model misses "
            "part of the returns' behaviour, so the intervals may be too narrow."
        )
    worst = filtered.isel(date=int(np.abs(filtered["residual"].to_numpy()).argmax()))
    if abs(worst["residual"]) > OUTLIER_RESIDUAL:
        warnings.append(
            f"The model all but rules out the return of {np.expm1(float(worst['log_return'])):+.1%} on "
            f"{str(worst['date'].to_numpy())[:10]}. Check that close for an error or a split."
        )
    if (positive := np.mean(values["rho"] > 0)) > 0.05:
        warnings.append(
            f"rho is positive in {positive:.0%} of the draws: these prices do not show the leverage "
            "effect of an equity index, in which volatility rises as the price falls."
        )
    return sampling | {
        "filter_error": filter_error,
        "intraday_volatility": True,
        "converged": converged,
        "parameters": parameters,
        "residual_p_values": tests,
        "warnings": warnings,
    }


def outdated(summary: dict[str, Any]) -> list[str]:
    """The warning, if any, for a run stored by a release whose filter held volatility fixed within each day."""
    if summary.get("intraday_volatility"):
        return []
    return [
        "This physical run held volatility fixed within each day, which pulls an index's rho some 0.1 towards "
        "zero. Run physical again."
    ]
