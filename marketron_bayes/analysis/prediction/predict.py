"""Prices, Greeks, densities and the VIX from a posterior."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from marketron_bayes.analysis.prediction import contracts
from marketron_bayes.analysis.prediction.market_vols import vols_of_fitted_day
from marketron_bayes.analysis.prediction.positions import position_premiums
from marketron_bayes.analysis.prediction.result import PredictResult
from marketron_bayes.analysis.vix.vix_fit import beside_market
from marketron_bayes.analysis.words import with_interval
from marketron_bayes.dynamics.coefficients import volatility
from marketron_bayes.dynamics.params import Params
from marketron_bayes.errors import InputError
from marketron_bayes.market.load import Source, load_vix_surface
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.spec import Vix
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing import accurate, black, valuation
from marketron_bayes.pricing.log_contract import mean_variance
from marketron_bayes.pricing.vix_law import CEILING
from marketron_bayes.runs.draws import Draws, band, draws_of
from marketron_bayes.runs.stored import Calibration, keep
from marketron_bayes.runtime import cache_compiled_code

VIX_HORIZON = 30 / 365
ERRORS_PER_DRAW = 20  # Each posterior draw is paired with this many draws of the model's error.
LARGE_POSITION = 100.0  # A position of more options than this gets a warning.
GREEKS = ("delta", "gamma", "correlation_hedge", "hedge")


def valued_at(points: list[Params], T: float, k: np.ndarray, market: dict[str, float]) -> valuation.Valuation:
    """`valuation.value` with a leading axis over draws."""
    rows = in_threads(lambda p: valuation.value(p, np.float64(T), k, market["r"], market["q"]), points)
    return valuation.Valuation(*(np.array(field) for field in zip(*rows, strict=True)))


def option_draws(
    points: list[Params], options: pd.DataFrame, spot: float, market: dict[str, float]
) -> tuple[dict[str, np.ndarray], valuation.Valuation]:
    """Price, vol and Greeks (draw, option) of options with one expiry, in the currency of `spot`.

    `hedge` is the stock that the writer holds against one option: delta, plus the hedge of the part of the
    hidden factors' noise that is correlated with the index, (rho C_y + rho_x_theta sigma_z C_theta) / (sigma S).
    """
    T, k = options["T"].iloc[0], np.log(options["strike"].to_numpy() / market["forward"])
    valued, unit = valued_at(points, T, k, market), market["discount"] * market["forward"]
    # By put-call parity, each option is the out-of-the-money one at its strike plus this many forwards.
    forwards = (options["type"] == "call").to_numpy() - 1.0 * (k >= 0)
    resolved = accurate.resolved(valuation.MEDIUM, k, valued.price, valued.scale[:, None])
    hedgeable = [
        (p.rho * by_y + p.rho_x_theta * by_signal) / float(volatility(p, p.value("y_0")))
        for p, by_y, by_signal in zip(points, valued.by_y, valued.by_signal, strict=True)
    ]
    draws = {
        "iv": black.implied_total_vol(np.broadcast_to(k, resolved.shape), valued.price * resolved)
        / np.sqrt(T),
        "intrinsic": unit * forwards * -np.expm1(k),
        "delta": unit * (valued.by_x + forwards) / spot,
        "gamma": unit * (valued.by_xx - valued.by_x) / spot**2,
        "correlation_hedge": unit * np.array(hedgeable) / spot,
    }
    draws["price"] = unit * valued.price * resolved + draws["intrinsic"]
    return draws | {"hedge": draws["delta"] + draws["correlation_hedge"]}, valued


def model_vix(points: list[Params], market: dict[str, float], ceiling: float = CEILING) -> np.ndarray:
    """The root of the expected variance over 30 days, for each draw: what the VIX's strip of options replicates."""
    variances = in_threads(lambda p: mean_variance(p, VIX_HORIZON, market["r"], market["q"], ceiling), points)
    return 100 * np.sqrt(np.array(variances)[:, 0])


