"""A test of the model itself: whether options and closes agree on what no change of measure can move."""

from typing import Any

import numpy as np
import scipy.stats

from marketron_bayes.analysis.grounds import SAMPLE, label, resampled
from marketron_bayes.analysis.measures import Arrays, from_closes, from_joint
from marketron_bayes.analysis.words import listing
from marketron_bayes.dynamics.coefficients import volatility
from marketron_bayes.errors import InputError
from marketron_bayes.model.joint import SHARED, Returns
from marketron_bayes.parallel import in_threads
from marketron_bayes.runs.draws import Draws, band, draws_of, modes_of
from marketron_bayes.runs.stored import (
    Calibration,
    PhysicalEstimate,
    grid_of,
    history_of,
    is_joint,
    keep,
    variant_of,
)
from marketron_bayes.runtime import cache_compiled_code, compiled
from marketron_bayes.sampling.modes import find_modes

SIGNIFICANCE = 0.05  # of the whole test
TENSION = 0.1  # the p-value of one quantity below which the 90% interval of its difference leaves out zero
FILTERED_DRAWS = 100
STARTS = 2  # of the search for the options' own mode, beside the joint posterior's best draw
BINS = 40
_volatility = compiled(volatility)


def invariants(values: dict[str, Any]) -> Arrays:
    """The quantities that both measures share, in the mirror image whose `alpha` is positive."""
    p = resampled(values)
    mirror = np.where(p.alpha < 0, -1.0, 1.0)
    shared = {
        "sigma0": p.sigma0,
        "alpha": mirror * p.alpha,
        "beta": p.beta,
        "power": p.power,
        "rho": mirror * p.rho,
    }
    return shared | {
        "vol_of_vol": p.power * p.sigma0 * np.sqrt(p.beta),
        "vol_today": np.asarray(_volatility(p, p.y_0)),
    }


def _p_value(one: np.ndarray, other: np.ndarray) -> float:
    """Twice the chance that independent draws of the two lie in their rarer order."""
    below = np.searchsorted(np.sort(other), one).mean() / len(other)
    return float(2 * min(below, 1 - below))


def compared(options: Arrays, closes: Arrays, priors: tuple[Arrays, Arrays]) -> dict[str, Any]:
    """Two independent posteriors of `invariants`. Each quantity is tested, and Bonferroni's bound joins the tests.

    A quantity that either side leaves at its prior tests that prior, and is left out. A fixed value is tested.
    """
    rows: dict[str, dict[str, Any]] = {
        name: {"options": band(options[name]), "closes": band(closes[name])}
        | {
            "options_label": label(options[name], priors[0][name]),
            "closes_label": label(closes[name], priors[1][name]),
        }
        | {"p_value": _p_value(options[name], closes[name]), "verdict": "undetermined"}
        for name in options
        if np.ptp(options[name]) or np.ptp(closes[name]) or options[name][0] != closes[name][0]
    }
    tested = [
        row for row in rows.values() if "prior-dominated" not in (row["options_label"], row["closes_label"])
    ]
    for row in tested:
        milder = "tension" if row["p_value"] < TENSION else "consistent"
        row["verdict"] = "conflict" if row["p_value"] * len(tested) < SIGNIFICANCE else milder
    p_value = min(1.0, len(tested) * min(row["p_value"] for row in tested)) if tested else None
    return {
        "verdict": _verdict(p_value),
        "p_value": p_value,
        "conflicts": [name for name, row in rows.items() if row["verdict"] == "conflict"],
        "parameters": rows,
    }


def _verdict(p_value: float | None) -> str:
    return "undetermined" if p_value is None else "conflict" if p_value < SIGNIFICANCE else "consistent"


def apart(draws: Draws, closes: PhysicalEstimate) -> dict[str, Any]:
    """The test for a run whose options have not seen the closes, but for a cut `rho`, which is left out."""
    spaces, implied = (draws.space, variant_of(closes).space), invariants(draws.flat())
    if "b2" in draws.values:
        implied = {"vol_today": implied["vol_today"]}
    elif "rho" in draws.space.names[: draws.space.cut]:
        del implied["rho"]
    ours, theirs = (invariants(space.prior_sample(SAMPLE)) for space in spaces)
    if "rho" in draws.space.fixed:  # its mirror image is no freedom
        ours["rho"] = np.abs(ours["rho"])
    return compared(implied, invariants(from_closes(closes)), (ours, theirs))


def _closes_fit(returns: Returns, columns: Arrays) -> float:
    """The posterior mean of the log density of the returns and of today's memory."""
    rows = np.linspace(0, len(columns["mu"]) - 1, FILTERED_DRAWS).astype(int)
    points = [{name: np.float64(column[row]) for name, column in columns.items()} for row in rows]
    return float(np.sum(in_threads(returns, points)) / len(rows))


