"""The market price of risk under the option-implied and the physical flow block, and their difference."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marketron_bayes.analysis.identifiability.contraction import parameter_table
from marketron_bayes.analysis.origins import attributed
from marketron_bayes.analysis.words import with_interval
from marketron_bayes.dynamics import simulation
from marketron_bayes.dynamics.coefficients import excess_return, market_price_of_risk
from marketron_bayes.dynamics.params import DEFAULTS, Params, Value, among, unchecked
from marketron_bayes.errors import InputError
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.spec import Spec
from marketron_bayes.parallel import in_threads
from marketron_bayes.runs.draws import Draws, band, modes_of
from marketron_bayes.runs.stored import Calibration, keep, tree_of
from marketron_bayes.runtime import cache_compiled_code, compiled

STEPS = 50
IMPLAUSIBLE_SHARPE = 2.0
Setting = float | Prior | None


@compiled
def _mean_sharpe(p: Params, times: Array, shocks: Array, carry: Value) -> tuple[Array, Array, Array, Array]:
    """Over time: the mean of lambda on living paths, each path's influence on that mean, and the share alive.

    Last comes today's excess return.
    """
    walk = simulation.paths(p, times, shocks, carry=carry)
    alive, sharpe = (
        walk.alive,
        market_price_of_risk(p, times[:, None], walk.x, walk.y, getattr(walk, "theta", None)),
    )
    living = alive.mean(axis=1, keepdims=True, dtype=float)
    mean = jnp.where(alive, sharpe, 0.0).mean(axis=1, keepdims=True) / jnp.maximum(living, 1e-9)
    influence = jnp.where(alive, sharpe - mean, 0.0) / jnp.maximum(living, 1e-9)
    return mean[:, 0], influence, living[:, 0], excess_return(p, 0.0, 0.0, p.y_0)


def _stated_fbar(spec: Spec) -> Setting:
    """What the spec says of the physical `fbar`. Under `joint` that is the prior that the options updated."""
    return spec.settings()["fbar"] if "fbar" in spec.physical_names() else spec.physical.fbar


def _flow(
    draws: Draws, count: int, c: Setting, fbar: Setting, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The physical `c` and `fbar` that go with each draw; no `fbar` where both measures share it."""
    spec, rows = draws.run.spec, draws.rows(count)
    options_set_fbar = "fbar" in draws.space.names[draws.space.cut :]
    wanted = {"c": spec.physical_coupling()}
    if options_set_fbar or (spec.physical.mode == "fixed" and spec.physical.fbar is not None):
        wanted["fbar"] = DEFAULTS["fbar"] if (stated := _stated_fbar(spec)) is None else stated
    given = {name: setting for name, setting in (("c", c), ("fbar", fbar)) if setting is not None}
    measured = draws.group("physical_flow") if "physical_flow" in tree_of(draws.run).children else {}

    def sample(name: str, setting: float | Prior) -> np.ndarray:
        if name in measured and name not in given:
            return measured[name].ravel()[rows]
        if isinstance(setting, Prior):
            return setting.shape.value(rng.standard_normal(len(rows)))
        return np.full(len(rows), float(setting))

    return {name: sample(name, setting) for name, setting in (wanted | given).items()}


def _simulate(
    draws: Draws, flow: dict[str, np.ndarray], times: np.ndarray, shocks: Array
) -> dict[str, np.ndarray]:
    """For each draw, on the same shocks: lambda under its own flow block, the physical one, and a typical one."""
    values, expiries = draws.flat(len(flow["c"])), draws.run.surface.expiries
    carry = np.float64(np.interp(times[-1], expiries["T"], expiries["r"] - expiries["q"]))
    uncertain = any(np.ptp(column) > 0 for column in flow.values())

    def under(row: int, block: dict[str, float]) -> list[np.ndarray]:
        block = block | {name: block["c"] for name in ("c_x", "c_y") if "c" in block}
        p = unchecked({name: np.float64(block.get(name, values[name][row])) for name in among(values)})
        return [np.asarray(part) for part in _mean_sharpe(p, times, shocks, carry)]

    def one(row: int) -> dict[str, Any]:
        implied, physical = under(row, {}), under(row, {name: column[row] for name, column in flow.items()})
        typical = (
            under(row, {name: np.median(column) for name, column in flow.items()}) if uncertain else physical
        )
        return {
            "option_implied": implied[0],
            "physical": physical[0],
            "difference": implied[0] - physical[0],
            "at_typical_flow": implied[0] - typical[0],
            "error": (implied[1] - physical[1]).std(axis=1) / np.sqrt(shocks.shape[-1]),
            "alive": [implied[2][-1], physical[2][-1]],
            "excess": [implied[3], physical[3]],
            "rho": values["rho"][row],
        }

    rows = in_threads(one, range(len(flow["c"])))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _physical_share(draws: Draws, simulated: dict[str, np.ndarray]) -> np.ndarray:
    """The share of the wedge's variance that the physical side causes: its flow block, and a cut P-block."""
    typical = simulated["at_typical_flow"]
    cut = draws.flat_scores(len(typical))[:, : draws.space.cut]
    design = np.column_stack([np.ones(len(typical)), cut])
    explained = design @ np.linalg.lstsq(design, typical, rcond=None)[0]
    physical = (simulated["difference"] - typical + explained).var(axis=0)
    return physical / (physical + (typical - explained).var(axis=0) + 1e-20)


