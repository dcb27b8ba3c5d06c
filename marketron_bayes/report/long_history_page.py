"""The sections and figures of a long history: both rates, the evidence on k = mu, and volatility's two parts."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from marketron_bayes.analysis.time_scales import wording
from marketron_bayes.analysis.words import with_interval
from marketron_bayes.model.long_history.models import RATE
from marketron_bayes.report.page import BLUE, GREY, ORANGE, Section, log_x, panels, shade
from marketron_bayes.report.tables import ENDS, by_name
from marketron_bayes.runs.stored import Calibration, PhysicalEstimate
from marketron_bayes.sampling.evidence import DECISIVE_FACTOR

Run = Calibration | PhysicalEstimate
HEADERS = {
    "start": "from",
    "until": "to",
    "returns": "returns",
    "log_bayes_factor_signal": "log Bayes factor for the signal",
    "log_bayes_factor_equal": "log Bayes factor for k = mu",
    "log_bayes_factor_error": "its error",
}


def has_long_history(run: Run) -> bool:
    return run.has_signal if isinstance(run, PhysicalEstimate) else run.long_history is not None


def _history(run: Run) -> PhysicalEstimate:
    history = run if isinstance(run, PhysicalEstimate) else run.long_history
    assert history is not None
    return history


def rates_in_words(run: PhysicalEstimate) -> str:
    mu, k = (with_interval(run.summary["parameters"][name], ".3g") for name in ("mu", "k"))
    return f"The memory relaxes at the rate mu = {mu} a year, and the signal at k = {k}."


def opening(run: PhysicalEstimate) -> list[str]:
    """The first paragraphs of a physical run that keeps the signal."""
    parameters = run.summary["parameters"]
    correlations = [with_interval(parameters[name], ".2f") for name in ("rho", "rho_x_theta")]
    if test := run.analyses.get("equilibrium"):
        verdict = f"Is it in equilibrium? {wording.finding(test)}"
    else:
        verdict = (
            f"Those are {wording.time_scales(run.summary['time_scales_in_days'])}. But rates that look apart are no "
            "test of k = mu. For that, run marketron-bayes equilibrium on this run, or mb.equilibrium(run)."
        )
    return [
        rates_in_words(run),
        verdict,
        f"With both factors at rest, volatility is {parameters['sigma0']['median']:.1%}. The price's correlation is "
        f"{correlations[0]} with the memory, and {correlations[1]} with the signal.",
    ]


def section(run: Run) -> Section:
    history = _history(run)
    summary, last = history.summary, history.after_close.isel(date=-1).sel(level="median")
    couplings = summary["couplings"]
    table = by_name(couplings["parameters"])[["parameter", *ENDS, "contraction", "label"]]
    return Section(
        title="The two time scales of volatility",
        conclusion=[
            rates_in_words(history),
            f"After the close of {history.until}, volatility is {float(last['volatility']):.1%}. The signal alone "
            f"would put it at {float(last['slow_volatility']):.1%}; the rest is the memory's own displacement.",
            f"These rates come from the closes of {summary['start']} to {history.until}, with no coupling of price "
            "and memory. A second fit adds both couplings, acting in proportion to the log price. Its feedback is "
            f"{with_interval(couplings['parameters']['feedback'], '.2f')}, and its log Bayes factor against the "
            f"first fit is {couplings['log_bayes_factor']:.1f}.",
        ],
        tables={"The couplings, from the second fit": table},
    )


def rates_figure(run: Run) -> Figure:
    draws = _history(run).draws
    figure, (axis,) = panels(1, width=7.0, height=2.6)
    rates = np.concatenate([draws["mu"], draws["k"]])
    edges = np.geomspace(min(0.3, rates.min()), max(300.0, rates.max()), 90)
    prior = edges * np.exp(RATE.shape.log_density(edges))
    axis.fill_between(edges, prior, color=GREY, alpha=0.35, lw=0, label="prior of both")
    for name, label, colour in (("mu", "mu, of the memory", BLUE), ("k", "k, of the signal", ORANGE)):
        density = np.histogram(np.log(draws[name]), np.log(edges), density=True)[0]
        axis.stairs(density, edges, color=colour, lw=1.4, label=label)
    log_x(axis)
    axis.set(xlabel="rate, a year", yticks=[], ylim=(0, None))
    axis.legend(frameon=False, fontsize=9)
    return figure


def parts_figure(run: Run) -> Figure:
    history = _history(run)
    figure, (slow, fast) = panels(2, columns=1, height=2.4)
    states, dates = history.after_close, history.after_close["date"].to_numpy()
    signal_is_slower = np.median(history.draws["k"] / history.draws["mu"]) < 1
    names = ("slow part", "fast part") if signal_is_slower else ("part", "rest")

    def band(name: str) -> dict[str, np.ndarray]:
        return {end: 100 * states[name].sel(level=end).to_numpy() for end in ENDS}

    slow.plot(dates, band("volatility")["median"], color=GREY, lw=0.5, label="volatility")
    shade(slow, dates, band("slow_volatility"), ORANGE, f"the {names[0]}, from the signal")
    shade(fast, dates, band("fast_volatility"), BLUE, f"the {names[1]}, from the memory's own noise")
    fast.lines[-1].set_linewidth(0.5)
    slow.set(ylabel="volatility, %", ylim=(0, None))
    fast.set(ylabel="vol points")
    for axis in (slow, fast):
        axis.legend(frameon=False, fontsize=8, loc="upper left")
    return figure


def evidence_figure(result: dict[str, Any]) -> Figure:
    figure, axes = panels(2, height=2.9)
    table, decisive = pd.DataFrame(result["by_length"]), math.log(DECISIVE_FACTOR)
    topics = (
        ("For the signal", 1, "log_bayes_factor_signal", "log_bayes_factor_signal_error"),
        ("Against k = mu", -1, "log_bayes_factor_equal", "log_bayes_factor_error"),
    )
    for axis, (title, sign, factor, error) in zip(axes, topics, strict=True):
        axis.axhspan(-decisive, decisive, color=GREY, alpha=0.3, lw=0, label="no verdict")
        for (returns, rows), colour in zip(table.groupby("returns", sort=False), (BLUE, ORANGE), strict=True):
            style: dict[str, Any] = {"color": colour, "marker": "o", "ms": 4, "label": f"{returns} returns"}
            axis.errorbar(rows["years"], sign * rows[factor], 2 * rows[error], **style)
        axis.set(title=title, xlabel=f"years of closes up to {result['history']['until']}", xlim=(0, None))
    axes[0].set_ylabel("log Bayes factor")
    axes[0].legend(frameon=False, fontsize=8)
    return figure


def evidence_tables(result: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """The factors on the whole history and on its halves, if the result is from closes."""
    if "tails" not in result:
        return {}
    rows = [result["history"] | row for row in result["tails"]] + result["halves"]
    table = pd.DataFrame(rows)[list(HEADERS)].rename(columns=HEADERS)
    return {"The evidence of the closes, and of each half of them": table}