def _sharing(run: Calibration, closes: PhysicalEstimate) -> dict[str, Any]:
    """What each fit loses in a joint posterior, in the posterior mean of its log likelihood.

    The options' own posterior is not sampled: its mean lies below the mode's by half the number of parameters that
    the data determine. If the model is right, twice the total loss plus the number shared is about chi-square.
    """
    draws, heaviest = draws_of(run), modes_of(run)[0]
    problem = heaviest.problem
    starts = np.vstack([heaviest.best(), problem.starts(np.random.default_rng(0), STARTS)])
    centre, root = find_modes(problem.target, starts)[0].shape
    own = centre @ centre / 2 - problem.target.energy(centre, problem.target.outputs(centre))
    quotes = np.mean(draws.log_density + (draws.scores**2).sum(axis=-1) / 2)
    returns = Returns(history_of(closes), grid_of(closes, wider=1))
    together, alone = from_joint(draws), from_closes(closes)
    costs = {
        "options": own - (len(centre) - (root**2).sum()) / 2 - quotes,
        "closes": _closes_fit(returns, alone) - _closes_fit(returns, together),
    }
    shared = 1 + sum(np.ptp(together[name]) > 0 for name in SHARED)
    p_value = float(scipy.stats.chi2.sf(2 * sum(costs.values()) + shared, shared))
    joint, physical, mode = map(invariants, (together, alone, problem.space.values(centre)))
    return {
        "verdict": _verdict(p_value),
        "p_value": p_value,
        "log_likelihood_lost": costs,
        "rmse_vol_points": {
            "alone": problem.rmse(problem.quote_vols(centre)),
            "joint": run.summary["rmse_vol_points"],
        },
        "parameters": {
            name: {"options_mode": mode[name][0], "closes": band(physical[name]), "joint": band(joint[name])}
            for name in joint
            if np.ptp(joint[name])
        },
    }


def _histograms(sides: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    ends = np.array([np.quantile(column, [0.002, 0.995]) for column in sides.values()])
    margin = 0.05 * np.ptp(ends)
    edges = np.linspace(ends.min() - margin, ends.max() + margin, BINS + 1)
    return {"edges": edges} | {
        side: np.histogram(x, edges)[0] / len(x) / np.diff(edges) for side, x in sides.items()
    }


def agreement(run: Calibration) -> dict[str, Any]:
    """Whether options and closes give the same volatility dynamics. It joins `run.analyses`; see docs/physical.md.

    The run must have been given closes or a physical run. For a joint posterior the result is what sharing
    costs each fit.
    """
    if not (closes := run.physical):
        raise InputError(
            "This run holds no closes to compare the options with. Calibrate with --closes FILE."
        )
    cache_compiled_code()
    draws, joint = draws_of(run), is_joint(run)
    result = _sharing(run, closes) if joint else apart(draws, closes)
    sides = {
        "joint" if joint else "options": invariants(draws.flat()),
        "closes": invariants(from_closes(closes)),
    }
    result["histograms"] = {
        name: _histograms({side: own[name] for side, own in sides.items()}) for name in result["parameters"]
    }
    conclusion = _cost_in_words(result) if joint else _in_words(result)
    return keep(run, "agreement", {"conclusion": conclusion, "warnings": _warnings(result, draws)} | result)


def p_in_words(p_value: float) -> str:
    return "p under 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def _in_words(result: dict[str, Any]) -> list[str]:
    rows = result["parameters"]
    named = {
        verdict: [name for name in rows if rows[name]["verdict"] == verdict]
        for verdict in ("conflict", "tension", "consistent", "undetermined")
    }
    sentences = []
    if named["conflict"]:
        sentences.append(
            f"Options and closes conflict on {listing(named['conflict'])} ({p_in_words(result['p_value'])}), though "
            "the model needs each to be the same under both measures."
        )
        sentences += [
            f"{name} is {rows[name]['options']['median']:.3g} "
            f"{'in the spec' if rows[name]['options_label'] == 'assumed' else 'from options'} and "
            f"{rows[name]['closes']['median']:.3g} from closes."
            for name in named["conflict"]
        ]
    elif result["p_value"] is not None:
        sentences.append(f"No conflict shows between options and closes ({p_in_words(result['p_value'])}).")
    if named["tension"]:
        sentences.append(f"They differ on {listing(named['tension'])}, by less than a conflict takes.")
    if named["consistent"]:
        sentences.append(f"They are consistent on {listing(named['consistent'])}.")
    if named["undetermined"]:
        sentences.append(
            f"Nothing follows for {listing(named['undetermined'])}, which one side leaves to its prior."
        )
    return [" ".join(sentences)]


def _cost_in_words(result: dict[str, Any]) -> list[str]:
    lost, rmse = result["log_likelihood_lost"], result["rmse_vol_points"]
    judged = "more than" if result["verdict"] == "conflict" else "no more than"
    return [
        f"Sharing the volatility's dynamics costs the options {lost['options']:.1f} in log likelihood, and takes "
        f"their RMSE from {rmse['alone']:.2f} to {rmse['joint']:.2f} vol points. It costs the closes "
        f"{lost['closes']:.1f}. That is {judged} chance would cost if the model were right "
        f"({p_in_words(result['p_value'])})."
    ]


def _warnings(result: dict[str, Any], draws: Draws) -> list[str]:
    warnings = []
    if result["verdict"] == "conflict":
        warnings.append(
            "The joint posterior is a compromise between sources that conflict, so its intervals are too narrow."
            if is_joint(draws.run)
            else "No one parameter set of this model explains both the quotes and the closes."
        )
    if "b2" in draws.values:
        warnings.append(
            "The options' spec keeps the signal, and the closes' model averages it out. Their memories are then "
            "different things, so only vol_today is compared."
        )
    return warnings
