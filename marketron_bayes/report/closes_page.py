"""What closes add to a calibration's report: the variance premium, and the test of options against closes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from marketron_bayes.analysis.closes.agreement import p_in_words
from marketron_bayes.analysis.closes.invariants import AT_REST
from marketron_bayes.analysis.wedge.measures import shares_resting_level
from marketron_bayes.analysis.words import listing
from marketron_bayes.market.smiles.vix import HORIZON
from marketron_bayes.report.page import BLUE, GREEN, ORANGE, panels, shade
from marketron_bayes.report.tables import ENDS, interval
from marketron_bayes.runs.stored import Calibration

COLOURS = {"options": BLUE, "closes": ORANGE, "joint": GREEN}


def has_premium(wedge: dict[str, Any]) -> bool:
    """Whether the physical side of this result of `wedge` was measured."""
    return wedge.get("physical_source", "assumed") != "assumed"


def _in_vol_points(band: dict[str, Any]) -> dict[str, Any]:
    return {end: 100 * np.sqrt(np.array(band[end], dtype=float)) for end in ENDS}


def premium_table(premium: dict[str, Any]) -> pd.DataFrame:
    implied, physical = (_in_vol_points(premium[side]) for side in ("option_implied", "physical"))
    return pd.DataFrame(
        {
            "days": round(365 * t),
            "option-implied, vol points": interval(implied, i),
            "physical, vol points": interval(physical, i),
            "difference in variance": interval(premium["difference"], i),
            "chance above 0": premium["probability_positive"][i],
        }
        for i, t in enumerate(premium["t"])
    )


def premium_figure(wedge: dict[str, Any]) -> Figure:
    premium, (figure, (levels, gap)) = wedge["variance_premium"], panels(2, height=3.0)
    days = 365 * np.array(premium["t"])
    shade(levels, days, _in_vol_points(premium["option_implied"]), BLUE, "option-implied")
    shade(levels, days, _in_vol_points(premium["physical"]), ORANGE, "physical")
    if premium["chain_vix"]:
        levels.plot(365 * HORIZON, premium["chain_vix"], "o", color="black", ms=4, label="the chain's VIX")
    shade(gap, days, premium["difference"], GREEN)
    gap.axhline(0, color="black", lw=0.6)
    levels.set(xlabel="days", ylabel="expected volatility, %")
    gap.set(xlabel="days", ylabel="premium, in annual variance")
    figure.legend(
        *levels.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False, fontsize=9
    )
    return figure


def is_outdated(agreement: dict[str, Any]) -> bool:
    """Whether a stored result is from a release that also tested quantities which a change of measure can move."""
    return "monte_carlo_error" not in agreement


def agreement_tables(result: dict[str, Any]) -> dict[str, pd.DataFrame]:
    def columns(name: str, row: dict[str, Any]) -> dict[str, Any]:
        if "joint" in row:
            return {
                "options alone, at their mode": row["options_mode"],
                "closes alone": interval(row["closes"]),
                "joint, for the closes" if name in AT_REST else "joint": interval(row["joint"]),
            }
        sides = {side: interval(row[side]) for side in ("options", "closes")}
        if name in AT_REST:
            return sides
        # The p-value is shown as the verdict reads it: multiplied by the number of tests.
        adjusted = row.get("adjusted_p_value", row["p_value"])
        error = (
            None if is_outdated(result) or adjusted is None else result["tests"] * row["monte_carlo_error"]
        )
        return sides | {"p_value": adjusted, "Monte Carlo error": error, "verdict": row["verdict"]}

    captions = {
        False: "What must be equal under both measures: median (90% interval)",
        True: "What moves with the memory's resting level, and so may differ: median (90% interval)",
    }
    tables = {
        caption: pd.DataFrame(
            {"quantity": name} | columns(name, row)
            for name, row in result["parameters"].items()
            if (name in AT_REST) == at_rest
        )
        for at_rest, caption in captions.items()
    }
    return {caption: table for caption, table in tables.items() if len(table)}


def agreement_figure(result: dict[str, Any]) -> Figure:
    figure, axes = panels(len(result["histograms"]), columns=5, height=2.1)
    for axis, (name, histogram) in zip(axes, result["histograms"].items(), strict=True):
        row = result["parameters"][name]
        for side in (side for side in COLOURS if side in histogram):
            if row[side]["lower"] == row[side]["upper"]:
                axis.axvline(row[side]["median"], color=COLOURS[side], label=side)
            else:
                axis.stairs(
                    histogram[side], histogram["edges"], color=COLOURS[side], fill=True, alpha=0.5, label=side
                )
        if "options_mode" in row:
            axis.axvline(row["options_mode"], color=BLUE, label="options, at their mode")
        axis.set_title(f"{name}: {row['verdict']}" if "verdict" in row else name, fontsize=10)
        axis.set_yticks([])
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False, fontsize=9
    )
    return figure


def agreement_answer(run: Calibration) -> str:
    if not (result := run.analyses.get("agreement")):
        return "Not computed. Run marketron-bayes agreement on this run, or mb.agreement(run)."
    if shares_resting_level(run):
        return "Undetermined. An earlier release gave both measures one resting level in this run. Calibrate again."
    if is_outdated(result):
        return (
            "Undetermined. An earlier release tested quantities that may differ between the measures. Run "
            "marketron-bayes agreement on this run again."
        )
    if not (run.summary["converged"] and run.physical and run.physical.summary["converged"]):
        return f"Undetermined. The test's verdict is {result['verdict']}, but its draws failed their diagnostics."
    if result["verdict"] == "undetermined":
        return "Undetermined. On each shared quantity, one side has only its prior."
    p_value = p_in_words(result)
    if result["verdict"] == "borderline":
        close = [name for name, row in result["parameters"].items() if row.get("verdict") == "borderline"]
        return f"Too close to call ({p_value})." + (f" They differ on {listing(close)}." if close else "")
    if result["verdict"] == "consistent":
        in_tension = [name for name, row in result["parameters"].items() if row.get("verdict") == "tension"]
        return f"No conflict shows ({p_value})" + (
            f", though they differ on {listing(in_tension)}." if in_tension else "."
        )
    if lost := result.get("log_likelihood_lost"):
        return (
            f"No. Sharing parameters costs the options {lost['options']:.0f} and the closes {lost['closes']:.0f} in "
            f"log likelihood ({p_value})."
        )
    return f"No. They conflict on {listing(result['conflicts'])} ({p_value})."
