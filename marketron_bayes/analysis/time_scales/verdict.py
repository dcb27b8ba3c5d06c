"""The test of k = mu on a physical run that keeps the signal."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.analysis.equilibrium import amplitude, bayes_factor, rate_views
from marketron_bayes.analysis.origins import origins
from marketron_bayes.analysis.time_scales import evidence, wording
from marketron_bayes.model.long_history.models import LongProblem, Model
from marketron_bayes.model.long_history.window import LEAST_YEARS, long_enough, years_of
from marketron_bayes.parallel import in_threads
from marketron_bayes.runs.stored import PhysicalEstimate, history_of, tree_of, values_of

# The evidence is also found for these shares of the history, counted back from its end.
SHARES = (1 / 8, 1 / 4, 1 / 2, 3 / 4)
# A part of the history gets an evidence of its own only if it has this many returns.
MIN_RETURNS = 250
# These keys of the result take nearly all the time, so they are reused from an earlier one.
EVIDENCE_KEYS = ("seed", "tails", "halves", "by_length", "prior_sensitivity")


def _span(dates: pd.Index) -> dict[str, Any]:
    return {"start": f"{dates[0]:%Y-%m-%d}", "until": f"{dates[-1]:%Y-%m-%d}", "years": years_of(dates)}


def _prior_sensitivity(models: evidence.Rivals, rng: np.random.Generator) -> list[dict[str, float]]:
    free = Model().space.values(models.free.resampled(4000, rng))
    rate = Model("equal").space.values(models.equal.resampled(4000, rng))["mu"]
    estimate = bayes_factor.bridge(rate, models.equal.log_evidence - models.free.log_evidence, 0.0)
    logs = {
        width: bayes_factor.log_bayes_factor(Model().space, estimate, free, width)
        for width in rate_views.WIDTHS
    }
    return [{"width": width, "bayes_factor_equal": math.exp(log)} for width, log in logs.items()]


def _evidences(run: PhysicalEstimate, dates: pd.Index, seed: int) -> dict[str, Any]:
    """The factors on the whole history, on each half, and on its latest parts."""
    problem, count = LongProblem(Model(), history_of(run), run.summary["filter_nodes"]), len(dates) - 1
    near = {name: np.median(values_of(run)[name]) for name in Model().priors}
    whole, middle = (0, count), count - count // 2
    halves = [(0, middle), (middle, count)] if count // 2 >= MIN_RETURNS else []
    latest = [(count - int(share * count), count) for share in SHARES if int(share * count) >= MIN_RETURNS]

    def evidence_of_part(part: tuple[int, int]) -> dict[str, evidence.Rivals]:
        history = problem.history._replace(x=problem.history.x[part[0] : part[1] + 1])
        effort = evidence.FULL if part == whole else evidence.QUICK
        rng = np.random.default_rng([seed, *part])
        return evidence.rivals(dataclasses.replace(problem, history=history), rng, effort, near)

    parts = list(dict.fromkeys([whole, *halves, *latest]))
    found = dict(zip(parts, in_threads(evidence_of_part, parts), strict=True))

    def rows(wanted: list[tuple[int, int]]) -> list[dict[str, Any]]:
        """A part gets its factors, but no verdict of its own."""
        return [
            _span(dates[first : last + 1])
            | {
                key: value
                for key, value in evidence.factors(*each).items()
                if key not in ("verdict", "signal_wanted")
            }
            for first, last in wanted
            for each in found[first, last].items()
        ]

    return {
        "seed": seed,
        "tails": [evidence.factors(*each) for each in found[whole].items()],
        "halves": rows(halves),
        "by_length": rows([*latest, whole]),
        "prior_sensitivity": _prior_sensitivity(found[whole]["normal"], np.random.default_rng(seed)),
    }


def from_closes(
    run: PhysicalEstimate,
    tolerance: float,
    extra_modes: Sequence[tuple[float, float]],
    theta_hat: float,
    seed: int,
    earlier: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The result of `equilibrium`, whose arguments these are.

    Evidences of this seed are reused, from the run's own analysis or from an `earlier` result on the same history.
    """
    dates, summary, space = run.after_close.indexes["date"], run.summary, Model().space
    known = [each for each in (earlier, run.analyses.get("equilibrium")) if each and each.get("seed") == seed]
    evidences = {key: known[0][key] for key in EVIDENCE_KEYS} if known else _evidences(run, dates, seed)
    tails = evidences["tails"]
    prior_dominated = [
        name for name in bayes_factor.RATES if summary["parameters"][name]["label"] == "prior-dominated"
    ]
    if prior_dominated or not long_enough(dates):
        evidences["tails"] = tails = [row | {"verdict": "undetermined"} for row in tails]
    # The memory kernel is the product of the couplings, so all that needs it comes from the fit that has them.
    coupled_space = Model("coupled").space
    drawn = {
        str(name): array.to_numpy().ravel() for name, array in tree_of(run)["couplings"].data_vars.items()
    }
    coupled = {name: np.full(len(drawn["mu"]), value) for name, value in coupled_space.fixed.items()} | drawn
    few = {name: value[:400] for name, value in coupled.items()}
    result = {
        "verdict": evidence.joint_verdict(tails),
        "source": "closes",
        "history": _span(dates) | {"returns": len(dates) - 1},
        "years_lacking": 0.0 if long_enough(dates) else LEAST_YEARS - years_of(dates),
        "signal_wanted": all(row["signal_wanted"] for row in tails),
        "bayes_factor_equal": math.exp(tails[0]["log_bayes_factor_equal"]),
        "log_bayes_factor_equal": tails[0]["log_bayes_factor_equal"],
        "log_bayes_factor_error": tails[0]["log_bayes_factor_error"],
        "estimator": evidence.METHOD,
        "prior_dominated": prior_dominated,
        "rates": {name: summary["parameters"][name] for name in ("mu", "k")},
        "time_scales_in_days": summary["time_scales_in_days"],
        **evidences,
        **rate_views.rate_ratio(run.draws, space.prior_sample(50_000), tolerance),
        "langevin": rate_views.langevin_view(few, extra_modes, theta_hat, summary["carry"]),
        "amplitude": amplitude.amplitude_condition(
            coupled, coupled_space.prior_sample(), summary["couplings"]["effective_draws"]
        ),
        "origins": origins(space),
    }
    return wording.in_words(result, summary["converged"]) | result
