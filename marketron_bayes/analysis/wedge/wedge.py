"""The wedge between the two measures: in the flow block, in the market price of risk, and in variance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marketron_bayes.analysis.closes.agreement import apart
from marketron_bayes.analysis.identifiability.contraction import parameter_table
from marketron_bayes.analysis.origins import attributed
from marketron_bayes.analysis.wedge import data_support, premium, wording
from marketron_bayes.analysis.wedge.flow import flow, flow_block
from marketron_bayes.analysis.wedge.measures import (
    SHARED_LEVEL,
    SIDES,
    Arrays,
    Pairs,
    at_row,
    paired,
    shares_resting_level,
    source,
    stated_fbar,
    with_flow,
)
from marketron_bayes.analysis.wedge.result import Flow, WedgeResult
from marketron_bayes.analysis.words import listing, with_interval
from marketron_bayes.dynamics import simulation
from marketron_bayes.dynamics.coefficients import excess_return, market_price_of_risk
from marketron_bayes.dynamics.params import DEFAULTS, Params, Value
from marketron_bayes.dynamics.potential import potential
from marketron_bayes.errors import InputError
from marketron_bayes.model.priors import Prior
from marketron_bayes.parallel import in_threads, side_by_side
from marketron_bayes.runs.draws import Draws, band, modes_of
from marketron_bayes.runs.stored import Calibration, PhysicalEstimate, is_joint, keep, tree_of
from marketron_bayes.runtime import cache_compiled_code, compiled

STEPS = 50
FEWER_DRAWS = 40  # for a variance premium whose physical side the closes do not forecast
FLOW_DRAWS = 4000  # the flow block needs no paths, so its bands can take this many
IMPLAUSIBLE_SHARPE = 2.0
SHARED_STATE = (
    "Both sides start from the memory and the signal that the options imply. So the variance premium here is only the "
    "part that the flow block causes. The spec index with --closes measures all of it."
)


@compiled
def _mean_sharpe(p: Params, times: Array, shocks: Array, carry: Value) -> tuple[Array, ...]:
    """Over time: the mean of lambda on living paths, each path's influence on that mean, and the share alive.

    Then come today's excess return, and over time the mean and the root mean square of V(x) on living paths.
    """
    walk = simulation.paths(p, times, shocks, carry=carry)
    alive, sharpe = (
        walk.alive,
        market_price_of_risk(p, times[:, None], walk.x, walk.y, getattr(walk, "theta", None)),
    )
    living = alive.mean(axis=1, keepdims=True, dtype=float)
    mean = jnp.where(alive, sharpe, 0.0).mean(axis=1, keepdims=True) / jnp.maximum(living, 1e-9)
    influence = jnp.where(alive, sharpe - mean, 0.0) / jnp.maximum(living, 1e-9)
    level = jnp.where(alive, potential(p, walk.x), 0.0)
    first, second = ((level**order).mean(axis=1) / jnp.maximum(living[:, 0], 1e-9) for order in (1, 2))
    return mean[:, 0], influence, living[:, 0], excess_return(p, 0.0, 0.0, p.y_0), first, jnp.sqrt(second)


def _simulate(draws: Draws, pairs: Pairs, times: np.ndarray, shocks: Array) -> Arrays:
    """For each draw, on the same shocks: lambda on both sides, and the wedge against a typical physical side."""
    expiries, measured = draws.run.surface.expiries, draws.run.physical is not None
    carry = np.float64(np.interp(times[-1], expiries["T"], expiries["r"] - expiries["q"]))
    uncertain = not measured and any(np.ptp(column) > 0 for column in pairs.flow.values())
    at_medians = with_flow(
        pairs.implied, {name: np.full(pairs.size, np.median(x)) for name, x in pairs.flow.items()}
    )

    gap = flow_block(pairs.implied, measured)["c_y"] - flow_block(pairs.physical, measured)["c_y"]

    def under(columns: Arrays, row: int) -> list[np.ndarray]:
        return [np.asarray(part) for part in _mean_sharpe(at_row(columns, row), times, shocks, carry)]

    def one(row: int) -> dict[str, Any]:
        implied, physical = under(pairs.implied, row), under(pairs.physical, row)
        return {
            "option_implied": implied[0],
            "physical": physical[0],
            "difference": implied[0] - physical[0],
            "typical": (under(at_medians, row) if uncertain else physical)[0],
            "error": (implied[1] - physical[1]).std(axis=1) / np.sqrt(shocks.shape[-1]),
            "alive": [implied[2][-1], physical[2][-1]],
            "excess": [implied[3], physical[3]],
            "memory_risk_mean": gap[row] * physical[4],
            "memory_risk_root_mean_square": abs(gap[row]) * physical[5],
        }

    rows = in_threads(one, range(pairs.size))
    simulated = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    typical = np.median(simulated["physical"], axis=0) if measured else simulated["typical"]
    return simulated | {"at_typical_flow": simulated["option_implied"] - typical}


def _component(simulated: Arrays, implied: np.ndarray, physical: np.ndarray) -> dict[str, Any]:
    """The bands of lambda times each side's correlation."""
    sides = {
        side: rho[:, None] * simulated[side] for side, rho in zip(SIDES, (implied, physical), strict=True)
    }
    sides["difference"] = sides["option_implied"] - sides["physical"]
    return {name: band(curves) for name, curves in sides.items()}


