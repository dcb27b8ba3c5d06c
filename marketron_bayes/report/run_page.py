"""The sections that every calibration has."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import pandas as pd

from marketron_bayes.analysis.identifiability import contraction
from marketron_bayes.dynamics.parameter_table import ROWS
from marketron_bayes.model.joint import PHYSICAL
from marketron_bayes.model.space import admissible_settings
from marketron_bayes.report import answers, score_page, vix_page
from marketron_bayes.report.page import Section
from marketron_bayes.report.provenance import priors_in_words
from marketron_bayes.report.tables import ENDS, by_name, readable
from marketron_bayes.runs.draws import modes_of
from marketron_bayes.runs.own_model import OWN_MODEL
from marketron_bayes.runs.stored import Calibration, tree_of

FAILED = "The run FAILED its diagnostics, so do not rely on it"


def described(parameters: Mapping[str, Mapping[str, Any]], mode: int) -> pd.DataFrame:
    """A mode's parameters as a table, with the meaning of each."""
    table = by_name(parameters)
    table.insert(0, "mode", mode)
    return table.assign(meaning=list(map(_meaning, parameters)))


def _meaning(name: str) -> str:
    if name.startswith(PHYSICAL):
        return f"for the closes: {_meaning(name.removeprefix(PHYSICAL))}"
    return ROWS[name].label if name in ROWS else ""


def parameter_frame(run: Calibration) -> pd.DataFrame:
    tables = []
    for number, mode in enumerate(modes_of(run), 1):
        found, blank = contraction.parameter_table(mode), {"contraction": float("nan"), "label": ""}
        rows = {
            name: row | {key: found.get(name, blank)[key] for key in blank}
            for name, row in mode.facts["parameters"].items()
        }
        tables.append(described(rows, number).assign(prior=priors_in_words(run, rows)))
    return pd.concat(tables, ignore_index=True)


def _closes(facts: Mapping[str, Any]) -> str:
    use = {
        "fixed": "The posterior from the options does not use them.",
        "cut": "The options take their physical parameters from it, and do not update them.",
        "staged": "The options take their dynamics from it, and do not update them.",
        "joint": "The table is of the joint posterior, given quotes and closes.",
    }
    carry = f" at a carry of {facts['carry']:.1%}" if "carry" in facts else ""
    return (
        f"The posterior of the closes alone, {facts['returns']} returns from {facts['start']} to {facts['until']}"
        f"{carry}, {'converged' if facts['converged'] else 'FAILED its diagnostics'}, with an R-hat of at most "
        f"{facts['max_r_hat'] or float('inf'):.3f}. {use[facts['mode']]}"
    )


def diagnostics(run: Calibration) -> Section:
    """The section that says whether the run converged, with each mode's parameters."""
    summary, modes, tables = run.summary, run.summary["modes"], {}
    for facts, (number, table) in zip(modes, parameter_frame(run).groupby("mode"), strict=True):
        mode = f"Mode {number}, weight {facts['weight']:.1%}, RMSE {facts['rmse_vol_points']:.2f}"
        caption = f"{mode if len(modes) > 1 else 'Posterior'}: medians and 90% intervals"
        tables[caption] = table[["parameter", *ENDS, "label", "r_hat", "ess_bulk", "meaning"]]
    return Section(
        title="Verdict",
        conclusion=[
            f"{'The run converged' if summary['converged'] else FAILED}: {_mixing(summary)} {_accuracy(summary)}",
            *([_closes(summary["closes"])] if "closes" in summary else []),
        ],
        warnings=summary["warnings"],
        tables=tables,
        advice="The spec index is made to fit an equity index. Run next:",
        command=summary.get("next_command", ""),
    )


def _mixing(summary: dict[str, Any]) -> str:
    """R-hat, effective sample sizes and divergences, in words."""
    sizes = f"the bulk ESS at least {summary['min_ess_bulk'] or 0:.0f}"
    if "min_ess_tail" in summary:
        sizes += f", the tail ESS at least {summary['min_ess_tail'] or 0:.0f}"
    draws = summary["chains"] * sum(mode["draws"] for mode in summary["modes"])
    return (
        f"R-hat is at most {summary['max_r_hat'] or float('inf'):.3f}, {sizes}, and {summary['divergences']} of "
        f"{draws} draws diverged."
    )


def _accuracy(summary: dict[str, Any]) -> str:
    """How close the sampled posterior is to that of exact prices, in words."""
    audit = f"The fast pricer is within {summary['pricing_error_bp']:.1f} bp of the accurate one"
    if not (checked := sum(mode.get("pde_distance_draws", 0) for mode in summary["modes"])):
        return f"{audit}, and it priced every draw."
    return (
        f"{audit}. It priced {checked} of the draws again, to check the sampler's approximations. By those, no "
        f"posterior probability is off by more than about {max(summary['pde_distance'], 0.01):.2f}."
    )


