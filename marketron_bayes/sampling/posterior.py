"""From a density on a ladder of grids to audited draws of every mode that matters, and the modes' weights."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.special import softmax

from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling import modes, sampler, warmup
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.density import RefinableProblem
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.evidence import log_evidence
from marketron_bayes.sampling.kernel import Kernel
from marketron_bayes.sampling.lifting import Known
from marketron_bayes.sampling.modes import Gaussian, Mode
from marketron_bayes.sampling.stages import LEAST_DRAWS, Stages
from marketron_bayes.sampling.transport import Transport

NEGLIGIBLE = 7.0  # a mode whose Laplace log evidence is this far below the best is not sampled
HOPELESS = 30.0  # nor, this far below, followed to a finer grid
MOST_MODES = 4
AUDITED_DRAWS = 12
EVIDENCE_PAIRS = 200  # draws that lift a rough grid, which then prices the bridge's proposals
DRAINED = 0.75  # a mode is an earlier one if this share of its chains' draws lie there
MARGIN = 0.75  # at the mode itself, the outputs must be within this share of the audit's tolerance


@dataclasses.dataclass(frozen=True)
class Sampled:
    """The draws of one mode."""

    problem: Any  # the RefinableProblem, at the refinement that made them
    draws: Arrays
    sampler: str
    discarded: list[str]  # why earlier attempts were thrown away
    unsettled: float  # a cut posterior's inner chains; above 1 they fail
    error: float  # that the audit found
    log_evidence: float
    log_evidence_error: float  # NaN where Laplace's approximation stands in


@dataclasses.dataclass(frozen=True)
class Posterior:
    modes: list[Sampled]  # heaviest first
    weights: np.ndarray
    unsampled_weight: float  # of the modes that were found but left out, by Laplace's approximation


def sample_posterior(
    problem: RefinableProblem, stages: Stages, cut_pool: np.ndarray | None = None
) -> Posterior:
    stages.progress.say("Compiling, and searching for modes.")
    problem, found = _search(problem, stages)
    laplace = np.array([mode.log_evidence for mode in found])
    if np.sum(laplace >= laplace[0] - NEGLIGIBLE) > 1:
        stages = dataclasses.replace(stages, evidence=True)
    sampled: list[Sampled] = []
    left_out = np.zeros(len(found), dtype=bool)
    for index, mode in enumerate(found):
        if any(Gaussian.of(done.draws["scores"]).holds(mode.shape.centre) for done in sampled):
            continue  # those chains have been here
        if laplace[index] < laplace[0] - NEGLIGIBLE or len(sampled) == MOST_MODES:
            left_out[index] = True
            continue
        text = f"Sampling mode {len(sampled) + 1}" if sampled else "Sampling"
        if new := _sample_mode(problem, mode, sampled, stages.within(f"mode{index}"), cut_pool, text):
            sampled.append(new)
            problem = new.problem
        else:
            stages.progress.say("Those chains drained into a mode that is sampled already.")
    return _weighed(sampled, float(softmax(laplace)[left_out].sum()))


def _weighed(sampled: list[Sampled], unsampled_weight: float) -> Posterior:
    sampled = sorted(sampled, key=lambda mode: -mode.log_evidence)
    return Posterior(sampled, softmax([mode.log_evidence for mode in sampled]), unsampled_weight)


def extend(earlier: Posterior, stages: Stages, cut_pool: np.ndarray | None = None) -> Posterior:
    """`earlier` with its chains carried on to the number of draws asked for. Its draws need no outputs."""
    sampled: list[Sampled] = []
    for index, mode in enumerate(earlier.modes):
        sampled.append(_extend_mode(mode, sampled, stages.within(f"mode{index}"), cut_pool))
    return _weighed(sampled, earlier.unsampled_weight)


def _extend_mode(
    mode: Sampled, others: list[Sampled], stages: Stages, cut_pool: np.ndarray | None
) -> Sampled:
    scores = mode.draws["scores"]
    audit = _auditor(mode.problem, scores, stages, "earlier-audit")
    problem = _refined(mode.problem, audit, mode.problem.tolerance, stages)
    own = _on_grid(problem, scores[0, 0], stages)

    def evaluated(_: np.random.Generator) -> Arrays:
        points = scores.reshape(-1, scores.shape[-1])
        outputs = np.reshape(in_threads(problem.target.outputs, points), (*scores.shape[:2], -1))
        return {"outputs": outputs, "lp": -problem.target.energy(scores, outputs)}

    drawn = sampler.Drawn(
        mode.draws | own.run("earlier", evaluated), mode.sampler, mode.discarded, mode.unsettled
    )
    if (more := (stages.options.draws or 0) - scores.shape[1]) > 0:
        options = dataclasses.replace(stages.options, draws=max(more, LEAST_DRAWS))
        own = dataclasses.replace(own, options=options)
        cold = warmup.Warm(
            Kernel(problem.target, None, Transport.straight(Gaussian.of(scores)), 0.3, cut_pool), scores
        )
        cold = warmup.reshaped(cold, stages.rng("shape"))
        warm = dataclasses.replace(warmup.rewarm(cold, problem.target, own, problem.coarse()), scores=scores)
        new = sampler.exact_draws(warm, own, "Extending")
        draws = sampler.joined([drawn.draws, {name: array[:, :more] for name, array in new.draws.items()}])
        drawn = sampler.Drawn(
            draws, new.sampler, mode.discarded + new.discarded, max(mode.unsettled, new.unsettled)
        )
    error = _auditor(problem, drawn.draws["scores"], stages, f"audit{more}")(problem)
    return _with_evidence(problem, drawn, error, mode.log_evidence, others, stages.within(str(more)))


def _on_grid(problem: RefinableProblem, point: np.ndarray, stages: Stages) -> Stages:
    """`stages`, without those that an earlier release stored from a grid with another number of outputs."""

    @functools.cache
    def counts() -> set[int]:
        return {density.outputs(point).shape[-1] for density in (problem.target, problem.coarse()) if density}

    return dataclasses.replace(
        stages, usable=lambda stored: "outputs" not in stored or stored["outputs"].shape[-1] in counts()
    )


def _shared(scores: np.ndarray, others: list[Sampled]) -> float:
    """The share of these draws that lie in another mode's bulk, where that mode's draws also lie in theirs."""

    def inside(points: np.ndarray, bulk: np.ndarray) -> float:
        own, theirs = (np.linalg.norm(Gaussian.of(bulk).whiten(each), axis=-1) for each in (bulk, points))
        return float(np.mean(theirs <= np.quantile(own, 0.99)))

    overlapping = [other.draws["scores"] for other in others if inside(other.draws["scores"], scores) > 0.5]
    return max((inside(scores, bulk) for bulk in overlapping), default=0.0)


def _search(problem: RefinableProblem, stages: Stages) -> tuple[RefinableProblem, list[Mode]]:
    """The modes, on the first grid that is accurate at the best of them. A coarse one can hold false optima."""

    def search(rng: np.random.Generator) -> list[Mode]:
        first = problem.starts(rng)
        with ThreadPoolExecutor(1) as pool:  # the reference compiles while the density does
            pool.submit(problem.reference, first[:1])
            return modes.find_modes(problem.target, first)

    def follow(_: np.random.Generator) -> list[Mode]:
        rivals = [mode for mode in found[:MOST_MODES] if mode.log_evidence > found[0].log_evidence - HOPELESS]
        return modes.find_modes(
            problem.target, np.array([mode.shape.centre for mode in rivals]), problem.coarse()
        )

    found, before = _staged_modes(stages, "modes", search), np.inf
    while True:
        error = _auditor(problem, found[0].shape.centre, stages, f"audit{problem.refinement}")(problem)
        if not (finer := _worth_refining(problem, error, before, MARGIN * problem.tolerance, stages)):
            return problem, found
        problem, before = finer, error
        found = _staged_modes(stages, f"modes{problem.refinement}", follow)


def _staged_modes(stages: Stages, name: str, find: Callable[[np.random.Generator], list[Mode]]) -> list[Mode]:
    def compute(rng: np.random.Generator) -> Arrays:
        rows = [(*mode.shape, mode.log_evidence) for mode in find(rng)]
        return dict(
            zip(("centre", "root", "log_evidence"), map(np.array, zip(*rows, strict=True)), strict=True)
        )

    found = stages.run(name, compute)
    rows = zip(found["centre"], found["root"], found["log_evidence"], strict=True)
    return [Mode(Gaussian(centre, root), float(evidence)) for centre, root, evidence in rows]


def _auditor(
    problem: RefinableProblem, scores: np.ndarray, stages: Stages, name: str
) -> Callable[[RefinableProblem], float]:
    """The error of any refinement of `problem`, at some of `scores` (..., name)."""
    flat = scores.reshape(-1, scores.shape[-1])
    points = flat[:: max(1, len(flat) // AUDITED_DRAWS)][:AUDITED_DRAWS]
    reference = stages.run(name, lambda _: {"outputs": problem.reference(points), "scores": points})
    points = reference.get("scores", points)  # they differ if the run was resumed with more draws
    return lambda candidate: candidate.error(points, reference["outputs"])


def _worth_refining(
    problem: RefinableProblem, error: float, before: float, limit: float, stages: Stages
) -> RefinableProblem | None:
    """The next grid, unless this one will do, or a large error is plainly not the grid's: it was `before` last time."""
    if (
        error <= limit
        or (error > 3 * limit and 0.8 < error / before < 1.25)
        or not (finer := problem.finer())
    ):
        return None
    stages.progress.say(f"{problem.discrepancy.format(error)}: refining its grid.")
    return finer


