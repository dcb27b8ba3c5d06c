"""What a posterior says about the history: filtered states, residuals, and what was learned."""

from functools import cache
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from marketron_bayes.dynamics.coefficients import volatility
from marketron_bayes.posterior.physical.filter import Grid, History, filter_memory
from marketron_bayes.posterior.physical.model import DERIVED, PRIORS, values_at
from marketron_bayes.posterior.physical.start import params_at
from marketron_bayes.posterior.priors import contraction_label, implied_scores

LEVELS = {"lower": 0.05, "median": 0.5, "upper": 0.95}
REPLAYS = 20  # draws on which the filter is run again
LAGS = 10


def _bands(nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Daily quantiles, pooled over draws, of `weights` (draw, day, node) on `nodes` (draw, node)."""
    order = np.argsort(nodes, axis=None)
    cdf = np.cumsum(np.concatenate(list(weights), axis=1)[:, order], axis=1) / len(nodes)
    return np.array([np.interp(list(LEVELS.values()), day, nodes.ravel()[order]) for day in cdf])


def replay(scores: np.ndarray, history: History, grid: Grid, dates: pd.Index) -> tuple[xr.Dataset, float]:
    """Each day's forecast from the days before, and the log likelihood's RMS change on a finer grid."""
    flat = scores.reshape(-1, scores.shape[-1])
    draws = [params_at(flat[index]) for index in np.linspace(0, len(flat) - 1, REPLAYS, dtype=int)]
    runs = [filter_memory(p, history, grid) for p in draws]
    pairs = list(zip(draws, runs, strict=True))
    errors = [
        filter_memory(p, history, grid.refined()).log_likelihood - run.log_likelihood for p, run in pairs
    ]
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
    return xr.Dataset(filtered, coords=coords), float(np.sqrt(np.mean(np.square(errors))))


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


@cache
def prior_values() -> dict[str, np.ndarray]:
    """A large fixed sample of every parameter under the prior."""
    scores = np.random.default_rng(0).standard_normal((40_000, len(PRIORS)))
    return jax.device_get(values_at(scores))


def describe(scores: np.ndarray) -> dict[str, dict[str, Any]]:
    """Per parameter: median, 90% interval, and the contraction of its normal score with a label for it."""
    values, prior = jax.device_get(values_at(scores)), prior_values()
    normal = dict(zip(PRIORS, np.moveaxis(scores, -1, 0), strict=True))
    for name in DERIVED:
        normal[name] = implied_scores(values[name], prior[name])
    table: dict[str, dict[str, Any]] = {}
    for name, score in normal.items():
        contraction = float(1 - np.var(score))
        quantiles = {level: float(np.quantile(values[name], share)) for level, share in LEVELS.items()}
        table[name] = quantiles | {"contraction": contraction, "label": contraction_label(contraction)}
    # fbar is what `sharpe` leaves over. Beside its wide implied prior it can look better known than that.
    table["fbar"]["label"] = contraction_label(min(table[name]["contraction"] for name in ("fbar", "sharpe")))
    return table
