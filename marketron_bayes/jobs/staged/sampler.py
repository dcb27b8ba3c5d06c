"""The posterior of a staged calibration, from a few hundred prices. docs/wedge.md describes the method.

The general sampler prices every move of a cut posterior's inner chains, which a three-factor PDE makes too slow. Here
the draws come from an emulator alone, which is then checked against the audited grid at points that it has not seen.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from marketron_bayes.jobs.staged.conditional import conditional_draws
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing import audit
from marketron_bayes.sampling import diagnostics, emulator, modes
from marketron_bayes.sampling.audit import next_grid
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.emulator import Emulator, Evaluations
from marketron_bayes.sampling.evidence import Evidence
from marketron_bayes.sampling.posterior import Posterior, Sampled
from marketron_bayes.sampling.stages import Stages

DRAWS = 500  # of each chain, unless the options say otherwise
BLOCK = 500  # draws that are made together, which bounds the memory
COARSE_POINTS, FINE_POINTS = 120, 12  # that one round adds to what the emulator learns from
CHECKED_PAIRS, MAX_CHECKS = 10, 4
MAX_STRETCHES = 3  # of the chains, each as long as the first
AUDITED_DRAWS = 4
TAIL_STRETCH = 1.3  # the emulator learns from points that lie this much further from the centre than draws do


@dataclasses.dataclass(frozen=True)
class _Product:
    """The coarsest grid's vols, times the ratio of a finer grid's to them."""

    coarse: Emulator
    ratio: Emulator | None

    def __call__(self, features: np.ndarray) -> np.ndarray:
        flat = features.reshape(-1, features.shape[-1])
        vols = self.coarse(flat) * (1.0 if self.ratio is None else self.ratio(flat))
        return vols.reshape(*features.shape[:-1], -1)


def priced(problem: Problem, z: np.ndarray) -> Evaluations:
    """The vol of each quote at the points z."""
    return Evaluations(z, np.array(in_threads(problem.quote_vols, z)))


def emulated(
    problem: Problem, coarse: Evaluations, ratios: Evaluations | None, rng: np.random.Generator
) -> QuoteTarget:
    """The density whose outputs are the quotes' vols, emulated from the `coarse` vols and any `ratios` to them."""
    target = QuoteTarget(problem.space, None, problem.errors.of_quotes)

    def fitted(data: Evaluations) -> Emulator:
        z, outputs = (part[np.all(data.outputs > 0, axis=1)] for part in data)
        return emulator.fitted(target.features(z), np.log(outputs), np.ones(len(z)), rng)

    return target.emulated(_Product(fitted(coarse), None if ratios is None else fitted(ratios)))


def along_ridge(laplace: modes.Gaussian, cut: np.ndarray) -> np.ndarray:
    """The points with these cut coordinates, and with the free ones where Laplace's approximation expects them."""
    return laplace.unwhiten(np.pad(cut, ((0, 0), (0, len(laplace.centre) - cut.shape[1]))))


def _modes(problem: Problem) -> list[modes.Mode]:
    """At the central dynamics. One search starts from a market at rest, and one from a crisis."""
    names = problem.space.names
    starts = np.outer([0.0, 1.0], [name in ("displacement", "excitation") for name in names])
    earlier = [] if problem.start_from is None else [problem.start_from]
    return modes.find_modes(problem.target, np.vstack([starts, *earlier]))


def _audited(problem: Problem, z: np.ndarray, stages: Stages) -> tuple[Problem, float]:
    """The first grid that is within the tolerance of the accurate pricer at some of the draws z, and its error.

    That pricer takes a second for one expiry of the three-factor model, so the audit looks where errors are largest.
    Its draws span the range of the feedback, and each prices the last expiry and one other.
    """
    surface, T = problem.surface, problem.surface.column("T")
    order = np.argsort(np.broadcast_to(problem.space.values(z)["c_y"], len(z)))
    points = [problem.params(z[row]) for row in order[np.linspace(0, len(z) - 1, AUDITED_DRAWS, dtype=int)]]
    others = np.quantile(np.unique(T), np.arange(AUDITED_DRAWS)[::-1] / AUDITED_DRAWS, method="lower")
    reference = np.full((len(points), len(T)), np.nan)
    for row, (point, other) in enumerate(zip(points, others, strict=True)):
        chosen = np.isin(T, [other, T.max()])
        some = surface.with_quotes(surface.quotes[chosen])
        reference[row, chosen] = audit.accurate_vols(some, [point], problem.spec.size)[0]
    last_error = np.inf
    while True:
        error = audit.error_bp(problem.pricer, points, reference)
        finer: Any = next_grid(problem, error, last_error, problem.tolerance, stages)
        if not finer:
            return problem, error
        problem, last_error = finer, error