def _physical_rho(pairs: Pairs) -> np.ndarray:
    """In the mirror image of the option-implied draw. The two sides of a joint draw are in one image already."""
    implied, physical = pairs.implied, pairs.physical
    mirrored = (implied["alpha"] * physical["alpha"] < 0) & (implied["rho"] != physical["rho"])
    return np.where(mirrored, -1, 1) * physical["rho"]


def _pooled(each: list[Arrays], weights: np.ndarray) -> Arrays:
    """The modes' draws end to end, in proportion to their weights."""
    counts = np.round(weights / weights.max() * min(len(next(iter(part.values()))) for part in each)).astype(
        int
    )
    return {
        name: np.concatenate([part[name][:n] for part, n in zip(each, counts, strict=True)])
        for name in each[0]
    }


def _physical_share(draws: Draws, simulated: dict[str, np.ndarray]) -> np.ndarray:
    """The share of the wedge's variance that the physical side causes: its flow block, and a cut P-block."""
    typical = simulated["at_typical_flow"]
    cut = draws.flat_unconstrained(len(typical))[:, : draws.space.cut]
    design = np.column_stack([np.ones(len(typical)), cut])
    explained = design @ np.linalg.lstsq(design, typical, rcond=None)[0]
    physical = (simulated["difference"] - typical + explained).var(axis=0)
    return physical / (physical + (typical - explained).var(axis=0) + 1e-20)


def _flow(
    modes: list[Draws], given: dict[str, Any], times: np.ndarray, simulated: Arrays, rng: np.random.Generator
) -> Flow:
    weights = np.array([mode.facts["weight"] for mode in modes])
    pairs = [paired(mode, FLOW_DRAWS, given, rng) for mode in modes]
    pooled = Pairs(*(_pooled(list(side), weights) for side in zip(*pairs, strict=True)))
    along_paths = {name: band(simulated[f"memory_risk_{name}"]) for name in ("mean", "root_mean_square")}
    return flow(modes[0], pooled, pairs[0], {"t": times, **along_paths}, given, rng)


