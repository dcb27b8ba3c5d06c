"""A test of the model itself: whether options and closes agree on what no change of measure can move."""

from typing import Any

import numpy as np
import scipy.stats

from marketron_bayes.analysis.closes.invariants import AT_REST, invariants, with_resting_level
from marketron_bayes.analysis.closes.result import AgreementResult
from marketron_bayes.analysis.wedge.data_support import SAMPLE, label
from marketron_bayes.analysis.wedge.measures import (
    SHARED_LEVEL,
    Arrays,
    from_closes,
    from_joint,
    shares_resting_level,
)
from marketron_bayes.analysis.words import listing
from marketron_bayes.errors import InputError
from marketron_bayes.model.joint import Returns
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
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling.modes import find_modes

SIGNIFICANCE = 0.05  # of the whole test
# Below this p-value, the 90% interval of one quantity's difference leaves out zero.
TENSION_P_VALUE = 0.1
# The closes' likelihood is evaluated at this many draws.
FILTERED_DRAWS = 200
# The search for the options' own mode starts from the joint posterior's best draw, and from this many other points.
STARTS = 2
BINS = 40
# Monte Carlo errors come from the means of this many batches of consecutive draws, which allows for autocorrelation.
BATCHES = 20
# A p-value within this many Monte Carlo errors of SIGNIFICANCE is too near to call.
BORDERLINE_ERRORS = 3.0
# This is the verdict on a quantity that a change of measure can move.
UNTESTED = "may differ"


def _error_of_mean(chain: np.ndarray) -> float:
    """The Monte Carlo error of the mean of draws that are in the sampler's order."""
    means = [batch.mean() for batch in np.array_split(chain, BATCHES)]
    return float(np.std(means, ddof=1) / np.sqrt(BATCHES))


def _order_test(one: np.ndarray, other: np.ndarray) -> dict[str, float]:
    """A two-sided p-value for two posteriors of one quantity, and its Monte Carlo error.

    It is twice the smaller of P(one < other) and P(one > other), for independent draws of the two.
    """
    ranks = [np.searchsorted(np.sort(b), a) / len(b) for a, b in ((one, other), (other, one))]
    below = ranks[0].mean()
    # If the two sets of draws do not overlap, the batches show no error. But one more draw might have overlapped.
    error = max(np.hypot(_error_of_mean(ranks[0]), _error_of_mean(ranks[1])), 1 / (len(one) + len(other)))
    return {"p_value": float(2 * min(below, 1 - below)), "monte_carlo_error": float(2 * error)}


def _verdict(p_value: float, error: float) -> str:
    """`borderline` if another seed could put the p-value on the other side of SIGNIFICANCE.

    A small p-value is a count of rare draws, whose error grows with it. That of its square root does not.
    """
    error_of_root = error / (2 * np.sqrt(max(p_value, error, 1e-300)))
    if abs(np.sqrt(p_value) - np.sqrt(SIGNIFICANCE)) < BORDERLINE_ERRORS * error_of_root:
        return "borderline"
    return "conflict" if p_value < SIGNIFICANCE else "consistent"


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
        | _order_test(options[name], closes[name])
        | {"adjusted_p_value": None, "verdict": UNTESTED if name in AT_REST else "undetermined"}
        for name in options
        if np.ptp(options[name]) or np.ptp(closes[name]) or options[name][0] != closes[name][0]
    }
    tested = [
        row
        for name, row in rows.items()
        if name not in AT_REST and "prior-dominated" not in (row["options_label"], row["closes_label"])
    ]
    for row in tested:
        row["adjusted_p_value"] = min(1.0, len(tested) * row["p_value"])
        row["verdict"] = _verdict(len(tested) * row["p_value"], len(tested) * row["monte_carlo_error"])
        if row["verdict"] == "consistent" and row["p_value"] < TENSION_P_VALUE:
            row["verdict"] = "tension"
    most_significant = min(tested, key=lambda row: row["p_value"], default=None)
    found = {row["verdict"] for row in tested}
    worst = next((verdict for verdict in ("conflict", "borderline") if verdict in found), "consistent")
    return {
        "verdict": worst if tested else "undetermined",
        "p_value": most_significant and most_significant["adjusted_p_value"],
        "monte_carlo_error": most_significant and len(tested) * most_significant["monte_carlo_error"],
        "tests": len(tested),
        "conflicts": [name for name, row in rows.items() if row["verdict"] == "conflict"],
        "parameters": rows,
    }


