"""The evidences of densities that share their costly outputs, for a few hundred evaluations of those.

Each evidence is that of the density on an emulator, by importance sampling, times the mean ratio of the exact
density to the emulated one at some of its draws. The emulator learns from those draws until that ratio is steady.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling.density import Density
from marketron_bayes.sampling.emulator import Evaluations, train
from marketron_bayes.sampling.importance import Mixture, adapted, log_mean
from marketron_bayes.sampling.modes import Gaussian, best_scales

DESIGN = 8  # evaluations for each costly score, with which an emulator starts where none are known
CHECKS, ROUNDS = 24, 7  # exact evaluations for each density in a round
PRECISION = 0.15  # of a log evidence
KEPT = 2000


class Surveyed(NamedTuple):
    log_evidence: float
    error: float
    scores: np.ndarray  # draws of the emulated density


def starting_mixture(target: Density, modes: Sequence[Gaussian]) -> Mixture:
    """Around `modes`, with the error scales that `target` prefers there."""
    return Mixture.around([Gaussian(best_scales(target, centre)[0], root) for centre, root in modes])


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

    mixtures = [starting_mixture(density, modes) for density in densities]
    if known is None:
        known = evaluated(
            np.concatenate([mode.draw(DESIGN * costly // len(modes) + 20, rng) for mode in modes])
        )
    found: dict[int, Surveyed] = {}
    for _ in range(ROUNDS):
        emulator = train(first, known, rng)
        for index, density in enumerate(densities):
            if index in found and found[index].error <= PRECISION:
                continue
            emulated = density.emulated(emulator)
            drawn = adapted(emulated, mixtures[index], rng)
            checks = evaluated(drawn.resampled(CHECKS, rng))
            with np.errstate(all="ignore"):
                ratios = emulated.energy(checks.scores) - density.energy(*checks)
            logs, errors = zip(
                log_mean(drawn.log_weights), log_mean(np.nan_to_num(ratios, nan=-np.inf)), strict=True
            )
            # The spread of a few weights understates their error when it is large; that of their logs does not.
            error = max(
                float(np.hypot(*errors)),
                float(np.nan_to_num(ratios, nan=-50.0).clip(-50, 50).std()) / CHECKS**0.5,
            )
            mixtures[index], found[index] = (
                drawn.mixture,
                Surveyed(sum(logs), error, drawn.resampled(KEPT, rng)),
            )
            checks.scores[:, costly:] = (
                mixtures[0].shapes[0].centre[costly:]
            )  # so that `first` can judge them
            known = known.join(checks)
        if all(each.error <= PRECISION for each in found.values()):
            break
    return list(found.values())
