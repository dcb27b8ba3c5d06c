"""The posterior predictive distribution of the market's vols: the model's vols, with its error added.

Both functions take the indices `rows` of posterior draws, which may repeat, and their `model_vols` (draw, option).
"""

import numpy as np

from marketron_bayes.market.surface import Surface
from marketron_bayes.model.error_model import ErrorModel
from marketron_bayes.model.error_surface import draw_errors, extrapolation_factors
from marketron_bayes.model.prior_predictive import LOWEST_VOL
from marketron_bayes.runs.draws import Draws


def vols_of_fitted_day(
    draws: Draws,
    rows: np.ndarray,
    model_vols: np.ndarray,
    T: np.ndarray,
    k: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """At maturities `T` and log-moneyness `k` of the run's own day, whose errors at the fitted quotes are known."""
    surface = draws.run.surface
    fitted = draws.vols.reshape(-1, len(surface))[rows]
    errors = draw_errors(surface, draws.run.spec.errors, fitted, draws.at(rows), T, k, rng)
    return _extrapolated(surface, model_vols + errors, T, k, rng)


def vols_of_another_day(
    draws: Draws, rows: np.ndarray, model_vols: np.ndarray, other: Surface, rng: np.random.Generator
) -> np.ndarray:
    """At the quotes of an `other` day, whose errors are new and of the size that the run found."""
    shape = (len(rows), len(other))
    errors = ErrorModel(other, draws.run.spec.errors).new_errors(shape, draws.at(rows), rng)
    T, k = other.column("T"), other.column("log_moneyness")
    return _extrapolated(draws.run.surface, model_vols + errors, T, k, rng)


def _extrapolated(
    fitted: Surface, vols: np.ndarray, T: np.ndarray, k: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    return np.maximum(vols, LOWEST_VOL) * extrapolation_factors(fitted, T, k, len(vols), rng)