def _density(valued: valuation.Valuation, T: float, market: dict[str, float]) -> dict[str, Any]:
    """The band of the risk-neutral density of the index at expiry."""
    x = np.linspace(-5, 3, 161) * market["atm_iv"] * np.sqrt(T)
    spacing = valuation.MEDIUM.prices.spacing
    curves = [
        np.nan_to_num(CubicSpline(nodes, mass / (scale * spacing), extrapolate=False)(x)).clip(0)
        for nodes, mass, scale in zip(valued.x, valued.mass, valued.scale, strict=True)
    ]
    level = market["forward"] * np.exp(x)
    return {"T": T, "level": level} | band(np.array(curves) / level)


def quoted_range(surface: Surface, T: float) -> tuple[float, float]:
    """The log strikes at `T` that lie as far from the money, for their maturity, as the furthest fitted ones."""
    reach = surface.column("log_moneyness") * np.sqrt(T / surface.column("T"))
    return reach.min(), reach.max()


def extrapolation(surface: Surface, T: float, k: float) -> str:
    """In which direction an option lies outside the fitted quotes, if any."""
    maturities, (low, high) = surface.column("T"), quoted_range(surface, T)
    outside = {
        "maturity": not 0.98 * maturities.min() <= T <= 1.02 * maturities.max(),
        "strike": not low - 1e-9 <= k <= high + 1e-9,
    }
    return " and ".join(name for name, beyond in outside.items() if beyond)


