"""The variance risk premium: the expected mean variance under the pricing measure, less that under the physical one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from marketron_bayes.analysis.wedge.measures import SIDES, Arrays, Pairs, at_row
from marketron_bayes.analysis.words import with_interval
from marketron_bayes.dynamics import simulation
from marketron_bayes.dynamics.coefficients import variance
from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.market.smiles.vix import HORIZON
from marketron_bayes.market.surface import Surface
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing.log_contract import mean_variance
from marketron_bayes.pricing.vix_law import CEILING, counted_variance
from marketron_bayes.runs.draws import band
from marketron_bayes.runtime import compiled

TERMS = np.array([10, 60, 120, 240, 480, 960]) / 365
STEPS = 20  # from one term to the next
CRASHES = 0.1  # the share of the variance from strikes below half the forward that draws a warning
FROM_VIX = 1.0  # and the distance from the chain's own VIX, in vol points


def terms(horizon: float, between: bool = True) -> np.ndarray:
    """Today, 30 days and the horizon, and with `between` a few more. Each costs a solve of the PDE for every draw."""
    return np.union1d([0.0, HORIZON, horizon], TERMS[horizon > 1.25 * TERMS] if between else [])


@compiled
def _accrued(p: Params, times: Array, shocks: Array, carry: Value) -> tuple[Array, Array]:
    """The mean of the integral of sigma^2 up to each term, over antithetic pairs of paths, and its standard error."""
    walk = simulation.paths(p, times, jnp.concatenate([shocks, -shocks], axis=-1), carry=carry)
    local = counted_variance(p, walk.y, CEILING) / 100**2  # up to the same ceiling as on the options' side
    steps = (local[1:] + local[:-1]) / 2 * jnp.diff(times)[:, None]
    pairs = jnp.mean(jnp.stack(jnp.split(steps.cumsum(axis=0)[STEPS - 1 :: STEPS], 2, axis=1)), axis=0)
    return pairs.mean(axis=1), pairs.std(axis=1) / pairs.shape[1] ** 0.5


def physical_variance(
    p: Params, t: np.ndarray, paths: int, carry: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The expected mean variance up to each of `t`, which follow 0, and its Monte Carlo error."""
    times = np.interp(np.arange(STEPS * len(t) + 1) / STEPS, np.arange(len(t) + 1), np.append(0.0, t))
    shocks = rng.standard_normal((len(times) - 1, simulation.factors(p), paths))
    mean, error = _accrued(p, times, shocks, np.float64(carry))
    return np.asarray(mean) / t, np.asarray(error) / t


_today = compiled(lambda p: variance(p, p.value("y_0")))


def variances(pairs: Pairs, surface: Surface, t: np.ndarray, paths: int, rng: np.random.Generator) -> Arrays:
    """By draw and term. Each draw has shocks of its own, so that their error averages out of a median."""
    expiries, rngs = surface.expiries, rng.spawn(pairs.size)
    r, q = (np.interp(t[1:], expiries["T"], expiries[name]) for name in "rq")

    def one(row: int) -> Arrays:
        implied, physical = at_row(pairs.implied, row), at_row(pairs.physical, row)
        priced = np.array([mean_variance(implied, *term) for term in zip(t[1:], r, q, strict=True)])
        expected, error = physical_variance(physical, t[1:], paths, r[-1] - q[-1], rngs[row])
        return {
            "option_implied": np.append(_today(implied), priced[:, 0]),
            "physical": np.append(_today(physical), expected),
            "error": np.append(0.0, error),
            "crashes": np.append(0.0, priced[:, 1] / priced[:, 0]),
        }

    rows = in_threads(one, range(pairs.size))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def summarized(t: np.ndarray, drawn: Arrays, surface: Surface) -> dict[str, Any]:
    """Bands of annual variances, and at 30 days of their roots in vol points."""
    month, difference = int(np.searchsorted(t, HORIZON)), drawn["option_implied"] - drawn["physical"]
    vols = {side: 100 * np.sqrt(drawn[side][:, month]) for side in SIDES}
    vols["difference"] = vols["option_implied"] - vols["physical"]
    return {
        "t": t,
        **{side: band(drawn[side]) for side in SIDES},
        "difference": band(difference),
        "probability_positive": (difference > 0).mean(axis=0),
        "monte_carlo_error": np.median(drawn["error"], axis=0),
        "crash_share": np.median(drawn["crashes"], axis=0).clip(0.0),
        "at_30_days": {name: band(column) for name, column in vols.items()},
        "chain_vix": surface.chain_vix,
    }


def in_words(premium: dict[str, Any]) -> str:
    month, chance = premium["at_30_days"], np.interp(HORIZON, premium["t"], premium["probability_positive"])
    vix = f" The chain replicates a VIX of {premium['chain_vix']:.1f}." if premium["chain_vix"] else ""
    return (
        f"The variance risk premium at 30 days is {with_interval(month['difference'], '.1f')} vol points, and "
        f"positive with probability {chance:.2f}. The options price a volatility of "
        f"{with_interval(month['option_implied'], '.1f')}, and the physical measure expects "
        f"{with_interval(month['physical'], '.1f')}.{vix}"
    )


def is_extrapolated(surface: Surface) -> bool:
    """Whether the quotes lie all before 30 days, or all after."""
    return not surface.column("T").min() <= HORIZON <= surface.column("T").max()


def distance_from_vix(premium: dict[str, Any]) -> float:
    """The model's 30-day volatility less the chain's own VIX, in vol points; 0 if the chain gives none."""
    implied = premium["at_30_days"]["option_implied"]["median"]
    return implied - premium["chain_vix"] if premium["chain_vix"] else 0.0


def cautions(premium: dict[str, Any], surface: Surface) -> list[str]:
    """Where the options' side is the model's doing, and not the quotes'."""
    warnings = []
    if is_extrapolated(surface):
        warnings.append(
            "No quotes lie on both sides of 30 days, so the options' variance there is extrapolated."
        )
    if abs(gap := distance_from_vix(premium)) > FROM_VIX:
        warnings.append(
            f"The model's 30-day volatility is {gap:+.1f} points from the chain's VIX, and "
            "the premium inherits that. A spec that fits the far puts better, such as index, narrows the gap."
        )
    return warnings


def crash_warnings(premium: dict[str, Any]) -> list[str]:
    """The terms, if any, at which the options' variance depends on the ceiling that a crash leaves it at."""
    if not (heavy := premium["crash_share"] > CRASHES).any():
        return []
    return [
        f"From {premium['t'][heavy.argmax()]:.2f} years on, over {CRASHES:.0%} of the options' variance comes from "
        "falls of more than half. That is the model's tail, and depends on the convention that volatility counts up "
        f"to {CEILING:.0f}%. Read the variance premium at shorter terms."
    ]
