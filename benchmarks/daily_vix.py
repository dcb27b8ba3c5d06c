"""Does the model's VIX follow the published one, in the year after a calibration?

The parameters stay those of the calibration. Each day the memory is filtered from the closes up to that day, and the
VIX follows from it and from the index's level. The first table sets that beside two baselines. The second takes the
model's VIX apart: the volatility now, what reversion and feedback add over 30 days, and what the premium adds.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.analysis.prediction.predict import points_of
from marketron_bayes.dynamics.coefficients import volatility
from marketron_bayes.dynamics.params import unchecked
from marketron_bayes.model.history.filter import MemoryGrid, filter_memory
from marketron_bayes.model.history.window import as_history
from marketron_bayes.pricing.vix_pricer import vix_today
from marketron_bayes.report.page import BLUE, GREY, ORANGE, panels, shade
from marketron_bayes.runs.draws import band, draws_of
from marketron_bayes.runtime import cache_compiled_code

YEAR = pd.Timedelta(days=365)
DRAWS = 21
AVERAGED = 21  # returns
GRID = MemoryGrid(128)
NO_PREMIUM = {"c_x": np.float64(0), "fbar": np.float64(0)}


def model_days(
    points: list[mb.Params], closes: pd.Series, day: pd.Timestamp, spot: float
) -> dict[str, pd.DataFrame]:
    """Tables (day, draw) in index points. Each draw takes its own quantile of the memory's law."""
    window = closes[day - YEAR : day + YEAR]
    history = as_history(window, 0.0)
    x = np.log(window.to_numpy() / spot)
    history = history._replace(x=np.append(x, x[-1]))  # the filter gives the memory before each return
    later = window.index > day
    columns: dict[str, list] = {"model": [], "volatility": [], "no premium": [], "same draws": []}

    def vix(p: mb.Params, memory: np.ndarray) -> list[float]:
        states = zip(x[later], memory, strict=True)
        return [float(vix_today(unchecked(vars(p) | {"y_0": y}), level)) for level, y in states]

    for index, p in enumerate(points):
        found = filter_memory(p, history, GRID)
        nodes, weights = np.asarray(found.y), np.asarray(found.weights)[later]
        share = np.clip(index / (len(points) - 1), 0.01, 0.99)
        memory = np.array([np.interp(share, np.cumsum(own) - own / 2, nodes) for own in weights])
        columns["model"].append(vix(p, memory))
        if index % 5 == 2:  # the parts need fewer draws
            columns["volatility"].append(100 * np.asarray(volatility(p, memory)))
            columns["no premium"].append(vix(unchecked(vars(p) | NO_PREMIUM), memory))
            columns["same draws"].append(columns["model"][-1])
    return {name: pd.DataFrame(np.transpose(rows), window.index[later]) for name, rows in columns.items()}


def baselines(closes: pd.Series, published: pd.Series, day: pd.Timestamp) -> dict[str, pd.Series]:
    """Neither sees a VIX after `day`. A line through the year before puts the moving average on the VIX's scale."""
    realized = 100 * np.sqrt(252 * (np.log(closes).diff() ** 2).rolling(AVERAGED).mean())
    before = pd.concat([realized, published], axis=1, join="inner")[day - YEAR : day].dropna().to_numpy()
    slope, level = np.polyfit(*before.T, 1)
    return {"moving average": level + slope * realized, "no change": 0 * realized + published[:day].iloc[-1]}


def study(folder: Path, closes: pd.Series, published: pd.Series) -> dict:
    run = mb.load_run(folder)
    if run.spec.keeps_signal:
        raise SystemExit(f"{folder} keeps the signal, which the filter of closes averages out.")
    day = pd.Timestamp(run.surface.quoted_at[:10])
    tables = model_days(points_of(draws_of(run), DRAWS), closes, day, run.surface.spot)
    days = tables["model"].index.intersection(published.index)
    series = {name: table.mean(axis=1) for name, table in tables.items()} | baselines(closes, published, day)
    frame = pd.DataFrame(series | {"published": published}).loc[days]
    return {
        "run": folder.name,
        "day": day,
        "frame": frame,
        "band": band(tables["model"].loc[days].to_numpy(), 1),
    }


def errors(found: dict) -> dict[str, object]:
    frame, ends = found["frame"], found["band"]
    missed, changes = frame.sub(frame["published"], axis=0), frame.diff()
    row: dict[str, object] = {"run": found["run"], "days": len(frame)}
    for name in ("model", "moving average", "no change"):
        row[f"RMSE, {name}"] = f"{np.sqrt((missed[name] ** 2).mean()):.1f}"
    row["bias"] = f"{missed['model'].mean():+.1f}"
    for name in ("model", "moving average"):
        row[f"correlation of daily changes, {name}"] = f"{changes[name].corr(changes['published']):.2f}"
    return row | {"in the 90% band": f"{frame['published'].between(ends['lower'], ends['upper']).mean():.0%}"}


def parts(found: dict) -> dict[str, object]:
    mean = found["frame"].mean()
    return {
        "run": found["run"],
        "100 sigma(y)": f"{mean['volatility']:.1f}",
        "reversion and feedback": f"{mean['no premium'] - mean['volatility']:+.1f}",
        "premium": f"{mean['same draws'] - mean['no premium']:+.1f}",
        "model's VIX": f"{mean['same draws']:.1f}",
        "published": f"{mean['published']:.1f}",
    }


def draw(studies: list[dict], file: Path) -> None:
    figure, axes = panels(len(studies), columns=2, height=2.4)
    for axis, found in zip(axes, studies, strict=True):
        frame = found["frame"]
        months = (frame.index - found["day"]).days / 365 * 12
        shade(axis, months, found["band"], BLUE, "model, 90%")
        axis.plot(months, frame["moving average"], color=GREY, lw=1, label="moving average")
        axis.plot(months, frame["published"], color=ORANGE, lw=1, label="published VIX")
        axis.set_title(f"Calibrated on {found['day']:%Y-%m-%d}", fontsize=9)
    axes[0].legend(frameon=False, fontsize=8)
    figure.supxlabel("months after the calibration", fontsize=9)
    figure.savefig(file, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--closes", required=True, help="the index's daily closes")
    parser.add_argument("--published", required=True, help="the VIX's daily closes")
    parser.add_argument("--figure", type=Path, help="a picture to write")
    given = parser.parse_args()
    cache_compiled_code()
    series = mb.load_closes(given.closes), mb.load_closes(given.published)
    studies = [study(folder, *series) for folder in given.runs]
    print_table(map(errors, studies))
    print_table(map(parts, studies))
    if given.figure:
        draw(studies, given.figure)