def wedge(
    run: Calibration,
    *,
    physical_c: float | Prior | None = None,
    physical_fbar: float | Prior | None = None,
    horizon: float | None = None,
    draws: int = 200,
    paths: int = 512,
    seed: int = 0,
) -> WedgeResult:
    """The price of flow risk, the paper's wedge in the market price of risk, and the variance risk premium.

    The result joins `run.analyses`, and docs/wedge.md explains its keys. For example,
    `wedge(run)["flow"]["feedback"]["difference"]` is the band of the wedge in the feedback.

    Args:
        run: A calibration.
        physical_c: The physical coupling, as a value or a prior. By default the closes', or else the spec's.
        physical_fbar: Likewise. Without closes both measures share `fbar`, unless the options set it.
        horizon: In years; by default the last expiry.
        draws: How many posterior draws of each mode.
        paths: How many paths for each draw.
        seed: Seeds the paths, which for lambda all draws and both measures share.

    Returns:
        The price of flow risk under `flow`; the band of the paper's wedge at the times `t`, as `median`, `lower` and
        `upper`; the `variance_premium`; and a `conclusion` and `warnings` in words.

    Example:
        >>> import marketron_bayes as mb
        >>> result = mb.wedge(mb.load_run("my-run"), physical_c=0.05, draws=20, paths=16)
        >>> result["physical_source"], result["flow"]["verdict"]  # without closes, no sign is claimed
        ('assumed', 'undetermined')
    """
    horizon = float(run.surface.column("T").max()) if horizon is None else horizon
    if not (0 < horizon <= 5 and draws >= 20 and paths >= 2 and seed >= 0):
        raise InputError(
            "The wedge needs a --horizon in (0, 5] years, --draws >= 20, --paths >= 2 and --seed >= 0."
        )
    cache_compiled_code()
    rng, times, modes = np.random.default_rng(seed), np.linspace(0, horizon, STEPS + 1), modes_of(run)
    shocks = jax.device_put(rng.standard_normal((STEPS, 3 if run.spec.keeps_signal else 2, paths)))
    given = {name: own for name, own in (("c", physical_c), ("fbar", physical_fbar)) if own is not None}
    pairs = [paired(mode, draws, given, rng) for mode in modes]
    weights = np.array([mode.facts["weight"] for mode in modes])
    terms = premium.terms(horizon, between=not run.spec.is_staged)
    forecast = run.physical is not None and not run.spec.is_staged
    fewer = pairs if forecast else [paired(mode, min(draws, FEWER_DRAWS), given, rng) for mode in modes]
    (premium_rng,) = rng.spawn(1)

    def along_paths() -> tuple[list[Arrays], Arrays, Flow]:
        each = [_simulate(mode, own, times, shocks) for mode, own in zip(modes, pairs, strict=True)]
        pooled = _pooled(each, weights)
        return each, pooled, _flow(modes, given, times, pooled, rng)

    def expected_variances() -> Arrays:
        return _pooled(
            [premium.variances(own, run.surface, terms, paths, premium_rng) for own in fewer], weights
        )

    (each, pooled, flow_risk), variances = side_by_side(along_paths, expected_variances)
    result: dict[str, Any] = {"t": times, **band(pooled["difference"]), "flow": flow_risk}
    result |= {side: band(pooled[side]) for side in SIDES}
    sharpe = {side: np.abs(result[side]["median"]).max() for side in SIDES}
    result |= {
        "probability_positive": (pooled["difference"] > 0).mean(axis=0),
        "probability_negative": (pooled["difference"] < 0).mean(axis=0),
        "posterior_sd": pooled["difference"].std(axis=0),
        "monte_carlo_error": np.sqrt((pooled["error"] ** 2).mean(axis=0)),
        "physical_variance_share": weights
        @ [_physical_share(*pair) for pair in zip(modes, each, strict=True)],
        "paths_left_out": dict(zip(SIDES, 1 - pooled["alive"].mean(axis=0), strict=True)),
        "excess_return": dict(zip(SIDES, np.median(pooled["excess"], axis=0), strict=True)),
        "implausible_sharpe": {side: ratio for side, ratio in sharpe.items() if ratio > IMPLAUSIBLE_SHARPE},
        "physical_flow": {name: band(column) for name, column in pairs[0].flow.items()},
        "physical_source": source(run),
        "rests_on": data_support.rests_on(modes[0], bool(given)),
        "variance_premium": premium.summarized(terms, variances, run.surface),
        # The y component is rho times the x component. Mirror modes give it opposite signs, so it is not pooled.
        "y_component_by_mode": [
            _component(part, own.implied["rho"], _physical_rho(own))
            for part, own in zip(each, pairs, strict=True)
        ],
    }
    if run.spec.keeps_signal:  # a correlation is the same under both measures
        result["theta_component_by_mode"] = [
            _component(part, *[own.implied["rho_x_theta"]] * 2) for part, own in zip(each, pairs, strict=True)
        ]
    warnings = _warnings(result, modes[0], bool(given))
    if (
        not run.physical
        and "fbar" in pairs[0].flow
        and physical_fbar is None
        and stated_fbar(run.spec) is None
    ):
        warnings.append(
            f"The options set fbar and the spec gives no physical.fbar, so the paper's {DEFAULTS['fbar']:g} stands "
            "in for it. Set --physical-fbar, or measure it with --closes."
        )
    others = [premium.in_words(result["variance_premium"])] if run.physical else []
    others += [*_conclusion(result), data_support.in_words(result["rests_on"])]
    on_flow = wording.in_words(result["flow"])
    conclusion = on_flow + others if wording.is_measured(result["flow"]) else others + on_flow
    said = {"conclusion": conclusion, "warnings": warnings}
    return keep(run, WedgeResult, attributed(said | result, modes[0].space))


