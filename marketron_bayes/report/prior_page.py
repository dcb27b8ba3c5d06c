"""The table and the figure of a prior predictive check."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from marketron_bayes.analysis.checks.result import PriorCheckResult
from marketron_bayes.report.figures.fit_figures import title_smile
from marketron_bayes.report.page import BLUE, ORANGE, panels
from marketron_bayes.report.tables import interval

CAPTION = (
    "The prior against the market. Above are the quotes that it predicts at some expiries, errors included. Below are "
    "features of the model's own surface under the prior."
)
LABELS = {
    "level": "at-the-money vol, first expiry",
    "term_slope": "at-the-money vol, last less first",
    "short_skew": "skew, first expiry",
    "long_skew": "skew, last expiry",
}


def tables(result: PriorCheckResult) -> dict[str, pd.DataFrame]:
    rows = [
        {
            "feature": LABELS[name],
            "market": row["market"],
            "prior: median (90% interval)": interval(row),
            "share_below_market": row["share_below_market"],
        }
        for name, row in result["features"].items()
    ]
    return {"Features of the surface, in vol points": pd.DataFrame(rows)}


def figure(result: PriorCheckResult) -> Figure:
    features, smiles = result["features"], list(pd.DataFrame(result["prior_quotes"]).groupby("T"))
    columns = len(features)
    drawn, axes = panels(2 * columns, columns=columns, height=2.5)
    shown = np.unique(np.linspace(0, len(smiles) - 1, columns).round().astype(int))
    for axis in axes[len(shown) : columns]:
        axis.remove()
    for axis, index in zip(axes, shown, strict=False):
        T, smile = smiles[index]
        k, vols = smile["log_moneyness"], 100 * smile.drop(columns="expiry")
        axis.fill_between(k, vols["lower"], vols["upper"], color=BLUE, alpha=0.15, lw=0, label="prior, 90%")
        quartiles = vols["lower_quartile"], vols["upper_quartile"]
        axis.fill_between(k, *quartiles, color=BLUE, alpha=0.3, lw=0, label="prior, 50%")
        axis.plot(k, vols["iv"], ".", color=ORANGE, ms=5, label="market")
        title_smile(axis, smile["expiry"].iloc[0], T)
        axis.set_xlabel("log(strike / forward)", fontsize=9)
    axes[0].set_ylabel("implied vol, %", fontsize=9)
    for axis, (name, row) in zip(axes[columns:], features.items(), strict=True):
        low, high = np.quantile(row["draws"], [0.02, 0.98])
        edges = np.linspace(min(low, row["market"]), max(high, row["market"]) + 1e-9, 31)
        axis.hist(row["draws"], edges.tolist(), color=BLUE, alpha=0.4)
        axis.axvline(row["market"], color=ORANGE, lw=2)
        axis.set_title(LABELS[name], fontsize=9)
        axis.set_xlabel("vol points", fontsize=9)
        axis.set_yticks([])
    drawn.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False, fontsize=9
    )
    return drawn
