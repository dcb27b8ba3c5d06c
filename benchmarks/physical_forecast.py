"""How well does the physical side forecast the next month's variance, beside GJR-GARCH?

    python benchmarks/physical_forecast.py closes.csv RUN...

Each RUN is a physical run, or a calibration with closes. Its draws are held, and its filter runs on through the years
after its last close. GJR-GARCH(1,1), from the package arch, is fitted to the same returns and held likewise. Every 21
trading days, which is 30 calendar days, both forecast the mean variance of the next 21 returns.
"""

import argparse

import numpy as np
import pandas as pd
from arch import arch_model
from physical_coverage import moved_origin

import marketron_bayes as mb
from marketron_bayes.analysis.wedge.measures import at_row, from_closes
from marketron_bayes.analysis.wedge.premium import physical_variance
from marketron_bayes.dynamics.params import unchecked
from marketron_bayes.model.history.filter import MemoryGrid, filter_memory
from marketron_bayes.runs.stored import history_of
from marketron_bayes.runtime import cache_compiled_code

MONTH, DRAWS, LEVELS, PATHS = 21, 20, 8, 64
WIDE = MemoryGrid(128)  # the years ahead may hold a crisis that the window did not


def marketron(run: mb.PhysicalRun, x: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """The mean over draws, and over quantiles of the memory's law after the close of each origin."""
    history, columns, rng = history_of(run)._replace(x=x), from_closes(run), np.random.default_rng(0)
    forecasts, month = np.zeros(len(origins)), np.array([MONTH * history.dt])
    for row in np.linspace(0, len(columns["mu"]) - 1, DRAWS).astype(int):
        p = at_row(columns, row)
        nodes, weights = map(np.asarray, filter_memory(p, history, WIDE)[:2])
        for index, day in enumerate(origins):
            here = vars(moved_origin(p, x[day])) | {"sigma_z": np.float64(0.0)}  # the ramp of fbar is over
            for y in nodes[
                np.searchsorted(weights[day].cumsum(), (np.arange(LEVELS) + rng.random()) / LEVELS * 0.999999)
            ]:
                forecasts[index] += physical_variance(
                    unchecked(here | {"y_0": y}), month, PATHS, history.carry, rng
                )[0][0]
    return forecasts / (DRAWS * LEVELS)


def forecasts(run: mb.PhysicalRun, closes: pd.Series, years: float) -> pd.DataFrame:
    closes = closes[run.summary["start"] : pd.Timestamp(run.until) + pd.Timedelta(days=365.25 * years)]
    x, seen, dt = np.log(closes.to_numpy() / closes[run.until]), run.summary["returns"], history_of(run).dt
    returns, origins = np.diff(x), np.arange(seen, len(x) - MONTH, MONTH)
    garch = arch_model(100 * returns, p=1, o=1, q=1).fit(last_obs=seen, disp="off")
    ahead = garch.forecast(horizon=MONTH, start=seen - 1, reindex=True).variance.to_numpy()
    return pd.DataFrame(
        {
            "fitted until": run.until,
            "realized": [np.mean(returns[day : day + MONTH] ** 2) / dt for day in origins],
            "Marketron": marketron(run, x, origins),
            "GJR-GARCH": ahead[origins - 1].mean(axis=1) / 1e4 / dt,  # row i is made after return i
            "last month": [np.mean(returns[day - MONTH : day] ** 2) / dt for day in origins],
        }
    )


def forecast_scores(table: pd.DataFrame) -> dict[str, float]:
    """QLIKE, which noise in the realized variance does not bias, and errors in vol points. Lower is better."""
    row, losses = {"months": len(table)}, {}
    for name in ("Marketron", "GJR-GARCH", "last month"):
        ratio, missed = table["realized"] / table[name], 100 * (table[name] ** 0.5 - table["realized"] ** 0.5)
        losses[name] = ratio - np.log(ratio) - 1
        row |= {f"{name} QLIKE": losses[name].mean(), f"{name} RMSE": np.sqrt(np.mean(missed**2))}
        row |= {f"{name} bias": missed.mean()}
    gap = losses["Marketron"] - losses["GJR-GARCH"]
    return row | {"QLIKE less GARCH's": gap.mean(), "its standard error": gap.sem()}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("closes")
    parser.add_argument("runs", nargs="+")
    parser.add_argument("--years", type=float, default=5.0, help="how far beyond each run")
    args = parser.parse_args()
    cache_compiled_code()
    closes = mb.load_closes(args.closes)
    table = pd.concat([forecasts(mb.load_physical_run(folder), closes, args.years) for folder in args.runs])
    rows = {until: forecast_scores(own) for until, own in table.groupby("fitted until")} | {
        "all": forecast_scores(table)
    }
    print(pd.DataFrame(rows).round(3).to_string())


if __name__ == "__main__":
    main()
