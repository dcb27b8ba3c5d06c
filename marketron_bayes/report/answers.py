"""One line for each question that a calibration answers. Each is short; its section has the rest."""

from typing import Any

from marketron_bayes.analysis.equilibrium.equilibrium import untestable
from marketron_bayes.analysis.identifiability.contraction import in_words, parameter_table
from marketron_bayes.analysis.time_scales import wording
from marketron_bayes.analysis.wedge.data_support import UNMEASURED
from marketron_bayes.analysis.wedge.measures import shares_resting_level
from marketron_bayes.analysis.wedge.premium import FROM_VIX, distance_from_vix, is_extrapolated
from marketron_bayes.analysis.wedge.wedge import unseen_flow
from marketron_bayes.analysis.wedge.wording import finding, is_measured
from marketron_bayes.analysis.words import listing, with_interval
from marketron_bayes.model.terms.index_options import fits_poorly
from marketron_bayes.report.closes_page import has_premium, is_outdated
from marketron_bayes.runs.draws import modes_of
from marketron_bayes.runs.own_model import UNKNOWN_PRIOR
from marketron_bayes.runs.stored import Calibration, is_joint


def _not_computed(name: str) -> str:
    return f"Not computed. Run marketron-bayes {name} on this run, or mb.{name}(run)."


def fit(run: Calibration) -> str:
    rmse, heston = run.summary["rmse_vol_points"], run.analyses.get("checks", {}).get("heston")
    return (
        ("Poorly. " if fits_poorly(run.surface, rmse) else "")
        + f"The model misses the {run.summary['quotes']} quotes by {rmse:.2f} vol points (RMSE)"
        + (f". Heston's model misses them by {heston['rmse_vol_points']:.2f}." if heston else ".")
    )


def determined(run: Calibration) -> str:
    modes = modes_of(run)
    table = parameter_table(modes[0])
    if any(row["label"] == UNKNOWN_PRIOR for row in table.values()):
        return in_words(table)
    known, unknown = (
        [name for name, row in table.items() if row["label"] == label and not row["cut"]]
        for label in ("identified", "prior-dominated")
    )
    return (
        (f"In the heaviest of {len(modes)} modes, the" if len(modes) > 1 else "The")
        + f" data determine {listing(known) if known else 'no parameter well'}"
        + (f", and say next to nothing about {listing(unknown)}." if unknown else ".")
        + (" The dynamics come from the closes." if run.spec.is_staged else "")
    )


def _doubts(run: Calibration, premium: dict[str, Any]) -> list[str]:
    """The reasons that the run itself gives for not trusting its variance premium."""
    test, joint = run.analyses.get("agreement"), is_joint(run)
    verdict = None if not test or is_outdated(test) else test["verdict"]
    gap, outdated = distance_from_vix(premium), shares_resting_level(run)
    reasons = {
        "the run failed its diagnostics": not run.summary["converged"],
        "the closes' posterior failed its diagnostics": run.physical
        and not run.physical.summary["converged"],
        "an earlier release gave both measures one resting level": outdated,
        "options and closes conflict": verdict == "conflict" and not outdated,
        "options and closes come close to a conflict": verdict == "borderline" and joint and not outdated,
        "nothing has tested that options and closes agree": verdict is None and joint and not outdated,
        f"the model is {gap:+.1f} points from the chain's VIX": abs(gap) > FROM_VIX,
        "no quotes lie on both sides of 30 days": is_extrapolated(run.surface),
    }
    return [reason for reason, holds in reasons.items() if holds]


def _premium(run: Calibration, wedge: dict[str, Any]) -> str:
    month = wedge["variance_premium"]["at_30_days"]["difference"]
    size = f"The variance risk premium at 30 days is {with_interval(month, '.1f')} vol points"
    grounds = wedge["rests_on"]["variance_premium"]
    if sides := [side.replace("_", "-") for side, label in grounds.items() if label in UNMEASURED]:
        return f"Undetermined. {size}, but the data do not set its {listing(sides)} side."
    if doubts := _doubts(run, wedge["variance_premium"]):
        return f"Undetermined. {size}, but do not rely on that: {listing(doubts)}."
    return f"{'None shows' if month['lower'] <= 0 <= month['upper'] else 'Yes'}. {size}."


def wedge(run: Calibration) -> str:
    if not (result := run.analyses.get("wedge")):
        return _not_computed("wedge")
    if is_measured(result.get("flow")):
        beside = "" if run.spec.is_staged else f" And in variance? {_premium(run, result)}"
        return finding(result["flow"]) + beside
    if has_premium(result):
        return _premium(run, result)
    size = f"Today's market price of risk, option-implied less physical, is {with_interval(result, '.2f', 0)}"
    grounds = [
        f"the {'fixed value' if fixed else 'prior'} of {name}"
        for name, fixed in unseen_flow(modes_of(run)[0]).items()
    ]
    if sides := [side.replace("_", "-") for side in result["implausible_sharpe"]]:
        grounds.append(f"an implausible {listing(sides)} Sharpe ratio")
    if not run.summary["converged"]:
        grounds.append("draws that failed their diagnostics")
    if grounds:
        return f"Undetermined. {size}, but that rests on {listing(grounds)}."
    if result["lower"][0] <= 0 <= result["upper"][0]:
        return f"None shows. {size}."
    return f"Yes, if the physical side is right. {size}."


def equilibrium(run: Calibration) -> str:
    if not (result := run.analyses.get("equilibrium")):
        return (None if run.long_history else untestable(run)) or _not_computed("equilibrium")
    if "options" not in result:
        return _equilibrium_from_options(result)
    factors = " and ".join(f"{-row['log_bayes_factor_equal']:.1f}" for row in result["tails"])
    return (
        f"{wording.finding(result)} That is from {wording.source(result)}, whose log Bayes factor against k = mu is "
        f"{factors} with normal and fat-tailed returns. From the options: {result['options']['verdict']}."
    )


def _equilibrium_from_options(result: dict[str, Any]) -> str:
    prior_dominated = result["prior_dominated"]
    if "degrees" in result:
        factors = [row["bayes_factor_equal"] for row in result["degrees"]]
        favours = "favours" if result["signal_wanted"] else "does not clearly favour"
        return (
            f"{result['verdict'].capitalize()}. The evidence {favours} the model with the signal. The Bayes "
            f"factor for k = mu is from {min(factors):.2g} to {max(factors):.2g}, depending on the error model."
        )
    return (
        f"{result['verdict'].capitalize()}. The Bayes factor for k = mu is {result['bayes_factor_equal']:.2g}"
        + (f", but that rests on the prior of {listing(prior_dominated)}." if prior_dominated else ".")
    )
