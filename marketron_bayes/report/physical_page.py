"""The sections and figures of a physical run."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from marketron_bayes.analysis.closes.physical_summary import SIGNIFICANCE, outdated
from marketron_bayes.analysis.closes.residuals import LAGS, autocorrelation
from marketron_bayes.analysis.words import with_interval
from marketron_bayes.dynamics.parameter_table import ROWS
from marketron_bayes.model.long_history.models import SIGMA_Z
from marketron_bayes.report import long_history_page
from marketron_bayes.report.page import BLUE, GREY, ORANGE, Section, panels
from marketron_bayes.report.provenance import DERIVED
from marketron_bayes.report.tables import ENDS, by_name, readable
from marketron_bayes.runs.stored import PhysicalEstimate, variant_of

METHODS = {
    "distribution": "Kolmogorov-Smirnov",
    "skew_and_tails": "Jarque-Bera",
    "autocorrelation": f"Ljung-Box, {LAGS} lags",
    "volatility_clustering": f"Ljung-Box on squares, {LAGS} lags",
}


def _unrounded_table(run: PhysicalEstimate) -> pd.DataFrame:
    return by_name(run.summary["parameters"])[["parameter", *ENDS, "contraction", "label"]]


def parameter_table(run: PhysicalEstimate) -> pd.DataFrame:
    """One row a parameter: posterior median, 90% interval, contraction and label."""
    return readable(_unrounded_table(run))


def priors_of(run: PhysicalEstimate) -> list[str]:
    """The prior of each parameter in the summary, in words."""
    return [str(variant_of(run).priors.get(name, DERIVED)) for name in run.summary["parameters"]]


def marginals_figure(run: PhysicalEstimate) -> Figure:
    prior, draws = variant_of(run).space.prior_sample(), run.draws
    figure, axes = panels(len(draws), columns=5, height=2.0)
    for axis, (name, values) in zip(axes, draws.items(), strict=True):
        low, high = np.quantile(values, [0.002, 0.99])
        edges = np.linspace(low - (high - low) / 3, high + (high - low) / 3, 36)
        for sample, color, fill in ((values, BLUE, True), (prior[name], ORANGE, False)):
            axis.stairs(np.histogram(sample, edges)[0] / sample.size, edges, color=color, fill=fill)
        axis.set_title(name, fontsize=10)
        axis.set_yticks([])
    figure.legend(["posterior", "prior"], loc="outside lower center", ncols=2, frameon=False)
    return figure


def states_figure(run: PhysicalEstimate) -> Figure:
    filtered = run.filtered
    figure, (price, memory, vol) = panels(3, columns=1, height=2.2)
    dates, returns = filtered["date"].to_numpy(), filtered["log_return"].to_numpy()
    price.plot(dates, np.cumsum(returns) - returns.sum(), color=BLUE, linewidth=1)
    price.set_ylabel("log price x")
    for axis, name, scale, label in (
        (memory, "memory", 1, "memory y - ybar"),
        (vol, "volatility", 100, "volatility, %"),
    ):
        lower, median, upper = scale * filtered[name].to_numpy().T
        axis.fill_between(dates, lower, upper, color=BLUE, alpha=0.25, linewidth=0)
        axis.plot(dates, median, color=BLUE, linewidth=0.9)
        axis.set_ylabel(label)
    a_year = len(dates) * 365 / ((dates[-1] - dates[0]) / np.timedelta64(1, "D"))
    realized = 100 * np.sqrt(a_year * pd.Series(returns**2).rolling(21, center=True).mean())
    vol.plot(dates, realized, color=ORANGE, linewidth=1, label="realized over the 21 days around")
    vol.set_ylim(bottom=0)
    vol.legend(frameon=False, fontsize=8)
    return figure


def residuals_figure(run: PhysicalEstimate) -> Figure:
    filtered = run.filtered
    figure, (quantiles, plain, squared) = panels(3, height=3.0)
    residual, lags = filtered["residual"].to_numpy(), np.arange(1, 21)
    quantiles.axline((0, 0), slope=1, color=GREY, linewidth=1)
    quantiles.plot(*stats.probplot(residual, fit=False), ".", color=BLUE, markersize=4)
    quantiles.set(xlabel="normal quantile", ylabel="residual")
    for axis, series, name in ((plain, residual, "residuals"), (squared, residual**2, "squared residuals")):
        axis.axhspan(
            -1.96 / residual.size**0.5, 1.96 / residual.size**0.5, color=GREY, alpha=0.25, linewidth=0
        )
        axis.bar(lags, autocorrelation(series, lags.size), color=BLUE, width=0.6)
        axis.set(xlabel="lag, days", ylabel=f"autocorrelation of {name}", xticks=[1, 5, 10, 15, 20])
    return figure


def _opening(run: PhysicalEstimate) -> list[str]:
    summary = run.summary
    sigma0, rho, mu, sharpe = (summary["parameters"][name] for name in ("sigma0", "rho", "mu", "sharpe"))
    return [
        f"With the memory at rest, volatility is {sigma0['median']:.1%}. The memory halves in "
        f"{365 * np.log(2) / mu['median']:.0f} calendar days, and its correlation with the price is "
        f"{rho['median']:.2f} (90% interval {rho['lower']:.2f} to {rho['upper']:.2f}). The Sharpe ratio "
        f"at the last close, with the memory at rest, is {sharpe['median']:.2f} ({sharpe['lower']:.2f} "
        f"to {sharpe['upper']:.2f}).",
        f"The log price x is measured from the close of {run.until}. The rate less the dividend yield is "
        f"taken as {summary['carry']:.2%} throughout; an error in it moves fbar by as much.",
    ]


def result(run: PhysicalEstimate) -> Section:
    summary = run.summary
    divergences = "" if run.has_signal else f" and {summary['divergences']} divergences"
    return Section(
        title="Result",
        conclusion=[
            *(long_history_page.opening(run) if run.has_signal else _opening(run)),
            f"The diagnostics {'passed' if summary['converged'] else 'FAILED, so do not rely on this run'}: "
            f"R-hat is at most {summary['max_r_hat']:.3f}, with a bulk ESS of at least "
            f"{summary['min_ess_bulk']:.0f}{divergences}. A finer grid moves the log "
            f"likelihood by {summary['filter_error']:.2g}.",
        ],
        warnings=[*outdated(summary), *summary["warnings"]],
    )


def parameters(run: PhysicalEstimate) -> Section:
    table = _unrounded_table(run)
    table = table.assign(prior=priors_of(run), meaning=[ROWS[name].label for name in table["parameter"]])
    openings = {
        "identified": "The closes determine",
        "weak": "They only narrow",
        "prior-dominated": "The prior sets",
    }
    groups = {opening: table["parameter"][table["label"] == label] for label, opening in openings.items()}
    unseen = (
        "sigma_z and k only set how fast the averaged signal rises to fbar, which it has long done in a history of "
        "years. So sigma_z keeps its prior, and k is not estimated."
    )
    if run.has_signal:
        unseen = f"Prices see only the product of b2 and sigma_z, so sigma_z is held at {SIGMA_Z:g}."
    return Section(
        title="What the closes determine",
        conclusion=[
            " ".join(f"{opening}: {', '.join(names)}." for opening, names in groups.items() if len(names)),
            "Contraction is the share of the prior's variance that the data remove, on a scale on which each prior is "
            f"standard normal. {unseen}",
        ],
        tables={"The posterior and the priors": table},
    )


def states(run: PhysicalEstimate) -> Section:
    vol = run.filtered["volatility"].sel(level="median").to_series()
    last = f"Going into the last day it is {vol.iloc[-1]:.1%}"
    if today := run.summary.get("today"):
        last = f"After the last close it is {with_interval(today['volatility'], '.1%')}"
    return Section(
        title="Memory and volatility",
        conclusion=[
            f"Filtered volatility ranges from {vol.min():.1%} to {vol.max():.1%}, its peak on "
            f"{vol.idxmax():%Y-%m-%d}. {last}."
        ],
    )


def residuals(run: PhysicalEstimate) -> Section:
    tests = run.summary["residual_p_values"]
    rows = [
        (name.replace("_", " "), METHODS[name], p_value, "fails" if p_value < SIGNIFICANCE else "passes")
        for name, p_value in tests.items()
    ]
    table = pd.DataFrame(rows, columns=["check", "test", "p-value", "result"])
    return Section(
        title="Residuals",
        conclusion=[
            f"The residuals pass {(table['result'] == 'passes').sum()} of {len(table)} checks at the "
            f"{SIGNIFICANCE:.0%} level. A residual is a day's return as a quantile of that day's forecast, "
            "mapped to the normal scale. If the model is right, they are independent standard normals."
        ],
        tables={"Tests of the residuals": table},
    )