def distance_from(pairs: Evaluations, target: QuoteTarget) -> float:
    """The total variation between the emulator's cut posterior and that of the grid which priced the `pairs`.

    The two draws of a pair share their cut coordinates. Only the difference of their log weights counts, since a cut
    posterior does not weigh one value of those coordinates against another.
    """
    log_weights = (target.energy(pairs.z) - target.energy(*pairs)).reshape(-1, 2)
    centred = (log_weights[:, 0] - log_weights[:, 1]) / np.sqrt(2)
    return diagnostics.total_variation(np.concatenate([centred, -centred]))


def _settled_draws(
    target: QuoteTarget, z: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """A draw for each row of z, its chain's acceptance rate, and how far the chains are from having settled.

    While they have not, all of them run on, and only their latest stretch is judged.
    """
    for stretch in range(MAX_STRETCHES):
        blocks = np.array_split(z, -(-len(z) // BLOCK))
        drawn = [conditional_draws(target, block, rng, carry_on=stretch > 0) for block in blocks]
        z, halfway, acceptance = map(np.concatenate, zip(*drawn, strict=True))
        if (unsettled := diagnostics.unsettled(halfway[None], z[None])) <= 1:
            break
    return z, acceptance, unsettled


@threadpool_limits.wrap(limits=1, user_api="blas")  # on a busy machine BLAS's threads spin, ten times slower
def sample_staged(problem: Problem, stages: Stages, pool: np.ndarray) -> Posterior:
    """The cut posterior of `problem`, whose cut coordinates follow the rows of `pool`."""
    rng, say, options = stages.rng("staged"), stages.progress.say, stages.options
    say("Compiling, and searching for modes.")
    found = _modes(problem)
    laplace = found[0].shape

    def starts(count: int) -> np.ndarray:
        return along_ridge(laplace, pool[rng.integers(len(pool), size=count)])

    def stretched(z: np.ndarray) -> np.ndarray:
        return z.mean(axis=0) + TAIL_STRETCH * (z - z.mean(axis=0))

    def ratios_at(fine: Evaluations) -> Evaluations:
        return Evaluations(fine.z, fine.outputs / priced(problem, fine.z).outputs)

    say("Training the emulator.")
    scatter = laplace.root[:, problem.space.cut :]
    design = starts(COARSE_POINTS) + rng.standard_normal((COARSE_POINTS, scatter.shape[1])) @ scatter.T
    coarse = priced(problem, stretched(design))
    pilot = conditional_draws(emulated(problem, coarse, None, rng), starts(COARSE_POINTS), rng).z
    say("Auditing the pricer.")
    fine, error = _audited(problem, pilot[:20], stages)
    ratios = ratios_at(priced(fine, stretched(pilot)[:FINE_POINTS])) if fine.refinement else None
    for check in range(1, MAX_CHECKS + 1):
        coarse = coarse.join(priced(problem, stretched(pilot)))
        target = emulated(problem, coarse, ratios, rng)
        pairs = priced(fine, conditional_draws(target, np.repeat(starts(CHECKED_PAIRS), 2, axis=0), rng).z)
        distance = distance_from(pairs, target)
        if distance <= diagnostics.MAX_DISTANCE or check == MAX_CHECKS:
            break
        say(f"The emulator's posterior is {distance:.2f} from the grid's, so it learns more prices.")
        ratios = ratios and ratios.join(ratios_at(pairs))
        pilot = conditional_draws(target, starts(COARSE_POINTS), rng).z

    say("Sampling.")
    shape = options.chains, options.draws or DRAWS
    z, acceptance, unsettled = _settled_draws(target, starts(shape[0] * shape[1]), rng)
    mode = Sampled(
        problem=fine,
        draws=_described(fine, target, z.reshape(*shape, -1), acceptance.reshape(shape)),
        sampler="staged",
        discarded=[],
        evidence=Evidence(found[0].log_evidence, np.nan, "Laplace"),
        unsettled=unsettled,
        error=error,
        distance=distance,
        checked_draws=len(pairs.z),
    )
    return Posterior([mode], np.ones(1), float(1 - softmax([each.log_evidence for each in found])[0]))


def _described(problem: Problem, target: QuoteTarget, z: np.ndarray, acceptance: np.ndarray) -> Arrays:
    """The draws with what a run stores of each. These chains have no trajectories, and the PDE judged no move."""
    vols = target.forward(target.space.values(z))
    energy, zero = target.energy(z, vols), np.zeros(z.shape[:2])
    return {
        "z": z,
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
