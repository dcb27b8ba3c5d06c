"""What a posterior says about the history: filtered states, and residuals."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from marketron_bayes.dynamics.coefficients import volatility
from marketron_bayes.model.history.filter import filter_memory
from marketron_bayes.model.history.returns import HistoryProblem
from marketron_bayes.model.space import as_params

LEVELS = {"lower": 0.05, "median": 0.5, "upper": 0.95}
FILTERED_DRAWS = 20  # The filter is run again on this many posterior draws.
LAGS = 10


def _bands(nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Daily quantiles, pooled over draws, of `weights` (draw, day, node) on `nodes` (draw, node)."""
    order = np.argsort(nodes, axis=None)
    cdf = np.cumsum(np.concatenate(list(weights), axis=1)[:, order], axis=1) / len(nodes)
    return np.array([np.interp(list(LEVELS.values()), day, nodes.ravel()[order]) for day in cdf])


def replay(problem: HistoryProblem, z: np.ndarray, dates: pd.Index) -> xr.Dataset:
    """The group `filtered`: each day's memory and volatility as forecast from the days before, and its residual."""
    flat, history = z.reshape(-1, z.shape[-1]), problem.history
    draws = [
        as_params(problem.space.values(flat[i]))
        for i in np.linspace(0, len(flat) - 1, FILTERED_DRAWS, dtype=int)
    ]
    runs = [filter_memory(p, history, problem.grid) for p in draws]
    pairs = list(zip(draws, runs, strict=True))
    weights = np.array([run.weights for run in runs])
    probability = np.clip(np.mean([run.probability for run in runs], axis=0), 1e-15, 1 - 1e-15)
    filtered = {
        "memory": (("date", "level"), _bands(np.array([run.y - p.ybar for p, run in pairs]), weights)),
        "volatility": (
            ("date", "level"),
            _bands(np.array([volatility(p, run.y) for p, run in pairs]), weights),
        ),
        "log_return": ("date", np.diff(history.x)),
        "residual": ("date", stats.norm.ppf(probability)),
    }
    coords = {"date": dates[1:].to_numpy("datetime64[ns]"), "level": list(LEVELS)}
    return xr.Dataset(filtered, coords=coords)


def autocorrelation(series: np.ndarray, lags: int) -> np.ndarray:
    """The sample autocorrelation at lags 1 to `lags`."""
    centred = series - series.mean()
    return np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]) / (centred @ centred)


def residual_tests(residual: np.ndarray) -> dict[str, float]:
    """p-values for the residuals being independent standard normals, as they are under the model."""

    def ljung_box(series: np.ndarray) -> float:
        n = series.size
        statistic = n * (n + 2) * np.sum(autocorrelation(series, LAGS) ** 2 / (n - np.arange(1, LAGS + 1)))
        return float(stats.chi2.sf(statistic, LAGS))

    return {
        "distribution": float(stats.kstest(residual, "norm").pvalue),
        "skew_and_tails": float(stats.jarque_bera(residual).pvalue),
        "autocorrelation": ljung_box(residual),
        "volatility_clustering": ljung_box(residual**2),
    }