def wedge(
    run: Calibration,
    *,
    physical_c: float | Prior | None = None,
    physical_fbar: float | Prior | None = None,
    horizon: float | None = None,
    draws: int = 200,
    paths: int = 512,
    seed: int = 0,
) -> dict[str, Any]:
    """The wedge in the market price of risk over time. It joins `run.analyses`; see docs/analyses.md.

    Args:
        run: A calibration.
        physical_c: The physical coupling, as a value or a prior. By default the spec's or the physical run's.
        physical_fbar: Likewise. By default both measures share `fbar`, unless the options set it.
        horizon: In years; by default the last expiry.
        draws: How many posterior draws of each mode.
        paths: How many paths for each draw.
        seed: Seeds the paths, which all draws and both measures share.
    """
    horizon = float(run.surface.column("T").max()) if horizon is None else horizon
    if not (0 < horizon <= 5 and draws >= 20 and paths >= 2 and seed >= 0):
        raise InputError(
            "The wedge needs a --horizon in (0, 5] years, --draws >= 20, --paths >= 2 and --seed >= 0."
        )
    cache_compiled_code()
    rng, times, modes = np.random.default_rng(seed), np.linspace(0, horizon, STEPS + 1), modes_of(run)
    shocks = jax.device_put(rng.standard_normal((STEPS, 2, paths)))
    flows = [_flow(mode, draws, physical_c, physical_fbar, rng) for mode in modes]
    each = [_simulate(mode, flow, times, shocks) for mode, flow in zip(modes, flows, strict=True)]
    weights = np.array([mode.facts["weight"] for mode in modes])
    counts = np.round(weights / weights.max() * min(len(part["rho"]) for part in each)).astype(int)
    pooled = {
        name: np.concatenate([part[name][:n] for part, n in zip(each, counts, strict=True)])
        for name in each[0]
    }
    sides = ("option_implied", "physical")
    result: dict[str, Any] = {"t": times, **band(pooled["difference"])}
    result |= {side: band(pooled[side]) for side in sides}
    sharpe = {side: np.abs(result[side]["median"]).max() for side in sides}
    result |= {
        "probability_positive": (pooled["difference"] > 0).mean(axis=0),
        "probability_negative": (pooled["difference"] < 0).mean(axis=0),
        "posterior_sd": pooled["difference"].std(axis=0),
        "monte_carlo_error": np.sqrt((pooled["error"] ** 2).mean(axis=0)),
        "physical_variance_share": weights
        @ [_physical_share(*pair) for pair in zip(modes, each, strict=True)],
        "paths_left_out": dict(zip(sides, 1 - pooled["alive"].mean(axis=0), strict=True)),
        "excess_return": dict(zip(sides, np.median(pooled["excess"], axis=0), strict=True)),
        "implausible_sharpe": {side: ratio for side, ratio in sharpe.items() if ratio > IMPLAUSIBLE_SHARPE},
        "physical_flow": {name: band(column) for name, column in flows[0].items()},
        # The y component is rho times the x component. Mirror modes give it opposite signs, so it is not pooled.
        "y_component_by_mode": [
            {side: band(part["rho"][:, None] * part[side]) for side in (*sides, "difference")}
            for part in each
        ],
    }
    warnings = _warnings(result, modes[0])
    if "fbar" in flows[0] and physical_fbar is None and _stated_fbar(run.spec) is None:
        warnings.append(
            f"The options set fbar and the spec gives no physical.fbar, so the paper's {DEFAULTS['fbar']:g} stands "
            "in for it. Set --physical-fbar, or measure it with the physical command."
        )
    words = {"conclusion": _conclusion(result), "warnings": warnings}
    return keep(run, "wedge", attributed(words | result, modes[0].space))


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


def _warnings(result: dict[str, Any], draws: Draws) -> list[str]:
    warnings = []
    for side, sharpe in result["implausible_sharpe"].items():
        remedy = " Measure it with the physical command, or set --physical-c." if side == "physical" else ""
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
    if "physical_flow" in tree_of(draws.run).children:
        warnings.append(
            "Closes determine drifts poorly, so the physical side rests largely on the physical run's priors. "
            "Its report says how far."
        )
    elif "physical" not in result["implausible_sharpe"]:
        warnings.append(
            f"The physical side is an assumption, not a measurement: an excess return of "
            f"{result['excess_return']['physical']:.1%} a year today. The physical command measures it from closes."
        )
    return warnings
