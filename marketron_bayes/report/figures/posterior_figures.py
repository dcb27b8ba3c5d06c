"""Figures of the draws and of the chains that made them."""

import itertools
from typing import Any

import numpy as np
import scipy.stats
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from marketron_bayes.dynamics.parameter_table import ROWS
from marketron_bayes.report.page import BLUE, GREEN, GREY, ORANGE, RED, log_x, panels
from marketron_bayes.runs.draws import Draws, modes_of
from marketron_bayes.runs.stored import Calibration

MODE_COLOURS = (BLUE, ORANGE, GREEN, RED)
LOG_AXES = [name for name, row in ROWS.items() if row.logged and row.bounds[0] >= 0]
MAX_PAIRED = 7


def density(axis: Axes, name: str, samples: np.ndarray, **style: Any) -> None:
    """A histogram as a density, in the log for scales and rates."""
    logged = name in LOG_AXES
    position = np.log(samples.ravel()) if logged else samples.ravel()
    counts, edges = np.histogram(position, 30, tuple(np.quantile(position, [0.002, 0.998])))
    axis.stairs(counts / len(position) / np.diff(edges), np.exp(edges) if logged else edges, **style)
    if logged:
        log_x(axis)


def prior_and_posterior(run: Calibration) -> Figure:
    modes = modes_of(run)
    space = modes[0].space
    prior = space.prior_sample()
    figure, axes = panels(len(space.reported()), columns=5 if len(space.reported()) > 8 else 4, height=1.9)
    for axis, name in zip(axes, space.reported(), strict=True):
        density(axis, name, prior[name], color=GREY, fill=True, alpha=0.45, label="prior")
        for index, (mode, colour) in enumerate(zip(modes, MODE_COLOURS, strict=False)):
            label = f"mode {index + 1}, weight {mode.facts['weight']:.0%}" if len(modes) > 1 else "posterior"
            density(axis, name, mode.values[name], color=colour, lw=1.4, label=label)
        axis.set(yticks=[])
        axis.set_title(name, fontsize=10)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False, fontsize=9
    )
    return figure


def pairs(draws: Draws) -> Figure:
    space = draws.space
    names = list(space.names[space.cut : space.n_forward])[:MAX_PAIRED]
    names = names if len(names) > 1 else list(space.names[space.cut :]) * 2
    diverged = draws.group("sample_stats")["diverging"].ravel()
    figure = Figure(figsize=(10, min(8.0, 2.5 * len(names))))
    grid = figure.add_gridspec(
        len(names) - 1, len(names) - 1, left=0.07, right=0.99, bottom=0.07, top=0.99, wspace=0.06, hspace=0.06
    )
    shown = {
        name: np.log10(draws.values[name].ravel()) if name in LOG_AXES else draws.values[name].ravel()
        for name in names
    }
    for column, row in itertools.combinations(range(len(names)), 2):
        axis = figure.add_subplot(grid[row - 1, column])
        x, y = shown[names[column]], shown[names[row]]
        axis.plot(x, y, ".", color=BLUE, ms=1.5, alpha=0.35, rasterized=True)
        axis.plot(x[diverged], y[diverged], "x", color=RED, ms=5)
        labels = [f"log10 {names[i]}" if names[i] in LOG_AXES else names[i] for i in (column, row)]
        axis.set(xlabel=labels[0], ylabel=labels[1])
        axis.locator_params(nbins=3)
        axis.tick_params(labelsize=8)
        axis.label_outer(remove_inner_ticks=True)
    return figure


def ranks(draws: Draws) -> Figure:
    bins, (chains, length) = 12, draws.unconstrained.shape[:2]
    figure, axes = panels(len(draws.space.names), columns=5 if len(draws.space.names) > 8 else 4, height=1.6)
    for axis, name, z in zip(axes, draws.space.names, np.moveaxis(draws.unconstrained, -1, 0), strict=True):
        ranked = scipy.stats.rankdata(z).reshape(z.shape) / z.size
        for chain, row in enumerate(ranked):
            counts, edges = np.histogram(row, bins, (0, 1))
            axis.stairs(chain + 0.5 * counts * bins / length, edges, baseline=chain, fill=True, alpha=0.7)
        axis.hlines(np.arange(chains) + 0.5, 0, 1, color="black", lw=0.5)
        axis.set(xticks=[], yticks=[])
        axis.set_title(name, fontsize=10)
    return figure


def has_energies(run: Calibration) -> bool:
    """Whether NUTS made the draws, and recorded its energy."""
    return not run.spec.is_staged and bool(
        np.isfinite(modes_of(run)[0].group("sample_stats")["energy"]).all()
    )


def energy(draws: Draws) -> Figure:
    levels = draws.group("sample_stats")["energy"]
    figure, (axis,) = panels(1, width=6.0, height=2.3)
    density(axis, "", levels - levels.mean(), color=BLUE, fill=True, alpha=0.4, label="marginal")
    density(axis, "", np.diff(levels, axis=1), color=ORANGE, lw=1.4, label="from draw to draw")
    axis.set(xlabel="energy", yticks=[])
    axis.legend(frameon=False, fontsize=9)
    return figure