def apart(draws: Draws, closes: PhysicalEstimate) -> dict[str, Any]:
    """The test for a run in which options and closes each have a posterior of their own.

    In a cut posterior the options take `rho` from the closes, so it is not tested.
    """
    spaces, implied = (draws.space, variant_of(closes).space), with_resting_level(draws.flat())
    if draws.run.spec.keeps_signal:
        implied = {"vol_today": implied["vol_today"]}
    elif "rho" in draws.space.names[: draws.space.cut]:
        del implied["rho"]
    options_prior, closes_prior = (with_resting_level(space.prior_sample(SAMPLE)) for space in spaces)
    return compared(implied, with_resting_level(from_closes(closes)), (options_prior, closes_prior))


def _closes_log_likelihood(returns: Returns, columns: Arrays) -> np.ndarray:
    """At evenly spread draws, the log density of the returns and of today's memory."""
    rows = np.linspace(0, len(columns["mu"]) - 1, FILTERED_DRAWS).astype(int)
    points = [{name: np.float64(column[row]) for name, column in columns.items()} for row in rows]
    return np.sum(in_threads(returns, points), axis=1)


def _cost_of_sharing(run: Calibration, closes: PhysicalEstimate) -> dict[str, Any]:
    """What each fit loses in a joint posterior, in the posterior mean of its log likelihood.

    The options' own posterior is not sampled: its mean lies below the mode's by half the number of parameters that
    the data determine. If the model is right, twice the total loss plus the number shared is about chi-square.
    """
    draws, heaviest = draws_of(run), modes_of(run)[0]
    problem = heaviest.problem
    starts = np.vstack([heaviest.best(), problem.starts(np.random.default_rng(0), STARTS)])
    centre, root = find_modes(problem.target, starts)[0].shape
    options_at_mode = centre @ centre / 2 - problem.target.energy(centre, problem.target.outputs(centre))
    options_in_joint = np.ravel(draws.log_density + (draws.unconstrained**2).sum(axis=-1) / 2)
    returns = Returns(history_of(closes), grid_of(closes, wider=1))
    together, alone = from_joint(draws), from_closes(closes)
    closes_alone, closes_in_joint = (
        _closes_log_likelihood(returns, alone),
        _closes_log_likelihood(returns, together),
    )
    costs = {
        "options": options_at_mode - (len(centre) - (root**2).sum()) / 2 - options_in_joint.mean(),
        "closes": closes_alone.mean() - closes_in_joint.mean(),
    }
    # Each quantity that the closes alone could choose is now tied to the options, or to the spec's fixed value.
    shared = sum(np.ptp(column) > 0 for column in invariants(alone).values()) + shares_resting_level(run)
    statistic = 2 * sum(costs.values()) + shared
    statistic_error = 2 * np.linalg.norm(
        [_error_of_mean(fit) for fit in (options_in_joint, closes_alone, closes_in_joint)]
    )
    chi_square = scipy.stats.chi2(shared)
    close = abs(statistic - chi_square.isf(SIGNIFICANCE)) < BORDERLINE_ERRORS * statistic_error
    p_value = float(chi_square.sf(statistic))
    joint, physical, mode = map(with_resting_level, (together, alone, problem.space.values(centre)))
    return {
        "verdict": "borderline" if close else _verdict(p_value, 0.0),
        "p_value": p_value,
        "monte_carlo_error": chi_square.pdf(statistic) * statistic_error,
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


def agreement(run: Calibration) -> AgreementResult:
    """Test whether options and closes give the same volatility dynamics; see docs/physical.md.

    Args:
        run: A calibration that was given closes or a physical run. The result joins its `analyses`.

    Returns:
        The `verdict` with its `p_value`, each quantity according to each source under `parameters`, and a `conclusion`
        and `warnings` in words. For a joint posterior, `log_likelihood_lost` is what sharing costs each fit.

    Example:
        >>> import marketron_bayes as mb
        >>> test = mb.agreement(mb.load_run("joint-run"))
        >>> test["verdict"], list(test["log_likelihood_lost"])
        ('conflict', ['options', 'closes'])
    """
    if run.spec.is_staged:
        raise InputError(
            "A staged calibration takes its dynamics from the closes, so the two cannot disagree. Calibrate with "
            "--model index and --closes to test that."
        )
    if not (closes := run.physical):
        raise InputError(
            "This run holds no closes to compare the options with. Calibrate with --closes FILE."
        )
    cache_compiled_code()
    draws, joint = draws_of(run), is_joint(run)
    result = _cost_of_sharing(run, closes) if joint else apart(draws, closes)
    sides = {
        "joint" if joint else "options": with_resting_level(from_joint(draws) if joint else draws.flat()),
        "closes": with_resting_level(from_closes(closes)),
    }
    result["histograms"] = {
        name: _histograms({side: quantities[name] for side, quantities in sides.items()})
        for name in result["parameters"]
    }
    conclusion = _cost_in_words(result) if joint else _in_words(result)
    return keep(
        run, AgreementResult, {"conclusion": conclusion, "warnings": _warnings(result, draws)} | result
    )


def p_in_words(result: dict[str, Any]) -> str:
    """The whole test's p-value, with its Monte Carlo error."""
    p_value, error = result["p_value"], result.get("monte_carlo_error") or 0.0
    if p_value <= error or p_value < 0.001:
        return f"p under {max(p_value + 2 * error, 0.001):.1g}"
    return f"p = {p_value:.2g}" + (f", with a Monte Carlo error of {error:.1g}" if error else "")


def _in_words(result: dict[str, Any]) -> list[str]:
    rows = result["parameters"]
    named = {
        verdict: [name for name in rows if rows[name]["verdict"] == verdict]
        for verdict in ("conflict", "borderline", "tension", "consistent", "undetermined")
    }
    sentences = []
    if named["conflict"]:
        sentences.append(
            f"Options and closes conflict on {listing(named['conflict'])} ({p_in_words(result)}), though "
            "the model needs each to be the same under both measures."
        )
        sentences += [
            f"{name} is {rows[name]['options']['median']:.3g} "
            f"{'in the spec' if rows[name]['options_label'] == 'assumed' else 'from options'} and "
            f"{rows[name]['closes']['median']:.3g} from closes."
            for name in named["conflict"]
        ]
        if named["borderline"]:
            sentences.append(f"On {listing(named['borderline'])} the case is too close to call.")
    elif named["borderline"]:
        sentences.append(
            f"Whether options and closes conflict is too close to call. They differ on {listing(named['borderline'])} "
            f"({p_in_words(result)}), and another seed could put that on either side of {SIGNIFICANCE:g}."
        )
    elif result["p_value"] is not None:
        sentences.append(f"No conflict shows between options and closes ({p_in_words(result)}).")
    if named["tension"]:
        sentences.append(f"They differ on {listing(named['tension'])}, but too little to call it a conflict.")
    if named["consistent"]:
        sentences.append(f"They are consistent on {listing(named['consistent'])}.")
    if named["undetermined"]:
        sentences.append(
            f"Nothing follows for {listing(named['undetermined'])}, which one side leaves to its prior."
        )
    if result["tests"] > 1:
        sentences.append(f"That p-value is the least of {result['tests']}, multiplied by their number.")
    return [" ".join(sentences)]


def _cost_in_words(result: dict[str, Any]) -> list[str]:
    lost, rmse = result["log_likelihood_lost"], result["rmse_vol_points"]
    judged = {
        "conflict": "That is more than chance would cost if the model were right",
        "borderline": "Whether that is more than chance would cost is too close to call",
        "consistent": "That is no more than chance would cost if the model were right",
    }[result["verdict"]]
    return [
        f"Sharing the volatility's dynamics costs the options {lost['options']:.1f} in log likelihood, and takes "
        f"their RMSE from {rmse['alone']:.2f} to {rmse['joint']:.2f} vol points. It costs the closes "
        f"{lost['closes']:.1f}. {judged} ({p_in_words(result)})."
    ]


def _warnings(result: dict[str, Any], draws: Draws) -> list[str]:
    warnings = [SHARED_LEVEL] if shares_resting_level(draws.run) else []
    if result["verdict"] == "conflict":
        warnings.append(
            "The joint posterior is a compromise between sources that conflict, so its intervals are too narrow."
            if is_joint(draws.run)
            else "No one parameter set of this model explains both the quotes and the closes."
        )
    if draws.run.spec.keeps_signal:
        warnings.append(
            "The options' spec keeps the signal, and the closes' model averages it out. Their memories are then "
            "different things, so only vol_today is compared."
        )
    return warnings