def verdict(run: Calibration) -> Section:
    """For a terminal: the diagnostics, how well it fits, and what the data determined."""
    section, modes = diagnostics(run), modes_of(run)
    found = contraction.in_words(contraction.parameter_table(modes[0]))
    words = [
        *section.conclusion,
        answers.fit(run),
        *(
            [f"And at longer expiries? {score_page.answer(run)}"]
            if score_page.has_longer_expiries(run)
            else []
        ),
        *([f"And the VIX? {vix_page.answer(run)}"] if run.vix else []),
        *run.analyses.get("vix_effect", {}).get("conclusion", []),
        ("In the heaviest mode: " if len(modes) > 1 else "") + found,
    ]
    if run.physical and "wedge" in run.analyses:
        words.append(f"Is there a wedge? {answers.wedge(run)}")
    if run.physical and "agreement" in run.analyses:
        words.append(run.analyses["agreement"]["conclusion"][0])
    if "equilibrium" in run.analyses and (run.physical or run.spec.keeps_signal):
        words.append(f"Is it in equilibrium? {answers.equilibrium(run)}")
    tables = {caption: readable(table.drop(columns="meaning")) for caption, table in section.tables.items()}
    return dataclasses.replace(section, conclusion=words, tables=tables)


def fit(run: Calibration) -> Section:
    residuals = 100 * (
        tree_of(run)["model_vols"]["iv"].mean(("chain", "draw")).to_numpy() - run.surface.column("iv")
    )
    worst = run.surface.quotes.iloc[abs(residuals).argmax()]
    return Section(
        title="Fit",
        conclusion=[
            f"The posterior mean vol less the mid quote runs from {residuals.min():+.2f} to {residuals.max():+.2f} vol "
            f"points. The largest miss is at the strike {worst['strike']:.6g}, {worst['T']:.2f} years out."
        ],
    )


def posterior(run: Calibration) -> Section:
    modes = modes_of(run)
    if own := run.summary.get(OWN_MODEL):
        route = (
            f"A model of your own made these draws. At {len(own['log_weights'])} of them, its vols were within "
            f"{own['largest_error_bp']:.1f} bp of the PDE's. Any prior that is shown here is the spec's."
        )
        return Section(title="Posterior and chains", conclusion=[route])
    facts = run.summary["modes"][0]
    route = (
        "NUTS ran on an emulator, which is a fast approximation of the pricing PDE. A Metropolis step then corrected "
        f"each proposal with the PDE itself, and accepted {facts['pde_acceptance']:.0%} of them."
        if facts["sampler"] == "emulator"
        else "NUTS ran on the PDE's own gradient."
    )
    if facts["sampler"] == "staged":
        route = "The draws are independent, and come from an emulator of the PDE, which was checked at fresh draws."
    if facts.get("pde_distance_draws") and facts["refinement"]:
        route += (
            " The PDE was solved on a coarse grid there, with a correction that was fitted to a fine grid."
        )
    if not modes[0].space.cut:
        route += "" if facts.get("pde_distance_draws") else " The chains' target is the PDE's own posterior."
    elif "unsettled" in facts:
        passed = "settled" if facts["unsettled"] <= 1 else "did NOT settle"
        route += f" Each draw of this cut posterior ends a short inner chain, and those chains {passed}."
    else:
        route += " This cut posterior's inner chains were not checked, and may be biased by 0.15 sd. Calibrate again."
    if discarded := [
        reason for mode in run.summary["modes"] for reason in mode.get("discarded_attempts", [])
    ]:
        route += f" Earlier draws were thrown away. {' '.join(discarded)}"
    return Section(title="Posterior and chains", conclusion=[route])


def inputs(run: Calibration) -> Section:
    spec, versions = run.spec, json.loads(tree_of(run).attrs["versions"])
    settings = [(name, ROWS[name].label, str(setting)) for name, setting in admissible_settings(spec).items()]
    tables = {"The spec": pd.DataFrame(settings, columns=["parameter", "meaning", "value or prior"])}
    if run.surface.dropped:
        tables["Quotes left out"] = pd.DataFrame(run.surface.dropped.items(), columns=["reason", "quotes"])
    prices = f"indifference prices for a position of {spec.size:g}" if spec.size else "marginal prices"
    return Section(
        title="Inputs",
        conclusion=[
            f"Quotes are matched to {prices}, under the {spec.errors.model} error model. The setting "
            f"physical.mode is {spec.physical.mode}{', and k = mu is imposed' if spec.equilibrium else ''}. "
            f"The seed is {run.summary['seed']}.",
            "It was computed with "
            + ", ".join(f"{name} {version}" for name, version in versions.items())
            + ".",
        ],
        tables=tables,
    )
