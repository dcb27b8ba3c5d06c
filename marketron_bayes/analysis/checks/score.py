"""Scores of a run on quotes that it has not seen, beside those of Heston's model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import lognorm, norm

from marketron_bayes.analysis.checks import heston, repricing, score_wording
from marketron_bayes.analysis.checks.result import ScoreResult
from marketron_bayes.analysis.prediction.market_vols import vols_of_another_day, vols_of_fitted_day
from marketron_bayes.dynamics.coefficients import volatility
from marketron_bayes.dynamics.params import Params
from marketron_bayes.errors import InputError
from marketron_bayes.market.load import Source, load_scoring_surface
from marketron_bayes.market.smiles.plausibility import refuse_volatility_index
from marketron_bayes.market.surface import Surface
from marketron_bayes.runs.draws import INTERVAL, band, draws_of
from marketron_bayes.runs.stored import Calibration, keep
from marketron_bayes.runtime import cache_compiled_code

PREDICTIVE_SAMPLES = 2000  # The posterior draws are repeated up to this many, each time with new errors.
CHECK_DRAWS, CHECK_DRAWS_WITH_SIGNAL = 24, 8  # These are for the score that every calibration gets.
SAME_EXPIRY = 0.1 / 365  # in years
FITTED_RANGE_MARGIN = 1.02  # A maturity within this factor of the fitted ones counts as among them.

HestonParameters = Mapping[str, float] | None


def score(
    run: Calibration,
    quotes: Surface | Source | None = None,
    *,
    refit_state: bool | None = None,
    draws: int = 32,
    seed: int = 0,
    **options: Any,
) -> ScoreResult:
    """Score a run on quotes that it has not seen, by expiry, beside Heston's model; see docs/checks.md.

    Args:
        run: A calibration. The result joins its `analyses`, as `score`.
        quotes: A `Surface`, or any source of `load_surface`. Of the run's own day, the quotes that it fitted are left
            out. By default they are the longer expiries that the run kept from its chain.
        refit_state: Whether to fit today's memory and signal, and Heston's `v0`, to these quotes first. Nothing else is
            ever refitted. By default that is done if the quotes are of another time than the run's.
        draws: How many posterior draws to price.
        seed: Seeds the model's errors.
        **options: Those of `load_surface`, for a source. Here `max_maturity` is three years by default.

    Returns:
        The errors, the coverage of the 90% intervals and the log predictive density, `overall` and for each of the
        `expiries`; the `predictions` of each quote; any refitted `state`; and a `conclusion` and `warnings` in words.

    Example:
        >>> import marketron_bayes as mb
        >>> truth = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
        >>> longer = mb.simulate_surface(truth, maturities=(0.75, 1.0))  # the run fitted up to 0.45 years
        >>> result = mb.score(mb.load_run("my-run"), longer, draws=8)
        >>> result.to_frame()[["T", "maturity", "quotes"]].values.tolist()
        [[0.75, 'longer', 10], [1.0, 'longer', 10]]
        >>> result["overall"]["rmse_vol_points"] < 0.5
        True
    """
    if not isinstance(run, Calibration):
        raise InputError(
            f"score needs a calibration, not {type(run).__name__}. Open its folder with load_run."
        )
    if draws < 2 or seed < 0:
        raise InputError(f"--draws must be at least 2 and --seed at least 0, not {draws} and {seed}.")
    surface = _quotes_to_score(run, quotes, options)
    is_fitted_day = not refit_state and _is_same_market(run.surface, surface)
    if is_fitted_day:
        surface = _without_fitted_quotes(run.surface, surface)
    cache_compiled_code()
    posterior = draws_of(run)
    rows = repricing.representative_rows(posterior, draws)
    points, benchmark, state = posterior.points(rows), _heston_parameters(run), {}
    if refit_state or (refit_state is None and not is_fitted_day):
        near = _quotes_for_the_state(run.surface, surface)
        points, before = repricing.with_refitted_state(posterior, points, near), points
        state = _state_table(before, points)
        benchmark = benchmark and heston.refit_variance(benchmark, near)
    result = {"quoted_at": surface.quoted_at, "source": surface.source, "state": state, "heston": benchmark}
    result |= scores_of(run, surface, rows, points, benchmark, is_fitted_day=is_fitted_day, seed=seed)
    return keep(
        run, ScoreResult, score_wording.in_words(run.surface, surface, result, is_fitted_day) | result
    )


def score_longer_expiries(run: Calibration, benchmark: HestonParameters) -> dict[str, Any] | None:
    """The scores on the longer expiries that the run kept, if any. It takes few draws, and compiles no new grid."""
    if (surface := _longer_expiries(run.surface)) is None:
        return None
    posterior = draws_of(run)
    count = CHECK_DRAWS_WITH_SIGNAL if run.spec.keeps_signal else CHECK_DRAWS
    rows = repricing.representative_rows(posterior, count)
    return scores_of(run, surface, rows, posterior.points(rows), benchmark, may_refine=False)


def scores_of(
    run: Calibration,
    surface: Surface,
    rows: np.ndarray,
    points: list[Params],
    benchmark: HestonParameters,
    *,
    is_fitted_day: bool = True,
    may_refine: bool = True,
    seed: int = 0,
) -> dict[str, Any]:
    """The scores on `surface` of the parameters `points`, which belong to the run's draws `rows`."""
    posterior, rng = draws_of(run), np.random.default_rng(seed)
    model, grid_error = repricing.audited_vols(posterior, surface, points, may_refine=may_refine)
    repeated = np.resize(np.arange(len(rows)), len(rows) * -(-PREDICTIVE_SAMPLES // len(rows)))
    if is_fitted_day:
        T, k = surface.column("T"), surface.column("log_moneyness")
        market = vols_of_fitted_day(posterior, rows[repeated], model[repeated], T, k, rng)
    else:
        market = vols_of_another_day(posterior, rows[repeated], model[repeated], surface, rng)

    predicted = surface.quotes[["expiry", "T", "strike", "log_moneyness", "iv"]].assign(
        model=model.mean(axis=0), **band(market), log_density=_log_densities(market, surface.column("iv"))
    )
    if benchmark:
        predicted["heston"] = heston.pricer(surface)(np.array([benchmark[name] for name in heston.NAMES]))
    return {
        "draws": len(rows),
        "pricing_error_bp": grid_error,
        "overall": _summary(predicted),
        "expiries": [
            {"expiry": smile["expiry"].iloc[0], "T": maturity, "maturity": _range_of(run.surface, maturity)}
            | _summary(smile)
            for maturity, smile in predicted.groupby("T")
        ],
        "predictions": predicted.drop(columns="expiry").to_dict("list"),
    }


def _log_densities(samples: np.ndarray, iv: np.ndarray) -> np.ndarray:
    """The log density of each vol, per vol point, under a lognormal with its samples' median and 90% width."""
    logs = band(np.log(100 * samples))
    sigma = (logs["upper"] - logs["lower"]) / np.ptp(norm.ppf(INTERVAL))
    return lognorm.logpdf(100 * iv, sigma, scale=np.exp(logs["median"]))


def _summary(predicted: pd.DataFrame) -> dict[str, Any]:
    def rmse(column: str) -> float:
        return 100 * float(np.sqrt(np.mean((predicted[column] - predicted["iv"]) ** 2)))

    return {
        "quotes": len(predicted),
        "rmse_vol_points": rmse("model"),
        "mean_error_vol_points": 100 * (predicted["model"] - predicted["iv"]).mean(),
        "heston_rmse_vol_points": rmse("heston") if "heston" in predicted else None,
        "coverage": predicted["iv"].between(predicted["lower"], predicted["upper"]).mean(),
        "half_width_vol_points": 50 * (predicted["upper"] - predicted["lower"]).mean(),
        "log_density": predicted["log_density"].mean(),
    }


def _range_of(fitted: Surface, T: float) -> str:
    maturities = fitted.column("T")
    if maturities.max() * FITTED_RANGE_MARGIN < T:
        return "longer"
    return "shorter" if maturities.min() / FITTED_RANGE_MARGIN > T else "within"


def _longer_expiries(fitted: Surface) -> Surface | None:
    if fitted.longer_quotes is None:
        return None
    longer = fitted.longer_quotes[[_range_of(fitted, T) == "longer" for T in fitted.longer_quotes["T"]]]
    return fitted.with_quotes(longer) if len(longer) else None


def _quotes_to_score(run: Calibration, quotes: Surface | Source | None, options: dict[str, Any]) -> Surface:
    if quotes is not None and not isinstance(quotes, Surface):
        return load_scoring_surface(quotes, options)
    if options:
        raise InputError(
            f"Only a file can be read or selected. Leave out {', '.join(options)}, or give the file."
        )
    if (surface := _longer_expiries(run.surface) if quotes is None else quotes) is None:
        raise InputError(
            "This run kept no longer expiries of its chain. Give a file of quotes to score it on."
        )
    refuse_volatility_index(surface.underlying)
    return surface


def _is_same_market(fitted: Surface, other: Surface) -> bool:
    """Whether both are of one moment, by their times or, where one is unknown, by their spots."""
    if fitted.quoted_at and other.quoted_at:
        return fitted.quoted_at == other.quoted_at
    return bool(np.isclose(fitted.spot, other.spot, rtol=1e-6))


def _without_fitted_quotes(fitted: Surface, surface: Surface) -> Surface:
    same_expiry = np.abs(surface.column("T")[:, None] - fitted.column("T")) < SAME_EXPIRY
    same_strike = np.isclose(surface.column("strike")[:, None], fitted.column("strike"), rtol=1e-6)
    if (seen := (same_expiry & same_strike).any(axis=1)).all():
        raise InputError(
            "The run has fitted all of these quotes, so they cannot test it. Select others, as with more --strikes, "
            "or give another day's chain. If these are of another day but have the same date, add --refit-state."
        )
    return surface.with_quotes(surface.quotes[~seen])


def _quotes_for_the_state(fitted: Surface, surface: Surface) -> Surface:
    """The quotes within the fitted maturities, or else those of the nearest expiry. The rest stay wholly unseen."""
    T, maturities = surface.column("T"), fitted.column("T")
    distance = np.abs(np.log(T / T.clip(maturities.min(), maturities.max())))
    return surface.with_quotes(surface.quotes[distance <= max(np.log(FITTED_RANGE_MARGIN), distance.min())])


def _state_table(before: list[Params], after: list[Params]) -> dict[str, dict[str, float]]:
    def state(point: Params) -> dict[str, float]:
        values = {"volatility": volatility(point, point.value("y_0")), "y_0": point.value("y_0")}
        return values | ({"theta_0": point.theta_0} if point.has_signal else {})

    fitted, refitted = (pd.DataFrame(map(state, points), dtype=float) for points in (before, after))
    return {name: {"fitted": fitted[name].median(), "refitted": refitted[name].median()} for name in fitted}


def _heston_parameters(run: Calibration) -> HestonParameters:
    """Heston's model fitted to the run's own quotes, which `check` has usually done already."""
    if not heston.available():
        return None
    return (run.analyses.get("checks", {}).get("heston") or heston.fit(run.surface))["parameters"]
