"""The analyses as report sections. The command line prints the same words and tables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.report import flow_page
from marketron_bayes.report.closes_page import has_premium, premium_table
from marketron_bayes.report.long_history_page import evidence_tables
from marketron_bayes.report.page import Section
from marketron_bayes.report.tables import ENDS, by_name, interval, readable
from marketron_bayes.report.vix_page import by_expiry
from marketron_bayes.runs import results

Result = dict[str, Any]
Tables = dict[str, pd.DataFrame]
MAX_ROWS = 40
POWER_SCALING = (
    "Power-scaling sensitivity: how far each posterior moves when the prior or the likelihood is raised to a power. "
    "Above 0.05 counts as sensitive. The finding uses the scale on which each prior is standard normal, and ArviZ's "
    "psense uses the parameter's units"
)


def short_frames(result: Result) -> Tables:
    """The default tables of a section: those of the result that have at most MAX_ROWS rows."""
    frames = results.as_result(result).frames()
    if "scalars" in frames:
        values = readable(frames["scalars"]).iloc[0]
        frames["scalars"] = pd.DataFrame({"quantity": values.index, "value": values.to_numpy()})
    return {
        name.replace(".", ": ").replace("_", " ").capitalize(): frame
        for name, frame in frames.items()
        if len(frame) <= MAX_ROWS
    }


def analysis(title: str, tables: Callable[[Any], Tables] = short_frames) -> Callable[[Any], Section]:
    """A function that makes a result's section, with its conclusion, its warnings and these `tables`."""
    return lambda result: Section(
        title=title, conclusion=result["conclusion"], warnings=result["warnings"], tables=tables(result)
    )


def identify_tables(result: Result) -> Tables:
    tables = {}
    if "parameters" in result:
        table = by_name(result["parameters"])
        tables["What the data determine: contraction is the share of a prior's variance that they remove"] = (
            table.drop(columns=[*ENDS, *([] if table["cut"].any() else ["cut"])])
        )
        tables["Principal axes of the posterior, with each prior scaled to a standard normal"] = pd.DataFrame(
            result["combinations"]
        ).drop(columns="vector")
    for key, title in (
        ("q_block", "the pricing parameters, which are the paper's Q-block"),
        ("nine", "all reduced parameters, the physical ones included"),
    ):
        block = result["gauss_newton"][key]
        columns = {"eigenvalue": "eigenvalues", "resolved": "resolved", "eigenvector": "leading"}
        tables[f"Gauss-Newton spectrum of {title}"] = pd.DataFrame({a: block[b] for a, b in columns.items()})
    if "profiles" in result:
        tables["90% profile-likelihood intervals"] = by_name(
            {
                name: {end: "open" if curve[end] is None else curve[end] for end in ("lower", "upper")}
                for name, curve in result["profiles"].items()
            }
        )
    if "mbam" in result:
        path = result["mbam"]
        caption = f"Where the geodesic ends; a tenfold looser tolerance moves it by {path['step_check']:.1g}"
        ends = [(name, value, path["limit"].get(name, "")) for name, value in path["end"].items()]
        tables[caption] = pd.DataFrame(ends, columns=["parameter", "value", "limit"])
    return tables


def wedge_tables(result: Result) -> Tables:
    rows = [
        {
            "T": result["t"][i],
            "option-implied": interval(result["option_implied"], i),
            "physical": interval(result["physical"], i),
            "wedge": interval(result, i),
            "chance above 0": result["probability_positive"][i],
            "Monte Carlo error": result["monte_carlo_error"][i],
            "physical share of the variance": result["physical_variance_share"][i],
        }
        for i in np.linspace(0, len(result["t"]) - 1, 6).astype(int)
    ]
    tables = {"The wedge in the market price of risk: median (90% interval)": pd.DataFrame(rows)}
    if has_premium(result):
        premium = premium_table(result["variance_premium"])
        tables = {"The variance premium: median (90% interval)": premium} | tables
    flow = flow_page.tables(result)
    return flow | tables if flow_page.has_measured_flow(result) else tables | flow


def degree_tables(result: Result) -> Tables:
    headers = {
        "degree": "error degree",
        "log_bayes_factor_signal": "log Bayes factor for the signal",
        "log_bayes_factor_equal": "log Bayes factor for k = mu",
        "log_bayes_factor_error": "its error",
        "verdict": "verdict",
    }
    rows = [{header: row[key] for key, header in headers.items()} for row in result.get("degrees", [])]
    return (
        {"The evidence of the options under each degree of the error model": pd.DataFrame(rows)}
        if rows
        else {}
    )


def equilibrium_tables(result: Result) -> Tables:
    table = pd.DataFrame(result["prior_sensitivity"]).set_axis(
        ["prior width", "Bayes factor for k = mu"], axis=1
    )
    return (
        evidence_tables(result)
        | degree_tables(result)
        | {"Sensitivity to the width of the priors on k and mu": table}
    )


def checks_tables(result: Result) -> Tables:
    tables = {
        "Shifts of the physical parameters, if the options were allowed to update them": by_name(
            result["physical_conflict"]["pull"]
        ),
        POWER_SCALING: by_name(result["power_scaling"]),
        "Left-out expiries: each is predicted from all the others, by importance sampling": pd.DataFrame(
            result["left_out_expiries"]["expiries"]
        ),
        "Heston's model, fitted to the same quotes by least squares": pd.DataFrame(
            [result["heston"]["parameters"]] if result["heston"] else []
        ),
    }
    return {caption: table for caption, table in tables.items() if len(table)}


def predict_tables(result: Result) -> Tables:
    def prices(row: Result) -> Result:
        bands = {
            "price": interval(row["price"]),
            "with model error": interval(row["price"]["with_model_error"]),
        }
        return bands | {"buyer": row["buyer_price"], "writer": row["writer_price"]}

    def greeks(row: Result) -> Result:
        return {name: row[name]["median"] for name in ("delta", "gamma", "correlation_hedge")} | {
            "hedge": interval(row["hedge"])
        }

    def vols(row: Result) -> Result:
        bands = {
            "implied vol": interval(row["iv"], percent=True),
            "with model error": interval(row["iv"]["with_model_error"], percent=True),
        }
        return bands | {"extrapolates": row["extrapolates"] or "no"}

    captions = {
        f"Prices: median (90% interval); buyer and writer at size {result['size']:g}": prices,
        "Implied vols, %": vols,
        "Greeks, and the stock that the writer of one option holds as a hedge": greeks,
    }
    tables = {
        caption: pd.DataFrame(
            [
                {name: row[name] for name in ("T", "strike", "type")} | columns(row)
                for row in result["options"]
            ]
        )
        for caption, columns in captions.items()
    }
    total, tables = (
        result["portfolio"],
        (by_expiry(result["vix_market"]) if "vix_market" in result else {}) | tables,
    )
    return ({"The portfolio": pd.DataFrame([prices(total) | greeks(total)])} if total else {}) | tables
