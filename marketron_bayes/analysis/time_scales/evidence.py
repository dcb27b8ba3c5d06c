"""The evidence that a history gives for the signal and for k = mu, with normal and with fat-tailed returns."""

import math
from typing import NamedTuple, TypedDict

import numpy as np

from marketron_bayes.analysis.equal_rates import Verdict, unanimous, verdict_on_equal_rates
from marketron_bayes.dynamics.params import Value
from marketron_bayes.model.long_history.models import Kind, LongProblem, Model
from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling import importance
from marketron_bayes.sampling.evidence import Evidence, verdict

METHOD = "importance sampling"
# Importance sampling misses a little of a ridge's far end, which its weights cannot show. So this is added to each
# Monte Carlo error in quadrature.
# docs/equilibrium.md compares the total with the scatter between seeds.
SYSTEMATIC_ERROR = 0.15
RETURNS = {"normal": False, "Student-t": True}


class Effort(NamedTuple):
    """A proposal is fitted to so many `effective` points, and then gives at least so many `fresh` ones.

    More follow until the Monte Carlo error is below `error`. Neither stage takes more than `most` points.
    """

    effective: int
    fresh: int
    error: float
    most: int


FULL, QUICK = Effort(300, 1024, 0.1, 3072), Effort(120, 512, 0.2, 1536)


class Factors(TypedDict):
    """The log Bayes factors under one distribution of returns, each with its standard error."""

    returns: str
    log_bayes_factor_signal: float
    log_bayes_factor_signal_error: float
    log_bayes_factor_equal: float
    log_bayes_factor_error: float
    signal_wanted: bool
    verdict: Verdict


class Rivals(NamedTuple):
    """Weighted points of the three models under one distribution of returns."""

    free: importance.Weighted
    equal: importance.Weighted
    no_signal: importance.Weighted


def evidence_of(sample: importance.Weighted) -> Evidence:
    return Evidence(sample.log_evidence, math.hypot(sample.error, SYSTEMATIC_ERROR), METHOD)


def _rivals(
    problem: LongProblem,
    fat_tails: bool,
    near: dict[str, Value] | None,
    effort: Effort,
    rng: np.random.Generator,
) -> Rivals:
    def sampled(kind: Kind, near: dict[str, Value] | None) -> importance.Weighted:
        model = problem.under(Model(kind, fat_tails))
        proposal = importance.adapt(model, model.starts(near), rng, effort.effective, effort.most)
        return importance.weigh_until(proposal, rng, effort.error, effort.fresh, effort.most)

    free = sampled("free", near)
    # A search that stalled in a smaller model would fake a verdict, so those start from the larger one's shape.
    shape = Model("free", fat_tails).sampled(free.best)
    return Rivals(free, sampled("equal", shape), sampled("no signal", shape))


def rivals(
    problem: LongProblem,
    rng: np.random.Generator,
    effort: Effort = FULL,
    near: dict[str, Value] | None = None,
) -> dict[str, Rivals]:
    """The three models of `problem`'s history, by distribution of returns. Searches also start `near` a fit."""
    jobs = zip(RETURNS.values(), rng.spawn(len(RETURNS)), strict=True)
    found = in_threads(lambda job: _rivals(problem, job[0], near, effort, job[1]), jobs)
    return dict(zip(RETURNS, found, strict=True))


def factors(returns: str, models: Rivals) -> Factors:
    """Without the signal k has no effect, so a verdict on it needs the signal first."""
    free = evidence_of(models.free)
    signal, equal = free.over(evidence_of(models.no_signal)), evidence_of(models.equal).over(free)
    wanted = verdict(signal.log, signal.error) == "for"
    return Factors(
        returns=returns,
        log_bayes_factor_signal=signal.log,
        log_bayes_factor_signal_error=signal.error,
        log_bayes_factor_equal=equal.log,
        log_bayes_factor_error=equal.error,
        signal_wanted=wanted,
        verdict=verdict_on_equal_rates(equal.log, equal.error) if wanted else "undetermined",
    )


def joint_verdict(rows: list[Factors]) -> Verdict:
    """The verdict on which all distributions of returns agree. A fast factor can stand in for jumps."""
    return unanimous(row["verdict"] for row in rows)
