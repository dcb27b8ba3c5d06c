"""The evidences of densities that share their forward map, for a few hundred evaluations of it.

Each is found by bridge sampling on an emulator, and multiplied by the mean ratio of the true density to the emulated
one at some of the draws. The emulator learns from those draws until that ratio is steady. Where there is a coarse grid,
the ratio is taken in two steps, as in the sampler: to the corrected coarse grid, and from that to the fine one.

Each mode has chains of its own, and a soft partition of the space keeps them from counting the same mass twice.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from marketron_bayes.sampling.density import Density
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.evidence import Evidence, mean_weight
from marketron_bayes.sampling.kernels.population import CHAINS, explore
from marketron_bayes.sampling.modes import Gaussian, best_scales
from marketron_bayes.sampling.training import Pairs, TrainingSet, energy_or_infinity

DESIGN_POINTS = 8  # for each coordinate of the forward map, where no evaluations are known
DESIGN_PAIRS = 30  # of those are priced on the fine grid too
CHECKED_DRAWS, CHECKED_PAIRS = (
    30,
    12,
)  # for each density in a round: on the coarse grid, and of those on the fine one
MAX_ROUNDS = 7
PRECISION = 0.15  # of a log evidence, at which its rounds end
FIRST_PHASES, LATER_PHASES = 5, 1  # of the chains' warm-up, in the first round and in later ones
PARTITION_DF = 6.0  # the degrees of freedom of the t densities whose shares are the partition
KEPT_DRAWS = 2000


class EvidenceAndDraws(NamedTuple):
    evidence: Evidence
    z: np.ndarray  # draws of the emulated density


def emulated_evidence(
    densities: Sequence[Density],
    modes: Sequence[Gaussian],
    rng: np.random.Generator,
    known: Evaluations | None = None,
    coarse: Density | None = None,
) -> list[EvidenceAndDraws]:
    """The evidence of each density.

    `modes` are about where the first has its mass, `known` holds its outputs at earlier draws, and `coarse` is that
    density on a far cheaper grid.
    """
    first = densities[0]
    training = first_training_set(first, coarse, modes, rng, known)
    chains = [starting_points(density, modes, rng) for density in densities]
    found: dict[int, EvidenceAndDraws] = {}
    for round_, (index, density) in itertools.product(range(MAX_ROUNDS), enumerate(densities)):
        if index in found and found[index].evidence.error <= PRECISION:
            continue
        corrected = training.density(rng)
        emulated = density.emulated(training.emulator(corrected, rng))
        evidence, drawn = on_emulator(
            emulated, modes, chains[index], LATER_PHASES if round_ else FIRST_PHASES, rng
        )
        z, raw = Evaluations.at(training.priced, drawn[:CHECKED_DRAWS])
        energy = energy_or_infinity(density, z, corrected.corrected(z, raw))
        evidence = evidence.times(mean_weight(emulated.energy(z) - energy))
        taught = with_scales_of(modes[0], z, first)
        training = training.with_raw(Evaluations(taught, raw))
        if coarse:
            if evidence.error > PRECISION and round_ + 1 < MAX_ROUNDS:
                continue  # fine prices are not spent before the emulator has caught up
            few = slice(CHECKED_PAIRS)
            fine = Evaluations.at(first, z[few])
            evidence = evidence.times(mean_weight(energy[few] - energy_or_infinity(density, *fine)))
            training = training.with_pairs(
                Pairs(taught[few], raw[few], fine.outputs, np.ones(CHECKED_PAIRS, bool))
            )
        found[index] = EvidenceAndDraws(evidence, drawn)
    return [found[index] for index in range(len(densities))]


def first_training_set(
    target: Density,
    coarse: Density | None,
    modes: Sequence[Gaussian],
    rng: np.random.Generator,
    known: Evaluations | None = None,
) -> TrainingSet:
    if known is not None and coarse is None:
        return TrainingSet(target, None, known)
    count = DESIGN_POINTS * target.n_forward + 20
    z = known.z if known else rng.permutation(np.concatenate([mode.draw(count, rng) for mode in modes]))
    training = TrainingSet(target, coarse, raw := Evaluations.at(coarse or target, z))
    if coarse is None:
        return training
    # Outputs that are known from a run were themselves corrected, and its check found them close enough to teach.
    fine = known or Evaluations.at(target, z[:DESIGN_PAIRS])
    return training.with_pairs(
        Pairs(fine.z, raw.outputs[: len(fine.z)], fine.outputs, np.zeros(len(fine.z), bool))
    )


def with_scales_of(mode: Gaussian, z: np.ndarray, target: Density) -> np.ndarray:
    """The points z with the error scales of a mode of `target`, under which that density can judge them."""
    return np.where(np.arange(len(mode.centre)) < target.n_forward, z, mode.centre)


def starting_points(
    density: Density, modes: Sequence[Gaussian], rng: np.random.Generator
) -> list[np.ndarray]:
    """Where each mode's chains start."""
    return [
        Gaussian(best_scales(density, centre)[0], root).draw(CHAINS, rng, 0.7)[:, None]
        for centre, root in modes
    ]


def on_emulator(
    emulated: Density,
    modes: Sequence[Gaussian],
    chains: list[np.ndarray],
    phases: int,
    rng: np.random.Generator,
) -> EvidenceAndDraws:
    """The evidence of an emulated density. Each mode's `chains` are carried on in place."""
    parts = [
        explore(functools.partial(_energy_of_share, emulated, modes, index), of_mode, phases, rng)
        for index, of_mode in enumerate(chains)
    ]
    chains[:] = [part.z for part in parts]
    logs, errors = np.array([part.evidence[:2] for part in parts]).T
    pool = np.reshape(chains, (len(parts), -1, len(modes[0].centre)))
    rows = rng.choice(len(parts), KEPT_DRAWS, p=softmax(logs)), rng.integers(pool.shape[1], size=KEPT_DRAWS)
    error = float(np.linalg.norm(softmax(logs) * errors))
    return EvidenceAndDraws(Evidence(float(logsumexp(logs)), error, parts[0].evidence.method), pool[rows])


def _energy_of_share(target: Density, modes: Sequence[Gaussian], index: int, z: np.ndarray) -> np.ndarray:
    """The energy of the part of `target` that belongs to one mode."""
    distances = np.array([(mode.whiten(z)[:, : target.n_forward] ** 2).sum(axis=1) for mode in modes])
    log_shares = log_softmax(
        -(PARTITION_DF + target.n_forward) / 2 * np.log1p(distances / PARTITION_DF), axis=0
    )
    return target.energy(z) - log_shares[index]
