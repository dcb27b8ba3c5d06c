"""The evidences of densities that share their costly outputs, for a few hundred evaluations of those.

Each evidence is that of the density on an emulator, times the mean ratio of the exact density to the emulated one
at some of its draws. The emulator learns from those draws until that ratio is steady. Each mode has chains of its
own, and a soft partition of the space keeps them from counting the same mass twice. Where there is a rough grid,
the emulator learns from that, and exact outputs are spent only once it has caught up.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling.density import Density
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.lifting import Known
from marketron_bayes.sampling.modes import Gaussian, best_scales
from marketron_bayes.sampling.population import CHAINS, explore

DESIGN = 8  # evaluations for each costly score, with which an emulator starts where none are known
ANCHORS = 40  # of those are exact, where there is a rough grid
CHECKS, ROUNDS = 30, 7  # exact evaluations for each density in a round
PRECISION = 0.15  # of a log evidence
COLD, WARM = 5, 1  # phases of warm-up in the first round, and in later ones
TAILS = 6.0  # the degrees of freedom of the t densities whose shares are the partition
KEPT = 2000


class Surveyed(NamedTuple):
    log_evidence: float
    error: float
    scores: np.ndarray  # draws of the emulated density


def _share(target: Density, modes: Sequence[Gaussian], index: int, scores: np.ndarray) -> np.ndarray:
    """The energy of the part of `target` that belongs to one mode."""
    distances = np.array([(mode.whiten(scores)[:, : target.n_forward] ** 2).sum(axis=1) for mode in modes])
    return (
        target.energy(scores)
        - log_softmax(-(TAILS + target.n_forward) / 2 * np.log1p(distances / TAILS), axis=0)[index]
    )


def corrected(emulated: Density, exact: Density, checks: Evaluations) -> tuple[float, float]:
    """The log of the mean ratio of the two densities, and its error.

    The spread of a few ratios understates that error when it is large, so that of their logs counts too.
    """
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(emulated.energy(checks.scores) - exact.energy(*checks), nan=-np.inf).clip(
            -1e3, 1e3
        )
    spread = max(np.std(softmax(logs) * len(logs)), np.std(logs.clip(np.median(logs) - 3)))
    return float(logsumexp(logs) - np.log(len(logs))), float(spread / (len(logs) - 1) ** 0.5)


def evaluated(density: Density, scores: np.ndarray) -> Evaluations:
    return Evaluations(scores, np.array(in_threads(density.outputs, scores)))


def rescaled(checks: Evaluations, target: Density, mode: Gaussian) -> Evaluations:
    """With the error scales of a `mode` of `target`, under which that can judge them."""
    costly = np.arange(len(mode.centre)) < target.n_forward
    return checks._replace(scores=np.where(costly, checks.scores, mode.centre))


def designed(
    target: Density, rough: Density | None, modes: Sequence[Gaussian], rng: np.random.Generator
) -> Known:
    design = np.concatenate([mode.draw(DESIGN * target.n_forward + 20, rng) for mode in modes])
    if rough is None:
        return Known(target, evaluated(target, design))
    return Known(
        target, evaluated(target, rng.permutation(design)[:ANCHORS]), rough, evaluated(rough, design)
    )


def set_out(density: Density, modes: Sequence[Gaussian], rng: np.random.Generator) -> list[np.ndarray]:
    """Where each mode's chains start."""
    return [
        Gaussian(best_scales(density, centre)[0], root).draw(CHAINS, rng, 0.7)[:, None]
        for centre, root in modes
    ]


def explored(
    emulated: Density,
    modes: Sequence[Gaussian],
    chains: list[np.ndarray],
    phases: int,
    rng: np.random.Generator,
) -> Surveyed:
    """The evidence of an emulated density. Each mode's `chains` are carried on in place."""
    parts = [
        explore(functools.partial(_share, emulated, modes, mode), own, phases, rng)
        for mode, own in enumerate(chains)
    ]
    chains[:], logs, errors = map(list, zip(*parts, strict=True))
    pool = np.reshape(chains, (len(parts), -1, len(modes[0].centre)))
    drawn = pool[rng.choice(len(parts), KEPT, p=softmax(logs)), rng.integers(pool.shape[1], size=KEPT)]
    return Surveyed(float(logsumexp(logs)), float(np.linalg.norm(softmax(logs) * errors)), drawn)


def survey(
    densities: Sequence[Density],
    modes: Sequence[Gaussian],
    rng: np.random.Generator,
    known: Evaluations | None = None,
    rough: Density | None = None,
) -> list[Surveyed]:
    """`modes` are about where the first density has its mass, and `known` its evaluations so far.

    `rough` is that density on a far cheaper grid.
    """
    first = densities[0]

    data = designed(first, rough, modes, rng) if known is None else Known(first, known, rough)
    lifted = data.lifted(rng) if rough else None
    chains = [set_out(density, modes, rng) for density in densities]
    found: dict[int, Surveyed] = {}
    for round_, (index, density) in itertools.product(range(ROUNDS), enumerate(densities)):
        if index in found and found[index].error <= PRECISION:
            continue
        emulated = density.emulated(data.emulator(rng, lifted))
        log_evidence, error, drawn = explored(emulated, modes, chains[index], WARM if round_ else COLD, rng)
        if lifted:
            cheap = evaluated(lifted.rough, drawn[:CHECKS])
            data = data.with_cheap(rescaled(cheap, first, modes[0]))
            behind = corrected(emulated, density, cheap._replace(outputs=lifted.lift(*cheap)))[1]
            if behind > PRECISION and round_ + 1 < ROUNDS:
                continue
        checks = evaluated(first, drawn[:CHECKS])
        correction, doubt = corrected(emulated, density, checks)
        found[index] = Surveyed(log_evidence + correction, float(np.hypot(error, doubt)), drawn)
        data = data.with_exact(rescaled(checks, first, modes[0]))
        lifted = data.lifted(rng) if rough else None
    return [found[index] for index in range(len(densities))]
