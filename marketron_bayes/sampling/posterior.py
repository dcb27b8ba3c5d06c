"""From a density on a family of grids to audited draws of every mode that matters, and the modes' weights."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.special import softmax

from marketron_bayes.sampling import modes
from marketron_bayes.sampling.adaptation import Adaptation
from marketron_bayes.sampling.audit import auditor, next_grid
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.density import RefinableProblem
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.evidence import Evidence, bridge_sampling, mean_weight
from marketron_bayes.sampling.migration import with_older_work
from marketron_bayes.sampling.modes import Gaussian, Mode
from marketron_bayes.sampling.sampler import Attempt, sample_mode
from marketron_bayes.sampling.stages import Stages

MAX_MODES = 4
# A mode whose Laplace log evidence lies the first of these below the best is not sampled, and one that lies the second
# below is not followed to a finer grid.
NEGLIGIBLE, NOT_WORTH_FOLLOWING = 7.0, 30.0
MAX_OVERLAP = 0.75  # chains with a larger share of their draws in an earlier mode have left their own
MODE_AUDIT_MARGIN = 0.75  # at the mode itself, the grid's error must be within this share of the tolerance
BRIDGE_PROPOSALS = 300


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampled:
    """The draws of one mode."""

    problem: Any  # the RefinableProblem, at the refinement that made them
    draws: Arrays
    sampler: str
    discarded: list[str]  # why earlier attempts were thrown away
    evidence: Evidence
    unsettled: float = 0.0  # of a cut posterior's inner chains; above 1 they fail
    error: float = np.nan  # of the grid, as the audit found it
    distance: float = 0.0  # the total variation from the posterior on that grid
    checked_draws: int = 0  # from which that was estimated; none are needed if all were priced on that grid


@dataclasses.dataclass(frozen=True)
class Posterior:
    modes: list[Sampled]  # heaviest first
    weights: np.ndarray
    unsampled_weight: float  # of the modes that were found but left out, by Laplace's approximation


def sample_posterior(
    problem: RefinableProblem, stages: Stages, cut_pool: np.ndarray | None = None
) -> Posterior:
    """A whole run: search for the modes, sample each that matters, and weigh them by their evidence."""
    stages.progress.say("Compiling, and searching for modes.")
    problem, found = _search(problem, stages)
    laplace = np.array([mode.log_evidence for mode in found])
    matters = laplace >= laplace[0] - NEGLIGIBLE
    stages = dataclasses.replace(stages, evidence=stages.evidence or matters.sum() > 1)
    sampled: list[Sampled] = []
    left_out = np.zeros(len(found), dtype=bool)
    for index, mode in enumerate(found):
        if any(Gaussian.of(done.draws["z"]).holds(mode.shape.centre) for done in sampled):
            continue  # those chains have been here
        if not matters[index] or len(sampled) == MAX_MODES:
            left_out[index] = True
            continue
        of_mode = stages.within(f"mode{index}")
        state = with_older_work(Adaptation.at_mode(problem, mode.shape, of_mode, cut_pool), of_mode)
        attempt = sample_mode(state, of_mode, f"Sampling mode {len(sampled) + 1}" if sampled else "Sampling")
        if _overlap(attempt.draws["z"], sampled) > MAX_OVERLAP:
            stages.progress.say("Those chains moved into a mode that is sampled already.")
            continue
        sampled.append(
            _with_evidence(attempt, Evidence(mode.log_evidence, np.nan, "Laplace"), sampled, of_mode)
        )
        problem = attempt.state.problem
    return _weighed(sampled, float(softmax(laplace)[left_out].sum()))


def extend(earlier: Posterior, stages: Stages, cut_pool: np.ndarray | None = None) -> Posterior:
    """`earlier` with its chains carried on to the number of draws asked for. Its draws need no outputs."""
    sampled: list[Sampled] = []
    for index, mode in enumerate(earlier.modes):
        of_mode = stages.within(f"mode{index}")
        state = Adaptation.at_draws(mode.problem, mode.draws["z"], of_mode, cut_pool)
        longer = _with_evidence(
            sample_mode(state, of_mode, "Extending", mode.draws), mode.evidence, sampled, of_mode
        )
        unsettled = max(mode.unsettled, longer.unsettled)
        sampled.append(
            dataclasses.replace(longer, discarded=mode.discarded + longer.discarded, unsettled=unsettled)
        )
    return _weighed(sampled, earlier.unsampled_weight)


def _weighed(sampled: list[Sampled], unsampled_weight: float) -> Posterior:
    sampled = sorted(sampled, key=lambda mode: -mode.evidence.log)
    return Posterior(sampled, softmax([mode.evidence.log for mode in sampled]), unsampled_weight)


def _overlap(z: np.ndarray, others: list[Sampled]) -> float:
    """The share of these draws that lie in another mode's bulk, where that mode's draws also lie in theirs."""

    def inside(points: np.ndarray, bulk: np.ndarray) -> float:
        radii, theirs = (np.linalg.norm(Gaussian.of(bulk).whiten(each), axis=-1) for each in (bulk, points))
        return float(np.mean(theirs <= np.quantile(radii, 0.99)))

    overlapping = [other.draws["z"] for other in others if inside(other.draws["z"], z) > 0.5]
    return max((inside(z, bulk) for bulk in overlapping), default=0.0)


def _search(problem: RefinableProblem, stages: Stages) -> tuple[RefinableProblem, list[Mode]]:
    """The modes, on the first grid that is accurate at the best of them. A coarse one can hold false optima."""

    def search(rng: np.random.Generator) -> list[Mode]:
        starts = problem.starts(rng)
        with ThreadPoolExecutor(1) as pool:  # the reference compiles while the density does
            pool.submit(problem.reference, starts[:1])
            return modes.find_modes(problem.target, starts)

    def follow(_: np.random.Generator) -> list[Mode]:
        least = found[0].log_evidence - NOT_WORTH_FOLLOWING
        centres = np.array([mode.shape.centre for mode in found[:MAX_MODES] if mode.log_evidence > least])
        return modes.find_modes(problem.target, centres, problem.coarse())

    found, limit = _staged_modes(stages, "modes", search), MODE_AUDIT_MARGIN * problem.tolerance
    last_error = np.inf
    while True:
        error = auditor(problem, found[0].shape.centre, stages, f"audit{problem.refinement}")(problem)
        if not (finer := next_grid(problem, error, last_error, limit, stages)):
            return problem, found
        problem, last_error = finer, error
        found = _staged_modes(stages, f"modes{problem.refinement}", follow)


def _staged_modes(stages: Stages, name: str, find: Callable[[np.random.Generator], list[Mode]]) -> list[Mode]:
    def compute(rng: np.random.Generator) -> Arrays:
        columns = zip(*((*mode.shape, mode.log_evidence) for mode in find(rng)), strict=True)
        return dict(zip(("centre", "root", "log_evidence"), map(np.array, columns), strict=True))

    found = stages.run(name, compute)
    rows = zip(found["centre"], found["root"], found["log_evidence"], strict=True)
    return [Mode(Gaussian(centre, root), float(evidence)) for centre, root, evidence in rows]


def _with_evidence(attempt: Attempt, fallback: Evidence, others: list[Sampled], stages: Stages) -> Sampled:
    """A cut posterior is no product of prior and likelihood, so it keeps the `fallback`."""
    state, draws, check, discarded = attempt
    assert state.audit_error is not None
    wanted = stages.evidence and not state.problem.target.cut
    return Sampled(
        problem=state.problem,
        draws=draws,
        sampler=state.kernel.sampler,
        discarded=discarded,
        evidence=_bridged(attempt, others, stages) if wanted else fallback,
        unsettled=check.unsettled,
        error=state.audit_error,
        distance=check.distance,
        checked_draws=len(check.log_weights),
    )


def _bridged(attempt: Attempt, others: list[Sampled], stages: Stages) -> Evidence:
    """The evidence of the kernel's density, times the mean ratio of the fine grid's density to it."""
    density, transport, z = (
        attempt.state.kernel.density,
        attempt.state.kernel.transport,
        attempt.draws["z"],
    )

    def energy(white: np.ndarray) -> np.ndarray:
        return (
            density.energy(*Evaluations.at(density.priced, transport.unwhiten(white)))
            - transport.log_jacobian
        )

    def compute(rng: np.random.Generator) -> Arrays:
        log_density = attempt.draws["lp"] + transport.log_jacobian
        return {
            "log": np.array(
                bridge_sampling(energy, transport.whiten(z), log_density, rng, BRIDGE_PROPOSALS)[:2]
            )
        }

    log, error = stages.run(f"bridge{z.shape[1]}", compute)["log"]
    log += np.log1p(-min(_overlap(z, others), MAX_OVERLAP))  # what another mode holds is counted there
    evidence = Evidence(float(log), float(error), "bridge sampling")
    return evidence.times(mean_weight(attempt.check.log_weights)) if density.coarse else evidence
