"""Figures of the analyses, each drawn from the stored result alone."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from marketron_bayes.analysis.equilibrium.result import EquilibriumResult
from marketron_bayes.analysis.identifiability.profiles import THRESHOLD
from marketron_bayes.analysis.identifiability.result import IdentifyResult
from marketron_bayes.analysis.prediction.result import PredictResult
from marketron_bayes.model.priors import IDENTIFIED, PRIOR_DOMINATED
from marketron_bayes.report.page import BLUE, GREEN, GREY, ORANGE, RED, log_x, panels, shade
from marketron_bayes.runs.draws import modes_of
from marketron_bayes.runs.stored import Calibration

LABEL_COLOURS = {"identified": GREEN, "weak": BLUE, "at a bound": ORANGE, "prior-dominated": GREY}


def contraction(result: IdentifyResult) -> Figure:
    table = result["parameters"]
    figure, (axis,) = panels(1, width=7.5, height=0.9 + 0.26 * len(table))
    heights = [max(row["contraction"] or 0.0, 0.0) for row in table.values()]
    bars = axis.barh(
        list(table), heights, color=[LABEL_COLOURS.get(row["label"], GREY) for row in table.values()]
    )
    backing = {"color": "white", "pad": 1}  # hides the thresholds' lines
    axis.bar_label(bars, [row["label"] for row in table.values()], padding=3, fontsize=8, bbox=backing)
    for threshold in (PRIOR_DOMINATED, IDENTIFIED):
        axis.axvline(threshold, color="black", lw=0.5, ls=":")
    axis.set(xlim=(0, 1.15), xlabel="contraction: 1 less the posterior's share of the prior variance")
    axis.invert_yaxis()
    return figure


def gauss_newton(result: IdentifyResult) -> Figure:
    figure, axes = panels(4, columns=2, height=2.7)
    blocks = {
        "Q-block": result["gauss_newton"]["q_block"],
        "Reduced parameters": result["gauss_newton"]["nine"],
    }
    for column, (title, block) in enumerate(blocks.items()):
        values, widths = axes[column], axes[2 + column]
        index = np.arange(1, len(block["eigenvalues"]) + 1)
        eigenvalues, resolved = np.maximum(block["eigenvalues"], 1e-25), np.array(block["resolved"])
        values.semilogy(index[resolved], eigenvalues[resolved], "o", color=BLUE, label="at the optimum")
        if not resolved.all():
            values.semilogy(
                index[~resolved], eigenvalues[~resolved], "x", color=RED, label="below resolution"
            )
        widths.semilogy(index, block["widths"], "o", color=BLUE, label="local, data alone")
        for axis, band in ((values, block.get("eigenvalue_band")), (widths, block.get("width_band"))):
            if band:
                ends = band["lower"], band["upper"]
                axis.vlines(index, *ends, color=BLUE, alpha=0.3, lw=5, label="90% over draws")
        if "posterior_widths" in block:
            posterior = np.array(block["posterior_widths"], dtype=float)
            widths.plot(index, posterior, "_", color=ORANGE, ms=14, mew=2, label="posterior")
        values.set(title=title, xticks=index, ylabel="eigenvalue")
        widths.set_xticks(index, block["coordinates"], rotation=30, ha="right")
        widths.set_ylabel("marginal width")
    for axis in axes[1::2]:
        axis.legend(frameon=False, fontsize=8)
    return figure


def profiles(result: IdentifyResult, run: Calibration | None) -> Figure:
    draws = modes_of(run)[result["mode"] - 1] if run else None
    figure, axes = panels(len(result["profiles"]), height=2.2)
    for axis, (name, curve) in zip(axes, result["profiles"].items(), strict=True):
        if draws is not None:
            values = draws.values[name].ravel()
            counts, edges = np.histogram(np.log(values) if curve["logged"] else values, 30)
            edges = np.exp(edges) if curve["logged"] else edges
            axis.stairs(counts / counts.max(), edges, fill=True, color=BLUE, alpha=0.3)
        axis.plot(curve["grid"], np.exp(-np.array(curve["rise"])), ".-", color=ORANGE, ms=4)
        axis.axhline(np.exp(-THRESHOLD), color="black", lw=0.6, ls=":")
        axis.set(title=name, ylim=(0, 1.08))
        if curve["logged"]:
            log_x(axis)
    figure.supylabel("relative likelihood", fontsize=9)
    return figure


def geodesic(result: IdentifyResult) -> Figure:
    path = result["mbam"]
    figure, (moves, distance) = panels(2, height=3.0)
    moves.plot(path["arc"], np.array(path["path"]) - path["path"][0], label=path["coordinates"])
    moves.set(xlabel="length in the parameters", ylabel="change of coordinate")
    moves.legend(frameon=False, fontsize=8, ncols=2)
    distance.plot(path["arc"], path["distance"], color=BLUE)
    distance.set(xlabel="length in the parameters", ylabel="length in the data, in sd")
    return figure


def wedge(result: dict[str, Any]) -> Figure:
    t, suffix = result["t"], ", mode 1" if len(result["y_component_by_mode"]) > 1 else ""
    components = [("x component", result, result)] + [
        (f"{name} component{suffix}", modes[0], modes[0]["difference"])
        for name in ("y", "theta")
        if (modes := result.get(f"{name}_component_by_mode"))
    ]
    count = len(components)
    figure, axes = panels(2 * count, columns=count, height=2.5)
    for column, (title, sides, difference) in enumerate(components):
        shade(axes[column], t, sides["option_implied"], BLUE, "option-implied")
        shade(axes[column], t, sides["physical"], ORANGE, "physical")
        shade(axes[count + column], t, difference, GREEN)
        axes[count + column].axhline(0, color="black", lw=0.6)
        axes[column].set(title=title, ylabel="market price of risk")
        axes[count + column].set(xlabel="years", ylabel="wedge")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False, fontsize=9
    )
    return figure


def rate_ratio(result: EquilibriumResult) -> Figure:
    histogram = result["histogram"]
    figure, (axis,) = panels(1, width=7.0, height=2.5)
    axis.stairs(histogram["prior"], histogram["edges"], color=GREY, fill=True, alpha=0.45, label="prior")
    axis.stairs(histogram["posterior"], histogram["edges"], color=BLUE, lw=1.4, label="posterior")
    reach = np.log(result["tolerance"])
    axis.axvspan(-reach, reach, color=GREEN, alpha=0.2, label="practically equal")
    axis.set(xlabel="log(k / mu)", yticks=[])
    axis.legend(frameon=False, fontsize=9)
    return figure


def langevin(result: EquilibriumResult) -> Figure:
    view = result["langevin"]
    figure, (kernel, decay, potential) = panels(3, height=2.8)
    shade(kernel, view["lag"], view["kernel"], BLUE)
    kernel.set(title="Memory kernel at x = 0", xlabel="lag, years")
    kernel.ticklabel_format(axis="y", scilimits=(-2, 3))
    shade(decay, view["lag"], view["kernel_decay"], BLUE, "kernel")
    shade(decay, view["lag"], view["forcing_decay"], ORANGE, "forcing autocovariance")
    decay.set(title="Decay from lag 0", xlabel="lag, years")
    decay.legend(frameon=False, fontsize=8)
    shade(potential, view["x"], view["effective_potential"], GREEN)
    potential.set(title="Effective potential", xlabel="x")
    return figure


def densities(result: PredictResult) -> Figure:
    shown = result["densities"][:: -(-len(result["densities"]) // 6)]
    figure, axes = panels(len(shown), height=2.5)
    for axis, density in zip(axes, shown, strict=True):
        shade(axis, density["level"], density, BLUE)
        axis.set(title=f"{density['T']:.3f} years", xlabel="index level", yticks=[])
    return figure
