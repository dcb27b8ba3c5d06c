"""Draw the README's picture of the three answers, from a run with decades of closes.

python docs/draw_answers.py RUN PICTURE.png
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

import marketron_bayes as mb
from marketron_bayes.report.page import BLUE, GREEN, GREY, ORANGE, panels, shade

SHOWN = {
    "rho": "correlation, rho",
    "feedback": "feedback",
    "mu": "memory's rate, mu",
    "power": "exponent, power",
    "sigma0": "vol at rest, sigma0",
    "c_x": "drift, c_x",
    "k": "signal's rate, k",
}


def contraction(axis: Axes, run: mb.Run) -> None:
    rows = [run.analyses["identify"]["parameters"][name] for name in SHOWN]
    colours = [BLUE if row["label"] == "identified" else GREY for row in rows]
    bars = axis.barh(list(SHOWN.values()), [100 * max(row["contraction"], 0) for row in rows], color=colours)
    axis.bar_label(bars, fmt="%.0f", padding=2, fontsize=9)
    axis.invert_yaxis()
    axis.set(xlim=(0, 110), xlabel="share of the prior's variance removed, %")


def response(axis: Axes, run: mb.Run) -> None:
    bands = run.analyses["wedge"]["flow"]["response"]
    move = 100 * np.array(bands["move"])
    shade(axis, move, bands["option_implied"], BLUE, "options")
    shade(axis, move, bands["physical"], ORANGE, "closes")
    axis.axhline(0, color="black", lw=0.6)
    axis.set(xlabel="move of the index, %", ylabel="lasting change of vol, points")
    axis.legend(frameon=False)


def time_scales(axis: Axes, run: mb.Run) -> None:
    assert run.long_history
    for name, label, colour in (("mu", "memory, 1 / mu", ORANGE), ("k", "signal, 1 / k", GREEN)):
        days = 365 / np.ravel(run.long_history.draws[name])
        axis.hist(days, np.geomspace(5, 1500, 70), color=colour, alpha=0.8, label=label)
    axis.set(xscale="log", yticks=[], xlabel="time to relax, by the closes", ylabel="posterior")
    axis.set_xticks([7, 30, 365], ["a week", "a month", "a year"])
    axis.minorticks_off()
    axis.legend(frameon=False)


def draw_answers(folder: Path, picture: Path) -> None:
    run = mb.load_run(folder)
    figure, axes = panels(3, width=10.5, height=3.2)
    titles = ("1. What do options determine?", "2. Do they price more risk?", "3. Is it in equilibrium?")
    for axis, draw, title in zip(axes, (contraction, response, time_scales), titles, strict=True):
        draw(axis, run)
        axis.set_title(title)
        axis.tick_params(labelsize=9)
    figure.savefig(picture, dpi=130)


if __name__ == "__main__":
    draw_answers(*map(Path, sys.argv[1:]))
