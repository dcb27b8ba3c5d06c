"""The posterior of a staged calibration, from a few hundred prices. docs/wedge.md describes the method.

The general sampler prices every move of a cut posterior's inner chains, which a three-factor PDE makes too slow. Here
the draws come from an emulator alone, which is first checked against the audited grid at points that it has not seen.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from marketron_bayes.jobs.staged.audit import Audited, audited, compile_accurate_pricer
from marketron_bayes.jobs.staged.emulation import emulated, priced
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.parallel import side_by_side
from marketron_bayes.sampling import diagnostics, modes
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.evidence import Evidence
from marketron_bayes.sampling.kernels.conditional import conditional_draws, paired_distance, settled_draws
from marketron_bayes.sampling.posterior import Posterior, Sampled
from marketron_bayes.sampling.stages import Stages

DRAWS = 300  # of each chain, unless the options say otherwise
COARSE_POINTS = 120  # each round of training prices this many points on the coarsest grid
# The first round learns the audited grid from the audit's own prices, and from this many more at refinement 1. At a
# higher one a price takes seconds, so more are added only if the check asks for them.
FINE_POINTS = 8
CHECKED_PAIRS, MAX_CHECKS = 10, 4
AUDIT_CANDIDATES = 20  # the audit chooses its draws from this many
TAIL_STRETCH = (
    1.15  # the emulator learns from points that lie this much further from the centre than draws do
)

Starts = Callable[
    [int], np.ndarray
]  # gives that many starting points, each with its own draw of the dynamics


def sample_staged(problem: Problem, stages: Stages, pool: np.ndarray) -> Posterior:
    """The cut posterior of `problem`, whose cut coordinates follow the rows of `pool`."""
    rng, say, options = stages.rng("staged"), stages.progress.say, stages.options
    say("Compiling, and searching for modes.")
    found, _ = side_by_side(lambda: _modes(problem), compile_accurate_pricer)
    heaviest = found[0]

    def starts(count: int) -> np.ndarray:
        """The free coordinates are where Laplace's approximation expects them, given the dynamics."""
        dynamics = pool[rng.integers(len(pool), size=count)]
        return heaviest.shape.unwhiten(
            np.pad(dynamics, ((0, 0), (0, len(problem.space.names) - pool.shape[1])))
        )

    say("Training the emulator.")
    scatter = heaviest.shape.root[:, problem.space.cut :]
    design = starts(COARSE_POINTS) + rng.standard_normal((COARSE_POINTS, scatter.shape[1])) @ scatter.T
    coarse = priced(problem, _stretched(design))
    pilot = conditional_draws(emulated(problem, coarse, None, rng), starts(COARSE_POINTS), rng).z
    say("Auditing the pricer.")
    audit = audited(problem, pilot[:AUDIT_CANDIDATES], stages)
    target, distance = _checked_emulator(problem, audit, coarse, pilot, starts, stages, rng)

    say("Sampling.")
    shape = options.chains, options.draws or DRAWS
    ends, unsettled = settled_draws(target, starts(shape[0] * shape[1]), rng)
    mode = Sampled(
        problem=audit.problem,
        draws=_with_statistics(
            audit.problem, target, ends.z.reshape(*shape, -1), ends.acceptance.reshape(shape)
        ),
        sampler="staged",
        discarded=[],
        evidence=Evidence(heaviest.log_evidence, np.nan, "Laplace"),
        unsettled=unsettled,
        error=audit.error,
        distance=distance,
        checked_draws=2 * CHECKED_PAIRS,
    )
    unsampled_weight = 1 - softmax([each.log_evidence for each in found])[0]
    return Posterior([mode], np.ones(1), float(unsampled_weight))


def _modes(problem: Problem) -> list[modes.Mode]:
    """The modes at the central dynamics. One search starts from a market at rest, and one from a crisis."""
    names = problem.space.names
    starts = np.outer([0.0, 1.0], [name in ("displacement", "excitation") for name in names])
    earlier = [] if problem.start_from is None else [problem.start_from]
    return modes.find_modes(problem.target, np.vstack([starts, *earlier]))


def _stretched(z: np.ndarray) -> np.ndarray:
    return z.mean(axis=0) + TAIL_STRETCH * (z - z.mean(axis=0))


def _checked_emulator(
    problem: Problem,
    audit: Audited,
    coarse: Evaluations,
    pilot: np.ndarray,
    starts: Starts,
    stages: Stages,
    rng: np.random.Generator,
) -> tuple[QuoteTarget, float]:
    """The emulated density, and the total variation between its posterior and that on the audited grid.

    `coarse` holds the prices so far, and `pilot` the draws that they led to. The emulator learns more prices until it
    passes a check at fresh draws, or has had MAX_CHECKS.
    """

    def ratios_at(on_fine_grid: Evaluations) -> Evaluations:
        return Evaluations(on_fine_grid.z, on_fine_grid.outputs / priced(problem, on_fine_grid.z).outputs)

    fine, known = audit.problem, audit.prices
    if fine.refinement == 1:
        known = known.join(priced(fine, _stretched(pilot)[-FINE_POINTS:]))
    ratios = ratios_at(known) if fine.refinement else None
    for check in range(1, MAX_CHECKS + 1):
        coarse = coarse.join(priced(problem, _stretched(pilot)))
        target = emulated(problem, coarse, ratios, rng)
        pairs = priced(fine, conditional_draws(target, np.repeat(starts(CHECKED_PAIRS), 2, axis=0), rng).z)
        distance = paired_distance(target, pairs)
        if distance <= diagnostics.MAX_DISTANCE or check == MAX_CHECKS:
            break
        stages.progress.say(
            f"The emulator's posterior is {distance:.2f} from the grid's, so it learns more prices."
        )
        if ratios is not None:
            ratios = ratios.join(ratios_at(pairs))
        pilot = conditional_draws(target, starts(COARSE_POINTS), rng).z
    return target, distance


def _with_statistics(problem: Problem, target: QuoteTarget, z: np.ndarray, acceptance: np.ndarray) -> Arrays:
    """The draws with what a run stores of each. These chains have no trajectories, and the PDE judged no move."""
    vols = target.outputs(z)
    energy, zero = target.energy(z, vols), np.zeros(z.shape[:2])
    return {
        "z": z,
        # A run stores the vols on the pricer's lattice, so these are the ones that interpolate to the emulated vols.
        "outputs": vols @ np.linalg.pinv(np.asarray(problem.pricer.to_quotes), rcond=1e-10).T,
        "lp": -energy,
        "energy": energy,
        "acceptance_rate": acceptance,
        "diverging": zero > 0,
        "divergent_share": zero,
        "n_steps": zero,
        "step_size": zero * np.nan,
        "exact_acceptance": zero * np.nan,
    }
