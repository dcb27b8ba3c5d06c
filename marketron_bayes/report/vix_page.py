"""The VIX's market beside the model: words, tables and figures. `tables` are as `analysis.vix.vix_fit` makes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from marketron_bayes.analysis.prediction.result import PredictResult
from marketron_bayes.analysis.vix import vix_fit
from marketron_bayes.analysis.vix.result import VixEffectResult
from marketron_bayes.model.terms.index_options import fits_poorly
from marketron_bayes.report.page import BLUE, GREY, ORANGE, Section, panels, shade
from marketron_bayes.report.tables import ENDS, interval
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.stored import Calibration

CAPTION = (
    "VIX futures and smiles, with 90% bands for the parameters' uncertainty. The model's strikes are measured from "
    "its own future, and the market's from the market's."
)


def fitted(run: Calibration) -> dict[str, Any]:
    assert run.vix is not None
    return vix_fit.tabulated(run.vix, draws_of(run).vix)


def answer(run: Calibration) -> str:
    assert run.vix is not None
    futures, vols = run.summary["vix_futures_rmse"], run.summary["vix_rmse_vol_points"]
    return (
        ("Poorly. " if fits_poorly(run.vix, vols) else "")
        + f"It misses the VIX futures by {futures:.2f} index points, and the {len(run.vix)} VIX options by "
        f"{vols:.1f} vol points (RMSE)."
    )


def by_expiry(tables: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    smiles = pd.DataFrame(tables["smiles"])
    residuals = (100 * (smiles["median"] - smiles["iv"])).groupby(smiles["T"])
    rows = [
        {name: row[name] for name in ("expiry", "T")}
        | {"market future": f"{row['market']:.2f}", "model future": interval(row)}
        | {
            "mean error, vol points": f"{of_expiry.mean():+.1f}",
            "rmse_vol_points": np.sqrt(np.mean(of_expiry**2)),
        }
        for row, (_, of_expiry) in zip(tables["futures"], residuals, strict=True)
    ]
    return {"VIX futures, with 90% intervals, and the model's error in each smile": pd.DataFrame(rows)}


def fit(run: Calibration) -> Section:
    tables = fitted(run)
    return Section(title="Fit to the VIX", conclusion=[vix_fit.in_words(tables)], tables=by_expiry(tables))


def effect_tables(result: VixEffectResult) -> dict[str, pd.DataFrame]:
    rows = [
        {
            "parameter": name,
            "index alone": interval(row["index_alone"]),
            "both markets": interval(row["both"]),
        }
        | {"ratio of widths": f"{row['width_ratio']:.2f}", "shift, in sd": f"{row['shift_sds']:+.1f}"}
        for name, row in result["parameters"].items()
    ]
    fits = [
        {
            "fitted to": label,
            "index options, vol points": f"{errors['rmse_vol_points']:.2f}",
            "VIX futures, index points": f"{errors['vix_futures_rmse']:.2f}",
            "VIX options, vol points": f"{errors['vix_rmse_vol_points']:.1f}",
        }
        for label, errors in (
            ("the index alone", result["fits"]["index_alone"]),
            ("both markets", result["fits"]["both"]),
        )
    ]
    return {
        "Each parameter: median (90% interval)": pd.DataFrame(rows),
        "Root mean square errors": pd.DataFrame(fits),
    }


def market(tables: Mapping[str, Any], alone: Mapping[str, Any] | None = None) -> Figure:
    """The futures' curve, then each smile. `alone` adds the posterior that has not seen them."""
    futures, smiles = (pd.DataFrame(tables[name]) for name in ("futures", "smiles"))
    figure, (curve, *axes) = panels(len(futures) + 1, columns=4, height=2.3)
    for posterior, colour, label in (
        (alone, GREY, "fitted to the index alone"),
        (tables, BLUE, "Marketron, 90%"),
    ):
        if posterior:
            shade(curve, futures["T"], pd.DataFrame(posterior["futures"]), colour, label)
            for axis, (_, rows) in zip(axes, pd.DataFrame(posterior["smiles"]).groupby("T"), strict=True):
                shade(axis, rows["log_moneyness"], 100 * rows[list(ENDS)], colour)
    curve.plot(futures["T"], futures["market"], ".", color=ORANGE, label="market, with bid and ask")
    curve.set_title("Futures", fontsize=9)
    curve.set_xlabel("years", fontsize=8)
    curve.set_ylabel("index points", fontsize=8)
    for axis, (T, rows) in zip(axes, smiles.groupby("T"), strict=True):
        spread = 100 * np.abs([rows["iv"] - rows["iv_bid"], rows["iv_ask"] - rows["iv"]])
        axis.errorbar(
            rows["log_moneyness"], 100 * rows["iv"], spread, fmt=".", color=ORANGE, ms=4, lw=1, capsize=2
        )
        axis.set_title(f"{rows['expiry'].iloc[0]}  {T:.2f} y", fontsize=9, parse_math=False)
        axis.set_xlabel("log(strike / future)", fontsize=8)
        axis.set_ylabel("implied vol, %", fontsize=8)
        axis.locator_params(nbins=4)
    figure.legend(
        *curve.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False, fontsize=9
    )
    return figure


def fitted_market(run: Calibration) -> Figure:
    return market(fitted(run), run.analyses.get("vix_effect", {}).get("index_alone"))


def predicted_market(result: PredictResult) -> Figure:
    return market(result["vix_market"])
