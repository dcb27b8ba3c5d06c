"""The posterior of the three-factor model given a long history, as the groups and the summary of a physical run."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marketron_bayes.analysis.closes.physical_summary import describe, summarize, today
from marketron_bayes.analysis.time_scales import states
from marketron_bayes.model.history.filter import History
from marketron_bayes.model.history.returns import MAX_FILTER_ERROR
from marketron_bayes.model.long_history.models import LongProblem, Model
from marketron_bayes.runs.draws import band
from marketron_bayes.runs.groups import as_dataset
from marketron_bayes.sampling import diagnostics, importance
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.stages import Stages

DRAWS = 800  # of each chain, unless the options say otherwise
THINNINGS = (2, 4, 8)  # proposals for each draw, in successive attempts to pass the diagnostics
EFFECTIVE_POINTS, MOST_POINTS = 400, 4096  # to which a proposal is fitted
AUDITED_POINTS = 12
FEWEST_EFFECTIVE_DRAWS = 100  # on which an interval of the couplings may rest
COUPLINGS = ("feedback", "c_y", "c_x", "fbar")


def _audited(
    problem: LongProblem, rng: np.random.Generator
) -> tuple[LongProblem, importance.Proposal, float]:
    """The problem with enough nodes in its filter, a proposal for it, and the filter's error on its posterior."""
    while True:
        proposal = importance.adapt(problem, problem.starts(), rng, EFFECTIVE_POINTS, MOST_POINTS)
        points = importance.weigh(proposal, importance.ROUND, rng).resampled(AUDITED_POINTS, rng)
        error = problem.filter_error(points)
        if error <= MAX_FILTER_ERROR or not (finer := problem.finer()):
            return problem, proposal, error
        problem = finer


def _chains(
    problem: LongProblem, proposal: importance.Proposal, stages: Stages
) -> tuple[np.ndarray, dict[str, Arrays], dict[str, Any]]:
    """Draws (chain, draw, parameter), their groups and their diagnostics.

    While the diagnostics fail, the proposal is fitted again to all the points just tried, and the chains begin anew.
    """
    rng, space, options = stages.rng("chains"), problem.model.space, stages.options
    draws = options.draws or DRAWS
    for thinning in THINNINGS:
        sample = importance.weigh(proposal, options.chains * draws * thinning, rng)
        indices, acceptance = importance.metropolis(sample, options.chains, draws, rng)
        z, values = sample.points[indices], space.values(sample.points[indices])
        posterior = {name: values[name] for name in space.reported()}
        never = np.zeros(indices.shape, dtype=bool)  # these chains have no trajectories to diverge
        checked = diagnostics.convergence(posterior, {"diverging": never, "divergent_share": never})
        if not checked["failures"]:
            break
        proposal = importance.refitted(problem, sample, rng)
    log_likelihood = sample.log_posterior[indices] - importance.log_prior(z)
    groups = {
        "posterior": posterior,
        "unconstrained_posterior": {name: z[..., index] for index, name in enumerate(space.names)},
        "sample_stats": {
            "lp": log_likelihood - (z**2).sum(axis=-1) / 2,
            "joint_log_likelihood": log_likelihood,
            "diverging": never,
        },
        "log_prior": space.log_priors(values),
    }
    failures = checked.pop("failures")
    facts = checked | {
        "sampler": "independence Metropolis",
        "acceptance_rate": acceptance,
        "thinning": thinning,
    }
    mode = facts | {"weight": 1.0, "draws": draws, "log_evidence": sample.log_evidence}
    facts |= {"seed": options.seed, "chains": options.chains, "warnings": failures}
    return z, groups, facts | {"modes": [mode | {"log_evidence_error": sample.error}]}


def _couplings(
    problem: LongProblem, near: dict[str, Any], shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[Arrays, dict[str, Any]]:
    """Draws of the model with both couplings, by importance resampling, and what they say of the couplings."""
    coupled = problem.under(Model("coupled"))
    proposal = importance.adapt(coupled, coupled.starts(near), rng, EFFECTIVE_POINTS, MOST_POINTS)
    for (
        _
    ) in THINNINGS:  # as for the chains, a proposal that missed part of the mass learns from its own points
        sample = importance.weigh_until(proposal, rng, error=0.04, least=1024, most=MOST_POINTS)
        if importance.effective_size(sample.log_weights) >= 2 * FEWEST_EFFECTIVE_DRAWS:
            break
        proposal = importance.refitted(coupled, sample, rng)
    space = coupled.model.space
    z = sample.resampled(int(np.prod(shape)), rng).reshape(*shape, -1)
    values, described = space.values(z), describe(space, z)
    facts = {
        "parameters": {name: described[name] for name in COUPLINGS},
        "effective_draws": importance.effective_size(sample.log_weights),
        "log_evidence": sample.log_evidence,
    }
    return {name: values[name] for name in space.reported()}, facts


def coupling_warnings(effective_draws: float) -> list[str]:
    """The second fit has no chains, so the run's own diagnostics do not cover it."""
    if effective_draws >= FEWEST_EFFECTIVE_DRAWS:
        return []
    return [
        f"The fit with the couplings rests on {effective_draws:.0f} effective draws, fewer than "
        f"{FEWEST_EFFECTIVE_DRAWS}, so do not rely on its feedback or on the amplitude condition. The rates and the "
        "test of k = mu do not use it. Another seed or a longer history may do better."
    ]


def time_scales(values: dict[str, Any]) -> dict[str, Any]:
    """Bands of one over the faster and the slower of the two rates, in calendar days."""
    rates = {"fast": np.maximum(values["mu"], values["k"]), "slow": np.minimum(values["mu"], values["k"])}
    return {name: band(365 / rate, None) for name, rate in rates.items()}


def long_posterior(history: History, dates: pd.Index, stages: Stages) -> tuple[xr.DataTree, dict[str, Any]]:
    """The groups and the summary of a physical run with the signal kept. `dates` are those of the closes."""
    model, say = Model(), stages.progress.say
    say("Searching for the modes.")
    problem, proposal, error = _audited(LongProblem(model, history), stages.rng("proposal"))
    say("Sampling.")
    z, groups, sampling = _chains(problem, proposal, stages)
    flat = z.reshape(-1, z.shape[-1])
    values, best = model.space.values(z), flat[groups["sample_stats"]["lp"].argmax()]
    say("Filtering the memory and the signal.")
    filtered, after_close = states.through_time(problem, flat, dates)
    groups["last_close"] = states.after_last_close(problem, z, stages.rng("today"))
    say("Measuring the couplings.")
    groups["couplings"], couplings = _couplings(
        problem, model.sampled(best), z.shape[:2], stages.rng("couplings")
    )
    couplings["log_bayes_factor"] = couplings.pop("log_evidence") - sampling["modes"][0]["log_evidence"]
    summary: dict[str, Any] = summarize(model, z, sampling, filtered, error) | {
        "filter_nodes": problem.nodes,
        "time_scales_in_days": time_scales(values),
        "couplings": couplings,
        "today": today(values, groups["last_close"]["y"])
        | {"signal": band(groups["last_close"]["theta"], None)},
    }
    summary["warnings"] += coupling_warnings(couplings["effective_draws"])
    datasets = {name: as_dataset(arrays) for name, arrays in groups.items()}
    return xr.DataTree.from_dict(datasets | {"filtered": filtered, "after_close": after_close}), summary