def _refined(
    problem: RefinableProblem, error: Callable[[RefinableProblem], float], limit: float, stages: Stages
) -> RefinableProblem:
    """`problem` itself if it errs by at most `limit`, or the first finer one that does, or the last worth trying."""
    before = np.inf
    while finer := _worth_refining(problem, found := error(problem), before, limit, stages):
        problem, before = finer, found
    return problem


class _TooCoarseError(Exception):
    """Ends sampling on a grid that fails its audit."""


class _FirstDraws:
    """The audit of one grid, at the first draws that are made on it."""

    def __init__(self, problem: RefinableProblem, stages: Stages) -> None:
        self.problem, self.finer, self.stages = problem, problem, stages
        self.error: float | None = None

    def __call__(self, scores: np.ndarray) -> None:
        if self.error is None:
            error = _auditor(self.problem, scores, self.stages, "audit")
            self.error = error(self.problem)
            if self.error > self.problem.tolerance:
                self.finer = _refined(self.problem, error, self.problem.tolerance, self.stages)
        if self.finer is not self.problem:
            raise _TooCoarseError


def _sample_mode(
    problem: RefinableProblem,
    mode: Mode,
    others: list[Sampled],
    stages: Stages,
    cut_pool: np.ndarray | None,
    text: str,
) -> Sampled | None:
    """Sample on ever finer grids until the audit passes; None if the chains drain into one of the `others`."""
    level = stages.within(f"level{problem.refinement}")
    own = _on_grid(problem, mode.shape.centre, level)
    warm = warmup.warm_up(problem.target, mode.shape, own, cut_pool, problem.coarse())
    if _shared(warm.scores, others) > DRAINED:
        return None
    discarded: list[str] = []
    while True:
        audit = _FirstDraws(problem, level)
        try:
            drawn = sampler.exact_draws(warm, own, text, audit)
        except _TooCoarseError:
            discarded.append(
                f"{problem.discrepancy.format(audit.error)} at the draws, so its grid was refined."
            )
            problem, level = audit.finer, stages.within(f"level{audit.finer.refinement}")
            own = _on_grid(problem, mode.shape.centre, level)
            warm = warmup.rewarm(warm, problem.target, own, problem.coarse())
            continue
        if _shared(drawn.draws["scores"], others) > DRAINED:
            return None
        assert audit.error is not None
        drawn = drawn._replace(discarded=discarded + drawn.discarded)
        return _with_evidence(problem, drawn, audit.error, mode.log_evidence, others, level)


def _with_evidence(
    problem: RefinableProblem,
    drawn: sampler.Drawn,
    error: float,
    laplace: float,
    others: list[Sampled],
    stages: Stages,
) -> Sampled:
    if problem.target.cut or not stages.evidence:  # a cut posterior is no product of prior and likelihood
        return Sampled(problem, *drawn, error, laplace, np.nan)
    scores, outputs, rough = drawn.draws["scores"], drawn.draws["outputs"], problem.coarse()

    def bridged(rng: np.random.Generator) -> Arrays:
        density = problem.target
        if rough:
            rows = rng.permutation(scores[..., 0].size)[:EVIDENCE_PAIRS]
            pairs = Evaluations(np.concatenate(scores)[rows], np.concatenate(outputs)[rows])
            density = Known(density, pairs, rough).lifted(rng)
        return {"log": np.array(log_evidence(density, scores, drawn.draws["lp"], rng))}

    found = stages.run("evidence", bridged)
    own = np.log1p(-min(_shared(scores, others), DRAINED))  # what another mode holds is counted there
    return Sampled(problem, *drawn, error, float(found["log"][0] + own), float(found["log"][1]))
