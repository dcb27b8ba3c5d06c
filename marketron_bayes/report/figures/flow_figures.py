"""The price of flow risk through time, from the table of a batch."""

import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from marketron_bayes.analysis.study_results import BatchResult
from marketron_bayes.report.page import BLUE, GREEN, GREY, ORANGE, RED, panels

CAPTION = (
    "The wedge by date, beside the index and its volatility. A dark bar is the 90% interval, and a light one spans "
    "those of all the ways to fit the quotes. A point is filled where they agree on the sign, and a red cross marks "
    "failed diagnostics."
)
WEDGES = {
    "feedback_wedge": "wedge in the feedback",
    "after_fall_wedge": "after a fall of 10%,\nvol points",
}
MARKET = {"spot": ("the index", BLUE), "at_the_money_vol": ("30-day vol\nat the money, %", ORANGE)}
LONGEST_JOINED_STEP = 5  # no line crosses a gap of more than this many typical steps between dates


def rows_of(quantity: str, batch: BatchResult) -> pd.DataFrame:
    rows = batch["table"][batch["table"]["quantity"] == quantity]
    return rows.assign(date=pd.to_datetime(rows["date"]))


def has_flow(batch: BatchResult) -> bool:
    return len(rows_of("feedback_wedge", batch)) > 0


def through_time(batch: BatchResult) -> Figure:
    figure, axes = panels(4, columns=1, height=1.7)
    for axis, (quantity, label) in zip(axes, WEDGES.items(), strict=False):
        rows, spans = rows_of(quantity, batch), rows_of(f"{quantity}_range", batch)
        axis.vlines(spans["date"], spans["lower"], spans["upper"], color=GREY, alpha=0.4, lw=3)
        axis.vlines(rows["date"], rows["lower"], rows["upper"], color=GREEN, lw=3)
        faces = ["black" if note in ("negative", "positive") else "white" for note in rows["note"]]
        axis.scatter(rows["date"], rows["median"], s=16, c=faces, edgecolors="black", lw=0.6, zorder=3)
        failed = rows[~rows["converged"]]
        axis.plot(failed["date"], failed["median"], "x", color=RED, ms=8, zorder=4)
        axis.axhline(0, color="black", lw=0.6)
        axis.set_ylabel(label, fontsize=9)
    for axis, (quantity, (label, colour)) in zip(axes[2:], MARKET.items(), strict=True):
        rows = rows_of(quantity, batch)
        steps = rows["date"].diff()
        for _, stretch in rows.groupby((steps > LONGEST_JOINED_STEP * steps.median()).cumsum()):
            axis.plot(stretch["date"], stretch["median"], ".-", color=colour)
        axis.set_ylabel(label, fontsize=9)
    for axis in axes[:-1]:
        axis.sharex(axes[-1])
        axis.tick_params(labelbottom=False)
    ticks = AutoDateLocator()
    axes[-1].xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks))
    figure.align_ylabels(axes)
    return figure
