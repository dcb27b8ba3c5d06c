"""What the test of k = mu on a long history found, in plain words."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from marketron_bayes.analysis.equilibrium import amplitude, rate_views
from marketron_bayes.model.long_history.window import LEAST_YEARS
from marketron_bayes.sampling.evidence import DECISIVE_FACTOR

IMPRECISE = 0.6  # the error of a log Bayes factor beyond which a user is told


def duration(days: Mapping[str, float]) -> str:
    """A band of days in the unit that suits its median, as in `7.5 months (90% interval 5 to 12)`."""
    unit, length = ("days", 1.0) if days["median"] < 60 else ("months", 365 / 12)
    if days["median"] > 730:
        unit, length = "years", 365.0
    median, lower, upper = (float(f"{days[end] / length:.2g}") for end in ("median", "lower", "upper"))
    return f"{median:g} {unit} (90% interval {lower:g} to {upper:g})"


def time_scales(days: Mapping[str, Mapping[str, float]]) -> str:
    return f"two time scales, of {duration(days['fast'])} and {duration(days['slow'])}"


def source(result: Mapping[str, Any]) -> str:
    """As in `the closes of 1990-01-02 to 2019-06-26 (29.5 years)`."""
    history = result["history"]
    return f"the closes of {history['start']} to {history['until']} ({history['years']:.1f} years)"


def _by_returns(rows: Sequence[Mapping[str, Any]], key: str) -> str:
    return " and ".join(f"{row[key]:.1f} with {row['returns']} returns" for row in rows)


def finding(result: Mapping[str, Any]) -> str:
    """The verdict and its reason, without figures of evidence."""
    if result["verdict"] == "driven":
        scales = time_scales(result["time_scales_in_days"])
        return f"Driven: volatility relaxes on {scales}. The paper calls a market with two such rates driven."
    if result["verdict"] == "equilibrium":
        return "Equilibrium: the closes favour one rate, k = mu, for the signal and the memory."
    if result["years_lacking"]:
        return (
            f"Undetermined: the history is too short. A verdict takes at least {LEAST_YEARS} years of daily closes, "
            f"which is {result['years_lacking']:.1f} more than these, and a longer history gives a firmer one."
        )
    if len({row["verdict"] for row in result["tails"]}) > 1:
        return "Undetermined: the verdict would depend on whether returns are normal or fat-tailed."
    if not result["signal_wanted"]:
        return "Undetermined: one time scale describes these closes well enough, so they do not measure a second rate."
    return "Undetermined: these closes cannot tell whether k = mu."


def _halves(rows: Sequence[Mapping[str, Any]]) -> str:
    spans = dict.fromkeys((row["start"], row["until"]) for row in rows)
    each = [
        f"from {start} to {until} it is "
        + _by_returns([row for row in rows if row["start"] == start], "log_bayes_factor_equal")
        for start, until in spans
    ]
    return f"Each half of the history gives a factor of its own: {'; '.join(each)}."


def in_words(result: Mapping[str, Any], converged: bool) -> dict[str, list[str]]:
    """The result's `conclusion` and `warnings`."""
    tails, error = result["tails"], max(row["log_bayes_factor_error"] for row in result["tails"])
    need = "need" if result["signal_wanted"] else "do not clearly need"
    conclusion = [
        f"T{source(result)[1:]} {need} the signal, a second factor behind volatility. Its log Bayes factor is "
        f"{_by_returns(tails, 'log_bayes_factor_signal')}.",
        finding(result),
        f"The log Bayes factor for k = mu is {_by_returns(tails, 'log_bayes_factor_equal')}, with an error of "
        f"{error:.1f}. A verdict needs {math.log(DECISIVE_FACTOR):.1f} either way under both, beyond twice that error."
        + (f" {_halves(result['halves'])}" if result["halves"] else ""),
        f"{rate_views.ratio_in_words(result)} That interval is no test: it can leave out 1 when the rates are equal.",
        amplitude.in_words(result["amplitude"]),
    ]
    if result["verdict"] == "driven":
        conclusion.append(
            "This holds within the model. Any volatility with a fast and a slow part gives this verdict, as do long "
            "memory and shifts of regime, so it does not show that flows are the cause."
        )
    warnings = [
        f"The closes leave {name} at its prior, and a verdict needs evidence about each rate."
        for name in result["prior_dominated"]
    ]
    if error > IMPRECISE:
        warnings.append("The Bayes factor is imprecise. Try another --seed to see how far it moves.")
    if not converged:
        warnings.append("The closes' posterior failed its diagnostics, so its rates may be off.")
    return {"conclusion": conclusion, "warnings": warnings}
