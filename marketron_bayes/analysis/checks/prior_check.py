"""The prior predictive check: do a spec's priors make surfaces like the market's?"""

from pathlib import Path
from typing import Any

import numpy as np

from marketron_bayes.analysis.checks.result import PriorCheckResult
from marketron_bayes.analysis.wedge.wedge import IMPLAUSIBLE_SHARPE
from marketron_bayes.analysis.words import listing, with_interval
from marketron_bayes.dynamics.coefficients import market_price_of_risk
from marketron_bayes.errors import InputError
from marketron_bayes.market.smiles.plausibility import refuse_volatility_index
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.prior_predictive import prior_surfaces
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import as_params
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.model.staged import with_dynamics
from marketron_bayes.parallel import in_threads
from marketron_bayes.runs.draws import band
from marketron_bayes.runs.stored import PhysicalEstimate
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.storage import plain

FEWEST_DRAWS = 50
# The market lies in the prior's tail if less than TAIL_SHARE of the draws reach it, to within the noise of quotes.
TAIL_SHARE, QUOTE_NOISE_VOL_POINTS = 0.025, 0.25
LOW_COVERAGE = 0.5
# For each feature of a surface: its name in prose, and the parameters that mostly set it.
FEATURES = {
    "level": ("the level", "sigma0, and today's memory"),
    "term_slope": ("the term slope", "mu, the vol of vol, and today's memory"),
    "short_skew": ("the short skew", "rho, tilt, and the vol of vol"),
    "long_skew": ("the long skew", "rho, mu, and the feedback"),
}


def prior_check(
    surface: Surface,
    spec: Spec | str | Path | dict | None = None,
    *,
    physical_run: PhysicalEstimate | str | Path | None = None,
    draws: int = 400,
    seed: int = 0,
) -> PriorCheckResult:
    """Draw surfaces from a spec's priors, before any sampling, and compare them with the market's; see docs/checks.md.

    Args:
        surface: The quotes, from `load_surface`.
        spec: As in `calibrate`.
        physical_run: For the spec `staged` alone: the long history, or its folder, that gives the dynamics.
        draws: How many surfaces to draw.
        seed: Seeds them.

    Returns:
        The `coverage` of the quotes by their 90% bands, which are in `prior_quotes`; where the market's level, term
        slope and skews lie among those of the prior, as `features`; the prior's `sharpe_ratio`; and a `conclusion` and
        `warnings` in words. `plot(result, "prior_predictive")` draws it.

    Example:
        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
        >>> surface = mb.simulate_surface(p, maturities=(0.06, 0.2, 0.45))
        >>> too_high = {"parameters": {"sigma0": {"prior": "lognormal", "median": 0.5, "sigma": 0.2}}}
        >>> mb.prior_check(surface, too_high, draws=50)["features"]["level"]["share_below_market"]
        0.0
    """
    if not isinstance(surface, Surface):
        raise InputError(
            f"prior_check needs a Surface, not {type(surface).__name__}. Pass it through load_surface."
        )
    if draws < FEWEST_DRAWS or seed < 0:
        raise InputError(
            f"--draws must be at least {FEWEST_DRAWS} and --seed at least 0, not {draws} and {seed}."
        )
    refuse_volatility_index(surface.underlying)
    rng = np.random.default_rng(seed)
    problem, z = _prior_draws(surface, load_spec(spec).with_vix(False), physical_run, draws, rng)
    cache_compiled_code()
    z, vols, quotes = prior_surfaces(problem, z, np.array(in_threads(problem.quote_vols, z)), rng)

    lower, upper = np.quantile(quotes, [0.25, 0.75], axis=0)
    table = surface.quotes[["expiry", "T", "strike", "log_moneyness", "iv"]].assign(
        **band(quotes), lower_quartile=lower, upper_quartile=upper
    )
    market, points = features(surface, surface.column("iv")), as_params(problem.space.values(z))
    sharpe_ratios = market_price_of_risk(points, 0.0, 0.0, points.value("y_0"))
    result = {
        "coverage": table["iv"].between(table["lower"], table["upper"]).mean(),
        "features": {
            name: {"market": market[name], **band(drawn)}
            | {"share_below_market": np.mean(drawn < market[name]), "draws": drawn}
            for name, drawn in features(
                surface, vols
            ).items()  # without errors, which could excuse any misfit
        },
        "prior_quotes": table.to_dict("list"),
        "sharpe_ratio": band(np.broadcast_to(sharpe_ratios, draws)),
    }
    return PriorCheckResult(plain(_in_words(result, draws) | result))


