"""The memory and the signal through time, and the fast and slow parts of volatility that they make."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from marketron_bayes.analysis.closes.residuals import LEVELS
from marketron_bayes.dynamics.coefficients import volatility
from marketron_bayes.model.long_history.filter import SETS_AT_ONCE, Law, filter_states, last_law
from marketron_bayes.model.long_history.models import LongProblem
from marketron_bayes.model.space import as_params
from marketron_bayes.runtime import compiled

STATES_PER_DRAW = 4  # with SETS_AT_ONCE draws, that makes 256 states a day for the bands
_volatility = compiled(volatility)


def _states(law: Law, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The memory, and the signal's pull b2 theta on it, that two standard normals give under `law`."""
    memory_sd = np.sqrt(law.memory_variance)
    shared = law.covariance / memory_sd
    residual_sd = np.sqrt(np.maximum(law.pull_variance - shared**2, 0.0))
    return law.memory + memory_sd * first, law.pull + shared * first + residual_sd * second


def _pooled(law: Law, b2: np.ndarray) -> dict[str, np.ndarray]:
    """The moments of memory and signal over all the draws, which run along the last axis."""
    memory, signal = (state - state.mean(axis=1, keepdims=True) for state in (law.memory, law.pull / b2))
    memory_sd = np.sqrt(np.mean(law.memory_variance + memory**2, axis=1))
    signal_sd = np.sqrt(np.mean(law.pull_variance / b2**2 + signal**2, axis=1))
    return {
        "memory_mean": law.memory.mean(axis=1),
        "memory_sd": memory_sd,
        "signal_mean": np.mean(law.pull / b2, axis=1),
        "signal_sd": signal_sd,
        "correlation": np.mean(law.covariance / b2 + memory * signal, axis=1) / (memory_sd * signal_sd),
    }


def through_time(problem: LongProblem, points: np.ndarray, dates: pd.Index) -> tuple[xr.Dataset, xr.Dataset]:
    """A physical run's groups `filtered` and `after_close`, from some of the posterior's `points`.

    The slow part of volatility is its value at the memory that the signal alone leads one to expect,
    b2 theta / (k + mu). The fast part is the rest.
    """
    values = problem.model.space.values(points[np.linspace(0, len(points) - 1, SETS_AT_ONCE, dtype=int)])
    law, probability = filter_states(values, problem.history, problem.accuracy)
    # The same evenly spread normals serve every day, so that the bands do not jitter.
    even = stats.qmc.Sobol(2, seed=0).random(STATES_PER_DRAW * SETS_AT_ONCE)
    normals = stats.norm.ppf(even).reshape(SETS_AT_ONCE, STATES_PER_DRAW, 2).T[:, :, None]
    memory, pull = _states(law, *normals)
    p = as_params(values)
    whole, slow = (np.asarray(_volatility(p, p.ybar + z)) for z in (memory, pull / (p.k + p.mu)))
    bands = {
        name: np.quantile(each, list(LEVELS.values()), axis=(0, 2)).T
        for name, each in (("memory", memory), ("volatility", whole), ("slow", slow), ("fast", whole - slow))
    }
    days, by_level = dates.to_numpy("datetime64[ns]"), ("date", "level")
    residual = stats.norm.ppf(np.clip(probability.mean(axis=1), 1e-15, 1 - 1e-15))
    filtered = xr.Dataset(
        {name: (by_level, bands[name][:-1]) for name in ("memory", "volatility")}
        | {"log_return": ("date", np.diff(problem.history.x)), "residual": ("date", residual)},
        coords={"date": days[1:], "level": list(LEVELS)},
    )
    after_close = xr.Dataset(
        {name: ("date", moment) for name, moment in _pooled(law, values["b2"]).items()}
        | {"volatility": (by_level, bands["volatility"])}
        | {f"{name}_volatility": (by_level, bands[name]) for name in ("slow", "fast")},
        coords={"date": days, "level": list(LEVELS)},
    )
    return filtered, after_close


def after_last_close(problem: LongProblem, z: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """For each draw in `z` (chain, draw, parameter), one draw of `y` and `theta` given it and the returns."""
    values = problem.model.space.values(z.reshape(-1, z.shape[-1]))
    law = last_law(values, problem.history, problem.accuracy)
    memory, pull = _states(law, *rng.standard_normal((2, len(law.memory))))
    drawn = {"y": values["ybar"] + memory, "theta": pull / values["b2"]}
    return {name: state.reshape(z.shape[:2]) for name, state in drawn.items()}