def _conclusion(result: dict[str, Any]) -> list[str]:
    lost = max(result["paths_left_out"].values())
    barrier = (
        f"Up to {100 * lost:.2g}% of the paths crossed the barrier and were left out."
        if lost
        else "No path crossed the barrier."
    )
    return [
        f"The option-implied market price of risk less the physical one is {with_interval(result, '.2f', 0)} "
        f"today and {with_interval(result, '.2f', -1)} after {result['t'][-1]:.2f} years, where it is negative "
        f"with probability {result['probability_negative'][-1]:.2f}.",
        f"There the posterior standard deviation is {result['posterior_sd'][-1]:.2g}, and the Monte Carlo error "
        f"{result['monte_carlo_error'][-1]:.2g}. The physical side causes {result['physical_variance_share'][-1]:.0%} "
        f"of the variance, and the options the rest. {barrier}",
    ]


def unseen_flow(draws: Draws) -> dict[str, bool]:
    """What of the option-implied side the options did not set: True if it is fixed, False if at its prior."""
    table, sampled = parameter_table(draws), draws.space.names[draws.space.cut :]
    coupling = "c_x" if "c_x" in draws.run.spec.parameters else "c"
    return ({} if coupling in table else {coupling: True}) | {
        name: False
        for name in (coupling, "fbar")
        if name in sampled and table[name]["label"] == "prior-dominated"
    }


def _warnings(result: dict[str, Any], draws: Draws, given: bool) -> list[str]:
    warnings = []
    for side, sharpe in result["implausible_sharpe"].items():
        assumed = result["rests_on"]["x"][side] == "assumed" and side == "physical"
        remedy = " Measure it with --closes, or set --physical-c." if assumed else ""
        warnings.append(
            f"The {side.replace('_', '-')} flow block implies an excess return of "
            f"{result['excess_return'][side]:.0%} a year and a Sharpe ratio of up to {sharpe:.1f}, which is "
            f"implausible for an index. The wedge is large for that reason alone.{remedy}"
        )
    for name, fixed in unseen_flow(draws).items():
        warnings.append(
            f"The spec fixes {name}, so the option-implied coupling is an assumption, not a result."
            if fixed
            else f"The options leave {name} at its prior, so that side of the wedge comes from the prior."
        )
    warnings += premium.crash_warnings(result["variance_premium"])
    if closes := draws.run.physical:
        warnings += _on_closes(draws, closes, given) + premium.cautions(
            result["variance_premium"], draws.run.surface
        )
    elif "physical_flow" in tree_of(draws.run).children:
        warnings.append(
            "This run kept only c and fbar of its physical run, and closes determine those poorly. Repeat its "
            "command with --resume to add the physical run's own volatility and memory."
        )
    elif "physical" not in result["implausible_sharpe"]:
        warnings.append(
            f"The physical side is an assumption, not a measurement: an excess return of "
            f"{result['excess_return']['physical']:.1%} a year today. Calibrate with --closes to measure it."
        )
    return warnings


def _on_closes(draws: Draws, closes: PhysicalEstimate, given: bool) -> list[str]:
    warnings = ["The physical c or fbar that was given replaces the closes' own."] if given else []
    if not closes.summary["converged"]:
        warnings.append("The closes' posterior failed its diagnostics, and the wedge inherits that.")
    if draws.run.spec.is_staged:
        return [*warnings, SHARED_STATE]
    if shares_resting_level(draws.run):
        warnings.append(SHARED_LEVEL)
    elif is_joint(draws.run):
        if (found := draws.run.analyses.get("agreement", {}).get("verdict")) != "consistent":
            doubts = {
                "conflict": "They conflict, so its interval is too narrow.",
                "borderline": "They come close to a conflict, so its interval may be too narrow.",
            }
            warnings.append(
                "The variance premium assumes that options and closes share the volatility's dynamics. "
                + doubts.get(str(found), "Run agreement to test that.")
            )
    elif conflicts := apart(draws, closes)["conflicts"]:
        warnings.append(
            f"Options and closes conflict on {listing(conflicts)}. The variance premium is then the gap between two "
            "forecasts, which this model cannot explain as a price of risk alone."
        )
    if draws.run.spec.keeps_signal:
        warnings.append(
            "The closes' model averages the signal out. The physical side of its component takes the options' "
            "rho_x_theta."
        )
    return warnings
