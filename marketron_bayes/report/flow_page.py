"""The price of flow risk in a calibration's report."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from marketron_bayes.analysis.wedge.flow import PARAMETERS
from marketron_bayes.analysis.wedge.wording import is_measured
from marketron_bayes.report.page import BLUE, GREEN, ORANGE, panels, shade
from marketron_bayes.report.tables import interval

Result = dict[str, Any]
CAPTION = (
    "The price of flow risk, with 90% bands: how volatility settles after the index moves, the wedge in the feedback "
    "under each way of fitting the quotes, and the price of memory risk that the run's own fit implies."
)


def has_measured_flow(wedge: Result) -> bool:
    return is_measured(wedge.get("flow"))


def tables(wedge: Result) -> dict[str, pd.DataFrame]:
    if not (flow := wedge.get("flow")):
        return {}
    block = pd.DataFrame(
        {
            "parameter": name,
            "option-implied": interval(flow[name]["option_implied"]),
            "physical": interval(flow[name]["physical"]),
            "difference": interval(flow[name]["difference"]),
            "options' side": flow[name]["rests_on"]["option_implied"],
            "physical side": flow[name]["rests_on"]["physical"],
        }
        for name in PARAMETERS
    )
    fits = pd.DataFrame(
        {
            "fitted with": fit["fit"],
            "years": f"{fit['shortest']:.2f} to {fit['longest']:.2f}",
            "wedge in the feedback": interval(fit["feedback"]),
            "after a fall of 10%, vol points": interval(fit["after_fall"]),
            "RMSE": fit["rmse_vol_points"],
        }
        for fit in flow["sturdiness"]
    )
    return {"The flow block: median (90% interval)": block} | (
        {"How sturdy the wedge is: median (90% interval)": fits} if len(fits) else {}
    )


def figure(wedge: Result) -> Figure:
    flow, (drawn, (response, fits, by_move, along_paths)) = wedge["flow"], panels(4, columns=2, height=2.6)
    moves, risk = 100 * np.array(flow["response"]["move"]), flow["memory_risk"]
    shade(response, moves, flow["response"]["option_implied"], BLUE, "option-implied")
    shade(response, moves, flow["response"]["physical"], ORANGE, "physical")
    response.set(xlabel="move of the index, %", ylabel="lasting change of vol, points")
    response.legend(frameon=False, fontsize=9)

    names, bands = zip(*((fit["fit"], fit["feedback"]) for fit in reversed(flow["sturdiness"])), strict=True)
    fits.hlines(names, [band["lower"] for band in bands], [band["upper"] for band in bands], color=GREEN)
    fits.plot([band["median"] for band in bands], names, "o", color=GREEN)
    fits.axvline(0, color="black", lw=0.6)
    fits.set(xlabel="wedge in the feedback", ymargin=0.2)

    shade(by_move, moves, risk["by_move"], GREEN)
    by_move.set(xlabel="move of the index, %", ylabel="price of memory risk")
    paths = risk["along_paths"]
    shade(along_paths, paths["t"], paths["root_mean_square"], BLUE, "root mean square")
    shade(along_paths, paths["t"], paths["mean"], GREEN, "mean")
    along_paths.set(xlabel="years, along physical paths", ylabel="price of memory risk")
    along_paths.legend(frameon=False, fontsize=9)
    for axis in (response, by_move, along_paths):
        axis.axhline(0, color="black", lw=0.6)
    return drawn
