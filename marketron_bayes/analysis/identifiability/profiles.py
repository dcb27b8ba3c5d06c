"""Profile likelihoods of a residual function: the least half sum of squares with one coordinate held."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import scipy.stats

Residuals = Callable[[np.ndarray], np.ndarray]
THRESHOLD = scipy.stats.chi2.ppf(0.9, 1) / 2  # A 90% interval ends where the profile has risen this much.
MAX_STEPS = 24


def minimize(
    residuals: Residuals, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, float]:
    """The least-squares optimum within the bounds, and half its sum of squares."""
    if not len(start):
        return start, float(np.sum(residuals(start) ** 2) / 2)
    start = np.clip(start, lower, upper)
    best = scipy.optimize.least_squares(residuals, start, bounds=(lower, upper), ftol=1e-6, max_nfev=40)
    return best.x, float(best.cost)


def profile(
    residuals: Residuals, optimum: np.ndarray, index: int, lower: np.ndarray, upper: np.ndarray
) -> dict[str, Any]:
    """The rise in minus log likelihood along coordinate `index`, and the 90% interval.

    An end of the interval is None where the profile stays under the threshold all the way to the bound.
    """
    cost = float(np.sum(residuals(optimum) ** 2) / 2)
    left, right = (_one_side(residuals, optimum, cost, index, side, lower, upper) for side in (-1, 1))
    grid, costs = np.array([*left[::-1], (optimum[index], cost), *right]).T
    rise, best = costs - costs.min(), int(np.argmin(costs))
    return {
        "grid": grid,
        "rise": rise,
        "lower": _crossing(grid[best::-1], rise[best::-1]),
        "upper": _crossing(grid[best:], rise[best:]),
    }


def _one_side(
    residuals: Residuals,
    optimum: np.ndarray,
    cost: float,
    index: int,
    side: int,
    lower: np.ndarray,
    upper: np.ndarray,
) -> list[tuple[float, float]]:
    """(position, cost) on one `side` of the optimum. Each step adds about 0.25 to the square root of the rise."""
    others, position = np.delete(optimum, index), optimum[index]
    bounds = np.delete(lower, index), np.delete(upper, index)
    end = upper[index] if side > 0 else lower[index]
    step, root_rise = 0.02 * (upper[index] - lower[index]), 0.0
    points: list[tuple[float, float]] = []

    def holding(at: float, rest: np.ndarray) -> np.ndarray:
        return residuals(np.insert(rest, index, at))

    for _ in range(MAX_STEPS):
        if side * (end - position) < 1e-9 or root_rise**2 > 2.5 * THRESHOLD:
            break
        trial = position + side * min(step, abs(end - position))
        moved, trial_cost = minimize(functools.partial(holding, trial), others, *bounds)
        gained = np.sqrt(max(trial_cost - cost, 0.0)) - root_rise
        step *= np.clip(0.25 / max(abs(gained), 1e-9), 0.02, 2.0)
        if gained < 0.6:  # A longer step would leave a gap in the curve, so it is tried again shorter.
            others, position, root_rise = moved, trial, root_rise + gained
            points.append((position, trial_cost))
    return points


def _crossing(grid: np.ndarray, rise: np.ndarray) -> float | None:
    """Where the rise first reaches THRESHOLD. Its square root is interpolated, which is exact for a linear model."""
    beyond = np.flatnonzero(rise > THRESHOLD)
    if not len(beyond):
        return None
    pair = slice(beyond[0] - 1, beyond[0] + 1)
    return float(np.interp(np.sqrt(THRESHOLD), np.sqrt(rise[pair]), grid[pair]))
