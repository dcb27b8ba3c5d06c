"""Figures of the fit to the quotes."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from marketron_bayes.report.page import BLUE, GREEN, ORANGE, panels, shade
from marketron_bayes.runs.draws import band, draws_of
from marketron_bayes.runs.stored import Calibration


def smile_panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each of `count` expiries."""
    return panels(count, columns=5 if count > 8 else 4, height=2.1 if count > 4 else 3.0)


def title_smile(axis: Axes, expiry: str, T: float) -> None:
    axis.set_title(f"{expiry}  {T:.2f} y", fontsize=9, parse_math=False)
    axis.locator_params(nbins=4)


def label_smiles(figure: Figure) -> Figure:
    """`figure` with the legend of its first panel, and the labels that all its panels share."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    figure.supxlabel("log(strike / forward)", fontsize=9)
    figure.supylabel("implied vol, %", fontsize=9)
    return figure


def smiles(run: Calibration) -> Figure:
    draws, surface = draws_of(run), run.surface
    vols = draws.vols.reshape(-1, len(surface))
    model = band(100 * vols)
    with_error = band(
        100 * (vols + draws.problem.errors.new_errors(vols.shape, draws.flat(), np.random.default_rng(0)))
    )
    heston = run.analyses.get("checks", {}).get("heston")
    groups = surface.quotes.groupby("T")
    figure, axes = smile_panels(groups.ngroups)
    for axis, (T, quotes) in zip(axes, groups, strict=True):
        rows, k, iv = quotes.index, quotes["log_moneyness"], 100 * quotes["iv"]
        ends = with_error["lower"][rows], with_error["upper"][rows]
        axis.fill_between(k, *ends, color=BLUE, alpha=0.1, lw=0, label="with a typical model error")
        shade(axis, k, {name: curve[rows] for name, curve in model.items()}, BLUE, "Marketron, 90%")
        if heston:
            axis.plot(k, 100 * np.array(heston["vols"])[rows], color=GREEN, lw=1, ls="--", label="Heston")
        spread = np.abs([iv - 100 * quotes["iv_bid"], 100 * quotes["iv_ask"] - iv])
        axis.errorbar(k, iv, spread, fmt=".", color=ORANGE, ms=4, lw=1, capsize=2, label="bid and ask")
        title_smile(axis, quotes["expiry"].iloc[0], T)
    return label_smiles(figure)


def residuals(run: Calibration) -> Figure:
    surface, expiries = run.surface, run.surface.expiries
    T = surface.column("T")
    residual = 100 * (draws_of(run).vols.mean(axis=(0, 1)) - surface.column("iv"))
    deviations = surface.column("log_moneyness") / (
        np.interp(T, expiries["T"], expiries["atm_iv"]) * np.sqrt(T)
    )
    figure, (lines, field) = panels(2, height=3.2)
    colours = ScalarMappable(Normalize(0, T.max()), colormaps["viridis"])
    for maturity in expiries["T"]:
        lines.plot(deviations[maturity == T], residual[maturity == T], color=colours.to_rgba(maturity), lw=1)
    lines.axhline(0, color="black", lw=0.6)
    lines.set(xlabel="strike, in at-the-money standard deviations", ylabel="model less market, vol points")
    figure.colorbar(colours, ax=lines, label="years")
    largest = np.abs(residual).max()
    dots = field.scatter(
        deviations,
        T,
        c=residual,
        cmap="RdBu_r",
        vmin=-largest,
        vmax=largest,
        edgecolors="grey",
        linewidths=0.3,
    )
    field.set(xlabel="strike, in at-the-money standard deviations", ylabel="years")
    figure.colorbar(dots, ax=field, label="vol points")
    return figure