def with_model_error(
    draws: Draws, options: pd.DataFrame, model: dict[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The market's vol and price (draw, option), from the `option_draws` of options of any expiries.

    Each posterior draw gets ERRORS_PER_DRAW surfaces of error, and all options are read from the same ones.
    """
    surface, T, count = draws.run.surface, options["T"].to_numpy(), len(model["iv"])
    markets = {maturity: contracts.market_at(surface, maturity) for maturity in np.unique(T)}
    forward, discount = (np.array([markets[each][name] for each in T]) for name in ("forward", "discount"))
    k, repeated = np.log(options["strike"].to_numpy() / forward), np.tile(np.arange(count), ERRORS_PER_DRAW)
    vols = vols_of_fitted_day(draws, draws.rows(count)[repeated], model["iv"][repeated], T, k, rng)
    time_value = np.nan_to_num(discount * forward * black.otm_price(k, vols * np.sqrt(T)))
    return {"iv": vols, "price": time_value + model["intrinsic"]}


def _priced(
    draws: Draws, count: int, options: pd.DataFrame
) -> tuple[dict[str, np.ndarray], list[dict[str, Any]], list[np.ndarray]]:
    """What `priced` gives, and at each expiry the scale of each draw's price axis."""
    surface, points, parts, densities, scales = draws.run.surface, points_of(draws, count), [], [], []
    for T, group in options.groupby("T"):
        market = contracts.market_at(surface, T)
        of_expiry, valued = option_draws(points, group, surface.spot, market)
        parts.append(of_expiry)
        densities.append(_density(valued, T, market))
        scales.append(valued.scale)
    joined = {name: np.concatenate([of_expiry[name] for of_expiry in parts], axis=-1) for name in parts[0]}
    return joined, densities, scales


def priced(
    draws: Draws, count: int, options: pd.DataFrame
) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
    """The `option_draws` of options that are sorted by `T`, and the density at each of their expiries."""
    return _priced(draws, count, options)[:2]


def _positions(
    draws: Draws,
    count: int,
    options: pd.DataFrame,
    model: dict[str, np.ndarray],
    scales: list[np.ndarray],
    size: float,
    is_book: bool,
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The `position_premiums` of each option, and of the whole portfolio, which is netted within each expiry."""
    points, parts = points_of(draws, count), []
    vols = pd.DataFrame(model["iv"]).median().to_numpy()  # over the draws that resolve each option
    for (T, group), scale in zip(options.assign(vol=vols).groupby("T"), scales, strict=True):
        market = contracts.market_at(draws.run.surface, T)
        k = np.log(group["strike"].to_numpy(float) / market["forward"])
        quantities = group["quantity"].to_numpy(float) if is_book else None
        parts.append(
            position_premiums(points, scale, T, k, group["vol"].to_numpy(), quantities, market, size)
        )
    each = {name: np.concatenate([part[0][name] for part in parts]) for name in parts[0][0]}
    return each, {name: sum(part[1][name] for part in parts) for name in each}


def _described(
    model: dict[str, np.ndarray], with_error: dict[str, np.ndarray], premiums: dict[str, Any]
) -> dict[str, Any]:
    """The bands of prices, vols and Greeks from their draws (draw, ...), for a portfolio or for many options."""
    return (
        {name: band(model[name]) | {"with_model_error": band(with_error[name])} for name in with_error}
        | {name: band(model[name]) for name in GREEKS}
        | {name: np.median(model["price"], axis=0) + premium for name, premium in premiums.items()}
    )


def _of_option(described: Any, index: int) -> Any:
    """One option's entries of what `_described` gave for many."""
    if isinstance(described, dict):
        return {name: _of_option(part, index) for name, part in described.items()}
    return float(described[index])


def points_of(draws: Draws, count: int) -> list[Params]:
    """`count` evenly spread posterior draws, each as a `Params`."""
    return draws.points(draws.rows(count))


def predict(
    run: Calibration,
    *,
    strikes: Sequence[float] | None = None,
    expiries: Sequence[contracts.Expiry] | None = None,
    portfolio: str | Path | pd.DataFrame | None = None,
    vix: Surface | Source | None = None,
    size: float = 1.0,
    draws: int = 100,
    seed: int = 0,
) -> PredictResult:
    """Prices, vols, Greeks, densities and the VIX. The result joins `run.analyses`; see docs/predict.md.

    Args:
        run: A calibration.
        strikes: Index levels; each is priced at each expiry. By default four within the fitted range.
        expiries: Years, or ISO dates. By default the first, middle and last of the fit.
        portfolio: A table or CSV file of `expiry, strike, type, quantity`, in place of the two above.
        vix: VIX options of the same day, or their file, to set beside the model's; see docs/vix.md.
        size: The position for the writer's and the buyer's price, in options or portfolios.
        draws: How many posterior draws to price.
        seed: Seeds the model errors.

    Returns:
        Under `options`, each one's price, implied vol and Greeks with their 90% intervals; the same for any
        `portfolio`; the `densities` at each expiry; the model's `vix`; and a `conclusion` and `warnings` in words.

    Example:
        >>> import marketron_bayes as mb
        >>> result = mb.predict(mb.load_run("my-run"), strikes=[95], expiries=[0.2], draws=4)
        >>> option = result["options"][0]
        >>> option["type"], option["buyer_price"] < option["price"]["median"] < option["writer_price"]
        ('put', True)
    """
    if portfolio is not None and (strikes is not None or expiries is not None):
        raise InputError("Give a portfolio, or strikes and expiries, but not both.")
    if not (0 < size < np.inf and draws >= 2 and seed >= 0):
        raise InputError("--size must be positive, --draws at least 2 and --seed at least 0.")
    surface, posterior = run.surface, draws_of(run)
    options = (
        contracts.grid(surface, strikes, expiries)
        if portfolio is None
        else contracts.portfolio(surface, portfolio)
    )
    vix = None if vix is None else load_vix_surface(vix, beside=surface)
    cache_compiled_code()
    options = options.sort_values("T", kind="stable")
    model, densities, scales = _priced(posterior, draws, options)
    with_error = with_model_error(posterior, options, model, np.random.default_rng(seed))
    premiums, total_premiums = _positions(
        posterior, draws, options, model, scales, size, portfolio is not None
    )
    described, rows = _described(model, with_error, premiums), []
    forwards = {T: contracts.market_at(surface, T)["forward"] for T in options["T"].unique()}
    for i, option in enumerate(options.to_dict("records")):
        forward = forwards[option["T"]]
        outside = extrapolation(surface, option["T"], np.log(option["strike"] / forward))
        rows.append(option | {"forward": forward, "extrapolates": outside} | _of_option(described, i))
    ceiling = (run.spec.vix or Vix()).ceiling
    today = band(model_vix(points_of(posterior, draws), contracts.market_at(surface, VIX_HORIZON), ceiling))
    result: dict[str, Any] = {
        "size": size,
        "options": rows,
        "portfolio": None,
        "densities": densities,
        "vix": today | {"replicated": surface.chain_vix},
    }
    if portfolio is not None:
        quantity = options["quantity"].to_numpy()
        totals = {name: model[name] @ quantity for name in ("price", *GREEKS)}
        result["portfolio"] = _described(totals, {"price": with_error["price"] @ quantity}, total_premiums)
    words = _in_words(run, result, size * options["quantity"].abs().max())
    if vix is not None:
        market = beside_market(points_of(posterior, draws), vix, surface, ceiling)
        seen = (
            "This run fitted VIX quotes, so the test may be in sample."
            if run.vix
            else "This run has not seen the VIX's quotes."
        )
        words["conclusion"].insert(0, f"{seen} {market.pop('conclusion')[0]}")
        words["warnings"] += market.pop("warnings")
        result["vix_market"] = market
    return keep(run, PredictResult, words | result)


def _in_words(run: Calibration, result: dict[str, Any], position: float) -> dict[str, list[str]]:
    vix, options = result["vix"], result["options"]
    replicated = (
        f"The chain replicates {vix['replicated']:.2f}."
        if vix["replicated"]
        else "The chain is too thin to replicate it."
    )
    conclusion = [f"The model's 30-day VIX is {with_interval(vix, '.2f')}. {replicated}"]
    vols = [option["iv"] for option in options if np.isfinite(option["iv"]["median"])]
    if vols:
        half_width, half_width_with_error = (
            50 * np.median([each["upper"] - each["lower"] for each in bands])
            for bands in (vols, [iv["with_model_error"] for iv in vols])
        )
        shift = 100 * np.median([abs(iv["with_model_error"]["median"] - iv["median"]) for iv in vols])
        conclusion.append(
            f"A typical implied vol is uncertain by {half_width:.2f} vol points either way from the parameters. The "
            f"model's error, as the fitted quotes show it, moves it by {shift:.2f} and leaves it uncertain by "
            f"{half_width_with_error:.2f}. Greeks and the writer's and buyer's prices are the model's alone."
        )
    if total := result["portfolio"]:
        worth, alone = (
            with_interval(each, ".5g") for each in (total["price"]["with_model_error"], total["price"])
        )
        conclusion.insert(
            0, f"The portfolio is worth {worth}, the model's error included. The model alone gives {alone}."
        )
    warnings = []
    if count := sum(bool(option["extrapolates"]) for option in options):
        warnings.append(
            f"{count} of the options lie outside the fitted quotes, so they extrapolate. Read their intervals with "
            "the model's error: those of the parameters alone are far too narrow there."
        )
    if len(vols) < len(options):
        warnings.append(
            f"{len(options) - len(vols)} of the options are too far from the money for an implied vol."
        )
    if position > LARGE_POSITION:
        warnings.append(
            f"A position of {position:g} is too large for the pricer's grid, so the writer's and buyer's prices are "
            "rough. Lower --size."
        )
    if run.spec.size:
        warnings.append(
            f"The run matched quotes to prices at size {run.spec.size:g}, but `price` is the marginal one."
        )
    return {"conclusion": conclusion, "warnings": warnings}