def _prior_draws(
    surface: Surface,
    spec: Spec,
    history: PhysicalEstimate | str | Path | None,
    count: int,
    rng: np.random.Generator,
) -> tuple[Problem, np.ndarray]:
    """The problem on the coarsest grid, and draws z of its prior. A staged spec takes its dynamics from the history."""
    if isinstance(history, str | Path):
        history = PhysicalEstimate._load(history)
    pool = np.zeros((1, 0))
    if spec.is_staged:
        if not (isinstance(history, PhysicalEstimate) and history.has_signal):
            raise InputError(
                "The spec staged takes its dynamics from a long history of closes. Run physical with --signal, and "
                "give its folder as --physical-run."
            )
        spec, pool = with_dynamics(spec, history.draws)
    elif history is not None:
        raise InputError(
            "Only the spec staged takes its prior from a physical run here. Leave out --physical-run."
        )
    problem = Problem(surface, spec)
    z = rng.standard_normal((count, len(problem.space.names)))
    z[:, : pool.shape[1]] = rng.choice(pool, count)
    return problem, z


def features(surface: Surface, vols: np.ndarray) -> dict[str, np.ndarray]:
    """The features of surfaces `vols` (..., quote), in vol points. Those that the quotes cannot show are left out.

    The level is the first expiry's at-the-money vol, and the term slope is the last one's less that. A skew is the vol
    one of the market's at-the-money standard deviations below the forward, less that at the money.
    """
    T, k, expiries = surface.column("T"), surface.column("log_moneyness"), surface.expiries

    def vol_at(expiry: int, deviations: float) -> np.ndarray:
        maturity, atm_vol = expiries[["T", "atm_iv"]].iloc[expiry]
        rows, strike = maturity == T, deviations * atm_vol * np.sqrt(maturity)
        weights = [np.interp(strike, k[rows], unit) for unit in np.eye(rows.sum())]
        return 100 * vols[..., rows] @ weights

    found = {
        "level": vol_at(0, 0.0),
        "term_slope": vol_at(-1, 0.0) - vol_at(0, 0.0),
        "short_skew": vol_at(0, -1.0) - vol_at(0, 0.0),
        "long_skew": vol_at(-1, -1.0) - vol_at(-1, 0.0),
    }
    several = len(expiries) > 1
    has_puts = [(k[maturity == T] < 0).any() and (maturity == T).sum() > 1 for maturity in T[[0, -1]]]
    shown = (True, several, has_puts[0], several and has_puts[1])
    return {name: value for (name, value), is_shown in zip(found.items(), shown, strict=True) if is_shown}


def _is_in_tail(feature: dict[str, Any]) -> bool:
    low, high = np.quantile(feature["draws"], [TAIL_SHARE, 1 - TAIL_SHARE])
    return not low - QUOTE_NOISE_VOL_POINTS <= feature["market"] <= high + QUOTE_NOISE_VOL_POINTS


def _in_words(result: dict[str, Any], draws: int) -> dict[str, list[str]]:
    in_tail = {name: row for name, row in result["features"].items() if _is_in_tail(row)}
    names = listing([FEATURES[name][0] for name in in_tail or result["features"]])
    conclusion = [
        f"The market lies {'in the tail' if in_tail else 'within the bulk'} of the prior on {names}.",
        f"Of {draws} surfaces drawn from the prior, the central 90% at each quote hold {result['coverage']:.0%} of the "
        f"market's quotes. Under the prior, today's Sharpe ratio is {with_interval(result['sharpe_ratio'], '.2f')}.",
    ]
    warnings = []
    for name, row in in_tail.items():
        words, parameters = FEATURES[name]
        below = row["share_below_market"]
        side, share = ("above", below) if below > 0.5 else ("below", 1 - below)
        warnings.append(
            f"At {row['market']:.1f} vol points, {words} lies {side} that of {share:.1%} of the prior's surfaces. The "
            f"fit will be poor, or will press against the priors. Look at those of {parameters}, or try another "
            "--model."
        )
    if result["coverage"] < LOW_COVERAGE:
        warnings.append(
            "Most quotes lie outside the prior's 90% band. Check the priors against this market's vols."
        )
    if abs(result["sharpe_ratio"]["median"]) > IMPLAUSIBLE_SHARPE:
        warnings.append(
            f"Most of the prior has a Sharpe ratio beyond {IMPLAUSIBLE_SHARPE:g}, which no index has. Narrow the "
            "prior of the coupling c, or c_x, unless you mean to test such values."
        )
    return {"conclusion": conclusion, "warnings": warnings}
