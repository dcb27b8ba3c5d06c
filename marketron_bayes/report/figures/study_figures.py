"""Figures of `batch` and `sbc`, each drawn from what that function returns."""

import numpy as np
import pandas as pd
import scipy.stats
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from marketron_bayes.analysis.study_results import BatchResult, SbcResult
from marketron_bayes.report.page import BLUE, GREY, ORANGE, RED, panels

# The quantities of a batch's table by topic, in words. The parameters are a topic too.
TOPICS = {
    "wedge": {
        "variance_premium_30_days": "the 30-day variance premium, in vol points",
        "wedge_today": "the wedge today",
        "wedge_at_horizon": "the wedge at the last expiry",
    },
    "agreement": {"agreement_p_value": "the p-value of options against closes"},
    "equilibrium": {"log_k_over_mu": "log(k / mu)", "bayes_factor_equal": "the Bayes factor for k = mu"},
    "fit": {"rmse_vol_points": "the RMSE in vol points"},
}


def rows_on(topic: str, batch: BatchResult) -> pd.DataFrame:
    """The rows of a batch's table on one topic, with each quantity in words."""
    table = batch["table"]
    if topic == "parameters":
        return table[table["mode"] > 0]
    return table[table["quantity"].isin(TOPICS[topic])].replace({"quantity": TOPICS[topic]})


def through_time(topic: str, batch: BatchResult) -> Figure:
    quantities = rows_on(topic, batch).groupby("quantity", sort=False)
    figure, axes = panels(quantities.ngroups, height=2.3)
    first, last = pd.to_datetime(batch["table"]["date"]).agg(["min", "max"])
    margin = max((last - first) / 20, pd.Timedelta(days=2))
    figure.supxlabel(f"{first:%Y-%m-%d} to {last:%Y-%m-%d}", fontsize=9)
    for axis, (quantity, of_quantity) in zip(axes, quantities, strict=True):
        for mode, rows in of_quantity.groupby("mode"):
            dates, colour = pd.to_datetime(rows["date"]), BLUE if mode <= 1 else ORANGE
            width = np.clip(150 / len(rows), 1, 6)
            axis.vlines(dates, rows["lower"], rows["upper"], color=colour, alpha=0.3, lw=width)
            axis.plot(dates, rows["median"], ".", color=colour)
            axis.plot(dates[~rows["converged"]], rows["median"][~rows["converged"]], "x", color=RED)
        axis.set_xlim(first - margin, last + margin)
        ticks = AutoDateLocator(minticks=3, maxticks=7)
        axis.xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks, show_offset=False))
        axis.set_title(quantity, fontsize=10)
    return figure


def rank_histograms(result: SbcResult) -> Figure:
    figure, axes = panels(len(result["parameters"]), columns=4, height=2.0)
    count, bins = result["replicates"], result["bins"]
    expected = scipy.stats.binom.interval(0.99, count, 1 / bins)
    for axis, (name, row) in zip(axes, result["parameters"].items(), strict=True):
        axis.axhspan(*expected, color=GREY, alpha=0.25, lw=0)
        axis.stairs(*np.histogram(row["ranks"], bins, (-0.5, result["draws"] + 0.5)), color=BLUE, lw=1.6)
        axis.set_title(f"{name}, p = {row['p_value']:.2g}", fontsize=9)
    return figure
