"""The evidences of densities that share their costly outputs, for a few hundred evaluations of those.

Each evidence is that of the density on an emulator, times the mean ratio of the exact density to the emulated one
at some of its draws. The emulator learns from those draws until that ratio is steady. Each mode has chains of its
own, and a soft partition of the space keeps them from counting the same mass twice.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling.density import Density
from marketron_bayes.sampling.emulator import Evaluations, train
from marketron_bayes.sampling.modes import Gaussian, best_scales
from marketron_bayes.sampling.population import CHAINS, explore

DESIGN = 8  # evaluations for each costly score, with which an emulator starts where none are known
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
    distances = np.array([(mode.whiten(scores)[:, : target.costly] ** 2).sum(axis=1) for mode in modes])
    return (
        target.energy(scores)
        - log_softmax(-(TAILS + target.costly) / 2 * np.log1p(distances / TAILS), axis=0)[index]
    )


def _corrected(emulated: Density, exact: Density, checks: Evaluations) -> tuple[float, float]:
    """The log of the mean ratio of the two densities, and its error.

    The spread of a few ratios understates that error when it is large, so that of their logs counts too.
    """
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(emulated.energy(checks.scores) - exact.energy(*checks), nan=-np.inf).clip(
            -1e3, 1e3
        )
    spread = max(np.std(softmax(logs) * len(logs)), np.std(logs.clip(np.median(logs) - 3)))
    return float(logsumexp(logs) - np.log(len(logs))), float(spread / (len(logs) - 1) ** 0.5)


def survey(
    densities: Sequence[Density],
    modes: Sequence[Gaussian],
    rng: np.random.Generator,
    known: Evaluations | None = None,
) -> list[Surveyed]:
    """`modes` are roughly where the first density has its mass, and `known` its evaluations so far."""
    first, costly = densities[0], densities[0].costly

    def evaluated(scores: np.ndarray) -> Evaluations:
        return Evaluations(scores, np.array(in_threads(first.outputs, scores)))

    if known is None:
        known = evaluated(np.concatenate([mode.draw(DESIGN * costly + 20, rng) for mode in modes]))
    chains = [
        [
            Gaussian(best_scales(density, centre)[0], root).draw(CHAINS, rng, 0.7)[:, None]
            for centre, root in modes
        ]
        for density in densities
    ]
    found: dict[int, Surveyed] = {}
    for round_ in range(ROUNDS):
        for index, density in enumerate(densities):
            if index in found and found[index].error <= PRECISION:
                continue
            emulated = density.emulated(train(first, known, rng))
            parts = [
                explore(functools.partial(_share, emulated, modes, mode), own, WARM if round_ else COLD, rng)
                for mode, own in enumerate(chains[index])
            ]
            chains[index], logs, errors = map(list, zip(*parts, strict=True))
            pool = np.reshape(chains[index], (len(parts), -1, len(modes[0].centre)))
            drawn = pool[
                rng.choice(len(parts), KEPT, p=softmax(logs)), rng.integers(pool.shape[1], size=KEPT)
            ]
            checks = evaluated(drawn[:CHECKS].copy())
            correction, error = _corrected(emulated, density, checks)
            error = float(np.hypot(error, np.linalg.norm(softmax(logs) * errors)))
            found[index] = Surveyed(float(logsumexp(logs)) + correction, error, drawn)
            checks.scores[:, costly:] = modes[0].centre[
                costly:
            ]  # error scales under which `first` can judge them
            known = known.join(checks)
    return list(found.values())
