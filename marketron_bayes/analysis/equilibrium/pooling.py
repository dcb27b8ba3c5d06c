"""The evidence on k = mu from several dates.

The hypothesis is that k = mu on every date, and each date has parameters of its own. Independent dates would
multiply their Bayes factors. But a model that misses one day's smile misses the next day's in much the same way,
so n dates count as n^2 / (the sum of the correlations between their misfits): as n if those are unrelated, and as
one if they are all alike. The pooled log Bayes factor is that count times the dates' mean.

A date on which the quotes leave a rate at its prior gets no verdict of its own, since its factor measures that prior.
It is left out here too: adding up such factors would only count the prior several times.
"""

from typing import Any

import numpy as np

from marketron_bayes.analysis.equilibrium import rival_models
from marketron_bayes.analysis.words import listing
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.error_model import ErrorModel
from marketron_bayes.model.spec import Errors

# Misfits are compared on this grid of strikes, in at-the-money standard deviations, and maturities, in years.
DEVIATIONS, MATURITIES = np.linspace(-2.25, 1.25, 8), np.geomspace(0.02, 2.0, 17)
# Two dates that share fewer points of that grid are taken to be perfectly correlated.
MIN_SHARED_POINTS = 16
FACTORS = {
    "log_bayes_factor_signal": "log_bayes_factor_signal_error",
    "log_bayes_factor_equal": "log_bayes_factor_error",
}


def on_common_grid(surface: Surface, by_quote: np.ndarray) -> np.ndarray:
    """Values (maturity, deviation) on the grid that all dates share; NaN beyond this date's maturities."""
    T, k, listed = surface.column("T"), surface.column("log_moneyness"), surface.expiries
    smiles = [
        np.interp(DEVIATIONS * vol * maturity**0.5, k[maturity == T], by_quote[maturity == T])
        for maturity, vol in zip(listed["T"], listed["atm_iv"], strict=True)
    ]
    return np.array(
        [np.interp(MATURITIES, listed["T"], row, np.nan, np.nan) for row in np.transpose(smiles)]
    ).T


def smooth_misfit(surface: Surface, vols: np.ndarray) -> np.ndarray:
    """The smooth part of the quotes less the model's `vols`, on the common grid.

    Only that part bears on the parameters. The rest is noise from quote to quote, which would dilute a correlation.
    """
    errors = ErrorModel(surface, Errors())
    smooth = errors.basis[:, : errors.terms]
    return on_common_grid(surface, smooth @ ((errors.iv - vols) @ smooth))


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    shared = np.isfinite(one + other)
    sizes = np.linalg.norm(one[shared]) * np.linalg.norm(other[shared])
    return (
        float(np.clip(one[shared] @ other[shared] / sizes, 0, 1))
        if shared.sum() >= MIN_SHARED_POINTS and sizes
        else 1.0
    )


def pooled(tests: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The pooled test, from the results of `equilibrium` by date on at least two runs that keep the signal."""
    prior_dominated = {
        date: test["prior_dominated"] for date, test in tests.items() if test.get("prior_dominated")
    }
    measured = {date: test for date, test in tests.items() if date not in prior_dominated}
    tests = measured or tests  # With no measured date, the factors are still shown, but give no verdict.
    count, misfits = len(tests), [np.array(test["misfit"], dtype=float) for test in tests.values()]
    correlations = np.array([[_correlation(one, other) for other in misfits] for one in misfits])
    effective, rows = count**2 / correlations.sum(), []
    for of_degree in zip(*(test["degrees"] for test in tests.values()), strict=True):
        row: dict[str, Any] = {"degree": of_degree[0]["degree"]}
        for factor, error in FACTORS.items():
            row[factor] = effective * np.mean([of_date[factor] for of_date in of_degree])
            row[error] = effective / count * np.linalg.norm([of_date[error] for of_date in of_degree])
        rows.append(row)
    result: dict[str, Any] = rival_models.judged(rows) | {
        "dates": list(tests),
        "effective_dates": effective,
        "correlations": correlations,
        "prior_dominated_dates": list(prior_dominated),
    }
    if not measured:
        result = rival_models.without_verdicts(result)
    opening = {
        "equilibrium": "Equilibrium: together the dates favour k = mu.",
        "driven": "Driven: together the dates are against k = mu.",
        "undetermined": "Undetermined: even together the dates cannot tell whether k = mu.",
    }[result["verdict"]]
    signal, degrees = rival_models.in_words(result)
    sharing = (
        f"The {count} dates count as {effective:.1f} independent ones, since their misfits have a mean correlation "
        f"of {(correlations.sum() - count) / (count**2 - count):.2f}. That assumes that the errors which the fit "
        "absorbs are as alike from date to date as those which it leaves."
        if count > 1
        else f"That is the evidence of {next(iter(tests))} alone."
    )
    opposed = {"equilibrium", "driven"} <= {test["verdict"] for test in tests.values()}
    warnings = [
        "Some dates favour k = mu and others reject it, so one verdict describes them badly."
    ] * opposed
    if prior_dominated:
        rates = listing(sorted({name for names in prior_dominated.values() for name in names}))
        outcome = (
            "the pool leaves that out"
            if measured
            else "the pooled factors rest on that prior and give no verdict"
        )
        warnings.append(
            f"On {listing(list(prior_dominated))} the quotes leave {rates} at the prior, so {outcome}."
        )
    return {"conclusion": [signal, f"{opening} {degrees}", sharing], "warnings": warnings} | result
