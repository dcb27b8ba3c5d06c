"""A run's scores on other quotes, as sections, tables and a figure."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from marketron_bayes.analysis.checks import score_wording
from marketron_bayes.dynamics.parameter_table import ROWS
from marketron_bayes.report.figures.fit_figures import label_smiles, smile_panels, title_smile
from marketron_bayes.report.page import BLUE, GREEN, ORANGE, Section
from marketron_bayes.runs.stored import Calibration

CAPTION = (
    "Quotes that the run did not fit, against the model's posterior mean. The 90% predictive interval includes the "
    "model's error, which grows beyond the fitted expiries."
)
Scored = Mapping[str, Any]


def _by_expiry(scored: Scored) -> pd.DataFrame:
    table = pd.DataFrame(scored["expiries"])
    return table.drop(columns=[name for name in table if not table[name].notna().any()])


def tables(result: Scored) -> dict[str, pd.DataFrame]:
    shown = {"Scores by expiry; errors are model less market, in vol points": _by_expiry(result)}
    if result["state"]:
        shown["Today's state, as medians over the draws"] = pd.DataFrame(
            {
                "quantity": ROWS[name].label if name in ROWS else "instantaneous volatility",
                "in the run": row["fitted"],
                "refitted": row["refitted"],
            }
            for name, row in result["state"].items()
        )
    return shown


def figure(scored: Scored) -> Figure:
    smiles = pd.DataFrame(scored["predictions"]).groupby("T")
    drawn, axes = smile_panels(smiles.ngroups)
    for axis, (T, smile), expiry in zip(axes, smiles, scored["expiries"], strict=True):
        k, vols = smile["log_moneyness"], 100 * smile
        axis.fill_between(
            k, vols["lower"], vols["upper"], color=BLUE, alpha=0.15, lw=0, label="90% predictive interval"
        )
        axis.plot(k, vols["model"], color=BLUE, lw=1.4, label="Marketron")
        if "heston" in smile:
            axis.plot(k, vols["heston"], color=GREEN, lw=1, ls="--", label="Heston")
        axis.plot(k, vols["iv"], ".", color=ORANGE, ms=5, label="mid quote")
        title_smile(axis, expiry["expiry"], T)
    return label_smiles(drawn)


def has_longer_expiries(run: Calibration) -> bool:
    return "longer_expiries" in run.analyses.get("checks", {})


def _longer(run: Calibration) -> Scored:
    return run.analyses["checks"]["longer_expiries"]


def longer_expiries(run: Calibration) -> Section:
    """The scores that `check` found for the longer expiries of the run's own chain."""
    scored = _longer(run)
    table = _by_expiry(scored).drop(columns="maturity")
    return Section(
        title="Longer expiries",
        conclusion=score_wording.by_range(run.surface, scored),
        warnings=score_wording.warnings(run.surface, scored),
        tables={"Scores on longer expiries; errors are model less market, in vol points": table},
    )


def longer_expiries_figure(run: Calibration) -> Figure:
    return figure(_longer(run))


def answer(run: Calibration) -> str:
    last = _longer(run)["expiries"][-1]
    return f"At {last['T']:.1f} years, which the run did not fit, {score_wording.misses(last)}."
